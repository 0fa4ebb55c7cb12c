"""The power that each customer alone can add before a line or the transformer is overloaded."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..network.tables import Network
from .limits import ALLOWED_SHARE
from .study import Study
from .voltage import DIRECTIONS

CURRENT_STD = 0.005  # relative: the class of the powers, and that of the voltages
# A conductor with less than this share of a customer's added current is off its path, so that an
# overload there does not take away that customer's headroom.
MIN_PATH_SHARE = 0.05
MAX_STEPS = 3000  # enough for a 99th percentile: thirty of them lie beyond it


class Spare(NamedTuple):
    """The current or power that can be added before an overload, and the element that limits it.

    Each array is [export or import, row].
    """

    size: np.ndarray  # infinite where no rating is known
    element: np.ndarray


@dataclass(frozen=True, eq=False)
class Loading:
    """The currents and ratings of a study's rated segments. Segment 0 is the transformer."""

    study: Study
    segments: np.ndarray
    names: np.ndarray  # by segment: that of its weakest line
    rating_amp: np.ndarray

    @classmethod
    def of(cls, study: Study, network: Network, new_ratings_amp: Mapping[str, float]) -> Loading:
        """Collect the current ratings of a study's transformer, and of each segment's weakest line.

        `new_ratings_amp` overrides, by key, the ratings of lines that were given another type.
        Segments without a rating are left out, and so is the transformer of an area with several
        supplies.
        """
        grid, rows = study.circuit.grid, []
        if (units := network.transformers_of(grid.supply)) and not grid.further_supplies:
            phase_va = sum(unit.rating_va for unit in units) / len(grid.supply.phases)
            rows.append(
                (0, " ".join(unit.name for unit in units), phase_va / _base_volt(network, study))
            )
        for k, segment in enumerate(grid.segments):
            rated = [(new_ratings_amp.get(ln.key, ln.rating_amp), ln.name) for ln in segment.lines]
            if known := [pair for pair in rated if pair[0] > 0]:
                rows.append((k, min(known)[1], min(known)[0]))
        segments, names, rating_amp = zip(*rows, strict=True) if rows else ((), (), ())
        return cls(study, np.array(segments, int), np.array(names, object), np.array(rating_amp))

    @cached_property
    def share(self) -> np.ndarray:
        """Return [conductor, load]: the current in each rated conductor per ampere of each load.

        Conductor 3 k + p is phase p of rated segment k.
        """
        circuit = self.study.circuit
        share = self.study.response.share.reshape(-1, circuit.conductors, len(circuit.ports))
        return share[self.segments, :3, : circuit.loads].reshape(-1, circuit.loads)

    @cached_property
    def steps(self) -> np.ndarray:
        """Return the time steps at which currents are evaluated: a repeatable random sample.

        It has at most `MAX_STEPS` steps.
        """
        return np.random.default_rng(0).permutation(len(self.study.s_va))[:MAX_STEPS]

    @cached_property
    def amps(self) -> np.ndarray:
        """Return [conductor, sampled step]: the current phasors in the rated conductors."""
        return self.share.astype(np.complex64) @ self.study.amps(self.steps).T.astype(np.complex64)

    def peak_amp(self) -> tuple[np.ndarray, np.ndarray]:
        """Return, by rated segment, the 99th percentile over time of its largest phase current.

        Also return the standard deviation that guessed powers and the meters' accuracy give it.
        """
        study, size_amp = self.study, np.abs(self.amps).reshape(-1, 3, len(self.steps))
        rank = len(self.steps) - 1 - round(ALLOWED_SHARE * (len(self.steps) - 1))
        at, rows = (
            np.argpartition(size_amp.max(axis=1), rank, axis=1)[:, rank],
            np.arange(len(size_amp)),
        )
        phase, steps = size_amp[rows, :, at].argmax(axis=1), self.steps[at]
        guess_amp = study.case.guess_std[steps, ::2] / np.abs(study.volts[steps])
        guessed_amp = np.linalg.norm(self.share[3 * rows + phase] * guess_amp, axis=1)
        peak_amp = size_amp[rows, phase, at].astype(float)
        return peak_amp, np.hypot(guessed_amp, CURRENT_STD * peak_amp)

    def spare(self, added_amp: np.ndarray) -> Spare:
        """Return how many times each pattern of load currents can be added before an overload.

        `added_amp` is [pattern, load], and every rating must hold in 99% of the steps. The result
        is for export and import, and names the limiting element. It is 0 if a conductor on the
        current's path is overloaded already, and infinite if none is rated.
        """
        if not len(self.segments):
            return Spare(
                np.full((2, len(added_amp)), np.inf), np.full((2, len(added_amp)), "", object)
            )
        added = self.share @ added_amp.T
        size, rating_amp = np.abs(added), self.rating_amp.repeat(3)[:, None]
        mean = added.sum(axis=1, keepdims=True)
        along = (self.amps * np.exp(-1j * np.angle(mean)).astype(np.complex64)).real
        rank = round(ALLOWED_SHARE * (along.shape[1] - 1))
        extremes = np.argpartition(along, [rank, -rank - 1], axis=1)[:, [rank, -rank - 1]]
        is_overloaded = (np.abs(self.amps) > rating_amp).sum(axis=1, keepdims=True) > rank
        fits = np.full((2, *added.shape), np.inf)
        for way, direction in enumerate(DIRECTIONS):
            present = np.take_along_axis(self.amps, extremes[:, [way]], 1)
            present = present * np.exp(-1j * np.angle(direction * added))
            left_amp = np.sqrt((rating_amp**2 - present.imag**2).clip(0)) - present.real
            is_fed = size > MIN_PATH_SHARE * size.max(axis=0)
            np.divide(left_amp.clip(0) * ~is_overloaded, size, out=fits[way], where=is_fed)
        times, weakest = fits.min(axis=1), self.names[fits.argmin(axis=1) // 3]
        return Spare(times, np.where(np.isfinite(times), weakest, ""))


def _base_volt(network: Network, study: Study) -> float:
    """Return the busbar's nominal phase voltage, or the supply's if the model gives none."""
    supply = study.circuit.grid.supply
    return network.bus_nominal_volt[supply.bus] or supply.nominal_volt
