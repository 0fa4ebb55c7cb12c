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

MOST_OUTSIDERS = 24  # for each limit; the rest have more margin for their drop
_WAYS, _LIMITS = ("export", "import"), np.array(["low", "high", "collapse"], object)


class Margins(NamedTuple):
    """What a part tells the one above: on each phase, the least margin of any customer in it."""

    per_unit: np.ndarray  # [low or high, step, phase]; infinite where there is nobody
    names: np.ndarray  # [low or high, phase]: whose it mostly is


class Above(NamedTuple):
    """What a section is told of the rest of its area."""

    supply_ohm: np.ndarray  # [3, 3], from the source to its hub
    supply_errors_ohm: np.ndarray | None  # [draw, 3, 3]
    outsiders: Outsiders
    spare_amp: Spare  # by phase of its hub


@dataclass(frozen=True, eq=False)
class Planning:
    """One part's study among its neighbours."""

    study: Study
    network: Network
    outcome: Outcome
    below: dict[str, Margins]  # by the key of the customer that stands for each part
    above: Above | None = None

    def __post_init__(self) -> None:
        if above := self.above:
            z_ohm, errors_ohm = self.study.z_ohm.copy(), self.study.errors_ohm
            z_ohm[0] = above.supply_ohm
            if errors_ohm is not None:
                errors_ohm = errors_ohm.copy()
                errors_ohm[:, 0] = above.supply_errors_ohm
            study = replace(self.study, z_ohm=z_ohm, errors_ohm=errors_ohm)
            object.__setattr__(self, "study", study)

    def watch(self, without: str = "") -> Watch:
        """Return the study with all outsiders, but for those of one part below."""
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
            outsiders = outsiders.beside(found.only(np.isfinite(margins_volt[0, 0])))
        return Watch(study, outsiders)

    def margins(self) -> Margins:
        """Return the least margins of this part and those below it, by phase above it."""
        watch, data = replace(self, above=None).watch(), self.study.case.data
        supply, loads = data.area.supply, np.r_[self.study.watched, watch.outsiders.at_load]
        margins_pu = watch.margins_volt / np.abs(watch.phasors[loads]).astype(np.float32)
        per_unit = np.full((2, len(self.study.s_va), 3), np.inf, np.float32)
        names, vectors = np.full((2, 3), "", object), self.study.circuit.port_vector[loads]
        # Behind a transformer that mixes the phases, each customer feels every phase a little.
        is_felt = (
            np.abs(vectors) @ np.abs(supply.draws[0].share).T > 0.3 if supply.draws else 0 * vectors
        )
        for phase in np.flatnonzero(is_felt.any(axis=0)):
            felt = margins_pu[..., is_felt[:, phase]]
            per_unit[..., phase] = felt.min(axis=2)
            names[:, phase] = watch.names[:, is_felt[:, phase]][
                [0, 1], felt.min(axis=1).argmin(axis=1)
            ]
        return Margins(per_unit, names)

    def loading(self) -> Loading:
        typed = self.outcome.delivery.typed
        ratings = {key: new.new_type.rating_amp for key, new in typed.items() if new.new_type}
        return Loading.of(
            self.study, self.network, {k: amp for k, amp in ratings.items() if amp > 0}
        )

    def _spare(self, loading: Loading, amps: np.ndarray) -> Spare:
        """Return how many times these currents fit, here and in the sections above."""
        here = loading.spare(amps)
        if not self.above:
            return here
        at_hub = np.abs(amps @ self.study.circuit.port_vector[: amps.shape[1]])
        with np.errstate(divide="ignore", invalid="ignore"):
            fits = np.where(at_hub > 0, self.above.spare_amp.size[:, None] / at_hub, np.inf)
        element = np.take_along_axis(self.above.spare_amp.element, fits.argmin(axis=2), 1)
        is_above = fits.min(axis=2) < here.size
        return Spare(
            np.minimum(here.size, fits.min(axis=2)), np.where(is_above, element, here.element)
        )

    def told(self, key: str) -> Above:
        """Return what the section that this customer stands for is told."""
        watch, study, loads = self.watch(without=key), self.study, self.study.loads_of(key)
        placing = np.eye(3)[[study.case.data.loads[load].port[1][0] for load in loads]]
        by_phase = np.zeros((3, study.circuit.loads))
        by_phase[:, loads] = placing.T
        # The real part of a complex gain takes its answers to a real and an imaginary ampere.
        answers = [
            watch.drop_volt(watch.gain_ohm, unit * by_phase)
            + watch.drop_above_volt(unit * by_phase)
            for unit in (1 + 0j, 1j)
        ]
        gain_ohm, count = (answers[0] - 1j * answers[1]).T, watch.margins_volt.shape[2]
        outsiders = Outsiders(
            watch.margins_volt, gain_ohm, watch.names, np.full(count, -1), np.zeros(count)
        )
        reach = np.abs(gain_ohm).max(axis=1, initial=0) / watch.margins_volt.min(axis=1).clip(1e-3)
        nearest = np.unique(np.argsort(-reach, axis=1)[:, :MOST_OUTSIDERS])
        errors = None if study.errors_ohm is None else -by_phase @ study.gain_errors @ by_phase.T
        in_phase_amp = by_phase * np.exp(1j * np.angle(watch.phasors))
        return Above(
            -by_phase @ watch.gain_ohm @ by_phase.T,
            errors,
            outsiders.only(nearest),
            self._spare(self.loading(), in_phase_amp),
        )

    def columns(self) -> dict[str, np.ndarray]:
        """Return the columns of the headroom table, for the study's customers."""
        watch, study = self.watch(), self.study
        found, spare = voltage_headroom(watch), self._spare(self.loading(), watch.all_amp_per_watt)
        # At the same current, a higher voltage carries more power.
        own_ohm = -np.einsum(
            "cl,lm,cm->c", watch.amp_per_watt.conj(), watch.gain_ohm, watch.amp_per_watt
        )
        thermal_watt = np.where(np.isfinite(spare.size), spare.size, np.nan)
        thermal_watt *= (1 - DIRECTIONS[:, None] * own_ohm.real * thermal_watt).clip(0.5, 1.5)
        columns: dict[str, np.ndarray] = {}
        for way, name in enumerate(_WAYS):
            columns |= {
                f"{name}_kw": found.watt[way] / 1000,
                f"{name}_sure_kw": found.sure_watt[way] / 1000,
                f"{name}_limit": _LIMITS[found.limit[way]],
                f"{name}_binding_customer": found.binding[way],
                f"{name}_thermal_kw": thermal_watt[way] / 1000,
                f"{name}_thermal_element": spare.element[way],
            }
        is_own = study.shares[:, study.watched] > 0
        for name, is_outside in zip(("below", "above"), study.margins_volt < 0, strict=True):
            ever = np.flatnonzero(is_outside.any(axis=1))
            columns[f"{name}_percent"] = (
                100 * (is_outside[ever] @ is_own.T).sum(axis=0) / len(is_outside)
            )
        first = study.shares.argmax(axis=1)
        columns |= dict(
            zip(("low_limit_volt", "high_limit_volt"), study.limits_volt[:, first], strict=True)
        )
        return columns

    def recorded_kw(self) -> np.ndarray:
        """Return [export or import, customer] by this study; NaN if it cannot carry the demand."""
        try:
            return voltage_headroom(self.watch()).watt / 1000
        except ConvergenceError:
            return np.full((2, len(self.study.customers)), np.nan)
