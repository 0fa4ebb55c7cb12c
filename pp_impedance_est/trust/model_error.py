"""Bound the error of a model's voltages, in volts, by drawing from the posterior."""

from __future__ import annotations

from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np
from scipy.linalg import solve_triangular

from ..checks.screens.unmeasured import hidden_export_w
from ..fitting.methods import RECORD_STD
from ..fitting.residuals.misfit import Misfit
from ..meters.bound.columns import quantile
from ..meters.bound.measurements import FEED
from ..network.circuit import Circuit, Response
from ..network.sensitivity import sensitivity_of
from ..problem.case import Case
from ..problem.errors.causes import Kind, guess_gain
from ..problem.errors.covariance import ErrorModel
from ..problem.errors.scales import BAND_SHARES
from ..problem.unknowns.parameters import nearest_transposed
from .posterior import (
    BUSBAR,
    DAYS,
    HIDDEN,
    LINGERING,
    NO_Q,
    Q_SCALE,
    RIVAL,
    SAMPLING,
    SUPPLY,
    TOTALS,
    UNMETERED,
    Posterior,
)

# Enough steps for a 99th percentile over all customers, and enough draws for five to lie beyond a
# 95% bound. Telling which part of the error is largest takes far fewer.
STEPS, DRAWS, SIZING_DRAWS = 160, 100, 10
# Of the impedances, for the bounds on what can be connected. Few, since every result holds them.
KEPT_DRAWS = 40
BATCH_VALUES = 30_000  # worked out at once, so that they stay in the processor's cache
# Limits are broken at the extremes of voltage, but the very largest error would rest on one step.
# The confidence is the customary one.
PERCENTILE, CONFIDENCE = 99, 95
# Impedances are changed only at the odds at which a connection is: a hundred to one.
SURE_PERCENT = 99
# The deviations behind the draws are learnt, and so off by about 15% themselves. On a large feeder
# the draws differ little, and this is most of what sets the bound above the likely error.
_STD_FACTORS = np.exp([NormalDist(0, 0.15).inv_cdf((k + 0.5) / 50) for k in range(50)])
_ADVICE = {
    Q_SCALE: "A Q that is measured, not worked out from a power factor, would narrow it most.",
    BUSBAR: "A voltage meter at the busbar would narrow it most.",
    NO_Q: "Measured reactive power would narrow it most.",
    UNMETERED: "Meters at the unmetered customers would narrow it most.",
    HIDDEN: "Finding and metering the demand that the model lacks would narrow it most.",
    LINGERING: "Slow errors in some readings limit it most; more days would hardly narrow it.",
    "unseen": "Voltage readings at the customers who have none would narrow it most.",
    SAMPLING: "Voltages that are means over the same interval as the powers would narrow it most.",
    RIVAL: "Fits that predict the readings equally well differ; more days would narrow it most.",
    TOTALS: "P and Q for each phase would narrow it most.",
    DAYS: "More days of readings, best at high demand, would narrow it most.",
    "delivered": "A method or a model format that holds whole matrices would narrow it most.",
    "gain": "It is near what the meters' class allows; more days would hardly narrow it.",
    "misfit": "Settling the warnings would narrow it most.",
}


@dataclass(frozen=True)
class ModelError:
    """The stated error of a model's voltages, as a 99th percentile over customers and steps."""

    bound_volt: float  # a 95% bound on the delivered model's error
    correction_volt: float  # how far the delivered model is from the record
    narrow_by: str | None = None
    # [draw, segment, 3, 3]: the true impedances less the delivered ones. None without a fit.
    draws_ohm: np.ndarray | None = field(default=None, compare=False)


class DemandSample:
    """A random sample of the area's demand, on which changes of impedance are turned into volts."""

    def __init__(
        self, case: Case, z_ohm: np.ndarray, errors: ErrorModel | None = None, steps: int = STEPS
    ) -> None:
        """Sample the demand at up to `steps` random times, and linearise the power flow at `z_ohm`.

        Solar export that meters are thought to hide is included. With `errors`, guessed powers get
        random errors of the size that was learnt. The seed is fixed.
        """
        circuit, count = case.layout.circuit, len(case.filled_power)
        self.circuit, rng = circuit, np.random.default_rng(0)
        self.steps = np.sort(rng.permutation(count)[:steps])
        power = case.filled_power[self.steps]
        power[:, ::2] -= hidden_export_w(case)[self.steps]  # the model must carry that too
        if errors is not None:
            power = power + _guessed_power_errors(case, errors, rng.standard_normal(power.shape))
        self.s_va = np.ascontiguousarray(power).view(complex)
        response = circuit.response(z_ohm)
        volts, drive = self.flow(circuit, response)
        mean_volt = volts.mean(axis=0)
        self._direction = (mean_volt.conj() / np.abs(mean_volt))[:, None].astype(np.complex64)
        self._sensitivity = sensitivity_of(circuit, response)
        self._drive = drive.conj().astype(np.complex64).view(np.float32).T.copy()

    def flow(self, circuit: Circuit, response: Response) -> tuple[np.ndarray, np.ndarray]:
        """Run an approximate power flow for the sampled demand on this circuit.

        Return the complex load voltages, [step, load], and the load currents followed by the source
        voltages, [step, load + 3]. Two sweeps are near enough for differences, and cannot fail on
        an overloaded model.
        """
        source_volt = np.tile(circuit.grid.supply.v_volt, (len(self.s_va), 1))
        gain = response.v_gain[: circuit.loads].T
        volts = source_volt @ gain[circuit.loads :]
        # Below 0.7 pu a load becomes a constant impedance, which keeps its current finite.
        min_volt = 0.7 * np.abs(volts[:1])
        for _ in range(2):
            size = np.abs(volts)
            amps = self.s_va.conj() * volts * (1 / (size * np.maximum(size, min_volt)))
            drive = np.concatenate([amps, source_volt], axis=1)
            volts = drive @ gain
        return volts, drive

    def volts(self, circuit: Circuit, z_ohm: np.ndarray) -> np.ndarray:
        """Return the voltage magnitudes, [load, step], of the sampled demand on this network."""
        return np.abs(self.flow(circuit, circuit.response(z_ohm))[0]).T

    def moved_volt(self, changes_ohm: np.ndarray) -> np.ndarray:
        """Return the first-order change of each load's voltage for each change of impedance.

        `changes_ohm` is [change, segment, 3, 3], and the result is [change, load, step], in volts.
        """
        loads, batch = self.circuit.loads, max(1, BATCH_VALUES // len(self.circuit.ports) ** 2)
        moved = np.empty((len(changes_ohm), loads, self._drive.shape[1]), np.float32)
        for first in range(0, len(changes_ohm), batch):
            gain = self._sensitivity.gain(changes_ohm[first : first + batch].astype(np.complex64))
            gain = np.multiply(gain[:, :loads], self._direction, dtype=np.complex64)
            np.matmul(gain.view(np.float32), self._drive, out=moved[first : first + batch])
        return moved


def _guessed_power_errors(case: Case, errors: ErrorModel, standard: np.ndarray) -> np.ndarray:
    """Return random errors of the guessed powers, [step, P and Q of each load], in W and var.

    A guessed power is a smooth mean, and the real one swings about it as the fit has learnt.
    `standard` holds standard normal draws of the same shape.
    """
    causes, is_guess = errors.causes, errors.causes.of(Kind.GUESSED_POWER)
    std = np.zeros(standard.shape[1])
    std[causes.owner[is_guess]] = causes.usual_std[is_guess] * np.sqrt(
        BAND_SHARES @ errors.variance[:, is_guess]
    ).clip(max=1)
    return guess_gain(case, standard * std)


def p99_abs_volt(volts: np.ndarray) -> np.ndarray:
    """Return the 99th percentile of the absolute voltage over loads and steps, in volts.

    `volts` is [..., load, step], usually an error or a change. The leading axes are kept.
    """
    rows = volts.reshape(-1, volts.shape[-2] * volts.shape[-1])
    rank, batch = int(rows.shape[1] * PERCENTILE / 100), BATCH_VALUES // rows.shape[1] + 1
    found = np.empty(len(rows))
    for first in range(0, len(rows), batch):
        sizes = np.abs(rows[first : first + batch], order="C")
        # Positive floats are ordered like their bits, and integers are partitioned faster.
        sizes.view(f"i{sizes.itemsize}").partition(rank, axis=1)
        found[first : first + batch] = sizes[:, rank]
    return found.reshape(volts.shape[:-2])


def _mean_square(values: np.ndarray) -> float:
    """Return the mean of the squares of all values."""
    return float(np.vdot(values, values)) / values.size


def error_of_record(case: Case) -> ModelError:
    """Return the 95% bound on the voltage error of the input model, with no line estimated.

    It is 1.96 times the impedances' assumed relative standard deviation times the 99th percentile
    of the voltage drop across the lines, since these may all be off together.
    """
    grid = case.layout.grid
    if not case.layout.circuit.loads:
        return ModelError(0.0, 0.0)
    free_ohm = np.array([[segment.z_ohm for segment in grid.segments]])
    drop_volt = p99_abs_volt(DemandSample(case, grid.z_ohm).moved_volt(free_ohm)).item()
    return ModelError(1.96 * RECORD_STD * drop_volt, 0.0)


class ErrorDraws:
    """Monte Carlo draws of how far the true voltages are from those of the best fit."""

    def __init__(self, case: Case, posterior: Posterior, misfit: Misfit) -> None:
        """Sample random impedance errors of the best fit, and the voltage errors that they cause.

        They cover the posterior, the modelling assumptions, the segments that were not estimated,
        and `misfit`, the part of the residuals that follows the demand.
        """
        fit, grid, rng = posterior.fit, case.layout.grid, np.random.default_rng(0)
        parameters = fit.problem.parameters
        self.case, self.best_ohm, self.demand = (
            case,
            fit.z_ohm,
            DemandSample(case, fit.z_ohm, fit.problem.errors),
        )
        standard = rng.standard_normal((len(parameters), DRAWS)) * np.sqrt(
            posterior.widening.overall
        )
        draws = solve_triangular(
            fit.posterior.factor, standard, lower=True, trans="T", check_finite=False
        )
        statistical_ohm = parameters.free_ohm(draws.T)
        free_ohm = fit.z_ohm - np.array([segment.z_fixed_ohm for segment in grid.segments])
        # A wrong transformer goes into the first line, where it gives the right voltages.
        changes = [(name, ohm) for name, ohm in posterior.shifts_ohm if name not in (SUPPLY, FEED)]
        # So does an error of a boundary's voltage, which the lines above then take out again.
        fed_ohm = np.array([ohm for name, ohm in posterior.shifts_ohm if name == FEED])
        self._feed_volt = self.demand.moved_volt(fed_ohm.reshape(-1, *fit.z_ohm.shape))
        changes += [
            ("gain", posterior.scale_std * free_ohm),
            ("misfit", misfit.largest / 2 * free_ohm),
        ]
        names = np.array([name for name, _ in changes])
        changes_ohm = np.array([ohm for _, ohm in changes])
        sizes = rng.standard_normal((len(names), DRAWS), np.float32).T
        # A rival's distance is mostly its greater noise, which does not speak for the record.
        total_ohm = statistical_ohm + np.tensordot(sizes * (names != RIVAL), changes_ohm, 1)
        self._total_volt = self.demand.moved_volt(total_ohm)
        self._size_volt, self._kept_ohm = p99_abs_volt(self._total_volt), total_ohm[:KEPT_DRAWS]
        # The mean square of each part tells which is the largest.
        self._squares = {DAYS: _mean_square(self.demand.moved_volt(statistical_ohm[:SIZING_DRAWS]))}
        for name, size, ohm, volt in zip(
            names.tolist(), sizes.T, changes_ohm, self.demand.moved_volt(changes_ohm), strict=True
        ):
            self._squares[name] = self._squares.get(name, 0) + _mean_square(volt)
            if name == RIVAL:
                self._total_volt += size[:, None, None] * volt
                self._kept_ohm += size[:KEPT_DRAWS, None, None, None] * ohm
        self._bias_volt = self.demand.moved_volt(posterior.bias_ohm[None])[0]
        if posterior.pinned:
            pinned = np.isin(range(len(free_ohm)), list(posterior.pinned))
            factors = RECORD_STD * rng.standard_normal((DRAWS, len(pinned), 1, 1)) + 1
            unseen_ohm = factors * posterior.pinned_ohm - free_ohm * pinned[:, None, None]
            unseen_volt = self.demand.moved_volt(unseen_ohm)
            self._total_volt += unseen_volt
            self._kept_ohm += unseen_ohm[:KEPT_DRAWS]
            self._squares["unseen"] = _mean_square(unseen_volt[:SIZING_DRAWS])

    def is_clearly_off(self, z_ohm: np.ndarray, percent: float = SURE_PERCENT) -> bool:
        """Return whether the impedances `z_ohm` give clearly other voltages than the best fit.

        The difference's 99th percentile must exceed the best fit's voltage error at `percent`
        confidence, after removing what an error in the upstream voltage may explain. The answer is
        False if `z_ohm` is nearer than the best fit to the likeliest truth, which is that fit less
        its estimated bias.
        """
        apart_volt = self._volt_from_best_fit(z_ohm)
        if len(self._feed_volt):  # what a boundary voltage's error may explain does not count
            effects = self._feed_volt.reshape(len(self._feed_volt), -1).T
            sizes = np.linalg.lstsq(effects, apart_volt.ravel(), rcond=1e-3)[0]
            # That error may be two standard deviations in size, and no more.
            sizes /= max(1, np.sqrt(np.mean(sizes**2)) / 2)
            apart_volt = apart_volt - np.tensordot(sizes, self._feed_volt, 1)
        if p99_abs_volt(apart_volt + self._bias_volt) < p99_abs_volt(self._bias_volt):
            return False
        limit_volt = quantile(np.outer(self._size_volt, _STD_FACTORS), percent / 100)
        return bool(p99_abs_volt(apart_volt) > limit_volt)

    def _volt_from_best_fit(self, z_ohm: np.ndarray) -> np.ndarray:
        """Return the voltages with these impedances less those of the best fit, [load, step]."""
        return self.demand.moved_volt((z_ohm - self.best_ohm)[None])[0]

    def error_of(self, z_ohm: np.ndarray, holds_matrices: bool) -> ModelError:
        """Return a 95% bound on the voltage error of a model with the impedances `z_ohm`.

        The result also tells how far its voltages are from the recorded model's, and how to narrow
        the bound. `z_ohm` excludes the extra resistance of failed joints. If `holds_matrices` is
        false, the model's file format has only sequence values, so the differences between the
        phases, a joint's too, are lost and count as error.
        """
        if not holds_matrices:
            joints_ohm = self.case.remaining_ohm
            z_ohm = nearest_transposed(self.case.layout.grid, z_ohm + joints_ohm) - joints_ohm
        case, apart_volt = self.case, self._volt_from_best_fit(z_ohm)
        total = self._total_volt - apart_volt
        recorded = case.as_recorded().layout
        after = self.demand.volts(case.layout.circuit, z_ohm + case.remaining_ohm)
        moved_volt = after - self.demand.volts(recorded.circuit, recorded.grid.user_model_ohm)
        bound_volt = quantile(np.outer(p99_abs_volt(total), _STD_FACTORS), CONFIDENCE / 100)
        draws_ohm = (self._kept_ohm + self.best_ohm - z_ohm).astype(np.complex64)
        return ModelError(
            bound_volt,
            p99_abs_volt(moved_volt).item(),
            self._advice_to_narrow(apart_volt),
            draws_ohm,
        )

    def _advice_to_narrow(self, apart_volt: np.ndarray) -> str:
        """Return a sentence for the user on what would most reduce the model's voltage error bound.

        It addresses the largest contribution to that error. `apart_volt` is one of them: the
        voltages of the model that the user gets, less those of the best fit.
        """
        case = self.case
        squares = dict(self._squares)
        squares["delivered"] = _mean_square(apart_volt) / 2
        largest = max(squares, key=squares.__getitem__)
        if largest == DAYS or (largest == "gain" and case.timing.sampling != "mean"):
            if not (case.has_head_meter or case.fixed_source):
                largest = BUSBAR
            elif case.timing.sampling != "mean":
                largest = SAMPLING
            elif (
                not case.data.is_balanced and np.mean([c.share < 1 for c in case.data.loads]) > 0.5
            ):
                largest = TOTALS
        return _ADVICE[largest]
