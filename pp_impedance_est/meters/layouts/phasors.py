"""P and Q from current, apparent power, power factor or angle."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..words.context import Context
from ..words.hints import column_option, name_of
from .series import Series

Values = dict[str, np.ndarray]  # by kind
_FACTORS = ("pf", "pf_export", "pf_leading")
_LINE_PAIRS = ("ab", "bc", "ca")


def complete_powers(
    meter: dict[str, Values], sources: dict[tuple[str, str], Series], context: Context
) -> None:
    """Fill in the P and Q that the phases of one meter lack. `sources` is by phase and kind."""
    for phase, own in meter.items():
        if ("p" in own and "q" in own) or not own.keys() & {"p", "i", "s"}:
            continue
        # A power factor for the whole meter serves each of its phases.
        angled = phase if own.keys() & {*_FACTORS, "lag", "lead", "angle_i"} else ""
        with context.collecting():
            kinds = {kind: one for (label, kind), one in sources.items() if label == angled}
            turn = _unit_power(meter.get(angled, {}), kinds, own.get("p"), context)
            if turn is None:
                if "p" not in own and "p" not in meter.get("", {}):
                    one = sources[phase, "i" if "i" in own else "s"]
                    one.record_unused("there is no angle or power factor", context)
                continue
            used = [one for kind, one in kinds.items() if kind not in ("p", "q", "v", "s", "i")]
            used += [] if "p" in own else [sources[phase, "s" if "s" in own else "i"]]
            context.accounted.update(one.header for one in used)
            if "p" in own:
                with np.errstate(divide="ignore", invalid="ignore"):
                    q_var = np.abs(own["p"] / turn.real) * turn.imag
                own["q"] = np.where(np.abs(turn.real) > 0.05, q_var, np.nan)
                continue
            s_va = own["s"] if "s" in own else _apparent(phase, meter, sources, context)
            # A signed current gives the direction, where the power factor does not.
            own["p"] = s_va * turn.real
            own.setdefault("q", np.abs(s_va) * turn.imag)


def _apparent(
    phase: str, meter: dict[str, Values], sources: dict[tuple[str, str], Series], context: Context
) -> np.ndarray:
    current = sources[phase, "i"]
    labels = [phase] if "v" in meter[phase] else []
    if not labels and phase:
        labels = [pair for pair in _LINE_PAIRS if "v" in meter.get(pair, {})]
    if not labels or any(sources[label, "v"].quantity.unit == "pu" for label in labels):
        raise InputError(
            f"{current.place}: the current of meter {current.label} gives no power without the "
            f"volts of that phase. Add them, or give {column_option(current.header, 'ignore')}."
        )
    v_volt = np.mean([meter[label]["v"] for label in labels], axis=0)
    if labels != [phase]:
        context.note("Line-to-line volts were taken as balanced to find power", current.meter)
        v_volt = v_volt / np.sqrt(3)
    context.note("Power was worked out from voltage and current", current.meter)
    return np.where(v_volt > 0, v_volt, np.nan) * meter[phase]["i"]


def _unit_power(
    own: Values, sources: dict[str, Series], p_w: np.ndarray | None, context: Context
) -> np.ndarray | None:
    """cos(phi) + j sin(phi), with phi the lag of the current behind its voltage."""
    if "angle_i" in own and "angle_v" in own:
        return np.exp(1j * np.radians(own["angle_v"] - own["angle_i"]))
    for kind, sign in (("lag", 1), ("lead", -1)):
        if kind in own:
            turn = np.exp(1j * sign * np.radians(own[kind]))
            _check_reference(sources[kind], turn, context)
            return turn
    for kind in _FACTORS:
        if kind in own:
            return _from_factor(own[kind], sources[kind], p_w, context)
    if "angle_i" in own:
        one = sources["angle_i"]
        raise InputError(
            f"{one.place}: without a voltage angle, the sign of this angle is not known. Give "
            f"{_as_kind(one, 'lag')} if it is positive for an inductive load, or "
            f"{_as_kind(one, 'lead')} if it is negative."
        )
    return None


def _as_kind(one: Series, kind: str) -> str:
    return column_option(one.header, name_of(replace(one.quantity, kind=kind)))


def _check_reference(one: Series, turn: np.ndarray, context: Context) -> None:
    if context.mapped(one.header):
        return
    context.note("Angles were taken as positive for an inductive load", repr(one.header))
    mean = np.nanmean(turn)
    if one.phase in ("b", "c") and abs(mean) > 0.8 and 85 < abs(np.angle(mean, deg=True)) < 140:
        raise InputError(
            f"{one.place}: the angles seem to be counted from phase a. Give each current's angle "
            "to its own voltage, or add the voltage angles; if they are right as they are, give "
            f"{_as_kind(one, 'lag')}."
        )


def _from_factor(
    factor: np.ndarray, one: Series, p_w: np.ndarray | None, context: Context
) -> np.ndarray:
    if np.median(np.abs(one.values)) > 1.5:
        factor = factor / 100
    if (np.abs(factor) > 1.01).any():
        row = one.rows[np.argmax(np.abs(one.values))]
        raise InputError(f"{one.place}, row {row}: a power factor is at most 1. Correct the cell.")
    kind, negative = one.quantity.kind, factor < 0
    if kind == "pf" and negative.any():
        if p_w is None:
            raise InputError(
                f"{one.place}: a negative power factor may mean export or a leading current. Give "
                f"{_as_kind(one, 'pf_export')} or {_as_kind(one, 'pf_leading')}."
            )
        kind = "pf_leading" if (negative & (p_w > 0)).any() else "pf_export"
    cos = np.minimum(np.abs(factor), 1)
    sin = np.sqrt(1 - cos**2)
    if kind == "pf_leading":
        context.note("A negative power factor was taken as capacitive", repr(one.header))
        return cos + 1j * np.where(negative, -sin, sin)
    context.note("Reactive power from a power factor was taken as inductive", repr(one.header))
    return np.where(negative, -cos, cos) + 1j * sin
