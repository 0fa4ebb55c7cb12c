"""Multipliers and transformer ratios: how they are written, and what they apply to."""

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
    role: str  # one of FACTOR_ROLES
    name: str  # what --column would take
    values: np.ndarray  # for each row; NaN where blank
    meter: str = ""  # the only one that it is for


def parse_factor(text: str, mark: str) -> float | None:
    """20, 100/5, 100:5 A or x20. A blank is NaN, and other text None."""
    if ratio := RATIO.fullmatch(fold(text)):
        above, below = (
            float(part.replace(",", ".")) for part in (ratio[1] or ratio[3], ratio[2] or "1")
        )
        return above / below if below else None
    number, unit = parse_number(text, mark)
    if number is None and re.fullmatch(r"\d+[.,]\d\d?", text):
        return float(text.replace(",", "."))
    return None if unit else number


def column_factor(
    table: Table, column: int, role: Role, mark: str, skip: np.ndarray, context: Context
) -> np.ndarray:
    """The factor in each row. The cells that are none become faults."""
    codes, texts = table.texts(column)
    parsed = [parse_factor(text, mark) for text in texts]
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
    """The factors of one table."""

    def __init__(
        self,
        factors: list[Factor],
        power_rows: list[tuple[str, np.ndarray]],
        by_register: bool,
        origin: str,
    ) -> None:
        self._factors: dict[str, list[Factor]] = defaultdict(list)
        for factor in factors:
            self._factors[factor.meter].append(factor)
        self._power_rows = dict(power_rows)
        self._by_register, self._origin = by_register, origin

    def of(self, meter: str, kind: str, at: np.ndarray, context: Context) -> np.ndarray | float:
        """What the readings in rows `at` must be multiplied by."""
        stated: dict[str, tuple[Factor, np.ndarray]] = {}
        for factor in self._factors[meter] + self._factors[""]:
            if ((own := _on_rows(factor, at)) != 1).any():
                rival, others = stated.setdefault(factor.role, (factor, own))
                if not np.allclose(own, others):
                    context.faults.append(
                        f"{self._origin}: {rival.name!r} and {factor.name!r} give different "
                        f"multipliers. Leave one out: {column_option(rival.name, 'ignore')}."
                    )
        product: np.ndarray | float = 1.0
        for role in self._roles(meter, kind, stated):
            if role in stated:
                factor, own = stated[role]
                product = product * own
                context.warnings.append(
                    f"The readings were multiplied by {factor.name!r}. If they already include "
                    f"it, give {column_option(factor.name, 'ignore')}."
                )
        return product

    def _roles(
        self, meter: str, kind: str, stated: dict[str, tuple[Factor, np.ndarray]]
    ) -> tuple[str, ...]:
        """A meter's multiplier is its CT ratio times its VT ratio, and is meant for power."""
        if kind in ("p", "q", "s"):
            return ("multiplier",) if "multiplier" in stated else ("ct_ratio", "vt_ratio")
        if kind == "i":
            return ("ct_ratio",) if "ct_ratio" in stated else ("multiplier",)
        if self._by_register and "multiplier" in stated:
            # Where it differs from that of the power, each register has its own.
            factor, own = stated["multiplier"]
            at = self._power_rows.get(meter)
            if own[0] < 1 if at is None else own[0] not in _on_rows(factor, at):
                return ("multiplier",)
        return ("vt_ratio",) if kind == "v" else ()


def _on_rows(factor: Factor, at: np.ndarray) -> np.ndarray:
    """A blank stands for the one value that the meter has elsewhere, or else for 1."""
    own = factor.values[at]
    stated = np.unique(own[~np.isnan(own)])
    return np.where(np.isnan(own), stated[0] if len(stated) == 1 else 1.0, own)
