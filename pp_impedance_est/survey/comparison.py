"""Two given models against the same readings."""

from __future__ import annotations

from dataclasses import replace

from ..checks.outliers import screened_by_model
from ..errors import ConvergenceError, InputError
from ..fitting.learning import with_noise
from ..fitting.sampling import WINDOW_STEPS, thinned
from ..network.areas import Area
from ..problem.study import Study
from ..trust.outcome import DOUBTFUL, IMPROVED, NOT_ESTIMATED, UNCHANGED, Outcome
from ..trust.uncertainty import uncertainty
from ..trust.validation import is_better, state_fit, trial
from ..trust.verdicts import add_doubts
from .walk import Survey


def compared(recorded: Survey, corrected: Survey) -> list[Outcome]:
    recorded.drawn = corrected.drawn
    areas = {area.name: area for area in recorded.areas}

    def judge(area: Area, new: Study) -> Outcome:
        old = recorded.study(areas[area.name]) if area.name in areas else None
        if old is None or _channels(old) != _channels(new):
            raise InputError(
                f"{corrected.model.origin}: area {area.name} has other customers than in "
                f"{recorded.model.origin}. Give two versions of the same network."
            )
        return _judged(area, old, new)

    return corrected.outcomes(judge)


def _channels(study: Study) -> list[tuple[str, str]]:
    data = study.data
    read = [(c.meter, c.label) for c in data.voltmeters] + [(f.meter, f.label) for f in data.flows]
    return [(load.meter, "") for load in data.loads] + read


def _tuned(study: Study) -> Study | None:
    """With the noise that this model leaves; None where it cannot carry the demand."""
    steps = thinned(study.data.seen_steps, 1000)
    try:
        for _ in range(3):
            study = with_noise(study, state_fit(study, study.z_ohm, steps), steps)
    except ConvergenceError:
        return None
    return study


def _judged(area: Area, old: Study, new: Study) -> Outcome:
    outcome = Outcome(
        area, new, NOT_ESTIMATED, "it has no line or no meter that reads voltage", new.z_ohm,
        uncertainty(new, new.z_ohm),
    )  # fmt: skip
    if not area.lines or not len(new.data.seen_steps):
        return outcome
    tuned = [study for study in map(_tuned, (old, new)) if study]
    if not tuned:
        raise ConvergenceError("Neither model can carry the metered demand. Check the units.")
    # The better model tells which readings are bad; both are then judged on the same ones.
    best = min(tuned, key=lambda study: study.noise.volt.mean())
    best = screened_by_model(best, best.z_ohm)
    sound = {name: getattr(best.data, name) for name in ("power", "volts", "flow", "findings")}
    learnt = {"noise": best.noise, "source_step_covariance": best.source_step_covariance}
    old, new = (replace(s.with_data(replace(s.data, **sound)), **learnt) for s in (old, new))  # type: ignore[arg-type]
    steps = thinned(new.data.seen_steps, WINDOW_STEPS)
    before, after = (trial(study, study.z_ohm, steps) for study in (old, new))
    outcome.study, outcome.before, outcome.after = new, before, after
    if after and (not before or is_better(after.fit, before.fit)):
        outcome.verdict, outcome.reason = IMPROVED, "the corrected model fits these readings better"
    elif not after or (before and is_better(before.fit, after.fit)):
        outcome.verdict, outcome.reason = DOUBTFUL, "the corrected model fits these readings worse"
    else:
        outcome.verdict, outcome.reason = UNCHANGED, "the corrected model is no better"
    if outcome.verdict != IMPROVED:
        outcome.warnings.append(f"{outcome.reason.capitalize()}. Keep the recorded model.")
    if after:
        outcome.solution = after.fit
        if outcome.verdict != DOUBTFUL:
            add_doubts(outcome, after.fit, "")
    return outcome
