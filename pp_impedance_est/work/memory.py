"""Hands memory that this process has freed back to the operating system."""

from __future__ import annotations

import ctypes
import sys
from contextlib import suppress


def return_freed_memory() -> None:
    """Hand freed memory back to the operating system. glibc keeps what lies below a live block."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # only glibc needs this, and only glibc has it
            ctypes.CDLL(None).malloc_trim(0)
