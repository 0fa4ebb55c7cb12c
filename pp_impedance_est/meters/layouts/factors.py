"""Parses multipliers and CT and VT ratios, and decides which readings each one scales."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ..files.table import Table
from ..words.context import Context
from ..words.headers import Role
from ..words.hints import column_option
from ..words.vocabulary import fold
from .numerals import parse_number

FACTOR_ROLES = ("multiplier", "ct_ratio", "vt_ratio", "scaler")
_AMOUNT = r"\d+(?:[.,]\d+)?"
RATIO = re.compile(rf"({_AMOUNT}) ?[av]? ?[/:] ?({_AMOUNT}) ?[av]?|[x×*] ?({_AMOUNT})")


@dataclass(frozen=True)
class Factor:
    """A multiplier, CT ratio or VT ratio from a column or title line, with a value for each row."""

    role: str  # one of FACTOR_ROLES
    name: str  # what --column would take
    values: np.ndarray  # for each row; NaN where blank
    meter: str = ""  # the meter that it applies to, or "" for all


def parse_factor(text: str, decimal_mark: str) -> float | None:
    """Parse a multiplier written like 20, 100/5, 100:5 A or x20: NaN if blank, None if invalid."""
    if ratio := RATIO.fullmatch(fold(text)):
        numerator, denominator = (
            float(part.replace(",", ".")) for part in (ratio[1] or ratio[3], ratio[2] or "1")
        )
        return numerator / denominator if denominator else None
    number, unit = parse_number(text, decimal_mark)
    if number is None and re.fullmatch(r"\d+[.,]\d\d?", text):
        return float(text.replace(",", "."))
    return None if unit else number


def column_factor(
    table: Table, column: int, role: Role, decimal_mark: str, skip: np.ndarray, context: Context
) -> np.ndarray:
    """Return the multiplier in each row of a column, NaN for blanks and for the rows to `skip`.

    A cell that is no positive number gives NaN and an input error in `context`. The role "scaler"
    is different, as it may mean exponents of ten: such a column gives all ones if it holds only 0
    and 1, and an input error otherwise.
    """
    codes, texts = table.texts(column)
    parsed = [parse_factor(text, decimal_mark) for text in texts]
    values = np.array([-1 if number is None else number for number in parsed], float)[codes]
    values[skip] = np.nan
    header = table.headers[column]
    if role.name == "scaler":
        if np.isin(values[~np.isnan(values)], (0, 1)).all():
            return np.ones(len(values))
        context.faults.append(
            f"{table.place(column)}: may hold multipliers or powers of ten. Give "
            f"{column_option(header, 'multiplier')} for the first, or "
            f"{column_option(header, 'ignore')} if the values include it."
        )
    elif (at := np.flatnonzero((values <= 0) | np.isinf(values))).size:
        context.faults.append(
            f"{table.place(column, at)}: {texts[codes[at[0]]][:60]!r} is not a multiplier. Write "
            f"one such as 20 or 100/5, or give {column_option(header, 'ignore')}."
        )
        values[at] = np.nan
    return values


class Multipliers:
    """The multipliers and CT and VT ratios of one table, looked up by meter and quantity."""

    def __init__(
        self,
        factors: list[Factor],
        power_rows: list[tuple[str, np.ndarray]],
        by_register: bool,
        origin: str,
    ) -> None:
        """Index by meter the factors by which a file says its values must be multiplied.

        `power_rows` gives the rows of each meter's active power. `by_register` says that each row
        names the quantity it holds, and `origin` names the file in messages.
        """
        self._factors: dict[str, list[Factor]] = defaultdict(list)
        for factor in factors:
            self._factors[factor.meter].append(factor)
        self._power_rows = dict(power_rows)
        self._by_register, self._origin = by_register, origin

    def factor_for(
        self, meter: str, kind: str, positions: np.ndarray, context: Context
    ) -> np.ndarray | float:
        """Return the factor by which to multiply a meter's readings of `kind` in these rows.

        It comes from the file's multiplier or CT and VT ratios, and has a value for each row, or is
        1.0 if none applies. An applied factor adds a warning, and two that contradict each other
        add an input error.
        """
        stated: dict[str, tuple[Factor, np.ndarray]] = {}
        for factor in self._factors[meter] + self._factors[""]:
            if ((values := _factor_in_rows(factor, positions)) != 1).any():
                first, first_values = stated.setdefault(factor.role, (factor, values))
                if not np.allclose(values, first_values):
                    context.faults.append(
                        f"{self._origin}: {first.name!r} and {factor.name!r} give different "
                        f"multipliers. Leave one out: {column_option(first.name, 'ignore')}."
                    )
        product: np.ndarray | float = 1.0
        for role in self._applicable_roles(meter, kind, stated):
            if role in stated:
                factor, values = stated[role]
                product = product * values
                context.warnings.append(
                    f"The readings were multiplied by {factor.name!r}. If they already include "
                    f"it, give {column_option(factor.name, 'ignore')}."
                )
        return product

    def _applicable_roles(
        self, meter: str, kind: str, stated: dict[str, tuple[Factor, np.ndarray]]
    ) -> tuple[str, ...]:
        """Return which of "multiplier", "ct_ratio" and "vt_ratio" scale a quantity of this `kind`.

        Power takes the multiplier if the file has one (`stated`), or else both ratios. Current
        takes the CT ratio, or else the multiplier. Voltage takes the VT ratio, and other kinds
        nothing. But where each row names its quantity, these last two take a multiplier that
        differs from that of the meter's active power (or, without such rows, is below 1).
        """
        if kind in ("p", "q", "s"):
            return ("multiplier",) if "multiplier" in stated else ("ct_ratio", "vt_ratio")
        if kind == "i":
            return ("ct_ratio",) if "ct_ratio" in stated else ("multiplier",)
        if self._by_register and "multiplier" in stated:
            # A multiplier that differs from the power's must be meant for this register.
            factor, values = stated["multiplier"]
            positions = self._power_rows.get(meter)
            if (
                values[0] < 1
                if positions is None
                else values[0] not in _factor_in_rows(factor, positions)
            ):
                return ("multiplier",)
        return ("vt_ratio",) if kind == "v" else ()


def _factor_in_rows(factor: Factor, positions: np.ndarray) -> np.ndarray:
    """Return a multiplier's values in these rows, with the blanks filled in.

    A blank takes the value of the other rows if they all agree, and is 1 otherwise.
    """
    values = factor.values[positions]
    stated = np.unique(values[~np.isnan(values)])
    return np.where(np.isnan(values), stated[0] if len(stated) == 1 else 1.0, values)
