"""Converts text in any usual encoding to UTF-8."""

from __future__ import annotations

import codecs
import re

import pyarrow as pa

from ...errors import InputError
from ..words.context import Context

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Hundreds of rows are enough to guess an encoding from, and guessing is slow.
_SAMPLE_BYTES = 1 << 16
_NON_ASCII = re.compile(rb"[\x80-\xff]")
# Western text has single accents among plain letters; other scripts have runs of high bytes.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])")


def to_utf8(data: bytes, origin: str, context: Context) -> tuple[bytes, str | None]:
    """Return a file's text as UTF-8 bytes, and the name of its encoding if that was guessed.

    The name is None for Unicode, for an encoding given in the options, and for Western text, which
    is read as cp1252 with a note. Raises InputError if the text is not in the given encoding, or
    not in the UTF-16 or UTF-32 that its first bytes show.
    """
    encoding = _detect_utf16_or_utf32(data) or context.options.encoding
    if encoding and not data.startswith(codecs.BOM_UTF8):
        try:
            return data.decode(encoding).removeprefix("\ufeff").encode(), None
        except UnicodeError as error:
            raise InputError(
                f"{origin}: the text is not {encoding} ({error}). "
                "Name its encoding with --encoding, or export the file again."
            ) from None
    data = data.removeprefix(codecs.BOM_UTF8)
    if _is_utf8(data):
        return data, None
    high = _NON_ASCII.search(data)
    start = data.rfind(b"\n", 0, high.start() if high else 0) + 1
    sample = data[start : start + _SAMPLE_BYTES]
    strays = re.sub("[^\0-\x7f\udc80-\udcff]", "x", sample.decode(errors="surrogateescape"))
    stray_bytes = strays.encode(errors="surrogateescape")
    # Another code page is seldom valid UTF-8 by chance, so under a quarter invalid means a mix.
    mostly_utf8 = len(_NON_ASCII.findall(stray_bytes)) * 4 < len(_NON_ASCII.findall(sample))
    if mostly_utf8 or not _NOT_WESTERN.search(sample):
        context.note("Bytes that are not UTF-8 were read as cp1252 (see --encoding)", origin)
        if not mostly_utf8:
            return data.decode("cp1252", "replace").encode(), None
        text = data.decode(errors="surrogateescape")
        return re.sub("[\udc80-\udcff]", _as_cp1252, text).encode(), None

    from charset_normalizer import from_bytes

    match = from_bytes(sample[: sample.rfind(b"\n") + 1] or sample).best()
    guess = match.encoding if match and not match.encoding.startswith("utf") else "cp1252"
    return data.decode(guess, "replace").encode(), guess


def _detect_utf16_or_utf32(data: bytes) -> str | None:
    """Return the UTF-16 or UTF-32 encoding that a byte order mark or zero bytes show, or None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    for zeros, others, encoding in (
        (head[1::2], head[::2], "utf-16-le"),
        (head[::2], head[1::2], "utf-16-be"),
    ):
        # In UTF-16 each ASCII character has one zero byte; the margins allow for other scripts.
        if zeros.count(0) > 0.7 * len(zeros) and others.count(0) < 0.1 * len(others):
            return encoding
    return None


def _is_utf8(data: bytes) -> bool:
    """Return whether the bytes are valid UTF-8."""
    if data.isascii():
        return True
    # Arrow checks in place, where decoding would copy.
    offsets = pa.array([0, len(data)], pa.int64()).buffers()[1]
    text = pa.Array.from_buffers(pa.large_string(), 1, [None, offsets, pa.py_buffer(data)])
    try:
        text.validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _as_cp1252(stray: re.Match[str]) -> str:
    """Return the cp1252 character for a matched surrogate escape of a byte that is not UTF-8."""
    return bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace")
