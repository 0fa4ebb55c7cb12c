"""Streets of known cable types, and evidence on them that needs no fit."""

import numpy as np

from pp_impedance_est.adapters.models import load_model
from pp_impedance_est.cables.evidence import Evidence
from pp_impedance_est.cables.types import Catalogue, from_values
from pp_impedance_est.network.areas import split_into_areas
from pp_impedance_est.network.reduction import reduce_to_grid
from pp_impedance_est.problem.unknowns.parameters import parametrise

TYPES = {  # r1, x1, r0, x0, amperes
    "al240": (0.125, 0.072, 0.5, 0.29, 360),
    "al150": (0.206, 0.074, 0.82, 0.3, 270),
    "cu95": (0.193, 0.075, 0.77, 0.3, 280),
    "al95": (0.32, 0.075, 1.28, 0.3, 210),
    "al50": (0.641, 0.08, 2.56, 0.32, 140),
    "cu16": (1.15, 0.085, 1.2, 0.09, 90),
}
MAINS = ["al240"] * 3 + ["al150"] * 3 + ["al50"] * 2


def catalogue(without="", r0_factor=1.0):
    types = (
        from_values(name, r1, x1, r0 * r0_factor, x0, amp)
        for name, (r1, x1, r0, x0, amp) in TYPES.items()
        if name != without
    )
    return Catalogue(tuple(types))


def script(mains, factors=None):
    """Each main is two lines of 30 m, of one type or of a pair; two houses hang on each pole."""
    rows = ["New Circuit.c bus1=m0 basekv=0.416 r1=1e-3 x1=1e-3 r0=1e-3 x0=1e-3"]
    for name, (r1, x1, r0, x0, amp) in TYPES.items():
        values = f"r1={r1} x1={x1} r0={r0} x0={x0} c1=0 c0=0 units=km normamps={amp}"
        rows.append(f"New LineCode.{name} nphases=3 {values}")
    factors = iter(np.ones(99) if factors is None else factors)
    for k, codes in enumerate(mains):
        first, second = (codes, codes) if isinstance(codes, str) else codes
        size = f"length={30 * next(factors)} units=m"
        rows.append(f"New Line.main{k}a bus1=m{k} bus2=j{k} linecode={first} {size}")
        rows.append(f"New Line.main{k}b bus1=j{k} bus2=m{k + 1} linecode={second} {size}")
        for h in (2 * k, 2 * k + 1):
            size = f"length={20 * next(factors)} units=m"
            rows.append(f"New Line.service{h} bus1=m{k + 1} bus2=h{h} linecode=cu16 {size}")
            rows.append(f"New Load.house{h} phases=1 bus1=h{h}.{h % 3 + 1} kv=0.24 kw=4")
    return "\n".join([*rows, "Set VoltageBases=[0.416]", "CalcVoltageBases", ""])


def model_of(text, path):
    path.write_text(text)
    return load_model(path)


def grid_of(model):
    return reduce_to_grid(split_into_areas(model.network)[-1])


def evidence_on(grid, true_grid, noise_ohm=3e-4, seed=0):
    """As if every entry of the matrix from the busbar to each bus were read with this noise."""
    free = dict.fromkeys(range(1, len(grid.segments)), "")
    parameters = parametrise(grid, "transposed", free)
    entries = parameters.basis_ohm.reshape(-1, 9).view(float)
    seen = grid.on_path[parameters.segment][:, :, None] * entries[:, None] / noise_ohm
    seen = seen.reshape(len(parameters), -1).T
    read = seen @ parameters.nearest(true_grid.z_ohm)
    read += np.random.default_rng(seed).normal(size=len(read))
    information = seen.T @ seen
    theta = np.linalg.solve(information + np.eye(len(parameters)), seen.T @ read + 1)
    return Evidence(parameters, theta, information, seen.T @ (seen @ theta - read))
