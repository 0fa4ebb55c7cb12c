"""An area's reduced circuit with its meters on it, and the unknowns of each method."""

from __future__ import annotations

from collections.abc import Callable, Collection
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from ..meters.bound.measurements import Measurements
from ..network.areas import Area
from ..network.circuit import Circuit, Port
from ..network.reduction import Grid, Segment, reduce_to_grid
from ..network.tables import NEUTRAL
from .options import Options
from .rows import Rows
from .unknowns.constraints import NO_CONSTRAINTS, Constraints, constrain, length_range
from .unknowns.parameters import Parameters, known_impedances, parametrise
from .unknowns.priors import NO_COMPONENTS, Components, components
from .unknowns.structure import Structure

Bounds = Callable[[str, bool], Structure]  # of a method, for a service or a main


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The impedance parameters of a fit, with their constraints and their prior's components."""

    parameters: Parameters
    constraints: Constraints
    components: Components
    length_span: np.ndarray  # by parameter: highest minus lowest length factor

    @classmethod
    def none(cls, z_ohm: np.ndarray) -> Unknowns:
        """Return an empty set of unknowns at known impedances, for a pure state estimation."""
        return cls(known_impedances(z_ohm), NO_CONSTRAINTS, NO_COMPONENTS, np.zeros(0))


_LAST_GRIDS: WeakKeyDictionary[Area, tuple[object, Grid]] = WeakKeyDictionary()


def _reduced(area: Area, ports: list[Port], fixed: frozenset[str]) -> Grid:
    """Return the area's reduced grid, which is reused if only the busbar's ports differ."""
    key = {port for port in ports if port[0] != area.supply.bus}, fixed
    if (last := _LAST_GRIDS.get(area)) is None or last[0] != key:
        last = _LAST_GRIDS[area] = key, reduce_to_grid(area, ports, fixed)
    return last[1]


class Layout:
    """An area's reduced circuit, with the place of each load and reading on it.

    A layout is valid for as long as no meter or customer moves to another phase or bus.
    """

    def __init__(self, data: Measurements, options: Options) -> None:
        """Reduce the area's network to a circuit, and locate every load and measurement on it."""
        flow_ports = [(f.bus, (phase, NEUTRAL)) for f in data.flows for phase in f.phases]
        loads = [load.port for load in data.loads]
        seen = [voltmeter.port for voltmeter in data.voltmeters]
        busbar = (data.area.supply.bus, (data.area.supply.phases[0], NEUTRAL))  # so a port exists
        drawing = set(loads)
        ports = loads + [p for p in dict.fromkeys([*seen, *flow_ports, busbar]) if p not in drawing]
        index = {port: k for k, port in enumerate(ports)}
        self.grid = grid = _reduced(data.area, ports, frozenset(options.fix))
        self.circuit = Circuit(grid, ports, len(loads))
        self._structures = options.structure
        self._unknowns: dict[tuple, Unknowns] = {}

        # Only in a tree is it known which customers a line's flow goes to.
        feeding = {line.key: k for k, s in enumerate(grid.segments) for line in s.lines[:1]}
        conductors, width = [], self.circuit.conductors
        for number, flow in enumerate(data.flows):
            segment = 0 if flow.line is None else feeding.get(flow.line) if grid.radial else None
            conductors += [
                (number, index[flow.bus, (phase, NEUTRAL)], width * segment + phase)
                for phase in flow.phases
                if segment is not None and phase in grid.segments[segment].phases
            ]
        owner, flow_port, flow_conductor = np.array(conductors, int).reshape(-1, 3).T
        flow_mix = (
            np.kron(np.arange(len(data.flows))[:, None] == owner, np.eye(2))
            if data.flows
            else np.zeros((0, 0))
        )
        port = np.array([index[port] for port in seen], dtype=int)
        self.rows = Rows(port, flow_port, flow_conductor, flow_mix)

    @cached_property
    def adjustable(self) -> list[int]:
        """Return the indices of the segments with a line whose impedance may be corrected."""
        return [k for k, segment in enumerate(self.grid.segments) if segment.free_lines]

    @cached_property
    def matrix_method(self) -> str:
        """Return "transposed" if the model's line matrices are nearly so, or else "untransposed".

        Nearly means that their asymmetry between phases is at most 2% of the impedance, summed over
        all segments.
        """
        nearest = parametrise(self.grid, "transposed", dict.fromkeys(self.adjustable, ""))
        missed_ohm = np.abs(nearest.impedance_ohm(nearest.recorded) - self.grid.z_ohm)
        # Asymmetry under 2% of the impedance is not worth three times as many parameters.
        uneven = (
            missed_ohm.max(axis=(1, 2)).sum()
            > 0.02 * np.abs(self.grid.z_ohm[1:]).max(axis=(1, 2)).sum()
        )
        return "untransposed" if uneven else "transposed"

    def without_caches(self) -> Layout:
        """Return a copy without the cached unknowns and circuit matrices, to save memory."""
        other, circuit = copy(self), self.circuit
        other.circuit, other._unknowns = Circuit(self.grid, circuit.ports, circuit.loads), {}
        return other

    def structures(self, segment: Segment) -> list[Structure]:
        """Return the user's constraints on impedance matrices and lengths that apply to a segment.

        Those are the ones for all lines, and the ones that name any of the segment's lines.
        """
        keys = {line.key for line in segment.lines}
        return [s for s in self._structures if s.lines is None or keys.intersection(s.lines)]

    def unknowns(
        self, method: str, pinned: Collection[int] = (), bounds: Bounds | None = None
    ) -> Unknowns:
        """Return the impedance parameters that `method` fits, with their constraints and prior.

        The `pinned` segments keep the model's impedances. `bounds` gives each segment further
        constraints beside the user's, except that a user's length bound replaces them. The result
        is cached.
        """
        key = (method, frozenset(pinned), bounds)
        if key not in self._unknowns:
            self._unknowns[key] = self._build_unknowns(method, pinned, bounds)
        return self._unknowns[key]

    def _build_unknowns(
        self, method: str, pinned: Collection[int], bounds: Bounds | None
    ) -> Unknowns:
        """Build the impedance parameters that `method` fits, with their constraints and prior.

        The `pinned` segments keep the model's impedances. `bounds` adds constraints to the user's,
        except that a user's length bound replaces them.
        """
        structures, asymmetries = {}, {}
        for k in (k for k in self.adjustable if k not in pinned):
            segment = self.grid.segments[k]
            applied = structures[k] = self.structures(segment)
            if bounds and not (method == "lle" and any(s.length_factor for s in applied)):
                applied.append(bounds(method, segment.is_service))
            asymmetries[k] = "d" * (not any(s.equal_diagonal for s in applied))
            asymmetries[k] += "o" * (not any(s.equal_off_diagonal for s in applied))
        parameters = parametrise(self.grid, method, asymmetries)
        ranges = (length_range(structures[k]) for k in parameters.segment.tolist())
        spans = [highest - lowest for lowest, highest in ranges]
        return Unknowns(
            parameters,
            constrain(self.grid, parameters, structures),
            components(self.grid, parameters),
            np.array(spans),
        )
