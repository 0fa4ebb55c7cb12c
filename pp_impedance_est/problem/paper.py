"""The problem of Vanin et al.: every reading weighed by its meter's class, and no prior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..network.circuit import Circuit
from .case import Case
from .errors.causes import SOURCE_ANGLE_STD
from .rows import Rows, angle_gain, row_gains
from .unknowns.constraints import Constraints
from .unknowns.parameters import Parameters
from .unknowns.structure import paper_structure

ANGLES = 2  # how far phases b and c of the source are turned, in radians; never metered
SEEN_SOURCE_STD_PU = 2.0  # so wide that the readings alone set the source
# holds a phase that nothing measures near its nominal voltage
UNSEEN_SOURCE_STD_PU = 0.01
# A guessed power whose error adds less than this to the sum of squared standardised residuals is
# treated like a reading: its effect is about a seventh of one reading's noise.
NEGLIGIBLE_CHI_SQUARE = 0.02


@dataclass(frozen=True, eq=False)
class Powers:
    """The loads' powers and the source's angles, as measurements with standard deviations.

    The arrays are [step, column]: P and Q of each load port in turn, and then the source's ANGLES.
    A reading may deviate as far as the meter's accuracy allows, and that deviation enters the power
    flow. A pseudo-measurement's deviation moves the rows by the fixed `pseudo_gain`: were it to
    pass through the unknown impedances, larger impedances would always fit the noise better.
    """

    value: np.ndarray
    std: np.ndarray
    pseudo: np.ndarray
    pseudo_gain: np.ndarray  # [row, column]


def as_va(columns: np.ndarray) -> np.ndarray:
    """Return [step, load] in complex VA, from columns that alternate between P and Q.

    The last two columns, which hold the source's angles, are dropped.
    """
    return np.ascontiguousarray(columns[:, :-ANGLES]).view(complex)


@dataclass(frozen=True, eq=False)
class Problem:
    """The joint state and impedance estimation of Vanin et al., for one area.

    The loss of every reading's residual is minimised, subject to the circuit's laws.
    Pseudo-measurements and a free source add half their squared deviations, and lengths add
    `length_weight` |theta - recorded|.
    """

    circuit: Circuit
    parameters: Parameters
    constraints: Constraints
    rows: Rows
    value: np.ndarray  # [step, row]; 0 where missing
    weight: np.ndarray  # [step, row]: 1 / standard deviation; 0 where missing
    powers: Powers
    source_std_pu: np.ndarray | None  # [step, phase], around 1; None where the source is fixed
    loss: str
    length_weight: np.ndarray | None  # by parameter; None for the matrix methods

    @property
    def steps(self) -> int:
        """Return the number of time steps in the problem."""
        return len(self.value)

    @property
    def s_va(self) -> np.ndarray:
        """Return [step, load]: the complex powers as read or guessed, in VA."""
        return as_va(self.powers.value)


def pose(
    case: Case, method: str, pinned: frozenset[int], z_ohm: np.ndarray, steps: np.ndarray
) -> Problem:
    """Build the joint state and impedance estimation of Vanin et al., for one area at `steps`.

    The `pinned` segments keep the model's impedances, as do those whose drop cannot be told from a
    change of an estimated source voltage. Errors of guessed powers act on the readings through the
    fixed impedances `z_ohm`.
    """
    layout, value = case.layout, case.values[steps]
    hidden = case.hidden_by_source(not case.fixed_source)
    unknowns = layout.unknowns(method, pinned | hidden, paper_structure)
    std = np.r_[case.noise.volt / np.sqrt([c.share for c in case.data.voltmeters]), case.noise.flow]
    weight = np.isfinite(value) / std
    # The paper counts a length's residual once for each step, with a third of its range as sigma.
    length_weight = 3 * len(steps) / np.maximum(unknowns.length_span, 1e-3)
    return Problem(
        circuit=layout.circuit,
        parameters=unknowns.parameters,
        constraints=unknowns.constraints,
        rows=layout.rows,
        value=np.nan_to_num(value),
        weight=weight,
        powers=_powers(case, steps, weight, z_ohm),
        source_std_pu=None if case.fixed_source else _source_std_pu(case, weight),
        loss=case.options.loss or "wlav",
        length_weight=length_weight if method == "lle" else None,
    )


def _powers(case: Case, steps: np.ndarray, weight: np.ndarray, z_ohm: np.ndarray) -> Powers:
    """Return the loads' powers and the source's angles at `steps`, with standard deviations.

    A guessed value becomes a pseudo-measurement if its error would show in the readings, given
    their `weight` [step, measured quantity] and the impedances `z_ohm`. All other powers get the
    small standard deviation of their meter's accuracy class.
    """
    circuit, rows, angle_padding = case.layout.circuit, case.layout.rows, ((0, 0), (0, ANGLES))
    # Source angles matter only where line-to-line and line-to-neutral volts are both read.
    mixed = len(set(np.abs(circuit.port_vector[rows.port]).sum(axis=1))) > 1
    angle_std = SOURCE_ANGLE_STD * (mixed and not case.fixed_source)
    value = np.pad(case.power[steps], angle_padding)
    pseudo_std = np.pad(case.guess_std[steps], angle_padding, constant_values=angle_std)
    gain = np.hstack([row_gains(circuit, z_ohm, rows)[0], angle_gain(circuit, rows)])
    precision = (weight**2).mean(axis=0) @ gain**2
    pseudo = pseudo_std**2 * precision > NEGLIGIBLE_CHI_SQUARE
    share = np.r_[case.noise.power_share.repeat(2), [1e-3] * ANGLES]
    size = np.abs(value)
    # The floors keep a reading of zero from getting an infinite weight.
    std = share * (size + 0.01 * size.mean(axis=0) + 0.1)
    return Powers(value, np.where(pseudo, pseudo_std, std), pseudo, gain)


def _source_std_pu(case: Case, weight: np.ndarray) -> np.ndarray:
    """Return [step, phase]: the prior standard deviation of the source voltage about 1 per unit.

    It is 2 on the phases whose magnitude the step's readings determine, so that they alone set it.
    Otherwise it is 0.1 on a phase that is read only against another, and 0.01 on one that is not
    read. `weight` [step, measured quantity] is 0 for a missing reading.
    """
    touches = np.abs(case.layout.circuit.port_vector[case.layout.rows.port])  # [row, phase]
    read, is_line_to_line = weight[:, : len(touches)] > 0, touches.sum(axis=1) == 2
    # Line-to-line volts fix three magnitudes only where all three pairs are read.
    pairs = [is_line_to_line & (touches[:, p] == 0) for p in range(3)]
    closed = np.all([read[:, pair].any(axis=1) for pair in pairs], axis=0)
    seen = (read * ~is_line_to_line) @ touches > 0
    # A phase that is read only against another must be able to follow that reading.
    unseen_std = np.where(read @ touches > 0, 10 * UNSEEN_SOURCE_STD_PU, UNSEEN_SOURCE_STD_PU)
    return np.where(seen | closed[:, None], SEEN_SOURCE_STD_PU, unseen_std)
