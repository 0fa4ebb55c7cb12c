"""Writes and reads `learnt.npz`, which passes what one period's run has learnt to the next."""

from __future__ import annotations

import io
import json
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import InputError, list_names
from ..meters.readings import PHASE_LABELS
from ..problem.previous import Previous, PseudoMeasurements
from ..survey.survey import Survey
from ..trust.outcome import Outcome
from .storage import Changes, read_result

FILE = "learnt.npz"
FORMAT = 1  # raised when an older release could no longer read the file
# Relative. Rounding in a rewritten model moves a line's R by less, and another cable by far more.
SAME_R_TOLERANCE = 0.01
MAX_ALTERED_SHARE = 0.1  # of the lines; a week's building work alters fewer
_WEEK = pd.Timedelta(days=7)


@dataclass(frozen=True, eq=False)
class Handover:
    """An earlier result, as far as a later period needs it."""

    origin: str  # for messages
    # ISO times: the start of all periods that went into it, and its last period's start and end.
    times: tuple[str, str, str]
    lines_ohm: Mapping[str, tuple[float, float]]  # by key: the recorded and the corrected self R
    parts: Mapping[str, PseudoMeasurements]  # by `Area.part_key`
    paths_ohm: Mapping[tuple[str, str], tuple[float, float]]  # as in `Previous`


def handover_bytes(
    survey: Survey, outcomes: Iterable[Outcome], lines: pd.DataFrame, earlier: Handover | None
) -> bytes:
    """Return the contents of `learnt.npz`, which passes this run's estimate to the next period's.

    It holds each subnetwork's information on its impedances as linear pseudo-measurements, the
    period's times and the lines' resistances. A subnetwork with nothing new keeps what the
    `earlier` run knew of it. `lines` is the table of lines, indexed by key.
    """
    first, last = (survey.readings.times[k].isoformat() for k in (0, -1))
    parts = {}
    for outcome in outcomes:
        unused = survey.previous.get(key := outcome.area.part_key, Previous()).measurements
        if known := outcome.for_next_period or unused:  # a week without readings forgets nothing
            parts[key] = known
    times = (
        earlier.times[0] if earlier and earlier.parts and survey.previous else first,
        first,
        last,
    )
    header = {
        "format": FORMAT,
        "times": times,
        "lines": _line_resistances_ohm(lines),
        "parts": list(parts),
    }
    arrays = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    for k, known in enumerate(parts.values()):
        arrays |= {f"{k}.{field.name}": getattr(known, field.name) for field in fields(known)}
    np.savez(stream := io.BytesIO(), **arrays)  # type: ignore[arg-type]
    return stream.getvalue()


def _line_resistances_ohm(lines: pd.DataFrame) -> dict[str, tuple[float, float]]:
    """Return each line's resistance in the input model and after correction, as pairs by key.

    Lines whose resistance in the input model is zero or missing are left out.
    """
    recorded = lines[lines["r_before_ohm"] > 0]
    pairs = recorded[["r_before_ohm", "r_ohm"]].itertuples(index=False, name=None)
    return dict(zip(recorded.index, pairs, strict=True))


def read_handover(folder: Path) -> Handover:
    """Read an earlier run's result from its folder, as prior information for a later period's run.

    It comes from `learnt.npz`, or from the result's tables if there is no such file. Raises
    InputError if it cannot be read.
    """
    if not (folder / FILE).is_file():
        return handover_of_tables(str(folder), *read_result(folder))
    try:
        return handover_of_bytes(str(folder), (folder / FILE).read_bytes())
    except OSError as error:
        raise InputError(
            f"{folder / FILE}: cannot be read ({error.strerror}). Copy it again."
        ) from None


def handover_of_bytes(origin: str, contents: bytes) -> Handover:
    """Parse the bytes of `learnt.npz`: an earlier run's estimate, kept as a prior for a later run.

    Raises InputError, naming `origin`, if the contents are damaged or from a later release.
    """
    try:
        with np.load(io.BytesIO(contents), allow_pickle=False) as arrays:
            header, names = json.loads(arrays["header"].tobytes()), fields(PseudoMeasurements)
            is_readable = header["format"] <= FORMAT
            parts = {
                key: PseudoMeasurements(*(arrays[f"{k}.{field.name}"] for field in names))
                for k, key in enumerate(header["parts"] if is_readable else ())
            }
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"{origin}: its {FILE} is damaged. Delete that file; the other files will do."
        ) from None
    if not is_readable:
        raise InputError(f"{origin}: is the result of a later release. Upgrade pp-impedance-est.")
    return Handover(origin, tuple(header["times"]), header["lines"], parts, {})


def handover_of_tables(
    origin: str, summary: Mapping, tables: Mapping[str, pd.DataFrame], changes: Changes
) -> Handover:
    """Return what a later run can use of an earlier result that has tables but no `learnt.npz`.

    That is the period, and the resistances of the lines and of each busbar-to-customer path. They
    serve to detect changes, but give the fit no prior information.
    """
    lines = tables["lines"].rename(index=dict(enumerate(changes.line_keys)))
    customers = tables["customers"].rename(index=dict(enumerate(changes.customer_keys)))
    paths_ohm = {
        (row.Index, row.phase): (row.r_ohm, row.r_std_ohm)
        for row in customers[customers["r_std_ohm"] > 0].itertuples()
    }
    first, last = summary["period"]
    return Handover(origin, (first, first, last), _line_resistances_ohm(lines), {}, paths_ohm)


def previous_by_part(survey: Survey, earlier: Handover) -> tuple[dict[str, Previous], str]:
    """Return an earlier run's information on each subnetwork, by key, and a sentence on its use.

    Each entry also has its age in weeks, the lines edited since, and its weight: the fraction of
    the earlier period that the present readings do not overlap. The dict is empty if they overlap
    it all. Raises InputError if the earlier result is for another model, or ends after these
    readings.
    """
    altered = _altered_lines(survey, earlier)
    first, start, end = (_utc(pd.Timestamp(time)) for time in earlier.times)
    now_start, now_end = (_utc(survey.readings.times[k]) for k in (0, -1))
    if now_end < end:
        raise InputError(
            f"{earlier.origin}: is a result until {end:%Y-%m-%d %H:%M}, and these readings end "
            "before that. Give the result of an earlier period as the previous one."
        )
    share = float(np.clip((now_start - first) / max(end - first, pd.Timedelta(1)), 0, 1))
    if not share:
        return {}, "The previous result was not used, since these readings hold its whole period."
    weeks = ((now_start - start) + (now_end - end)) / 2 / _WEEK
    common = Previous(weeks=max(weeks, 0), share=share)
    found = {
        key: replace(common, measurements=known, altered_lines=altered)
        for key, known in earlier.parts.items()
    }
    for area in survey.areas if earlier.paths_ohm else ():
        names = ((customer.key, label) for customer in area.customers for label in PHASE_LABELS)
        paths_ohm = {name: earlier.paths_ohm[name] for name in names if name in earlier.paths_ohm}
        in_area = altered.intersection(line.key for line in area.lines)
        found[area.part_key] = replace(common, paths_ohm=paths_ohm, altered_lines=in_area)
    if earlier.paths_ohm:
        return found, f"The previous result has no {FILE}, so it served only to find changes."
    return found, f"Earlier readings from {first:%Y-%m-%d} on count too, by the previous result."


def _utc(time: pd.Timestamp) -> pd.Timestamp:
    """Return the time in UTC without a time zone; a time that has no zone is returned unchanged."""
    return time.tz_convert(None) if time.tzinfo else time


def _altered_lines(survey: Survey, earlier: Handover) -> frozenset[str]:
    """Return the keys of the lines that were added or edited in the model since an earlier run.

    An edited line's resistance is over 1% from both its recorded and its corrected value in that
    run. Raises InputError if so many lines are changed or gone that it must be another model.
    """
    network, altered = survey.model.network, {}
    lines = {line.key: line for line in network.lines if line.z_ohm.real.any()}
    for key, line in lines.items():
        r_ohm = line.z_ohm.real.trace() / len(line.phases)
        if all(abs(r_ohm - was) > SAME_R_TOLERANCE * was for was in earlier.lines_ohm.get(key, ())):
            altered[key] = line.name
    gone = [key for key in earlier.lines_ohm if key not in lines and key not in network.idle_lines]
    if len(altered) + len(gone) > MAX_ALTERED_SHARE * len(lines) + 1:
        causes = [
            f"{len(altered)} lines are new or of another impedance "
            f"({list_names([*altered.values()])})"
        ] * bool(altered)
        causes += [f"{len(gone)} of its lines are not in this one ({list_names(gone)})"] * bool(
            gone
        )
        raise InputError(
            f"{earlier.origin}: is a result for another model than {survey.model.origin}: "
            f"{', and '.join(causes)}. Give a result for this model, or no previous one."
        )
    return frozenset(altered)
