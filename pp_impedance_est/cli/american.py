"""A made-up North American circuit as an OpenDSS script: as it is, and as it is recorded.

A 12.47 kV overhead primary of 6 km with two single-phase laterals feeds twelve centre-tapped
transformers. Each has a triplex secondary to the next pole, and drops to four or six homes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Pole(NamedTuple):
    """A bus of the primary, with the transformer that hangs there."""

    fed_from: int
    x_m: float
    y_m: float
    phase: int  # of the transformer, from 1
    size_kva: int
    on_lateral: bool = False


# Pole k is the row k - 1, and pole 0 is the substation.
POLES = (
    Pole(0, 900, 0, 1, 50),
    Pole(1, 1600, 150, 2, 25),
    Pole(2, 2300, 100, 3, 50),
    Pole(3, 3000, 350, 1, 25),
    Pole(4, 3800, 300, 2, 50),
    Pole(5, 4500, 0, 3, 25),
    Pole(6, 5200, 100, 1, 50),
    Pole(7, 5900, 400, 2, 50),
    Pole(3, 2400, -600, 3, 50, on_lateral=True),
    Pole(9, 2900, -1100, 3, 25, on_lateral=True),
    Pole(5, 3900, 1000, 2, 25, on_lateral=True),
    Pole(7, 5300, -700, 1, 50, on_lateral=True),
)
HOMES = {25: 4, 50: 6}  # by size in kVA
IMPEDANCE_PERCENT = {25: (1.3, 1.7), 50: (1.1, 1.9)}  # R and X, by size in kVA
# The record gives every service drop one default length. A secondary is one span between poles.
DEFAULT_DROP_M, SECONDARY_M = 30.0, 45.0

# What the record has wrong, beside the drops and the lengths of the primary.
WRONG_SIZE_POLE, RECORDED_KVA = 4, 50  # this pole really has 25 kVA
WRONG_TAP_POLE, TRUE_TAP_PU = 7, 0.975  # one tap step of 2.5% from the recorded ratio
WRONG_PHASE_POLE, RECORDED_PHASE = 5, 3  # this pole is really on phase 2
WRONG_HOME, RECORDED_POLE = "home9_1", 10  # the next pole, an easy mistake on a map

_HEAD = """\
! A made-up circuit.
Clear
Set DefaultBaseFrequency=60
New Circuit.american bus1=substation basekv=12.47 pu=1.03 mvasc3=120 mvasc1=100
New LineCode.trunk nphases=3 r1=0.7 x1=0.48 r0=1.1 x0=1.5 c1=9 c0=4.5 units=km
New LineCode.lateral nphases=1 rmatrix=[1.4] xmatrix=[0.9] cmatrix=[7] units=km
New LineCode.secondary nphases=2 rmatrix=[0.45|0.15 0.45] xmatrix=[0.2|0.1 0.2] units=km
~ cmatrix=[0|0 0]
New LineCode.drop nphases=2 rmatrix=[1.3|0.4 1.3] xmatrix=[0.3|0.18 0.3] units=km
~ cmatrix=[0|0 0]"""


def american_circuit(seed: int, *, as_recorded: bool) -> str:
    """Return the OpenDSS script of a made-up North American 12.47 kV circuit, for the demo.

    It is the true circuit, or with `as_recorded` a utility's faulty model of it: wrong lengths, a
    wrong transformer size, tap and phase, and a home on the wrong pole. `seed` sets the random
    lengths of the service drops and the errors of the primary's lengths.
    """
    drop_rng, error_rng = np.random.default_rng(seed).spawn(2)
    rows, places = [_HEAD], {"substation": (0.0, 0.0)}
    for number, pole in enumerate(POLES, start=1):
        above = f"pole{pole.fed_from}" if pole.fed_from else "substation"
        length_m = np.hypot(pole.x_m - places[above][0], pole.y_m - places[above][1])
        length_m *= 0.7 * np.exp(error_rng.normal(0, 0.2)) if as_recorded else 1
        code, nodes = ("lateral", f".{pole.phase}") if pole.on_lateral else ("trunk", "")
        rows += [
            _line_command(f"primary{number}", above, f"pole{number}", nodes, code, length_m),
            _transformer_command(number, pole, as_recorded),
            _line_command(
                f"secondary{number}", f"t{number}", f"s{number}", ".1.2", "secondary", SECONDARY_M
            ),
        ]
        places[f"pole{number}"] = places[f"t{number}"] = pole.x_m, pole.y_m
        places[f"s{number}"] = pole.x_m, pole.y_m + SECONDARY_M
        for k in range(HOMES[pole.size_kva]):
            home, drop_m = f"home{number}_{k + 1}", drop_rng.uniform(12, 60)
            bus = f"{'ts'[k % 2]}{number}"
            places[home] = tuple(places[bus] + drop_m * np.array([np.cos(2 * k), np.sin(2 * k)]))
            if as_recorded:
                bus, drop_m = f"t{RECORDED_POLE}" if home == WRONG_HOME else bus, DEFAULT_DROP_M
            rows += [
                _line_command(f"drop{number}_{k + 1}", bus, home, ".1.2", "drop", drop_m),
                f"New Load.{home} phases=1 bus1={home}.1.2 kv=0.24 kw=6 pf=0.95",
            ]
    rows += ["Set VoltageBases=[12.47 0.208]", "CalcVoltageBases"]
    rows += [f"SetBusXY bus={bus} x={x:.0f} y={y:.0f}" for bus, (x, y) in places.items()]
    return "\n".join(rows) + "\n"


def _line_command(name: str, one: str, other: str, nodes: str, code: str, length_m: float) -> str:
    """Return the OpenDSS command that defines a line from bus `one` to bus `other`."""
    ends = f"bus1={one}{nodes} bus2={other}{nodes}"
    return f"New Line.{name} {ends} linecode={code} length={length_m:.1f} units=m"


def _transformer_command(number: int, pole: Pole, as_recorded: bool) -> str:
    """Return the OpenDSS command that defines a pole's centre-tapped transformer in the demo.

    With `as_recorded`, certain poles get a deliberately wrong size, phase or tap. The impedance is
    shared out as for interlaced windings.
    """
    kva = RECORDED_KVA if as_recorded and number == WRONG_SIZE_POLE else pole.size_kva
    phase = RECORDED_PHASE if as_recorded and number == WRONG_PHASE_POLE else pole.phase
    tap_pu = TRUE_TAP_PU if number == WRONG_TAP_POLE and not as_recorded else 1
    r, x = IMPEDANCE_PERCENT[kva]
    return (
        f"New Transformer.t{number} phases=1 windings=3 "
        f"buses=[pole{number}.{phase} t{number}.1.0 t{number}.0.2] kvs=[7.2 0.12 0.12]\n"
        f"~ kvas=[{kva} {kva} {kva}] taps=[{tap_pu} 1 1] %rs=[{r / 2:g} {r:g} {r:g}] "
        f"xhl={1.2 * x:g} xht={1.2 * x:g} xlt={0.8 * x:g} %noloadloss=0.2 %imag=0.5"
    )
