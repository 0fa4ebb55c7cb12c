"""Estimates the areas of a model side by side, on all cores."""

from __future__ import annotations

import multiprocessing
import os
import sys
import threading
import warnings
from collections.abc import Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from functools import partial

from tqdm import tqdm

from ..meters.bound.boundary import Boundaries, Boundary
from ..network.sections import terminals_in
from ..pipeline import STAGES
from .coupling import Coupling
from .walk import Part, Survey

LEAST_WORK = 60  # terminals beside the largest area's; for less, processes cost more than they save
BATCHES_PER_WORKER = 12  # many tiny areas are sent together

Job = tuple[int, Boundaries, Boundary | None]  # a part's place, and what it is told

_inherited: list[Survey] = []  # by the workers, which are forked


def estimated_parts(
    survey: Survey, coupling: Coupling, shown: tqdm, known: Mapping[int, Part]
) -> list[Part]:
    """All that are not `known`. The same on any number of cores: no area's result depends on
    another's but by its draw."""
    sizes = {
        place: terminals_in(area) + 5 if area.lines else 1
        for place, area in enumerate(survey.areas)
        if place not in known
    }
    shown.reset(len(STAGES) * sum(sizes.values()))
    done = dict(known)
    # Only those that wait for no other can be sure to run side by side.
    first = [
        p for p in sizes if sizes[p] > 1 and all(sizes.get(k, 1) == 1 for k in survey.tree.below[p])
    ]
    if (workers := _workers([sizes[place] for place in first])) > 1:
        _side_by_side(survey, coupling, sizes, workers, shown, done)
    for place in (place for place in sizes if place not in done):
        before = len(STAGES) * sum(sizes.get(k, 0) for k in done)

        def reached(stage: str, before: int = before, size: int = sizes[place]) -> None:
            shown.set_description_str(stage, refresh=False)
            shown.update(before + STAGES.index(stage) * size - shown.n)

        done[place] = survey.part(
            *_job(survey, coupling, done, place), partial(survey.estimated, progress=reached)
        )
    return [done[place] for place in range(len(survey.areas))]


def _workers(sizes: list[int]) -> int:
    """Only forking shares the model for free, and needs nothing of the caller's script.

    It is safe only on Linux, and in the main thread of a process that is no worker itself.
    """
    is_main = (
        threading.current_thread() is threading.main_thread()
        and not multiprocessing.parent_process()
    )
    if sys.platform != "linux" or not is_main or sum(sizes) - max(sizes, default=0) < LEAST_WORK:
        return 1
    return min(len(os.sched_getaffinity(0)), len(sizes))


def _side_by_side(
    survey: Survey,
    coupling: Coupling,
    sizes: dict[int, int],
    workers: int,
    shown: tqdm,
    done: dict[int, Part],
) -> None:
    shown.set_description_str(f"estimating on {workers} cores")
    running: dict[Future[list[Part]], list[int]] = {}
    waiting = sorted(sizes, key=lambda place: -sizes[place])
    least = sum(sizes.values()) / (BATCHES_PER_WORKER * workers)
    _inherited[:] = [survey]
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"))
    try:
        while waiting or running:
            ready = [place for place in waiting if all(k in done for k in survey.tree.below[place])]
            waiting = sorted(set(waiting) - set(ready), key=waiting.index)
            while ready:
                batch = [ready.pop(0)]
                while ready and sum(sizes[place] for place in batch) < least:
                    batch.append(ready.pop(0))
                jobs = [_job(survey, coupling, done, place) for place in batch]
                with (
                    warnings.catch_warnings()
                ):  # the progress bar's thread holds no lock that a worker needs
                    warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
                    running[pool.submit(_parts, jobs)] = batch
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                batch = running.pop(future)
                done.update(zip(batch, future.result(), strict=True))
                shown.update(len(STAGES) * sum(sizes[place] for place in batch))
    finally:
        pool.shutdown(cancel_futures=True)
        _inherited.clear()


def _job(survey: Survey, coupling: Coupling, done: Mapping[int, Part], place: int) -> Job:
    below = {k: b for child in survey.tree.below[place] for k, b in done[child].boundaries.items()}
    return place, below, coupling.around(survey.areas[place])[1]


def _parts(jobs: list[Job]) -> list[Part]:
    return [_inherited[0].part(*job) for job in jobs]
