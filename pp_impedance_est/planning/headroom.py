"""The headroom of a part's customers, and what parts pass to each other to find it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..errors import ConvergenceError
from ..network.tables import Network
from ..trust.outcome import Outcome
from .study import Study
from .thermal import Loading, Spare
from .voltage import DIRECTIONS, Outsiders, Watch, voltage_headroom

# The outside customers that a section checks, for each limit. Each costs a series of margins, and
# the rest have more margin for their drop, so they seldom bind.
MAX_OUTSIDERS = 24
_DIRECTION_NAMES, _LIMIT_NAMES = ("export", "import"), np.array(["low", "high", "collapse"], object)


class Margins(NamedTuple):
    """The smallest voltage margin of any customer in a part, on each phase of the part above."""

    per_unit: np.ndarray  # [low or high, step, phase]; infinite where there is nobody
    names: np.ndarray  # [low or high, phase]: the customer with the smallest margin


class Above(NamedTuple):
    """The rest of an area as one section sees it: supply impedance, customers and spare current."""

    supply_ohm: np.ndarray  # [3, 3], from the source to its boundary
    supply_errors_ohm: np.ndarray | None  # [draw, 3, 3]
    outsiders: Outsiders
    spare_amp: Spare  # by phase of its boundary


@dataclass(frozen=True, eq=False)
class Planning:
    """One part's headroom calculation, allowing for the parts above and below it."""

    study: Study
    network: Network
    outcome: Outcome
    below: dict[str, Margins]  # by the key of the customer that stands for each part
    above: Above | None = None

    def __post_init__(self) -> None:
        """Put the upstream network's impedance, and its random errors, in as the study's supply.

        This applies only to a subnetwork that was cut from a larger area, for which `above` is
        given.
        """
        if above := self.above:
            z_ohm, errors_ohm = self.study.z_ohm.copy(), self.study.errors_ohm
            z_ohm[0] = above.supply_ohm
            if errors_ohm is not None:
                errors_ohm = errors_ohm.copy()
                errors_ohm[:, 0] = above.supply_errors_ohm
            study = replace(self.study, z_ohm=z_ohm, errors_ohm=errors_ohm)
            object.__setattr__(self, "study", study)

    def watch(self, without: str = "") -> Watch:
        """Return the power-flow study with all customers whose voltage limits it must keep.

        They include customers of other subnetworks, upstream and downstream. `without` is the key
        of a downstream subnetwork whose customers are left out.
        """
        study, data = self.study, self.study.case.data
        outsiders = self.above.outsiders if self.above else Outsiders.none(len(study.s_va))
        for key, margins in self.below.items():
            loads = np.array(self.study.loads_of(key) if key != without else [], int)
            phases = [data.loads[load].port[1][0] for load in loads]
            margins_volt = margins.per_unit[..., phases] * data.area.supply.nominal_volt
            found = Outsiders(
                margins_volt,
                np.zeros((len(loads), 3)),
                margins.names[:, phases],
                loads,
                np.ones(len(loads)),
            )
            outsiders = outsiders.concatenate(found.select(np.isfinite(margins_volt[0, 0])))
        return Watch(study, outsiders)

    def margins(self) -> Margins:
        """Return the smallest voltage margins, low and high, of all customers here and downstream.

        They are in per unit, by step and by phase of the upstream network, and infinite for a phase
        without customers. The result also names the customers that come nearest to each limit.
        """
        watch, data = replace(self, above=None).watch(), self.study.case.data
        supply, loads = data.area.supply, np.r_[self.study.watched, watch.outsiders.at_load]
        margins_pu = watch.margins_volt / np.abs(watch.phasors[loads]).astype(np.float32)
        per_unit = np.full((2, len(self.study.s_va), 3), np.inf, np.float32)
        names, vectors = np.full((2, 3), "", object), self.study.circuit.port_vector[loads]
        # Behind a transformer that mixes the phases, a customer depends on every phase a little.
        # Only the phases that carry about a third of its power or more count.
        is_on_phase = (
            np.abs(vectors) @ np.abs(supply.draws[0].share).T > 0.3 if supply.draws else 0 * vectors
        )
        for phase in np.flatnonzero(is_on_phase.any(axis=0)):
            phase_margins_pu = margins_pu[..., is_on_phase[:, phase]]
            per_unit[..., phase] = phase_margins_pu.min(axis=2)
            names[:, phase] = watch.names[:, is_on_phase[:, phase]][
                [0, 1], phase_margins_pu.min(axis=1).argmin(axis=1)
            ]
        return Margins(per_unit, names)

    def loading(self) -> Loading:
        """Return the currents and ratings of this subnetwork's lines and transformer.

        A line that was given a cable type from the catalogue has that type's rating, if known.
        """
        typed = self.outcome.delivery.typed
        ratings = {key: new.new_type.rating_amp for key, new in typed.items() if new.new_type}
        return Loading.of(
            self.study, self.network, {k: amp for k, amp in ratings.items() if amp > 0}
        )

    def _spare_with_above(self, loading: Loading, amps: np.ndarray) -> Spare:
        """Return how many times each pattern of load currents can be added before an overload.

        `amps` is [pattern, load]. Lines and transformers count both here and upstream in the same
        area. The result is for export and import, and names the limiting element.
        """
        here = loading.spare(amps)
        if not self.above:
            return here
        at_boundary = np.abs(amps @ self.study.circuit.port_vector[: amps.shape[1]])
        with np.errstate(divide="ignore", invalid="ignore"):
            fits = np.where(
                at_boundary > 0, self.above.spare_amp.size[:, None] / at_boundary, np.inf
            )
        element = np.take_along_axis(self.above.spare_amp.element, fits.argmin(axis=2), 1)
        is_above = fits.min(axis=2) < here.size
        return Spare(
            np.minimum(here.size, fits.min(axis=2)), np.where(is_above, element, here.element)
        )

    def seen_from_section(self, key: str) -> Above:
        """Return what the downstream subnetwork `key` needs of the rest, for its hosting capacity.

        That is the impedance from the source to it with random samples of its error, the outside
        customers nearest to their voltage limits, and the current that can be added on the way
        before an overload.
        """
        watch, study, loads = self.watch(without=key), self.study, self.study.loads_of(key)
        placing = np.eye(3)[[study.case.data.loads[load].port[1][0] for load in loads]]
        by_phase = np.zeros((3, study.circuit.loads))
        by_phase[:, loads] = placing.T
        # Drops are real, so the complex gain needs those of a real and of an imaginary ampere.
        drops_volt = [
            watch.drop_volt(watch.gain_ohm, unit * by_phase)
            + watch.drop_above_volt(unit * by_phase)
            for unit in (1 + 0j, 1j)
        ]
        gain_ohm, count = (drops_volt[0] - 1j * drops_volt[1]).T, watch.margins_volt.shape[2]
        outsiders = Outsiders(
            watch.margins_volt, gain_ohm, watch.names, np.full(count, -1), np.zeros(count)
        )
        margin_used_per_amp = np.abs(gain_ohm).max(axis=1, initial=0) / watch.margins_volt.min(
            axis=1
        ).clip(1e-3)
        nearest = np.unique(np.argsort(-margin_used_per_amp, axis=1)[:, :MAX_OUTSIDERS])
        errors = None if study.errors_ohm is None else -by_phase @ study.gain_errors @ by_phase.T
        in_phase_amp = by_phase * np.exp(1j * np.angle(watch.phasors))
        return Above(
            -by_phase @ watch.gain_ohm @ by_phase.T,
            errors,
            outsiders.select(nearest),
            self._spare_with_above(self.loading(), in_phase_amp),
        )

    def columns(self) -> dict[str, np.ndarray]:
        """Return the columns of the hosting-capacity table, each with a value for every customer.

        They hold the kW that it can add as export and as import: by voltage, with a lower bound at
        95%, and by current rating. They also hold what limits each, the voltage limits, and the
        percentage of steps that are below and above them already.
        """
        watch, study = self.watch(), self.study
        found, spare = (
            voltage_headroom(watch),
            self._spare_with_above(self.loading(), watch.all_amp_per_watt),
        )
        # At the same current, a higher voltage carries more power. The correction is of first
        # order, so it is limited to a half.
        drop_per_watt = watch.relative_drop_per_watt.real
        thermal_watt = np.where(np.isfinite(spare.size), spare.size, np.nan)
        thermal_watt *= (1 - DIRECTIONS[:, None] * drop_per_watt * thermal_watt).clip(0.5, 1.5)
        columns: dict[str, np.ndarray] = {}
        for way, name in enumerate(_DIRECTION_NAMES):
            columns |= {
                f"{name}_kw": found.watt[way] / 1000,
                f"{name}_sure_kw": found.sure_watt[way] / 1000,
                f"{name}_limit": _LIMIT_NAMES[found.limit[way]],
                f"{name}_binding_customer": found.binding[way],
                f"{name}_thermal_kw": thermal_watt[way] / 1000,
                f"{name}_thermal_element": spare.element[way],
            }
        is_terminal_of = study.shares[:, study.watched] > 0
        for name, is_outside in zip(("below", "above"), study.margins_volt < 0, strict=True):
            ever = np.flatnonzero(is_outside.any(axis=1))
            columns[f"{name}_percent"] = (
                100 * (is_outside[ever] @ is_terminal_of.T).sum(axis=0) / len(is_outside)
            )
        first = study.shares.argmax(axis=1)
        columns |= dict(
            zip(("low_limit_volt", "high_limit_volt"), study.limits_volt[:, first], strict=True)
        )
        return columns

    def voltage_headroom_kw(self) -> np.ndarray:
        """Return [export or import, customer]: the kW that each can add within the voltage limits.

        Callers use this on the study of the uncorrected model. All is NaN if the power flow
        diverges.
        """
        try:
            return voltage_headroom(self.watch()).watt / 1000
        except ConvergenceError:
            return np.full((2, len(self.study.customers)), np.nan)
