"""Whether a cable type that is given 90% is right nine times in ten.

Records have one default type for mains and one for services, and lengths good to 3%. A named type
is right if its resistance per km is within 10% of the true one.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

import pp_impedance_est as pie

from . import layouts, streets
from .runs import Row, Settings, figure, groups, percent, pooled, simulated

FEEDERS = ("14", "30", layouts.EUROPEAN, "75", "120")
SEEDS = 8
BANDS = (0, 0.5, 0.7, 0.85, 0.95, 0.99, 1)
SURE = 0.9
TOLERANCE = 0.1


def rows(settings: Settings) -> Iterator[Row]:
    jobs = [
        {"seed": seed, "feeder": feeder}
        for seed in settings.seed_range(SEEDS)
        for feeder in settings.feeders or FEEDERS
    ]
    table = pooled(run, jobs, settings).sort_values("probability")
    table["feeder"] = table.feeder.map(layouts.label)
    labels = [f"given {low:.0%} to {high:.0%}" for low, high in pairwise(BANDS)]
    table["band"] = pd.cut(table.probability, BANDS, labels=labels, include_lowest=True).astype(
        object
    )
    for name, group in groups(table, "band", "kind", "feeder"):
        named = group.dropna(subset="probability")
        sure = named[named.probability >= SURE]
        yield {
            "Lines": name,
            "Named": len(named),
            "Not named": len(group) - len(named) - group.failed.sum(),
            "Failed runs": group.failed.sum(),
            "Mean probability (%)": figure(100 * named.probability.mean(), 0),
            "Right (%)": percent(named.right),
            "Given 90% or more": len(sure),
            "Of those, right (%)": percent(sure.right),
        }


def run(folder: Path, steps: int, seed: int, feeder: str) -> list[Row]:
    # A made-up street is laid anew for each seed, or the same few cables would count many times.
    true = streets.street(int(feeder), seed) if feeder.isdigit() else layouts.named(feeder)
    recorded = streets.with_default_types(true, np.random.default_rng([seed, len(true.cables)]))
    types = dict.fromkeys([*streets.MAINS, *streets.SERVICES, *(c.type for c in true.cables)])
    pd.DataFrame(list(types)).to_csv(folder / "catalogue.csv", index=False)
    result = pie.estimate(
        recorded.write(folder / "model.dss"),
        simulated(true, steps, seed=seed, habits=["real-errors"]),
        catalogue=folder / "catalogue.csv",
    )
    lines = result.lines.set_index("line")
    named_ohm = lines.cable_type.map({kind.name: kind.r_ohm_per_km for kind in types})
    return [
        {
            "line": cable.name,
            "kind": kind,
            "probability": lines.cable_type_probability[cable.name],
            "right": abs(cable.type.r_ohm_per_km / named_ohm[cable.name] - 1) <= TOLERANCE,
        }
        for kind, cables in (("mains", true.mains), ("services", true.services))
        for cable in cables
    ]
