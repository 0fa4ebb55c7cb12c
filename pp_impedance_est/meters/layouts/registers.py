"""Which registers give a meter's power, and how import, export and tariffs add up."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .series import Series

_FORMS = ("power", "interval", "energy", "counter", None)  # the most direct first


def choose_registers(series: list[Series]) -> tuple[list[Series], list[Series]]:
    """The registers to use, and those that tell again what a more direct one tells."""
    groups: dict[tuple[str, str, str], list[Series]] = {}
    for one in series:
        groups.setdefault((one.meter, one.phase, one.quantity.kind), []).append(one)
    chosen = {id(one) for same in groups.values() for one in _choose(same)}
    spare = [one for one in series if id(one) not in chosen]
    return [one for one in series if id(one) in chosen], spare


def _choose(same: list[Series]) -> list[Series]:
    if len(same) == 1:
        return same
    most = max(len(one.values) for one in same)

    def rank(one: Series) -> tuple[bool, int, bool]:
        is_sparse = 2 * len(one.values) < most
        return is_sparse, _FORMS.index(one.quantity.form), one.quantity.unit == "pu"

    best: dict[int, list[Series]] = {}
    for direction in (0, 1, -1):
        if own := [one for one in same if one.quantity.direction == direction]:
            first = min(own, key=rank)
            own = [one for one in own if rank(one)[1:] == rank(first)[1:]]
            best[direction] = [one for one in own if not one.quantity.part] or own
    net, imports, exports = (best.get(direction, []) for direction in (0, 1, -1))
    if not net or (imports and rank(imports[0])[0] < rank(net[0])[0]):
        return imports + exports
    # Beside an export register, a plain one that is never negative is the import.
    is_import = not imports and all((one.values >= 0).all() for one in net)
    return net + exports if is_import else net


def net_value(same: list[Series], spread: Callable[[Series], np.ndarray]) -> np.ndarray:
    """Import minus export, each the sum of its tariffs or quadrants."""
    if len(same) == 1 and same[0].quantity.direction >= 0:
        return spread(same[0])
    counters = any(one.quantity.form == "counter" for one in same)
    imports = [spread(one) for one in same if one.quantity.direction >= 0]
    # Some exports already give their export register a minus sign.
    exports = [
        spread(one) * (1 if (one.values <= 0).all() else -1)
        for one in same
        if one.quantity.direction < 0
    ]
    return _add([_add(parts, counters) for parts in (imports, exports) if parts], counters)


def _add(parts: list[np.ndarray], counters: bool) -> np.ndarray:
    """A blank is a gap, unless the export evidently leaves a register blank for zero."""
    stack = np.array(parts)
    blank = np.isnan(stack)
    total = np.nansum(stack, axis=0)
    if counters:
        unknown = blank.any(axis=0)
    elif ((~blank).sum(axis=0) <= 1).all():  # the registers take turns
        unknown = blank.all(axis=0)
    else:
        writes_zeros = (stack == 0).any(axis=1, keepdims=True)
        unknown = (blank & (writes_zeros | (total == 0))).any(axis=0)
    return np.where(unknown, np.nan, total)
