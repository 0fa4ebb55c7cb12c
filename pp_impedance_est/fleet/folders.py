"""A feeder's result folder, which is replaced whole and keeps whatever the user put in it."""

from __future__ import annotations

import json
import shutil
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from ..result import Result
from ..tables.outputs import PAGES, file_digest, free_path, write_files
from ..tables.storage import as_json
from .table import Row

RECORD = "fleet.json"
WORKSHOP = ".fleet"  # inside the output folder, so that a rename never crosses file systems


@dataclass(frozen=True)
class Record:
    """What a result was made from, and the digest of each file as it was written."""

    fingerprint: str
    files: dict[str, str]
    row: Row


@dataclass(frozen=True)
class ResultFolder:
    path: Path

    @property
    def _bench(self) -> Path:
        return self.path.parent / WORKSHOP / self.path.name

    def record(self) -> Record | None:
        return _record(self.path)

    def finished(self, fingerprint: str) -> Row | None:
        """The row of the result here, if that is whole and was made from these inputs."""
        record = self.record()
        if record is None or record.fingerprint != fingerprint:
            return None
        whole = all(_is_as_written(self.path, name, record) for name in record.files)
        return record.row if whole else None

    def prepare(self) -> None:
        """Completes a replacement that was cut short; raises InputError if the folder is taken."""
        try:
            self._tidy()
            taken = self.path.is_symlink() or (
                self.path.exists()
                and not (self.path / RECORD).is_file()
                and (not self.path.is_dir() or any(self.path.iterdir()))
            )
        except OSError as error:
            raise self._unwritable(error) from None
        if taken:
            raise InputError(
                f"{self.path}: exists, and is no result of a fleet. Move it, or choose another "
                "name or folder."
            )

    def publish(self, result: Result, fingerprint: str, row: Row) -> None:
        self.prepare()
        attempt = uuid.uuid4().hex[:8]
        new = self._bench / f"new-{attempt}"
        try:
            result.save(new)
            files = {name: file_digest(new / name) for name in _files_in(new)}
            write_files(new, {RECORD: as_json(vars(Record(fingerprint, files, row)), indent=2)})
            if self.path.exists():
                self.path.rename(self._bench / f"old-{attempt}")
            new.rename(self.path)
            self._tidy()
        except OSError as error:
            raise self._unwritable(error) from None
        finally:
            with suppress(OSError):
                self._tidy()

    def _tidy(self) -> None:
        for old in list(self._bench.glob("old-*")):
            if self.path.exists():
                self._take_over(old)
            else:
                old.rename(self.path)
        for new in list(self._bench.glob("new-*")):
            shutil.rmtree(new, ignore_errors=True)
        with suppress(OSError):
            self._bench.rmdir()

    def _take_over(self, old: Path) -> None:
        """Deletes only the files that are provably ours, and moves the others back."""
        record = _record(old)
        for name in _files_in(old, PAGES):
            if record and _is_as_written(old, name, record):
                (old / name).unlink()
        with suppress(OSError):
            (old / PAGES).rmdir()
        for entry in sorted(old.iterdir(), key=lambda entry: entry.name == RECORD):
            if record and (entry.name == RECORD or _is_as_written(old, entry.name, record)):
                entry.unlink()
            else:
                entry.rename(free_path(self.path / entry.name))
        old.rmdir()

    def _unwritable(self, error: OSError) -> InputError:
        return InputError(
            f"{self.path}: cannot be written ({error.strerror}). Close its files if they are "
            "open, or choose another folder."
        )


def _record(folder: Path) -> Record | None:
    try:
        data = json.loads((folder / RECORD).read_bytes())
        return Record(data["fingerprint"], dict(data["files"]), dict(data["row"]))
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _files_in(folder: Path, within: str = "") -> list[str]:
    """Return the files in a folder or in one within it, by their paths from the folder."""
    files = (file for file in sorted((folder / within).rglob("*")) if file.is_file())
    return [file.relative_to(folder).as_posix() for file in files]


def _is_as_written(folder: Path, name: str, record: Record) -> bool:
    try:
        return name in record.files and file_digest(folder / name) == record.files[name]
    except OSError:
        return False
