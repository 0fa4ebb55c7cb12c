"""The progress bar of long work."""

from __future__ import annotations

from tqdm import tqdm


def bar(total: int, shown: bool, label: str) -> tqdm:
    """Drawn only on a terminal, and gone once the work is done."""
    layout = "{desc:<38.38} {percentage:3.0f}%|{bar:25}| {elapsed}, {remaining} left"
    return tqdm(
        total=total, desc=label, disable=None if shown else True, leave=False, bar_format=layout
    )
