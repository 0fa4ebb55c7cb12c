"""The linear model of voltage drops in the resistances that homes share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...meters.bound.columns import mean_of_readings, median, zero_filled
from ...network.tables import Supply, Terminal, terminal_vector
from ...problem.case import Case

AT_ROOT = -1  # in place of a home, for what is read or drawn at the busbar
MAX_LOW_VOLTAGE_VOLT = 1000.0  # the top of low voltage; a primary's route is on the map
MUTUAL_SHARE = 0.5  # of the self impedance, where the neutral is as thick as a phase
X_OVER_R = (0.1, 0.4, 1.0)  # of thin cables, of thick ones, and of open wires
ERROR_CORRELATION = 0.5  # about the correlation from step to step of real meters' errors
CLIPPED_STD = 3.0  # noise seldom goes further, so a spike counts as no more than this
MIN_NOISE_VOLT = 1e-3  # finer than meters resolve; it keeps exact readings' weights finite
LONG_PATH_OHM = 0.2  # the prior's standard deviation, which only steadies what nothing shows
# Spans of time, which stand for days when they are resampled or compared. Ten give a variance, and
# are still long beside the errors that linger.
SPANS = 10
# Of conjugate gradients. Their result only starts the search for a tree, so it need not be exact.
MAX_ITERATIONS = 60


def unit_cable_ohm(x_over_r: float, mutual_share: float = MUTUAL_SHARE) -> np.ndarray:
    """Return the 3 x 3 phase impedance matrix of a symmetric cable with a self resistance of 1 ohm.

    The diagonal is 1 + j `x_over_r`, and each mutual impedance is `mutual_share` times that.
    """
    return (1 + 1j * x_over_r) * (mutual_share + (1 - mutual_share) * np.eye(3))


def prewhiten(series: np.ndarray) -> np.ndarray:
    """Return x[t] - 0.5 x[t - 1] of a series along its first axis, less its mean (prewhitening).

    These *moves* are one step shorter, lack most of the slow course, and keep NaN for gaps.
    """
    moves = series[1:] - ERROR_CORRELATION * series[:-1]
    return moves - mean_of_readings(moves)


@dataclass(frozen=True, eq=False)
class Street:
    """The voltage and power readings of one busbar's homes, with no lines known between them."""

    supply: Supply
    homes: int
    volts: np.ndarray  # [step, row], with NaN for gaps
    row_home: np.ndarray
    row_terminal: tuple[Terminal, ...]
    s_va: np.ndarray  # [step, load]
    load_home: np.ndarray
    load_terminal: tuple[Terminal, ...]
    x_over_r: float = 0.4  # that of the usual LV main
    mutual_share: float = MUTUAL_SHARE

    @classmethod
    def of(
        cls, case: Case, steps: np.ndarray, home_of: Mapping[str, int], volts: np.ndarray
    ) -> Street:
        """Collect the voltages and powers of one busbar's homes on these steps, ignoring the lines.

        `home_of` gives the home's index for each element key to include, and `volts` is [step,
        voltmeter]. Voltmeters that are never read at two consecutive steps are left out.
        """
        data = case.data
        rows = np.flatnonzero(np.isfinite(volts[1:] - volts[:-1]).any(axis=0))
        rows = rows[np.array([data.voltmeters[row].key in home_of for row in rows], bool)]
        loads = [k for k, load in enumerate(data.loads) if load.key in home_of]
        return cls(
            data.area.supply,
            max(home_of.values()) + 1,
            volts[:, rows],
            np.array([home_of[data.voltmeters[row].key] for row in rows], int),
            tuple(data.voltmeters[row].port[1] for row in rows),
            np.ascontiguousarray(case.power[steps]).view(complex)[:, loads],
            np.array([home_of[data.loads[k].key] for k in loads], int),
            tuple(data.loads[k].port[1] for k in loads),
        )

    def with_terminals(self, terminals: Mapping[int, Terminal]) -> Street:
        """Return a copy in which these single-phase homes, by index, are on the given phases."""

        def new_terminals(homes: np.ndarray, old: Sequence[Terminal]) -> tuple[Terminal, ...]:
            """Return the phase connection of each meter or load, given its home in `homes`.

            It is the home's new connection if it has one, and else the entry of `old`.
            """
            return tuple(map(terminals.get, homes.tolist(), old))

        return replace(
            self,
            row_terminal=new_terminals(self.row_home, self.row_terminal),
            load_terminal=new_terminals(self.load_home, self.load_terminal),
        )

    def with_cable(self, x_over_r: float) -> Street:
        """Return the street with another X/R ratio, which leaves its measured drops as they are."""
        if x_over_r == self.x_over_r:
            return self
        other = replace(self, x_over_r=x_over_r)
        vars(other)["drop_volt"] = self.drop_volt
        return other

    @cached_property
    def terminals(self) -> list[Terminal]:
        """Return the distinct conductor pairs, such as a to neutral, that voltages are read on."""
        return list(dict.fromkeys(self.row_terminal))

    @cached_property
    def rows(self) -> list[np.ndarray]:
        """Return the indices of the voltmeters on each conductor pair (phase) in `terminals`."""
        kind = np.array([self.terminals.index(terminal) for terminal in self.row_terminal])
        return [np.flatnonzero(kind == k) for k in range(len(self.terminals))]

    def drop_by_load_volt(self, z_ohm: np.ndarray, terminal: Terminal) -> np.ndarray:
        """Return [step, load]: the voltage drop that each load's current causes in `z_ohm`.

        `z_ohm` is a 3 x 3 impedance that carries all loads, whose currents are taken at the no-load
        voltage. The drop is that of the magnitude on the conductor pair `terminal`, in volts.
        """
        drawing = np.array([terminal_vector(t) for t in self.load_terminal]).reshape(-1, 3)
        reading, idle_volt = terminal_vector(terminal), self.supply.v_volt
        turn = np.exp(-1j * np.angle(reading @ idle_volt))
        return (
            (self.s_va / (drawing @ idle_volt)).conj() * (turn * drawing @ z_ohm @ reading)
        ).real

    def volt_per_ohm(self, terminal: Terminal) -> np.ndarray:
        """Return [step, home]: the voltage drop that each home causes per ohm of shared cable.

        The drop is seen on the conductor pair `terminal`, such as phase a to neutral.
        """
        by_load = self.drop_by_load_volt(unit_cable_ohm(self.x_over_r, self.mutual_share), terminal)
        return by_load @ (self.load_home[:, None] == np.arange(self.homes))

    @cached_property
    def volt_per_ohm_by_terminal(self) -> dict[Terminal, np.ndarray]:
        """Return the voltage drop that each home causes per ohm of shared cable, [step, home].

        There is one table for each conductor pair, such as phase a to neutral, that has a load.
        """
        return {terminal: self.volt_per_ohm(terminal) for terminal in set(self.load_terminal)}

    @cached_property
    def regressors(self) -> np.ndarray:
        """Return the regressors of the shared resistances: each home's voltage drop per ohm.

        They are [conductor pair that is read, step, home], and are prewhitened over time.
        """
        return np.array([prewhiten(self.volt_per_ohm(terminal)) for terminal in self.terminals])

    @cached_property
    def drop_volt(self) -> np.ndarray:
        """Return the measured voltage drops, [step, voltmeter], prewhitened over time.

        They are the negated voltages, less the drop in the supply's (transformer's) given
        impedance.
        """
        drop_volt = -self.volts
        for terminal, rows in zip(self.terminals, self.rows, strict=True):
            drop_volt[:, rows] -= self.drop_by_load_volt(self.supply.z_ohm, terminal).sum(1)[
                :, None
            ]
        return prewhiten(drop_volt)

    def modelled_volt(self, shared_ohm: np.ndarray) -> np.ndarray:
        """Return the predicted voltage drops, [step, voltmeter], prewhitened over time.

        `shared_ohm`, [home, home], is the resistance of the path that each pair of homes shares.
        """
        by_row = np.vstack([shared_ohm, np.zeros(self.homes)])[self.row_home]
        modelled = np.empty(self.drop_volt.shape)
        for regressors, rows in zip(self.regressors, self.rows, strict=True):
            modelled[:, rows] = regressors @ by_row[rows].T
        return modelled


@dataclass(frozen=True, eq=False)
class Moments:
    """The normal equations of R, [home, home], the path resistance that each pair of homes shares.

    The log likelihood is <R, M> - sum over terminals k of <R, W_k R C_k> / 2.
    """

    cross: np.ndarray  # M, [home, home]
    weights: np.ndarray  # W, [terminal, home, home]: the precision of the homes' voltages
    products: np.ndarray  # C, [terminal, home, home]: of the homes' regressors

    def curvature(self, shared_ohm: np.ndarray) -> np.ndarray:
        """Return the log likelihood's negative Hessian applied to the matrix `shared_ohm`.

        The unknowns are the path resistances that each pair of homes shares, so the argument and
        the result are both symmetric and [home, home].
        """
        product = (self.weights @ shared_ohm @ self.products).sum(axis=0)
        return (product + product.T) / 2

    def gradient(self, shared_ohm: np.ndarray) -> np.ndarray:
        """Return the log likelihood's gradient at `shared_ohm`, [home, home].

        The unknowns are the resistances of the path that each pair of homes shares.
        """
        return (self.cross + self.cross.T) / 2 - self.curvature(shared_ohm)

    @cached_property
    def pair_precision(self) -> np.ndarray:
        """Return [home, home]: the precision of the path resistance that each pair shares.

        It holds with all other pairs known, is in 1 / ohm^2, and includes the prior's.
        """
        one_way = np.einsum("kii,kjj->ij", self.weights, self.products)
        return (one_way + one_way.T) / 2 + LONG_PATH_OHM**-2

    def shared_ohm(self) -> np.ndarray:
        """Return the likeliest path resistance that each pair of homes shares, [home, home].

        No tree is imposed, only a weak zero-mean prior (ridge). The normal equations are
        solved by preconditioned conjugate gradients.
        """
        shared_ohm = np.zeros_like(self.cross)
        gradient = self.gradient(shared_ohm)
        direction = gradient / self.pair_precision
        size = np.vdot(gradient, direction)
        for _ in range(MAX_ITERATIONS):
            if size < 1e-2:  # about the log likelihood that is still to gain
                break
            curved = self.curvature(direction) + direction / LONG_PATH_OHM**2
            step = size / np.vdot(direction, curved)
            shared_ohm, gradient = shared_ohm + step * direction, gradient - step * curved
            scaled, before = gradient / self.pair_precision, size
            size = np.vdot(gradient, scaled)
            direction = scaled + size / before * direction
        return shared_ohm


@dataclass(frozen=True, eq=False)
class WeightedStreet:
    """A street's readings with learnt variances of each meter's noise and each phase's source."""

    street: Street
    drop_volt: np.ndarray  # the street's, with gaps filled and spikes clipped
    noise_variance: np.ndarray  # by row
    source_variance: np.ndarray  # by terminal
    residual_volt: np.ndarray  # that these were learnt from

    @classmethod
    def at(cls, street: Street, shared_ohm: np.ndarray) -> WeightedStreet:
        """Estimate the variances of each meter's noise and each phase's source voltage.

        They come from the voltage residuals at `shared_ohm`, the path resistance that each pair of
        homes shares. Return them with the readings, whose gaps are filled and spikes clipped.
        """
        modelled = street.modelled_volt(shared_ohm)
        residual = street.drop_volt - modelled
        noise, source = np.ones(residual.shape[1]), np.ones(len(street.rows))
        for k, rows in enumerate(street.rows):
            residual[:, rows], noise[rows], source[k] = _split_source_and_noise(residual[:, rows])
        return cls(street, modelled + residual, noise, source, residual)

    @classmethod
    def of(cls, street: Street, start: WeightedStreet | None = None) -> WeightedStreet:
        """Return the homes' readings with learnt variances of meter noise and source voltage.

        They come from two rounds of reweighted least squares, with a free shared path resistance
        for each pair of homes. `start` has the same readings' variances without any resistance.
        """
        weighted = start or cls.at(street, np.zeros((street.homes, street.homes)))
        # Clipping waits for a fit, since before one the largest residuals are the signal.
        raw_volt = np.where(np.isnan(street.drop_volt), weighted.drop_volt, street.drop_volt)
        weighted = replace(weighted, street=street, drop_volt=raw_volt)
        for _ in range(2):
            weighted = cls.at(street, weighted.moments.shared_ohm())
        return weighted

    @classmethod
    def with_likeliest_cable(cls, street: Street) -> WeightedStreet:
        """Return the homes' readings with learnt error variances, at the likeliest X/R ratio.

        Each of the cable ratios in `X_OVER_R` is tried.
        """
        start = cls.at(street, np.zeros((street.homes, street.homes)))
        fits = (cls.of(street.with_cable(ratio), start) for ratio in X_OVER_R)
        return max(fits, key=lambda fit: fit.log_likelihood)

    @cached_property
    def log_likelihood(self) -> float:
        """Return the log likelihood of the residuals at the learnt variances, less a constant."""
        return _log_likelihood(self.street, self.residual_volt, self.noise_variance)

    def with_free_source(self) -> WeightedStreet:
        """Return a copy in which each phase's source voltage is a free unknown at every step.

        Its variance is made vast, so what all meters on a phase have in common says nothing about
        the resistances.
        """
        return replace(self, source_variance=1e6 * self.source_variance + 1e3)

    @cached_property
    def _precisions(self) -> list[np.ndarray]:
        """Return the inverse error covariance of the voltmeters on each phase (conductor pair).

        The errors are each meter's independent noise plus a source voltage that all of them share.
        """
        precisions = []
        for rows, source in zip(self.street.rows, self.source_variance, strict=True):
            weight = 1 / self.noise_variance[rows]
            precisions.append(
                np.diag(weight) - np.outer(weight, weight) / (weight.sum() + 1 / source)
            )
        return precisions

    @cached_property
    def by_span(self) -> list[Moments]:
        """Return the normal equations of the path resistances that homes share, by time block.

        The period is cut into `SPANS` consecutive blocks.
        """
        return self._moments_in(SPANS)

    def _moments_in(self, count: int) -> list[Moments]:
        """Return the normal equations of the shared resistances in each of `count` time blocks."""
        street = self.street
        member = street.row_home[:, None] == np.arange(street.homes)
        pairs = list(zip(street.rows, self._precisions, strict=True))
        weights = np.array([member[rows].T @ precision @ member[rows] for rows, precision in pairs])
        scores = np.array(
            [self.drop_volt[:, r] @ (precision @ member[r]) for r, precision in pairs]
        )
        spans = (np.array_split(table, count, axis=1) for table in (scores, street.regressors))
        return [
            Moments((score.swapaxes(1, 2) @ x).sum(axis=0), weights, x.swapaxes(1, 2) @ x)
            for score, x in zip(*spans, strict=True)
        ]

    @cached_property
    def moments(self) -> Moments:
        """Return the whole period's normal equations of the path resistances that homes share."""
        return self._moments_in(1)[0]

    def resampled(self, counts: np.ndarray) -> Moments:
        """Return the normal equations of a block bootstrap's resample of the period.

        Block k of time counts `counts[k]` times. The unknowns are the path resistances that homes
        share.
        """
        cross, products = (
            np.tensordot(counts, [getattr(span, name) for span in self.by_span], 1)
            for name in ("cross", "products")
        )
        return Moments(cross, self.by_span[0].weights, products)


def _log_likelihood(street: Street, residual: np.ndarray, noise: np.ndarray) -> float:
    """Return the Gaussian log likelihood of voltage residuals, [step, meter], up to a constant.

    `noise` is each meter's variance. The meters on one phase share a source voltage, and the
    phases' sources may be correlated.
    """
    means, total = [], 0.0
    for rows in street.rows:
        weight = 1 / noise[rows]
        means.append(residual[:, rows] @ weight / weight.sum())
        squares = (residual[:, rows] - means[-1][:, None]).var(axis=0) @ weight
        total += squares + 1 - np.log(weight).sum() + np.log(weight.sum())
    covariance = np.atleast_2d(np.cov(means)) + MIN_NOISE_VOLT**2 * np.eye(len(means))
    return float(-len(residual) * (total + np.linalg.slogdet(covariance)[1]) / 2)


def _split_source_and_noise(residual: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Split one phase's voltage residuals into a common source voltage and each meter's noise.

    Return the residuals, [step, meter], with gaps filled and spikes clipped, the variance of each
    meter's noise, and the variance of the source voltage.
    """
    values = zero_filled(residual).T.copy()  # by meter, since there are often only a few
    is_read = np.isfinite(residual).T.astype(float, order="C")
    noise, counts = np.ones(len(values)), is_read.sum(axis=1)
    for _ in range(3):
        weight = 1 / noise
        source = weight @ values / np.maximum(weight @ is_read, 1e-12)
        apart = (values - source) * is_read
        free_share = np.maximum(1 - weight / weight.sum(), 0.3)
        noise = np.pi / 2 * (np.abs(apart).sum(axis=1) / counts) ** 2 / free_share
        # Half the usual variance is the least, or one meter would become the source.
        noise = np.maximum(noise, median(noise) / 2 + MIN_NOISE_VOLT**2)
    limit = CLIPPED_STD * np.sqrt(noise[:, None])
    source_variance = max(source.var() - 1 / (1 / noise).sum(), MIN_NOISE_VOLT**2)
    return (source + apart.clip(-limit, limit)).T, noise, float(source_variance)
