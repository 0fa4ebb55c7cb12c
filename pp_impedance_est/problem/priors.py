"""How recorded impedances tend to be wrong: a sum of independent, relative errors.

Sums along paths are all that leaf meters determine. The prior picks among equal fits, and lets
what is learnt about some segments carry over to others of their kind.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..network.reduction import Grid
from .parameters import Parameters


@dataclass(frozen=True, eq=False)
class Component:
    """theta = recorded + sum over components of `std * columns @ standard normal`."""

    name: str
    columns: sparse.csr_array
    usual_std: float
    learnt: bool = True  # whether there are enough columns to learn their spread


def components(grid: Grid, parameters: Parameters) -> list[Component]:
    if not len(parameters):
        return []
    kinds = parameters.kind
    sizes = np.array([kind == "length" or kind[1] in "10" for kind in kinds])
    scaled = np.where(sizes, np.maximum(parameters.recorded, 1), parameters.recorded)
    service = np.array([segment.is_service for segment in grid.segments])[parameters.segment]
    each_segment = sparse.csr_array(parameters.by_segment.T)
    classes = sparse.csr_array(np.c_[service, ~service].astype(float))
    types = each_segment @ _type_shares(grid)

    def part(name: str, weights: np.ndarray, groups: sparse.csr_array, std: float) -> Component:
        columns = sparse.csc_array(sparse.diags_array(weights * 1.0) @ groups)
        columns = columns[:, np.abs(columns).sum(axis=0) > 0]
        return Component(name, sparse.csr_array(columns), std, columns.shape[1] > 2)

    def of(*wanted: str) -> np.ndarray:
        return scaled * np.isin(kinds, wanted)

    resistances = of("r1", "r0", "rd", "ro")
    found = [
        part("all lengths", scaled, sparse.csr_array(np.ones((len(kinds), 1))), 0.25),
        part("class length", scaled, classes, 0.1),
        part("type length", scaled, types, 0.05),
        part("main length", scaled * ~service, each_segment, 0.3),
        part("service length", scaled * service, each_segment, 0.3),
        part("class r", resistances, classes, 0.4),
        part("type r", resistances, types, 0.1),
        part("main r", resistances * ~service, each_segment, 0.3),
        part("service r", resistances * service, each_segment, 0.2),
        part("class x", of("x1", "x0", "xd", "xo"), classes, 0.2),
        part("segment x", of("x1", "x0", "xd", "xo"), each_segment, 0.1),
        part("class r0", of("r0"), classes, 0.3),
        part("class x0", of("x0"), classes, 1.0),
        part("segment r0", of("r0"), each_segment, 0.15),
        part("segment x0", of("x0"), each_segment, 0.3),
    ]
    # The n-th parameter of a kind means the same entry in every segment.
    first = np.searchsorted(parameters.segment, parameters.segment)
    place = sparse.csr_array(np.eye(12)[np.arange(len(kinds)) - first])
    alone = sparse.eye_array(len(kinds), format="csr")
    for name, wanted in (("r", ("rd", "ro")), ("x", ("xd", "xo"))):
        uneven = np.isin(kinds, wanted) | (parameters.method == "diagonal") * (kinds == f"{name}1")
        found.append(part(f"shared {name} asymmetry", uneven, place, 0.05 if name == "r" else 0.2))
        found.append(part(f"own {name} asymmetry", uneven, alone, 0.03 if name == "r" else 0.1))
    return [component for component in found if component.columns.shape[1]]


def _type_shares(grid: Grid) -> sparse.csr_array:
    """[segment, type]: a type is the lines recorded with the same resistance per metre."""
    types: dict[str, int] = {}
    cells = []
    for index, segment in enumerate(grid.segments):
        ohms = [line.z_ohm.real.trace() / len(line.phases) for line in segment.free_lines]
        for line, ohm in zip(segment.free_lines, ohms, strict=True):
            column = types.setdefault(f"{ohm / line.length_m:.2e}", len(types))
            cells.append((ohm / sum(ohms), index, column))
    share, rows, columns = zip(*cells, strict=True)
    return sparse.csr_array((share, (rows, columns)), shape=(len(grid.segments), len(types)))


def prior_factor(parts: list[Component], stds: Mapping[str, float]) -> sparse.csr_array | None:
    """F such that the prior covariance of theta is F F'."""
    scaled = [stds.get(part.name, part.usual_std) * part.columns for part in parts]
    return sparse.csr_array(sparse.hstack(scaled)) if scaled else None
