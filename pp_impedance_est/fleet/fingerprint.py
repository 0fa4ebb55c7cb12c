"""One digest of everything that a feeder's result depends on."""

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
from ..meters.files.output_writer import written_files
from ..meters.files.paths import SUFFIXES, unreadable
from ..tables.outputs import file_digest
from .manifest import Feeder
from .settings import Settings


def fingerprint(feeder: Feeder, settings: Settings) -> str:
    """Of contents, since copying changes a file's time and restoring a backup may keep it."""
    try:
        if names := settings.names_file:
            meter_format = replace(settings.meter_format, names=file_digest(names))
            settings = replace(settings, meter_format=meter_format)
        if path := settings.catalogue_file:
            contents = _model(path) if path.suffix.lower() == ".dss" else [file_digest(path)]
            options = replace(settings.options, catalogue="\n".join(contents))
            settings = replace(settings, options=options)
        parts = [_plain(settings), _model(feeder.network), _readings(feeder.meters)]
    except OSError as error:
        raise unreadable(error.filename or feeder.meters, error) from None
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def _model(path: Path) -> list[str]:
    if path.suffix.lower() in {".json", ".p", ".pkl", ".pickle"} | SUFFIXES - {".txt", ".dat"}:
        return [file_digest(path)]
    # The commands have their redirects inlined, and name each data file by its full path.
    commands = read_script(path)
    quoted = {text for c in commands if c.verb for text in re.findall(r'"([^"]+)"', c.text)}
    files = sorted(text for text in quoted if os.path.isabs(text) and os.path.isfile(text))
    return [command.text for command in commands] + [file_digest(Path(file)) for file in files]


def _readings(path: Path) -> dict[str, str]:
    """By file name, which may say whose readings a file holds."""
    if not path.is_dir():
        return {path.name: file_digest(path)}
    written = set(written_files(path))
    names = (file.relative_to(path) for file in path.rglob("*") if file.is_file())
    return {
        name.as_posix(): file_digest(path / name)
        for name in names
        if (name.suffix.lower() in SUFFIXES or path / name in written)
        and not any(part.startswith((".", "~$")) for part in name.parts)
    }


def _plain(value: Any) -> Any:
    """The same for equal options, whichever types they were given in."""
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    if isinstance(value, str) or not hasattr(value, "__iter__"):
        return float(value) if isinstance(value, Real) else repr(value)
    return [_plain(item) for item in value]
