"""Chooses the lines that go into the corrected model as catalogue types."""

from __future__ import annotations

import numpy as np

from ..network.reduction import Grid
from ..network.tables import LineChange, NewType
from .evidence import Evidence
from .naming import Naming
from .types import AsRecorded, Catalogue, matrix_ohm

SURE = 0.9
FREEDOM_STD = 0.1  # about how far a fit's prior lets one value stray from its neighbours'


def typed_lines(
    grid: Grid, catalogue: Catalogue, naming: Naming, evidence: Evidence
) -> dict[str, LineChange]:
    """Catalogue values for the segments whose lines are all sure, as far as no harm is done.

    Each segment's length is fitted anew, so that the voltages stay. Fixing the other values removes
    a fit's noise and adds the catalogue's error; by Akaike's criterion that pays while minus the
    log likelihood rises by less than the degrees of freedom removed. Until it does, the segment
    that costs most keeps its estimated matrix.
    """
    parameters, theta, information, score = evidence
    types = {own.name: own for own in catalogue.types}
    changes: dict[int, dict[str, LineChange]] = {}
    typed_ohm = parameters.z_fixed_ohm.copy()
    for k in np.unique(parameters.segment).tolist():
        lines = grid.segments[k].free_lines
        names = [naming.lines.get(line.key) for line in lines]
        if all(named and named.cable_type_probability >= SURE for named in names):
            changes[k] = {}
            for line in lines:
                named = naming.lines[line.key]
                own = types[named.cable_type]
                km = named.cable_length_m / 1000
                km /= catalogue.recorded.get(line.key, AsRecorded()).parallel
                z_ohm = km * matrix_ohm(own.z1_ohm_per_km, own.z0_ohm_per_km, line.phases)
                new = NewType(own.name, named.cable_length_m / line.length_m, own.rating_amp)
                changes[k][line.key] = LineChange(z_ohm, None, new)
                typed_ohm[k] += z_ohm
    if not changes:
        return {}
    segments = np.array(list(changes))
    member = parameters.segment == segments[:, None]
    typed, fitted = member * parameters.nearest(typed_ohm), member * theta
    loose = (FREEDOM_STD * np.maximum(np.abs(theta), 1)) ** -2.0
    freedom = member @ np.linalg.solve(information + np.diag(loose), information).diagonal() - 1
    typed_pull, fitted_pull = typed @ information, fitted @ information
    among, across, slope = typed_pull @ typed.T, typed_pull @ fitted.T, typed @ score
    stiffness = naming.length_std**-2

    kept = np.ones(len(segments), bool)
    while kept.any():
        factors, pairs = np.zeros(len(kept)), np.ix_(kept, kept)
        factors[kept] = np.linalg.solve(
            among[pairs] + stiffness * np.eye(kept.sum()),
            across[pairs].sum(axis=1) - slope[kept] + stiffness,
        )
        step = factors @ typed - kept @ fitted
        costs = member @ (step * (score + (factors @ typed_pull - kept @ fitted_pull) / 2))
        excess = np.where(kept, costs - np.maximum(freedom, 0), -np.inf)
        if excess[kept].sum() <= 0 and (factors[kept] > 0).all():
            break
        kept[np.where(kept & (factors <= 0), np.inf, excess).argmax()] = False
    return {
        key: _stretched(change, float(factor))
        for segment, factor in zip(segments[kept], factors[kept], strict=True)
        for key, change in changes[segment].items()
    }


def _stretched(change: LineChange, factor: float) -> LineChange:
    assert change.new_type
    new_type = change.new_type._replace(length_factor=factor * change.stretch)
    return LineChange(factor * change.z_ohm, None, new_type)
