"""A cache that lets several stages use what is worked out once from a fit, case or grid."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

Argument = TypeVar("Argument")
Value = TypeVar("Value")


def cached_per_object(function: Callable[[Argument], Value]) -> Callable[[Argument], Value]:
    """Return a one-argument `function` with each result cached for as long as its argument lives.

    The result must not refer to the argument, or neither is ever freed.
    """
    cache: WeakKeyDictionary[Argument, Value] = WeakKeyDictionary()

    @wraps(function)
    def cached(argument: Argument) -> Value:
        """Return the wrapped function's result for this argument, computing it only once."""
        if argument not in cache:
            cache[argument] = function(argument)
        return cache[argument]

    return cached
