"""The problem of Vanin et al.: every reading weighed by its meter's class, and no prior."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..network.circuit import Circuit
from . import problem, rows
from .case import Case
from .constraints import Constraints
from .parameters import Parameters
from .rows import angle_gain, row_gains
from .structure import paper_structure

ANGLES = 2  # how far phases b and c of the source are turned, in radians; never metered
SEEN_SOURCE_STD_PU = 2.0  # as good as free
UNSEEN_SOURCE_STD_PU = 0.01
SOURCE_ANGLE_STD = 0.02  # radians
NEGLIGIBLE = 0.02  # squared deviations of all rows that a stand-in may cause and still be exact


@dataclass(frozen=True, eq=False)
class Rows(rows.Rows):
    """Readings that the network must explain: voltage magnitudes, then P and Q in lines.

    Row i < len(port) is the voltage at port[i]. The others are `flow_mix` times the P and Q,
    interleaved, that flow in each `flow_conductor` at the voltage of its `flow_port`.
    """

    value: np.ndarray  # [step, row]; 0 where missing
    weight: np.ndarray  # [step, row]: 1 / standard deviation; 0 where missing
    offset_std: np.ndarray  # by row: of the meter's constant error; 0 where it has none


@dataclass(frozen=True, eq=False)
class Powers:
    """P and Q of each load port, interleaved, and then the source's ANGLES: [step, column].

    A reading may deviate as far as the meter's accuracy allows, and the network feels that. A
    pseudo-measurement's deviation moves the rows by the fixed `pseudo_gain`: were it to pass
    through the unknown impedances, larger impedances would always fit the noise better.
    """

    value: np.ndarray
    std: np.ndarray
    pseudo: np.ndarray
    pseudo_gain: np.ndarray  # [row, column]


def as_va(columns: np.ndarray) -> np.ndarray:
    """The complex powers in an array that is laid out like `Powers.value`."""
    return np.ascontiguousarray(columns[:, :-ANGLES]).view(complex)


@dataclass(frozen=True, eq=False)
class Source:
    """The voltage magnitude behind the supply's impedance, per unit of the model's, by phase."""

    level_std: np.ndarray | None  # [step, phase], around 1; None where the source is fixed
    linked: np.ndarray  # by step: whether `step_precision` ties it to the step before
    step_precision: np.ndarray  # 3 x 3


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the loss of all residuals plus the priors' terms, subject to circuit laws."""

    circuit: Circuit
    parameters: Parameters
    constraints: Constraints
    rows: Rows
    powers: Powers
    source: Source
    loss: str
    prior_factor: sparse.csr_array | None  # theta = recorded + factor @ w, at a cost of w'w / 2
    length_weight: np.ndarray | None  # the paper's residual: weight * |theta - recorded|
    offset_gauge: np.ndarray  # [term, row]: each term of gauge @ offsets costs its square / 2

    @property
    def steps(self) -> int:
        return len(self.rows.value)

    @property
    def s_va(self) -> np.ndarray:
        """[step, load]: the powers as read or guessed."""
        return as_va(self.powers.value)

    @property
    def unguided(self) -> bool:
        """Whether nothing draws the unknown impedances to their recorded values."""
        return len(self.parameters) > 0 and self.prior_factor is None and self.length_weight is None

    @cached_property
    def offset_rows(self) -> np.ndarray:
        return np.flatnonzero(self.rows.offset_std)


@dataclass(frozen=True, eq=False)
class Solution(problem.Solution):
    """A converged solve. The state follows from `s_va` and `source_pu` by the circuit's laws."""

    offsets: np.ndarray  # by row: what the meter reads too high
    deviation: np.ndarray  # of the powers from their values
    iterations: int


def pose(
    case: Case, method: str, pinned: frozenset[int], z_ohm: np.ndarray, steps: np.ndarray
) -> Problem:
    """Stand-ins for missing powers act through `z_ohm`."""
    layout, value = case.layout, case.values[steps]
    unknowns = layout.unknowns(
        method, pinned | case.hidden_by_source(not case.fixed_source), paper_structure
    )
    std = np.r_[case.noise.volt / np.sqrt([c.share for c in case.data.voltmeters]), case.noise.flow]
    weighted = Rows(
        **vars(layout.rows),
        value=np.nan_to_num(value),
        weight=np.isfinite(value) / std,
        offset_std=0 * std,
    )
    length_weight = 3 * len(steps) / np.maximum(unknowns.length_span, 1e-3)
    return Problem(
        layout.circuit,
        unknowns.parameters,
        unknowns.constraints,
        weighted,
        _powers(case, steps, weighted, row_gains(layout.circuit, z_ohm, weighted)[0]),
        _source(case, weighted),
        case.options.loss or "wlav",
        None,
        length_weight if method == "lle" else None,
        np.zeros((0, len(std))),
    )


def _powers(case: Case, steps: np.ndarray, rows: Rows, gain: np.ndarray) -> Powers:
    circuit, after = case.layout.circuit, ((0, 0), (0, ANGLES))
    # Where all volts are line to line, three magnitudes can make any triangle.
    mixed = len(set(np.abs(circuit.port_vector[rows.port]).sum(axis=1))) > 1
    angle_std = SOURCE_ANGLE_STD * (mixed and not case.fixed_source)
    value = np.pad(case.power[steps], after)
    pseudo_std = np.pad(case.guess_std[steps], after, constant_values=angle_std)
    gain = np.hstack([gain, angle_gain(circuit, rows)])
    sharpness = (rows.weight**2).mean(axis=0) @ gain**2
    pseudo = pseudo_std**2 * sharpness > NEGLIGIBLE
    share = np.r_[case.noise.power_share.repeat(2), [1e-3] * ANGLES]
    size = np.abs(value)
    std = share * (size + 0.01 * size.mean(axis=0) + 0.1)
    return Powers(value, np.where(pseudo, pseudo_std, std), pseudo, gain)


def _source(case: Case, rows: Rows) -> Source:
    linked, precision = np.zeros(len(rows.value), dtype=bool), np.eye(3)
    if case.fixed_source:
        return Source(None, linked, precision)
    vectors = case.layout.circuit.port_vector[rows.port]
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
