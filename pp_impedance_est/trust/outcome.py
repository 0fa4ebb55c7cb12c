"""The result of one area's estimate, and the corrections to the model that follow from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..checks.feeding.transformers import TransformerLikelihood, transformer_evidence
from ..fitting.fitted import Fitted
from ..fitting.residuals.unmetered import UnmeteredDemand, unmetered_demand
from ..network.areas import Area
from ..network.reduction import divide_among_lines
from ..network.tables import Corrections, LineChange, Terminal, leading_phase
from ..problem.case import Case
from ..problem.errors.covariance import ErrorModel
from ..problem.previous import PseudoMeasurements
from ..problem.problem import Solution
from .delivery import Delivery
from .deviations import ImpedanceStd, impedance_std_of_record
from .model_error import ModelError, error_of_record
from .transformer import TransformerFit
from .validation import Validation
from .verdicts import Judgement, Verdict


@dataclass(frozen=True, eq=False)
class Learnt:
    """What a fit has found besides the impedances: meter errors, unmetered demand, transformer."""

    errors: ErrorModel
    noise_volt: np.ndarray  # by voltmeter
    offset_volt: np.ndarray
    unmetered: tuple[UnmeteredDemand, ...]
    transformer: TransformerLikelihood | None  # where other parts imply the voltage behind it

    @classmethod
    def by(cls, fitted: Fitted) -> Learnt:
        """Return what a fit has found besides the line impedances.

        That is the error model, each meter's noise and offset, unmetered demand, and the likelihood
        of the transformer's impedance.
        """
        offset_volt = fitted.fit.offsets[: len(fitted.noise_volt)]
        errors = replace(fitted.errors)  # without the matrices that it has worked out
        unmetered = tuple(unmetered_demand(fitted))
        transformer = transformer_evidence(fitted) if fitted.case.feed else None
        return cls(errors, fitted.noise_volt, offset_volt, unmetered, transformer)


@dataclass(frozen=True, eq=False)
class Solved:
    """The solution of the final problem, and the steps that it was solved on."""

    solution: Solution
    steps: np.ndarray
    search: Mapping[int, float] = field(default_factory=dict)  # held-out objective by count


@dataclass(frozen=True)
class Path:
    """The impedance from the busbar to a point: as recorded, as delivered, and its deviation."""

    before_ohm: complex
    after_ohm: complex
    std_ohm: complex

    def in_series_with(self, above: Path | None) -> Path:
        """Return this path in series with the path `above`, or unchanged if that is None.

        The impedances add, and the standard deviations of R and of X add in quadrature.
        """
        if above is None:
            return self
        one, other = self.std_ohm, above.std_ohm
        std_ohm = complex(np.hypot(one.real, other.real), np.hypot(one.imag, other.imag))
        return Path(self.before_ohm + above.before_ohm, self.after_ohm + above.after_ohm, std_ohm)


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """The whole result for one area or section: impedances, uncertainty, verdict and findings."""

    case: Case
    judgement: Judgement
    delivery: Delivery
    impedance_std: ImpedanceStd
    model_error: ModelError
    validation: Validation = field(default_factory=Validation)
    learnt: Learnt | None = None
    solved: Solved | None = None
    # Edits that reach into another area, and that its recorded area already has.
    adopted: Corrections = field(default_factory=Corrections)
    paths_to_boundary: Mapping[Terminal, Path] = field(default_factory=dict)  # of a section
    transformer: TransformerFit = field(default_factory=TransformerFit)
    level_error_volt: float = np.nan  # the mean reading less the delivered model's power flow
    # Per unit, from the model's source: the bound on the error, and the size of the correction.
    from_source_pu: tuple[float, float] = (np.nan, np.nan)
    busbar_volt: np.ndarray | None = None  # [step, phase], as all meters give it
    for_next_period: PseudoMeasurements | None = None  # by `segment_ids`
    headroom: Mapping[str, np.ndarray] | None = None  # columns, one of them the keys

    @classmethod
    def as_recorded(cls, case: Case, judgement: Judgement) -> Outcome:
        """Return the outcome of an area that keeps its recorded impedances, with no estimate."""
        return cls(
            case=case,
            judgement=judgement,
            delivery=Delivery(case.layout.grid.z_ohm),
            impedance_std=impedance_std_of_record(case),
            model_error=error_of_record(case),
        )

    @property
    def area(self) -> Area:
        """Return the subnetwork as the input model gives it, before any correction."""
        return self.case.recorded.area

    @property
    def verdict(self) -> Verdict:
        """Return the area's verdict: improved, unchanged, doubtful or not estimated."""
        return self.judgement.verdict

    @cached_property
    def z_ohm(self) -> np.ndarray:
        """Return the impedances that the user gets, corrected or not, [segment, 3, 3], in ohms.

        They hold at the end of the period, and so include the extra resistance of failed cable
        joints.
        """
        return self.delivery.z_ohm + self.case.remaining_ohm

    def corrections(self) -> Corrections:
        """Return all changes to write into the user's model for this area.

        They are the line impedances, phases, reconnections, switch states and transformer, and the
        reason for a doubtful verdict.
        """
        old, new = self.area, self.case.data.area
        before = {line.key: line for line in (*old.lines, *old.open_switches)}
        pairs = [(before[line.key], line) for line in (*new.lines, *new.open_switches)]
        were_open, are_open = ({line.key for line in area.open_switches} for area in (old, new))
        reconnections = {}
        for was, now in pairs:
            if lost := {was.from_bus, was.to_bus} - {now.from_bus, now.to_bus}:
                (bus,) = lost
                reconnections[now.key] = bus, now.other_end(was.other_end(bus))
        for key, (recorded_bus, bus) in self.adopted.reconnections.items():
            reconnections[key] = recorded_bus, reconnections.get(key, (bus, bus))[1]
        is_doubtful = self.verdict == Verdict.DOUBTFUL
        found = Corrections(
            lines=self._line_changes(),
            terminals={
                now.key: now.terminals
                for was, now in zip(old.customers, new.customers, strict=True)
                if was.terminals != now.terminals and now.key not in self.case.unphased
                if now.kind != "area"
            },
            line_phases={
                now.key: leading_phase(now.phases) for was, now in pairs if was.phases != now.phases
            },
            reconnections=reconnections,
            switches={key: key in were_open for key in sorted(were_open ^ are_open)},
            doubts={old.name: self.judgement.reason} if is_doubtful else {},
        )
        change = self.transformer.change
        transformers = dict.fromkeys(old.supply.element_keys, change) if change else {}
        return self.adopted.merged(found, Corrections(transformers=transformers))

    def _line_changes(self) -> dict[str, LineChange]:
        """Return the new impedance of each changed line, by key.

        The estimate for lines in series is divided among them. A line that was matched to a
        catalogue's cable type takes that type's impedance instead. A failed joint's extra
        resistance is added to its likeliest line.
        """
        delivery, segments = self.delivery, self.case.layout.grid.segments
        lines: dict[str, LineChange] = {}
        for k in sorted(delivery.estimated):
            lines |= divide_among_lines(
                segments[k], delivery.z_ohm[k] - segments[k].z_fixed_ohm, delivery.method == "lle"
            )
        lines |= delivery.typed
        for event in (event for event in self.case.events if event.remaining_ohm.any()):
            line = event.lines[0]
            lines[line.key] = LineChange(
                lines.get(line.key, line).z_ohm + event.remaining_ohm, None
            )
        return lines
