"""Check for a meter that is not on this feeder at all."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import compress

import numpy as np

from ..meters.bound.measurements import Finding, Measurements
from ..problem.case import Case
from .hypothesis import Diagnostics, Hypothesis, Proof
from .signs import demand_factor_score

OTHER_FEEDER, ELSEWHERE = "other feeder", "connected elsewhere"
ODDS_OF_RIGHT_FEEDER = 1000.0  # High, since the fault is rare and no refit confirms it.
# Times the usual meter's variance. Another feeder's drops leave at least this much, while sound
# meters differ less among themselves.
UNEXPLAINED_NOISE_RATIO = 3.0
# A noisy meter gains nothing by ignoring this feeder. One on another feeder loses much of its
# variance.
MIN_GAIN_PER_READING = 0.1


def meters_on_other_feeders(diagnostics: Diagnostics) -> Iterator[Hypothesis]:
    """Propose to set aside each noisy meter whose voltage does not follow its bus in the model.

    Such a voltage is explained better by the busbar's alone, or by a constant, as if the meter were
    on another feeder. Its power readings are kept only if they show in the other meters' voltages.
    """
    data, places = diagnostics.case.data, diagnostics.places
    if not len(places.counts):
        return
    noise_ratio = places.noise_ratio[np.arange(len(places.present)), places.present]
    anywhere = [place for (bus, _), place in places.index.items() if bus == 0]
    # Rows that are hardly ever read cannot be judged.
    is_customer = ~diagnostics.case.head_rows & (places.share_read > 0.1)
    terminals = Counter(v.port[1] for v in compress(data.voltmeters, is_customer))
    for row in np.flatnonzero(
        (noise_ratio > UNEXPLAINED_NOISE_RATIO) & (places.share_read > 0.1)
    ).tolist():
        channel = data.voltmeters[row]
        if diagnostics.case.head_rows[row] or not channel.meter or not data.columns_of(channel.key):
            continue
        # Alone on its phase, a sound meter may well be predicted better by the other phases.
        is_alone = terminals[channel.port[1]] < 2
        busbar = [places.at(0, channel.port[1])] if is_alone else anywhere
        nothing = np.zeros((len(places.read), 1))
        score = max(places.gains[row, busbar].max(), places.gains_of(row, nothing).item())
        if score < MIN_GAIN_PER_READING * places.counts.sum() * places.share_read[row]:
            continue
        gradient, information = (
            by_load[data.load_at_voltmeter(row)] for by_load in demand_factor_score(diagnostics)
        )
        # The other voltages must show most of its demand, by three standard deviations or more.
        demand_is_here = 1 + gradient / (information + 1e-30) > max(
            0.6, 3 / np.sqrt(information + 1e-30)
        )
        edit = partial(without_meter, channel.key, ELSEWHERE if demand_is_here else OTHER_FEEDER)
        yield Hypothesis(
            channel.key, "stranger", edit, score, np.log(ODDS_OF_RIGHT_FEEDER), Proof.SCORE
        )


def other_feeder_findings(data: Measurements) -> list[Finding]:
    """Return the findings on meters that were set aside as connected somewhere else."""
    return [finding for finding in data.findings if finding.reason in (OTHER_FEEDER, ELSEWHERE)]


def without_meter(key: str, reason: str, case: Case) -> Case:
    """Return the case with a meter's voltages set aside, and a finding with this reason.

    Its powers are set aside too, unless the reason is `ELSEWHERE`: on this feeder, at another bus.
    """
    data = case.data
    volts = np.isfinite(data.volts) & [channel.key == key for channel in data.voltmeters]
    if reason == ELSEWHERE:
        detail = "its demand is on this feeder, but its voltage is not that of its bus; set aside"
        return case.with_data(data.set_aside(reason, detail, volts))
    loads = np.isfinite(data.power[:, ::2]) & [load.key == key for load in data.loads]
    detail = "its voltage does not follow this feeder; set aside"
    return case.with_data(data.set_aside(reason, detail, volts, loads))
