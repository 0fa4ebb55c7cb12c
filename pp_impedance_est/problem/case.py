"""An area's readings and network, with the corrections that have been made to either."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..meters.bound.measurements import FEED, Measurements
from ..meters.bound.noise import Noise, class_noise
from ..meters.bound.pseudo import fill_powers
from .events import Event
from .feed import Feed, linear_drop_volt
from .layout import Layout
from .options import Options
from .previous import Previous
from .rows import row_gains
from .timing import Timing

# A meter within this share of the longest path's impedance is at the busbar: the drop up to it is
# negligible beside the feeder's.
MAX_HEAD_PATH_SHARE = 1e-3


@dataclass(frozen=True)
class Certainty:
    """The confidence in a change of phase, joint or switch, and the places that fit as well."""

    confidence: float
    alternatives: tuple[str, ...] = ()


@dataclass(frozen=True)
class Suspicion:
    """An edit of the network that is likely, but not proven."""

    key: str  # of the line or the switch
    kind: str  # "service", "route" or "switch"
    before: str
    after: str
    certainty: Certainty

    @classmethod
    def of_switch(cls, key: str, closed: bool, certainty: Certainty) -> Suspicion:
        """Return a likely but unproven finding that a switch's state is opposite to the model's.

        `closed` is the suspected true state.
        """
        before, after = ("open", "closed") if closed else ("closed", "open")
        return cls(key, "switch", before, after, certainty)


@dataclass(frozen=True, eq=False)
class Case:
    """One area's readings and network, as recorded and as corrected so far, with the options."""

    data: Measurements  # as corrected so far
    recorded: Measurements  # its area and channels are the record's
    options: Options
    filled_power: np.ndarray  # [step, P and Q of each load], without gaps
    guess_std: np.ndarray  # of those powers; 0 for a reading
    timing: Timing = field(default_factory=Timing)
    events: tuple[Event, ...] = ()
    certainty: Mapping[str, Certainty] = field(default_factory=dict)  # by moved line or switch
    phase_confidence: Mapping[str, float] = field(default_factory=dict)  # by rephased element
    suspicions: tuple[Suspicion, ...] = ()
    unphased: frozenset[str] = frozenset()  # single-phase customers whose element has no phase
    feed: Feed | None = None  # where the busbar's voltage is implied from behind a transformer
    previous: Previous | None = None  # what an earlier result knows of the area
    _layout: list[Layout] = field(default_factory=list)  # shared by cases on the same circuit

    @classmethod
    def of(cls, data: Measurements, options: Options) -> Case:
        """Bundle an area's readings, network and options as a `Case` with no corrections yet.

        Missing powers are filled in with guesses.
        """
        stated = options.voltage_sampling
        timing = Timing() if stated == "auto" else Timing(stated)
        return cls(data, data, options, *fill_powers(data), timing)

    def with_data(self, data: Measurements) -> Case:
        """Return this area's estimation inputs with other readings and network, `data`.

        The guesses for missing powers and the reduced circuit are redone only if their inputs
        changed.
        """
        if data is self.data:
            return self
        old, case = self.data, replace(self, data=data)
        guesses = [
            (version.loads, version.filled_q, version.tan_phi_shift) for version in (data, old)
        ]
        if data.power is not old.power or guesses[0] != guesses[1]:
            power, std = fill_powers(data)
            case = replace(case, filled_power=power, guess_std=std)
        if (data.area, data.loads, data.voltmeters) != (old.area, old.loads, old.voltmeters):
            case = replace(case, _layout=[])
        return case

    @property
    def layout(self) -> Layout:
        """Return the area's reduced circuit with its meters.

        The layout is built on first use, so that a batch of edits reduces the area only once.
        """
        if not self._layout:
            self._layout.append(Layout(self.data, self.options))
        return self._layout[0]

    def without_caches(self) -> Case:
        """Return a smaller copy of an area's estimation inputs, for use after the fit.

        Cached arrays are dropped, and so is what an earlier period's result knew of the impedances.
        """
        case = replace(self, previous=None, _layout=[self.layout.without_caches()])
        for name in {"noise", "has_head_meter"} & vars(self).keys():  # small, and slow to work out
            vars(case)[name] = vars(self)[name]
        return case

    def as_recorded(self) -> Case:
        """Return a copy with the corrected readings, but the network as the user's model has it.

        Corrections of phases, connections and switches are undone, and detected events are dropped.
        """
        if not self.is_edited:
            return self
        old = self.recorded
        data = replace(self.data, area=old.area, loads=old.loads, voltmeters=old.voltmeters)
        return replace(self.with_data(data), events=())

    @cached_property
    def is_edited(self) -> bool:
        """Return whether any phase, connection or switch now differs from the user's model.

        A failed or repaired cable joint, or a switching, found during the period also counts.
        """
        old, new = self.recorded, self.data
        return bool(self.events) or (old.area, old.voltmeters) != (new.area, new.voltmeters)

    @cached_property
    def remaining_ohm(self) -> np.ndarray:
        """Return [segment, 3, 3]: the resistance added by cable joints failing in the period."""
        return self._joints_ohm(sign=1)

    @cached_property
    def initial_ohm(self) -> np.ndarray:
        """Return [segment, 3, 3]: the extra resistance that cable joints had before repair."""
        return self._joints_ohm(sign=-1)

    def _joints_ohm(self, sign: int) -> np.ndarray:
        """Return [segment, 3, 3]: the extra resistance of faulty cable joints.

        `sign` 1 takes those that failed during the period, and -1 those that were repaired.
        """
        segments = self.layout.grid.segments
        added_ohm = np.zeros((len(segments), 3, 3))
        for event in self.events:
            has_joint = [any(line.key == event.lines[0].key for line in s.lines) for s in segments]
            added_ohm[has_joint] += replace(event, size_ohm=sign * event.size_ohm).remaining_ohm
        return added_ohm

    @cached_property
    def power(self) -> np.ndarray:
        """Return [step, P and Q of each load] in W and var, aligned in time with the voltages.

        Gaps are filled, and neighbouring intervals are mixed as the voltage sampling requires.
        """
        return self.timing.aligned_power(self.data, self.filled_power)

    @cached_property
    def values(self) -> np.ndarray:
        """Return [step, measured quantity]: the voltages and line flows to fit; NaN where missing.

        The voltage effect of events, such as failed cable joints, is subtracted. A busbar voltage
        that was computed from meters beyond the transformer is redone with the transformer's
        corrected R and X.
        """
        data = self.data
        flow = np.where(self.layout.rows.flow_mix.any(axis=1), data.flow, np.nan)
        values = np.hstack([data.volts, flow])
        for event in self.events:
            values[:, : len(data.voltmeters)] -= event.effect_volt
        if self.feed:
            drop_volt = np.tensordot(self.feed.factors, self.transformer_drop_volt, 1)
            values[:, data.rows_of(FEED)] += self.feed.recorded_drop_volt - drop_volt
        return values

    @cached_property
    def transformer_drop_volt(self) -> np.ndarray:
        """Return [R or X, step, busbar terminal]: the drops across the transformer's R and its X.

        R and X are uncorrected. The drops apply where the busbar's voltage is not measured, but
        computed from the primary side's.
        """
        assert self.feed is not None
        terminals = [self.data.voltmeters[row].port[1] for row in self.data.rows_of(FEED)]
        return self.feed.rest_volt + linear_drop_volt(self.data, self.power, terminals)

    @cached_property
    def recorded_gain(self) -> np.ndarray:
        """Return the readings' sensitivities to the loads' powers, at the uncorrected impedances.

        The result is [measured quantity, P and Q of each load], per W or var.
        """
        return row_gains(self.layout.circuit, self.layout.grid.z_ohm, self.layout.rows)[0]

    @property
    def seen_guess_std(self) -> np.ndarray:
        """Return [step, P and Q of each load]: the standard deviations of the guessed powers.

        A power that was measured has 0. Steps without any voltage reading enter no fit and are left
        out, unless that is all of them.
        """
        steps = self.data.voltage_steps
        return self.guess_std[steps] if 0 < len(steps) < len(self.guess_std) else self.guess_std

    @cached_property
    def guessed_columns(self) -> np.ndarray:
        """Return, for P and Q of each load, whether it is guessed at over half of the steps.

        A power is guessed where no meter reads it. Only steps with a voltage reading count. Gaps in
        the other powers are separate unknowns of the fit.
        """
        return (self.seen_guess_std > 0).mean(axis=0) > 0.5

    @cached_property
    def noise(self) -> Noise:
        """Return the readings' standard deviations, as the meters' accuracy class implies them."""
        return class_noise(self.data, self.options.accuracy_class)

    @cached_property
    def head_rows(self) -> np.ndarray:
        """Return, for each measured voltage, whether its meter is electrically at the busbar.

        That is within 0.1% of the longest path's cable impedance.
        """
        layout, grid = self.layout, self.layout.grid
        # OpenDSS gives a switch a milliohm, which is no distance.
        is_cable = [any(line.adjustable for line in segment.lines) for segment in grid.segments[1:]]
        size_ohm = (np.abs(grid.z_ohm[1:]).max(axis=(1, 2)) * is_cable) @ grid.on_path[1:]
        return (
            size_ohm[layout.circuit.port_bus[layout.rows.port]]
            <= MAX_HEAD_PATH_SHARE * size_ohm.max()
        )

    @cached_property
    def has_head_meter(self) -> bool:
        """Return whether the busbar's voltage is measured on every phase of the supply.

        A voltmeter counts only if it has over a quarter as many readings as the most complete one.
        """
        read = np.isfinite(self.data.volts).sum(axis=0)
        # A meter with few readings leaves the source unknown at most steps.
        ports = self.layout.rows.port[self.head_rows & (read > read.max(initial=0) / 4)]
        seen = np.abs(self.layout.circuit.port_vector[ports]).sum(axis=0)
        return bool(seen[list(self.data.area.supply.phases)].all())

    @property
    def fixed_source(self) -> bool:
        """Return whether the source voltage is taken from the model instead of being estimated.

        That needs the option source="fixed", and is never so behind a voltage regulator or where
        other areas share the upstream network.
        """
        area = self.data.area
        moved_by_others = area.shares_upstream or area.supply.regulated
        return self.options.source == "fixed" and not moved_by_others

    @property
    def independent_source(self) -> bool:
        """Return whether fast changes of the source voltage count as independent of the loads here.

        That is so unless the voltage is fixed, regulated or measured at the busbar.
        """
        return not (self.fixed_source or self.data.area.supply.regulated or self.has_head_meter)

    def hidden_by_source(self, source_is_free: bool) -> frozenset[int]:
        """Return the indices of the adjustable segments that lie on the path to every voltmeter.

        Their drop cannot be told from a change of a source voltage that is estimated freely at each
        step. The set is empty without `source_is_free`, and in a meshed network.
        """
        layout = self.layout
        if not source_is_free or not layout.grid.radial:
            return frozenset()
        read = layout.rows.port[np.isfinite(self.data.volts).any(axis=0)]
        shared = layout.grid.on_path[:, layout.circuit.port_bus[read]].all(axis=1)
        return frozenset(np.flatnonzero(shared).tolist()) & frozenset(layout.adjustable)

    @cached_property
    def unobservable_segments(self) -> frozenset[int]:
        """Return the segments whose drop cannot be told from a change of the source voltage.

        These lie on the path to every voltmeter. The set is empty in a meshed network, and where
        the source is fixed or assumed independent of the loads.
        """
        return self.hidden_by_source(not (self.fixed_source or self.independent_source))
