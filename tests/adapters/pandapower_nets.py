"""Random pandapower nets with the traits that are easy to misread, and voltages to compare."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd

from pp_impedance_est.network.areas import apply_corrections, split_into_areas
from pp_impedance_est.network.circuit import Circuit, power_flow
from pp_impedance_est.network.reduction import reduce_to_grid
from pp_impedance_est.network.tables import Corrections

EMPTY = pp.create_empty_network()  # takes far longer to make than to copy
BUSBAR = 1
PHASE_VOLT = 400 / np.sqrt(3)


def street(parents=(1, 2, 3, 2), **trafo):
    """Line k feeds bus k + 2 from its parent, and each such bus has a load."""
    net, count = copy.deepcopy(EMPTY), len(parents)
    pp.create_buses(net, count + 2, [20] + [0.4] * (count + 1))
    pp.create_ext_grid(net, 0, 1.02, s_sc_max_mva=1e5, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    trafo = {"pfe_kw": 0.5, "i0_percent": 0.4, "shift_degree": 150} | trafo
    pp.create_transformer_from_parameters(net, 0, BUSBAR, 0.25, 20, 0.41, 1.2, 4, **trafo)
    pp.create_lines_from_parameters(
        net, parents, range(2, count + 2), 0.08, 0.4, 0.08, 250, 0.2,
        r0_ohm_per_km=1.3, x0_ohm_per_km=0.3, c0_nf_per_km=100,
    )  # fmt: skip
    net.line["std_type"] = None  # which releases of pandapower fill differently
    pp.create_loads(net, range(2, count + 2), 0.012, 0.004)
    return net


def random_net(seed, unbalanced):
    rng = np.random.default_rng(seed)
    parents = [int(rng.integers(max(1, k - 1), k + 2)) for k in range(7)]
    net = street(parents, **_tap(rng), **_zero_sequence(rng))
    net.sn_mva = 1.0 if unbalanced else rng.choice([0.4, 1, 100])
    net.line["length_km"] = rng.uniform(0.02, 0.1, 7)
    net.line["parallel"] = rng.integers(1, 3, 7)
    net.load["scaling"] = rng.uniform(0.3, 1.2, 7)
    net.trafo["parallel"] = rng.integers(1, 3)
    pp.create_switch(net, 8, pp.create_line(net, 2, 8, 0.1, "NAYY 4x50 SE"), "l", closed=False)
    net.line.loc[7, ["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 2.0, 0.3, 100
    if rng.random() < 0.5:
        net.line["temperature_degree_celsius"], net.line["alpha"] = rng.uniform(0, 80, 8), 0.004
        pp.set_user_pf_options(net, consider_line_temperature=True)
    if rng.random() < 0.5:
        pp.create_shunt(net, 4, -0.004, 0.0001, vn_kv=0.42, step=2, max_step=3)
    if net.trafo.tap_changer_type[0] == "Tabular":
        net["trafo_characteristic_table"] = pd.DataFrame({
            "id_characteristic": 0, "step": range(-2, 3), "angle_deg": 0.0,
            "voltage_ratio": np.linspace(0.96, 1.05, 5), "vk_percent": np.linspace(3.5, 5, 5),
            "vkr_percent": np.linspace(1, 1.6, 5),
        })  # fmt: skip
    (_unbalance if unbalanced else _add_balanced_traits)(net, rng)
    return net


def _tap(rng):
    kind = rng.choice(["Ratio", "Symmetrical", "Ideal", "Tabular", None])
    tap = {"tap_side": rng.choice(["hv", "lv"]), "tap_neutral": 0, "tap_changer_type": kind}
    tap |= {"tap_pos": rng.choice([-2, -1, 2]), "tap_step_percent": 2.5}
    if kind == "Symmetrical":
        tap["tap_step_degree"] = 60
    if kind == "Tabular":
        tap |= {"tap_dependency_table": True, "id_characteristic_table": 0}
    if rng.random() < 0.5:
        tap |= {"tap2_side": "lv", "tap2_neutral": 0, "tap2_pos": 1, "tap2_step_percent": 1.5}
        tap |= {"tap2_changer_type": "Ratio", "tap2_step_degree": 0}
    return tap


def _zero_sequence(rng):
    group = rng.choice(["Dyn", "YNyn", "Yzn"])
    vk0 = rng.uniform(1, 6)
    return {
        "vector_group": group, "vk0_percent": vk0, "vkr0_percent": vk0 * rng.uniform(0.2, 0.6),
        "mag0_percent": 100 if group == "Yzn" else rng.choice([100, 1e4]), "mag0_rx": 0.1,
        "si0_hv_partial": 0.9, "shift_degree": rng.choice([0, 30, 150, 330]),
    }  # fmt: skip


def _unbalance(net, rng):
    net.load["in_service"] = False
    for bus in range(2, 9):
        phase, wiring = rng.choice(list("abc")), rng.choice(["wye", "wye", "delta"])
        powers = {f"p_{phase}_mw": rng.uniform(0.002, 0.006), f"q_{phase}_mvar": 0.001}
        pp.create_asymmetric_load(net, bus, type=wiring, scaling=rng.uniform(0.5, 1), **powers)


def _add_balanced_traits(net, rng):
    net.line["g_us_per_km"] = rng.choice([0, 1e5])
    pp.set_user_pf_options(net, trafo_model=rng.choice(["t", "pi"]), switch_rx_ratio=0.7)
    pp.create_ward(net, 5, 0.003, 0.001, 0.002, -0.001)
    pp.create_motor(net, 6, 0.005, 0.8, efficiency_percent=85, loading_percent=70)
    near, far = pp.create_buses(net, 2, 0.4)
    pp.create_switch(net, 3, near, "b", z_ohm=rng.choice([0, 0.02]))
    pp.create_impedance(net, near, far, 0.02, 0.03, 0.1, bf_pu=0.02)
    pp.create_sgen(net, far, 0.01, -0.002)
    if rng.random() < 0.5:
        net.trafo["in_service"], spare = False, pp.create_bus(net, 10)
        pp.create_transformer3w_from_parameters(
            net, 0, spare, BUSBAR, 20, 10, 0.41, 0.6, 0.4, 0.25, 5, 4, 6, 1, 1.1, 1.2, 1, 0.5,
            shift_lv_degree=150, tap_side=rng.choice(["hv", "mv", "lv"]), tap_step_percent=2,
            tap_step_degree=0, tap_pos=2, tap_neutral=0, tap_changer_type="Ratio",
            tap_at_star_point=rng.random() < 0.5,
        )  # fmt: skip
        pp.create_switch(net, spare, 0, "t3", closed=rng.random() < 0.5)


def table_volts(network, corrections=Corrections()):  # noqa: B008
    """The street's ports, and their voltages in our tables at the customers' rated powers."""
    area = apply_corrections(
        next(a for a in split_into_areas(network) if a.supply.bus == f"b{BUSBAR}"), corrections
    )
    ports = [(c.bus, terminal) for c in area.customers for terminal in c.terminals]
    s_va = np.array([[c.rated_va / len(c.terminals) for c in area.customers for _ in c.terminals]])
    grid = reduce_to_grid(area)
    response = Circuit(grid, ports, len(ports)).response(grid.z_ohm)
    return ports, np.abs(power_flow(response, s_va, area.supply.v_volt[None], 1e-7)[0][0])


def pandapower_volts(net, ports):
    net = copy.deepcopy(net)
    if net.asymmetric_load.empty:
        pp.runpp(net, numba=False)
        return PHASE_VOLT * net.res_bus.vm_pu[[int(bus[1:]) for bus, _ in ports]].to_numpy()
    pp.runpp_3ph(net, numba=False)
    res = net.res_bus_3ph
    phasors = [res[f"vm_{p}_pu"] * np.exp(1j * np.deg2rad(res[f"va_{p}_degree"])) for p in "abc"]
    phasors.append(0 * phasors[0])
    return PHASE_VOLT * np.abs([(phasors[a] - phasors[b])[int(bus[1:])] for bus, (a, b) in ports])
