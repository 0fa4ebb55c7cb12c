"""Made-up low-voltage streets as plain data, and their OpenDSS scripts."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

BUSBAR = "busbar"
THREE_PHASES = (1, 2, 3)
HOUSE_KW = 3.0
HOUSES_PER_WAY = 60  # a larger street leaves the busbar on several cables


class CableType(NamedTuple):
    """Sequence values, with the neutral folded in. The fields are a catalogue's columns."""

    name: str
    r_ohm_per_km: float
    x_ohm_per_km: float
    r0_ohm_per_km: float
    x0_ohm_per_km: float

    @property
    def self_ohm_per_km(self) -> complex:
        return (2 * complex(*self[1:3]) + complex(*self[3:])) / 3


# Resistances are those of the conductors' sections. Some types are too alike to tell apart.
MAINS = (
    CableType("al300", 0.100, 0.072, 0.42, 0.09),
    CableType("al240", 0.125, 0.073, 0.50, 0.09),
    CableType("al185", 0.164, 0.074, 0.66, 0.09),
    CableType("cu95", 0.193, 0.075, 0.77, 0.10),
    CableType("al150", 0.206, 0.075, 0.82, 0.10),
    CableType("cu70", 0.268, 0.076, 1.07, 0.10),
    CableType("al95", 0.320, 0.077, 1.28, 0.10),
    CableType("al70", 0.443, 0.079, 1.77, 0.11),
    CableType("cu35", 0.524, 0.081, 2.10, 0.11),
)
# Services count the way out and back, as a single-phase customer sees them.
SERVICES = (
    CableType("service35", 1.25, 0.08, 1.25, 0.08),
    CableType("service25", 1.75, 0.09, 1.75, 0.09),
    CableType("service16", 2.30, 0.09, 2.30, 0.09),
)


@dataclass(frozen=True)
class Cable:
    name: str
    start: str  # the end nearer the busbar
    end: str
    type: CableType
    metres: float
    phases: tuple[int, ...] = THREE_PHASES


@dataclass(frozen=True)
class House:
    name: str
    bus: str
    phases: tuple[int, ...]
    kw: float = HOUSE_KW
    solar_kw: float = 0.0


@dataclass(frozen=True)
class Street:
    """Cables behind one transformer, each after the one that feeds it."""

    cables: tuple[Cable, ...]
    houses: tuple[House, ...]
    transformer_kva: float
    extra: tuple[str, ...] = ()  # OpenDSS commands
    four_core: bool = False  # whether the mains' phases differ, as in a cable of four equal cores

    @cached_property
    def _feeding(self) -> dict[str, Cable]:
        return {cable.end: cable for cable in self.cables}

    def path(self, bus: str) -> list[Cable]:
        """The cables from a bus up to the busbar."""
        cables = []
        while bus in self._feeding:
            cables.append(self._feeding[bus])
            bus = cables[-1].start
        return cables

    def metres_between(self, one: str, other: str) -> float:
        return sum(cable.metres for cable in set(self.path(one)) ^ set(self.path(other)))

    def path_ohm(self, bus: str) -> complex:
        return sum(cable.type.self_ohm_per_km * cable.metres / 1000 for cable in self.path(bus))

    @cached_property
    def houses_fed(self) -> Counter[str]:
        """By cable name."""
        return Counter(cable.name for house in self.houses for cable in self.path(house.bus))

    @cached_property
    def services(self) -> list[Cable]:
        homes = {house.bus for house in self.houses}
        return [c for c in self.cables if c.end in homes and self.houses_fed[c.name] == 1]

    @cached_property
    def mains(self) -> list[Cable]:
        services = set(self.services)
        return [cable for cable in self.cables if cable not in services]

    def with_cable(self, name: str, **changes: object) -> Street:
        cables = (replace(c, **changes) if c.name == name else c for c in self.cables)
        return replace(self, cables=tuple(cables))

    def with_commands(self, *commands: str) -> Street:
        return replace(self, extra=(*self.extra, *commands))

    @property
    def script(self) -> str:
        kva = self.transformer_kva
        rows = [
            "Set DefaultBaseFrequency=50",
            "New Circuit.street basekv=11 pu=1.02 isc3=5000 isc1=4000",
            f"New Transformer.t1 buses=[sourcebus {BUSBAR}] conns=[delta wye] kvs=[11 0.416]"
            f" kvas=[{kva} {kva}] xhl=4 %rs=[0.5 0.5]",
            *dict.fromkeys(_linecode(cable, self.four_core) for cable in self.cables),
        ]
        for c in self.cables:
            rows.append(
                f"New Line.{c.name} bus1={_nodes(c.start, c.phases)} bus2={_nodes(c.end, c.phases)}"
                f" linecode={c.type.name}_{len(c.phases)} length={c.metres:.6g} units=m"
            )
        for house in self.houses:
            where = (
                f"phases={len(house.phases)} bus1={_nodes(house.bus, house.phases)}"
                f" kv={0.24 if len(house.phases) == 1 else 0.416} vminpu=0.5 vmaxpu=1.5"
            )
            rows.append(f"New Load.{house.name} {where} kw={house.kw} pf=0.97")
            if house.solar_kw:
                rows.append(f"New Generator.solar_{house.name} {where} kw={house.solar_kw} pf=1")
        return "\n".join(
            [*rows, *self.extra, "Set VoltageBases=[11 0.416]", "CalcVoltageBases", ""]
        )

    def write(self, path: Path) -> Path:
        path.write_text(self.script)
        return path


def _nodes(bus: str, phases: tuple[int, ...]) -> str:
    return ".".join(map(str, (bus, *phases)))


def _four_core_ohm_per_km(core_ohm_per_km: float) -> np.ndarray:
    """Return the phase matrix of four aluminium cores in a square, at 50 Hz.

    It follows from Carson's equations, and Kron's reduction of the neutral.
    """
    radius_m = np.sqrt(31 / core_ohm_per_km / np.pi) / 1000  # 31 ohm mm2 per km, stranded
    spots_m = 2.6 * radius_m * np.array([0, 1, 1 + 1j, 1j])
    apart_m = np.abs(spots_m[:, None] - spots_m) + 0.78 * radius_m * np.eye(4)
    z_ohm = core_ohm_per_km * np.eye(4) + 0.0493 + 0.0628j * np.log(931 / apart_m)
    return z_ohm[:3, :3] - np.outer(z_ohm[:3, 3], z_ohm[3, :3]) / z_ohm[3, 3]


def _linecode(cable: Cable, four_core: bool) -> str:
    name, r1, x1, r0, x0 = cable.type
    head = f"New LineCode.{name}_{len(cable.phases)} nphases={len(cable.phases)} units=km"
    if four_core and len(cable.phases) == 3 and cable.type in MAINS:
        z_ohm = _four_core_ohm_per_km(r1)
        r, x = (" | ".join(" ".join(map(str, row)) for row in m) for m in (z_ohm.real, z_ohm.imag))
        return f"{head} rmatrix=[{r}] xmatrix=[{x}] cmatrix=[0 | 0 0 | 0 0 0]"
    if len(cable.phases) > 1:
        return f"{head} r1={r1} x1={x1} r0={r0} x0={x0} c1=0 c0=0"
    z_ohm = cable.type.self_ohm_per_km
    return f"{head} rmatrix=[{z_ohm.real:.6g}] xmatrix=[{z_ohm.imag:.6g}] cmatrix=[0]"


def transformer_kva(customers: int) -> float:
    return 100.0 + 3 * customers


def street(customers: int, seed: int = 0) -> Street:
    """Mains that branch and taper, with one to three single-phase houses at each joint."""
    rng = np.random.default_rng([customers, seed])
    cables: list[Cable] = []
    houses: list[House] = []
    for count in map(len, np.array_split(range(customers), -(-customers // HOUSES_PER_WAY))):
        joints, last = [BUSBAR], len(houses) + count
        while len(houses) < last:
            branches = len(joints) > 2 and rng.random() < 0.2
            start = joints[rng.integers(1, len(joints) // 2 + 1)] if branches else joints[-1]
            metres = rng.uniform(40, 90) if start == BUSBAR or branches else rng.uniform(12, 36)
            joints.append(f"joint{len(cables)}")
            cables.append(Cable(f"main{len(cables)}", start, joints[-1], MAINS[0], metres))
            for k in range(len(houses), min(len(houses) + rng.integers(1, 4), last)):
                phase = 1 + int(k if rng.random() < 0.6 else rng.integers(3)) % 3
                cores = (phase,) if k % 5 else THREE_PHASES
                kind, metres = SERVICES[rng.integers(len(SERVICES))], rng.uniform(6, 30)
                cables.append(Cable(f"service{k}", joints[-1], f"home{k}", kind, metres, cores))
                houses.append(House(f"house{k}", f"home{k}", (phase,)))
    return _tapered(Street(tuple(cables), tuple(houses), transformer_kva(customers)), rng)


def _tapered(plain: Street, rng: np.random.Generator) -> Street:
    """A main mostly goes on in the type that feeds it; a new type suits the houses beyond."""
    types: dict[str, CableType] = {}
    for main in plain.mains:
        thinnest = np.interp(plain.houses_fed[main.name], [3, 35], [len(MAINS) - 1, 2])
        new = MAINS[max(round(thinnest) - rng.integers(4), 0)]
        types[main.end] = types.get(main.start, new) if rng.random() < 0.7 else new
    cables = (replace(cable, type=types.get(cable.end, cable.type)) for cable in plain.cables)
    return replace(plain, cables=tuple(cables))


def with_solar(plain: Street) -> Street:
    """Panels on every third roof."""
    houses = (replace(h, solar_kw=4.0 * (k % 3 == 1)) for k, h in enumerate(plain.houses))
    return replace(plain, houses=tuple(houses))


def with_three_phase_houses(plain: Street) -> Street:
    """Every fifth house takes three phases, where its service has them."""
    houses = (
        replace(house, phases=THREE_PHASES, kw=2 * house.kw)
        if k % 5 == 0 and all(len(cable.phases) == 3 for cable in plain.path(house.bus))
        else house
        for k, house in enumerate(plain.houses)
    )
    return replace(plain, houses=tuple(houses))


def misrecorded(true: Street, rng: np.random.Generator) -> Street:
    """Each length is off by 30% on top of a common factor, and half of the types are others."""
    overall = rng.choice([0.8, 1.25])
    taken_for = {}
    for cables, choices in ((true.mains, MAINS[1:-2]), (true.services, SERVICES)):
        for kind in dict.fromkeys(cable.type for cable in cables):
            other = choices[rng.integers(len(choices))] if rng.random() < 0.5 else kind
            taken_for |= {cable.name: other for cable in cables if cable.type == kind}
    cables = (
        replace(c, type=taken_for[c.name], metres=c.metres * overall * rng.lognormal(0, 0.3))
        for c in true.cables
    )
    return replace(true, cables=tuple(cables))


def with_default_types(true: Street, rng: np.random.Generator) -> Street:
    """One type for all mains and one for all services, with lengths good to 3%."""
    services = set(true.services)
    cables = (
        replace(
            cable,
            type=SERVICES[1] if cable in services else MAINS[4],
            metres=cable.metres * rng.lognormal(0, 0.03),
        )
        for cable in true.cables
    )
    return replace(true, cables=tuple(cables))
