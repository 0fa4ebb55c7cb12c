"""What the workers run: a whole feeder, or a net one area at a time."""

from __future__ import annotations

import os
import socket
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from .._version import __version__
from ..api.assembly import assembled
from ..api.calls import one_thread, surveyed
from ..errors import ImpedanceError, InputError
from ..progress import bar
from ..survey.circuit import settled
from ..survey.coupling import Coupling, coupled
from ..survey.joining import outcomes_of
from ..survey.secondaries.drawing import with_lines_drawn
from ..survey.surveyed import Surveyed
from ..survey.walk import Part, Survey
from .fingerprint import fingerprint
from .folders import WORKSHOP, ResultFolder
from .manifest import Feeder
from .settings import Settings
from .table import Row, done_row, failed_row

_TURN = threading.Lock()
_UNSEEN = (
    "{} cannot see {}. Put inputs and results on a shared file system, under the same paths on "
    "every machine."
)


@dataclass(frozen=True)
class Job:
    feeder: Feeder
    settings: Settings
    out: Path

    @property
    def folder(self) -> ResultFolder:
        return ResultFolder(self.out / self.feeder.name)


@dataclass(frozen=True, eq=False)
class Net:
    """A feeder that has been read. It stays on the workers."""

    job: Job
    fingerprint: str
    survey: Survey
    coupling: Coupling
    seconds: float


@dataclass(frozen=True, eq=False)
class Timed:
    part: Part
    seconds: float


@contextmanager
def _alone() -> Iterator[None]:
    """BLAS limits, warning filters and OpenDSS's flags belong to a process, not to a thread."""
    with _TURN, one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def begin(job: Job) -> Row | Net:
    """The feeder's row, or its net where several areas can be estimated side by side."""
    with _alone():
        try:
            return _begin(job)
        except ImpedanceError as error:  # not raised, since a retry would end the same way
            return failed_row(str(error))


def outline(begun: Row | Net) -> Row | list[list[int]]:
    """All that the client needs to know of a net: which areas wait for which."""
    return begun.survey.tree.below if isinstance(begun, Net) else begun


def area(net: Net, place: int, *below: Timed) -> Timed:
    with _alone():
        return _area(net, place, *below)


def finish(net: Net, *parts: Timed) -> Row:
    with _alone():
        return _finish(net, *parts)


def _begin(job: Job) -> Row | Net:
    began, feeder, settings = time.perf_counter(), job.feeder, job.settings
    _check_worker(job)
    job.folder.prepare()
    # Taken first, so that an input that changes from here on counts as changed in the next run.
    digest = fingerprint(feeder, settings)
    if row := job.folder.finished(digest):  # by a worker that died before it could say so
        return row
    survey = surveyed(feeder.network, feeder.meters, settings.meter_format, settings.options)
    survey = with_lines_drawn(survey).in_sections()
    net = Net(job, digest, survey, coupled(survey), time.perf_counter() - began)
    if _branches(survey):
        return net
    parts: list[Timed] = []
    for place, needs in enumerate(survey.tree.below):
        parts.append(_area(net, place, *(parts[k] for k in needs)))
    return _finish(net, *parts)


def _check_worker(job: Job) -> None:
    """The client has seen all of these paths."""
    worker = f"The worker on {socket.gethostname()}"
    if job.settings.version != __version__:
        raise InputError(
            f"{worker} has pp-impedance-est {__version__}. Install {job.settings.version} there."
        )
    for path in (
        job.feeder.network,
        job.feeder.meters,
        job.settings.names_file,
        job.settings.catalogue_file,
    ):
        if path and not os.path.exists(path):
            raise InputError(_UNSEEN.format(worker, path))
    if not os.path.isdir(job.out / WORKSHOP):
        raise InputError(_UNSEEN.format(worker, job.out))


def _branches(survey: Survey) -> bool:
    """Whether two areas with lines do not wait for each other."""
    has_work: list[bool] = []  # the area itself, or one below it
    lowest = 0
    for own, needs in zip(survey.areas, survey.tree.below, strict=True):
        waits = any(has_work[k] for k in needs)
        has_work.append(waits or bool(own.lines))
        lowest += bool(own.lines) and not waits
    return lowest > 1


def _area(net: Net, place: int, *below: Timed) -> Timed:
    began = time.perf_counter()
    told = {key: boundary for child in below for key, boundary in child.part.boundaries.items()}
    part = net.survey.part(place, told, net.coupling.around(net.survey.areas[place])[1])
    return Timed(part, time.perf_counter() - began)


def _finish(net: Net, *parts: Timed) -> Row:
    began, job = time.perf_counter(), net.job
    try:
        done = Surveyed(net.survey, net.coupling, [timed.part for timed in parts])
        done = settled(done, bar(1, False, ""))
        outcomes = outcomes_of(done.survey, done.edited_parts())
    except ImpedanceError as error:
        return failed_row(str(error))
    result = assembled(done.survey, job.settings.options, outcomes, None, ())
    earlier = net.seconds + sum(part.seconds for part in parts)
    result.summary["total_seconds"] = earlier + time.perf_counter() - began
    row = done_row(result, outcomes)
    job.folder.publish(result, net.fingerprint, row)
    return row
