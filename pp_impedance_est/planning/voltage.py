"""The power that each customer alone can add before some voltage is outside its limits."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .study import SIGNS, Study

DIRECTIONS = np.array([-1, 1])  # export and import, as consumption
POLISHING_SWEEPS = 14
SURE_STDS = 1.7  # one-sided 95%, for a deviation that is itself taken from a few dozen draws
METHOD_STD = 0.01  # of a headroom: a percentile of readings with noise, and one polished step


class Outsiders(NamedTuple):
    """Customers of other parts. Their voltage falls by the real part of `gain` times a current."""

    margins_volt: np.ndarray  # [low or high, step, outsider]
    gain_ohm: np.ndarray  # [outsider, phase], of the current that this part takes at its busbar
    names: np.ndarray  # [low or high, outsider]
    at_load: np.ndarray  # the load of this part whose voltage each one follows, or else -1
    volt_per_volt: np.ndarray  # by which it does

    @classmethod
    def none(cls, steps: int) -> Outsiders:
        names = np.empty((2, 0), object)
        return cls(np.zeros((2, steps, 0)), np.zeros((0, 3)), names, np.zeros(0, int), np.zeros(0))

    def beside(self, other: Outsiders) -> Outsiders:
        axes = (2, 0, 1, 0, 0)
        return Outsiders(
            *(np.concatenate([a, b], axis) for a, b, axis in zip(self, other, axes, strict=True))
        )

    def only(self, chosen: np.ndarray) -> Outsiders:
        margins, gain, names, at_load, ratio = self
        return Outsiders(
            margins[..., chosen], gain[chosen], names[:, chosen], at_load[chosen], ratio[chosen]
        )


class VoltageHeadroom(NamedTuple):
    """Each is [export or import, customer]."""

    watt: np.ndarray
    sure_watt: np.ndarray
    limit: np.ndarray  # 0 for the low one, 1 for the high one, and -1 where the voltage collapses
    binding: np.ndarray  # the name of the customer that reaches it


@dataclass(frozen=True, eq=False)
class Watch:
    """A study with all terminals whose voltage counts: its own, and then the outsiders."""

    study: Study
    outsiders: Outsiders

    @cached_property
    def margins_volt(self) -> np.ndarray:
        """[low or high, step, watcher]"""
        if not len(self.outsiders.at_load):
            return self.study.margins_volt
        return np.concatenate([self.study.margins_volt, self.outsiders.margins_volt], axis=2)

    @cached_property
    def names(self) -> np.ndarray:
        """[low or high, watcher]"""
        study = self.study
        names = np.array([customer.name for customer in study.customers], object)
        names = names[study.shares[:, study.watched].argmax(axis=0)] if len(names) else names
        return np.hstack([np.tile(names, (2, 1)), self.outsiders.names])

    @cached_property
    def phasors(self) -> np.ndarray:
        """By load: its mean voltage."""
        return self.study.volts.mean(axis=0, dtype=complex)

    def by_watcher(self, by_load: np.ndarray) -> np.ndarray:
        """Return [..., watcher] from the drops [..., load]; 0 for those that follow no load."""
        at_load, ratio = self.outsiders.at_load, self.outsiders.volt_per_volt
        followed = by_load[..., at_load] * ratio * (at_load >= 0)
        return np.concatenate([by_load[..., self.study.watched], followed], axis=-1)

    def drop_volt(self, gain_ohm: np.ndarray, amps: np.ndarray) -> np.ndarray:
        """Return [..., row, watcher]: first-order drops for the currents [row, load]."""
        turned = gain_ohm * np.exp(-1j * np.angle(self.phasors))[:, None]
        return self.by_watcher(-(amps @ turned.swapaxes(-1, -2)).real)

    def drop_above_volt(self, amps: np.ndarray) -> np.ndarray:
        """Return [row, watcher]: the drops that these currents cause outside, above the busbar."""
        study = self.study
        at_busbar = amps @ study.circuit.port_vector[: study.circuit.loads]
        outside = (at_busbar @ self.outsiders.gain_ohm.T).real
        return np.hstack([np.zeros((len(amps), len(study.watched))), outside])

    @cached_property
    def amp_per_watt(self) -> np.ndarray:
        """[customer, load]"""
        return self.study.shares / self.phasors.conj()

    @cached_property
    def gain_ohm(self) -> np.ndarray:
        loads = self.study.circuit.loads
        return self.study.response.v_gain[:loads, :loads]

    @cached_property
    def all_amp_per_watt(self) -> np.ndarray:
        """The same, with what the other loads draw more at the lower voltage, near peak demand."""
        study = self.study
        step = np.argsort(-study.s_va.real.sum(axis=1))[study.rank]
        relative = (self.amp_per_watt @ self.gain_ohm.T / study.volts[step]).conj()
        return self.amp_per_watt - relative * study.amps(step)

    @cached_property
    def volt_per_watt(self) -> np.ndarray:
        """[customer, watcher]: the drop per watt that is drawn."""
        amps = self.amp_per_watt
        return self.drop_volt(self.gain_ohm, amps) + self.drop_above_volt(amps)

    @cached_property
    def tightest_steps(self) -> np.ndarray:
        """[low or high, rank, watcher]: each one's steps of least margin, the last allowed last."""
        rank = self.study.rank
        by_watcher = np.ascontiguousarray(self.margins_volt.swapaxes(1, 2))  # sorts far quicker
        return np.argpartition(by_watcher, rank)[..., : rank + 1].swapaxes(1, 2)

    @cached_property
    def most_watt(self) -> np.ndarray:
        """By customer: about where its own voltage collapses, a quarter of its fault level."""
        ohm = np.abs(
            np.einsum("cl,lm,cm->c", self.amp_per_watt.conj(), self.gain_ohm, self.amp_per_watt)
        )
        return 1 / (4 * ohm + 1e-12)


def voltage_headroom(watch: Watch) -> VoltageHeadroom:
    """Return the headroom of a study's customers, with bounds if the study has draws."""
    rank, count = watch.study.rank, len(watch.study.customers)
    allowed, steps = _allowed_by_step(watch)
    order = np.argpartition(allowed, rank, axis=3)[..., rank]
    linear_watt = np.take_along_axis(allowed, order[..., None], 3)[..., 0]
    step = np.take_along_axis(steps[None, :, None], order[..., None], 3)[..., 0]
    exact_watt, watcher = _polished(watch, step, linear_watt)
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
    collapses = watt >= 0.999 * watch.most_watt
    found = VoltageHeadroom(
        watt, watt, np.where(collapses, -1, limit), np.where(collapses, "", binding)
    )
    return (
        found
        if watch.study.errors_ohm is None
        else found._replace(sure_watt=watt * _sure_share(watch))
    )


def _allowed_by_step(watch: Watch) -> tuple[np.ndarray, np.ndarray]:
    """Return the first-order power that each limit allows, [export or import, low or high,
    customer, k], at the steps [low or high, k] that are among any watcher's tightest."""
    tightest = [np.unique(steps) for steps in watch.tightest_steps]
    width = max(map(len, tightest))
    allowed = np.full((2, 2, len(watch.volt_per_watt), width), np.inf, np.float32)
    for side, steps in enumerate(tightest):
        per_margin = 1 / watch.margins_volt[side, steps].clip(1e-6)
        for way, direction in enumerate(DIRECTIONS):
            slope = (direction * SIGNS[side] * watch.volt_per_watt).astype(np.float32)
            # The largest ratio is kept, watcher by watcher, so that no third axis is held.
            steepest = np.zeros((len(slope), len(steps)), np.float32)
            for k in _candidates(slope, per_margin, watch.study.rank):
                np.maximum(steepest, slope[:, k, None] * per_margin[:, k], out=steepest)
            np.divide(1, steepest, out=allowed[way, side, :, : len(steps)], where=steepest > 1e-30)
    return allowed, np.array([np.resize(steps, width) for steps in tightest])


def _candidates(slope: np.ndarray, per_margin: np.ndarray, rank: int) -> list[int]:
    """Return the watchers that at some step allow a customer less than the tightest one does."""
    at_rank = np.partition(per_margin, -rank - 1, axis=0)[-rank - 1]
    least = (slope * at_rank).max(axis=1, keepdims=True).clip(1e-30)
    return np.flatnonzero((slope * per_margin.max(axis=0) >= least).any(axis=0)).tolist()


def _polished(
    watch: Watch, step: np.ndarray, linear_watt: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the power at which a power flow reaches each limit at its step, and the watcher there.

    All are [export or import, low or high, customer]. The power is set anew in each sweep.
    """
    study, (way, side, customer) = watch.study, np.indices(step.shape).reshape(3, -1)
    step, most_watt = step.ravel(), watch.most_watt[customer]
    watt = np.minimum(linear_watt.ravel(), most_watt).clip(1e-3)
    idle_volt, s_va = study.volts[step], study.s_va[step].astype(np.complex64)
    idle_size, idle_amp = np.abs(idle_volt), np.conj(s_va / idle_volt)
    per_margin = SIGNS[side, None] / watch.margins_volt[side, step].clip(1e-6)
    shares = (DIRECTIONS[way, None] * study.shares[customer]).astype(np.float32)
    gain, volts, size = watch.gain_ohm.T.astype(np.complex64), idle_volt, idle_size
    for _ in range(POLISHING_SWEEPS):
        per_volt = volts / (size * np.maximum(size, idle_size / 2))  # no deeper than the nose
        amps = (s_va.conj() + watt[:, None].astype(np.float32) * shares) * per_volt - idle_amp
        volts = idle_volt + amps @ gain
        size = np.abs(volts)
        drop_volt = watch.by_watcher(idle_size - size)
        if len(watch.outsiders.at_load):
            drop_volt = drop_volt + watch.drop_above_volt(amps)
        used = drop_volt * per_margin
        # Far from the first order, a whole step would swing to and fro.
        watt = np.minimum(watt * used.max(axis=1).clip(0.5, 2) ** -0.7, most_watt)
    return watt.reshape(2, 2, -1), used.argmax(axis=1).reshape(2, 2, -1)


def _sure_share(watch: Watch) -> np.ndarray:
    """Return [export or import, customer]: the lower bound at 95% over the likeliest headroom.

    Each draw moves all margins and slopes, and so may change which watcher binds.
    """
    study, last_steps = watch.study, watch.tightest_steps[:, -1]
    loads, count = np.r_[study.watched, watch.outsiders.at_load], watch.margins_volt.shape[2]
    ratio = np.r_[np.ones(len(study.watched)), watch.outsiders.volt_per_volt]
    slope = watch.volt_per_watt.astype(np.float32)
    drawn = slope + watch.drop_volt(
        study.gain_errors.astype(np.complex64), watch.amp_per_watt.astype(np.complex64)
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
            extremes = np.array([-used.min(axis=-1), used.max(axis=-1)])
            np.maximum(table, extremes[:: SIGNS[side]], out=table)
    floor = 1 / watch.most_watt
    shares = np.maximum(likeliest, floor)[:, None] / np.maximum(draws, floor)
    # Only draws that fall short count, since a margin that is nearly gone can only gain much.
    short_std = np.sqrt(2 * np.mean((1 - shares).clip(0) ** 2, axis=1))
    return (1 - SURE_STDS * np.hypot(short_std, METHOD_STD)).clip(0)
