"""Derives P and Q from current, apparent power, power factor or phase angle."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..layouts.series import Series
from ..words.context import Context
from ..words.hints import column_option, header_for
from ..words.vocabulary import KIND_NAMES
from . import reactive
from .instants import Derivation, describe_derivation, is_instant_beside
from .signs import MAX_STRAY_SHARE

Values = dict[str, np.ndarray]  # by kind; "gross_p" and "gross_s" are import plus export
Sources = dict[tuple[str, str], Series]  # by phase and kind
_POWER_FACTOR_KINDS = ("pf", "pf_export", "pf_leading")
_ANGLE_KINDS = (*_POWER_FACTOR_KINDS, "lag", "lead", "angle_i")
_LINE_PAIRS = ("ab", "bc", "ca")
# Share of the negative readings, or of their power, in which two signs must agree. It is below 1
# since an instantaneous sign and that of a mean differ near zero power.
MIN_SIGN_AGREEMENT = 0.8


def complete_powers(
    meter: dict[str, Values], sources: Sources, context: Context
) -> dict[str, Derivation]:
    """Add the missing P and Q to each phase of `meter`, from current, S, power factor or angle.

    `meter` holds the values by phase and kind of quantity, and `sources` the series that they came
    from. Nothing is added without an angle or power factor. A P that is never negative takes the
    sign of a power factor declared to mark export. Returns, by phase, the two series used wherever
    the angle or Q may be instantaneous rather than an interval mean.
    """
    derivations = {}
    for phase, values in meter.items():
        # A power factor for the whole meter serves each of its phases.
        angle_phase = phase if values.keys() & _ANGLE_KINDS else ""
        kinds = {
            kind: register for (label, kind), register in sources.items() if label == angle_phase
        }
        if "p" in values and "pf_export" in kinds and not (values["p"] < 0).any():
            values["p"] = np.where(meter[angle_phase]["pf_export"] < 0, -values["p"], values["p"])
            context.accounted.add(kinds["pf_export"].header)
        if "p" in values and "q" in values:
            if is_instant_beside(sources[phase, "q"], sources[phase, "p"]):
                derivations[phase] = Derivation(sources[phase, "p"], sources[phase, "q"], True)
            continue
        magnitude_kind = next((kind for kind in ("p", "s", "i") if kind in values), None)
        if magnitude_kind is None:
            continue
        with context.collect_faults():
            unit_phasor = _find_unit_phasor(
                meter.get(angle_phase, {}),
                kinds,
                values[magnitude_kind],
                magnitude_kind == "p",
                context,
            )
            if unit_phasor is None:
                if magnitude_kind != "p" and "p" not in meter.get("", {}):
                    sources[phase, magnitude_kind].record_unused(
                        "there is no angle or power factor", context
                    )
                continue
            angles = [
                register
                for kind, register in kinds.items()
                if kind not in ("p", "q", "v", "s", "i")
            ]
            context.accounted.update(
                register.header for register in [*angles, sources[phase, magnitude_kind]]
            )
            if magnitude_kind != "p":
                s_va = (
                    values["s"]
                    if magnitude_kind == "s"
                    else _apparent_power(phase, meter, sources, context)
                )
                values["p"] = _active_power(
                    s_va, unit_phasor, sources[phase, magnitude_kind], angles[0], context
                )
                values.setdefault("q", np.abs(s_va) * unit_phasor.imag)
            elif _add_reactive_power(phase, values, unit_phasor, angles[0], sources, context):
                continue
            power = values["p"] if magnitude_kind == "p" else s_va
            derivations[phase] = describe_derivation(
                sources[phase, magnitude_kind], angles[0], power, unit_phasor
            )
    return derivations


def _signs_agree(negative: np.ndarray, other: np.ndarray) -> bool:
    """Return whether two masks of negative readings mostly coincide, so that both mean export."""
    return bool((negative & other).sum() > MIN_SIGN_AGREEMENT * (negative | other).sum())


def _active_power(
    s_va: np.ndarray, unit_phasor: np.ndarray, magnitude: Series, angle: Series, context: Context
) -> np.ndarray:
    """Return P = S cos(phi) in W by step, negative (export) where S, cos(phi) or both are negative.

    `unit_phasor` is cos(phi) + j sin(phi). If both have negative values, but at different times,
    the results are marked as doubtful. `magnitude` and `angle` name the columns in messages.
    """
    what = f"{KIND_NAMES[magnitude.quantity.kind]} {magnitude.header!r}"
    other = f"{KIND_NAMES[angle.quantity.kind]} {angle.header!r}"
    has_flow = (np.abs(s_va) > 0) & np.isfinite(unit_phasor)
    export_by_magnitude, export_by_angle = (
        has_flow & (s_va < 0),
        has_flow & (unit_phasor.real < -reactive.MIN_POWER_FACTOR),
    )
    if export_by_magnitude.any() and export_by_angle.any():
        context.note("Two minus signs were taken to mean one export", f"{what} and {other}")
        # A stray sign near zero power is noise; the signs that carry power must agree.
        p_w = np.nan_to_num(np.abs(s_va * unit_phasor.real))
        if (
            p_w[export_by_magnitude & export_by_angle].sum()
            < MIN_SIGN_AGREEMENT * p_w[export_by_magnitude | export_by_angle].sum()
        ):
            context.doubts.append(
                f"The {what} and the {other} both have signs, which disagree on the direction of "
                "the power. Export the active power, or only one of the two with a sign."
            )
    return np.abs(s_va * unit_phasor.real) * np.where((s_va < 0) | (unit_phasor.real < 0), -1, 1)


def _add_reactive_power(
    phase: str,
    values: Values,
    unit_phasor: np.ndarray,
    angle: Series,
    sources: Sources,
    context: Context,
) -> bool:
    """Compute Q in var for a phase that has P, and store it in `values["q"]`.

    Q = |P| tan(phi), from `unit_phasor` = cos(phi) + j sin(phi). Returns True if the angle could be
    checked, which needs interval means of both P and S (or U and I) on the angle's phase. If the
    angle is then instantaneous or contradicts |P| / S, Q = sqrt(S² - P²) instead, with its spikes
    capped where P is a net value that includes export.
    """
    p_w, power = values["p"], sources[phase, "p"]
    values["q"] = reactive.q_from_angle(p_w, unit_phasor)
    if power.quantity.sampling == "instant":
        return False
    name = f"{KIND_NAMES[angle.quantity.kind]} {angle.header!r}"
    is_instant = angle.quantity.sampling == "instant"
    magnitude = sources.get((phase, "s")) or ("v" in values and sources.get((phase, "i")))
    if magnitude and magnitude.quantity.sampling != "instant" and angle.phase == phase:
        gross_w = values.get("gross_p", np.abs(p_w))
        s_va = values["s"] if "s" in values else values["v"] * values["i"]
        s_va = values.get("gross_s", np.abs(s_va))
        if reactive.is_mean_apparent(gross_w, s_va, unit_phasor):
            if is_instant or reactive.contradicts_powers(p_w, s_va, unit_phasor):
                context.note(
                    f"Q was worked out from P and {magnitude.header!r}, since the {name} is not "
                    "that of the mean powers",
                    angle.meter,
                )
                context.accounted.add(magnitude.header)
                values["q"] = reactive.q_from_apparent(gross_w, s_va, unit_phasor)
                if "gross_p" not in values and (p_w < 0).any():
                    values["q"] = reactive.cap_at_running_median(values["q"])
            return True
    return False


def _apparent_power(
    phase: str, meter: dict[str, Values], sources: Sources, context: Context
) -> np.ndarray:
    """Return the apparent power S = U I of one phase of a meter, in VA by step.

    Without that phase's voltage, U is the mean line-to-line voltage over sqrt(3). Raises InputError
    if there is no voltage in volts.
    """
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


def _find_unit_phasor(
    values: Values,
    sources: dict[str, Series],
    magnitude: np.ndarray,
    is_active: bool,
    context: Context,
) -> np.ndarray | None:
    """Return cos(phi) + j sin(phi) by step for one phase; None without an angle or power factor.

    phi is the lag of the current behind its voltage. It comes from the voltage and current angles,
    or else a lag or lead angle, or else the power factor. `magnitude` is P if `is_active`, or else
    S or the current; its signs tell what a negative power factor means. Raises InputError if the
    input is ambiguous, as a current angle alone is.
    """
    if "angle_i" in values and "angle_v" in values:
        return np.exp(1j * np.radians(values["angle_v"] - values["angle_i"]))
    for kind, sign in (("lag", 1), ("lead", -1)):
        if kind in values:
            unit_phasor = np.exp(1j * sign * np.radians(values[kind]))
            _check_angle_reference(sources[kind], unit_phasor, context)
            return unit_phasor
    for kind in _POWER_FACTOR_KINDS:
        if kind in values:
            return _phasor_from_power_factor(
                values[kind], sources[kind], magnitude, is_active, context
            )
    if "angle_i" in values:
        register = sources["angle_i"]
        raise InputError(
            f"{register.place}: without a voltage angle, the sign of this angle is not known. Give "
            f"{_kind_option(register, 'lag')} if it is positive for an inductive load, or "
            f"{_kind_option(register, 'lead')} if it is negative."
        )
    return None


def _kind_option(register: Series, kind: str) -> str:
    """Return the --column option, for a message, that declares this series to be of `kind`.

    An example of a kind is "lag", the angle by which the current lags the voltage.
    """
    return column_option(register.header, header_for(replace(register.quantity, kind=kind)))


def _check_angle_reference(register: Series, unit_phasor: np.ndarray, context: Context) -> None:
    """Raise InputError if the current angles of phase b or c seem to be measured from phase a.

    They do if they cluster near 120°. Also notes that a positive angle is taken as inductive. Does
    nothing if the user has mapped the series' header with --column.
    """
    if context.mapped(register.header):
        return
    context.note("Angles were taken as positive for an inductive load", repr(register.header))
    mean = np.nanmean(unit_phasor)
    # Measured from phase a, the angles cluster near 120°, give or take the load's angle.
    if (
        register.phase in ("b", "c")
        and abs(mean) > 0.8
        and 85 < abs(np.angle(mean, deg=True)) < 140
    ):
        raise InputError(
            f"{register.place}: the angles seem to be counted from phase a. Give each current's "
            "angle to its own voltage, or add the voltage angles; if they are right as they are, "
            f"give {_kind_option(register, 'lag')}."
        )


def _phasor_from_power_factor(
    factor: np.ndarray, register: Series, magnitude: np.ndarray, is_active: bool, context: Context
) -> np.ndarray:
    """Return cos(phi) + j sin(phi) by step from a power factor, given as a ratio or in percent.

    A positive factor is inductive. A negative one means export (cos < 0) or a leading current (sin
    < 0), as the header or else the signs of `magnitude` tell. That is P if `is_active`, or else S
    or the current. Raises InputError if the factor exceeds 1, or is negative while neither the
    header, a P nor a signed S or current explains it.
    """
    if np.median(np.abs(register.values)) > 1.5:  # too large for a ratio, so percent
        factor = factor / 100
    if (np.abs(factor) > 1.01).any():  # allows for rounding
        row = register.rows[np.argmax(np.abs(register.values))]
        raise InputError(
            f"{register.place}, row {row}: a power factor is at most 1. Correct the cell."
        )
    kind, negative = register.quantity.kind, factor < 0
    if kind == "pf" and negative.any():
        has_flow = (np.abs(magnitude) > 0) & ~np.isnan(factor)
        exports = _signs_agree(negative & has_flow, (magnitude < 0) & has_flow)
        if not (is_active or exports or (magnitude < 0).mean() > MAX_STRAY_SHARE):
            raise InputError(
                f"{register.place}: a negative power factor may mean export or a leading current. "
                f"Give {_kind_option(register, 'pf_export')} or "
                f"{_kind_option(register, 'pf_leading')}."
            )
        kind = "pf_leading" if not exports and (negative & (magnitude > 0)).any() else "pf_export"
    cos = np.minimum(np.abs(factor), 1)
    sin = np.sqrt(1 - cos**2)
    if kind == "pf_leading":
        context.note("A negative power factor was taken as capacitive", repr(register.header))
        return cos + 1j * np.where(negative, -sin, sin)
    context.note("Reactive power from a power factor was taken as inductive", repr(register.header))
    return np.where(negative, -cos, cos) + 1j * sin
