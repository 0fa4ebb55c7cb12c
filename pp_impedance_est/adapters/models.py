"""A user's model behind one interface, whichever format it came in."""

from __future__ import annotations

import copy
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from ..network.tables import Corrections
from .opendss import live as dss_live
from .opendss import writer as dss_writer
from .opendss.engine import Engine, build_matrices, compiled
from .opendss.reader import read_network
from .opendss.script import Command, from_text, read_script
from .pandapower import reader as pp_reader
from .pandapower import writer as pp_writer
from .pandapower.twin import Net, twin_of

Tables = tuple[pd.DataFrame, pd.DataFrame]  # the result's lines and customers, indexed by key


class DssModel:
    """An OpenDSS script, or a copy of a live instance."""

    format = "opendss"
    holds_matrices = True

    def __init__(self, commands: list[Command], origin: str, live: Engine | None = None) -> None:
        self.commands, self.origin, self._live = commands, origin, live
        self.network, self.wiring = read_network(compiled(commands, origin), origin)

    def engine(self, corrections: Corrections | None = None) -> Engine:
        """A new OpenDSS engine that holds the model."""
        if corrections and (corrections.lines or corrections.terminals):
            return self._edited(corrections)[0]
        engine = compiled(self.commands, self.origin)
        build_matrices(engine, self.origin)
        return engine

    def _edited(self, corrections: Corrections) -> tuple[Engine, dss_writer.Edits, list[Command]]:
        """The check runs the very script that is delivered."""
        edits = dss_writer.edits_for(self.engine(), self.wiring, corrections)
        script = dss_writer.script_with(self.commands, edits.commands)
        engine = compiled(script, self.origin)
        edits.check(engine)
        return engine, edits, script

    def corrected(self, corrections: Corrections, tables: Tables, inplace: bool) -> Any:
        if inplace and self._live is None:
            raise InputError(_NOT_IN_PLACE.format(self.origin))
        engine, edits, _ = self._edited(corrections)
        if not inplace or self._live is None:
            return engine
        for command in edits.commands:
            self._live.Text.Command(command)
        return self._live

    def files(self, corrections: Corrections, tables: Tables) -> dict[str, str]:
        _, edits, script = self._edited(corrections)
        alone = ["! Run these after the original script.", *edits.commands]
        return {
            "corrected.dss": "".join(f"{command.text}\n" for command in script),
            "corrections.dss": "\n".join(alone) + "\n",
        }

    def writable(self, corrections: Corrections) -> Corrections:
        """Without what the format cannot hold."""
        return corrections

    def format_warnings(self, corrections: Corrections) -> list[str]:
        return []


class PandapowerModel(DssModel):
    """A pandapower net; its OpenDSS twin is read and solved in its place."""

    format = "pandapower"
    holds_matrices = False

    def __init__(self, net: Net, origin: str, stiff_grid: bool, from_file: bool) -> None:
        self._users_net = None if from_file else net
        self._net = net if from_file else copy.deepcopy(net)
        self._twin = twin = twin_of(net, origin, stiff_grid)
        try:
            super().__init__(from_text("\n".join(twin.script), origin), origin)
        except InputError as error:
            faults = (pp_reader.in_users_words(fault, net, twin) for fault in error.faults)
            raise InputError(*faults) from None
        self.network = pp_reader.renamed(self.network, net, twin)

    def corrected(self, corrections: Corrections, tables: Tables, inplace: bool) -> Any:
        if inplace and self._users_net is None:
            raise InputError(_NOT_IN_PLACE.format(self.origin))
        net = self._users_net if inplace else copy.deepcopy(self._net)
        pp_writer.write(net, self._twin, self.network, corrections)
        pp_writer.attach_results(net, self._twin, *tables)
        return net

    def files(self, corrections: Corrections, tables: Tables) -> dict[str, str]:
        import pandapower

        return {"corrected.json": pandapower.to_json(self.corrected(corrections, tables, False))}

    def writable(self, corrections: Corrections) -> Corrections:
        phased = {customer.key for customer in self.network.customers if customer.phase_known}
        terminals = {key: own for key, own in corrections.terminals.items() if key in phased}
        return replace(corrections, terminals=terminals)

    def format_warnings(self, corrections: Corrections) -> list[str]:
        worst = max((pp_writer.asymmetry(c.z_ohm) for c in corrections.lines.values()), default=0)
        if worst < 1e-9:
            return []
        return [
            "pandapower lines hold sequence values only. net.line has the nearest ones, which "
            f"miss a matrix entry by up to {worst:.1%} of the self impedance; the full matrices "
            f"are in net.{pp_writer.MATRIX_TABLE}."
        ]


_NOT_IN_PLACE = "{}: a file is never changed in place. Use save() or keep the returned copy."

Model = DssModel


def load_model(source: Any, stiff_grid: bool = False) -> Model:
    """From a pandapower net, a live OpenDSS instance, or the path of either kind of model."""
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        if not path.is_file():
            raise InputError(
                f"{path}: there is no such file. Give an OpenDSS master script, or a pandapower "
                "net as .json or .xlsx."
            )
        if path.suffix.lower() in (".json", ".xlsx"):
            return PandapowerModel(pp_reader.load_net(path), str(path), stiff_grid, from_file=True)
        if path.suffix.lower() in (".p", ".pkl", ".pickle", ".csv", ".parquet"):
            raise InputError(
                f"{path}: is not a model that can be read. Give the model first, as .dss, .json "
                "or .xlsx, and the readings second."
            )
        return DssModel(read_script(path), str(path))
    if isinstance(source, dict) and "bus" in source and "ext_grid" in source:
        return PandapowerModel(source, "The net", stiff_grid, from_file=False)
    if (engine := dss_live.as_engine(source)) is not None:
        return DssModel(dss_live.live_script(engine), dss_live.ORIGIN, live=engine)
    raise InputError(
        f"A {type(source).__name__} is not a model. Give a pandapower net, an opendssdirect "
        "instance, or the path of a .dss, .json or .xlsx file."
    )
