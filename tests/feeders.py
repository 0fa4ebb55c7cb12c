"""Small made-up feeders as OpenDSS scripts, and OpenDSS's solutions of them."""

from dataclasses import dataclass, replace

import numpy as np
import opendssdirect

CODES = """
New LineCode.main nphases=3 r1=0.32 x1=0.08 r0=1.1 x0=0.2 c1=0 c0=0 units=km
New LineCode.thin nphases=3 r1=0.64 x1=0.08 r0=1.4 x0=0.1 c1=0 c0=0 units=km
New LineCode.service nphases=3 r1=1.2 x1=0.09 r0=1.2 x0=0.09 c1=0 c0=0 units=km
New LineCode.single nphases=1 rmatrix=[1.2] xmatrix=[0.09] cmatrix=[0] units=km
New LineCode.uneven nphases=3 units=km cmatrix=[0 | 0 0 | 0 0 0]
~ rmatrix=[0.45 | 0.3 0.7 | 0.15 0.25 0.6] xmatrix=[0.3 | 0.15 0.2 | 0.02 0.1 0.3]
"""
SOURCE = """
New Circuit.test basekv=11 pu=1.02 isc3=3000 isc1=2500
New Transformer.t1 buses=[sourcebus m0] conns=[delta wye] kvs=[11 0.416] kvas=[400 400] xhl=4
~ %rs=[0.5 0.5]
"""
STIFF = "New Circuit.test bus1=m0 basekv=0.416 r1=1e-7 x1=1e-7 r0=1e-7 x0=1e-7"


@dataclass(frozen=True)
class Feeder:
    """A main m0-m1-..., with a house on each phase at each pole."""

    main_m: tuple
    service_m: tuple
    phases: tuple
    main_code: str = "main"
    single_phase_services: bool = False
    source: str = SOURCE
    kw: float = 4.0
    extra: str = ""

    @property
    def text(self):
        rows = ["Clear", "Set DefaultBaseFrequency=50", self.source, CODES]
        for k, metres in enumerate(self.main_m):
            code = f"linecode={self.main_code} length={metres / 2} units=m"
            rows.append(f"New Line.main{k}a bus1=m{k} bus2=j{k} {code}")
            rows.append(f"New Line.main{k}b bus1=j{k} bus2=m{k + 1} {code}")
        for k, (metres, phase) in enumerate(zip(self.service_m, self.phases, strict=True)):
            nodes, code = (f".{phase}", "single") if self.single_phase_services else ("", "service")
            rows += [
                f"New Line.service{k} bus1=m{k // 3 + 1}{nodes} bus2=h{k}{nodes} linecode={code}"
                f" length={metres} units=m",
                f"New Load.house{k} phases=1 bus1=h{k}.{phase} kv=0.24 kw={self.kw} pf=0.97",
            ]
        rows += ["New Line.spare bus1=m1 bus2=nowhere linecode=main length=20 units=m", self.extra]
        return "\n".join([*rows, "Set VoltageBases=[11 0.416]", "CalcVoltageBases", "Solve", ""])

    def write(self, path):
        path.write_text(self.text)
        return path

    def spoiled(self, seed=0):
        rng = np.random.default_rng(seed)
        main_m, service_m = (
            tuple(1.2 * np.array(lengths_m) * np.exp(rng.normal(0, 0.3, len(lengths_m))))
            for lengths_m in (self.main_m, self.service_m)
        )
        return replace(self, main_m=main_m, service_m=service_m)

    def with_phases(self, changes):
        return replace(self, phases=tuple(changes.get(k, p) for k, p in enumerate(self.phases)))


def feeder(poles=4, seed=0, **changes):
    rng = np.random.default_rng(seed)
    main_m, service_m = rng.uniform(50, 90, poles), rng.uniform(15, 40, 3 * poles)
    return Feeder(tuple(main_m), tuple(service_m), (1, 2, 3) * poles, **changes)


def opendss(script):
    """A private engine that has run a script's text, or the file at a path."""
    engine = opendssdirect.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine(script if isinstance(script, str) else f'Redirect "{script}"')
    return engine


def node_volts(engine):
    engine("Set Tolerance=1e-10 MaxIterations=200\nSolve")
    volts = np.asarray(engine.Circuit.YNodeVArray(), float).view(complex)
    return dict(zip((name.lower() for name in engine.Circuit.YNodeOrder()), volts, strict=True))


def line_ohm(engine, name):
    engine("Solve")
    engine.Circuit.SetActiveElement(f"Line.{name}")
    y_siemens = np.asarray(engine.CktElement.YPrim(), float).view(complex)
    count = round(len(y_siemens) ** 0.5) // 2
    return np.linalg.inv(-y_siemens.reshape(2 * count, -1)[:count, count:])


def r_error(result):
    """Of each path, relative to the truth."""
    return (result.customers.r_ohm / result.customers.r_true_ohm - 1).abs()


def covered(result):
    """The share of paths whose true resistance lies within 2.5 deviations."""
    customers = result.customers
    return ((customers.r_ohm - customers.r_true_ohm).abs() < 2.5 * customers.r_std_ohm).mean()


def alarms(result):
    """All that a result says is wrong, beyond impedances, noise and single readings."""
    tables = ("phase_changes", "topology_changes", "changes", "unmetered_demand")
    found = {name for name in tables if len(getattr(result, name))}
    found |= set(result.suspects.reason) - {"noisy", "spike"}
    found |= {warning for warning in result.warnings if warning.startswith("The voltages")}
    return found | {result.verdict} & {"doubtful"}


def pandapower_net(street, balanced=False, zero_sequence=True):
    """The same feeder as a pandapower net."""
    import pandapower as pp

    net = pp.create_empty_network()
    grid = pp.create_bus(net, 11.0, name="grid")
    pp.create_ext_grid(
        net, grid, vm_pu=1.02, s_sc_max_mva=57.0, rx_max=0.25, r0x0_max=0.3, x0x_max=1.0
    )
    poles = [pp.create_bus(net, 0.416, name=f"m{k}") for k in range(len(street.main_m) + 1)]
    pp.create_transformer_from_parameters(
        net, grid, poles[0], 0.4, 11.0, 0.416, 1.0, 4.12, 0.0, 0.0, shift_degree=30.0, name="t1",
        vector_group="Dyn", vk0_percent=4.12, vkr0_percent=1.0, mag0_percent=1e5, mag0_rx=0.0,
        si0_hv_partial=0.9,
    )  # fmt: skip

    def line(name, start, end, metres, r1, x1, r0, x0):
        zero = {"r0_ohm_per_km": r0, "x0_ohm_per_km": x0, "c0_nf_per_km": 0.0}
        pp.create_line_from_parameters(
            net,
            start,
            end,
            metres / 1000,
            r1,
            x1,
            0.0,
            0.3,
            name,
            **(zero if zero_sequence else {}),
        )

    values = {"main": (0.32, 0.08, 1.1, 0.2), "thin": (0.64, 0.08, 1.4, 0.1)}[street.main_code]
    for k, metres in enumerate(street.main_m):
        line(f"main{k}", poles[k], poles[k + 1], metres, *values)
    for k, (metres, phase) in enumerate(zip(street.service_m, street.phases, strict=True)):
        home = pp.create_bus(net, 0.416, name=f"h{k}")
        line(f"service{k}", poles[k // 3 + 1], home, metres, 1.2, 0.09, 1.2, 0.09)
        p_mw, label = street.kw / 1000, " abc"[phase]
        if balanced:
            pp.create_load(net, home, p_mw, p_mw / 4, name=f"house{k}")
        else:
            powers = {f"p_{label}_mw": p_mw, f"q_{label}_mvar": p_mw / 4}
            pp.create_asymmetric_load(net, home, name=f"house{k}", **powers)
    return net
