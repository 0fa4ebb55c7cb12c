"""A meter that is not on this feeder at all."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import compress

import numpy as np

from ..meters.bound.measurements import Finding, Measurements
from ..problem.case import Case
from .hypothesis import Clues, Hypothesis, Proof
from .signs import demand_evidence

FOREIGN, ELSEWHERE = "other feeder", "connected elsewhere"
ODDS_OF_RIGHT_FEEDER = 1000.0
UNEXPLAINED = 3.0  # times the usual meter's variance: what another feeder's drops leave
# A noisy meter gains nothing by ignoring this feeder. A stranger loses much of its variance.
LEAST_GAIN_PER_READING = 0.1


def strangers(clues: Clues) -> Iterator[Hypothesis]:
    """Its voltage is explained better by the busbar's alone, or by nothing, than by its own bus."""
    data, places = clues.case.data, clues.places
    if not len(places.counts):
        return
    noisiness = places.noisiness[np.arange(len(places.present)), places.present]
    anywhere = [place for (bus, _), place in places.index.items() if bus == 0]
    is_customer = ~clues.case.head_rows & (places.share_read > 0.1)
    terminals = Counter(v.port[1] for v in compress(data.voltmeters, is_customer))
    for row in np.flatnonzero((noisiness > UNEXPLAINED) & (places.share_read > 0.1)).tolist():
        channel = data.voltmeters[row]
        if clues.case.head_rows[row] or not channel.meter or not data.columns_of(channel.key):
            continue
        # Alone on its phase, a sound meter may well be foretold better by the other phases.
        is_alone = terminals[channel.port[1]] < 2
        busbar = [places.at(0, channel.port[1])] if is_alone else anywhere
        nothing = np.zeros((len(places.read), 1))
        score = max(places.gains[row, busbar].max(), places.gains_of(row, nothing).item())
        if score < LEAST_GAIN_PER_READING * places.counts.sum() * places.share_read[row]:
            continue
        pull, information = (own[data.own_load(row)] for own in demand_evidence(clues))
        # Whether the other meters feel most of its demand, beyond doubt.
        felt = 1 + pull / (information + 1e-30) > max(0.6, 3 / np.sqrt(information + 1e-30))
        edit = partial(without_meter, channel.key, ELSEWHERE if felt else FOREIGN)
        yield Hypothesis(
            channel.key, "stranger", edit, score, np.log(ODDS_OF_RIGHT_FEEDER), Proof.SCORE
        )


def strangers_in(data: Measurements) -> list[Finding]:
    """The meters that were set aside as belonging elsewhere."""
    return [own for own in data.findings if own.reason in (FOREIGN, ELSEWHERE)]


def without_meter(key: str, reason: str, case: Case) -> Case:
    data = case.data
    volts = np.isfinite(data.volts) & [channel.key == key for channel in data.voltmeters]
    if reason == ELSEWHERE:
        detail = "its demand is on this feeder, but its voltage is not that of its bus; set aside"
        return case.with_data(data.set_aside(reason, detail, volts))
    loads = np.isfinite(data.power[:, ::2]) & [load.key == key for load in data.loads]
    detail = "its voltage does not follow this feeder; set aside"
    return case.with_data(data.set_aside(reason, detail, volts, loads))
