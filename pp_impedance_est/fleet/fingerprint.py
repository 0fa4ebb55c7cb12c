"""Hash everything that a feeder's result depends on into one digest."""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

from ..adapters.opendss.script import read_script
from ..meters.files.output_writer import find_writer_files
from ..meters.files.paths import SUFFIXES, cannot_read_error
from ..tables.outputs import file_digest
from .manifest import Feeder
from .settings import Settings


def fingerprint(feeder: Feeder, settings: Settings) -> str:
    """Return a SHA-256 digest of a feeder's model, readings and settings.

    It hashes contents, since copying changes a file's time and restoring a backup may keep it.
    Raise InputError if a file cannot be read.
    """
    try:
        if names := settings.names_file:
            meter_format = replace(settings.meter_format, names=file_digest(names))
            settings = replace(settings, meter_format=meter_format)
        if path := settings.catalogue_file:
            contents = (
                _model_contents(path) if path.suffix.lower() == ".dss" else [file_digest(path)]
            )
            options = replace(settings.options, catalogue="\n".join(contents))
            settings = replace(settings, options=options)
        parts = [
            _canonical(settings),
            _model_contents(feeder.network),
            _reading_digests(feeder.meters),
        ]
    except OSError as error:
        raise cannot_read_error(error.filename or feeder.meters, error) from None
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def _model_contents(path: Path) -> list[str]:
    """Return strings that change whenever a model's contents do.

    They are the file's digest, or for an OpenDSS script its commands and its data files' digests.
    """
    if path.suffix.lower() in {".json", ".p", ".pkl", ".pickle"} | SUFFIXES - {".txt", ".dat"}:
        return [file_digest(path)]
    # The commands have their redirects inlined, and name each data file by its full path.
    commands = read_script(path)
    quoted = {text for c in commands if c.verb for text in re.findall(r'"([^"]+)"', c.text)}
    files = sorted(text for text in quoted if os.path.isabs(text) and os.path.isfile(text))
    return [command.text for command in commands] + [file_digest(Path(file)) for file in files]


def _reading_digests(path: Path) -> dict[str, str]:
    """Return the digest of a file of readings, or of each such file in a folder, by file name.

    The name counts, since it may say whose readings a file holds.
    """
    if not path.is_dir():
        return {path.name: file_digest(path)}
    written = set(find_writer_files(path))
    names = (file.relative_to(path) for file in path.rglob("*") if file.is_file())
    return {
        name.as_posix(): file_digest(path / name)
        for name in names
        if (name.suffix.lower() in SUFFIXES or path / name in written)
        and not any(part.startswith((".", "~$")) for part in name.parts)
    }


def _canonical(value: Any) -> Any:
    """Return a value as nested dicts, lists, floats and strings, so that it can be hashed as JSON.

    Equal values of different types, such as 1 and 1.0 or a tuple and a list, give the same result.
    """
    if is_dataclass(value):
        return {field.name: _canonical(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, Mapping):
        return {str(key): _canonical(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    if isinstance(value, str) or not hasattr(value, "__iter__"):
        return float(value) if isinstance(value, Real) else repr(value)
    return [_canonical(item) for item in value]
