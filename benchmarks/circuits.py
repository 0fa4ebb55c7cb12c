"""Made-up North American circuits as plain data, their OpenDSS scripts and simulated readings."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from pp_impedance_est.adapters.opendss.engine import new_engine, node_index, node_volts
from pp_impedance_est.simulation import appliances

PERCENT = {15: (1.6, 1.6), 25: (1.35, 1.7), 50: (1.15, 2.1), 75: (1.0, 2.3)}  # R and X by kVA
# Ohms per km of one leg and between the legs, with the neutral reduced out.
TRIPLEX = {
    "triplex_4_0": (0.45 + 0.23j, 0.15 + 0.13j),
    "triplex_1_0": (0.90 + 0.30j, 0.29 + 0.20j),
    "triplex_2": (1.40 + 0.35j, 0.43 + 0.24j),
}
STYLES = ("across", "legs", "two-phase", "one-wire")
HOME_W, METER_GAIN_STD, METER_NOISE_STD = 5000.0, 0.0012, 0.0008


@dataclass(frozen=True)
class Span:
    """A line; its code is `primary` or a triplex."""

    name: str
    start: str
    end: str
    code: str
    metres: float


@dataclass(frozen=True)
class Unit:
    """A pole transformer. Its secondary's busbar has its name."""

    name: str
    bus: str
    phase: int
    kva: int
    tap: float = 1.0


@dataclass(frozen=True)
class Circuit:
    """A 12.47 kV primary with centre-tapped transformers. A home's bus has the home's name."""

    spans: tuple[Span, ...]
    units: tuple[Unit, ...]
    homes: tuple[str, ...]
    extra: tuple[str, ...] = ()  # OpenDSS commands
    style: str = "across"  # how a home is written

    def changed(self, name: str, **changes: Any) -> Self:
        """Return the circuit with other values for one span or one transformer."""
        spans, units = (
            tuple(replace(item, **changes) if item.name == name else item for item in items)
            for items in (self.spans, self.units)
        )
        return replace(self, spans=spans, units=units)

    def unit_of(self, home: str) -> str:
        feeding, names = {span.end: span.start for span in self.spans}, {u.name for u in self.units}
        while home not in names:
            home = feeding[home]
        return home

    @property
    def script(self) -> str:
        phase_of = {unit.name: unit.phase for unit in self.units}

        def nodes(bus: str) -> str:  # with one wire, a secondary keeps its primary's node
            return f"{bus}.{phase_of[self.unit_of(bus)] if self.style == 'one-wire' else '1.2'}"

        rows = [
            "Set DefaultBaseFrequency=60",
            "New Circuit.town bus1=pole0 basekv=12.47 pu=1.03 mvasc3=120 mvasc1=100",
            "New LineCode.primary nphases=3 r1=0.5 x1=0.43 r0=0.9 x0=1.4 c1=9 c0=4 units=km",
            *map(self._linecode, TRIPLEX),
            *(self._transformer(unit, nodes(unit.name)) for unit in self.units),
        ]
        for span in self.spans:
            start, end = (b if span.code == "primary" else nodes(b) for b in (span.start, span.end))
            rows.append(
                f"New Line.{span.name} bus1={start} bus2={end} linecode={span.code}"
                f" length={span.metres:.6g} units=m"
            )
        rows += [row for home in self.homes for row in self._loads(home, nodes(home))]
        bases = f"Set VoltageBases=[12.47 {0.416 if self.style == 'one-wire' else 0.208}]"
        return "\n".join([*rows, *self.extra, bases, "CalcVoltageBases", ""])

    def _linecode(self, code: str) -> str:
        leg, between = TRIPLEX[code]
        if self.style == "one-wire":
            loop = 2 * (leg - between)
            matrices = f"rmatrix=[{loop.real}] xmatrix=[{loop.imag}] cmatrix=[0]"
            return f"New LineCode.{code} nphases=1 {matrices} units=km"
        return (
            f"New LineCode.{code} nphases=2 units=km cmatrix=[0|0 0]"
            f" rmatrix=[{leg.real}|{between.real} {leg.real}]"
            f" xmatrix=[{leg.imag}|{between.imag} {leg.imag}]"
        )

    def _transformer(self, unit: Unit, nodes: str) -> str:
        (r, x), name, kva = PERCENT[unit.kva], unit.name, unit.kva
        head = f"New Transformer.{name} phases=1"
        if self.style == "one-wire":
            return (
                f"{head} buses=[{unit.bus}.{unit.phase} {nodes}] kvs=[7.2 .24] kvas=[{kva} {kva}]"
                f" %rs=[{r / 2} {r / 2}] xhl={x} taps=[{unit.tap} 1]"
            )
        return (
            f"{head} windings=3 buses=[{unit.bus}.{unit.phase} {name}.1.0 {name}.0.2]"
            f" kvs=[7.2 .12 .12] kvas=[{kva} {kva} {kva}] %rs=[{r / 2} {r} {r}]"
            f" xhl={1.2 * x:.4g} xht={1.2 * x:.4g} xlt={0.8 * x:.4g} taps=[{unit.tap} 1 1]"
        )

    def _loads(self, home: str, nodes: str) -> list[str]:
        rest = "pf=0.96 vminpu=0.6 vmaxpu=1.4"
        if self.style == "legs":
            return [
                f"New Load.{home}_{leg} phases=1 bus1={home}.{leg} kv=.12 kw=2.5 {rest}"
                for leg in (1, 2)
            ]
        size = "phases=2 kv=.208" if self.style == "two-phase" else "phases=1 kv=.24"
        return [f"New Load.{home} {size} bus1={nodes} kw=5 {rest}"]

    def write(self, path: Path) -> Path:
        path.write_text(self.script)
        return path


def circuit(units: int, seed: int = 0, span_m: float = 300, most_homes: int = 6) -> Circuit:
    """Return a primary with a transformer on each pole, and two homes on each secondary pole."""
    rng = np.random.default_rng([units, seed])
    spans, found, homes = [], [], []
    for k in range(1, units + 1):
        metres = span_m * rng.uniform(0.6, 1.4)
        spans.append(Span(f"span{k}", f"pole{k - 1}", f"pole{k}", "primary", metres))
        count, pole = int(rng.integers(min(2, most_homes - 1), most_homes + 1)), f"unit{k}"
        found.append(Unit(pole, f"pole{k}", k % 3 + 1, 25 if count < 4 else 50))
        for number in range(count):
            if number and not number % 2:
                above, pole = pole, f"unit{k}_{number // 2}"
                spans.append(Span(f"to_{pole}", above, pole, "triplex_4_0", rng.uniform(25, 50)))
            homes.append(home := f"home{len(homes)}")
            code = str(rng.choice(["triplex_1_0", "triplex_2"]))
            spans.append(Span(f"to_{home}", pole, home, code, rng.uniform(10, 40)))
    return Circuit(tuple(spans), tuple(found), tuple(homes))


def with_wrong_lengths(true: Circuit, seed: int, codes: Iterable[str] = TRIPLEX) -> Circuit:
    """Return the circuit with the spans of these codes a fifth short, and each 30% off."""
    rng, codes = np.random.default_rng([seed, 1]), set(codes)
    factors = rng.lognormal(-0.2, 0.3, len(true.spans))
    spans = (
        replace(span, metres=span.metres * factor) if span.code in codes else span
        for span, factor in zip(true.spans, factors, strict=True)
    )
    return replace(true, spans=tuple(spans))


def demand_kva(true: Circuit, steps: int, seed: int) -> pd.DataFrame:
    """Return quarter-hours of complex kVA by home, and by each load among the extra commands."""
    rng, engine = np.random.default_rng([seed, 2]), new_engine()
    engine(replace(true, style="across").script)
    rated_w = {load.Name(): 1000 * load.kW() for load in engine.Loads}
    minutes_va = {name: appliances.load_va(w, 0.3, 15 * steps, rng) for name, w in rated_w.items()}
    return pd.DataFrame(
        {n: va.reshape(steps, 15).mean(axis=1) / 1000 for n, va in minutes_va.items()}
    )


def load_volts(engine: Any, kva: pd.DataFrame, source_pu: np.ndarray | None = None) -> pd.DataFrame:
    """Return the voltage that each load's meter reads. A home of two loads shares its power."""
    engine("Set Tolerance=1e-7 MaxIterations=100 MaxControlIter=100\nSolve")
    index, numbers, places = node_index(engine), [], {}
    for load in engine.Loads:
        name = load.Name().removesuffix("_1").removesuffix("_2")
        bus, nodes = engine.CktElement.BusNames()[0].split(".")[0], engine.CktElement.NodeOrder()
        nodes = nodes if name == load.Name() else (1, 2)
        numbers.append((load.Idx(), list(kva).index(name), 1 if name == load.Name() else 0.5))
        places[name] = [index.get((bus, node), -1) for node in nodes[:2]]
    one, other = np.array([places[name] for name in kva]).T
    rows = []
    for step, step_kva in enumerate(kva.to_numpy().tolist()):
        if source_pu is not None:
            engine.Vsources.First()
            engine.Vsources.PU(source_pu[step])
        for number, column, share in numbers:
            engine.Loads.Idx(number)
            engine.Loads.kW(share * step_kva[column].real)
            engine.Loads.kvar(share * step_kva[column].imag)
        engine.Solution.Solve()
        volts = node_volts(engine)
        rows.append(np.abs(volts[one] - volts[other]))
    return pd.DataFrame(rows, columns=kva.columns)


def readings(true: Circuit, steps: int = 480, seed: int = 0) -> pd.DataFrame:
    """Return simulated readings: each home's total power, and its voltage from leg to leg.

    Other feeders load each phase of the substation, which no meter reads.
    """
    others = [f"New Load.others{p} phases=1 bus1=pole0.{p} kv=7.2 kw=900" for p in (1, 2, 3)]
    true, rng = replace(true, extra=(*true.extra, *others)), np.random.default_rng([seed, 3])
    kva, engine = demand_kva(true, steps, seed), new_engine()
    engine(true.script)
    source_pu = 1.03 + lfilter([0.001], [1, -0.97], rng.normal(size=steps))
    volts = load_volts(engine, kva, source_pu).iloc[:, : -len(others)]
    volts *= rng.normal(1, METER_GAIN_STD, volts.shape[1]) + rng.normal(
        0, METER_NOISE_STD, volts.shape
    )
    s_kva = kva[volts.columns].to_numpy().ravel()
    return pd.DataFrame(
        {
            "time": pd.date_range("2026-01-05", periods=steps, freq="15min").repeat(volts.shape[1]),
            "meter": np.tile(volts.columns, steps),
            "p_kw": s_kva.real.round(3),
            "q_kvar": s_kva.imag.round(3),
            "v_volt": volts.to_numpy().ravel().round(1),
        }
    )


def voltage_error_volt(model: Any, true: Circuit) -> float:
    """Return the 99th percentile of an engine's error at the homes, on new demand."""
    kva, engine = demand_kva(true, 96, 2**31), new_engine()
    engine(true.script)
    error_volt = load_volts(model, kva) - load_volts(engine, kva)
    return float(np.percentile(error_volt[list(true.homes)].abs(), 99))
