"""The joint state and impedance estimation of one area, and its solution."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from ..network.circuit import Circuit
from .case import Case
from .errors.causes import Causes
from .errors.covariance import ErrorModel
from .errors.scales import Scales, scales_of
from .layout import Unknowns
from .rows import Rows
from .unknowns.constraints import Constraints
from .unknowns.parameters import Parameters
from .unknowns.priors import Prior

# A missing voltage's standard deviation over its row's level. That is far beyond any meter's noise,
# so the guess that fills the gap carries no weight.
MISSING_STD = 0.1


@dataclass(frozen=True, eq=False)
class Gaps:
    """Unknowns for what is missing at single steps: a reading, or the error of a guessed power.

    Each unknown x costs (x / std)^2 / 2 and adds x times its gain to the residuals. The gain is
    fixed: through the unknown impedances, larger ones would always fit noise better.
    """

    std: np.ndarray  # [step, column]; 0 where nothing is missing
    gain: np.ndarray  # [row, column]


@dataclass(frozen=True, eq=False)
class Problem:
    """The joint state and impedance estimation of one area, as an engine receives it.

    The objective is the sum of loss(whitening_b r_n), plus the terms of the gaps and the prior. r_n
    is Haar coefficient n of (value - modelled rows + source gain (source - 1) + gaps), and the
    modelled rows obey the circuit's laws at the powers `s_va`. The source is the error model's
    expectation of it, given the same residuals.
    """

    circuit: Circuit
    parameters: Parameters
    constraints: Constraints
    prior: Prior
    rows: Rows
    value: np.ndarray  # [step, row], with a rough guess where `missing`
    missing: np.ndarray
    s_va: np.ndarray  # [step, load]
    scales: Scales
    errors: ErrorModel
    gaps: Gaps
    loss: str

    @property
    def steps(self) -> int:
        """Return the number of time steps in the problem."""
        return len(self.value)

    @cached_property
    def power_coefficients(self) -> np.ndarray:
        """Return the Haar coefficients of the powers, [coefficient, P and Q of each load]."""
        return self.scales.matrix @ self.s_va.view(float)

    @cached_property
    def mean_noise_volt(self) -> float:
        """Return the standard deviation of a voltmeter's noise, averaged over the voltmeters."""
        noise_volt = self.errors.noise_volt(self.scales.counts)
        return float(noise_volt.sum() / len(noise_volt))

    @cached_property
    def gap_precision(self) -> np.ndarray:
        """Return the precision with which the other readings determine a missing value.

        It is [wavelet band, series with gaps]: g' C^-1 g, where g is the value's effect on the
        residuals and C their covariance.
        """
        return ((self.errors.whitening @ self.gaps.gain) ** 2).sum(axis=1)

    @cached_property
    def mean_whitening(self) -> np.ndarray:
        """Return the residuals' whitening matrix by wavelet band, allowing for missing values.

        If gaps take away the fraction f of a series' information, on average over the steps, it
        gets further noise with the variance f / (1 - f) over its precision.
        """
        gaps, errors = self.gaps, self.errors
        if not gaps.std.size:
            return errors.whitening
        variance_ratio = gaps.std**2 * self.gap_precision[:, None]
        lost = (variance_ratio / (1 + variance_ratio)).mean(axis=1).clip(max=0.999)
        variance = lost / (1 - lost) / np.maximum(self.gap_precision, 1e-30)
        gain = errors.causes.averaging @ gaps.gain
        return errors.whitening_of(errors.covariance + (gain * variance[:, None]) @ gain.T)

    @cached_property
    def mean_precision(self) -> np.ndarray:
        """Return the residuals' inverse covariance by wavelet band, allowing for missing values.

        It is lowered by the information that gaps take away, on average over the steps.
        """
        return self.mean_whitening.transpose(0, 2, 1) @ self.mean_whitening

    @cached_property
    def mean_cause_precision(self) -> np.ndarray:
        """Return [wavelet band, error source]: how precisely the readings determine each error.

        That is d' C^-1 d, where d is its effect on the readings. The residuals' covariance C allows
        for the information that missing values take away on average.
        """
        if not self.gaps.std.size:
            return self.errors.cause_precision
        return ((self.mean_whitening @ self.errors.causes.gain) ** 2).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Solution:
    """A converged solve. The state follows from `s_va` and `source_pu` by the circuit's laws."""

    theta: np.ndarray
    z_ohm: np.ndarray
    source_pu: np.ndarray  # [step, phase]
    s_va: np.ndarray
    objective: float
    seconds: float

    def without_fit(self) -> Solution:
        """Return a plain copy of the solution, without the large fields that a solver adds."""
        return Solution(**{field.name: getattr(self, field.name) for field in fields(Solution)})


def pose(
    case: Case, errors: ErrorModel, steps: np.ndarray, unknowns: Unknowns, prior: Prior
) -> Problem:
    """Assemble one area's impedance estimation at the time `steps`, as a solver receives it.

    It holds the circuit and readings of `case`, with this error model, unknowns and prior.
    """
    readings, rows = _readings(case, steps), case.layout.rows
    gaps = Gaps(np.zeros((len(steps), 0)), np.zeros((rows.count, 0)))
    if readings.gap_std is not None:
        gaps = _gaps(errors.causes, readings.gap_std)
    return Problem(
        circuit=case.layout.circuit,
        parameters=unknowns.parameters,
        constraints=unknowns.constraints,
        prior=prior,
        rows=rows,
        value=readings.value,
        missing=readings.missing,
        s_va=readings.s_va,
        scales=readings.scales,
        errors=errors,
        gaps=gaps,
        loss=case.options.loss or "huber",
    )


@dataclass(frozen=True, eq=False)
class _Readings:
    """A case's readings at some steps, prepared once for all problems on those steps."""

    steps: bytes
    value: np.ndarray
    missing: np.ndarray
    s_va: np.ndarray
    scales: Scales
    gap_std: tuple[np.ndarray, np.ndarray] | None  # by step: of the rows, and of the powers


_LAST_READINGS: WeakKeyDictionary[Case, _Readings] = WeakKeyDictionary()


def _readings(case: Case, steps: np.ndarray) -> _Readings:
    """Return an area's readings and powers at `steps`, prepared for a fit.

    Gaps are filled with guesses and given standard deviations, and the Haar transform matrix for
    these steps is included. The last result is cached for each `case`.
    """
    if (last := _LAST_READINGS.get(case)) and last.steps == steps.tobytes():
        return last
    value, rows, gap_std = case.values.take(steps, axis=0), case.layout.rows, None
    missing, guess_std = np.isnan(value), case.guess_std.take(steps, axis=0)
    if missing.any() or guess_std.any():
        value = _roughly_filled(value, rows.voltages)
        share = np.where(np.arange(rows.count) < rows.voltages, MISSING_STD, 1)
        unread = np.isnan(case.data.power)
        is_gap = ~case.guessed_columns | unread[steps] & (unread.mean(axis=0) < 0.5)
        gap_std = missing * np.abs(value).max(axis=0) * share, guess_std * is_gap
    s_va = np.ascontiguousarray(case.power.take(steps, axis=0)).view(complex)
    scales = scales_of(case.data.ticks[steps])
    _LAST_READINGS[case] = last = _Readings(steps.tobytes(), value, missing, s_va, scales, gap_std)
    return last


def _roughly_filled(value: np.ndarray, voltages: int) -> np.ndarray:
    """Return the readings [step, series] with each NaN replaced by its series' mean over time.

    The first `voltages` series are voltages. A guess there also adds the mean deviation of the
    voltages that were read at that step.
    """
    read = np.isfinite(value)
    guess = np.tile(np.nansum(value, axis=0) / read.sum(axis=0).clip(1), (len(value), 1))
    moves = np.nansum((value - guess)[:, :voltages], axis=1)
    guess[:, :voltages] += (moves / read[:, :voltages].sum(axis=1).clip(1))[:, None]
    return np.where(read, value, guess)


def _gaps(causes: Causes, gap_std: tuple[np.ndarray, np.ndarray]) -> Gaps:
    """Return the unknowns that stand for missing readings and for the errors of guessed powers.

    Each has a linear effect on the residuals. `gap_std` has their standard deviations, [step,
    measured quantity] and [step, power], with 0 for no gap.
    """
    averaging, (reading_std, power_std) = causes.averaging, gap_std
    # Rows that are one reading share its gap.
    first = np.flatnonzero(averaging.diagonal() * ~np.tril(averaging, -1).any(axis=1))
    std = np.hstack([reading_std[:, first], power_std])
    gain, used = np.hstack([averaging[:, first] > 0, -causes.power_gain]), std.any(axis=0)
    return Gaps(std[:, used], gain[:, used])
