"""Poses an area's problems: for any method, on any of its steps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ..meters.bound.measurements import Measurements
from ..meters.bound.noise import Noise, class_noise
from ..meters.bound.pseudo import filled
from .constraints import constrain
from .layout import Layout, Unknowns
from .options import Options
from .parameters import known_impedances
from .priors import prior_factor
from .problem import ANGLES, Powers, Problem, Rows, Source, angle_gain, row_gains

SEEN_SOURCE_STD_PU = 2.0  # as good as free: demand and source voltage share a daily rhythm
UNSEEN_SOURCE_STD_PU = 0.01
SOURCE_ANGLE_STD = 0.02  # radians
USUAL_STEP_COVARIANCE = 0.003**2 + 0.001**2 * np.eye(3)  # of the source, per unit
LONGEST_CHAIN = 96  # steps; it bounds the memory of the source's elimination
NEGLIGIBLE = 0.02  # squared deviations of all rows that a stand-in may cause and still be exact


@dataclass(frozen=True, eq=False)
class Study:
    """Readings and options, with all that has been learnt about the area so far."""

    data: Measurements
    options: Options
    layout: Layout
    power: np.ndarray  # without gaps
    pseudo_std: np.ndarray
    noise: Noise
    z_ohm: np.ndarray  # the best guess so far, through which stand-ins act
    pinned: frozenset[int] = frozenset()  # segments that the data cannot determine
    prior_stds: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # by method
    source_step_covariance: np.ndarray | None = None

    @classmethod
    def of(cls, data: Measurements, options: Options) -> Study:
        layout, noise = Layout(data, options), class_noise(data, options.accuracy_class)
        return cls(data, options, layout, *filled(data), noise, layout.grid.z_ohm)

    def with_data(self, data: Measurements) -> Study:
        study = replace(self, data=data)
        if data.power is not self.data.power:
            power, pseudo_std = filled(data)
            study = replace(study, power=power, pseudo_std=pseudo_std)
        if (data.loads, data.voltmeters) != (self.data.loads, self.data.voltmeters):
            layout = Layout(data, self.options)
            study = replace(study, layout=layout, z_ohm=layout.grid.z_ohm, pinned=frozenset())
        return study

    @property
    def has_head_meter(self) -> bool:
        circuit, read = self.layout.circuit, np.isfinite(self.data.volts).sum(axis=0)
        at_head = (circuit.port_bus[self.layout.port] == 0) & (read > read.max(initial=0) / 4)
        seen = np.abs(circuit.port_vector[self.layout.port[at_head]]).sum(axis=0)
        return bool(seen[list(self.data.area.supply.phases)].all())

    @property
    def fixed_source(self) -> bool:
        area = self.data.area
        return self.options.source == "fixed" and not (
            area.shares_upstream or area.supply.regulated
        )

    @property
    def chained_source(self) -> bool:
        """Whether the source is taken to move independently of this area's load steps."""
        regulated = self.data.area.supply.regulated
        return not (self.fixed_source or self.options.paper or regulated or self.has_head_meter)

    @property
    def unseen(self) -> frozenset[int]:
        """The pinned segments, and those that a free source can stand in for.

        Left free, these would grow without bound to fit the noise by their second-order effects.
        """
        layout = self.layout
        if self.fixed_source or self.chained_source or not layout.grid.radial:
            return self.pinned
        read = layout.port[np.isfinite(self.data.volts).any(axis=0)]
        shared = layout.grid.on_path[:, layout.circuit.port_bus[read]].all(axis=1)
        return self.pinned | frozenset(np.flatnonzero(shared).tolist()) & set(layout.adjustable)

    def unknowns(self, method: str) -> Unknowns:
        return self.layout.unknowns(method, self.unseen, self.options.paper)

    def follows(self, steps: np.ndarray) -> np.ndarray:
        """Whether each step comes right after the one before."""
        times = self.data.times[steps]
        return np.r_[False, times[1:] - times[:-1] <= 1.5 * self.data.interval]

    def problem(self, method: str, steps: np.ndarray) -> Problem:
        unknowns = self.unknowns(method)
        factor, length_weight = None, None
        if not self.options.paper:
            factor = prior_factor(unknowns.components, self.prior_stds.get(method, {}))
        elif method == "lle":
            length_weight = 3 * len(steps) / np.maximum(unknowns.length_span, 1e-3)
        return replace(
            self.state_problem(self.z_ohm, steps),
            parameters=unknowns.parameters,
            constraints=unknowns.constraints,
            prior_factor=factor,
            length_weight=length_weight,
        )

    def state_problem(self, z_ohm: np.ndarray, steps: np.ndarray) -> Problem:
        """State estimation: the same problem with the impedances known."""
        known, rows = known_impedances(z_ohm), self.rows(steps)
        power_gain, source_gain = row_gains(self.layout.circuit, self.z_ohm, rows)
        return Problem(
            self.layout.circuit,
            known,
            constrain(self.layout.grid, known, {}),
            rows,
            self._powers(steps, rows, power_gain),
            self._source(steps, rows),
            self.options.used_loss,
            None,
            None,
            self._offset_gauge(rows, source_gain),
        )

    def _offset_gauge(self, rows: Rows, source_gain: np.ndarray) -> np.ndarray:
        """Holds each phase's mean offset at zero, since a free source can stand in for it."""
        if self.fixed_source or self.options.paper:
            return np.zeros((0, len(source_gain)))
        sharpness = (rows.weight**2).sum(axis=0)
        sharpness[len(rows.port) :] = 0
        per_volt = source_gain.T / self.data.area.supply.nominal_volt * (sharpness > 0)
        per_volt = per_volt[np.abs(per_volt).max(axis=1, initial=0) > 0.1]
        mean = per_volt / rows.offset_std**2
        mean /= (mean * per_volt).sum(axis=1, keepdims=True)
        return mean * np.sqrt(per_volt**2 @ sharpness)[:, None]

    def rows(self, steps: np.ndarray) -> Rows:
        data, layout, noise = self.data, self.layout, self.noise
        root_share = np.sqrt([voltmeter.share for voltmeter in data.voltmeters])
        flow = np.where(layout.flow_mix.any(axis=1), data.flow[steps], np.nan)
        flow_va = np.abs(np.nan_to_num(flow, copy=True).copy(order="C").view(complex)).repeat(2, 1)
        usual_va = flow_va.mean(axis=0) + 1
        value = np.hstack([data.volts[steps], flow])
        volt_std = np.broadcast_to(noise.volt / root_share, (len(steps), len(root_share)))
        weight = np.isfinite(value) / np.hstack([volt_std, noise.flow_share * (flow_va + usual_va)])
        offset_std = np.r_[noise.offset_volt / root_share, noise.flow_share * usual_va]
        return Rows(
            np.nan_to_num(value, copy=False),
            weight,
            layout.port,
            layout.flow_port,
            layout.flow_conductor,
            layout.flow_mix,
            offset_std * (not self.options.paper),
        )

    def _powers(self, steps: np.ndarray, rows: Rows, gain: np.ndarray) -> Powers:
        circuit, after = self.layout.circuit, ((0, 0), (0, ANGLES))
        # Where all volts are line to line, three magnitudes can make any triangle.
        mixed = len(set(np.abs(circuit.port_vector[rows.port]).sum(axis=1))) > 1
        angle_std = SOURCE_ANGLE_STD * (mixed and not self.fixed_source)
        value = np.pad(self.power[steps], after)
        pseudo_std = np.pad(self.pseudo_std[steps], after, constant_values=angle_std)
        gain = np.hstack([gain, angle_gain(circuit, rows)])
        sharpness = (rows.weight**2).mean(axis=0) @ gain**2
        pseudo = pseudo_std**2 * sharpness > NEGLIGIBLE
        share = np.r_[
            self.noise.power_share.repeat(2) * min(self.noise.level, 1.0), [1e-3] * ANGLES
        ]
        size = np.abs(value)
        std = share * (size + 0.01 * size.mean(axis=0) + 0.1)
        return Powers(value, np.where(pseudo, pseudo_std, std), pseudo, gain)

    def _source(self, steps: np.ndarray, rows: Rows) -> Source:
        linked, precision = np.zeros(len(steps), dtype=bool), np.eye(3)
        if self.fixed_source:
            return Source(None, linked, precision)
        if self.chained_source:
            linked = self.follows(steps) & (np.arange(len(steps)) % LONGEST_CHAIN > 0)
            learnt = self.source_step_covariance
            precision = np.linalg.inv(USUAL_STEP_COVARIANCE if learnt is None else learnt)
        vectors = self.layout.circuit.port_vector[rows.port]
        read = rows.weight[:, : len(vectors)] > 0
        # Line-to-line volts fix three magnitudes only where all three pairs are read.
        pairs = [(np.abs(vectors).sum(axis=1) == 2) & (vectors[:, p] == 0) for p in range(3)]
        closed = np.all([read[:, pair].any(axis=1) for pair in pairs], axis=0)
        seen = read @ (np.abs(vectors) * (np.abs(vectors).sum(axis=1, keepdims=True) == 1)) > 0
        touched = read @ np.abs(vectors) > 0
        level_std = np.where(touched, 10 * UNSEEN_SOURCE_STD_PU, UNSEEN_SOURCE_STD_PU)
        return Source(
            np.where(seen | closed[:, None], SEEN_SOURCE_STD_PU, level_std), linked, precision
        )
