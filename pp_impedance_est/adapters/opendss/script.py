"""Flattens an OpenDSS script into a list of commands that runs anywhere and writes no files."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from ...errors import InputError

# Of nested redirects: no real script goes so deep, so a deeper one is circular.
MAX_REDIRECT_DEPTH = 50
UNITS = ("none", "mi", "kft", "km", "m", "ft", "in", "cm", "mm")  # of length, by number

# OpenDSS takes any abbreviation, and the first command in this order that it fits.
_COMMANDS = (
    "new edit more m ~ select save show solve enable disable plot reset compile set dump open "
    "close redirect help quit ? next panel sample clear about calcvoltagebases setkvbase buildy "
    "get init export fileedit allocateloads buscoords makebuslist makeposseq reduce interpolate "
    "cd reconductor setloadandgenkv rephase setbusxy latlongcoords batchedit reprocessbuses var "
    "remove clearall"
).split()
# Commands that leave the circuit as it is, and so become comments.
_INERT = {"save", "show", "plot", "dump", "help", "quit", "?", "next", "panel", "sample"}
_INERT |= {"about", "get", "init", "export", "fileedit", "reset", "cd"}
_DEFINING = {"new", "edit", "more", "m", "~", "batchedit", "reconductor", "rephase", "assign"}
_DEFINING |= {"enable", "disable", "open", "close", "reduce", "remove"}
# Queries, reports and studies: known to OpenDSS, but no part of the model.
_REPORTS = (
    "voltages currents powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses "
    "formedit totals capacity classes userclasses zsc zsc10 zscrefresh ysc puvoltages varvalues "
    "varnames alignfile top rotate vdiff summary distribute di_plot comparecases yearlycurves "
    "visualize closedi doscmd estimate addbusmarker uuids cvrtloadshapes nodediff updatestorage "
    "obfuscate pstcalc variable clearbusmarkers relcalc cleanup finishtimestep nodelist connect "
    "disconnect calcincmatrix calcincmatrix_o refine_buslevels calclaplacian exportoverloads "
    "exportvviolations zsc012 allpceatbus allpdeatbus totalpowers giscoords comhelp newactor "
    "wait solveall abort clone"
).split()

_VALUE = r"""("[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|[^\s,)\]}]+)"""
_DATA_FILE = re.compile(rf"\b((?:pq)?(?:csv|sng|dbl)?file\s*=\s*){_VALUE}", re.I)
# Options of Set and Solve, and properties of elements, that make OpenDSS write files.
_WRITING_OPTION = re.compile(
    r"(?<![\w@.])(?:demand\w*|diverbose|overloadreport|voltex\w*|trace\w*|log|querylog|recorder"
    rf"|datapath|editor|casename|showexport)\s*=\s*{_VALUE}",
    re.I,
)
_WRITING_PROPERTY = re.compile(
    rf"(?<![\w@])(?:debugtrace\s*=\s*{_VALUE}|action\s*=\s*(?:dbl|sng|sav|zon)\w*)", re.I
)
_DATA_PATH = re.compile(rf"\bdatapath\s*=\s*{_VALUE}", re.I)
_MODE = re.compile(r"\bmode\s*=", re.I)
_FUSE = re.compile(r"""\s*(?:\w+\s+(?:object\s*=\s*)?["']?)?fuse\.""", re.I)
_ACTION = re.compile(r"""\baction\s*=\s*["'(\[{]?([oc])\w*["')\]}]?""", re.I)
_MAX_FUSE_PHASES = 6  # OpenDSS's limit, so a state for so many phases covers any fuse.
_VARIABLE = re.compile(rf"(@\w+)\s*=\s*{_VALUE}")
_NAME_PART = re.compile(r"""[^\s.=,"'()\[\]{}]+""")
_WORD_END = re.compile(r"[\s,=]")
_PLAIN_NAME = re.compile(r"[\w.\-]+")
_COMMENT = re.compile(r"""("[^"]*"|'[^']*')|(?:!|//).*""")


@dataclass(frozen=True)
class Command:
    """One row of an OpenDSS script, with its verb and its place in the user's files."""

    text: str  # as it goes into the corrected script, comment included
    verb: str  # "" where there is nothing to run
    place: str
    windows_text: bool = False  # its file is in cp1252

    @property
    def defines(self) -> bool:
        """Return whether the command creates, edits, switches or removes circuit elements."""
        return self.verb in _DEFINING

    @property
    def solves(self) -> bool:
        """Return whether the command runs a power flow, as Solve and _SolveDirect do."""
        return self.verb.lstrip("_").startswith("solve")

    @property
    def to_run(self) -> str:
        """Return this script command as it is to be sent to OpenDSS, or "" to skip it.

        Comments and options that write files are removed. A Solve is skipped, or becomes "Set
        Mode=Snap" if it names a mode.
        """
        if not self.verb:
            return ""
        code = _without_comment(self.text)
        if self.solves:  # any change of mode puts switches into their normal state
            return "Set Mode=Snap" if _MODE.search(code) else ""
        if self.verb == "set":
            code = _WRITING_OPTION.sub("", code).strip()
            return code if "=" in code else ""
        words = code.lower()  # few commands have these, and the pattern is slow
        may_write = "debugtrace" in words or "action" in words
        return _WRITING_PROPERTY.sub("", code).strip() if may_write else code


def quoted(text: str) -> str:
    """Return text as one OpenDSS token, in quotes or brackets if needed, or raise InputError."""
    if _PLAIN_NAME.fullmatch(text):
        return text
    for opening, closing in ('""', "''", "{}", "[]", "()"):
        if closing not in text and text.isprintable():
            return opening + text + closing
    raise InputError(f"The name {text!r} cannot be written in an OpenDSS command. Rename it.")


def full_matrix(matrix: np.ndarray) -> str:
    """Return a real matrix in OpenDSS's syntax, "[a b | c d]", with all its digits."""
    return "[" + " | ".join(" ".join(map(repr, row)) for row in matrix.tolist()) + "]"


def spelt_as_in(script: list[Command], rows: list[str]) -> list[str]:
    """Return OpenDSS commands (`rows`) with their non-ASCII names encoded as in `script`.

    This matters for names from cp1252 files, which OpenDSS knows only by those bytes. The bytes
    come as surrogate escapes, which turn back into bytes when the text is written.
    """
    spelling = {
        name.lower(): name.encode("cp1252", "replace").decode("ascii", "surrogateescape")
        for command in reversed(script)
        if command.windows_text and not command.text.isascii()
        for name in _NAME_PART.findall(_without_comment(command.text))
        if not name.isascii()
    }
    if not spelling:
        return rows
    return [
        _NAME_PART.sub(lambda name: spelling.get(name[0].lower(), name[0]), row) for row in rows
    ]


def read_script(path: Path) -> list[Command]:
    """Return an OpenDSS script's commands, with redirects inlined and data files by full path.

    Raises InputError with every file that is missing.
    """
    commands: list[Command] = []
    faults: list[str] = []
    _append_commands(path.resolve(), commands, faults, {}, 0)
    if faults:
        raise InputError(*faults)
    return list(_without_fuse_actions(commands))


def _without_fuse_actions(commands: list[Command]) -> Iterator[Command]:
    """Yield the commands with each fuse's `action=` rewritten as `state=`.

    A fuse's action corrupts OpenDSS's memory.
    """

    def as_state(action: re.Match[str]) -> str:
        """Return the `state=[...]` property for a fuse's matched open or close action."""
        return f"state=[{' '.join(_MAX_FUSE_PHASES * action[1])}]"

    is_fuse = False
    for command in commands:
        if command.verb not in ("", "~", "more", "m"):
            is_fuse = bool(_FUSE.match(command.text))
        yield replace(command, text=_ACTION.sub(as_state, command.text)) if is_fuse else command


def from_text(text: str, origin: str) -> list[Command]:
    """Return a Command for each row of OpenDSS script text; file names are not resolved."""
    return [Command(row, _verb(_without_comment(row)), origin) for row in text.splitlines()]


def _without_comment(row: str) -> str:
    """Return a script row without its `!` or `//` comment and surrounding spaces."""
    if "!" not in row and "//" not in row:
        return row.strip()
    return _COMMENT.sub(lambda found: found[1] or "", row).strip()


def _verb(code: str) -> str:
    """Return an OpenDSS command's full, lower-case verb; "assign" for `a=b`, "" if empty."""
    if not code:
        return ""
    if code.startswith("~"):
        return "~"
    word = _WORD_END.split(code, maxsplit=1)[0].lower()
    if code[len(word) :].lstrip().startswith("="):
        return "assign"
    return _full_verb(word)


@lru_cache(maxsize=256)
def _full_verb(word: str) -> str:
    """Return the OpenDSS verb that a word abbreviates, or the word itself if it fits none."""
    known = [*_COMMANDS, *_REPORTS]
    return word if word in known else next((c for c in known if c.startswith(word)), word)


def _read_text(path: Path) -> tuple[str, bool]:
    """Return a file's text, read as UTF-16, UTF-8 or else cp1252, and whether it was cp1252."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return data.decode("utf-16", errors="replace"), False
    try:
        return data.decode("utf-8-sig"), False
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace"), True


def _find_path(folder: Path, written: str) -> Path | None:
    """Return the path that Windows would open for a name in a script, or None if there is none.

    The name may be quoted, be relative to `folder`, differ in case, or lack its ".dss".
    """
    if written[0] in "\"'([{":
        written = written[1:-1].strip()
    parts = Path(written.replace("\\", "/"))
    found = Path(parts.anchor) if parts.is_absolute() else folder
    for part in parts.parts[parts.is_absolute() :]:
        if not (found / part).exists() and found.is_dir():
            names = (part.lower(), part.lower() + ".dss")
            part = next((name for name in os.listdir(found) if name.lower() in names), part)
        found = found / part
    return found.resolve() if found.exists() else None


def _append_commands(
    path: Path, commands: list[Command], faults: list[str], variables: dict[str, str], depth: int
) -> Path:
    """Append a script file's commands to `commands`, and return OpenDSS's working folder after it.

    Redirect and Compile are followed, and reports and plots become comments. Missing files are
    appended to `faults`, and the script's @variables are kept in `variables`.
    """
    if depth > MAX_REDIRECT_DEPTH:
        raise InputError(f"{path}: redirects to itself. Remove the circular Redirect.")
    folder, in_block, place = path.parent, False, ""
    content, windows_text = _read_text(path)

    def find(written: str) -> Path | None:
        """Return the path that the script names, with @variables expanded; None if missing."""
        name, dot, suffix = written.partition(".")
        if value := variables.get(name.lower()):
            written = value.strip("\"'()[]{}") + dot + suffix
        return _find_path(folder, written)

    def find_required(written: str) -> Path | None:
        """Return the path of a file that the script needs, or note a fault and return None."""
        found = find(written)
        if found is None:
            faults.append(f"{place}: there is no file {written} in {folder}. Put it there.")
        return found

    def full_path(match: re.Match[str]) -> str:
        """Return a matched `file=name` property with the file's full path in place of the name.

        If the file is missing, note a fault and return the property unchanged.
        """
        found = find_required(match[2])
        return f'{match[1]}"{found}"' if found else match[0]

    for number, row in enumerate(re.split(r"\r\n|\r|\n", content), start=1):
        place = f"{path}, line {number}"
        if in_block or row.lstrip().startswith("/*"):
            in_block = "*/" not in row
            commands.append(Command(f"! {row}", "", place))
            continue
        code = _without_comment(row.replace("\x1a", ""))
        verb = _verb(code)
        names_file = verb in ("redirect", "compile", "cd", "buscoords", "latlongcoords")
        target = re.match(rf"\S+\s+(?:file\s*=\s*)?{_VALUE}", code, re.I) if names_file else None
        if verb == "var":
            variables.update((name.lower(), value) for name, value in _VARIABLE.findall(code))
        elif verb == "cd" and target:
            folder = find(target[1]) or folder
        elif verb == "set" and (moved := _DATA_PATH.search(code)):
            folder = find(moved[1]) or folder
            commands.append(Command(f"! {row}", "", place))
            row = code = _DATA_PATH.sub("", code).strip()  # its other options stay
            if "=" not in code:
                continue
        if verb in ("redirect", "compile") and target:
            commands.append(Command(f"! {row}", "", place))
            if found := find_required(target[1]):
                left_in = _append_commands(found, commands, faults, variables, depth + 1)
                folder = left_in if verb == "compile" else folder
        elif verb in ("buscoords", "latlongcoords") and target:
            found = find(target[1])  # the map is optional
            text = f'{verb} "{found}"' if found else f"! {row}"
            commands.append(Command(text, verb if found else "", place))
        elif verb in _INERT or verb in _REPORTS or re.match("_(?!solve)", verb):
            commands.append(Command(f"! {row}", "", place))
        else:
            has_file = "file" in code.lower() and _DATA_FILE.search(code)
            text = _DATA_FILE.sub(full_path, code) if has_file else row
            commands.append(Command(text, verb, place, windows_text))
    return folder
