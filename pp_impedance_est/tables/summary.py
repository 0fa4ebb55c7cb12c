"""The headline figures of a run, as plain data."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ..errors import list_names
from ..survey.survey import Survey
from ..trust.model_error import PERCENTILE
from ..trust.outcome import Outcome
from ..trust.validation import Trial
from ..trust.verdicts import Verdict
from .sections import by_area, is_listed, level_error_volt, most_important
from .truth import TruthErrors
from .warnings import grouped_warnings

_TRUTH_PERCENTILES = {"median": 50, "p99": 99, "max": 100}  # the stated bound is on the 99th
_SAMPLINGS = {
    "mean": "Voltages are means over the same intervals as the powers.",
    "snapshot": "Voltages are snapshots beside mean powers, and follow neighbouring intervals too.",
    "instant": "Each meter samples at a moment of its own, so only changes that outlast four "
    "intervals were used.",
}


def _referral_factors(outcomes: list[Outcome]) -> list[float]:
    """Return the factors that refer each subnetwork's volts to the lowest voltage level of all.

    Each is the lowest nominal voltage among `outcomes` over the subnetwork's nominal voltage.
    """
    nominal_volt = [outcome.area.supply.nominal_volt for outcome in outcomes]
    return [min(nominal_volt) / volt for volt in nominal_volt]


def _held_out_errors(trials: list[Trial | None], factors: list[float]) -> dict[str, float | None]:
    """Return the rms and 99th percentile of the held-out voltage errors, and the total objective.

    Each trial is one subnetwork's test on held-out readings. Its absolute errors are multiplied by
    its factor and then pooled, while its value of the fit's objective is added unscaled. All
    figures are None if there are no trials, or if any is None.
    """
    if not trials or None in trials:
        return dict.fromkeys(("rms_volt", "p99_volt", "objective"))
    parts = [(k, trial.residual_volt) for k, trial in zip(factors, trials, strict=True) if trial]
    # A utility has millions of them, so they are held only once.
    sizes = (k * np.abs(volt[~np.isnan(volt)]) for k, volt in parts)
    error_volt = np.empty(sum(np.count_nonzero(~np.isnan(volt)) for _, volt in parts))
    filled = 0
    for size_volt in sizes:
        error_volt[filled : (filled := filled + len(size_volt))] = size_volt
    error_volt = error_volt if filled else np.array([np.nan])
    return {
        "rms_volt": float(np.sqrt(error_volt @ error_volt / len(error_volt))),
        "p99_volt": float(np.percentile(error_volt, 99, overwrite_input=True)),
        "objective": sum(trial.objective for trial in trials if trial),
    }


def verdict_summary(outcomes: list[Outcome]) -> dict[str, Any]:
    """Return a run's overall verdict, its reason, held-out errors, meter noise and warnings.

    The verdict is the first of doubtful, improved, unchanged and not estimated that any subnetwork
    with lines or a corrected transformer has. Volts are referred to the lowest voltage level.
    """
    listed = [outcome for outcome in outcomes if is_listed(outcome)]
    judged = [
        outcome for outcome in listed if outcome.validation.before or outcome.validation.after
    ]
    areas = by_area(outcomes)
    first, several = most_important(listed) if listed else None, len(areas) > 1
    warnings = grouped_warnings(outcomes)
    reason = first.judgement.reason if first else "the model has no lines"
    if first and several:
        count = sum(most_important(sections).verdict == first.verdict for sections in areas)
        reason += f" ({count} of {len(areas)} areas)"
    factors = _referral_factors(judged)
    noise = [
        k * np.median(o.learnt.noise_volt) for k, o in zip(factors, judged, strict=True) if o.learnt
    ]
    return {
        "verdict": str(first.verdict if first else Verdict.NOT_ESTIMATED),
        "reason": reason,
        "fit_before": _held_out_errors([outcome.validation.before for outcome in judged], factors),
        "fit_after": _held_out_errors([outcome.validation.after for outcome in judged], factors),
        "noise_volt": float(np.median(noise)) if noise else None,
        "warnings": warnings,
    }


def run_summary(survey: Survey, given: Any, outcomes: list[Outcome]) -> dict[str, Any]:
    """Return the summary of a run: inputs, options, verdict, error figures and assumptions.

    `given` is the dataclass of the options, under the names that the user knows.
    """
    solutions = [outcome.solved.solution for outcome in outcomes if outcome.solved]
    times, judged = survey.readings.times, verdict_summary(outcomes)
    judged["warnings"] += survey.readings.warnings
    judged["warnings"] += [
        doubt for doubt in survey.readings.doubts if doubt not in " ".join(judged["warnings"])
    ]
    return {
        "network": survey.model.origin,
        "readings": survey.readings.origin,
        "period": [times[0].isoformat(), times[-1].isoformat()],
        "steps": len(times),
        "options": _to_builtin_types(asdict(given)),
        "method": ", ".join(dict.fromkeys(o.delivery.method for o in outcomes if o.delivery.method))
        or None,
        "converged": True,  # anything else has raised
        "objective": sum(solution.objective for solution in solutions),
        "solve_seconds": sum(solution.seconds for solution in solutions),
        **judged,
        **_headline_figures(outcomes),
        "assumptions": [*survey.notes, *_assumptions(outcomes)],
        "search": {
            o.area.name: _to_builtin_types(o.solved.search)
            for o in outcomes
            if o.solved and o.solved.search
        },
    }


def _headline_figures(outcomes: list[Outcome]) -> dict[str, Any]:
    """Return a run's headline figures by name, with volts referred to the lowest customer voltage.

    They are the bound on the model's voltage error and the voltage change from the correction, both
    at the 99th percentile of the customers and counted from the source; a sentence on which data
    would reduce the bound; the most common way of sampling voltage; and the largest mean of
    measured minus modelled voltage in any area. All are None without customers.
    """
    counts = {o: sum(c.kind != "area" for c in o.area.customers) for o in outcomes}
    listed = [outcome for outcome in outcomes if counts[outcome]]
    names = "model_error_volt correction_volt narrow_by voltage_sampling level_error_volt".split()
    if not listed:
        return dict.fromkeys(names)
    by_customer = np.repeat([o.from_source_pu for o in listed], [counts[o] for o in listed], axis=0)
    lowest_volt = min(outcome.area.supply.nominal_volt for outcome in listed)
    bound_volt, moved_volt = lowest_volt * np.percentile(
        by_customer, PERCENTILE, 0, method="higher"
    )
    samplings = Counter(outcome.case.timing.sampling for outcome in listed if outcome.learnt)
    sampling = max(samplings, key=samplings.__getitem__, default=None)
    levels_volt = [
        level_error_volt(sections) * lowest_volt / sections[0].area.supply.nominal_volt
        for sections in by_area(outcomes, listed_only=False)
    ]
    level_volt = max(filter(np.isfinite, levels_volt), key=abs, default=None)
    figures = (
        float(bound_volt) or None,
        float(moved_volt),
        _narrow_by(outcomes),
        sampling,
        level_volt,
    )
    return dict(zip(names, figures, strict=True))


def _narrow_by(outcomes: list[Outcome]) -> str | None:
    """Return a sentence on which data would most reduce the model's voltage error, or None.

    It takes the largest per-unit voltage error that any subnetwork's lines, tap or transformer
    impedance may cause, and suggests more readings, a check of the tap, or the nameplate. The
    result is None if all those errors are zero.
    """
    remedies: list[tuple[float, str | None]] = [(0.0, None)]
    for outcome in outcomes:
        name, nominal_volt = outcome.area.name, outcome.area.supply.nominal_volt
        lines, unit = outcome.model_error, outcome.transformer
        unestimated = f"Readings that determine the lines of area {name} would narrow it most."
        remedies += [
            (lines.bound_volt / nominal_volt, lines.narrow_by or unestimated),
            (unit.unexplained_pu, f"Checking the tap that feeds area {name} would narrow it most."),
            (
                unit.error_volt / nominal_volt,
                f"The nameplate of the transformer of area {name} would narrow it most.",
            ),
        ]
    return max(remedies, key=lambda remedy: remedy[0])[1]


def _to_builtin_types(value: Any) -> Any:
    """Return nested options or figures in built-in types, with a table as its row count."""
    if isinstance(value, Mapping):
        return {str(key): _to_builtin_types(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_to_builtin_types(item) for item in value]
    if isinstance(value, pd.DataFrame):
        return f"a table of {len(value)} rows"
    return value.item() if isinstance(value, np.generic) else value


def _assumptions(outcomes: list[Outcome]) -> list[str]:
    """Return sentences for the report on what the estimate assumed.

    They say how voltages were sampled, how the supply voltage was treated, and which customers'
    powers were guessed or split among phases. Where it applies, they add that demand is balanced,
    and that transformers which the readings do not reveal were left unchanged.
    """
    no_p: list[str] = []
    no_q: list[str] = []
    split: list[str] = []
    filled_q: list[str] = []
    sources: dict[str, None] = {}
    for case in (outcome.case for outcome in outcomes if outcome.solved):
        data = case.data
        names = {c.key: c.name for c in data.area.customers if c.kind != "area"}
        absent = np.isnan(data.power).all(axis=0).reshape(-1, 2)
        for load, (lacks_p, lacks_q) in zip(data.loads, absent, strict=True):
            if load.key in names and (lacks_p or lacks_q):
                (no_p if lacks_p else no_q).append(names[load.key])
            if load.share < 1:
                split.append(names[load.key])
        filled_q += [names[data.loads[load].key] for load in sorted(data.filled_q)]
        sources[_SAMPLINGS[case.timing.sampling]] = None
        if data.is_balanced:
            sources["Demand is balanced, so deviations leave out the zero sequence."] = None
        if case.fixed_source:
            sources["The source voltage is the model's."] = None
        elif case.independent_source:
            sources["The source voltage moves independently of the area's load steps."] = None
        else:
            sources["The source voltage is unknown at each step and on each phase."] = None
    notes = [
        f"{text}: {list_names(list(dict.fromkeys(names)))}."
        for names, text in (
            (no_p, "Power was guessed from the rated power and the metered customers for"),
            (no_q, "Q was guessed from the usual power factor for"),
            (
                filled_q,
                "Q counts as a guess, since it is P times a constant or is instantaneous, for",
            ),
            (split, "A metered total was shared equally among the phases for"),
        )
        if names
    ]
    is_unseen = any(
        o.solved and np.isnan(o.transformer.measured[0]) and o.area.supply.draws for o in outcomes
    )
    return [*sources, *notes, *["Transformers that no reading shows are as recorded."] * is_unseen]


def truth_summary(errors: TruthErrors, customers: pd.DataFrame) -> dict[str, Any]:
    """Return the errors against the true model, under "before" and "after" the correction.

    Each has the median, 99th percentile and maximum of the absolute voltage error, and the median
    absolute errors of the paths' R and X in percent.
    """

    def figures(volts: np.ndarray, suffix: str) -> dict[str, float]:
        """Return one model's voltage-error percentiles and median path R and X errors in percent.

        `suffix` picks the customers table's columns: "_before" for recorded, "" for corrected.
        """
        found = {
            f"v_{name}_volt": np.percentile(np.abs(volts), q)
            for name, q in _TRUTH_PERCENTILES.items()
        }
        for part in "rx":
            true = customers[f"{part}_true_ohm"]
            error = (customers[f"{part}{suffix}_ohm"] / true[true > 0] - 1).abs()
            found[f"{part}_median_percent"] = 100 * error.median()
        return {name: float(value) for name, value in found.items()}

    return {
        "before": figures(errors.before_volt, "_before"),
        "after": figures(errors.after_volt, ""),
    }
