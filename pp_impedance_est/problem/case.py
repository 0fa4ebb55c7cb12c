"""An area's readings on its circuit, with what has been mended in either."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..meters.bound.measurements import FEED, Measurements
from ..meters.bound.noise import Noise, class_noise
from ..meters.bound.pseudo import filled
from .events import Event
from .feed import Feed, linear_drop_volt
from .layout import Layout
from .options import Options
from .previous import Previous
from .rows import row_gains
from .timing import Timing

HEAD_SHARE = 1e-3  # of the longest path: a meter this near the busbar is at the busbar


@dataclass(frozen=True)
class Certainty:
    """How sure a change of phase, joint or switch is, and the places that fit as well."""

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
        before, after = ("open", "closed") if closed else ("closed", "open")
        return cls(key, "switch", before, after, certainty)


@dataclass(frozen=True, eq=False)
class Case:
    data: Measurements  # as mended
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
        stated = options.voltage_sampling
        timing = Timing() if stated == "auto" else Timing(stated)
        return cls(data, data, options, *filled(data), timing)

    def with_data(self, data: Measurements) -> Case:
        if data is self.data:
            return self
        old, case = self.data, replace(self, data=data)
        guesses = [(own.loads, own.filled_q, own.tan_phi_shift) for own in (data, old)]
        if data.power is not old.power or guesses[0] != guesses[1]:
            power, std = filled(data)
            case = replace(case, filled_power=power, guess_std=std)
        if (data.area, data.loads, data.voltmeters) != (old.area, old.loads, old.voltmeters):
            case = replace(case, _layout=[])
        return case

    @property
    def layout(self) -> Layout:
        """Built when first asked for, so that a batch of edits reduces the area once."""
        if not self._layout:
            self._layout.append(Layout(self.data, self.options))
        return self._layout[0]

    def lightened(self) -> Case:
        """Without what was worked out for fitting, which a finished area need not hold."""
        return replace(self, previous=None, _layout=[self.layout.lightened()])

    def as_recorded(self) -> Case:
        """The mended readings on the network as the record has it."""
        if not self.is_edited:
            return self
        old = self.recorded
        data = replace(self.data, area=old.area, loads=old.loads, voltmeters=old.voltmeters)
        return replace(self.with_data(data), events=())

    @cached_property
    def is_edited(self) -> bool:
        """Whether any phase, connection, switch or joint is not as recorded."""
        old, new = self.recorded, self.data
        return bool(self.events) or (old.area, old.voltmeters) != (new.area, new.voltmeters)

    @cached_property
    def remaining_ohm(self) -> np.ndarray:
        """[segment, 3, 3]: what the joints that failed have added by the end of the period."""
        return self._joints_ohm(sign=1)

    @cached_property
    def initial_ohm(self) -> np.ndarray:
        """[segment, 3, 3]: what the joints that were mended added before that."""
        return self._joints_ohm(sign=-1)

    def _joints_ohm(self, sign: int) -> np.ndarray:
        segments = self.layout.grid.segments
        added_ohm = np.zeros((len(segments), 3, 3))
        for event in self.events:
            has_it = [any(line.key == event.lines[0].key for line in s.lines) for s in segments]
            added_ohm[has_it] += replace(event, size_ohm=sign * event.size_ohm).remaining_ohm
        return added_ohm

    @cached_property
    def power(self) -> np.ndarray:
        """The powers that the voltages answer to."""
        return self.timing.felt(self.data, self.filled_power)

    @cached_property
    def values(self) -> np.ndarray:
        """[step, row]: the readings without what events added to them; NaN where missing."""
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
        """Return [R or X, step, row of the feed]: the drops in the transformer as recorded."""
        assert self.feed is not None
        terminals = [self.data.voltmeters[row].port[1] for row in self.data.rows_of(FEED)]
        return self.feed.rest_volt + linear_drop_volt(self.data, self.power, terminals)

    @cached_property
    def recorded_gain(self) -> np.ndarray:
        """[row, P and Q of each load]: per W or var, with the impedances as recorded."""
        return row_gains(self.layout.circuit, self.layout.grid.z_ohm, self.layout.rows)[0]

    @property
    def seen_guess_std(self) -> np.ndarray:
        """`guess_std` at the steps that have a voltage, if any has: no others enter a fit."""
        steps = self.data.seen_steps
        return self.guess_std[steps] if 0 < len(steps) < len(self.guess_std) else self.guess_std

    @cached_property
    def guessed_columns(self) -> np.ndarray:
        """The powers guessed at most steps; gaps in the others are unknowns of their own."""
        return (self.seen_guess_std > 0).mean(axis=0) > 0.5

    @cached_property
    def noise(self) -> Noise:
        return class_noise(self.data, self.options.accuracy_class)

    @cached_property
    def head_rows(self) -> np.ndarray:
        """By voltage row: whether it reads the busbar."""
        layout, grid = self.layout, self.layout.grid
        # OpenDSS gives a switch a milliohm, which is no distance.
        is_cable = [any(line.adjustable for line in own.lines) for own in grid.segments[1:]]
        size_ohm = (np.abs(grid.z_ohm[1:]).max(axis=(1, 2)) * is_cable) @ grid.on_path[1:]
        return size_ohm[layout.circuit.port_bus[layout.rows.port]] <= HEAD_SHARE * size_ohm.max()

    @cached_property
    def has_head_meter(self) -> bool:
        read = np.isfinite(self.data.volts).sum(axis=0)
        ports = self.layout.rows.port[self.head_rows & (read > read.max(initial=0) / 4)]
        seen = np.abs(self.layout.circuit.port_vector[ports]).sum(axis=0)
        return bool(seen[list(self.data.area.supply.phases)].all())

    @property
    def fixed_source(self) -> bool:
        area = self.data.area
        moved_by_others = area.shares_upstream or area.supply.regulated
        return self.options.source == "fixed" and not moved_by_others

    @property
    def independent_source(self) -> bool:
        """Whether the source is taken to move independently of this area's load steps."""
        return not (self.fixed_source or self.data.area.supply.regulated or self.has_head_meter)

    def hidden_by_source(self, source_is_free: bool) -> frozenset[int]:
        """The segments that all meters share, for which a free source can stand in."""
        layout = self.layout
        if not source_is_free or not layout.grid.radial:
            return frozenset()
        read = layout.rows.port[np.isfinite(self.data.volts).any(axis=0)]
        shared = layout.grid.on_path[:, layout.circuit.port_bus[read]].all(axis=1)
        return frozenset(np.flatnonzero(shared).tolist()) & frozenset(layout.adjustable)

    @cached_property
    def unseen(self) -> frozenset[int]:
        return self.hidden_by_source(not (self.fixed_source or self.independent_source))
