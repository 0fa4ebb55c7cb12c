"""Keeps results in a folder, with their arrays on disk until they are used.

A file is a pickle with its large arrays laid out behind it. Loading maps those into memory, and a
thread gives the pages back, so that what has been looked at once does not add up.
"""

from __future__ import annotations

import atexit
import copyreg
import errno
import io
import mmap
import os
import pickle
import shutil
import stat
import struct
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import DiskFull, InputError, StorageError

MIN_MAPPED_BYTES = 2048  # a smaller array is not worth a page
ALIGNMENT_BYTES = 64  # a cache line, so that mapped arrays are aligned for any data type
RELEASE_SECONDS = 0.2  # in that time a pass over all parts touches some tens of megabytes
OPEN_FILES = 4096  # each mapped file stays open, and macOS allows 256 unless asked
_PREFIX = "pp-impedance-est-"


@contextmanager
def reporting_write_errors(place: Path) -> Iterator[None]:
    """Return a context that turns an OSError writing to `place` into DiskFull or StorageError."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT) or "No space left" in str(error):
            raise DiskFull(place) from None
        raise StorageError(
            f"{place}: cannot be written ({error.strerror or error}). Choose another folder, which "
            "all workers must see, and run again."
        ) from None


def dump(path: Path, value: Any) -> None:
    """Pickle a value to a file atomically, with its large arrays laid out for memory mapping."""
    buffers: list[pickle.PickleBuffer] = []
    pickler = pickle.Pickler(head := io.BytesIO(), 5, buffer_callback=buffers.append)
    pickler.dispatch_table = {**copyreg.dispatch_table, np.ndarray: _reduce_array}
    pickler.dump(value)
    pieces = [head.getbuffer(), *(buffer.raw() for buffer in buffers)]
    draft = path.with_name(f"{path.name}.{os.getpid()}.part")
    try:
        with reporting_write_errors(path.parent):
            with draft.open("wb") as stream:
                stream.write(struct.pack(f"<{len(pieces) + 1}q", len(pieces), *map(len, pieces)))
                for piece in pieces:
                    stream.write(bytes(-stream.tell() % ALIGNMENT_BYTES))
                    stream.write(piece)
            draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink(missing_ok=True)


def load_mapped(path: Path) -> tuple[Any, mmap.mmap] | None:
    """Return the value that `dump` wrote to a file, and the read-only map that holds its arrays.

    Returns None if the file is missing or damaged.
    """
    try:
        with path.open("rb") as stream:
            mapped = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
        (count,), view, pieces = struct.unpack_from("<q", mapped), memoryview(mapped), []
        start = 8 * (count + 1)
        for size in struct.unpack_from(f"<{count}q", mapped, 8):
            start += -start % ALIGNMENT_BYTES
            pieces.append(view[start : (start := start + size)])
        if start != len(mapped):  # cut short by a power failure
            return None
        return pickle.loads(pieces[0], buffers=pieces[1:]), mapped
    except (FileNotFoundError, ValueError, struct.error, pickle.UnpicklingError, EOFError):
        return None


def _reduce_array(array: np.ndarray) -> Any:
    """Return how to pickle an array: a large one as a buffer apart, and a small one as a copy.

    Protocol 5 would load each small array as a view, which takes several times its memory.
    """
    return array.__reduce_ex__(5 if array.nbytes >= MIN_MAPPED_BYTES else 4)


def _allow_open_files() -> None:
    """Raise this process's limit on open files to `OPEN_FILES`, as far as the system allows."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < OPEN_FILES:
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (min(OPEN_FILES, hard) if hard > 0 else OPEN_FILES, hard)
            )


class Store(AbstractContextManager):
    """The work folder of one run. It is removed at the end, unless the run can be resumed.

    A run can be resumed if it was given a `parent` folder and failed by anything but an InputError.
    """

    def __init__(self, parent: str | os.PathLike[str] | None = None, name: str = "work") -> None:
        """Name the work folder within `parent`, or use a temporary one. Nothing is made yet."""
        self._given = (
            None if parent is None else Path(parent).expanduser().absolute() / f".{_PREFIX}{name}"
        )
        self._maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
        self._is_over, self._lock = threading.Event(), threading.Lock()

    @cached_property
    def folder(self) -> Path:
        """Return the work folder's path, creating it at first use for this user alone.

        Loading a pickle runs code, so InputError is raised if others can write to the folder.
        """
        with reporting_write_errors(self._given or Path(tempfile.gettempdir())):
            folder = self._given or Path(tempfile.mkdtemp(prefix=_PREFIX))
            folder.mkdir(0o700, parents=True, exist_ok=True)
            found = folder.lstat()
        is_mine = not hasattr(os, "getuid") or (
            found.st_uid == os.getuid() and not found.st_mode & 0o022
        )
        if not (is_mine and stat.S_ISDIR(found.st_mode)):
            raise InputError(f"{folder}: others can write to it, so it is not used. Delete it.")
        _allow_open_files()
        threading.Thread(target=self._release_pages, daemon=True).start()
        return folder

    @property
    def is_kept(self) -> bool:
        """Return whether an interrupted run leaves the work folder for the next run to resume."""
        return self._given is not None

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        """Delete the work folder, unless the run failed and can be resumed from it.

        It can if the user chose the folder and the failure is not an InputError.
        """
        self._is_over.set()
        may_resume = self.is_kept and failure not in (None, InputError)
        if "folder" in vars(self) and not may_resume:
            shutil.rmtree(self.folder, ignore_errors=True)
            if self.folder.exists():  # Windows cannot delete a file while it is mapped
                atexit.register(shutil.rmtree, self.folder, ignore_errors=True)

    def keep_only(self, prefixes: tuple[str, ...]) -> None:
        """Empty the work folder, except for finished entries whose names have these prefixes."""
        for path in self.folder.iterdir():
            if not path.name.startswith(prefixes) or path.suffix == ".part":
                shutil.rmtree(path) if path.is_dir() else path.unlink()

    def load(self, path: Path) -> Any:
        """Return the value that `dump` wrote to a file, with large arrays mapped read-only.

        Returns None if the file is missing or damaged.
        """
        if (found := load_mapped(path)) is None:
            return None
        value, mapped = found
        with self._lock:
            self._maps.add(mapped)
        return value

    def _release_pages(self) -> None:
        """Keep handing the mapped files' memory pages back to the system, until the run ends."""
        while hasattr(mmap, "MADV_DONTNEED") and not self._is_over.wait(RELEASE_SECONDS):
            with self._lock:
                maps = list(self._maps)
            while maps:
                maps.pop().madvise(mmap.MADV_DONTNEED)
