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

RECORD_FILE = "fleet.json"
# Where results are staged. It is inside the output folder, so that a rename never crosses file
# systems.
STAGING_FOLDER = ".fleet"


@dataclass(frozen=True)
class Record:
    """What a result was made from, and the digest of each file as it was written."""

    fingerprint: str
    files: dict[str, str]
    row: Row


@dataclass(frozen=True)
class ResultFolder:
    """The folder of one feeder's result, which is replaced by renaming and never half written."""

    path: Path

    @property
    def _staging(self) -> Path:
        """Return the hidden folder that holds this feeder's new and old results during a swap."""
        return self.path.parent / STAGING_FOLDER / self.path.name

    def record(self) -> Record | None:
        """Return the result folder's `fleet.json`, or None if it is missing or unreadable.

        It holds the hash of the inputs, each written file's hash, and the feeder's summary row.
        """
        return _read_record(self.path)

    def reusable_row(self, fingerprint: str) -> Row | None:
        """Return the feeder's stored row for `fleet.csv` if its result is current, else None.

        It is current if its inputs had the hash `fingerprint`, and none of its files has changed.
        """
        record = self.record()
        if record is None or record.fingerprint != fingerprint:
            return None
        whole = all(_is_as_written(self.path, name, record) for name in record.files)
        return record.row if whole else None

    def prepare(self) -> None:
        """Recover from an interrupted write of this result folder, and check that it may be used.

        Raise InputError if the path holds something other than an earlier batch result or an empty
        folder, or if it cannot be written.
        """
        try:
            self._clean_staging()
            taken = self.path.is_symlink() or (
                self.path.exists()
                and not (self.path / RECORD_FILE).is_file()
                and (not self.path.is_dir() or any(self.path.iterdir()))
            )
        except OSError as error:
            raise self._unwritable_error(error) from None
        if taken:
            raise InputError(
                f"{self.path}: exists, and is no result of a fleet. Move it, or choose another "
                "name or folder."
            )

    def publish(self, result: Result, fingerprint: str, row: Row) -> None:
        """Save a feeder's result in a staging folder, then swap that in for the earlier result.

        `fingerprint`, the hash of the inputs, and the summary `row` are saved with it in
        `fleet.json`. Files that the user added or changed are kept. Raise InputError if it cannot
        be written.
        """
        self.prepare()
        attempt = uuid.uuid4().hex[:8]
        new = self._staging / f"new-{attempt}"
        try:
            result.save(new)
            files = {name: file_digest(new / name) for name in _files_in(new)}
            write_files(
                new, {RECORD_FILE: as_json(vars(Record(fingerprint, files, row)), indent=2)}
            )
            if self.path.exists():
                self.path.rename(self._staging / f"old-{attempt}")
            new.rename(self.path)
            self._clean_staging()
        except OSError as error:
            raise self._unwritable_error(error) from None
        finally:
            with suppress(OSError):
                self._clean_staging()

    def _clean_staging(self) -> None:
        """Empty and remove the staging folder after a swap of results, finished or interrupted.

        An old result in it is put back if there is no current one. Otherwise the user's files move
        from it to the current one, and the rest is deleted. Unfinished new results are deleted.
        """
        for old in list(self._staging.glob("old-*")):
            if self.path.exists():
                self._keep_user_files(old)
            else:
                old.rename(self.path)
        for new in list(self._staging.glob("new-*")):
            shutil.rmtree(new, ignore_errors=True)
        with suppress(OSError):
            self._staging.rmdir()

    def _keep_user_files(self, old: Path) -> None:
        """Delete an old result folder, after moving the user's files into the current one.

        Only files that are provably as this program wrote them are deleted. All others are moved,
        under another name if theirs is taken.
        """
        record = _read_record(old)
        for name in _files_in(old, PAGES):
            if record and _is_as_written(old, name, record):
                (old / name).unlink()
        with suppress(OSError):
            (old / PAGES).rmdir()
        for entry in sorted(old.iterdir(), key=lambda entry: entry.name == RECORD_FILE):
            if record and (entry.name == RECORD_FILE or _is_as_written(old, entry.name, record)):
                entry.unlink()
            else:
                entry.rename(free_path(self.path / entry.name))
        old.rmdir()

    def _unwritable_error(self, error: OSError) -> InputError:
        """Return the InputError that tells the user why this folder cannot be written."""
        return InputError(
            f"{self.path}: cannot be written ({error.strerror}). Close its files if they are "
            "open, or choose another folder."
        )


def _read_record(folder: Path) -> Record | None:
    """Read a result folder's `fleet.json`; return None if it is missing or malformed."""
    try:
        data = json.loads((folder / RECORD_FILE).read_bytes())
        return Record(data["fingerprint"], dict(data["files"]), dict(data["row"]))
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _files_in(folder: Path, within: str = "") -> list[str]:
    """Return the paths, relative to `folder`, of all files at any depth under `folder / within`."""
    files = (file for file in sorted((folder / within).rglob("*")) if file.is_file())
    return [file.relative_to(folder).as_posix() for file in files]


def _is_as_written(folder: Path, name: str, record: Record) -> bool:
    """Return whether a result file is unmodified: its hash is the one that `record` lists."""
    try:
        return name in record.files and file_digest(folder / name) == record.files[name]
    except OSError:
        return False
