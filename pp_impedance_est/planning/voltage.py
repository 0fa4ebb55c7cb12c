"""The power that each customer alone can add before some voltage is outside its limits."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .study import SIGNS, Study

DIRECTIONS = np.array([-1, 1])  # export and import, as consumption
# Each damped sweep leaves about 0.3 of the error where the drop is linear. The rest are for
# customers near voltage collapse, which converge more slowly.
REFINING_SWEEPS = 14
SETTLED_SHARE = 1e-3  # a headroom that a sweep changes by less is final: a tenth of METHOD_STD
BATCH_VALUES = 100_000  # worked out at once, so that they stay in the processor's cache
SURE_STDS = 1.7  # one-sided 95%, for a deviation that is itself taken from a few dozen draws
# The relative error of a headroom even with a perfect model: it is a percentile of noisy readings,
# and only one step gets a full power flow.
METHOD_STD = 0.01


class Outsiders(NamedTuple):
    """Customers of other parts, whose voltage limits also restrict this part's headroom.

    Their voltage falls by the real part of `gain_ohm` times a current.
    """

    margins_volt: np.ndarray  # [low or high, step, outsider]
    gain_ohm: np.ndarray  # [outsider, phase], of the current that this part takes at its busbar
    names: np.ndarray  # [low or high, outsider]
    at_load: np.ndarray  # the load of this part whose voltage each one follows, or else -1
    volt_per_volt: np.ndarray  # its drop per volt of drop at that load

    @classmethod
    def none(cls, steps: int) -> Outsiders:
        """Return an empty set of other subnetworks' customers, for this many time steps."""
        names = np.empty((2, 0), object)
        return cls(np.zeros((2, steps, 0)), np.zeros((0, 3)), names, np.zeros(0, int), np.zeros(0))

    def concatenate(self, other: Outsiders) -> Outsiders:
        """Return these customers of other subnetworks followed by the `other` ones."""
        axes = (2, 0, 1, 0, 0)
        return Outsiders(
            *(np.concatenate([a, b], axis) for a, b, axis in zip(self, other, axes, strict=True))
        )

    def select(self, chosen: np.ndarray) -> Outsiders:
        """Return the customers of other subnetworks that the mask or indices `chosen` select."""
        margins, gain, names, at_load, ratio = self
        return Outsiders(
            margins[..., chosen], gain[chosen], names[:, chosen], at_load[chosen], ratio[chosen]
        )


class VoltageHeadroom(NamedTuple):
    """The power that customers can add within the voltage limits, and what limits it.

    Each array is [export or import, customer]. `sure_watt` is a lower bound at 95%.
    """

    watt: np.ndarray
    sure_watt: np.ndarray
    limit: np.ndarray  # 0 for the low one, 1 for the high one, and -1 where the voltage collapses
    binding: np.ndarray  # the name of the customer that reaches it


@dataclass(frozen=True, eq=False)
class Watch:
    """A study with its watchers: all terminals whose voltage must stay within limits.

    The part's terminals come first, and then the customers of other parts.
    """

    study: Study
    outsiders: Outsiders

    @cached_property
    def margins_volt(self) -> np.ndarray:
        """Return [low or high, step, terminal]: each customer's voltage margin to each limit.

        This subnetwork's terminals come first, and then the customers of others that it affects.
        """
        if not len(self.outsiders.at_load):
            return self.study.margins_volt
        return np.concatenate([self.study.margins_volt, self.outsiders.margins_volt], axis=2)

    @cached_property
    def names(self) -> np.ndarray:
        """Return [low or high limit, terminal]: the customer's name for each checked voltage."""
        study = self.study
        names = np.array([customer.name for customer in study.customers], object)
        names = names[study.shares[:, study.watched].argmax(axis=0)] if len(names) else names
        return np.hstack([np.tile(names, (2, 1)), self.outsiders.names])

    @cached_property
    def phasors(self) -> np.ndarray:
        """Return each load's voltage phasor, averaged over the steps."""
        return self.study.volts.mean(axis=0).astype(complex)

    def by_watcher(self, by_load: np.ndarray) -> np.ndarray:
        """Map voltage drops [..., load] to the terminals whose limits are checked, [..., terminal].

        A customer of another subnetwork gets the scaled drop of the load here that feeds it, or 0
        if none does.
        """
        at_load, ratio = self.outsiders.at_load, self.outsiders.volt_per_volt
        watched = self.study.at_watched(by_load)
        if not len(at_load):
            return watched
        return np.concatenate([watched, by_load[..., at_load] * ratio * (at_load >= 0)], axis=-1)

    def drop_volt(self, gain_ohm: np.ndarray, amps: np.ndarray) -> np.ndarray:
        """Return the first-order drops in voltage magnitude that added load currents cause.

        `amps` is [pattern, load], and `gain_ohm` [..., load, load] has the voltages' sensitivities
        to them. The result is [..., pattern, terminal whose limits are checked].
        """
        turned = gain_ohm * np.exp(-1j * np.angle(self.phasors))[:, None].astype(gain_ohm.dtype)
        return self.by_watcher(-(amps @ turned.swapaxes(-1, -2)).real)

    def drop_above_volt(self, amps: np.ndarray) -> np.ndarray:
        """Return the voltage drops that load currents here cause at other subnetworks' customers.

        They act through the network upstream of the busbar. `amps` is [pattern, load], and the
        result is [pattern, terminal whose limits are checked], with 0 for this subnetwork's
        terminals.
        """
        study = self.study
        at_busbar = amps @ study.circuit.port_vector[: study.circuit.loads]
        outside = (at_busbar @ self.outsiders.gain_ohm.T).real
        return np.hstack([np.zeros((len(amps), len(study.watched))), outside])

    @cached_property
    def amp_per_watt(self) -> np.ndarray:
        """Return [customer, load]: the current that a customer draws per watt that it adds.

        The watt is split equally among its terminals, at their mean voltages. Other loads have 0.
        """
        return self.study.shares / self.phasors.conj()

    @cached_property
    def gain_ohm(self) -> np.ndarray:
        """Return [load, load]: the change of each load's voltage per ampere drawn at each load."""
        loads = self.study.circuit.loads
        return self.study.response.v_gain[:loads, :loads]

    @cached_property
    def all_amp_per_watt(self) -> np.ndarray:
        """Return [customer, load]: the change of every load's current per watt a customer adds.

        Beside the added current itself, it includes what all constant-power loads draw more as
        their voltage falls, at a step near peak demand.
        """
        study = self.study
        step = np.argsort(-study.s_va.real.sum(axis=1))[study.rank]
        relative = (self.amp_per_watt @ self.gain_ohm.T / study.volts[step]).conj()
        return self.amp_per_watt - relative * study.amps(step)

    @cached_property
    def volt_per_watt(self) -> np.ndarray:
        """Return [customer, terminal]: the voltage drop at each terminal per watt a customer adds.

        The drops are of first order. The terminals are all those whose voltage limits are checked.
        """
        amps = self.amp_per_watt
        return self.drop_volt(self.gain_ohm, amps) + self.drop_above_volt(amps)

    @cached_property
    def tightest_steps(self) -> np.ndarray:
        """Return [low or high, k, terminal]: the time steps with the smallest voltage margins.

        Along k, the worst 1% of steps, which may break the limit, come first in any order. The last
        is the next worst step, at which the limit must hold.
        """
        rank = self.study.rank
        by_watcher = np.ascontiguousarray(self.margins_volt.swapaxes(1, 2))  # sorts far quicker
        return np.argpartition(by_watcher, rank)[..., : rank + 1].swapaxes(1, 2)

    @cached_property
    def relative_drop_per_watt(self) -> np.ndarray:
        """Return, by customer, the complex relative drop of its voltage per watt that it adds."""
        return -(self.amp_per_watt.conj() @ self.gain_ohm * self.amp_per_watt).sum(axis=1)

    @cached_property
    def collapse_watt(self) -> np.ndarray:
        """Return, by customer, the added power at which its voltage would roughly collapse.

        That is a quarter of its short-circuit power.
        """
        return 1 / (4 * np.abs(self.relative_drop_per_watt) + 1e-12)


def voltage_headroom(watch: Watch) -> VoltageHeadroom:
    """Return the watts that each customer alone can export or import more within voltage limits.

    All customers' limits must hold in 99% of the steps, and the power is 0 if they do not already.
    It is capped at voltage collapse. The result names the limit that is reached, and the customer
    that reaches it. Its lower bound at 95% equals the power if the study has no random samples of
    its errors.
    """
    rank, count = watch.study.rank, len(watch.study.customers)
    allowed, steps = _allowed_by_step(watch)
    order = np.argpartition(allowed, rank, axis=3)[..., rank]
    linear_watt = np.take_along_axis(allowed, order[..., None], 3)[..., 0]
    step = np.take_along_axis(steps[None, :, None], order[..., None], 3)[..., 0]
    exact_watt, watcher = _refine_by_power_flow(watch, step, linear_watt)
    # The two limits are mostly reached at other steps, and all of those count together.
    with np.errstate(invalid="ignore", divide="ignore"):
        scaled = allowed * (exact_watt / linear_watt)[..., None]
    scaled = np.where(
        np.isfinite(linear_watt) & (linear_watt > 0), scaled.transpose(3, 0, 1, 2), exact_watt
    )
    watt = np.partition(np.vstack([scaled[:, :, 0], scaled[:, :, 1]]), rank, axis=0)[rank]
    limit = exact_watt.argmin(axis=1)
    binding = watch.names[limit, np.take_along_axis(watcher, limit[:, None], 1)[:, 0]]
    is_outside = watch.margins_volt < 0
    if is_outside.any(axis=(0, 2)).sum() > rank:
        side, worst = np.unravel_index(is_outside.sum(axis=1).argmax(), watch.names.shape)
        watt, limit, binding = (
            0 * watt,
            0 * limit + side,
            np.full((2, count), watch.names[side, worst]),
        )
    collapses = watt >= 0.999 * watch.collapse_watt
    found = VoltageHeadroom(
        watt, watt, np.where(collapses, -1, limit), np.where(collapses, "", binding)
    )
    return (
        found
        if watch.study.errors_ohm is None
        else found._replace(sure_watt=watt * _sure_share(watch))
    )


def _allowed_by_step(watch: Watch) -> tuple[np.ndarray, np.ndarray]:
    """Return the first-order watts that each customer can add before any voltage is at its limit.

    They are [export or import, low or high limit, customer, k], for k over the steps of least
    voltage margin, and infinite where that limit is never reached. The second array has those
    steps, [low or high limit, k].
    """
    tightest = [np.unique(steps) for steps in watch.tightest_steps]
    width = max(map(len, tightest))
    allowed = np.full((2, 2, len(watch.volt_per_watt), width), np.inf, np.float32)
    for side, steps in enumerate(tightest):
        per_margin = 1 / watch.margins_volt[side, steps].clip(1e-6)
        for way, direction in enumerate(DIRECTIONS):
            slope = (direction * SIGNS[side] * watch.volt_per_watt).astype(np.float32)
            steepest = np.zeros((len(slope), len(steps)), np.float32)
            watchers = _binding_candidates(slope, per_margin, watch.study.rank)
            batch = max(BATCH_VALUES // max(steepest.size, 1), 1)
            for first in range(0, len(watchers), batch):
                some = watchers[first : first + batch]
                ratios = slope.T[some][:, :, None] * per_margin.T[some][:, None]
                np.maximum(steepest, ratios.max(axis=0), out=steepest)
            np.divide(1, steepest, out=allowed[way, side, :, : len(steps)], where=steepest > 1e-30)
    return allowed, np.array([np.resize(steps, width) for steps in tightest])


def _binding_candidates(slope: np.ndarray, per_margin: np.ndarray, rank: int) -> list[int]:
    """Return the terminals that can be first to reach a voltage limit as a customer adds power.

    `slope` [customer, terminal] is the margin used per watt, `per_margin` [step, terminal] is one
    over the margin, and `rank` steps may break the limit. All other terminals can be skipped.
    """
    at_rank = np.partition(per_margin, -rank - 1, axis=0)[-rank - 1]
    least = (slope * at_rank).max(axis=1, keepdims=True).clip(1e-30)
    return np.flatnonzero((slope * per_margin.max(axis=0) >= least).any(axis=0)).tolist()


def _refine_by_power_flow(
    watch: Watch, step: np.ndarray, linear_watt: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the added watts at which a full power flow reaches each voltage limit at its `step`.

    Also return the index of the terminal that reaches it. All arrays are [export or import, low or
    high, customer]. The power starts at the first-order `linear_watt`, is adjusted in each sweep of
    the power flow, and is capped at voltage collapse.
    """
    study, (way, side, customer) = watch.study, np.indices(step.shape).reshape(3, -1)
    step, collapse_watt = step.ravel(), watch.collapse_watt[customer]
    watt = np.minimum(linear_watt.ravel(), collapse_watt).clip(1e-3)
    before_volt, conjugate_va = study.volts[step], study.s_va[step].astype(np.complex64).conj()
    before_size = np.abs(before_volt)
    before_amp, min_size = conjugate_va * before_volt / before_size**2, before_size / 2
    per_margin = SIGNS[side, None] / watch.margins_volt[side, step].clip(1e-6)
    shares = (DIRECTIONS[way, None] * study.shares[customer]).astype(np.float32)
    gain, volts, size = watch.gain_ohm.T.astype(np.complex64), before_volt, before_size
    settled_sweeps = 0  # one may be chance, since the voltages lag the power
    for _ in range(REFINING_SWEEPS):
        per_volt = volts * np.reciprocal(size * np.maximum(size, min_size))  # collapse is at half
        amps = (conjugate_va + watt[:, None].astype(np.float32) * shares) * per_volt - before_amp
        volts = before_volt + amps @ gain
        size = np.abs(volts)
        drop_volt = watch.by_watcher(before_size - size)
        if len(watch.outsiders.at_load):
            drop_volt = drop_volt + watch.drop_above_volt(amps)
        used = drop_volt * per_margin
        # The update is limited and damped, since a full one oscillates where drops are nonlinear.
        last_watt = watt
        watt = np.minimum(watt * used.max(axis=1).clip(0.5, 2) ** -0.7, collapse_watt)
        # A limit that takes twice the power of the other one does not bind, and need not settle.
        by_side = watt.reshape(2, 2, -1)
        may_bind = (by_side < 2 * by_side[:, ::-1]).ravel()
        moved = np.abs(watt - last_watt) > SETTLED_SHARE * watt
        settled_sweeps = 0 if (moved & may_bind).any() else settled_sweeps + 1
        if settled_sweeps == 2 and not (may_bind & (watt == collapse_watt)).any():
            break
    return watt.reshape(2, 2, -1), used.argmax(axis=1).reshape(2, 2, -1)


def _sure_share(watch: Watch) -> np.ndarray:
    """Return the factor that turns each customer's hosting capacity into its lower bound at 95%.

    The result is [export or import, customer]. Each random sample of the model's errors moves all
    voltage margins and sensitivities, and so may change which terminal reaches its limit first.
    """
    study, last_steps = watch.study, watch.tightest_steps[:, -1]
    loads, count = np.r_[study.watched, watch.outsiders.at_load], watch.margins_volt.shape[2]
    ratio = np.r_[np.ones(len(study.watched)), watch.outsiders.volt_per_volt]
    slope = watch.volt_per_watt.astype(np.float32)
    drawn = slope + watch.drop_volt(
        study.gain_errors.astype(np.complex64, copy=False), watch.amp_per_watt.astype(np.complex64)
    )
    likeliest, draws = np.zeros((2, len(slope))), np.zeros((2, *drawn.shape[:2]))
    for side, steps in enumerate(last_steps):
        margin_volt = watch.margins_volt[side, steps, range(count)].clip(1e-6)
        errors_volt = study.volt_errors(steps, loads.clip(0)) * np.where(loads < 0, 1, ratio)
        drawn_margin = (margin_volt + SIGNS[side] * errors_volt).clip(1e-6).astype(np.float32)
        for table, used in (
            (likeliest, slope / margin_volt),
            (draws, drawn / drawn_margin[:, None]),
        ):
            by_watcher = np.ascontiguousarray(np.moveaxis(used, -1, 0))  # is searched far quicker
            extremes = np.array([-by_watcher.min(axis=0), by_watcher.max(axis=0)])
            np.maximum(table, extremes[:: SIGNS[side]], out=table)
    floor = 1 / watch.collapse_watt
    shares = np.maximum(likeliest, floor)[:, None] / np.maximum(draws, floor)
    # Only draws that fall short count, since a margin that is nearly gone can only gain much.
    short_std = np.sqrt(2 * np.mean((1 - shares).clip(0) ** 2, axis=1))
    return (1 - SURE_STDS * np.hypot(short_std, METHOD_STD)).clip(0)
