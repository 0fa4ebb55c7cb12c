"""Finds powers that mix instantaneous readings with interval means, and warns of them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...errors import list_names
from ..layouts.series import Series
from ..words.context import Context
from ..words.dates import SECOND_NS
from ..words.hints import column_option, header_for
from ..words.vocabulary import KIND_NAMES
from .reactive import EdgeEffect, fit_edge_effect, is_read_at_edge, running_median
from .registers import samplings_by_meter

# Few appliances switch within a minute, so an instant is then as good as a mean.
MAX_STEADY_INTERVAL_NS = 60 * SECOND_NS


@dataclass(frozen=True)
class Derivation:
    """The two registers that give a channel's P and Q, and how the angle's is sampled."""

    magnitude: Series  # P, S or the current
    angle: Series  # the power factor, an angle, or Q
    is_instant: bool  # the headers mark `angle` as instantaneous, but not `magnitude`
    effect: EdgeEffect | None = None  # the test of that, where the headers leave it open


def is_instant_beside(register: Series, other: Series) -> bool:
    """Return whether the series `register` is marked as instantaneous, while `other` is not."""
    return register.quantity.sampling == "instant" != other.quantity.sampling


def describe_derivation(
    magnitude: Series, angle: Series, power: np.ndarray, unit_phasor: np.ndarray
) -> Derivation:
    """Return the two series from which P or Q was computed, with evidence on their sampling.

    `magnitude` is P, S or the current, and `angle` a phase angle or power factor. The result says
    whether the headers mark only `angle` as instantaneous. Where they leave that open, it holds a
    regression of the angle on `power` (P or S by step) in the neighbouring intervals, to test it.
    `unit_phasor` is cos(phi) + j sin(phi) by step.
    """
    is_open = not angle.quantity.sampling and magnitude.quantity.sampling != "instant"
    effect = fit_edge_effect(power, unit_phasor) if is_open else None
    return Derivation(magnitude, angle, is_instant_beside(angle, magnitude), effect)


def settle_instant_angles(
    derivations: dict[int, Derivation], q_var: np.ndarray, context: Context
) -> frozenset[int]:
    """Find the meter channels whose Q is unreliable, as it rests on instants while P is a mean.

    Returns their columns in `q_var` [step, channel], and warns of each. Where Q came from a phase
    angle or power factor, it is replaced in place by its running median. A channel whose P also
    came from the angle is not returned, but marks the results as doubtful. Meters read every minute
    or faster pass. Where headers do not give the sampling, one test of all meters together decides.
    """
    at_edge = is_read_at_edge([found.effect for found in derivations.values() if found.effect])
    guessed = set()
    for channel, found in derivations.items():
        magnitude, angle = found.magnitude, found.angle
        if not (found.is_instant or (at_edge and found.effect)) or _has_short_interval(magnitude):
            continue
        verb = "is" if found.is_instant else "seems to be"
        cause = f"The {KIND_NAMES[angle.quantity.kind]} {verb} of an instant"
        if magnitude.quantity.kind != "p":
            context.doubts.append(
                f"{cause}, so {angle.header!r} and {magnitude.header!r} do not give the mean "
                "power. Export the active power too; if both are of one instant, give "
                f"{_sampling_option(magnitude, 'instant')}."
            )
            continue
        context.warn(
            f"{cause} while P is a mean, so Q is only a guess. Export mean reactive power",
            f"{angle.header!r} of {angle.meter}",
        )
        guessed.add(channel)
        if angle.quantity.kind != "q":
            q_var[:, channel] = running_median(q_var[:, channel])
    return frozenset(guessed)


def doubt_instant_powers(series: list[Series], context: Context) -> None:
    """Mark the results as doubtful if meters read P only at instants but voltage as interval means.

    That mismatch biases line impedances low. Meters that are read every minute or faster pass.
    """
    samplings = samplings_by_meter(series)
    powers = [
        register
        for register in series
        if register.quantity.kind == "p"
        and samplings[register.meter] == ({"instant"}, {"mean"})
        and not _has_short_interval(register)
    ]
    if powers:
        context.doubts.append(
            f"The powers of {list_names(list(dict.fromkeys(power.meter for power in powers)))} are "
            "of an "
            "instant and their voltages are means, which makes lines look too short. Export mean "
            f"power or energy; if these are means, give {_sampling_option(powers[0], '')}."
        )


def _has_short_interval(register: Series) -> bool:
    """Return whether the series is read every minute or faster, going by its median interval.

    An instantaneous value is then as good as the interval's mean.
    """
    return len(register.times_ns) > 1 and bool(
        np.median(np.diff(register.times_ns)) <= MAX_STEADY_INTERVAL_NS
    )


def _sampling_option(register: Series, sampling: str) -> str:
    """Return the --column option, for a message, that declares how this series was sampled.

    `sampling` is "instant" for instantaneous values, or "" for plain ones, taken as interval means.
    """
    return column_option(register.header, header_for(replace(register.quantity, sampling=sampling)))
