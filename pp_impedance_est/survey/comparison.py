"""Judges a recorded and a corrected model against the same readings, changing neither."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial

from ..checks.screens.outliers import without_outliers
from ..checks.topology.hidden import with_current_between_busbars
from ..errors import ConvergenceError, InputError
from ..fitting.fitted import Fitted, Setup, first_fit
from ..fitting.residuals.comparison import log_likelihood
from ..fitting.residuals.misfit import misfit_of
from ..fitting.steps import sample_steps
from ..network.areas import Area
from ..network.areas import apply_corrections as corrected_area
from ..network.tables import Corrections, LineChange, Network
from ..problem.case import Case
from ..problem.errors.causes import causes_of
from ..trust.doubts import Doubt, doubts_about_circuit
from ..trust.outcome import Learnt, Outcome
from ..trust.validation import Validation, held_out_fit, is_better, trial_of
from ..trust.verdicts import Judgement, Verdict
from .boundaries.readings import with_feed, with_parts_below
from .coupling import compute_coupling
from .joining import join_parts
from .parts.estimator import Part, estimate_part
from .survey import Survey


def compare_models(recorded: Survey, corrected: Survey) -> list[Outcome]:
    """Judge by subnetwork whether the model `corrected` fits the readings better than `recorded`.

    Returns their outcomes with the verdicts, and changes neither model. Raises InputError if an
    area's customers cannot be matched between the two; customers that moved between areas can.
    """
    cut = recorded.in_sections(), corrected.in_sections()
    if [area.buses for area in cut[0].areas] == [area.buses for area in cut[1].areas]:
        recorded, corrected = cut
    parts: list[Part] = []
    recorded_areas = _recorded_areas(recorded, corrected)
    corrected, coupling = compute_coupling(corrected)
    for place, area in enumerate(corrected.areas):
        below, above = coupling.around(area)
        old = (
            recorded.case(recorded_areas[area], below)
            if area in recorded_areas and area.lines
            else None
        )
        if area.lines and (
            old is None or _channel_names(old) != _channel_names(corrected.case(area, below))
        ):
            raise InputError(
                f"{corrected.model.origin}: area {area.name} has other customers than in "
                f"{recorded.model.origin}. Give two versions of the same network."
            )
        if old:
            old = with_feed(with_parts_below(old, below), above)
        parts.append(
            estimate_part(corrected.job(place, below, above), partial(_judge_against_record, old))
        )
    return join_parts(corrected, parts)


def _recorded_areas(recorded: Survey, corrected: Survey) -> dict[Area, Area]:
    """Return a map from each area of the corrected model to its counterpart in the original one.

    Areas are matched by their buses, or else by name, and left out without a match. If both models
    have the same customers but an area's customers or number of supplies differ, its counterpart is
    the corrected area with the original impedances.
    """
    by_buses = {area.buses: area for area in recorded.areas}
    by_name = {area.name: area for area in recorded.areas}
    is_same_network = _customer_keys(recorded.network) == _customer_keys(corrected.network)
    found = {}
    for area in corrected.areas:
        old = by_buses.get(area.buses) or by_name.get(area.name)
        is_alike = old and (_customer_keys(old), len(old.supplies)) == (
            _customer_keys(area),
            len(area.supplies),
        )
        if is_same_network and not is_alike:
            old = _with_recorded_lines(area, recorded)
        if old:
            found[area] = old
    return found


def _customer_keys(tables: Area | Network) -> set[str]:
    """Return the keys of the customers in an area or a network."""
    return {customer.key for customer in tables.customers}


def _with_recorded_lines(area: Area, recorded: Survey) -> Area:
    """Return a corrected area with its lines' impedances set back to those of the original model.

    Lines that are new or on other phases keep theirs. Where customers have moved between areas,
    only the impedances can be compared.
    """
    network = recorded.network
    old = {line.key: line for line in (*network.lines, *network.open_switches)}
    changes = {
        line.key: LineChange(old[line.key].z_ohm, None)
        for line in area.lines
        if line.key in old and old[line.key].phases == line.phases
    }
    return corrected_area(area, Corrections(lines=changes))


def _channel_names(case: Case) -> list[tuple[str, str]]:
    """Return (meter name, phase label) of a case's loads, voltmeters and flow meters, in order.

    Two cases with equal lists can exchange their readings. A load's label is empty.
    """
    data = case.data
    read = [(c.meter, c.label) for c in data.voltmeters] + [(f.meter, f.label) for f in data.flows]
    return [(load.meter, "") for load in data.loads] + read


def _with_readings_of(case: Case, other: Case) -> Case:
    """Return the estimation problem `case` with the readings and data-check findings of `other`."""
    names = ("power", "volts", "flow", "findings", "filled_q")
    return case.with_data(replace(case.data, **{name: getattr(other.data, name) for name in names}))


def _judge_against_record(old: Case | None, new: Case) -> Outcome:
    """Return an area's outcome, with a verdict on whether model `new` fits better than `old`.

    Both keep their impedances and are judged on the same readings. The verdict is "improved",
    "unchanged", "doubtful" if `new` is worse or the circuit is in doubt, or "not estimated" if
    `old` is None or voltages are lacking. Raises ConvergenceError if neither model can carry the
    demand.
    """
    if old is None or len(new.data.voltage_steps) < 2:
        reason = "it has no line or no meter that reads voltage"
        return Outcome.as_recorded(new, Judgement(Verdict.NOT_ESTIMATED, reason))
    old = with_current_between_busbars(old)  # as the screens have done for the new one
    steps, fits = sample_steps(new, new.data.voltage_steps), list[Fitted]()
    for case in (_with_readings_of(old, new), new):
        with suppress(ConvergenceError):
            fits.append(first_fit(case, steps, Setup("lle", frozenset(case.layout.adjustable))))
    if not fits:
        raise ConvergenceError("Neither model can carry the metered demand. Check the units.")
    # The better model tells how the readings err; both are then judged on the same ones.
    best = without_outliers(max(fits, key=lambda fitted: log_likelihood(fitted.fit)))
    old, new = (_with_readings_of(case, best.case) for case in (old, new))
    before, after = (
        held_out_fit(case, best.errors.with_causes(causes_of(case, z_ohm)), z_ohm, steps)
        for case, z_ohm in ((old, old.layout.grid.z_ohm), (new, new.layout.grid.z_ohm))
    )
    if is_better(after, before):
        judgement = Judgement(Verdict.IMPROVED, "the corrected model fits these readings better")
    else:
        is_worse = is_better(before, after)
        reason = (
            f"the corrected model {'fits these readings worse' if is_worse else 'is no better'}"
        )
        warning = str(Doubt(reason, "Keep the recorded model."))
        judgement = Judgement(
            Verdict.DOUBTFUL if is_worse else Verdict.UNCHANGED, reason, (warning,)
        )
    if judgement.verdict != Verdict.DOUBTFUL:
        judgement = judgement.with_doubts(list(doubts_about_circuit(best, misfit_of(best))))
    return replace(
        Outcome.as_recorded(new, judgement),
        validation=Validation(trial_of(before, steps), trial_of(after, steps)),
        learnt=Learnt.by(best),
    )
