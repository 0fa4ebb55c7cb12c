"""The catalogue's part in the estimation of an area, and in the table of lines."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_type_hints

import numpy as np
import pandas as pd

from ..problem.case import Case
from ..trust.delivery import Delivery
from ..trust.posterior import Posterior
from .evidence import evidence_of
from .naming import NamedCable, name_cables
from .types import Catalogue
from .writing import typed_lines


def with_cables(
    case: Case, delivery: Delivery, posterior: Posterior, catalogue: Catalogue
) -> Delivery:
    """Return a subnetwork's resulting model (`delivery`) with each line's likeliest cable type.

    The impedances change only with the option `write_types`, and if the model was corrected. Then
    lines whose type is at least 90% sure get the catalogue's values and a refitted length, where
    these fit the readings about as well.
    """
    grid, evidence = case.layout.grid, evidence_of(posterior)
    naming = name_cables(grid, catalogue, evidence)
    names = {key: cable._asdict() for key, cable in naming.lines.items()}
    if not (case.options.write_types and delivery.estimated):
        return replace(delivery, names=names)
    typed = typed_lines(grid, catalogue, naming, evidence.about(delivery.z_ohm))
    z_ohm = delivery.z_ohm.copy()
    for k, segment in enumerate(grid.segments):
        if lines_ohm := [typed[line.key].z_ohm for line in segment.free_lines if line.key in typed]:
            live = np.isin(np.arange(3), segment.phases)
            z_ohm[k] = segment.z_fixed_ohm + np.sum(lines_ohm, axis=0) * np.outer(live, live)
    return replace(delivery, z_ohm=z_ohm, names=names, typed=typed)


def names_table(names: Mapping[str, Mapping[str, Any]], keys: pd.Index) -> pd.DataFrame:
    """Return a table of the identified cable type and related columns for the lines `keys`.

    `names` holds each line's cells by key. A line that it lacks gets "" and NaN.
    """
    kinds = get_type_hints(NamedCable)
    blank = {column: "" if kind is str else np.nan for column, kind in kinds.items()}
    return pd.DataFrame([names.get(key, blank) for key in keys], keys, list(kinds))
