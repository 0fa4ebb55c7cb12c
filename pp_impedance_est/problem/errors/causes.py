"""The causes of error in the readings, and the effect of each on every row."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property, reduce
from weakref import WeakKeyDictionary

import numpy as np

from ...meters.bound.columns import median
from ...meters.bound.population import USUAL_TAN_PHI
from ..case import Case
from ..rows import angle_gain, row_gains
from .scales import BANDS

# A hidden load's standard deviation over that of the usual unseen current. It is so large that the
# load is in effect free at every step.
FREE_CURRENT = 1000.0
# The voltage error from unseen current, over a meter's noise. Only a starting value: it is small so
# that the first fit does not take a wrong impedance for unseen current.
UNSEEN_TO_NOISE_RATIO = 0.3
# Starting values for the modes of SOURCE_MODES. A medium-voltage supply moves all phases together
# far more than it moves them apart.
SOURCE_STD_PU = np.array([0.005, 0.001, 0.001])
# In radians. About a degree, since a supply's unbalance stays within a few percent.
SOURCE_ANGLE_STD = 0.02
# The source is independent of the demand only in the fastest bands. Over more than a few steps,
# both follow the daily cycle.
INDEPENDENT_BANDS = 2
# Volts read per volt of source. A direction that the meters see more weakly is not left free, since
# estimating it would amplify their noise more than threefold.
MIN_FREE_SOURCE_GAIN = 0.3
# The orthonormal Clarke transform, [zero, alpha or beta, phase].
CLARKE = np.array([[1, 1, 1] / np.sqrt(3), [2, -1, -1] / np.sqrt(6), [0, 1, -1] / np.sqrt(2)])
SOURCE_MODES = np.sqrt(3) * CLARKE.T  # [phase, mode]


class Kind(IntEnum):
    """A kind of error cause. Causes of one kind share their spectrum over time scales."""

    NOISE = 0
    FLOW_NOISE = 1
    UNSEEN_CURRENT = 2  # at a metered customer: out of step with the voltage, or a neighbour's
    GUESSED_POWER = 3
    SOURCE_TOGETHER = 4
    SOURCE_APART = 5
    HEAD_OUT_OF_STEP = 6  # the head meter sees the source at other moments than the customers
    SOURCE_ANGLE = 7


@dataclass(frozen=True, eq=False)
class Causes:
    """The causes of error in an area's readings, with the effect of each on every row at its usual
    standard deviation.
    """

    gain: np.ndarray  # [row, cause]
    kind: np.ndarray
    owner: np.ndarray  # the row of a noise, and the column of a power
    usual_std: np.ndarray  # in V, W, var, per unit or radians, by kind
    averaging: np.ndarray  # [row, row]: the mean of rows that are one reading; 0 for unread rows
    power_gain: np.ndarray  # [row, P and Q of each load]
    source_gain: np.ndarray  # [row, phase], per unit
    free_source: np.ndarray  # [phase, direction]: what the rows show of the source
    free_bands: np.ndarray  # by band: whether the source is free in it
    first_band: int
    is_free: np.ndarray  # by cause: whether its variance is fixed at a very large value
    _masks: dict[tuple[Kind, ...], np.ndarray] = field(default_factory=dict)  # shared in a case

    def of(self, *kinds: Kind) -> np.ndarray:
        """Return a read-only mask over the error sources: True for those of one of these kinds.

        A kind is, for example, meter noise or unmetered current.
        """
        if kinds not in self._masks:
            self._masks[kinds] = reduce(np.logical_or, (self.kind == int(kind) for kind in kinds))
            self._masks[kinds].flags.writeable = False
        return self._masks[kinds]

    @cached_property
    def free_gain(self) -> np.ndarray:
        """Return [measured quantity, direction]: the readings' change per unit of source voltage.

        A direction is a combination of the source's three phase magnitudes that the meters see well
        enough for it to be estimated.
        """
        return self.averaging @ self.source_gain @ self.free_source

    @cached_property
    def free_covariance(self) -> np.ndarray:
        """Return the readings' covariance from a free source voltage of unit variance."""
        return self.free_gain @ self.free_gain.T

    @cached_property
    def noise_variance(self) -> np.ndarray:
        """Return [voltmeter, cause]: the usual variance that each meter's noise gives, in V^2."""
        voltages = len(self.gain) - np.count_nonzero(self.of(Kind.FLOW_NOISE))
        return self.gain[:voltages] ** 2 * self.of(Kind.NOISE)

    @cached_property
    def mean_noise_variance(self) -> np.ndarray:
        """Return each cause's part in the mean of the voltmeters' usual noise variances, in V^2."""
        return self.of(Kind.NOISE) * self.usual_std**2 / np.count_nonzero(self.of(Kind.NOISE))

    @cached_property
    def volt_per_unit(self) -> float:
        """Return the largest change of any reading per unit of source voltage, but at least 1."""
        return float(np.abs(self.source_gain).max(initial=1.0))

    @cached_property
    def source_level(self) -> np.ndarray:
        """Return the least-squares map from time-averaged residuals to the source's mean voltage.

        It is [phase, measured quantity], gives a change in per unit, and leaves the smallest
        constant offsets to the voltmeters.
        """
        seen = self.free_gain * self.gain[:, self.of(Kind.NOISE)].any(axis=1, keepdims=True)
        return self.free_source @ np.linalg.solve(seen.T @ seen, seen.T)

    @cached_property
    def unread(self) -> np.ndarray:
        """Return the projection on the combinations of measured quantities that no meter reads.

        They are the quantities without readings, and the differences among phase voltages of which
        a meter gives only the mean. The matrix is I - `averaging`.
        """
        return np.eye(len(self.averaging)) - self.averaging


def causes_of(case: Case, z_ohm: np.ndarray) -> Causes:
    """Return the sources of error in an area's readings, each with its effect on every reading.

    They are meter noise, unmetered currents, guessed powers and changes of the source voltage. The
    effects are linearised at the impedances `z_ohm`.
    """
    if case not in _BUILDERS:
        _BUILDERS[case] = _CausesBuilder(case)
    return _BUILDERS[case].causes(case, z_ohm)


class _CausesBuilder:
    """A builder of a case's error causes, holding the parts that do not depend on impedances.

    A builder must not refer to its case, or the weak cache would never release either.
    """

    def __init__(self, case: Case) -> None:
        """List the sources of error in an area's readings, with their default standard deviations.

        They are meter noise, unmetered currents, guessed powers and changes of the source voltage.
        """
        data, circuit, rows = case.data, case.layout.circuit, case.layout.rows
        self.averaging, first = _averaging(case)
        noise_std = np.concatenate([case.noise.volt, case.noise.flow])
        volt_per_watt = np.sqrt((case.recorded_gain[: rows.voltages, ::2] ** 2).sum(axis=1).mean())
        unseen_volt = UNSEEN_TO_NOISE_RATIO * median(case.noise.volt)
        self.guessed = guessed = np.flatnonzero(case.guessed_columns)
        guess_std = np.sqrt((case.seen_guess_std[:, guessed] ** 2).mean(axis=0))
        self.away_from_head = np.zeros((rows.count, 1), bool)
        self.away_from_head[: rows.voltages, 0] = ~case.head_rows
        # Source angles matter only where line-to-line and line-to-neutral volts are both read.
        mixed = len(set(np.abs(circuit.port_vector[rows.port]).sum(axis=1))) > 1
        angle_std = np.full(2, SOURCE_ANGLE_STD * (mixed and not case.fixed_source))
        self.noise_gain = (self.averaging[:, first] > 0) * 1.0
        self.angle_gain = angle_gain(circuit, rows)
        out_of_step_pu = unseen_volt / data.area.supply.nominal_volt
        out_of_step_std = out_of_step_pu * case.has_head_meter * SOURCE_STD_PU / SOURCE_STD_PU[0]
        three = np.arange(3)
        unseen_std = (
            unseen_volt / max(volt_per_watt, 1e-12) * np.where(data.is_hidden, FREE_CURRENT, 1)
        )
        parts = [
            (np.where(first < rows.voltages, Kind.NOISE, Kind.FLOW_NOISE), first, noise_std[first]),
            (Kind.UNSEEN_CURRENT, 2 * np.arange(circuit.loads), unseen_std),
            (Kind.GUESSED_POWER, guessed, guess_std),
            (np.where(three, Kind.SOURCE_APART, Kind.SOURCE_TOGETHER), three, SOURCE_STD_PU),
            (Kind.HEAD_OUT_OF_STEP, three, out_of_step_std),
            (Kind.SOURCE_ANGLE, three[1:], angle_std),
        ]
        self.kind = np.concatenate([np.full(len(part[1]), part[0]) for part in parts])
        self.owner = np.concatenate([part[1] for part in parts])
        self.usual_std = np.concatenate([part[2] for part in parts])
        self.is_free = self.kind == Kind.UNSEEN_CURRENT
        self.is_free[self.is_free.copy()] = data.is_hidden
        # Keep one usable independent band, or the cables that all meters share are unobservable.
        independent_bands = max(INDEPENDENT_BANDS, case.timing.first_band + 1)
        self.free_bands = np.arange(BANDS) >= independent_bands * case.independent_source
        self.masks: dict[tuple[Kind, ...], np.ndarray] = {}
        self.last: tuple[bytes, Causes] | None = None

    def causes(self, case: Case, z_ohm: np.ndarray) -> Causes:
        """Return the error sources with their effects on the readings, at these impedances.

        The last result is reused if the impedances are the same.
        """
        key = z_ohm.tobytes()
        if (last := self.last) is None or last[0] != key:
            last = self.last = key, self._build(case, z_ohm)
        return last[1]

    def _build(self, case: Case, z_ohm: np.ndarray) -> Causes:
        """Compute the linear effect of every error source on the readings, at these impedances.

        Each effect is for one default standard deviation. The result also holds the combinations of
        the supply's phase voltages that the meters see well enough to estimate.
        """
        rows = case.layout.rows
        power_gain, source_gain = row_gains(case.layout.circuit, z_ohm, rows)
        source_gain = source_gain * (not case.fixed_source)
        source = source_gain @ SOURCE_MODES
        gains = [
            self.noise_gain,
            unseen_gain(case, power_gain)[:, ::2],
            (guess_gain(case, power_gain) if len(self.guessed) else power_gain)[:, self.guessed],
            source,
            source * self.away_from_head,
            self.angle_gain,
        ]
        seen = self.averaging[: rows.voltages] @ source_gain / case.data.area.supply.nominal_volt
        squared_gains, directions = np.linalg.eigh(seen.T @ seen)
        return Causes(
            gain=self.averaging @ np.concatenate(gains, axis=1) * self.usual_std,
            kind=self.kind,
            owner=self.owner,
            usual_std=self.usual_std,
            averaging=self.averaging,
            power_gain=power_gain,
            source_gain=source_gain,
            free_source=directions[:, squared_gains > MIN_FREE_SOURCE_GAIN**2],
            free_bands=self.free_bands,
            first_band=case.timing.first_band,
            is_free=self.is_free,
            _masks=self.masks,
        )


_BUILDERS: WeakKeyDictionary[Case, _CausesBuilder] = WeakKeyDictionary()


def _averaging(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix that averages the phase voltages of which a meter gives only the mean.

    It is square over all measured quantities: the identity for the others, and zero for those with
    fewer than two readings. Also return the index of the first quantity of each distinct reading.
    """
    voltmeters, count = case.data.voltmeters, case.layout.rows.count
    leaders: dict[tuple[str, str], int] = {}
    leader = np.arange(count)
    for row, channel in enumerate(voltmeters):
        if channel.share < 1:
            leader[row] = leaders.setdefault((channel.key, channel.label), row)
    same = leader[:, None] == leader
    read = np.isfinite(case.values).sum(axis=0) > 1
    return same * read / same.sum(axis=0), np.unique(leader)


def unseen_gain(case: Case, power_gain: np.ndarray) -> np.ndarray:
    """Return the readings' change per W or var of unmetered power at each load.

    That is `power_gain` [measured quantity, P and Q of each load], but at a load that stands for
    unmetered demand, each watt also brings vars at a typical power factor.
    """
    gain, hidden = power_gain.copy(), 2 * np.flatnonzero(case.data.is_hidden)
    if len(hidden):
        gain[:, hidden] += USUAL_TAN_PHI * gain[:, hidden + 1]
    return gain


def guess_gain(case: Case, power_gain: np.ndarray) -> np.ndarray:
    """Return the readings' change per W or var of error in each load's guessed power.

    That is `power_gain` [measured quantity, P and Q of each load], except where a meter reads only
    the total of its phases: what one phase takes more, the others take less.
    """
    gain, data = power_gain.copy(), case.data
    for key in dict.fromkeys(load.key for load in data.loads if load.share < 1):
        for part in (0, 1):
            columns = data.columns_of(key)[part::2]
            if np.isfinite(data.power[:, columns]).any():
                gain[:, columns] -= gain[:, columns].mean(axis=1, keepdims=True)
    return gain
