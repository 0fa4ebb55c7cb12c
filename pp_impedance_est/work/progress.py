"""Shows the progress bar of long work."""

from __future__ import annotations

import sys
import threading

from tqdm import tqdm


class _Bar(tqdm):
    """A tqdm progress bar that uses a thread lock, and so leaks nothing when a worker is killed."""

    _lock = threading.RLock()  # tqdm's default is a semaphore, which a killed worker would leak


def make_progress_bar(total: int, shown: bool, label: str) -> tqdm:
    """Return a progress bar that vanishes when done. It is drawn if `shown`, never into a pipe."""
    layout = "{desc:<38.38} {n}/{total} |{bar:25}| {elapsed}, {remaining} left"
    return _Bar(
        total=total, desc=label, disable=not (shown and _is_interactive()), leave=False,
        bar_format=layout,
    )  # fmt: skip


def _is_interactive() -> bool:
    """Return whether stderr is a terminal, or has been replaced by a notebook or an IDE."""
    stream = sys.stderr
    return stream is not None and (stream.isatty() or stream is not sys.__stderr__)
