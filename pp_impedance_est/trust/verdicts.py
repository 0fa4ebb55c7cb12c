"""Say in plain words how far to trust an area's result."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from ..errors import list_names
from ..meters.bound.columns import median
from ..problem.case import Case
from ..problem.unknowns.constraints import MAX_RECORD_FACTOR, MIN_RECORD_FACTOR
from .delivery import Delivery
from .deviations import ImpedanceStd, self_ohm
from .doubts import Doubt

# Of the median path's resistance. Above it the 95% interval is about a quarter either way, so the
# readings cannot confirm the record, and "unchanged" would claim too much.
MAX_RELATIVE_STD = 0.12


class Verdict(StrEnum):
    """The one-word result of an area's estimate, listed with the one that matters most first."""

    DOUBTFUL = "doubtful"
    IMPROVED = "improved"
    UNCHANGED = "unchanged"
    NOT_ESTIMATED = "not estimated"


@dataclass(frozen=True)
class Judgement:
    """An area's verdict, with the reason for it and the warnings for the user."""

    verdict: Verdict
    reason: str
    warnings: tuple[str, ...] = ()
    faults: tuple[str, ...] = ()  # those of the warnings that are the texts of errors

    def with_doubts(self, doubts: Sequence[Doubt]) -> Judgement:
        """Return this judgement turned "doubtful" by these reasons for distrust, or self if none.

        The first becomes the verdict's reason, and all go before the present warnings.
        """
        if not doubts:
            return self
        return Judgement(Verdict.DOUBTFUL, doubts[0].what, (*map(str, doubts), *self.warnings))


def judgement_of(
    case: Case, delivery: Delivery, is_won: bool, impedance_std: ImpedanceStd
) -> Judgement:
    """Return the verdict on a subnetwork's estimate, with its reason and the warnings.

    `is_won` is whether the corrected impedances beat the input model's on held-out steps. The first
    of these that applies is the verdict, though `with_doubts` may still overrule it:

    - improved, if they won, or the lines were inferred from the readings;
    - doubtful, if the user gets them although they lost;
    - improved, if a phase, connection or switch was corrected, or a faulty cable joint found;
    - not estimated, if the median path's resistance is uncertain by over 12%;
    - unchanged.
    """
    path_ohm = case.layout.circuit.path_impedance_ohm(delivery.z_ohm)[0].real
    relative_std = median(impedance_std.path_ohm.real / np.maximum(path_ohm, 1e-9))
    warnings = (
        *_source_warnings(case, relative_std),
        *_other_warnings(case, delivery, impedance_std),
    )
    if case.data.area.is_drawn:
        return Judgement(Verdict.IMPROVED, "the lines that the record lacks were drawn", warnings)
    if is_won:
        return Judgement(
            Verdict.IMPROVED, "the corrected model fits held-out readings better", warnings
        )
    if delivery.method:
        doubt = Doubt(
            "the corrected model is no better than the record", "Keep the recorded model."
        )
        return Judgement(Verdict.DOUBTFUL, doubt.what, (str(doubt), *warnings))
    if relative_std > MAX_RELATIVE_STD and not case.is_edited:
        reason = "too little load or too few steps: no correction beats the record"
        return Judgement(Verdict.NOT_ESTIMATED, reason, warnings)
    if case.is_edited:
        reason = (
            "the corrected connections fit the readings better, and their impedances need no change"
        )
        return Judgement(Verdict.IMPROVED, reason, warnings)
    reason = "the recorded impedances fit held-out readings as well as any correction"
    return Judgement(Verdict.UNCHANGED, reason, warnings)


def _source_warnings(case: Case, relative_std: float) -> Iterator[str]:
    """Yield up to two warnings for the user about the supply voltage.

    One is that it was not held fixed although the options ask for that. The other is that no meter
    reads the busbar, unless the supply is held fixed. That one quotes `relative_std`, the median
    relative standard deviation of the resistances from busbar to load.
    """
    if case.options.source == "fixed" and not case.fixed_source:
        yield "The source was not held fixed, because a regulator or other demand moves it."
    if case.fixed_source or case.has_head_meter:
        return
    if not case.independent_source:
        how = "lines that all customers share cannot be told from the source"
    elif not case.data.area.supply.draws and not case.data.area.supply.stiff:
        how = "the first lines rest on the impedance of the model's source"
    elif case.data.area.supply.stiff:
        how = "the model has no transformer either, so any real one is counted into the first line"
    else:
        how = "the first lines rest on the model's transformer impedance"
    yield (
        f"No meter reads the busbar's voltage: {how}. Path resistances are uncertain by about "
        f"{relative_std:.1%}; a meter at the busbar would narrow that."
    )


def _other_warnings(case: Case, delivery: Delivery, impedance_std: ImpedanceStd) -> Iterator[str]:
    """Yield the remarks on the readings, and warnings on guessed phases and extreme resistances.

    A resistance is extreme if the readings determine it, and it lies near the least or greatest
    multiple of the input model's value that the fit allows.
    """
    grid = case.layout.grid
    yield from case.data.remarks
    guessed = {c.terminals for c in case.data.area.customers if c.listing and not c.phase_known}
    if len(guessed) == 1 and len(grid.supply.phases) == 3 and len(case.data.area.customers) > 1:
        yield (
            "All listed homes were put on one phase, as their voltages show no others. If they "
            "have three phases each, give abc as their phase in the meter list."
        )
    if case.unphased:
        yield (
            f"{len(case.unphased)} customers are single-phase, which their elements cannot say. "
            "They were estimated on the phases in phase_changes, whose letters only a head meter "
            "can settle. Make them asymmetric loads to get the same power flow."
        )
    if not delivery.method:
        return
    before, after = (self_ohm(case, z_ohm).real for z_ohm in (grid.z_ohm, delivery.z_ohm))
    # A resistance near a bound counts as driven to it, since the prior holds it back a little.
    at_bound = [
        grid.segments[k].free_lines[0].name
        for k in sorted(delivery.estimated & impedance_std.alone)
        if not 3 * MIN_RECORD_FACTOR * before[k] < after[k] < 0.9 * MAX_RECORD_FACTOR * before[k]
        if not grid.segments[k].free_lines[0].drawn  # its record was only a sketch
    ]
    if at_bound:
        yield (
            "A resistance was driven to its bound, which no real cable explains. Check where the "
            f"meters beyond {list_names(at_bound)} are connected."
        )
