"""The progress bar of long work."""

from __future__ import annotations

import threading

from tqdm import tqdm


class _Bar(tqdm):
    _lock = threading.RLock()  # tqdm's own is a semaphore, which a killed worker would leak


def bar(total: int, shown: bool, label: str) -> tqdm:
    """Drawn only on a terminal, and gone once the work is done."""
    layout = "{desc:<38.38} {percentage:3.0f}%|{bar:25}| {elapsed}, {remaining} left"
    return _Bar(
        total=total, desc=label, disable=None if shown else True, leave=False, bar_format=layout
    )
