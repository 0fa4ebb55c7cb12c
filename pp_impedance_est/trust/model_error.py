"""How wrong a model's voltages may be, in volts."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from ..checks.screens.habits import hidden_export_w
from ..fitting.methods import RECORD_STD
from ..fitting.residuals.misfit import Misfit
from ..meters.bound.measurements import FEED
from ..network.circuit import Circuit, Response
from ..network.sensitivity import sensitivity_of
from ..problem.case import Case
from ..problem.errors.causes import Kind, guess_gain
from ..problem.errors.covariance import ErrorModel
from ..problem.errors.scales import SHARES
from ..problem.unknowns.parameters import nearest_transposed
from .posterior import (
    BUSBAR,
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

STEPS, DRAWS, SIZING_DRAWS = 160, 100, 10
KEPT_DRAWS = 40  # of the impedances, for the bounds on what can be connected
BATCH_VALUES = 200_000
PERCENTILE, CONFIDENCE = 99, 95
SURE = 99  # percent, the odds at which a connection is changed
# The deviations behind the draws are learnt, and so off by about 15% themselves. On a large feeder
# the draws differ little, and this is most of what sets the bound above the likely error.
_SCALES = np.exp(0.15 * ndtri((np.arange(50) + 0.5) / 50))
_NARROWED_BY = {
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
    "days": "More days of readings, best at high demand, would narrow it most.",
    "delivered": "A method or a model format that holds whole matrices would narrow it most.",
    "gain": "It is near what the meters' class allows; more days would hardly narrow it.",
    "misfit": "Settling the warnings would narrow it most.",
}


@dataclass(frozen=True)
class ModelError:
    """Each is a 99th percentile over customers and steps."""

    bound_volt: float  # a 95% bound on the delivered model's error
    correction_volt: float  # how far the delivered model is from the record
    narrow_by: str | None = None
    # [draw, segment, 3, 3]: the true impedances less the delivered ones. None without a fit.
    draws_ohm: np.ndarray | None = field(default=None, compare=False)


class Demand:
    """Some steps of the area's demand, to try changes of impedance on."""

    def __init__(
        self, case: Case, z_ohm: np.ndarray, errors: ErrorModel | None = None, steps: int = STEPS
    ) -> None:
        circuit, count = case.layout.circuit, len(case.filled_power)
        self.circuit, rng = circuit, np.random.default_rng(0)
        self.steps = np.sort(rng.permutation(count)[:steps])
        power = case.filled_power[self.steps]
        power[:, ::2] -= hidden_export_w(case)[self.steps]  # the model must carry that too
        if errors is not None:
            power = power + _swing(case, errors, rng.standard_normal(power.shape))
        self.s_va = np.ascontiguousarray(power).view(complex)
        response = circuit.response(z_ohm)
        volts, drive = self.flow(circuit, response)
        mean_volt = volts.mean(axis=0)
        self._direction = (mean_volt.conj() / np.abs(mean_volt))[:, None].astype(np.complex64)
        self._sensitivity = sensitivity_of(circuit, response)
        self._drive = drive.conj().astype(np.complex64).view(np.float32).T.copy()

    def flow(self, circuit: Circuit, response: Response) -> tuple[np.ndarray, np.ndarray]:
        """Two sweeps are near enough for differences, and cannot fail on an overloaded record."""
        source_volt = np.tile(circuit.grid.supply.v_volt, (len(self.s_va), 1))
        gain = response.v_gain[: circuit.loads].T
        volts = source_volt @ gain[circuit.loads :]
        least_volt = 0.7 * np.abs(volts[:1])
        for _ in range(2):
            size = np.abs(volts)
            amps = self.s_va.conj() * volts * (1 / (size * np.maximum(size, least_volt)))
            drive = np.concatenate([amps, source_volt], axis=1)
            volts = drive @ gain
        return volts, drive

    def volts(self, circuit: Circuit, z_ohm: np.ndarray) -> np.ndarray:
        """[load, step], on this or another version of the network."""
        return np.abs(self.flow(circuit, circuit.response(z_ohm))[0]).T

    def moved_volt(self, changes_ohm: np.ndarray) -> np.ndarray:
        """[change, load, step], to first order, for changes [change, segment, 3, 3]."""
        loads, batch = self.circuit.loads, max(1, BATCH_VALUES // len(self.circuit.ports) ** 2)
        moved = np.empty((len(changes_ohm), loads, self._drive.shape[1]), np.float32)
        for first in range(0, len(changes_ohm), batch):
            gain = self._sensitivity.gain(changes_ohm[first : first + batch])[:, :loads]
            gain = gain.astype(np.complex64) * self._direction
            np.matmul(gain.view(np.float32), self._drive, out=moved[first : first + batch])
        return moved


def _swing(case: Case, errors: ErrorModel, standard: np.ndarray) -> np.ndarray:
    """A guessed power is a smooth mean, and the real one swings about it as the fit has learnt."""
    causes, own = errors.causes, errors.causes.of(Kind.GUESSED_POWER)
    std = np.zeros(standard.shape[1])
    std[causes.owner[own]] = causes.usual_std[own] * np.sqrt(SHARES @ errors.variance[:, own]).clip(
        max=1
    )
    return guess_gain(case, standard * std)


def high_volt(volts: np.ndarray) -> np.ndarray:
    """Of [..., load, step]."""
    flat = np.abs(volts).reshape(*volts.shape[:-2], -1)
    rank = int(flat.shape[-1] * PERCENTILE / 100)
    # Positive floats are ordered like their bits, and integers are partitioned faster.
    flat.view(f"i{flat.itemsize}").partition(rank, axis=-1)
    return flat[..., rank].astype(float)


def _combined(sizes: np.ndarray, moved_volt: np.ndarray) -> np.ndarray:
    """Return [draw, load, step] from sizes [draw, change] and what each change does."""
    return (sizes @ moved_volt.reshape(len(moved_volt), -1)).reshape(-1, *moved_volt.shape[1:])


def _mean_square(values: np.ndarray) -> float:
    return float(np.vdot(values, values)) / values.size


def error_of_record(case: Case) -> ModelError:
    """With nothing estimated, the lines may all be off together."""
    grid = case.layout.grid
    if not case.layout.circuit.loads:
        return ModelError(0.0, 0.0)
    free_ohm = np.array([[segment.z_ohm for segment in grid.segments]])
    drop_volt = high_volt(Demand(case, grid.z_ohm).moved_volt(free_ohm)).item()
    return ModelError(1.96 * RECORD_STD * drop_volt, 0.0)


class ErrorDraws:
    """Draws of the true voltages about those of the best fit."""

    def __init__(self, case: Case, posterior: Posterior, misfit: Misfit) -> None:
        fit, grid, rng = posterior.fit, case.layout.grid, np.random.default_rng(0)
        parameters = fit.problem.parameters
        self.case, self.best_ohm, self.demand = (
            case,
            fit.z_ohm,
            Demand(case, fit.z_ohm, fit.problem.errors),
        )
        standard = rng.standard_normal((len(parameters), DRAWS)) * np.sqrt(
            posterior.widening.overall
        )
        draws = solve_triangular(
            fit.posterior.factor, standard, lower=True, trans="T", check_finite=False
        )
        days_ohm = parameters.free_ohm(draws.T)
        days = self.demand.moved_volt(days_ohm)
        free_ohm = fit.z_ohm - np.array([segment.z_fixed_ohm for segment in grid.segments])
        # A wrong transformer goes into the first line, where it gives the right voltages.
        changes = [(name, ohm) for name, ohm in posterior.shifts_ohm if name not in (SUPPLY, FEED)]
        # So does an error of a hub's voltage, which the lines above then take out again.
        fed_ohm = np.array([ohm for name, ohm in posterior.shifts_ohm if name == FEED])
        self._feed_volt = self.demand.moved_volt(fed_ohm.reshape(-1, *fit.z_ohm.shape))
        changes += [
            ("gain", posterior.scale_std * free_ohm),
            ("misfit", misfit.largest / 2 * free_ohm),
        ]
        names, changes_ohm = zip(*changes, strict=True)
        moved = self.demand.moved_volt(np.array(changes_ohm))
        sizes = rng.standard_normal((len(names), DRAWS), np.float32).T
        self._total_volt = days + _combined(sizes, moved)
        self._kept_ohm = days_ohm[:KEPT_DRAWS] + _combined(
            sizes[:KEPT_DRAWS], np.array(changes_ohm)
        )
        # A few draws of each part tell which is the largest.
        parts = {"days": days[:SIZING_DRAWS]}
        for name in dict.fromkeys(names):
            chosen = np.array(names) == name
            drawn = _combined(sizes[:SIZING_DRAWS, chosen], moved[chosen])
            parts[name] = parts.get(name, 0) + drawn
        self._squares = {name: _mean_square(part) for name, part in parts.items()}
        self._bias_volt = self.demand.moved_volt(posterior.bias_ohm[None])[0]
        # A rival's distance is mostly its own greater noise, which does not speak for the record.
        days += _combined(sizes * (np.array(names) != RIVAL), moved)
        self._size_volt = high_volt(days)
        if posterior.pinned:
            pinned = np.isin(range(len(free_ohm)), list(posterior.pinned))
            factors = RECORD_STD * rng.standard_normal((DRAWS, len(pinned), 1, 1)) + 1
            unseen_ohm = factors * posterior.pinned_ohm - free_ohm * pinned[:, None, None]
            unseen_volt = self.demand.moved_volt(unseen_ohm)
            self._total_volt += unseen_volt
            self._kept_ohm += unseen_ohm[:KEPT_DRAWS]
            self._squares["unseen"] = _mean_square(unseen_volt[:SIZING_DRAWS])

    def is_clearly_off(self, z_ohm: np.ndarray, percent: float = SURE) -> bool:
        """Return whether these impedances are further from the best fit than the truth may be,
        and further from the likeliest truth than the best fit is."""
        apart_volt = self._apart_volt(z_ohm)
        if len(self._feed_volt):  # what the error of a hub's voltage may explain does not count
            effects = self._feed_volt.reshape(len(self._feed_volt), -1).T
            sizes = np.linalg.lstsq(effects, apart_volt.ravel(), rcond=1e-3)[0]
            sizes /= max(1, np.sqrt(np.mean(sizes**2)) / 2)
            apart_volt = apart_volt - np.tensordot(sizes, self._feed_volt, 1)
        if high_volt(apart_volt + self._bias_volt) < high_volt(self._bias_volt):
            return False
        limit_volt = np.percentile(np.outer(self._size_volt, _SCALES), percent)
        return bool(high_volt(apart_volt) > limit_volt)

    def _apart_volt(self, z_ohm: np.ndarray) -> np.ndarray:
        return self.demand.moved_volt((z_ohm - self.best_ohm)[None])[0]

    def error_of(self, z_ohm: np.ndarray, holds_matrices: bool) -> ModelError:
        """`z_ohm` is without the joints of events. A format with sequence values alone loses the
        differences between the phases, a joint's too."""
        if not holds_matrices:
            joints_ohm = self.case.remaining_ohm
            z_ohm = nearest_transposed(self.case.layout.grid, z_ohm + joints_ohm) - joints_ohm
        case, apart_volt = self.case, self._apart_volt(z_ohm)
        total = self._total_volt - apart_volt
        recorded = case.as_recorded().layout
        after = self.demand.volts(case.layout.circuit, z_ohm + case.remaining_ohm)
        moved_volt = after - self.demand.volts(recorded.circuit, recorded.grid.users_ohm)
        bound_volt = float(np.percentile(np.outer(high_volt(total), _SCALES), CONFIDENCE))
        draws_ohm = (self._kept_ohm + self.best_ohm - z_ohm).astype(np.complex64)
        return ModelError(
            bound_volt, high_volt(moved_volt).item(), self._narrowed_by(apart_volt), draws_ohm
        )

    def _narrowed_by(self, apart_volt: np.ndarray) -> str:
        case = self.case
        squares = dict(self._squares)
        squares["delivered"] = _mean_square(apart_volt) / 2
        largest = max(squares, key=squares.__getitem__)
        if largest == "days" or (largest == "gain" and case.timing.sampling != "mean"):
            if not (case.has_head_meter or case.fixed_source):
                largest = BUSBAR
            elif case.timing.sampling != "mean":
                largest = SAMPLING
            elif (
                not case.data.is_balanced and np.mean([c.share < 1 for c in case.data.loads]) > 0.5
            ):
                largest = TOTALS
        return _NARROWED_BY[largest]
