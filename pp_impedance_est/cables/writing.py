"""Chooses the lines that go into the corrected model as catalogue types."""

from __future__ import annotations

import numpy as np

from ..network.reduction import Grid
from ..network.tables import LineChange, NewType
from .evidence import Evidence
from .naming import Naming
from .types import AsRecorded, Catalogue, matrix_ohm

# A written type brings its rating into the model, so at most one in ten may be wrong.
MIN_TYPE_PROBABILITY = 0.9
FREEDOM_STD = 0.1  # about how far a fit's prior lets one value stray from its neighbours'


def typed_lines(
    grid: Grid, catalogue: Catalogue, naming: Naming, evidence: Evidence
) -> dict[str, LineChange]:
    """Return, by line key, changes that replace fitted impedances by those of a catalogue type.

    A segment qualifies if each of its lines has a cable type that is at least 90% sure. Its length
    is fitted anew, so that the voltages stay. Fixing the other values removes the fit's noise and
    adds the catalogue's error; by Akaike's criterion that pays if minus the log likelihood rises by
    less than the degrees of freedom removed. Until that holds in total, the segment that costs most
    is dropped and keeps its fitted impedance.
    """
    parameters, theta, information, score = evidence
    types = {cable.name: cable for cable in catalogue.types}
    changes: dict[int, dict[str, LineChange]] = {}
    typed_ohm = parameters.z_fixed_ohm.copy()
    for k in np.unique(parameters.segment).tolist():
        lines = grid.segments[k].free_lines
        names = [naming.lines.get(line.key) for line in lines]
        if all(named and named.cable_type_probability >= MIN_TYPE_PROBABILITY for named in names):
            changes[k] = {}
            for line in lines:
                named = naming.lines[line.key]
                cable = types[named.cable_type]
                km = named.cable_length_m / 1000
                km /= catalogue.recorded.get(line.key, AsRecorded()).parallel
                z_ohm = km * matrix_ohm(cable.z1_ohm_per_km, cable.z0_ohm_per_km, line.phases)
                new = NewType(cable.name, named.cable_length_m / line.length_m, cable.rating_amp)
                changes[k][line.key] = LineChange(z_ohm, None, new)
                typed_ohm[k] += z_ohm
    if not changes:
        return {}
    segments = np.array(list(changes))
    member = parameters.segment == segments[:, None]
    typed, fitted = member * parameters.nearest(typed_ohm), member * theta
    prior_precision = (FREEDOM_STD * np.maximum(np.abs(theta), 1)) ** -2.0
    freedom = (
        member @ np.linalg.solve(information + np.diag(prior_precision), information).diagonal() - 1
    )
    typed_gradient, fitted_gradient = typed @ information, fitted @ information
    among, across, typed_score = typed_gradient @ typed.T, typed_gradient @ fitted.T, typed @ score
    length_precision = naming.length_std**-2

    kept = np.ones(len(segments), bool)
    while kept.any():
        factors, pairs = np.zeros(len(kept)), np.ix_(kept, kept)
        factors[kept] = np.linalg.solve(
            among[pairs] + length_precision * np.eye(kept.sum()),
            across[pairs].sum(axis=1) - typed_score[kept] + length_precision,
        )
        step = factors @ typed - kept @ fitted
        costs = member @ (step * (score + (factors @ typed_gradient - kept @ fitted_gradient) / 2))
        excess = np.where(kept, costs - np.maximum(freedom, 0), -np.inf)
        if excess[kept].sum() <= 0 and (factors[kept] > 0).all():
            break
        kept[np.where(kept & (factors <= 0), np.inf, excess).argmax()] = False
    return {
        key: _scale_length(change, float(factor))
        for segment, factor in zip(segments[kept], factors[kept], strict=True)
        for key, change in changes[segment].items()
    }


def _scale_length(change: LineChange, factor: float) -> LineChange:
    """Return a line's change of type with its length and impedance multiplied by `factor`."""
    assert change.new_type
    new_type = change.new_type._replace(length_factor=factor * change.stretch)
    return LineChange(factor * change.z_ohm, None, new_type)
