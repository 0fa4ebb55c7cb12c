"""Cable types, and their sequence values."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

R1, R0, X1, X0 = range(4)  # the order of sequence values in every array of this package


@dataclass(frozen=True)
class CableType:
    """A cable type, with its phase-to-neutral sequence impedances per kilometre."""

    name: str
    z1_ohm_per_km: complex
    z0_ohm_per_km: complex
    rating_amp: float = np.nan
    phases: int = 3  # it serves lines with at most so many
    low_voltage: bool | None = None  # None where the catalogue does not say

    @property
    def values(self) -> np.ndarray:
        """Return the cable's R1, R0, X1 and X0, in ohms per km."""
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
    """Return a cable type from its sequence resistances and reactances in ohms per km.

    Without zero-sequence values, the cable is taken to have four equal cores, so that Z0 = 4 Z1.
    """
    z0 = complex(r0 if r0 > 0 else 4 * r1, x0 if x0 >= 0 else 4 * x1)
    return CableType(name, complex(r1, x1), z0, rating_amp, low_voltage=low_voltage)


class AsRecorded(NamedTuple):
    """The type name, rating and number of parallel cables that the model records for a line."""

    type_name: str = ""
    rating_amp: float = np.nan  # of one cable
    parallel: int = 1


@dataclass(frozen=True, eq=False)
class Catalogue:
    """The cable types to choose from, and the type that the model records for each line."""

    types: tuple[CableType, ...]
    recorded: dict[str, AsRecorded] = field(default_factory=dict)  # by line key

    def at(self, nominal_volt: float) -> Catalogue:
        """Return the cable catalogue without the types of another voltage level.

        `nominal_volt` is phase to neutral. The two levels are up to 1 kV between phases, and above.
        Types of no stated level are kept.
        """
        is_above_1kv = nominal_volt * 3**0.5 > 1000
        return replace(
            self, types=tuple(cable for cable in self.types if cable.low_voltage != is_above_1kv)
        )


def sequence_ohm(z_ohm: np.ndarray, phases: int) -> tuple[complex, complex]:
    """Return the positive- and the zero-sequence impedance of a phase impedance matrix.

    Z1 = Zs - Zm and Z0 = Zs + 2 Zm, from the mean self and mutual impedances (Fortescue).
    """
    self_ohm = z_ohm.trace() / phases
    mutual_ohm = (z_ohm.sum() - z_ohm.trace()) / max(phases * (phases - 1), 1)
    return complex(self_ohm - mutual_ohm), complex(self_ohm + 2 * mutual_ohm)


def matrix_ohm(z1_ohm: complex, z0_ohm: complex, phases: tuple[int, ...]) -> np.ndarray:
    """Return the 3x3 phase impedance matrix of sequence impedances, with zeros for absent phases.

    The self impedance is (2 Z1 + Z0) / 3, and the mutual impedance (Z0 - Z1) / 3.
    """
    live = np.isin(np.arange(3), phases)
    return (z1_ohm * np.eye(3) + (z0_ohm - z1_ohm) / 3) * np.outer(live, live)


def resistance(values: np.ndarray, phases: int) -> np.ndarray:
    """Return the resistance by which cable types are compared, from sequence `values` [..., 4].

    That is R1, or for a single-phase line the self resistance (2 R1 + R0) / 3.
    """
    return values[..., R1] if phases > 1 else (2 * values[..., R1] + values[..., R0]) / 3
