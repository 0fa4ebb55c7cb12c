"""The headline figures of a run, as plain data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ..errors import some
from ..survey.walk import Survey
from ..trust.outcome import DOUBTFUL, IMPROVED, NOT_ESTIMATED, UNCHANGED, Outcome
from ..trust.validation import Trial, rms
from .truth import TruthErrors


def _referred(outcomes: list[Outcome]) -> list[float]:
    """The factors that refer each area's volts to the lowest voltage level among them."""
    nominal_volt = [outcome.area.supply.nominal_volt for outcome in outcomes]
    return [min(nominal_volt) / own for own in nominal_volt]


def _fit(trials: list[Trial | None], factors: list[float]) -> dict[str, float | None]:
    if not trials or None in trials:
        return dict.fromkeys(("rms_volt", "p99_volt", "objective"))
    residual = np.concatenate(
        [k * trial.residual_volt.ravel() for k, trial in zip(factors, trials, strict=True) if trial]
    )
    return {
        "rms_volt": rms(residual).item(),
        "p99_volt": float(np.nanpercentile(np.abs(residual), 99)),
        "objective": sum(trial.fit.objective for trial in trials if trial),
    }


def judgement(outcomes: list[Outcome]) -> dict[str, Any]:
    """The worst verdict that matters, the fit before and after, and the warnings."""
    listed = [outcome for outcome in outcomes if outcome.area.lines]
    judged = [outcome for outcome in listed if outcome.before or outcome.after]
    order = (DOUBTFUL, IMPROVED, UNCHANGED, NOT_ESTIMATED)
    first = min(listed, key=lambda outcome: order.index(outcome.verdict), default=None)
    several = len(listed) > 1
    warnings = [f"Area {o.area.name}: " * several + text for o in listed for text in o.warnings]
    for reason in dict.fromkeys(o.reason for o in listed if o.verdict == NOT_ESTIMATED and several):
        names = [o.area.name for o in listed if o.reason == reason]
        warnings.append(f"Area {some(names)} stays as recorded: {reason}.")
    reason = first.reason if first else "the model has no lines"
    if first and several:
        count = sum(outcome.verdict == first.verdict for outcome in listed)
        reason += f" ({count} of {len(listed)} areas)"
    factors = _referred(judged)
    noise = [k * np.median(o.study.noise.volt) for k, o in zip(factors, judged, strict=True)]
    return {
        "verdict": first.verdict if first else NOT_ESTIMATED,
        "reason": reason,
        "fit_before": _fit([outcome.before for outcome in judged], factors),
        "fit_after": _fit([outcome.after for outcome in judged], factors),
        "noise_volt": float(np.median(noise)) if noise else None,
        "warnings": warnings,
    }


def run_summary(survey: Survey, given: Any, outcomes: list[Outcome]) -> dict[str, Any]:
    """`given` are the options under the user's own names."""
    solutions = [outcome.solution for outcome in outcomes if outcome.solution]
    times = survey.readings.times
    return {
        "network": survey.model.origin,
        "readings": survey.readings.origin,
        "period": [times[0].isoformat(), times[-1].isoformat()],
        "steps": len(times),
        "options": _plain(asdict(given)),
        "method": ", ".join(dict.fromkeys(o.method for o in outcomes if o.method)) or None,
        "converged": True,  # anything else has raised
        "objective": sum(solution.objective for solution in solutions),
        "solve_seconds": sum(solution.seconds for solution in solutions),
        **judgement(outcomes),
        "assumptions": [*survey.notes, *_assumptions(outcomes)],
        "search": {o.area.name: _plain(o.search) for o in outcomes if o.search},
    }


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _assumptions(outcomes: list[Outcome]) -> list[str]:
    no_p: list[str] = []
    no_q: list[str] = []
    split: list[str] = []
    sources: dict[str, None] = {}
    for study in (outcome.study for outcome in outcomes if outcome.solution):
        data = study.data
        names = {c.key: c.name for c in data.area.customers if c.kind != "area"}
        absent = np.isnan(data.power).all(axis=0).reshape(-1, 2)
        for load, (lacks_p, lacks_q) in zip(data.loads, absent, strict=True):
            if load.key in names and (lacks_p or lacks_q):
                (no_p if lacks_p else no_q).append(names[load.key])
            if load.share < 1:
                split.append(names[load.key])
        if study.fixed_source:
            sources["The source voltage is the model's."] = None
        elif study.chained_source:
            sources["The source voltage moves independently of the area's load steps."] = None
        else:
            sources["The source voltage is unknown at each step and on each phase."] = None
    notes = [
        f"{text}: {some(list(dict.fromkeys(names)))}."
        for names, text in (
            (no_p, "Power was guessed from the rated power and the metered customers for"),
            (no_q, "Q was guessed from the usual power factor for"),
            (split, "A metered total was shared equally among the phases for"),
        )
        if names
    ]
    return [
        *sources,
        *notes,
        *["The topology and the transformers are as recorded."] * bool(sources),
    ]


def truth_summary(errors: TruthErrors, customers: pd.DataFrame) -> dict[str, Any]:
    def figures(volts: np.ndarray, suffix: str) -> dict[str, float]:
        found = {f"v_{name}_volt": np.percentile(np.abs(volts), q) for name, q in _LEVELS.items()}
        for part in "rx":
            true = customers[f"{part}_true_ohm"]
            error = (customers[f"{part}{suffix}_ohm"] / true[true > 0] - 1).abs()
            found[f"{part}_median_percent"] = 100 * error.median()
        return {name: float(value) for name, value in found.items()}

    return {
        "before": figures(errors.before_volt, "_before"),
        "after": figures(errors.after_volt, ""),
    }


_LEVELS = {"median": 50, "p99": 99, "max": 100}
