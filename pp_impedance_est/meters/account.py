"""Reports every number of an export that was not used, and flags any that could change the powers.

The tests go by how the numbers behave, since a header may be in any language or a private code.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ..errors import list_names
from .layouts.series import Series
from .words.context import Context
from .words.dates import HOUR_NS, SECOND_NS
from .words.headers import Quantity
from .words.hints import column_option, header_for
from .words.unused import Piece, Unused
from .words.vocabulary import KIND_NAMES, UNITS

# An unused column alternates with the power read if this share of it falls where that is zero. It
# is well below 1, since import and export may both run within one interval.
IDLE_SHARE = 0.3
MIN_DISTINCT_VALUES = 4  # a column with fewer is a status flag, not a reading
# A column that correlates this well with the power read repeats it, up to rounding and scale.
SAME_CORRELATION = 0.98
# So does one whose mean is this near: a counter beside snapshots agrees only in the mean.
SAME_MEAN_SHARE = 0.05
# A home's usual mean demand. A multiplier is credible if it brings the meters nearer to this.
HOME_MEAN_W = 500.0
MIN_MULTIPLIER = 4  # 2 and 3 are codes for a tariff or a number of phases
MIN_CT_RATIO = 10  # 50/5 A, about the smallest current transformer in metering
MAX_MULTIPLIER = 1e5  # 600/5 A times 66 kV/110 V is 72,000
MAX_LOSS_FACTOR = 1.1  # one up to this adjusts a bill, not the power at the meter
MAX_WARNINGS_OF_A_KIND = 20  # further ones share a sentence, to keep the output short

TimedValues = tuple[
    np.ndarray, np.ndarray
]  # rising times, and a power or the energy since the last


class ReadPowers:
    """The series that were read, by meter and kind, for comparison with unused columns."""

    def __init__(self, series: list[Series]) -> None:
        """Index the series that were read by meter and by kind of quantity."""
        self._series: dict[tuple[str, str], list[Series]] = defaultdict(list)
        for one in series:
            self._series[one.meter, one.quantity.kind].append(one)

    def of(self, meter: str, kind: str, phase: str = "") -> list[Series]:
        """Return a meter's time series of one kind of quantity, such as "p", on `phase`.

        If none is on that phase, those of all the meter's phases are returned.
        """
        registers = self._series.get((meter, kind), [])
        return [one for one in registers if one.phase == phase] or registers

    def meters(self) -> list[str]:
        """Return the names of the meters whose active power was read."""
        return [meter for meter, kind in self._series if kind == "p"]

    def magnitude_at(self, piece: Piece, kind: str, times_ns: np.ndarray) -> np.ndarray:
        """Return the sum of the absolute readings of `kind` ("p" or "q") at `times_ns`.

        They are the readings of the meter and phase that the unused series `piece` belongs to. An
        energy counter contributes its increments. The result is NaN where nothing was read.
        """
        total = np.full(len(times_ns), np.nan)
        for one in self.of(piece.meter, kind, piece.phase):
            read_ns, values = _interval_values(
                one.times_ns, one.values, one.quantity.form != "power"
            )
            if read_ns.size:
                at = np.searchsorted(read_ns, times_ns).clip(max=len(read_ns) - 1)
                hit = read_ns[at] == times_ns
                total[hit] = np.nan_to_num(total[hit]) + np.abs(values[at[hit]])
        return total

    def mean_w(self, meter: str, kind: str = "p", phase: str = "") -> float:
        """Return a meter's mean absolute power in W or var, summed over its series of `kind`.

        Only those on `phase` count, if it has any. Energy readings are converted to power.
        """
        return sum(
            _mean_w(one.times_ns, one.values, one.quantity.form != "power")
            for one in self.of(meter, kind, phase)
        )


def report_unused(series: list[Series], context: Context) -> None:
    """Report the meter file's unused columns in `context`, and clear its list of them.

    Each is compared with the `series` that were read. One that may be part of the power, or a
    multiplier, marks the results as doubtful. The others get a plain warning.
    """
    powers = ReadPowers(series)
    plain: dict[tuple[str, str], list[Unused]] = defaultdict(list)
    for unused in context.unused.values():
        if doubt := _doubt_if_power(unused, powers, context) or _doubt_if_multiplier(
            unused, powers
        ):
            context.doubts.append(doubt)
        elif unused.reason:
            plain[unused.what, unused.reason].append(unused)
    for (_, reason), same in plain.items():
        context.warnings.extend(
            f"{unused.place}: was not used, since {reason}. "
            f"{column_option(unused.name, 'ignore')} says that this is right."
            for unused in same[:MAX_WARNINGS_OF_A_KIND]
        )
        if rest := [repr(unused.shown or unused.name) for unused in same[MAX_WARNINGS_OF_A_KIND:]]:
            context.warnings.append(f"Nor were {list_names(rest, 100)} used, since {reason}.")
    context.unused.clear()


def check_spare_registers(kept: list[Series], spare: list[Series], context: Context) -> None:
    """Mark the results as doubtful if a P or Q column dropped as redundant holds further power.

    `spare` are the dropped series and `kept` the used ones. A dropped column counts if it is an
    export that the kept ones cannot include, or is non-zero mainly while they are zero.
    """
    powers = ReadPowers(kept)
    by_header = defaultdict(list)
    for one in spare:
        by_header[one.header].append(one)
    for header, same in by_header.items():
        kind = same[0].quantity.kind
        if kind not in ("p", "q"):
            continue
        pieces = [Piece(one.meter, one.phase, one.times_ns, one.values) for one in same]
        exports = same[0].quantity.direction < 0 and _export_is_lost(same, powers)
        if exports or _alternates_with_power(pieces, kind, powers):
            rival = powers.of(same[0].meter, kind, same[0].phase)[0].header
            context.doubts.append(
                f"{same[0].place}: was left out in favour of {rival!r}, but holds power that "
                f"this lacks. Name the two with --column as import and export, or as tariffs "
                f"(import_kwh_t1, import_kwh_t2), or give {column_option(header, 'ignore')}."
            )
            context.accounted.add(header)


def warn_of_unneeded(kept: list[Series], spare: list[Series], context: Context) -> None:
    """Warn of the columns that were understood, but gave no meter's P, Q or voltage."""
    for one in spare:
        one.record_unused("other registers give the same", context)
    for one in kept:
        if one.header not in context.accounted:
            reason = (
                "other registers give the same" if len(one.values) else "its times miss the steps"
            )
            one.record_unused(reason, context)
    context.unused = {k: u for k, u in context.unused.items() if u.name not in context.accounted}
    report_unused([], context)


def _export_is_lost(exports: list[Series], powers: ReadPowers) -> bool:
    """Return whether any dropped series of exported power is missing from the kept net power.

    That is so if the meter's kept power is never negative and not split into import and export,
    although the dropped export's mean is over 5% of it.
    """
    for one in exports:
        net = powers.of(one.meter, one.quantity.kind, one.phase)
        if all(not register.quantity.direction and not _is_signed(register) for register in net):
            mean_w = _mean_w(one.times_ns, one.values, one.quantity.form != "power")
            if mean_w > SAME_MEAN_SHARE * powers.mean_w(one.meter, one.quantity.kind, one.phase):
                return True
    return False


def _doubt_if_power(unused: Unused, powers: ReadPowers, context: Context) -> str:
    """Return a warning if an unused column may hold export, import or a tariff; otherwise "".

    It may if it is non-zero largely while the power that was read is zero. It also may if it has a
    unit of power or energy, unless it repeats the power that was read or that power has negative
    values. If only exported P was read, the warning is also recorded in `context` as an input
    error.
    """
    kind = UNITS[unused.unit].kind if unused.unit else "p"
    pieces = [piece for piece in unused.pieces if powers.of(piece.meter, kind)]
    if kind not in ("p", "q") or not pieces:
        return ""
    read = [one for piece in pieces for one in powers.of(piece.meter, kind, piece.phase)]
    if _alternates_with_power(pieces, kind, powers):
        why = f"it runs when the {KIND_NAMES[kind]} that was read is zero"
    elif not (unused.unit and unused.may_be_reading) or any(map(_is_signed, read)):
        return ""
    elif all(_repeats_power(piece, unused.unit, powers) for piece in pieces):
        unused.reason = f"it follows the {KIND_NAMES[kind]} that was read"
        return ""
    else:
        why = f"its unit is one of {KIND_NAMES[kind]} or energy"
    only_export = all(one.quantity.direction < 0 for one in read)
    half = Quantity(kind, unused.unit or read[0].quantity.unit, direction=1 if only_export else -1)
    if unused.name == unused.shown:
        half = replace(half, phase=unused.phase)
    doubt = (
        f"{unused.place}: was not used, but {why}. If it is the "
        f"{'import' if only_export else 'export'}, give "
        f"{column_option(unused.name, header_for(half))}"
        f"; if it is no part of the power, give {column_option(unused.name, 'ignore')}."
    )
    if not only_export and len({one.header for one in read}) == 1:
        first = replace(read[0].quantity, direction=1, part="1")
        second = replace(half, direction=1, part="2")
        doubt += (
            f" If it is another tariff, give {column_option(read[0].header, header_for(first))} "
            f"{column_option(unused.name, header_for(second))}."
        )
    if only_export and kind == "p":
        context.faults.append(doubt)  # an export alone says nothing of the demand
    return doubt


def _alternates_with_power(pieces: list[Piece], kind: str, powers: ReadPowers) -> bool:
    """Return whether unused series are non-zero largely while the power that was read is zero.

    Import and export alternate like this, and so do two tariffs. `pieces` holds the unused series
    of each meter, and `kind` is "p" or "q".
    """
    amounts, sizes = [], []
    for piece in pieces:
        times_ns, values = _interval_values(piece.times_ns, piece.values, may_count=True)
        size = powers.magnitude_at(piece, kind, times_ns)
        if (values == 0).sum() > IDLE_SHARE * len(values) and not (size == 0).any():
            size[np.isnan(size) & (values != 0)] = 0  # the register is left blank for zero
        amounts.append(np.abs(np.nan_to_num(values))[~np.isnan(size)])
        sizes.append(size[~np.isnan(size)])
    amount, idle = np.concatenate(amounts), np.concatenate(sizes) == 0
    running = amount > 0
    if len(np.unique(amount[running & idle])) < MIN_DISTINCT_VALUES or running.all():
        return False
    share = amount[idle].sum() / amount.sum()
    # The power must be zero far more often while the column runs than while it does not.
    return bool(share >= IDLE_SHARE and share > 2 * idle[~running].mean())


def _repeats_power(piece: Piece, unit: str, powers: ReadPowers) -> bool:
    """Return whether an unused series, in `unit`, duplicates the power read for its meter.

    It does if their means nearly agree, or if they correlate closely.
    """
    kind, scale, is_energy = UNITS[unit]
    read_w = powers.mean_w(piece.meter, kind, piece.phase)
    unused_w = scale * _mean_w(piece.times_ns, piece.values, is_energy)
    if abs(unused_w - read_w) <= SAME_MEAN_SHARE * read_w:
        return True
    times_ns, values = _interval_values(piece.times_ns, piece.values, is_energy)
    size = powers.magnitude_at(piece, kind, times_ns)
    # A counter's step belongs to the row before it where times mark the start of an interval.
    for unused, read in ((values, size), (values[1:], size[:-1])):
        both = ~np.isnan(unused + read)
        unused, read = np.abs(unused[both]), read[both]
        both_vary = both.any() and np.ptp(unused) and np.ptp(read)
        if both_vary and np.corrcoef(unused, read)[0, 1] >= SAME_CORRELATION:
            return True
    return False


def _doubt_if_multiplier(unused: Unused, powers: ReadPowers) -> str:
    """Return a warning if an unused column may be a multiplier of the powers; otherwise "".

    A column that is named as a factor needs only a credible value. Any other must be constant for
    each meter, and look like a current transformer's ratio or a change of unit.
    """
    if not unused.may_be_factor:
        return ""
    factors = {m: unused.constants[m] for m in powers.meters() if unused.constants.get(m, 0) > 0}
    if unused.called_factor:
        changing = [np.unique(piece.values[piece.values > 0]) for piece in unused.pieces]
        stated = [
            *factors.values(),
            *(v for levels in changing if len(levels) <= 2 for v in levels),
        ]
        credible = any(
            MAX_LOSS_FACTOR < v <= MAX_MULTIPLIER or _is_decimal_shift(v) for v in stated
        )
    else:
        credible = not unused.pieces and _look_like_multipliers(factors, powers)
    if not credible:
        return ""
    remedy = "add them to the readings as a column 'multiplier'"
    if unused.applicable:
        remedy = f"give {column_option(unused.name, 'multiplier')}"
    return (
        f"{unused.place}: was not used, but may be a multiplier. If the powers must still be "
        f"multiplied by it, {remedy}; otherwise give {column_option(unused.name, 'ignore')}."
    )


def _look_like_multipliers(factors: dict[str, float], powers: ReadPowers) -> bool:
    """Return whether constants by meter look like multipliers, such as current transformer ratios.

    Each that is not 1 must be at least 4, or a power of ten below 1. They then do if they are round
    numbers of 10 or more while other meters have 1 or none. They also do if applying them brings
    the mean powers nearer to those of such other meters, or else to that of a usual home.
    """
    others = {meter: factor for meter, factor in factors.items() if factor != 1}
    if not others or not all(f >= MIN_MULTIPLIER or _is_decimal_shift(f) for f in others.values()):
        return False
    direct = [meter for meter in powers.meters() if meter not in others]
    some_are_direct = len(others) < len(factors) or len(others) < len(direct)
    if some_are_direct and all(f >= MIN_CT_RATIO and _is_round(f) for f in others.values()):
        return True
    usual_w = np.median([powers.mean_w(meter) for meter in direct]) if some_are_direct else 0
    gains = []
    for meter, factor in others.items():
        step_s = _step_ns(powers.of(meter, "p")[0].times_ns) / SECOND_NS
        if factor in (step_s, step_s / 60) or not (mean_w := powers.mean_w(meter)):
            continue  # the length of the interval, or an empty house
        level = np.log(mean_w / (usual_w or HOME_MEAN_W))
        gains.append(abs(level) - abs(level + np.log(factor)))
    return bool(gains) and np.median(gains) > 0


def _is_decimal_shift(factor: float) -> bool:
    """Return whether the factor is a negative power of ten, such as 0.1 or 0.001."""
    return factor < 1 and f"{factor:.3e}".startswith("1.000")


def _is_round(factor: float) -> bool:
    """Return whether the factor is round like a current transformer's ratio.

    That is a whole number of at most two significant digits, with no prime factor but 2, 3 and 5.
    """
    digits = str(round(factor)).rstrip("0")
    return factor == round(factor) and len(digits) <= 2 and 30**6 % int(digits) == 0


def _is_signed(one: Series) -> bool:
    """Return whether the series has negative values and is not marked as import or export."""
    return not one.quantity.direction and bool((one.values < 0).any())


def _interval_values(times_ns: np.ndarray, values: np.ndarray, may_count: bool) -> TimedValues:
    """Return (times, values) in time order, with a cumulative counter turned into its increments.

    The values are taken as a counter if `may_count` and they hardly ever fall.
    """
    if not (np.diff(times_ns) > 0).all():
        times_ns, first = np.unique(times_ns, return_index=True)
        values = values[first]
    values = np.where(np.isinf(values), np.nan, values)
    if may_count:
        steps = np.diff(values)
        if 10 * (steps < 0).sum() <= (steps > 0).sum() and (values > 0).any():
            return times_ns[1:], steps.clip(min=0)
    return times_ns, values


def _step_ns(times_ns: np.ndarray) -> float:
    """Return the median interval between the distinct times, in ns; an hour if there is none."""
    steps = np.diff(np.unique(times_ns))
    return float(np.median(steps)) if steps.size else HOUR_NS


def _mean_w(times_ns: np.ndarray, values: np.ndarray, is_energy: bool) -> float:
    """Return the mean absolute power of a series of readings, or 0 if it has none.

    If `is_energy`, the values are Wh per interval or a cumulative counter, and are converted to W.
    """
    values = _interval_values(times_ns, values, is_energy)[1]
    given = np.abs(values[~np.isnan(values)])
    mean = float(given.mean()) if given.size else 0.0
    return mean * HOUR_NS / _step_ns(times_ns) if is_energy else mean
