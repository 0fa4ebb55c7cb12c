"""Settles the unit of a column, from its header, its cells or the options."""

from __future__ import annotations

from dataclasses import replace

from ...errors import InputError
from ..words.context import Context
from ..words.headers import Quantity
from ..words.hints import column_option, header_for
from ..words.vocabulary import KIND_NAMES, UNITS


def to_si(
    quantity: Quantity, cell_unit: str, place: str, header: str, context: Context
) -> tuple[Quantity, float]:
    """Return a column's quantity with its unit filled in, and the factor to SI units or Wh.

    Whether it is power or energy is filled in too. The user's options override the header and the
    cells. The factor is negative where generation is positive in the input. Raises InputError,
    naming the file and column `place`, if the cells contradict the header or a power has no unit.
    """
    unit, form, kind = quantity.unit or cell_unit or None, quantity.form, quantity.kind
    if cell_unit and (cell_unit != unit or UNITS[cell_unit].kind not in (kind, "lag")):
        stated = replace(quantity, kind=UNITS[cell_unit].kind, unit=cell_unit)
        raise InputError(
            f"{place}: the cells are in {cell_unit}, unlike the header. "
            f"If they are right, give {column_option(header, header_for(stated))}."
        )
    if kind == "v":
        unit = context.voltage_unit or unit
    if kind in ("p", "q", "s"):
        if unit and quantity.unit is None:
            energy = form if form in ("interval", "counter") else "energy"
            form = energy if UNITS[unit].energy else "power"
        if form is None and quantity.direction:
            power, energy = (
                column_option(header, header_for(replace(quantity, unit=guess)))
                for guess in ("kw", "kwh")
            )
            raise InputError(
                f"{place}: may be power or energy, and has no unit. "
                f"Give {power} or {energy}, with its true unit."
            )
        unit, form = context.power_unit or unit, form or "power"
        if unit is None:
            what = KIND_NAMES[kind] if form == "power" else "energy"
            hint = "" if form == "power" else " (for Wh, kWh or MWh)"
            raise InputError(
                f"{place}: the {what} has no unit. Give --power-unit W, kW or MW{hint}."
            )
    scale = UNITS[unit].scale if unit else 1.0
    if (unit, form) != (quantity.unit, quantity.form):
        quantity = replace(quantity, unit=unit, form=form)
    return quantity, -scale if quantity.flip else scale
