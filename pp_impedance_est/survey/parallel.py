"""Estimates the areas of a model side by side, on all cores."""

from __future__ import annotations

import multiprocessing
import os
import sys
import threading
import warnings
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from functools import partial

from tqdm import tqdm

from ..meters.bound.binding import Drawn
from ..pipeline import STAGES
from .walk import Part, Survey

FEWEST_AREAS = 6  # below this, starting processes costs more than it saves
BATCHES_PER_WORKER = 12  # many tiny areas are sent together

_inherited: list[Survey] = []  # by the workers, which are forked


def estimated_parts(survey: Survey, shown: tqdm) -> list[Part]:
    """The same on any number of cores: no area's result depends on another's but by its draw."""
    sizes = [len(area.customers) + 5 if area.lines else 1 for area in survey.areas]
    shown.reset(len(STAGES) * sum(sizes))
    workers = _workers(sum(bool(area.lines) for area in survey.areas))
    if workers > 1:
        return _side_by_side(survey, sizes, workers, shown)
    parts: list[Part] = []
    for place, needs in enumerate(survey.needs):

        def reached(stage: str, place: int = place) -> None:
            shown.set_description_str(stage, refresh=False)
            shown.update(
                len(STAGES) * sum(sizes[:place]) + STAGES.index(stage) * sizes[place] - shown.n
            )

        parts.append(
            survey.part(
                place, [parts[k].drawn for k in needs], partial(survey.estimated, progress=reached)
            )
        )
    return parts


def _workers(areas: int) -> int:
    """Only forking shares the model for free, and needs nothing of the caller's script.

    It is safe only on Linux, and in the main thread of a process that is no worker itself.
    """
    is_main = (
        threading.current_thread() is threading.main_thread()
        and not multiprocessing.parent_process()
    )
    if sys.platform != "linux" or not is_main or areas < FEWEST_AREAS:
        return 1
    return min(len(os.sched_getaffinity(0)), areas)


def _side_by_side(survey: Survey, sizes: list[int], workers: int, shown: tqdm) -> list[Part]:
    shown.set_description_str(f"estimating on {workers} cores")
    done: dict[int, Part] = {}
    running: dict[Future[list[Part]], list[int]] = {}
    waiting = sorted(range(len(sizes)), key=lambda place: -sizes[place])
    least = sum(sizes) / (BATCHES_PER_WORKER * workers)
    _inherited[:] = [survey]
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"))
    try:
        while waiting or running:
            ready = [place for place in waiting if all(k in done for k in survey.needs[place])]
            waiting = sorted(set(waiting) - set(ready), key=waiting.index)
            while ready:
                batch = [ready.pop(0)]
                while ready and sum(sizes[place] for place in batch) < least:
                    batch.append(ready.pop(0))
                jobs = [(place, [done[k].drawn for k in survey.needs[place]]) for place in batch]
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
    return [done[place] for place in range(len(sizes))]


def _parts(jobs: list[tuple[int, list[Drawn]]]) -> list[Part]:
    return [_inherited[0].part(place, below) for place, below in jobs]
