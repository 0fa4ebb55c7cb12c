"""Makes sure that the direction of an import or export register and a minus sign do not cancel."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..layouts.series import Series
from ..words.context import Context
from ..words.hints import column_option

# Up to this share of a register, values of the other sign are standby demand or noise, and not a
# second direction.
MAX_STRAY_SHARE = 0.02
# A register of import plus export equals the export while that runs, but for the import of
# intervals that have both. A true import would miss by nearly the whole export.
MAX_EXPORT_MISMATCH_SHARE = 0.25


def settle_signs(series: list[Series], context: Context) -> None:
    """Fix the signs of import and export series in place, so that import minus export is right.

    A minus sign that only repeats the direction is removed. An import and export that mirror each
    other keep only their positive values. An import that is negative during export is relabelled as
    net power, and the export is subtracted from an unsigned total of both. Signs that stay
    ambiguous mark the results as doubtful.
    """
    groups: dict[tuple[str, str, str], list[Series]] = {}
    for register in series:
        if register.quantity.direction:
            groups.setdefault((register.meter, register.phase, register.quantity.kind), []).append(
                register
            )
    pairs = [
        registers
        for registers in groups.values()
        if len({s.quantity.direction for s in registers}) == 2
    ]
    for registers in pairs:
        if len(registers) == 2 and np.array_equal(registers[0].values, -registers[1].values):
            for register in registers:  # each holds the net power, counted in its direction
                register.values = np.maximum(register.values, 0)
    paired_headers = {register.header for registers in pairs for register in registers}
    # Under "Export", a net power is positive at a home with PV, and all negative at one without.
    net_headers = {
        registers[0].header
        for registers in groups.values()
        if len(registers) == 1 and _has_both_signs(registers[0])
    }
    for register in series:
        is_export = register.quantity.direction < 0 and register.header not in net_headers
        has_direction = is_export or (
            register.quantity.direction and register.header in paired_headers
        )
        if has_direction and _negative_share(register) > 1 - MAX_STRAY_SHARE:
            context.note("A minus sign was taken to repeat the direction", repr(register.header))
            register.values = -register.values
    for registers in pairs:
        _settle_mixed_signs(registers, context)
    for register in series:
        registers = groups.get((register.meter, register.phase, register.quantity.kind), [])
        if (
            not register.quantity.direction
            and len(registers) == 1
            and registers[0].quantity.direction < 0
        ):
            _remove_export(register, registers[0], context)


def _remove_export(unsigned: Series, export: Series, context: Context) -> None:
    """Subtract `export` from the series `unsigned`, in place, if that holds import plus export.

    It is taken to if it is never negative and nearly equals the export whenever there is one. Both
    must be power, or the same form of energy. Counters are compared by their increments, and any
    other difference is floored at zero.
    """
    if unsigned.quantity.form != export.quantity.form or unsigned.values.min() < 0:
        return
    _, at, export_at = np.intersect1d(unsigned.times_ns, export.times_ns, True, True)
    total, exported = unsigned.values[at], export.values[export_at]
    # Hardly anything but a counter keeps from falling, and its reading says nothing of the flow.
    is_counter = unsigned.quantity.form == "counter" or (
        unsigned.quantity.form == "energy"
        and len(at) > 1
        and np.mean(np.diff(total) < 0) < MAX_STRAY_SHARE
    )
    if is_counter:
        counted = exported
        total, exported = np.diff(total), np.diff(exported)
    # An import is near zero while the export runs; a magnitude equals the export.
    if np.abs(total - exported)[exported > 0].sum() < MAX_EXPORT_MISMATCH_SHARE * exported.sum():
        context.note(
            "A power without a sign was taken to hold the export too", repr(unsigned.header)
        )
        if is_counter:
            since = np.interp(unsigned.times_ns, unsigned.times_ns[at], counted - counted[0])
            unsigned.values = unsigned.values - since
        else:
            unsigned.values = unsigned.values.copy()
            unsigned.values[at] = np.maximum(total - exported, 0)


def _settle_mixed_signs(registers: list[Series], context: Context) -> None:
    """Relabel or flag a meter's import and export series that have values of both signs.

    With just one import and one export, such an import is relabelled in place as the net power if
    it is negative mostly while there is export. In all other cases each series with both signs
    marks the results as doubtful.
    """
    signed = [register for register in registers if _has_both_signs(register)]
    if not signed:
        return
    if len(registers) == 2:
        imported, exported = sorted(registers, key=lambda register: -register.quantity.direction)
        exporting_ns = exported.times_ns[exported.values != 0]
        if _has_both_signs(imported) and (
            np.isin(imported.times_ns[imported.values < 0], exporting_ns).mean() > 0.5
        ):
            context.note("An import that is negative during export is net", repr(imported.header))
            imported.quantity = replace(imported.quantity, direction=0)
            return
    for register in signed:
        direction = "import" if register.quantity.direction > 0 else "export"
        context.doubts.append(
            f"{register.place}: the {direction} has positive and negative values, so its direction "
            "and its sign may cancel. Export it with one sign; if it is the net power, name it so "
            f"and leave out the other direction with {column_option('HEADER', 'ignore')}."
        )


def _negative_share(register: Series) -> float:
    """Return the sum of a series' negative values over that of all its values, both absolute."""
    if register.values.min() >= 0:
        return 0.0
    return float(-register.values[register.values < 0].sum() / np.abs(register.values).sum())


def _has_both_signs(register: Series) -> bool:
    """Return whether each sign makes up at least `MAX_STRAY_SHARE` of a series' absolute sum."""
    return MAX_STRAY_SHARE <= _negative_share(register) <= 1 - MAX_STRAY_SHARE
