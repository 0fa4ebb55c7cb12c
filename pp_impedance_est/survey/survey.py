"""Matches the readings to a whole model, and splits the model into parts."""

from __future__ import annotations

import hashlib
import pickle
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import fields, replace
from functools import cached_property
from types import SimpleNamespace

import numpy as np

from .._version import __version__
from ..adapters.models import Model
from ..cables.catalogue import read_catalogue
from ..meters.bound.boundary import Boundaries, Boundary
from ..meters.bound.homes import with_legs_as_metered
from ..meters.bound.matching import match_meters, with_model_scaling
from ..meters.bound.population import population_of
from ..meters.meter_list import ListedMeter
from ..meters.readings import GRIDS, Readings
from ..network.areas import Area, split_into_areas
from ..network.sections import sections_of
from ..network.tables import Network
from ..planning.limits import check_limits
from ..problem.options import Options
from ..problem.previous import Previous
from ..recipes import recipe_for
from .parts.estimator import Job, PartEstimator
from .parts.tree import PartTree
from .secondaries.listed import with_listed_meters, with_lumps_shared_out

# Of an area's customers. With fewer voltages, nothing ties its sections together.
MIN_READ_SHARE = 0.1


class Survey(PartEstimator):
    """A whole model with its readings, split into `areas`: each after those that it feeds."""

    def __init__(
        self, model: Model, readings: Readings, options: Options, listed: Sequence[ListedMeter] = ()
    ) -> None:
        """Add the listed meters to the model, match all readings to it, and split it into areas."""
        self.model = model
        self.listed_network = with_listed_meters(model.network, listed, readings)
        metered = with_legs_as_metered(self.listed_network, readings)
        matches, notes = match_meters(metered, readings, options.skip_unknown_meters)
        network, self.lumps = with_lumps_shared_out(metered, readings, matches)
        scaled = with_model_scaling(network, readings, matches)
        super().__init__(
            network, scaled, matches, population_of(network, scaled, matches),
            options.with_keys(network, model.origin), recipe_for(options),
            None if options.catalogue is None else read_catalogue(options.catalogue, model),
            model.holds_matrices, {}, {}, {},
        )  # fmt: skip
        self.notes = [*network.notes, *readings.notes, *notes]
        if not options.correct_transformers:
            network = replace(network, transformers={})  # so that none changes its phase
        self.areas = split_into_areas(network)[::-1]
        check_limits(network, self.areas, options.voltage_limits)
        self.wholes = {area.supply.bus: area for area in self.areas}  # uncut, by busbar

    def with_areas(self, areas: list[Area], drawn: Network | None = None) -> Survey:
        """Return a copy of the survey with its areas replaced by these, given in any order.

        Where lines were inferred from the readings, `drawn` is the network with their new buses.
        """
        other, rank = copy(self), {bus: k for k, bus in enumerate(self.wholes)}
        if drawn:
            other.network = drawn
            other.wholes = self.wholes | {a.supply.bus: a for a in areas if not a.cut_from}
        other.areas = sorted(
            areas, key=lambda a: (rank.get(a.cut_from or a.supply.bus, -1), -a.supply.section)
        )
        vars(other).pop("tree", None)
        return other

    def with_previous(self, previous: Mapping[str, Previous], note: str) -> Survey:
        """Return a copy that holds an earlier period's results by subnetwork, and adds `note`."""
        other = copy(self)
        other.previous, other.notes = previous, [*self.notes, note]
        return other

    def in_sections(self) -> Survey:
        """Return the survey with large areas cut into sections, which are estimated separately.

        An area stays whole if it has too few voltmeters for its customers, or the preset cuts none.
        """
        if not (largest := self.recipe.largest_section):
            return self
        read = {
            area: sum(self.tree.voltmeters_within[k] > 0 for k in below) + self.voltmeters_in(area)
            for area, below in zip(self.areas, self.tree.below, strict=True)
        }
        parts = (
            sections_of(area, largest) if count >= MIN_READ_SHARE * len(area.customers) else [area]
            for area, count in read.items()
        )
        return self.with_areas([section for sections in parts for section in sections])

    def voltmeters_in(self, area: Area) -> int:
        """Return how many meter channels within an area read a voltage."""
        channels = [c for labels in self.matches_in(area).values() for c in labels.values()]
        return int(self.readings.coverage.has_voltage[channels].sum())

    @cached_property
    def tree(self) -> PartTree:
        """Return the tree of which subnetwork feeds which, and what data they exchange."""
        voltmeters = list(map(self.voltmeters_in, self.areas))
        return PartTree(self.areas, voltmeters, self.recipe.passes_voltages)

    def digest(self) -> str:
        """Return a hash of the model, readings, options, previous result and package version.

        An interrupted run is resumed only if the hash is the same.
        """
        tables = {field.name: getattr(self.network, field.name) for field in fields(self.network)}
        tables["lines"] = [  # bytes are pickled many times faster than small arrays
            [
                value.tobytes() if isinstance(value, np.ndarray) else value
                for value in vars(line).values()
            ]
            for line in self.network.lines
        ]
        grids = [getattr(self.readings, name) for name in ("times", "doubts", *GRIDS)]
        earlier = [(p.measurements, p.paths_ohm, p.weeks, p.share) for p in self.previous.values()]
        facts = (
            tables,
            grids,
            earlier,
            self.matches,
            self.catalogue,
            repr(self.options),
            __version__,
        )
        found = hashlib.sha256()
        # Without its memo, a pickle does not depend on which equal objects are identical.
        pickler = pickle.Pickler(SimpleNamespace(write=found.update), pickle.HIGHEST_PROTOCOL)
        pickler.fast = True
        pickler.dump(facts)
        return found.hexdigest()[:16]

    def job(self, place: int, below: Boundaries, above: Boundary | None) -> Job:
        """Return all that a worker needs to estimate the subnetwork at index `place`.

        `below` holds the powers and voltages of the subnetworks that it feeds, and `above` its
        supply voltage, if known.
        """
        area = self.areas[place]
        return Job(self.narrowed_to(area), area, self.tree.role(place), below, above)
