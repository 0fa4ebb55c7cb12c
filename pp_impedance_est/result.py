"""What `estimate` and `validate` return."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from .adapters.models import Model, Tables, load_model
from .errors import InputError, list_names
from .planning.what_if import WhatIf
from .report import advice
from .report.geojson import geojson_files
from .report.headroom import headroom_line
from .report.text import verdict_text
from .report.transformers import transformers_line
from .tables import previous, storage
from .tables.outputs import encoded, write_outputs
from .tables.public import ResultTables, VerdictTables
from .work.scheduler import Scheduler

_MODEL_FILES = ("corrected.dss", "corrections.dss", "corrected.json")
_CSV_TABLES = (
    "lines", "segments", "customers", "areas", "suspects", "phase_changes", "topology_changes",
    "changes", "unmetered_demand", "transformers", "area_warnings", "profile", "headroom",
)  # fmt: skip
# Beyond it, a worker for the report adds a quarter to a run's peak memory and saves little time.
_MAX_LINES_FOR_WORKER = 10_000
_CHECKS_PRINTED = 5  # so that the summary fits on a screen; the report has all


class State(NamedTuple):
    """The estimated voltage and current phasors, with a row for each fitted time step."""

    voltages_volt: pd.DataFrame  # columns: bus, phase
    currents_amp: pd.DataFrame  # columns: segment, phase


class Validation(VerdictTables):
    """How well a model fits the readings before and after its correction.

    The figures are overall in `summary`, by area in `areas` and by meter in `meters`.
    """

    def __repr__(self) -> str:
        """Return the verdict and its figures as text for the console."""
        return verdict_text(self.summary, [])


@dataclass(frozen=True, eq=False, repr=False)
class Result(ResultTables):
    """Corrected impedances and how far to trust them. docs/results.md describes each table."""

    _changes: storage.Changes
    _model_files: Callable[[Tables], dict[str, str]]
    _state: Callable[[], State] | None
    _inputs: tuple[Path, ...]
    _what_if: Callable[[Mapping[str, Any]], WhatIf] | None = None
    _learnt: bytes = b""  # the contents of the file for the next period

    def apply(self, net: Any, *, inplace: bool = False) -> Any:
        """Return the grid model `net` with the estimated corrections made, by default as a copy.

        Args:
            net: The model that was estimated: a pandapower net, an OpenDSS instance or a path.
            inplace: Change `net` itself. A file is never changed, so a path then raises InputError.

        Returns:
            A pandapower net, or an opendssdirect instance.

        Raises:
            InputError: If an element to correct is missing, or has changed since the estimate.
        """
        model = load_model(net)
        if model.network.earths and self._changes.mismatched_elements(model.network):
            model = load_model(net, earth_currents=False)  # a result of Kron-reduced lines
        return self._applied_to(model, inplace)

    def _applied_to(self, model: Model, inplace: bool = False) -> Any:
        """Return the loaded `model` with the corrections made, as a pandapower or OpenDSS object.

        Raise InputError if an element to correct is missing, or not as it was when it was
        estimated.
        """
        if unlike := self._changes.mismatched_elements(model.network):
            raise InputError(
                f"{model.origin}: {list_names(unlike)} are missing or not as they were when "
                "estimated. Give the original model; this one may be corrected already."
            )
        return model.corrected(self._changes.corrections, self._tables_by_key(), inplace)

    def _tables_by_key(self) -> Tables:
        """Return the tables of lines and of customers, indexed by the model's element keys."""
        changes = self._changes
        # By label, since the user may have sorted or filtered the tables.
        return (
            self.lines.rename(index=dict(enumerate(changes.line_keys))),
            self.customers.rename(index=dict(enumerate(changes.customer_keys))),
        )

    def state(self) -> State:
        """Return the estimated voltage and current phasors at each fitted time step, as two tables.

        They are for the reduced network, in which lines in series are merged into segments:
        voltages by bus and phase, and currents by segment and phase.

        Raises:
            InputError: If the result was loaded from disk, and so holds no state.
        """
        if self._state is None:
            raise InputError("A loaded result holds no state. Run estimate again to get it.")
        return self._state()

    def what_if(self, connections: Mapping[str, Any]) -> WhatIf:
        """Return the voltages and loadings that new connections would have given in the period.

        That is the readings' period. Each has its 95% interval; docs/headroom.md has the tables.

        Args:
            connections: The kW that are added, by customer or by a bus named like `Bus.j3` or
                `Bus.j3.a`. Export is negative, and an imaginary part is kvar. Each is a constant,
                one day's values from midnight, a value for each step, or a Series by time.

        Raises:
            InputError: If a name or a power cannot be used, or the result was loaded from disk.
        """
        if self._what_if is None:
            raise InputError("A loaded result holds no readings. Run estimate again for what_if.")
        return self._what_if(connections)

    def _without_readings(self) -> Result:
        """Return a copy that can be saved, without the readings for `state` and `what_if`."""
        return replace(self, _state=None, _what_if=None)

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> None:
        """Write the corrected model, the tables and the summary to a folder, made if needed.

        `report` adds `report.html`. A file of an earlier run is replaced, unless it has been
        edited: then it is kept under a name like `corrected.kept1.dss`, with a warning.

        Raises:
            InputError: If the folder cannot be written, or an input file would be overwritten.
        """
        self._save(Path(folder), report, Scheduler(1))

    def _save(self, folder: Path, report: bool, scheduler: Scheduler) -> None:
        """Write the result to a folder. A local worker of `scheduler` makes the report."""
        if report:
            tables = ResultTables(**{f.name: getattr(self, f.name) for f in fields(ResultTables)})
            scheduler = scheduler if len(self.lines) <= _MAX_LINES_FOR_WORKER else Scheduler(1)
            pages, texts = scheduler.run_beside(_report_files, tables, self._data_files)
        else:
            pages, texts = {}, self._data_files()
        check_no_input_overwritten(folder, self._inputs)
        write_outputs(folder, texts | pages)

    def _data_files(self) -> dict[str, str | bytes]:
        """Return the contents of all the result's files but the report, by name."""
        summary = {"format_version": self._changes.format_version, **self.summary}
        tables = {f.name: getattr(self, f.name) for f in fields(self) if f.type == "pd.DataFrame"}
        # Checking the model takes the most memory, so it comes while no other file takes any.
        texts: dict[str, str | bytes] = {**self._model_files(self._tables_by_key())}
        texts |= {f"{name}.csv": storage.as_csv(tables[name]) for name in _CSV_TABLES}
        texts["meter_fit.csv"] = storage.as_csv(self.meters)
        texts |= geojson_files(self)
        texts |= {previous.FILE: self._learnt} if self._learnt else {}
        texts[storage.STORE] = storage.encode_result(self.summary, tables, self._changes)
        texts["summary.json"] = storage.as_json(summary, indent=2)
        return texts

    def __repr__(self) -> str:
        """Return the verdict, counts of what changed and the first field checks, as plain text."""
        counts, method = self.lines["status"].value_counts(), self.summary["method"]
        drawn = counts.get("drawn", 0)
        facts = [
            f"Lines: {f'{drawn} drawn as electrical equivalents, ' * bool(drawn)}"
            f"{counts.get('estimated', 0)} estimated{f' ({method})' if method else ''}, "
            f"{counts.get('recorded', 0)} left as recorded, {counts.get('fixed', 0)} fixed.",
            *filter(None, [transformers_line(self), headroom_line(self)]),
            f"Phase changes: {len(self.phase_changes)}. "
            f"Meters with readings set aside or corrected: {self.suspects['meter'].nunique()}.",
        ]
        checks = [
            (f"{check.subject}. {check.text}", check.danger) for check in advice.field_checks(self)
        ]
        if checks:
            facts += ["", "To check in the field:"]
            facts += [f"{k}. {text}" for k, (text, _) in enumerate(checks[:_CHECKS_PRINTED], 1)]
        if left := checks[_CHECKS_PRINTED:]:
            facts.append(f"The report has {len(left)} more.")
        return verdict_text(self.summary, facts, any(danger for _, danger in checks))

    def _repr_html_(self) -> str:
        """Return the result's summary as HTML, which a Jupyter notebook displays."""
        from .report.page import summary_html

        return summary_html(self)


def _report_files(tables: ResultTables) -> dict[str, bytes]:
    """Return the report's HTML by file name. Its modules load only in the process that makes it."""
    from .report.overview import report_files

    files = report_files(tables)  # as text, a page with an ohm sign takes two bytes a letter
    return {name: encoded(files.pop(name)) for name in list(files)}


def check_no_input_overwritten(folder: Path, inputs: tuple[Path, ...]) -> None:
    """Raise InputError if saving a result to `folder` would overwrite one of the input files."""
    names = (*_MODEL_FILES, *(f"{name}.csv" for name in (*_CSV_TABLES, "meter_fit")))
    for target in (folder / name for name in (*names, storage.STORE, "summary.json")):
        if any(target.exists() and path.exists() and target.samefile(path) for path in inputs):
            raise InputError(
                f"{target}: is an input, and would be overwritten. Choose another folder."
            )


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Return the result that `Result.save` wrote to `folder`, to apply, plot or save again."""
    summary, tables, changes = storage.read_result(Path(folder))
    paths = [Path(folder) / name for name in _MODEL_FILES]
    texts = {
        path.name: path.read_text("utf-8", "surrogateescape") for path in paths if path.is_file()
    }
    known = {f.name for f in fields(ResultTables)}  # a later release may save more
    return Result(
        summary,
        **{name: table for name, table in tables.items() if name in known},
        _changes=changes,
        _model_files=partial(_as_saved, texts),
        _state=None,
        _inputs=(),
        _learnt=learnt.read_bytes() if (learnt := Path(folder) / previous.FILE).is_file() else b"",
    )


def handover_of(given: Any) -> previous.Handover:
    """Return what a later period's estimate takes from an earlier result, such as its prior.

    `given` is a `Result` or the folder that one was saved to. Raise InputError for anything else.
    """
    if isinstance(given, str | os.PathLike):
        return previous.read_handover(Path(given).expanduser())
    if not isinstance(given, Result):
        raise InputError(f"previous is a {type(given).__name__}. Give a Result, or its folder.")
    if given._learnt:
        return previous.handover_of_bytes("The previous result", given._learnt)
    tables = {"lines": given.lines, "customers": given.customers}
    return previous.handover_of_tables("The previous result", given.summary, tables, given._changes)


def _as_saved(texts: dict[str, str], tables: Tables) -> dict[str, str]:
    """Return a copy of the saved model files' texts, by file name, ignoring `tables`.

    A loaded result has no model to write those files from anew.
    """
    return dict(texts)
