"""The fourth coordinate that a neutral needs when it is earthed at more than one point.

Currents are (Ia, Ib, Ic, Ie), where Ie = Ia + Ib + Ic + In goes back through the earth, and
voltages are (Va - Vn, Vb - Vn, Vc - Vn, Vn). In these loop coordinates a line's matrix is its 3 x 3
phase-to-neutral matrix with one more row and column, its border, and an earth rod is a shunt on
the fourth coordinate alone.
"""

from __future__ import annotations

import numpy as np

OPEN_OHM = 1e6  # stands for a missing neutral: microamperes leak through it
SOLID_SIEMENS = 1e8  # stands for a solid earth: it leaves microvolts on the neutral

# (Ia, Ib, Ic, In) = _CONDUCTOR_AMP @ (Ia, Ib, Ic, Ie), and the reverse
_CONDUCTOR_AMP = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [-1, -1, -1, 1.0]])
_LOOP_AMP = np.abs(_CONDUCTOR_AMP)
# The loop matrix of one ohm in the neutral alone.
_NEUTRAL_ONLY = np.outer(_CONDUCTOR_AMP[3], _CONDUCTOR_AMP[3])


def loop_ohm(z_ohm: np.ndarray) -> np.ndarray:
    """Transform a 4 x 4 impedance from the conductors a, b, c and n to loop coordinates.

    These are the three phase-to-neutral loops, and the neutral's loop through the earth.
    """
    return _CONDUCTOR_AMP.T @ z_ohm @ _CONDUCTOR_AMP


def conductor_ohm(z_ohm: np.ndarray) -> np.ndarray:
    """Transform a 4 x 4 impedance from loop coordinates to the conductors a, b, c and n.

    The loops are the three from phase to neutral, and the neutral's through the earth. This is the
    inverse of `loop_ohm`.
    """
    return _LOOP_AMP.T @ z_ohm @ _LOOP_AMP


def loop_siemens(y_siemens: np.ndarray) -> np.ndarray:
    """Transform a 4 x 4 shunt admittance from the conductors a, b, c and n to loop coordinates.

    These are the three phase-to-neutral voltages, and the neutral's voltage against earth.
    """
    return _LOOP_AMP @ y_siemens @ _LOOP_AMP.T


def bordered(matrix: np.ndarray, border: np.ndarray | None) -> np.ndarray:
    """Return 3 x 3 matrices as 4 x 4, with `border` as the fourth row and column; zeros if None."""
    whole = np.zeros((*matrix.shape[:-2], 4, 4), complex)
    whole[..., :3, :3] = matrix
    if border is not None:
        whole[..., 3, :] = whole[..., :, 3] = border
    return whole


def four_wire_ohm(z_ohm: np.ndarray, border_ohm: np.ndarray | None) -> np.ndarray:
    """Return a branch's 4 x 4 impedance from its 3 x 3 one and its fourth row, `border_ohm`.

    If that is None, the branch has no neutral: `z_ohm` is to earth, and the neutral is left open.
    """
    return bordered(z_ohm, border_ohm) + (OPEN_OHM * _NEUTRAL_ONLY if border_ohm is None else 0)


def border_change(
    change_ohm: np.ndarray, z_ohm: np.ndarray, border_ohm: np.ndarray, live: np.ndarray
) -> np.ndarray:
    """Return how the fourth, earth-return rows [n, 4] of n lines follow changes [n, 3, 3] of Z.

    `z_ohm` and `border_ohm` are the uncorrected lines, and `live` [n, 3] marks their phases.
    Readings show the 3 x 3 matrix only, so the fourth row, the border, is taken to be

        z_n (-1, -1, -1, 1) + length * rest.

    The neutral's impedance z_n is the mean mutual entry; of a two-wire line, it keeps its
    fraction of the loop's R and X. The rest is the way through the earth, which grows with
    the length and hardly depends on the cores. So does the positive-sequence reactance, which
    therefore stands for the length. The map is real-linear, and exact for a change of length
    and for a resistance added to a phase or to the neutral of a main.
    """
    count = live.sum(axis=1)
    diagonal = live[:, :, None] * np.eye(3) / count[:, None, None]
    pairs = np.maximum(count * (count - 1), 1)[:, None, None]
    mutual = live[:, :, None] * live[:, None, :] * (1 - np.eye(3)) / pairs
    positive, positive_change = (
        ((diagonal - mutual) * z).sum(axis=(1, 2)) for z in (z_ohm, change_ohm)
    )
    r_factor = _ratio(positive_change.real, positive.real)
    # With next to no recorded reactance, the resistance has to stand for the length.
    has_reactance = positive.imag > 1e-3 * np.abs(positive)
    x_factor = np.where(has_reactance, _ratio(positive_change.imag, positive.imag), r_factor)

    two_wire = count == 1
    neutral, neutral_change = ((mutual * z).sum(axis=(1, 2)) for z in (z_ohm, change_ohm))
    neutral = np.where(two_wire, -(border_ohm[:, :3] * live).sum(axis=1), neutral)
    shared = neutral.real * r_factor + 1j * neutral.imag * x_factor
    neutral_change = np.where(two_wire, shared, neutral_change)
    pattern = np.c_[-1.0 * live, np.ones(len(live))]
    rest = border_ohm - neutral[:, None] * pattern
    return neutral_change[:, None] * pattern + x_factor[:, None] * rest


def changed_border(new_ohm: np.ndarray, z_ohm: np.ndarray, border_ohm: np.ndarray) -> np.ndarray:
    """Return the fourth, earth-return row [4] of a line whose `z_ohm` has become `new_ohm`.

    `border_ohm` is that row before the change.
    """
    lines = (new_ohm - z_ohm, z_ohm, border_ohm, z_ohm.diagonal() != 0)
    return border_ohm + border_change(*(part[None] for part in lines))[0]


def _ratio(change: np.ndarray, recorded: np.ndarray) -> np.ndarray:
    """Return `change / recorded`, and 0 where `recorded` is not positive."""
    return np.divide(change, recorded, out=np.zeros(len(change)), where=recorded > 0)
