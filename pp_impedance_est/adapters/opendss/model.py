"""The interface to an OpenDSS model: its network tables, its engines and its corrected script."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from ...errors import ImpedanceError, InputError
from ...network.areas import apply_corrections, split_into_areas, with_added_elements
from ...network.tables import Corrections
from .engine import Engine, build_matrices, compile_commands, element, empty_engine, set_enabled
from .guard import mismatches_with
from .reader import read_network, settle_controls
from .script import Command, spelt_as_in
from .system import System
from .writing import writer
from .writing.additions import check_additions

Tables = tuple[pd.DataFrame, pd.DataFrame]  # the result's lines and customers, indexed by key

# A factor on the tolerance when the corrected model is compared with its tables. A difference that
# was too small to matter in the record may grow with the corrected impedances.
CORRECTED_TOLERANCE_FACTOR = 3.0

# The engine of a larger model takes over 100 MB, a third of a run's memory, while compiling it
# again for the corrections takes about 2% of the run's time.
MAX_LINES_KEPT_COMPILED = 10_000

NOT_IN_PLACE = "{}: a file is never changed in place. Use save() or keep the returned copy."


class _EditedScript(NamedTuple):
    """The commands that make the corrections, and the whole script with those commands in it."""

    edits: list[str]
    script: list[Command]  # the whole model, with the edits


class DssModel:
    """A user's OpenDSS model, from a script or a running instance, with its network tables."""

    format = "opendss"
    holds_matrices = True

    def __init__(
        self,
        commands: list[Command],
        origin: str,
        live: Engine | None = None,
        earth_currents: bool = True,
    ) -> None:
        """Compile an OpenDSS script, and read its network into three-phase tables."""
        self.commands, self.origin, self._live = commands, origin, live
        self._checked: tuple[Corrections, _EditedScript] | None = None
        self.record = compile_commands(commands, origin)
        self.network, self.wiring = read_network(
            self.record, origin, self.format == "opendss", earth_currents
        )
        if self._is_large:
            empty_engine(vars(self).pop("record"))

    @property
    def _is_large(self) -> bool:
        """Return whether an engine takes so much memory that it is emptied once it has served."""
        return len(self.network.lines) > MAX_LINES_KEPT_COMPILED

    def __getstate__(self) -> dict[str, Any]:
        """Return the attributes without the engines, which cannot cross to another process."""
        state = {name: value for name, value in vars(self).items() if name != "record"}
        return state | {"_live": None}

    @cached_property
    def record(self) -> Engine:
        """Return a cached OpenDSS engine with the uncorrected model, to look properties up in.

        It is not fit for power flows, since `read_network` may have disabled its customers.
        """
        return self.engine()

    def engine(self, corrections: Corrections | None = None) -> Engine:
        """Return a new OpenDSS engine that holds the model, with `corrections` applied if given."""
        script = self.commands if corrections is None else self._edited_script(corrections).script
        engine = compile_commands(script, self.origin)
        build_matrices(engine, self.origin)
        return engine

    def _edited_script(self, corrections: Corrections) -> _EditedScript:
        """Return the commands that make the corrections, and the whole script with them in it.

        The script is run, and ImpedanceError is raised if OpenDSS did not take the edits. The last
        result is cached.
        """
        if self._checked and self._checked[0] is corrections:
            return self._checked[1]
        edits = writer.edits_for(self.record, self.wiring, self.network, corrections)
        edited = _EditedScript(edits.commands, writer.script_with(self.commands, edits.commands))
        if edits.commands:
            if self._is_large:
                empty_engine(vars(self).pop("record"))
            engine = compile_commands(edited.script, self.origin)
            settle_controls(engine, self.origin)
            edits.check(engine, self.wiring)
            if self.format == "opendss" and corrections.adds_anything:
                written = read_network(engine, self.origin, False, True)[0]
                wanted = apply_corrections(
                    with_added_elements(self.network, corrections), corrections
                )
                check_additions(written, wanted, self.origin)
            elif self.format == "opendss":
                self._check_voltages(engine, corrections)
            if self._is_large:
                empty_engine(engine)
        self._checked = corrections, edited
        return edited

    def _check_voltages(self, engine: Engine, corrections: Corrections) -> None:
        """Raise ImpedanceError if OpenDSS and the internal network model disagree once corrected.

        Their voltages are compared under test loads, at three times the usual tolerance. `engine`
        already holds the corrections, and its customers are left disabled. A feeding area counts
        only if a line, switch or customer in it was edited, and its voltages agreed before.
        """
        moved = {key: element(engine, key) for key in corrections.terminals}
        wiring = replace(self.wiring, elements=self.wiring.elements | moved)
        network = apply_corrections(self.network, corrections)
        set_enabled(engine, [customer.key for customer in network.customers], False)
        found = mismatches_with(
            System(engine, self.origin), network, wiring, CORRECTED_TOLERANCE_FACTOR
        )
        lines = {*corrections.lines, *corrections.reconnections, *corrections.switches}
        for area in split_into_areas(network) if found else ():
            edited = any(line.key in lines for line in area.lines) or any(
                customer.key in moved for customer in area.customers
            )
            if edited and area.buses.isdisjoint(network.mismatches):
                for bus in area.buses.intersection(found):
                    raise ImpedanceError(
                        f"{self.origin}: the corrected model does not give the estimated "
                        f"voltages, so nothing was written. {found[bus]} Keep the lines there "
                        "as they are with --fix."
                    )

    def corrected(self, corrections: Corrections, tables: Tables, inplace: bool) -> Any:
        """Return an OpenDSS engine with the corrections: a new one, or with `inplace` the user's.

        Raises InputError if `inplace` is asked of a file. Only pandapower models use `tables`.
        """
        if not inplace:
            return self.engine(corrections)
        if self._live is None:
            raise InputError(NOT_IN_PLACE.format(self.origin))
        for command in self._edited_script(corrections).edits:
            self._live.Text.Command(command)
        return self._live

    def files(self, corrections: Corrections, tables: Tables) -> dict[str, str]:
        """Return the contents of the corrected model's files, by file name.

        corrected.dss is the whole OpenDSS script, and corrections.dss holds the edits alone.
        """
        edits, script = self._edited_script(corrections)
        doubts = writer.doubt_comments(corrections.doubts)
        whole = [*doubts, *(command.text for command in script)]
        alone = ["! Run these after the original script.", *doubts]
        alone += spelt_as_in(self.commands, edits)
        return {
            "corrected.dss": "\n".join(whole) + "\n",
            "corrections.dss": "\n".join(alone) + "\n",
        }

    def writable(self, corrections: Corrections) -> Corrections:
        """Return the corrections that the model's format can hold, which for OpenDSS is all."""
        return corrections

    def format_warnings(self, corrections: Corrections) -> list[str]:
        """Return warnings about what the format loses of the corrections: none for OpenDSS."""
        return []
