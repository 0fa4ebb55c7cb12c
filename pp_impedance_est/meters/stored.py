"""Keeps readings on disk, channel by channel, until an area or section needs them."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class StoredGrid:
    """An array [step, channel] on disk, of which indexing reads only the channels asked for.

    Each file holds its channels' series one after another.
    """

    paths: tuple[str, ...]
    steps_of: tuple[np.ndarray, ...]  # by file: the places of its steps among all
    steps: int
    file: np.ndarray  # by channel
    series: np.ndarray  # by channel: its place in that file
    is_read: np.ndarray  # by channel: whether it has any reading
    is_positive: np.ndarray  # whether any is above zero
    is_nonzero: np.ndarray

    def __len__(self) -> int:
        """Return the number of time steps."""
        return self.steps

    def only(self, channels: list[int]) -> StoredGrid:
        """Return the on-disk array restricted to these channels, without reading any data."""
        names = ("file", "series", "is_read", "is_positive", "is_nonzero")
        return replace(self, **{name: getattr(self, name)[channels] for name in names})

    def __getitem__(self, key: tuple[Any, Any]) -> np.ndarray:
        """Read `[steps, channels]` from the array on disk, with NaN where there is no reading.

        `channels` is one column index, a list of them or a slice. Only those columns are loaded.
        """
        channels = (
            np.arange(len(self.file))[key[1]]
            if isinstance(key[1], slice)
            else np.array(key[1], int)
        )
        grid = np.full((channels.size, self.steps), np.nan)
        with ExitStack() as stack:
            files = {
                k: stack.enter_context(open(self.paths[k], "rb", 0))
                for k in set(self.file[channels].flat)
            }
            places = (table[channels].ravel().tolist() for table in (self.file, self.series))
            for row, k, series in zip(grid, *places, strict=True):
                size = 8 * len(self.steps_of[k])
                files[k].seek(series * size)
                if size == row.nbytes:
                    files[k].readinto(row)
                else:
                    row[self.steps_of[k]] = np.frombuffer(files[k].read(size))
        return grid.T[key[0]] if channels.ndim else grid[0, key[0]]
