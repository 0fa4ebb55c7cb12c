"""The library's main calls: `estimate`, `validate` and `build_model`."""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..adapters.models import Model, load_model
from ..errors import InputError, list_names
from ..fitting.final import split_steps
from ..fitting.fitted import Fitted
from ..meters.format import MeterFormat
from ..meters.large import read_large
from ..meters.meter_list import read_meter_list
from ..meters.reader import read_readings
from ..pipeline import checked_fit, chosen_fit
from ..problem.options import Options
from ..problem.unknowns.structure import Structure
from ..result import Result, Validation, handover_of, load_result
from ..survey.circuit import estimate_circuit
from ..survey.comparison import compare_models
from ..survey.coupling import compute_coupling
from ..survey.joining import join_parts
from ..survey.parts.parallel import Work
from ..survey.secondaries.drawing import with_lines_drawn
from ..survey.survey import Survey
from ..tables import tabulation
from ..tables.previous import Handover, previous_by_part
from ..tables.summary import verdict_summary
from ..tables.truth import check_customers
from ..trust.obstacles import NothingToEstimate
from ..trust.outcome import Outcome
from ..trust.verdicts import Verdict
from ..work.progress import make_progress_bar
from ..work.scheduler import Scheduler, one_thread
from ..work.store import Store
from .assembly import assemble_result


def estimate(
    net: Any,
    meters: Any,
    *,
    method: str = "auto",
    engine: str = "native",
    source: str = "auto",
    steps: int | str | None = None,
    preset: str | None = None,
    loss: str | None = None,
    structure: Structure | Sequence[Structure] = (),
    fix: Sequence[str] = (),
    accuracy_class: float | Mapping[str, float] = 0.5,
    identify_phases: bool = True,
    mend_topology: bool = True,
    correct_transformers: bool = True,
    voltage_sampling: str = "auto",
    catalogue: str | os.PathLike[str] | None = None,
    write_types: bool = False,
    meter_list: Any = None,
    voltage_limits: tuple[float, float] | None = None,
    meter_format: MeterFormat | None = None,
    skip_unknown_meters: bool = False,
    solver: str | os.PathLike[str] = "pounce",
    warm_start: bool = False,
    truth: Any = None,
    previous: Result | str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    work_folder: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Result:
    """Estimate the line impedances of a model from smart-meter readings.

    Args:
        net: A pandapower net, an OpenDSS instance, or the path of a .dss, .json or .xlsx model.
            It is not changed.
        meters: The readings: a DataFrame, a file, a folder, or pandapower time-series frames.
        method: "lle" (lengths), "transposed", "untransposed" or "diagonal" (matrices), or "auto"
            for the simplest that held-out readings support.
        engine: "native", or "pyomo" for the final solve.
        source: "auto" estimates the source voltage; "fixed" trusts the model's.
        steps: Fit only so many steps, those with the largest voltage drops. "search" picks the
            number that does best on held-out steps.
        preset: "paper" poses the problem of Vanin et al. and nothing more.
        loss: "huber" (the default), "wls" or "wlav" (the default of the paper's preset).
        structure: Bounds and shapes that the impedances must keep.
        fix: Names of lines that are trusted and stay as they are.
        accuracy_class: The meters' largest error in percent, or a mapping by meter name in
            which "*" stands for all others.
        identify_phases: Whether to check and correct the customers' phases first.
        mend_topology: Whether to infer the lines that the model lacks, and to move the lines and
            toggle the switches that the readings prove wrong.
        correct_transformers: Whether to write the transformers' impedances, taps and primary
            phases that the readings prove. They are estimated and reported in any case.
        voltage_sampling: "mean" (over the powers' interval), "snapshot" (beside mean powers),
            "instant" (all values at a moment set by each meter), or "auto" to find out.
        catalogue: Cable types to name the lines from: a table, an OpenDSS script of linecodes and
            geometries, or "model" for those in the model. docs/cables.md has the details.
        write_types: Put the types that are sure into the corrected model.
        meter_list: Where meters hang that the model does not know: a file or a DataFrame with the
            columns meter, transformer or bus, and optionally phase, x and y.
        voltage_limits: The lowest and the highest voltage at the customers, for their headroom: in
            volts, or per unit if under 2. By default those of EN 50160 or ANSI C84.1.
        meter_format: Whatever the readings' file leaves open.
        skip_unknown_meters: Pass over meters that are not in the model, instead of refusing.
        solver: For the Pyomo engine: "pounce", "ipopt" or the path of an Ipopt executable.
        warm_start: Start the Pyomo engine from the native solution.
        truth: The true model, to measure the errors of a simulated study against.
        previous: The result of an earlier period for this model, or its folder. Its readings then
            count too, and a joint that has failed since is a row of `changes`.
        workers: The number of local processes for the subnetworks; by default one for each core.
        scheduler: A Dask scheduler's address or a Dask `Client`, to use instead.
        work_folder: Where the readings and finished parts of a large model are kept meanwhile.
            With the same folder, an interrupted run goes on where it stopped. A cluster's workers
            must see it. By default it is a temporary one.
        progress: Show a progress bar on a terminal or in a notebook.

    Raises:
        InputError: With every fault found, each with its place and remedy.
        ConvergenceError: If a solve did not converge.
    """
    began = time.perf_counter()
    options = Options.from_arguments(locals())
    if options.engine == "pyomo":
        from ..engines.qcp.solver import optimiser_for

        optimiser_for(options.solver)  # a wrong path is refused before any work
    if previous is not None and (options.engine != "native" or options.preset):
        raise InputError("A previous result needs the native engine and no preset. Drop one.")
    earlier = None if previous is None else handover_of(previous)
    with start_run(workers, scheduler, work_folder, progress) as work:
        survey = read_survey(net, meters, meter_format, options, work)
        true_model = None if truth is None else load_model(truth, source == "fixed")
        if true_model:
            check_customers(survey.model, true_model, survey.lumps)
        given = (net, meters, truth, catalogue, meter_list)
        inputs = tuple(
            Path(path).resolve() for path in given if isinstance(path, str | os.PathLike)
        )
        result = estimate_survey(survey, options, work, inputs, began, true_model, earlier)[0]
    warn_if_doubtful(result)
    return result


@contextmanager
def start_run(
    workers: int | None,
    scheduler: Any,
    folder: str | os.PathLike[str] | Store | None,
    progress: bool,
) -> Iterator[Work]:
    """Start a run, and yield its workers, work folder and progress bar as a `Work`.

    All are closed on exit, except a `Scheduler` or a `Store` that is passed in. BLAS uses one
    thread meanwhile.
    """
    is_borrowed = isinstance(scheduler, Scheduler)
    scheduler = scheduler if is_borrowed else Scheduler(workers, scheduler)
    with (
        one_thread(),
        nullcontext(folder) if isinstance(folder, Store) else Store(folder) as store,
        nullcontext() if is_borrowed else scheduler,
        make_progress_bar(1, progress, "reading") as shown,
    ):
        yield Work(scheduler, store, shown)


def estimate_survey(
    survey: Survey,
    options: Options,
    work: Work,
    inputs: tuple[Path, ...],
    began: float,
    truth: Model | None = None,
    earlier: Handover | None = None,
) -> tuple[Result, list[Outcome]]:
    """Run the whole estimation on a loaded model and its readings; return the result and outcomes.

    Missing lines are inferred first, and each subnetwork gives one outcome. `began` is the run's
    start by `time.perf_counter`, `inputs` are the input files, `truth` is the true model of a
    simulation, and `earlier` is a previous period's result.
    """
    if earlier:
        survey = survey.with_previous(*previous_by_part(survey, earlier))
    work.resume(survey.digest)
    estimates = estimate_circuit(with_lines_drawn(survey).in_sections(), work)
    work.scheduler.release()
    work.begin("gathering the results", 1)
    survey, outcomes = estimates.survey, join_parts(estimates.survey, estimates.edited_parts())
    del estimates  # the boundaries of a large model are large
    result = assemble_result(survey, options, outcomes, truth, inputs, earlier)
    result.summary["total_seconds"] = time.perf_counter() - began
    return result, outcomes


def validate(
    net: Any,
    meters: Any,
    corrected: Any = None,
    *,
    source: str = "auto",
    accuracy_class: float | Mapping[str, float] = 0.5,
    meter_format: MeterFormat | None = None,
    skip_unknown_meters: bool = False,
    progress: bool = False,
) -> Validation:
    """Judge whether a corrected model fits the readings better than the original one.

    Each is judged by state estimation with its impedances fixed, so no true model is needed.

    Args:
        net: The original model.
        meters: Readings, which `corrected` should not have been fitted to.
        corrected: A `Result`, its folder, or another version of the model. Without it, a
            correction is fitted to four fifths of the readings and judged on the rest.

    The other arguments are those of `estimate`.
    """
    common: dict[str, Any] = {
        "source": source,
        "accuracy_class": accuracy_class,
        "skip_unknown_meters": skip_unknown_meters,
    }
    if corrected is None:
        result = estimate(net, meters, meter_format=meter_format, progress=progress, **common)
        return Validation(
            {key: result.summary[key] for key in verdict_summary([])}, result.areas, result.meters
        )
    if isinstance(corrected, str | os.PathLike) and Path(corrected).is_dir():
        corrected = load_result(corrected)
    if isinstance(corrected, Result):
        corrected = corrected.apply(net)
    with one_thread(), make_progress_bar(1, progress, "validating"):
        options = Options(**common)
        recorded = read_survey(net, meters, meter_format, options)
        other = Survey(load_model(corrected, source == "fixed"), recorded.readings, options)
        outcomes = compare_models(recorded, other)
    tables = tabulation.areas_table(outcomes), tabulation.meters_table(outcomes)
    validation = Validation(verdict_summary(outcomes), *tables)
    warn_if_doubtful(validation)
    return validation


def build_model(
    net: Any,
    meters: Any,
    *,
    method: str = "auto",
    source: str = "auto",
    steps: int | str | None = None,
    preset: str | None = None,
    loss: str | None = None,
    structure: Structure | Sequence[Structure] = (),
    fix: Sequence[str] = (),
    accuracy_class: float | Mapping[str, float] = 0.5,
    identify_phases: bool = True,
    mend_topology: bool = True,
    voltage_sampling: str = "auto",
    meter_format: MeterFormat | None = None,
    skip_unknown_meters: bool = False,
    warm_start: bool = False,
    area: str | None = None,
) -> Any:
    """Return the Pyomo model that `estimate(engine="pyomo")` solves, to inspect, extend and solve.

    Args:
        area: The name of the area's busbar, where the model has several areas with lines.

    The other arguments are those of `estimate`. docs/api.md lists the model's components.
    """
    options = Options.from_arguments(locals())
    from ..engines import qcp

    with one_thread():
        survey = read_survey(net, meters, meter_format, options)
        fitted, final = fit_before_final_solve(survey, area)
        start = survey.recipe.solve(fitted, final, "native") if warm_start else None
        return qcp.build(survey.recipe.pose(fitted, final), start)


def fit_before_final_solve(survey: Survey, name: str | None) -> tuple[Fitted, np.ndarray]:
    """Run one area's estimate up to its final solve; return the chosen fit and that solve's steps.

    `name` may be None if only one area has lines. Raises InputError if the area is unknown or
    cannot be estimated.
    """
    names = [area.name for area in survey.areas if area.lines]
    if name not in names and (name is not None or len(names) != 1):
        raise InputError(f"{survey.model.origin}: give area= one of {list_names(names, 20)}.")
    place = next(k for k, area in enumerate(survey.areas) if area.name == (name or names[0]))
    survey, coupling = compute_coupling(survey)
    case = survey.prepared_case(survey.areas[place], *coupling.around(survey.areas[place]))
    try:
        fitted = chosen_fit(checked_fit(case, survey.recipe), survey.recipe).delivered
    except NothingToEstimate as stop:
        raise InputError(
            f"Area {case.data.area.name} cannot be estimated: {stop.reason}."
        ) from None
    return fitted, split_steps(fitted).final


def read_survey(
    net: Any,
    meters: Any,
    meter_format: MeterFormat | None,
    options: Options,
    work: Work | None = None,
) -> Survey:
    """Read the model, the readings and the meter list, and match them into a `Survey`.

    Raises InputError with the faults of all three at once. With `work`, large readings are read in
    parallel and kept on disk.
    """
    faults: list[str] = []
    row_indices, readings, is_refused = None, None, False

    @cache
    def model_or_error() -> Model | InputError:
        """Load the model, once; return it, or the error that refuses it."""
        try:
            return load_model(net, stiff_grid=options.source == "fixed")
        except InputError as error:
            return error

    try:  # the workers start before the model is in memory, and read while it is loaded
        if work and work.store:
            readings = read_large(
                meters,
                meter_format,
                work.scheduler,
                work.store,
                lambda: (model_or_error(), work.shown.refresh()),
            )
    except InputError as error:
        faults, is_refused = list(error.faults), True
    if isinstance(model := model_or_error(), InputError):
        faults += model.faults
    else:
        row_indices = model.network.row_indices
    try:
        if not (readings or is_refused):
            readings = read_readings(meters, meter_format, row_indices)
    except InputError as error:
        faults += error.faults
    try:
        given = options.meter_list
        listed = [] if given is None else read_meter_list(given, meter_format)
    except InputError as error:
        faults += error.faults
    if faults or readings is None or isinstance(model, InputError):
        raise InputError(*faults)
    return Survey(model, readings, options, listed)


def warn_if_doubtful(judged: Result | Validation) -> None:
    """Warn the caller of a public function if its verdict is doubtful."""
    if judged.verdict == Verdict.DOUBTFUL:
        warnings.warn(f"Do not trust this result: {' '.join(judged.warnings)}", stacklevel=3)
