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
    """Write the files, and set aside with a warning any earlier one that is not as written."""
    digests, fresh, in_the_way = _digests(folder), {}, []
    for name, text in texts.items():
        wanted = hashlib.sha256(_encoded(text)).hexdigest()
        if (folder / name).is_file() and (found := _digest(folder / name)) != digests.get(name, ""):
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
    for name in (name for name, digest in stale.items() if _digest(folder / name) == digest):
        (folder / name).unlink()
    for name, path in kept.items():
        message = f"{folder / name} may hold edits of yours, so it was kept as {path.name}."
        warnings.warn(message, FileKept, stacklevel=3)


def _is_page(name: str) -> bool:
    return bool(re.fullmatch(rf"{PAGES}/[\w-]+\.html", name))


def write_files(
    folder: Path, texts: Mapping[str, str | bytes], kept: Mapping[str, Path] | None = None
) -> None:
    """Write every file whole before any is replaced. Earlier files in `kept` move to its paths."""
    parts = {
        name: (folder / name).with_name(f".{Path(name).name}.{os.getpid()}.part") for name in texts
    }
    try:
        for parent in {folder, *(part.parent for part in parts.values())}:
            parent.mkdir(parents=True, exist_ok=True)
        try:
            for name, text in texts.items():
                parts[name].write_bytes(_encoded(text))
            for name, path in (kept or {}).items():
                (folder / name).rename(path)
            for name, part in parts.items():
                part.replace(folder / name)
        finally:
            for part in parts.values():
                part.unlink(missing_ok=True)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise DiskFull(folder) from None
        raise InputError(
            f"{error.filename2 or folder}: cannot be written ({error.strerror}). Close it if it "
            "is open, or choose another folder."
        ) from None


def file_digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def free_path(path: Path) -> Path:
    """Return the path if nothing is there, or else the first free one like `lines.kept1.csv`."""
    if not os.path.lexists(path):
        return path
    others = (path.with_name(f"{path.stem}.kept{n}{path.suffix}") for n in count(1))
    return next(other for other in others if not os.path.lexists(other))


def _encoded(text: str | bytes) -> bytes:
    return text if isinstance(text, bytes) else text.encode("utf-8", "surrogateescape")


def _digest(path: Path) -> str | None:
    try:
        return file_digest(path)
    except OSError:
        return None


def _digests(folder: Path) -> dict[str, str]:
    """Return what the folder's files were when written. Without that, none counts as ours."""
    try:
        return dict(json.loads((folder / DIGESTS).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
