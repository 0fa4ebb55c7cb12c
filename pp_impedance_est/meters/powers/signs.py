"""Registers of one direction whose values have a sign too. The two must not cancel."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..layouts.series import Series
from ..words.context import Context
from ..words.hints import column_option

STRAY_SHARE = 0.02  # of a register's amount: standby demand or noise, and not a direction
MAGNITUDE_SHARE = 0.25  # of the export: the import of the intervals that have both


def settle_signs(series: list[Series], context: Context) -> None:
    """Make import and export registers positive, or net where they hold both directions."""
    groups: dict[tuple[str, str, str], list[Series]] = {}
    for one in series:
        if one.quantity.direction:
            groups.setdefault((one.meter, one.phase, one.quantity.kind), []).append(one)
    pairs = [same for same in groups.values() if len({s.quantity.direction for s in same}) == 2]
    for same in pairs:
        if len(same) == 2 and np.array_equal(same[0].values, -same[1].values):
            for one in same:  # each holds the net power, counted in its direction
                one.values = np.maximum(one.values, 0)
    paired_headers = {one.header for same in pairs for one in same}
    # Under "Export", a net power is positive at a home with PV, and all negative at one without.
    net_headers = {
        same[0].header for same in groups.values() if len(same) == 1 and _has_both_signs(same[0])
    }
    for one in series:
        is_export = one.quantity.direction < 0 and one.header not in net_headers
        has_direction = is_export or (one.quantity.direction and one.header in paired_headers)
        if has_direction and _negative_share(one) > 1 - STRAY_SHARE:
            context.note("A minus sign was taken to repeat the direction", repr(one.header))
            one.values = -one.values
    for same in pairs:
        _settle_pair(same, context)
    for one in series:
        same = groups.get((one.meter, one.phase, one.quantity.kind), [])
        if not one.quantity.direction and len(same) == 1 and same[0].quantity.direction < 0:
            _remove_export(one, same[0], context)


def _remove_export(plain: Series, export: Series, context: Context) -> None:
    """Leave only the import in a register without a sign that counts the export too."""
    if plain.quantity.form != export.quantity.form or plain.values.min() < 0:
        return
    _, at, export_at = np.intersect1d(plain.times_ns, export.times_ns, True, True)
    size, given = plain.values[at], export.values[export_at]
    # An import is near zero while the export runs; a magnitude equals the export.
    if np.abs(size - given)[given > 0].sum() < MAGNITUDE_SHARE * given.sum():
        context.note("A power without a sign was taken to hold the export too", repr(plain.header))
        plain.values = plain.values.copy()
        plain.values[at] = np.maximum(size - given, 0)


def _settle_pair(same: list[Series], context: Context) -> None:
    """Take an import that is negative while the export runs for the net power, or raise a doubt."""
    signed = [one for one in same if _has_both_signs(one)]
    if not signed:
        return
    if len(same) == 2:
        taken, given = sorted(same, key=lambda one: -one.quantity.direction)
        exporting_ns = given.times_ns[given.values != 0]
        if _has_both_signs(taken) and (
            np.isin(taken.times_ns[taken.values < 0], exporting_ns).mean() > 0.5
        ):
            context.note("An import that is negative during export is net", repr(taken.header))
            taken.quantity = replace(taken.quantity, direction=0)
            return
    for one in signed:
        direction = "import" if one.quantity.direction > 0 else "export"
        context.doubts.append(
            f"{one.place}: the {direction} has positive and negative values, so its direction and "
            "its sign may cancel. Export it with one sign; if it is the net power, name it so and "
            f"leave out the other direction with {column_option('HEADER', 'ignore')}."
        )


def _negative_share(one: Series) -> float:
    """Return the share of the register's summed magnitudes that has a minus sign."""
    if one.values.min() >= 0:
        return 0.0
    return float(-one.values[one.values < 0].sum() / np.abs(one.values).sum())


def _has_both_signs(one: Series) -> bool:
    return STRAY_SHARE <= _negative_share(one) <= 1 - STRAY_SHARE
