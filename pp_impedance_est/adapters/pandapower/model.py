"""The interface to a pandapower model: its network tables, its twin and its corrected net."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import pandas as pd

from ...errors import InputError
from ...network.tables import Corrections
from ..opendss.model import NOT_IN_PLACE, DssModel, Tables
from ..opendss.script import from_text
from . import guard, names, reader
from .elements import Net
from .twin import twin_of
from .writing import writer

_RECORD_COLUMNS = ["std_type", "max_i_ka", "parallel"]


class PandapowerModel(DssModel):
    """A user's pandapower net, read and solved through an equivalent OpenDSS script, its twin."""

    format = "pandapower"
    holds_matrices = False

    def __init__(self, net: Net, origin: str, stiff_grid: bool, from_file: bool) -> None:
        """Translate a pandapower net into an OpenDSS script, and read that into tables."""
        self._users_net = None if from_file else net
        self._net = net if from_file else copy.deepcopy(net)
        twin, solver = twin_of(net, origin, stiff_grid)
        self._twin = twin
        try:
            super().__init__(from_text(twin.script, origin), origin)
        except InputError as error:
            faults = (names.in_users_words(fault, net, twin) for fault in error.faults)
            raise InputError(*faults) from None
        network = reader.with_net_details(self.network, net, twin)
        self.network = guard.with_mismatches(network, twin, solver, origin, stiff_grid)

    def __getstate__(self) -> dict[str, Any]:
        """Return the attributes to pickle, without OpenDSS engines or the user's original net.

        The private copy of the net is kept, so the unpickled model works, except for edits in
        place.
        """
        return super().__getstate__() | {"_users_net": None}

    def corrected(self, corrections: Corrections, tables: Tables, inplace: bool) -> Any:
        """Return the net with the corrections and the result's line and customer tables in it.

        It is a copy, or with `inplace` the user's net. Raises InputError if `inplace` is asked of a
        file, and ImpedanceError if pandapower does not take an impedance.
        """
        if inplace and self._users_net is None:
            raise InputError(NOT_IN_PLACE.format(self.origin))
        net = copy.deepcopy(self._net)
        twin = writer.write(net, self._twin, self.network, corrections)
        writer.check(net, twin, corrections)
        if inplace:  # only now that the check has passed
            net = self._users_net
            writer.write(net, self._twin, self.network, corrections)
        writer.attach_results(net, twin, *tables)
        return net

    def files(self, corrections: Corrections, tables: Tables) -> dict[str, str]:
        """Return the text to save, by file name: the corrected net as JSON."""
        import pandapower

        return {"corrected.json": pandapower.to_json(self.corrected(corrections, tables, False))}

    def line_records(self) -> pd.DataFrame:
        """Return the columns std_type, max_i_ka and parallel of the net's lines, by line key."""
        rows = {key: index for key, (table, index) in self._twin.rows.items() if table == "line"}
        lines = self._net.line.reindex(list(rows.values()), columns=_RECORD_COLUMNS).set_axis(
            list(rows)
        )
        return lines.astype({"max_i_ka": float, "parallel": float}).fillna({"parallel": 1})

    def standard_types(self) -> dict[str, dict]:
        """Return the parameters of the net's standard line types, by type name."""
        return self._net.get("std_types", {}).get("line", {})

    def writable(self, corrections: Corrections) -> Corrections:
        """Return the corrections without those phase changes that a pandapower net cannot store.

        They are those of customers for which the net gives no phase, such as balanced loads.
        """
        unphased = {customer.key for customer in self.network.customers if not customer.phase_known}
        terminals = {key: new for key, new in corrections.terminals.items() if key not in unphased}
        return replace(corrections, terminals=terminals)

    def format_warnings(self, corrections: Corrections) -> list[str]:
        """Return a list with one warning if any corrected line's matrix is asymmetric, else [].

        pandapower stores sequence impedances only, so the warning says how much is lost.
        """
        changes = writer.with_new_lines(corrections).lines.values()
        worst = max((writer.asymmetry(change.z_ohm) for change in changes), default=0)
        if worst < 1e-9:  # only rounding
            return []
        return [
            "pandapower lines hold sequence values only. net.line has the nearest ones, which "
            f"miss a matrix entry by up to {worst:.1%} of the self impedance; the full matrices "
            f"are in net.{writer.MATRIX_TABLE}."
        ]
