"""The keyword arguments of `estimate`, checked once for a whole fleet."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from .._version import __version__
from ..cables.catalogue import MODEL, check_catalogue
from ..errors import InputError
from ..meters.files.names import load_names
from ..meters.format import MeterFormat
from ..meters.words.context import Context
from ..problem.options import Options


@dataclass(frozen=True)
class Settings:
    """The options and the meter format that all feeders of a fleet share."""

    options: Options
    meter_format: MeterFormat
    version: str  # of the package that started the run

    @property
    def names_file(self) -> Path | None:
        """Return the path of the file that maps meters' names, or None if no file is given."""
        names = self.meter_format.names
        return Path(names) if isinstance(names, str | os.PathLike) else None

    @property
    def catalogue_file(self) -> Path | None:
        """Return the path of the file that lists cable types, or None if no file is given.

        It is None too if the types are to be taken from the network model.
        """
        given = self.options.catalogue
        return None if given is None or given == MODEL else Path(given)


def checked_settings(given: Mapping[str, Any] | None) -> Settings:
    """Validate the options for a batch of feeders, and return them with their paths absolute.

    Raise InputError with every fault that can be found without loading a model.
    """
    if not isinstance(given, Mapping | None):
        raise InputError(f"options is a {type(given).__name__}. Give one like {{'method': 'lle'}}.")
    given, known = given or {}, [field.name for field in fields(Options)]
    faults = [
        f"{name!r} is no option of a fleet. Choose from {', '.join(known)} and meter_format."
        for name in given
        if name not in (*known, "meter_format")
    ]
    try:
        options = Options(**{name: given[name] for name in known if name in given})
        if options.catalogue is not None and options.catalogue != MODEL:
            check_catalogue(Path(options.catalogue))
            options = replace(options, catalogue=os.path.abspath(options.catalogue))
        if options.meter_list is not None:
            faults.append("A meter list belongs to one model, so a fleet takes none.")
    except InputError as error:
        faults += error.faults
    try:
        meter_format = _checked_format(given.get("meter_format"))
    except InputError as error:
        faults += error.faults
    if faults:
        raise InputError(*faults)
    if os.path.dirname(options.solver):
        options = replace(options, solver=os.path.abspath(os.path.expanduser(options.solver)))
    return Settings(options, meter_format, __version__)


def _checked_format(given: Any) -> MeterFormat:
    """Return the given meter format, or the default, with the path of its names file absolute.

    Raise InputError if it is no MeterFormat, or its names cannot be read.
    """
    if not isinstance(given, MeterFormat | None):
        raise InputError(f"meter_format is a {type(given).__name__}. Give a MeterFormat.")
    meter_format = given or MeterFormat()
    context = Context(meter_format)
    with context.collect_faults():
        load_names(context)
    context.stop_on_faults()
    if isinstance(meter_format.names, str | os.PathLike):
        return replace(meter_format, names=Path(meter_format.names).absolute())
    return meter_format
