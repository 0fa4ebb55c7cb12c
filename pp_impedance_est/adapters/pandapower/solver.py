"""Runs pandapower on a private copy of a net, for its branch admittances and its power flows."""

from __future__ import annotations

import copy
import logging
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np
import pandas as pd

from ...errors import InputError
from .elements import (
    BRANCH_ENDS,
    CUSTOMER_TABLES,
    SWITCH_TYPES,
    Net,
    column,
    connected_ends,
    in_service,
    sequence_values,
    sources,
)
from .faults import unusable_lines

# The options that change what a net means, unlike those that only steer the solver.
_MODEL_OPTIONS = (
    "calculate_voltage_angles", "consider_line_temperature", "neglect_open_switch_branches",
    "switch_rx_ratio", "trafo3w_losses", "trafo_model", "tdpf", "tdpf_delay_s",
    "tdpf_update_r_theta",
)  # fmt: skip
_NUMERIC = re.compile(r"tap2?_(pos|neutral|min|max)|\w+_(percent|degree|kv|mva)")
# pandapower cannot solve a line without impedance. This much drops 1e-6 pu per MVA, which no
# comparison notices.
_LINK_OHM_PER_KV2 = 1e-6
_BASE_KV_COLUMN = 9  # in pandapower's internal table of buses
# The short-circuit power of a source with none given: it sags by about 1e-7 pu per MVA.
_STIFF_MVA = 1e7
# runpp_3ph needs a zero-sequence magnetising impedance; one so large draws no current.
_NO_MAGNETISING_PERCENT = 1e8
_THREE_PHASE_GROUPS = ("dyn", "ynyn", "yzn")  # all that runpp_3ph knows


class Solver:
    """A copy of a pandapower net without customers, for reference admittances and power flows.

    Its gaps are filled as in the OpenDSS twin. `idle_pu` holds its voltages by bus at no load, or
    None if runpp did not converge.
    """

    def __init__(self, net: Net, origin: str) -> None:
        """Run pandapower's power flow on a no-load copy of the net, and keep its branch data.

        Raises InputError if pandapower rejects the net. If it merely fails to converge, `idle_pu`,
        the no-load voltages, is None.
        """
        self.net = _working_copy(net)
        try:
            self.idle_pu = self._runpp()
        except Exception as error:  # pandapower raises all kinds, warnings among them
            reason = " ".join(str(error).split())[:300]
            raise InputError(
                f"{origin}: pandapower cannot solve it even without load ({type(error).__name__}: "
                f"{reason}). Correct the net until runpp accepts it."
            ) from None
        self._branches = self.net._ppc["branch"].real.copy()
        self._branch_ranges = dict(self.net._pd2ppc_lookups["branch"])
        # Of the buses that closed switches join, one lends its vn_kv to all.
        starts = self._branches[slice(*self._branch_ranges.get("line", (0, 0))), 0].astype(int)
        self._line_base_kv = self.net._ppc["bus"][starts, _BASE_KV_COLUMN].real
        self._star_pu = self._star_shunts_pu()
        self._zero = self._zero_sequence_branches()

    def option(self, name: str, default: float) -> float:
        """Return a numeric power flow option from the net's user_pf_options, or the default."""
        return float(self.net.user_pf_options.get(name, default))

    def line_ohm(self) -> pd.Series:
        """Return each line's whole positive-sequence impedance in ohms, by index in net.line.

        It is the one that runpp uses, with any correction for the line's temperature.
        """
        lines = self.net.line
        r, x = self._branches[slice(*self._branch_ranges.get("line", (0, 0))), 2:4].T
        base_ohm = self._line_base_kv**2 / self.net.sn_mva
        return pd.Series((r + 1j * x) * base_ohm, lines.index)

    def temperature_factors(self) -> pd.Series:
        """Return each line's temperature factor: its resistance in runpp over that in net.line."""
        lines = self.net.line
        table_ohm = lines.r_ohm_per_km * lines.length_km / lines.parallel
        return (self.line_ohm().to_numpy().real / table_ohm).round(12).fillna(1.0)

    def admittance_pu(self, table: str, index: int) -> np.ndarray:
        """Return a branch's positive-sequence nodal admittance matrix, without phase shifts.

        It is 2 x 2 over the ends. For a three-winding transformer it is 4 x 4, with the centre node
        of the star equivalent last.
        """
        first = self._branch_ranges[table][0] + self.net[table].index.get_loc(index)
        if table != "trafo3w":
            return _two_port_pu(self._branches[first])
        y_pu = np.diag([0, 0, 0, self._star_pu[index]])
        for k, ends in enumerate(([0, 3], [3, 1], [3, 2])):
            y_pu[np.ix_(ends, ends)] += _two_port_pu(self._branches[first + k * len(self._star_pu)])
        return y_pu

    def zero_sequence_pu(self, index: int) -> np.ndarray | None:
        """Return a two-winding transformer's 2 x 2 zero-sequence admittance, or None if unknown."""
        if index not in self._zero:
            return None
        return 3 * _two_port_pu(self._zero[index])  # runpp_3ph's base power is one phase's

    def balanced_pu(self, buses: Sequence[int], s_mva: np.ndarray) -> pd.Series | None:
        """Run runpp with loads `s_mva` at `buses`; return vm_pu by bus, or None if it fails."""
        loads = {"bus": buses, "p_mw": s_mva.real, "q_mvar": s_mva.imag, "scaling": 1.0}
        loads |= {name: 0.0 for name in self.net.load if str(name).startswith("const_")}
        self.net.load = pd.DataFrame(loads | {"type": "wye", "in_service": True})
        with suppress(Exception):
            return self._runpp()
        return None

    def unbalanced_pu(
        self, buses: Sequence[int], s_mva: np.ndarray, delta: np.ndarray
    ) -> pd.DataFrame | None:
        """Run runpp_3ph with loads `s_mva` [load, phase] at `buses`; return vm_pu [bus, phase].

        `delta` marks the loads between phases. Return None if it fails, and without trying if the
        net has a slack generator, a three-winding transformer, or one without zero-sequence data.
        """
        import pandapower

        net = self.net
        if len(self._zero) < len(net.trafo) or len(net.trafo3w) or len(net.gen):
            return None
        net.load, no_loads = net.load[:0], net.asymmetric_load
        loads = {"bus": buses, "type": np.where(delta, "delta", "wye"), "scaling": 1.0}
        for phase, mva in zip("abc", s_mva.T, strict=True):
            loads |= {f"p_{phase}_mw": mva.real, f"q_{phase}_mvar": mva.imag}
        net.asymmetric_load = pd.DataFrame(loads | {"in_service": True})
        try:
            with _quiet():
                pandapower.runpp_3ph(net, numba=False)
        except Exception:
            return None
        finally:
            net.asymmetric_load = no_loads
        vm_pu = net.res_bus_3ph[[f"vm_{phase}_pu" for phase in "abc"]]
        return vm_pu if np.isfinite(vm_pu.loc[list(buses)].to_numpy()).all() else None

    def _runpp(self) -> pd.Series | None:
        """Run pandapower's balanced power flow; return vm_pu by bus, or None if it diverges."""
        import pandapower

        try:
            with _quiet():
                pandapower.runpp(self.net, numba=False, lightsim2grid=False, tolerance_mva=1e-7)
        except pandapower.LoadflowNotConverged:
            return None
        return self.net.res_bus.vm_pu.copy()

    def _star_shunts_pu(self) -> dict[int, complex]:
        """Return the shunt admittance at the centre node of each three-winding transformer.

        They are in per unit, by index in net.trafo3w, and hold the iron losses where the option
        `trafo3w_losses` puts them at the centre of the star equivalent.
        """
        net, lookups = self.net, self.net._pd2ppc_lookups
        if net.trafo3w.empty:
            return {}
        g, b = net._ppc["bus"][lookups["bus"][lookups["aux"]["trafo3w"]], 4:6].real.T
        return dict(zip(net.trafo3w.index, (g + 1j * b) / net.sn_mva, strict=True))

    def _zero_sequence_branches(self) -> dict[int, np.ndarray]:
        """Return pandapower's internal zero-sequence branch row for each transformer that has one.

        The meaning of the net's zero-sequence columns differs between releases, so pandapower
        computes the rows. They are by transformer index.
        """
        from pandapower.pd2ppc_zero import _add_trafo_sc_impedance_zero

        net = self.net
        known = net.trafo.has_zero_sequence.to_numpy()
        if not known.any():
            return {}
        ppc = {"branch": self._branches.copy(), "bus": net._ppc["bus"], "baseMVA": net.sn_mva}
        net._options["mode"] = "pf_3ph"
        with _quiet(), suppress(Exception):
            _add_trafo_sc_impedance_zero(net, ppc)
            rows = ppc["branch"][slice(*self._branch_ranges["trafo"])]
            known &= np.isfinite(rows[:, :5]).all(axis=1)
            return dict(zip(net.trafo.index[known], rows[known], strict=True))
        return {}


def _two_port_pu(branch: np.ndarray) -> np.ndarray:
    """Return the 2 x 2 admittance matrix of a row of pandapower's internal branch array.

    It is in per unit, and takes the branch as in service and without its phase shift.
    """
    from pandapower.pypower.idx_brch import BR_STATUS, SHIFT
    from pandapower.pypower.makeYbus import branch_vectors

    branch = branch.copy()
    branch[[BR_STATUS, SHIFT]] = 1, 0
    y_tt, y_ff, y_ft, y_tf = branch_vectors(branch[None], 1)
    return np.array([[y_ff[0], y_ft[0]], [y_tf[0], y_tt[0]]])


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence pandapower's log and all warnings in a `with` block.

    What pandapower says about the private copy would only puzzle the user.
    """
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)


def grid_values(grids: pd.DataFrame) -> pd.DataFrame:
    """Return the short-circuit MVA and the R/X, X0/X and R0/X0 ratios of external grids.

    Gaps are filled: a grid without a short-circuit power is stiff (1e7 MVA, also the cap), R/X is
    0.1, and Z0 = Z1.
    """
    # An R/X of 0.1 is usual for a grid. The floor on X0/X keeps Z0 invertible.
    mva, rx = column(grids, "s_sc_max_mva"), column(grids, "rx_max", 0.1)
    return pd.DataFrame({
        "s_sc_max_mva": mva.where(mva > 0, _STIFF_MVA).clip(upper=_STIFF_MVA),
        "rx_max": rx,
        "x0x_max": column(grids, "x0x_max", 1.0).clip(lower=1e-3),
        "r0x0_max": column(grids, "r0x0_max").fillna(rx),
    })  # fmt: skip


def _working_copy(users_net: Net) -> Net:
    """Return a copy of a pandapower net for runpp: without demand, and with missing data filled.

    Loads and generators are removed, except slack generators. Branches that are out of service or
    unusable are dropped, and so are the options that only steer the solver.
    """
    net = copy.copy(users_net)
    for name, value in users_net.items():
        if isinstance(value, pd.DataFrame | dict):
            net[name] = value.copy()
    options = users_net.get("user_pf_options") or {}
    net["user_pf_options"] = {name: options[name] for name in _MODEL_OPTIONS if name in options}

    fed = sources(users_net)
    for table in (table for table in CUSTOMER_TABLES if len(net[table])):
        net[table] = net[table][:0].copy()
    net.gen = fed["gen"].assign(p_mw=0.0)
    net.ext_grid = fed["ext_grid"].assign(**grid_values(fed["ext_grid"]))
    net.ward = in_service(users_net, "ward").assign(ps_mw=0.0, qs_mvar=0.0)
    net.shunt = in_service(users_net, "shunt").copy()
    for table in (table for table in BRANCH_ENDS if len(net[table])):
        rows = in_service(users_net, table)
        if table == "line":
            rows = rows[~np.logical_or(*unusable_lines(rows))]
        else:  # one that leads nowhere may lack its data
            count = connected_ends(users_net, table).sum(axis=1)
            needed = rows.filter(regex=r"^(sn_|vn_|vkr?_|[rx]ft_pu)").astype(float)
            rows = rows[count + needed.notna().all(axis=1) > 1]
        net[table] = rows.copy()
        gone = (net.switch.et == SWITCH_TYPES.get(table, "")) & ~net.switch.element.isin(rows.index)
        net.switch = net.switch[~gone]
    net.switch = net.switch.assign(closed=net.switch.closed.astype(bool))
    _fill_lines(net)
    _fill_transformers(net)
    return net


def _fill_lines(net: Net) -> None:
    """Put defaults into net.line's empty cells, and give lines without impedance a tiny one."""
    values = sequence_values(net.line)
    link_ohm = _LINK_OHM_PER_KV2 * net.bus.vn_kv[net.line.from_bus].to_numpy() ** 2
    km = values.km.mask(values.link, 1.0)
    # The start from a DC power flow divides by the reactance.
    values["x1"] = values.x1.mask(values.x1 == 0, 1e-6 * values.r1)
    columns = {"length_km": km, "parallel": values.parallel}
    for name, value_name in (("r", "r1"), ("x", "x1"), ("r0", "r0"), ("x0", "x0")):
        columns[f"{name}_ohm_per_km"] = values[value_name].mask(values.link, link_ohm)
    for name, value_name in (("c_nf", "c1"), ("c0_nf", "c0"), ("g_us", "g")):
        columns[f"{name}_per_km"] = values[value_name].mask(values.link, 0.0)
    net.line = net.line.assign(**columns)


def _fill_transformers(net: Net) -> None:
    """Put defaults into the net's empty transformer cells, so runpp and runpp_3ph accept them.

    A new column, `has_zero_sequence`, marks the rows whose zero-sequence data are given and usable.
    The other rows become Dyn with Z0 = Z1. A vector group that runpp_3ph cannot take becomes Dyn.
    """
    defaults = {"pfe_kw": 0.0, "i0_percent": 0.0}
    for table, more in (
        ("trafo", {"parallel": 1.0, "shift_degree": 0.0}),
        ("trafo3w", {"shift_mv_degree": 0.0, "shift_lv_degree": 0.0}),
    ):
        for name, default in (defaults | more).items():
            net[table][name] = column(net[table], name, default)
        for name in net[table].select_dtypes(object):
            if _NUMERIC.fullmatch(str(name)):  # such as a column of None
                net[table][name] = column(net[table], name)
    rows = net.trafo
    group = vector_groups(rows)
    vk0, vkr0, mag0 = (column(rows, f"{name}_percent") for name in ("vk0", "vkr0", "mag0"))
    known = (vk0 >= vkr0) & (group.str.endswith(("yn", "zn")) | (group == ""))
    as_given = known & group.isin(_THREE_PHASE_GROUPS) & ((mag0 > 0) | (group != "yzn"))
    net.trafo = rows.assign(
        df=1.0,
        has_zero_sequence=known,
        vector_group=group.where(as_given, "dyn"),
        vk0_percent=vk0.where(known, rows.vk_percent),
        vkr0_percent=vkr0.where(known, rows.vkr_percent),
        mag0_percent=mag0.where(mag0 > 0, _NO_MAGNETISING_PERCENT),
        mag0_rx=column(rows, "mag0_rx", 0.0),
        # At 0 or 1, one arm of the zero-sequence T would have no impedance.
        si0_hv_partial=column(rows, "si0_hv_partial", 0.9).clip(1e-6, 1 - 1e-6),
    )


def vector_groups(transformers: pd.DataFrame) -> pd.Series:
    """Return each transformer's vector group in lower case without the clock number, or ""."""
    given = transformers.get("vector_group", [""] * len(transformers))
    groups = [g.lower().strip(" 0123456789") if isinstance(g, str) else "" for g in given]
    return pd.Series(groups, transformers.index, dtype=object).replace(["nan", "none"], "")
