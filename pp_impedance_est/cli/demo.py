"""The European LV test feeder or a made-up American circuit, spoiled and then corrected."""

from __future__ import annotations

import copy
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..adapters.models import load_model
from ..api.calls import estimate
from ..network.areas import split_into_areas
from ..network.reduction import reduce_to_grid
from ..network.tables import Corrections, LineChange, Network
from ..result import Result
from ..simulation.readings import readings_csv, simulate
from ..tables.outputs import write_outputs
from .american import american_circuit

HOUSE_MW = 0.002  # a rating: simulated demand averages a quarter of it, a usual 500 W
WRONG_PHASES = 3  # of 55 houses: enough to show the phase check, while most stay right


def wrong_lengths(network: Network, rng: np.random.Generator, overall: float = 1.25) -> Corrections:
    """Return changes that scale the lines' lengths at random, to simulate an inaccurate model.

    Each run of lines between junctions gets one lognormal factor, of about 30% standard deviation,
    times `overall`. Lines that are not estimated, such as switches, stay as they are.
    """
    changes: dict[str, LineChange] = {}
    for segment in (s for area in split_into_areas(network) for s in reduce_to_grid(area).segments):
        factor = overall * float(np.exp(rng.normal(0, 0.3)))
        changes |= {ln.key: LineChange(ln.z_ohm * factor, factor) for ln in segment.free_lines}
    return Corrections(changes)


def european_lv() -> Any:
    """Return pandapower's IEEE European LV test feeder, with 2 kW and 0.5 kvar at every house."""
    from pandapower.networks import ieee_european_lv_asymmetric

    net = ieee_european_lv_asymmetric()
    for phase in "abc":
        live = net.asymmetric_load[f"p_{phase}_mw"] != 0
        net.asymmetric_load[f"p_{phase}_mw"] = HOUSE_MW * live
        net.asymmetric_load[f"q_{phase}_mvar"] = HOUSE_MW * live / 4
    return net


def run_demo(folder: Path, steps: int, seed: int, progress: bool) -> Result:
    """Give the European LV feeder wrong lengths and phases, and correct it from simulated readings.

    The wrong model and the readings are written to `folder`/inputs, and the result to `folder`.
    """
    from pandapower import to_json

    truth, rng = european_lv(), np.random.default_rng(seed)
    # At the published 1.05 pu the feeder is above 253 V already, and nobody has any headroom.
    truth.ext_grid["vm_pu"] = 1.0
    readings = simulate(truth, steps, seed=seed, habits=["real-errors"], progress=progress)
    recorded = copy.deepcopy(truth)
    for key, change in wrong_lengths(load_model(truth).network, rng).lines.items():
        recorded.line.loc[int(key.rsplit("_", 1)[1]), "length_km"] *= change.length_factor
    loads = recorded.asymmetric_load
    for index in rng.choice(loads.index, WRONG_PHASES, replace=False):
        for pattern in ("p_{}_mw", "q_{}_mvar"):
            columns = [pattern.format(phase) for phase in "abc"]
            loads.loc[index, columns] = np.roll(loads.loc[index, columns].to_numpy(float), 1)

    inputs = folder / "inputs"
    texts = {"network.json": to_json(recorded), "meters.csv": readings_csv(readings)}
    write_outputs(inputs, texts)
    result = estimate(recorded, inputs / "meters.csv", truth=truth, progress=progress)
    result.summary["network"] = "The European LV test feeder, with simulated readings"
    result.save(folder)
    return result


def run_american_demo(folder: Path, steps: int, seed: int, progress: bool) -> Result:
    """Correct a made-up 12.47 kV circuit from simulated readings, and save the result in `folder`.

    The wrong and the true model and the readings are written to `folder`/inputs. The homes and the
    substation have meters, and the transformers have none.
    """
    texts = {
        "network.dss": american_circuit(seed, as_recorded=True),
        "truth.dss": american_circuit(seed, as_recorded=False),
    }
    with tempfile.TemporaryDirectory() as scratch:  # nothing is written until all of it can be
        (truth := Path(scratch, "truth.dss")).write_text(texts["truth.dss"], encoding="utf-8")
        readings = simulate(truth, steps, seed=seed, habits=["real-errors"], progress=progress)
    readings = readings[readings["meter"].str.contains("home|substation")]
    inputs = folder / "inputs"
    write_outputs(inputs, texts | {"meters.csv": readings_csv(readings)})
    result = estimate(
        inputs / "network.dss", inputs / "meters.csv", truth=inputs / "truth.dss", progress=progress
    )
    result.summary["network"] = "A made-up 12.47 kV circuit, with simulated readings"
    result.save(folder)
    return result
