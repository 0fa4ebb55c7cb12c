"""Cable types, and their sequence values."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

R1, R0, X1, X0 = range(4)  # the order of sequence values in every array of this package


@dataclass(frozen=True)
class CableType:
    """Per kilometre, phase to neutral."""

    name: str
    z1_ohm_per_km: complex
    z0_ohm_per_km: complex
    rating_amp: float = np.nan
    phases: int = 3  # it serves lines with at most so many
    low_voltage: bool | None = None  # None where the catalogue does not say

    @property
    def values(self) -> np.ndarray:
        z1, z0 = self.z1_ohm_per_km, self.z0_ohm_per_km
        return np.array([z1.real, z0.real, z1.imag, z0.imag])


def from_values(
    name: str,
    r1: float,
    x1: float,
    r0: float = np.nan,
    x0: float = np.nan,
    rating_amp: float = np.nan,
    low_voltage: bool | None = None,
) -> CableType:
    """Without zero-sequence values, the cable has four equal cores, which gives Z0 = 4 Z1."""
    z0 = complex(r0 if r0 > 0 else 4 * r1, x0 if x0 >= 0 else 4 * x1)
    return CableType(name, complex(r1, x1), z0, rating_amp, low_voltage=low_voltage)


class AsRecorded(NamedTuple):
    """What the model says of a line beside its impedance."""

    type_name: str = ""
    rating_amp: float = np.nan  # of one cable
    parallel: int = 1


@dataclass(frozen=True, eq=False)
class Catalogue:
    types: tuple[CableType, ...]
    recorded: dict[str, AsRecorded] = field(default_factory=dict)  # by line key

    def at(self, nominal_volt: float) -> Catalogue:
        """Without the types of other voltage levels. Low voltage ends at 1 kV between phases."""
        other = nominal_volt * 3**0.5 > 1000
        return replace(self, types=tuple(own for own in self.types if own.low_voltage != other))


def sequence_ohm(z_ohm: np.ndarray, phases: int) -> tuple[complex, complex]:
    """Z1 = Zs - Zm and Z0 = Zs + 2 Zm, from the mean self and mutual impedances (Fortescue)."""
    own = z_ohm.trace() / phases
    mutual = (z_ohm.sum() - z_ohm.trace()) / max(phases * (phases - 1), 1)
    return complex(own - mutual), complex(own + 2 * mutual)


def matrix_ohm(z1_ohm: complex, z0_ohm: complex, phases: tuple[int, ...]) -> np.ndarray:
    """Zs = (2 Z1 + Z0) / 3 and Zm = (Z0 - Z1) / 3, with zeros for absent phases."""
    live = np.isin(np.arange(3), phases)
    return (z1_ohm * np.eye(3) + (z0_ohm - z1_ohm) / 3) * np.outer(live, live)


def resistance(values: np.ndarray, phases: int) -> np.ndarray:
    """What types are compared by: R1, or for a single-phase line Rs = (2 R1 + R0) / 3."""
    return values[..., R1] if phases > 1 else (2 * values[..., R1] + values[..., R0]) / 3
