"""Lets several stages ask the same of one fit, and pay once."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

Given = TypeVar("Given")
Found = TypeVar("Found")


def remembered(function: Callable[[Given], Found]) -> Callable[[Given], Found]:
    """Keeps each answer for as long as its argument lives; the answer must not refer to it."""
    answers: WeakKeyDictionary[Given, Found] = WeakKeyDictionary()

    @wraps(function)
    def answer(given: Given) -> Found:
        if given not in answers:
            answers[given] = function(given)
        return answers[given]

    return answer
