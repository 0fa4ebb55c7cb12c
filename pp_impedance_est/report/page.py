"""The HTML report."""

from __future__ import annotations

from html import escape
from typing import Any


def summary_html(result: Any) -> str:
    return f"<pre>{escape(repr(result))}</pre>"


def report_html(result: Any) -> str:
    return f"<!doctype html><meta charset='utf-8'>{summary_html(result)}"
