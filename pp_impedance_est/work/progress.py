"""The progress bar of long work."""

from __future__ import annotations

import sys
import threading

from tqdm import tqdm


class _Bar(tqdm):
    _lock = threading.RLock()  # tqdm's own is a semaphore, which a killed worker would leak


def bar(total: int, shown: bool, label: str) -> tqdm:
    """Return a bar that is gone once the work is done, and is never drawn into a pipe or a log."""
    layout = "{desc:<38.38} {n}/{total} |{bar:25}| {elapsed}, {remaining} left"
    return _Bar(
        total=total, desc=label, disable=not (shown and _is_watched()), leave=False,
        bar_format=layout,
    )  # fmt: skip


def _is_watched() -> bool:
    """Return whether stderr is a terminal, or a notebook or an IDE has put its own in place."""
    stream = sys.stderr
    return stream is not None and (stream.isatty() or stream is not sys.__stderr__)
