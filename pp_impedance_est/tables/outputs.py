"""Writes files whole, and never over one that the user has edited."""

from __future__ import annotations

import errno
import hashlib
import json
import os
import re
import warnings
from collections.abc import Mapping
from itertools import count
from pathlib import Path

from ..errors import DiskFull, FileKept, InputError

DIGESTS = ".written.json"  # by name, the digest of each file of the folder as it was written
PAGES = "pages"  # the folder of a large model's report pages


def write_outputs(folder: Path, texts: Mapping[str, str | bytes]) -> None:
    """Write `texts` by file name into a folder, without losing any file that the user has edited.

    An existing file counts as edited unless it matches the digest stored at the last writing. It is
    left alone if it already has the new contents, and is otherwise renamed, with a warning, before
    it is replaced. Unedited report pages that a new report no longer has are deleted.
    """
    digests, fresh, in_the_way = _stored_digests(folder), {}, []
    for name, text in texts.items():
        wanted = hashlib.sha256(encoded(text)).hexdigest()
        if (folder / name).is_file() and (found := _digest_or_none(folder / name)) != digests.get(
            name, ""
        ):
            if found == wanted:  # a loaded result carries the user's edits, which stay theirs
                continue
            in_the_way.append(name)
        fresh[name], digests[name] = text, wanted
    stale = {
        name: digests.pop(name)
        for name in list(digests)
        if name not in texts and "report.html" in texts and _is_page(name)
    }
    kept = {name: free_path(folder / name) for name in in_the_way}
    write_files(folder, fresh | {DIGESTS: json.dumps(digests, indent=2) + "\n"}, kept)
    for name in (
        name for name, digest in stale.items() if _digest_or_none(folder / name) == digest
    ):
        (folder / name).unlink()
    for name, path in kept.items():
        message = f"{folder / name} may hold edits of yours, so it was kept as {path.name}."
        warnings.warn(message, FileKept, stacklevel=3)


def _is_page(name: str) -> bool:
    """Return whether a relative file name is that of an area's report page, `pages/*.html`."""
    return bool(re.fullmatch(rf"{PAGES}/[\w-]+\.html", name))


def write_files(
    folder: Path, texts: Mapping[str, str | bytes], kept: Mapping[str, Path] | None = None
) -> None:
    """Write all files under temporary names, and only then move them into place in the folder.

    `kept` gives, by name, the path to which an existing file is moved first. Raises DiskFull, or
    InputError if the folder cannot be written.
    """
    temporaries = {
        name: (folder / name).with_name(f".{Path(name).name}.{os.getpid()}.part") for name in texts
    }
    try:
        for parent in {folder, *(temporary.parent for temporary in temporaries.values())}:
            parent.mkdir(parents=True, exist_ok=True)
        try:
            for name, text in texts.items():
                temporaries[name].write_bytes(encoded(text))
            for name, path in (kept or {}).items():
                (folder / name).rename(path)
            for name, temporary in temporaries.items():
                temporary.replace(folder / name)
        finally:
            for temporary in temporaries.values():
                temporary.unlink(missing_ok=True)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise DiskFull(folder) from None
        raise InputError(
            f"{error.filename2 or folder}: cannot be written ({error.strerror}). Close it if it "
            "is open, or choose another folder."
        ) from None


def file_digest(path: Path) -> str:
    """Return the SHA-256 digest of a file's contents, in hexadecimal."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def free_path(path: Path) -> Path:
    """Return the path if nothing is there, or else the first free one like `lines.kept1.csv`."""
    if not os.path.lexists(path):
        return path
    others = (path.with_name(f"{path.stem}.kept{n}{path.suffix}") for n in count(1))
    return next(other for other in others if not os.path.lexists(other))


def encoded(text: str | bytes) -> bytes:
    """Return text as UTF-8 bytes, with undecodable input bytes restored. Bytes pass unchanged."""
    return text if isinstance(text, bytes) else text.encode("utf-8", "surrogateescape")


def _digest_or_none(path: Path) -> str | None:
    """Return a file's SHA-256 digest, or None if the file cannot be read."""
    try:
        return file_digest(path)
    except OSError:
        return None


def _stored_digests(folder: Path) -> dict[str, str]:
    """Return, by file name, the digests that were stored when the folder was last written.

    The dict is empty if they cannot be read, and then every file counts as edited by the user.
    """
    try:
        return dict(json.loads((folder / DIGESTS).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
