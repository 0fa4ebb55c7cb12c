"""The options that commands share, and their way from text to the library's arguments."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from ..errors import InputError
from ..meters.format import MeterFormat
from ..problem.unknowns.structure import Structure

Command = Callable[..., Any]


def _option_group(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Return one decorator that adds all these click options to a command, in this order."""

    def decorate(command: Command) -> Command:
        """Return the command with the group's click options added."""
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _choice(flag: str, choices: str, text: str, first_is_default: bool = False) -> Any:
    """Return a click option that takes one of the space-separated `choices`, in any letter case.

    `text` is its help. The default is None, or the first choice if `first_is_default`.
    """
    names = choices.split()
    default = names[0] if first_is_default else None
    kind = click.Choice(names, case_sensitive=False)
    return click.option(flag, type=kind, default=default, show_default=first_is_default, help=text)


format_options = _option_group(
    click.option(
        "--accuracy-class", multiple=True, metavar="[METER=]PERCENT",
        help="Of all meters (0.5), or of one. Repeatable.",
    ),
    click.option("--names", metavar="FILE", help="Two columns: meter number, name in the model."),
    click.option(
        "--column", "columns", multiple=True, metavar="HEADER=NAME",
        help="What a header means, such as 'U1=v_volt' or 'Note=ignore'. Repeatable.",
    ),
    click.option("--timezone", metavar="ZONE", help="Of times without an offset."),
    click.option("--day-first/--month-first", default=None, help="How to read 01/02/2024."),
    _choice("--decimal", ". ,", "The decimal mark."),
    click.option("--encoding", metavar="NAME", help="Of text files, such as cp1250."),
    _choice("--power-unit", "W kW MW", "Overrides the headers."),
    _choice("--voltage-unit", "V kV pu", "Overrides the headers."),
    click.option("--sheet", metavar="NAME", help="The one sheet of a workbook to read."),
    _choice("--stamp", "start end", "Which end of its interval a time marks."),
)  # fmt: skip

reading_options = _option_group(
    _choice("--source", "auto fixed", "Estimate the source voltage, or trust the model's.", True),
    click.option("--skip-unknown-meters", is_flag=True, help="Pass over meters not in the model."),
    format_options,
)

worker_options = _option_group(
    click.option(
        "--workers", type=int, metavar="N", help="Local processes. Default: one per core."
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Of a Dask cluster, to use instead."),
)

limits_option = click.option(
    "--voltage-limits", nargs=2, type=float, metavar="LOW HIGH",
    help="For the headroom: volts at the customers, or per unit. Default: EN 50160 or ANSI C84.1.",
)  # fmt: skip

estimate_options = _option_group(
    _choice(
        "--method", "auto lle transposed untransposed diagonal",
        "Lengths (lle), a kind of matrix, or the simplest that the readings support.", True,
    ),
    _choice("--engine", "native pyomo", "The solver of the final problem.", True),
    click.option(
        "--steps", metavar="N|search",
        help="Fit the N steps with the largest voltage drops, or search for the best N.",
    ),
    _choice("--preset", "paper", "The paper's problem and nothing more."),
    _choice("--loss", "huber wls wlav", "Default: huber, or wlav with --preset paper."),
    click.option("--fix", multiple=True, metavar="LINE", help="A line to trust. Repeatable."),
    click.option(
        "--length-bounds", nargs=2, type=float, metavar="LOW HIGH",
        help="Times the recorded length, for every line.",
    ),
    click.option("--structure", metavar="FILE", help="A JSON list of constraints on lines."),
    click.option(
        "--identify-phases/--keep-phases", default=True, show_default=True,
        help="Whether to check and correct the customers' phases.",
    ),
    click.option(
        "--mend-topology/--keep-topology", default=True, show_default=True,
        help="Whether to draw missing lines, and to correct connections that are proven wrong.",
    ),
    click.option(
        "--meter-list", metavar="FILE",
        help="Meters that the model lacks: meter, transformer or bus, and optionally phase, x, y."
        " Not for a fleet.",
    ),
    click.option(
        "--correct-transformers/--keep-transformers", default=True, show_default=True,
        help="Whether to write the impedances, taps and primary phases that the readings prove.",
    ),
    _choice(
        "--voltage-sampling", "auto mean snapshot instant",
        "How the voltages were taken: as means, as snapshots beside mean powers, or with the "
        "powers at each meter's own moment.", True,
    ),
    click.option(
        "--catalogue", metavar="FILE|model",
        help="Cable types to name the lines from: a table, an OpenDSS script or the model's own.",
    ),
    click.option("--write-types", is_flag=True, help="Write cable types that are certain."),
    limits_option,
    click.option("--solver", default="pounce", help="For pyomo: pounce, ipopt or Ipopt's path."),
    click.option("--warm-start", is_flag=True, help="Start pyomo from the native solution."),
    reading_options,
)  # fmt: skip


def library_arguments(options: dict[str, Any]) -> dict[str, Any]:
    """Convert parsed command-line options to the keyword arguments of the library's functions.

    Raise InputError for a column mapping, accuracy class or structure file that cannot be used.
    """
    options = dict(options)
    options["columns"] = dict(_split_pair(text, "--column") for text in options["columns"]) or None
    options["meter_format"] = MeterFormat(
        **{f.name: options.pop(f.name) for f in fields(MeterFormat)}
    )
    classes = {"*": 0.5}
    for text in options["accuracy_class"]:
        meter, percent = _split_pair(text if "=" in text else f"*={text}", "--accuracy-class")
        try:
            classes[meter] = float(percent)
        except ValueError:
            raise InputError(f"--accuracy-class {text}: give a percentage, like 0.5.") from None
    options["accuracy_class"] = classes if len(classes) > 1 else classes["*"]
    if "structure" in options:
        bounds, path = options.pop("length_bounds"), options["structure"]
        options["structure"] = _read_structures(Path(path)) if path else []
        options["structure"] += [Structure(length_factor=bounds)] if bounds else []
        if options["steps"] and options["steps"].isdecimal():
            options["steps"] = int(options["steps"])
    return options


def _split_pair(text: str, flag: str) -> tuple[str, str]:
    """Split an option's value LEFT=RIGHT at its last equals sign; raise InputError without one."""
    left, sign, right = text.rpartition("=")
    if not sign:
        raise InputError(f"{flag} {text}: give two names joined by =, as in A=B.")
    return left, right


def _read_structures(path: Path) -> list[Structure]:
    """Read constraints on the lines' impedance matrices from a JSON file, or raise InputError."""
    example = '[{"lines": ["l1"], "rx_self": [1, 20]}]'
    try:
        entries = json.loads(path.read_bytes())
        return [
            Structure(**entry) for entry in ([entries] if isinstance(entries, dict) else entries)
        ]
    except InputError as error:
        raise InputError(*(f"{path}: {fault}" for fault in error.faults)) from None
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{path}: cannot be used ({error}). Give JSON like {example}.") from None
