"""The European LV feeder of the paper, true and wrongly recorded, as OpenDSS scripts."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from pp_impedance_est.adapters.models import load_model
from pp_impedance_est.cli.demo import european_lv, wrong_lengths
from pp_impedance_est.network.tables import Corrections, LineChange


def european(path: Path, house_kw: float = 4.0) -> Path:
    net = european_lv()
    powers = [column for column in net.asymmetric_load if column.endswith(("_mw", "_mvar"))]
    net.asymmetric_load[powers] *= house_kw / 2
    path.write_text("\n".join(command.text for command in load_model(net).commands))
    return path


def _edited(source: Path, path: Path, changes: dict[str, LineChange]) -> Path:
    tables = pd.DataFrame(), pd.DataFrame()
    path.write_text(load_model(source).files(Corrections(changes), tables)["corrected.dss"])
    return path


def untransposed(source: Path, path: Path) -> Path:
    """Phase b lies further from the neutral than the others, as in a four-core cable."""
    uneven = np.array([[1.0, 0.9, 1.15], [0.9, 1.1, 0.9], [1.15, 0.9, 1.0]])
    lines = load_model(source).network.lines
    return _edited(source, path, {ln.key: LineChange(ln.z_ohm * uneven, None) for ln in lines})


def recorded(truth: Path, path: Path, rng: np.random.Generator, wrong_types: bool) -> Path:
    """Wrong lengths; with `wrong_types`, each cable type also has a wrong resistance."""
    network = load_model(truth).network
    changes = wrong_lengths(network, rng, float(rng.choice([0.8, 1.25]))).lines
    factors: dict[str, float] = {}
    for line in (line for line in network.lines if wrong_types and line.key in changes):
        factor = factors.setdefault(
            f"{line.z_ohm[0, 0] / line.length_m:.2e}", np.exp(rng.normal(0, 0.4))
        )
        z_ohm = changes[line.key].z_ohm
        changes[line.key] = LineChange(factor * z_ohm.real + 1j * z_ohm.imag, None)
    return _edited(truth, path, changes)
