"""True and wrongly recorded feeders, as OpenDSS scripts."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from pp_impedance_est.adapters.models import load_model
from pp_impedance_est.cli.demo import european_lv, wrong_lengths
from pp_impedance_est.network.tables import Corrections, LineChange

Row = dict[str, object]


def european(path: Path, house_kw: float = 4.0) -> Path:
    net = european_lv()
    powers = [column for column in net.asymmetric_load if column.endswith(("_mw", "_mvar"))]
    net.asymmetric_load[powers] *= house_kw / 2
    path.write_text("\n".join(command.text for command in load_model(net).commands))
    return path


def made_up(path: Path, customers: int, rng: np.random.Generator) -> Path:
    """A random tree of mains, with three houses at each joint."""
    rows = [
        "New Circuit.feeder basekv=11 pu=1.02",
        f"New Transformer.t buses=[sourcebus m0] conns=[delta wye] kvs=[11 0.416]"
        f" kvas=[{100 + 4 * customers} {100 + 4 * customers}] xhl=4",
        "New LineCode.main r1=0.21 x1=0.07 r0=0.75 x0=0.1 c1=0 c0=0 units=km",
        "New LineCode.service r1=1.15 x1=0.09 r0=1.2 x0=0.09 c1=0 c0=0 units=km",
    ]
    for joint in range(1, customers // 3 + 1):
        parent = joint - 1 if rng.random() < 0.7 else rng.integers(joint // 4 + 1)
        metres = rng.uniform(15, 50)
        rows.append(
            f"New Line.m{joint} bus1=m{parent} bus2=m{joint} linecode=main length={metres} units=m"
        )
        for phase in (1, 2, 3):
            name, metres = f"h{joint}_{phase}", rng.uniform(8, 30)
            rows.append(
                f"New Line.{name} bus1=m{joint} bus2={name} linecode=service"
                f" length={metres} units=m"
            )
            rows.append(f"New Load.{name} phases=1 bus1={name}.{phase} kv=0.24 kw=2.5 pf=0.97")
    path.write_text("\n".join(rows))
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
