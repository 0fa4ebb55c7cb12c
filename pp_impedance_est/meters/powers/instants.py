"""Readings of one instant beside means: which they are, and what that costs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...errors import some
from ..layouts.series import Series
from ..words.context import Context
from ..words.dates import SECOND_NS
from ..words.hints import column_option, name_of
from ..words.vocabulary import KIND_NAMES
from .reactive import EdgeEffect, edge_effect, is_read_at_edge, running_median
from .registers import samplings_by_meter

STEADY_NS = 60 * SECOND_NS  # few appliances switch within this, so an instant is as good as a mean


@dataclass(frozen=True)
class Derivation:
    """The two registers that give a channel's P and Q."""

    size: Series  # P, S or the current
    angle: Series  # the power factor, an angle, or Q
    is_instant: bool  # the headers say that `angle` is of an instant, and not that `size` is
    effect: EdgeEffect | None = None  # where the headers leave that open


def is_instant_beside(one: Series, other: Series) -> bool:
    return one.quantity.sampling == "instant" != other.quantity.sampling


def derivation(size: Series, angle: Series, power: np.ndarray, turn: np.ndarray) -> Derivation:
    """Return what is known of how an angle, given as `turn`, is sampled beside P or S."""
    is_open = not angle.quantity.sampling and size.quantity.sampling != "instant"
    effect = edge_effect(power, turn) if is_open else None
    return Derivation(size, angle, is_instant_beside(angle, size), effect)


def settle_instant_angles(
    derivations: dict[int, Derivation], q_var: np.ndarray, context: Context
) -> frozenset[int]:
    """Smooth the columns of `q_var` that rest on an instant's angle, and return those channels.

    The meters of one export are judged together, since one alone needs weeks to show it.
    """
    at_edge = is_read_at_edge([found.effect for found in derivations.values() if found.effect])
    guessed = set()
    for channel, found in derivations.items():
        size, angle = found.size, found.angle
        if not (found.is_instant or (at_edge and found.effect)) or _is_steady(size):
            continue
        verb = "is" if found.is_instant else "seems to be"
        cause = f"The {KIND_NAMES[angle.quantity.kind]} {verb} of an instant"
        if size.quantity.kind != "p":
            context.doubts.append(
                f"{cause}, so {angle.header!r} and {size.header!r} do not give the mean power. "
                "Export the active power too; if both are of one instant, give "
                f"{_sampled_as(size, 'instant')}."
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
    """Raise a doubt for meters whose only power is of an instant, while their voltage is a mean."""
    samplings = samplings_by_meter(series)
    powers = [
        one
        for one in series
        if one.quantity.kind == "p"
        and samplings[one.meter] == ({"instant"}, {"mean"})
        and not _is_steady(one)
    ]
    if powers:
        context.doubts.append(
            f"The powers of {some(list(dict.fromkeys(one.meter for one in powers)))} are of an "
            "instant and their voltages are means, which makes lines look too short. Export mean "
            f"power or energy; if these are means, give {_sampled_as(powers[0], '')}."
        )


def _is_steady(one: Series) -> bool:
    return len(one.times_ns) > 1 and bool(np.median(np.diff(one.times_ns)) <= STEADY_NS)


def _sampled_as(one: Series, sampling: str) -> str:
    return column_option(one.header, name_of(replace(one.quantity, sampling=sampling)))
