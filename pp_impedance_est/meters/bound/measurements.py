"""The readings of one area, each tied to the conductors that it was taken on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from ...network.areas import Area, apply_corrections
from ...network.circuit import Port
from ...network.tables import Corrections, Terminal, terminal_vector
from .population import Population

HIDDEN_PREFIX = (
    "hidden."  # begins the key of a load that the model lacks; it comes after all others
)
LEVEL_STEPS = 200  # enough for a voltage level, which only has to be right to a tenth
FEED = "feed"  # the key of the busbar's voltage as the meters of all other parts imply it

Order = tuple[int, ...]  # the phase that each of a, b and c turns out to be


@dataclass(frozen=True)
class Channel:
    """One measured quantity's place: its element, meter, phase label, bus and terminal."""

    key: str  # of the customer, bus, line or transformer
    meter: str  # "" where there is none
    label: str
    port: Port
    share: float = 1.0  # below 1 where one reading stands for several phases


@dataclass(frozen=True)
class FlowChannel:
    """A metered P and Q from a bus into a line, or into the busbar where `line` is None."""

    meter: str
    label: str
    bus: str
    phases: tuple[int, ...]
    line: str | None


@dataclass(frozen=True)
class Finding:
    """Something wrong with a meter, and what was done about it."""

    meter: str
    reason: str
    readings: int
    detail: str


@dataclass(frozen=True, eq=False)
class Measurements:
    """One area's powers, voltages and flows, as arrays [step, column] with NaN for gaps.

    In `power` and `flow`, P (W) and Q (var) alternate. A voltage row is a column of `volts`.
    """

    area: Area
    times: pd.DatetimeIndex
    loads: tuple[Channel, ...]  # every terminal of every customer, in the area's order
    power: np.ndarray
    voltmeters: tuple[Channel, ...]
    volts: np.ndarray
    flows: tuple[FlowChannel, ...]
    flow: np.ndarray
    population: Population
    # By load whose power is inferred: the standard deviation of P, plus j times that of Q.
    power_std_va: Mapping[int, np.ndarray] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    filled_q: frozenset[int] = frozenset()  # loads whose Q was made from a power factor
    tan_phi_shift: float = 0.0  # added to Q over P wherever Q is guessed
    remarks: tuple[str, ...] = ()  # on the readings as a whole
    # By part below whose voltage is among the `volts`: its `Boundary.std_ohm`.
    boundary_std_ohm: Mapping[str, float] = field(default_factory=dict)
    # By capacitor here or below whose states are unknown: its Q by load. `power` has half of it.
    switched_var: Mapping[str, np.ndarray] = field(default_factory=dict)
    capacitor_states: Mapping[str, np.ndarray] = field(default_factory=dict)  # as found, by step

    @cached_property
    def nominal_volt(self) -> np.ndarray:
        """Return the no-load voltage across each voltmeter's terminal."""
        vectors = np.array([terminal_vector(c.port[1]) for c in self.voltmeters]).reshape(-1, 3)
        return np.abs(vectors @ self.area.supply.v_volt)

    @cached_property
    def interval(self) -> pd.Timedelta:
        """Return the median time between steps; NaT if there is only one step."""
        return _interval_and_ticks(self.times.asi8.tobytes(), self.times.unit)[0]

    @cached_property
    def voltage_steps(self) -> np.ndarray:
        """Return the indices of the time steps at which at least one voltage is known."""
        return np.flatnonzero(np.isfinite(self.volts).any(axis=1))

    @cached_property
    def ticks(self) -> np.ndarray:
        """Return each step's time in whole intervals since the first, so that gaps show."""
        return _interval_and_ticks(self.times.asi8.tobytes(), self.times.unit)[1]

    def shifted_or_same(self, shift: int) -> np.ndarray:
        """Return, for each time step, the index of the step `shift` intervals later.

        Where the data have no such step, the step's index itself is given.
        """
        steps = np.arange(len(self.times))
        later = self.shifted(steps, shift)
        return np.where(later < 0, steps, later)

    def shifted(self, steps: np.ndarray, shift: int | np.ndarray) -> np.ndarray:
        """Return the indices of the steps `shift` intervals after `steps`; -1 where none exists."""
        wanted = self.ticks[steps] + shift
        if self.ticks[-1] == len(self.ticks) - 1:  # no gaps
            return np.where((wanted >= 0) & (wanted < len(self.ticks)), wanted, -1)
        found = np.searchsorted(self.ticks, wanted).clip(max=len(self.ticks) - 1)
        return np.where(self.ticks[found] == wanted, found, -1)

    @cached_property
    def _indices_by_key(self) -> tuple[dict[str, list[int]], ...]:
        """Return two maps from an element's key: to its voltmeters' indices, and to its loads'."""
        rows: dict[str, list[int]] = {}
        loads: dict[str, list[int]] = {}
        for places, channels in ((rows, self.voltmeters), (loads, self.loads)):
            for k, channel in enumerate(channels):
                places.setdefault(channel.key, []).append(k)
        return rows, loads

    def name_of(self, row: int) -> str:
        """Return the name, for messages, of the customer whose voltage is column `row` of `volts`.

        An area fed from this one counts as a customer. Any other voltage is called "busbar" and the
        name of this subnetwork.
        """
        names = (c.name for c in self.area.customers if c.key == self.voltmeters[row].key)
        return next(names, "") or f"busbar {self.area.name}"

    def rows_of(self, key: str) -> list[int]:
        """Return the indices of the voltmeters on the element with this key."""
        return self._indices_by_key[0].get(key, [])

    def columns_of(self, key: str) -> list[int]:
        """Return the indices of the P and Q columns of `power` for the customer with this key."""
        return [2 * k + q for k in self._indices_by_key[1].get(key, []) for q in (0, 1)]

    @property
    def loads_by_meter(self) -> tuple[list[str], np.ndarray]:
        """Return the metered customers' keys, and [load, customer], which is 1 at their loads."""
        of_loads = np.array([load.key for load in self.loads], str)
        keys = list(dict.fromkeys(load.key for load in self.loads if load.meter))
        return keys, (of_loads[:, None] == np.array(keys, str)) * 1.0

    @cached_property
    def guessed_q(self) -> np.ndarray:
        """Return, by load, whether its Q is a guess rather than a measurement.

        It is if the load has readings of P but none of Q, or if its Q comes from instantaneous
        readings while its P is an interval mean.
        """
        no_p, no_q = np.isnan(self.power).all(axis=0).reshape(-1, 2).T
        is_guessed = no_q & ~no_p
        is_guessed[list(self.filled_q)] = True
        return is_guessed

    @cached_property
    def is_hidden(self) -> np.ndarray:
        """Return, by load, whether it is unmetered demand that was inferred from the voltages."""
        return np.array([load.key.startswith(HIDDEN_PREFIX) for load in self.loads], bool)

    def same_meter_columns(self, rows: int) -> np.ndarray:
        """Return a mask [voltage, column of `power`]: whether both belong to the same customer.

        The mask has `rows` rows, and any beyond the voltmeters are False.
        """
        same_meter = np.zeros((rows, self.power.shape[1]), bool)
        for row, channel in enumerate(self.voltmeters):
            same_meter[row, self.columns_of(channel.key)] = True
        return same_meter

    @cached_property
    def is_balanced(self) -> bool:
        """Return whether the customers' meters give only three-phase totals and mean voltages."""
        by_phase = (
            c.share == 1
            for c in (*self.loads, *self.voltmeters)
            if c.meter and self.columns_of(c.key)
        )
        return any(c.meter for c in self.loads) and not any(by_phase)

    def load_at_voltmeter(self, row: int) -> int:
        """Return the index of the load at voltmeter `row`'s terminal.

        Failing that, return the first load of the same customer, or -1 if there is none.
        """
        channel = self.voltmeters[row]
        loads = self._indices_by_key[1].get(channel.key, [-1])
        return next((k for k in loads if k >= 0 and self.loads[k].port == channel.port), loads[0])

    @cached_property
    def is_meter(self) -> np.ndarray:
        """Return, by voltage, whether a real meter reads it.

        The others are pseudo-measurements, computed from the meters of neighbouring subnetworks.
        """
        return np.array([bool(voltmeter.meter) for voltmeter in self.voltmeters], bool)

    def with_voltmeters(self, channels: Sequence[Channel], volts: np.ndarray) -> Measurements:
        """Return the measurements with further voltmeters and their `volts` [step, channel]."""
        volts = np.hstack([self.volts, volts])
        return replace(self, voltmeters=(*self.voltmeters, *channels), volts=volts)

    def with_capacitor_states(self, states: Mapping[str, np.ndarray]) -> Measurements:
        """Return the measurements with switched capacitors' Q set by their `states`.

        A state is the fraction of each step for which the capacitor is on. It replaces the default
        of one half. States of capacitors that are already set, or unknown here, are ignored.
        """
        if not (states := {key: states[key] for key in self.switched_var if key in states}):
            return self
        power = self.power.copy()
        for key, is_on in states.items():
            full_var = self.switched_var[key]
            power[:, 1 : 2 * len(full_var) : 2] += np.outer(is_on - 0.5, full_var)
        return replace(
            self,
            power=power,
            switched_var={k: var for k, var in self.switched_var.items() if k not in states},
            capacitor_states={**self.capacitor_states, **states},
        )

    @cached_property
    def switched_std_var(self) -> np.ndarray:
        """Return, by load, the standard deviation of Q (var) from capacitors of unknown state.

        Each counts with five times its full Q, which leaves that Q all but free.
        """
        variance = np.zeros(len(self.loads))
        for full_var in self.switched_var.values():
            # It switches with the demand, so it is left all but free rather than taken as random.
            variance[: len(full_var)] += (5 * full_var) ** 2
        return np.sqrt(variance)

    def with_meter_findings(self, *findings: Finding) -> Measurements:
        """Return the measurements with these findings about meters appended."""
        return replace(self, findings=(*self.findings, *findings))

    def with_remark(self, remark: str) -> Measurements:
        """Return the measurements with a remark on the readings as a whole appended."""
        return replace(self, remarks=(*self.remarks, remark))

    def set_aside(
        self, reason: str, detail: str, volts: np.ndarray | None, loads: np.ndarray | None = None
    ) -> Measurements:
        """Return the measurements with the masked readings set to NaN, and a report for each meter.

        The masks are `volts` [step, voltmeter] and `loads` [step, load]; None masks nothing. Each
        meter affected gets a `Finding` with `reason`, `detail` and its number of masked steps.
        """
        steps: dict[str, np.ndarray] = {}
        changes = {}
        for name, channels, mask in (
            ("volts", self.voltmeters, volts),
            ("power", self.loads, loads),
        ):
            if mask is None or not mask.any():
                continue
            for k in np.flatnonzero(mask.any(axis=0)):
                steps[channels[k].meter] = steps.get(channels[k].meter, False) | mask[:, k]
            cells = mask if name == "volts" else mask.repeat(2, axis=1)
            changes[name] = np.where(cells, np.nan, getattr(self, name))
        if not changes:
            return self
        findings = (Finding(m, reason, int(hit.sum()), detail) for m, hit in steps.items() if m)
        return replace(self, **changes).with_meter_findings(*findings)  # type: ignore[arg-type]

    def rephased(self, orders: Mapping[str, Order], line_phases: Mapping[str, int]) -> Measurements:
        """Return the measurements with customers, their meters and lines moved to other phases.

        By element key, `orders` gives the new phase of each of a, b and c, and `line_phases` a
        line's new leading phase.
        """

        def moved(channel: Channel) -> Channel:
            """Return a load or voltmeter on its customer's new phases, or as it is if they stay."""
            if channel.key not in orders:
                return channel
            bus, terminal = channel.port
            return replace(channel, port=(bus, reordered_terminal(terminal, orders[channel.key])))

        terminals = {
            c.key: tuple(reordered_terminal(terminal, orders[c.key]) for terminal in c.terminals)
            for c in self.area.customers
            if c.key in orders
        }
        return replace(
            self,
            area=apply_corrections(self.area, Corrections({}, terminals, dict(line_phases))),
            loads=tuple(map(moved, self.loads)),
            voltmeters=tuple(map(moved, self.voltmeters)),
        )


@lru_cache(maxsize=4)
def _interval_and_ticks(times: bytes, unit: str) -> tuple[pd.Timedelta, np.ndarray]:
    """Return the median interval of times (int64, in `unit`), and each one's count of intervals.

    The result is cached and read-only, since all areas share their times.
    """
    gaps = np.diff(stamps := np.frombuffer(times, np.int64))
    if not len(gaps):
        return pd.NaT, np.zeros(len(stamps), int)
    usual = int(np.median(gaps))
    ticks = np.r_[0, np.cumsum(np.maximum((gaps / usual).round(), 1))].astype(int)
    ticks.flags.writeable = False
    return pd.Timedelta(usual, unit), ticks


def reordered_terminal(terminal: Terminal, order: Order) -> Terminal:
    """Return the terminal with each phase p replaced by `order[p]`; the neutral stays."""
    one, other = ((*order, 3)[conductor] for conductor in terminal)
    return one, other


def typical_volt(volts: np.ndarray) -> np.ndarray:
    """Return the median of the positive voltages along the first axis, or NaN where none is.

    For speed it is taken from a sample of the steps, unless the sample has no reading.
    """
    found = np.full(volts.shape[1:], np.nan)
    for sample in (volts[:: len(volts) // LEVEL_STEPS + 1], volts):
        if len(sample) and np.isnan(found).any():
            ranked = np.sort(np.where(sample > 0, sample, np.nan), axis=0)
            middle = np.take_along_axis(ranked, (sample > 0).sum(axis=0, keepdims=True) // 2, 0)[0]
            found = np.where(np.isnan(found), middle, found)
    return found


def port_nominal_volt(area: Area, terminal: Terminal) -> float:
    """Return the magnitude of the area's source voltage across a terminal, such as a-n or a-b."""
    return float(abs(terminal_vector(terminal) @ area.supply.v_volt))
