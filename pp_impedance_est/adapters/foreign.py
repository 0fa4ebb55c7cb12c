"""Recognises other tools' model formats, so that their refusal can say how to convert them."""

from __future__ import annotations

import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path, PurePath
from typing import NamedTuple

from ..errors import InputError

# A format shows in its header, so a large file need not be read to its end.
_HEAD_BYTES = 1 << 16
# Looked at in a folder or an archive: a model's files show among so many.
_MAX_FILES = 50
_XML = r"\A\s*<(?s:.*?)"
_JSON = r"\A\s*[{\[](?s:.*?)"
# The signs of an OpenDSS script or a pandapower net.
_READABLE = re.compile(
    r'^[ \t]*(?:new\s+(?:object\s*=\s*)?"?\w+\.|(?:redirect|compile)\s)'
    r"|\A\s*\{.{0,200}pandapowerNet",
    re.I | re.M | re.S,
)
_SAVE = "and save the net with pandapower.to_json"
_FROM_CIM = f"it with pandapower's converter from_cim, {_SAVE}"
_BY_CIM = f"Export it as CGMES, convert {_FROM_CIM}"
_FROM_MPC = f"it with pandapower's converter from_mpc, {_SAVE}"
_BY_DITTO = "Convert it to an OpenDSS script, for instance with NREL's DiTTo"
_BY_EXPORT = "Export it from its own tool as an OpenDSS script or a pandapower net"


class _Format(NamedTuple):
    """A model format that is not read: how to recognise it, and how to convert it."""

    name: str
    suffixes: str
    mark: str  # a pattern for the head of the file; "" where only the suffix tells
    remedy: str


_FORMATS = (
    _Format(
        "a CIM (CGMES) model", ".cim .rdf", rf"{_XML}iec\.ch/TC57|{_XML}xmlns:cim\b",
        f"Convert {_FROM_CIM}",
    ),
    _Format(
        "a PowerFactory project or DGS export", ".pfd .dz .dgs",
        rf"^\$\$(?:General|Elm\w+);|{_XML}<DGS\b|{_JSON}\"ElmTerm\"",
        f"Convert it in PowerFactory with pandapower.converter.powerfactory, {_SAVE}",
    ),
    _Format(
        "a PSS Sincal project", ".sin", r"\A.{0,400}\bSincal\b", _BY_CIM,
    ),
    _Format(
        "a PSS/E case", ".raw .rawx .sav",
        rf"\A.*PSS[(/®R) ]*E\b|^[ \t]*0\s*/\s*END OF (?:BUS|SYSTEM-WIDE) DATA|{_JSON}\"caseid\"",
        f"Turn its raw file into a MATPOWER case with psse2mpc, convert {_FROM_MPC}",
    ),
    _Format(
        "a MATPOWER case", ".m .mat", r"^[ \t]*mpc\.(?:baseMVA|bus)\s*=|^[ \t]*function\s+mpc\s*=",
        f"Convert {_FROM_MPC}",
    ),
    _Format(
        "a PYPOWER case", "", r"^[ \t]*ppc\[.(?:baseMVA|bus).\]\s*=",
        f"Convert it with pandapower's converter from_ppc, {_SAVE}",
    ),
    _Format(
        "a UCTE-DEF file", ".uct .ucte", r"\A##[CN]\b",
        f"Convert it with pandapower's converter from_ucte, {_SAVE}",
    ),
    _Format(
        "a CYME study or export", ".sxst .xst",
        rf"^CYME?(?:DIST)?_VERSION\s*=|^FORMAT_(?:NODE|SECTION|SOURCE)\s*=|{_XML}<Cyme\b",
        _BY_DITTO,
    ),
    _Format(
        "a GridLAB-D model", ".glm", r"^[ \t]*(?:module\s+powerflow\b|object\s+[\w.:]+\s*\{)",
        _BY_DITTO,
    ),
    _Format("a NEPLAN project", ".nepprj .nep360", "", _BY_CIM),
    _Format("a PowerWorld case", ".pwb .aux", "", _BY_EXPORT),
    _Format("a PowSyBl network", ".xiidm .iidm .jiidm", rf"{_XML}/schema/iidm/", _BY_EXPORT),
    _Format("a Gaia or Vision network", ".gnf .vnf", "", _BY_EXPORT),
    _Format(
        "a power-grid-model data set", "", rf"{_JSON}(?:\"is_batch\"|\"u_rated\")\s*:", _BY_EXPORT,
    ),
    _Format("a PowerModels case", "", rf"{_JSON}\"(?:br_r|f_connections)\"\s*:", _BY_EXPORT),
    _Format(
        "a GIS layer, with no electrical model", ".geojson .shp .gpkg",
        r"\A\s*\{\s*\"type\"\s*:\s*\"FeatureCollection\"", "Build a pandapower net from it",
    ),
    _Format(
        "an Access database, as CYME, Synergi and PSS Sincal write", ".mdb .accdb",
        r"\A.{0,4}Standard (?:Jet|ACE) DB", _BY_EXPORT,
    ),
    _Format(
        "an SQLite database, as PSS Sincal and pandapower's to_sqlite write", "",
        r"\ASQLite format 3", f"{_BY_EXPORT} in JSON",
    ),
)  # fmt: skip
_OTHER_XML = _Format("an XML file", "", r"\A\s*<[?!\w]", _BY_EXPORT)


def refuse_foreign(path: Path) -> None:
    """Raise InputError, with advice on converting, if `path` holds an unsupported model format.

    `path` is a file, a folder or a zip, of which 50 files are looked at. Nothing is raised if one
    of them is an OpenDSS script or a pandapower net, or if no format is recognised.
    """
    found = []
    with suppress(OSError, RuntimeError, zipfile.BadZipFile, zlib.error):  # its reader will say so
        for name, head in _file_heads(path):
            text = _as_text(head)
            if _READABLE.search(text):
                return
            found.append(_format_of(name, text))
    if foreign := min(filter(None, found), key=lambda form: form is _OTHER_XML, default=None):
        raise InputError(f"{path}: is {foreign.name}. This format is not read. {foreign.remedy}.")


def _format_of(name: PurePath, text: str) -> _Format | None:
    """Return the unsupported model format, such as CIM, that a file is in, or None.

    The file's text decides, and failing that its suffix. Any other XML counts as a format too.
    """
    by_content = (f for f in _FORMATS if f.mark and re.search(f.mark, text, re.I | re.M))
    by_suffix = (f for f in _FORMATS if name.suffix.lower() in f.suffixes.split())
    other = _OTHER_XML if re.match(_OTHER_XML.mark, text) else None
    return next(by_content, None) or next(by_suffix, other)


def _file_heads(path: Path) -> Iterator[tuple[PurePath, bytes]]:
    """Yield the name and the first 64 KiB of a file, or of up to 50 files in a folder or zip."""
    if path.suffix.lower() == ".zip" and path.is_file():
        with zipfile.ZipFile(path) as archive:
            for name in archive.namelist()[:_MAX_FILES]:
                with archive.open(name) as member:
                    yield PurePath(name), member.read(_HEAD_BYTES)
        return
    files = sorted(islice(path.iterdir(), _MAX_FILES)) if path.is_dir() else [path]
    for file in filter(Path.is_file, files):
        with file.open("rb") as stream:
            yield file, stream.read(_HEAD_BYTES)


def _as_text(head: bytes) -> str:
    """Return a file's first bytes decoded as UTF-16 after its byte order mark, else as UTF-8."""
    return head.decode(
        "utf-16" if head[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace"
    )
