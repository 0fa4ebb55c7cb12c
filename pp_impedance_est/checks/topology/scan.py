"""Scores a step in the resistance of every conductor at every time, from running sums."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...engines.native.solver import Fit
from ...network.tables import NEUTRAL

TIMES = 64  # that are scanned
LOCAL_BANDS = 4  # slower coefficients span too long to lie on one side of a change


def scanned(fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """[time, segment, conductor]: what a step there would gain, whether it is a rise, and the
    factor by which its variance is larger than the error model says.

    With g and h the running sums of a resistance's gradient and information, before (1) and
    after (2), the step is g2 / h2 - g1 / h1, and its variance 1 / h1 + 1 / h2.
    """
    problem, jacobian = fit.problem, fit.jacobian
    scales, rows = problem.scales, problem.rows.voltages
    segments = problem.circuit.grid.segments
    live = np.array(
        [
            [c in s.phases or (c == NEUTRAL and len(s.phases) > 1) for c in range(4)]
            for s in segments
        ]
    )
    live[[not segment.free_lines for segment in segments]] = False
    segment, conductor = np.nonzero(live)
    vectors = np.vstack([np.eye(4)[:3], [1, 1, 1, -1]])[conductor, : problem.circuit.conductors]
    reach = np.einsum("jp,jpm->jm", vectors, jacobian.reach[segment])
    gain = np.einsum("jp,jpd->jd", vectors, jacobian.currents[segment])
    local = scales.bounds[LOCAL_BANDS]
    amps = jacobian.drive[:local] @ gain.T
    slope = ((fit.pull[:local, :rows] @ reach.T.copy().view(float)).view(complex) * amps).real
    whitened = problem.mean_whitening[:LOCAL_BANDS, :, :rows] @ reach.T.copy().view(float)
    whitened = whitened.view(complex)
    sizes = ((np.abs(whitened) ** 2).sum(axis=1), (whitened**2).sum(axis=1))
    plain, turned = (own.repeat(scales.counts[:LOCAL_BANDS], axis=0) for own in sizes)
    sharpness = (plain * (amps.real**2 + amps.imag**2) + (turned * amps**2).real) / 2
    time = scales.step[:local] * TIMES // problem.steps
    bins = sparse.csc_array((np.ones(local), time, np.arange(local + 1)), (TIMES, local))
    found = step_scores(bins @ slope, bins @ sharpness)
    shape = (TIMES - 1, *live.shape)
    gains, rises, dispersion = np.zeros(shape), np.zeros(shape, bool), np.ones(shape)
    gains[:, live], rises[:, live], dispersion[:, live] = found
    return gains, rises, dispersion


def step_scores(g: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the gradient and the information by [span of time, place]. The dispersion is how far
    the spans on either side of a step disagree among themselves."""

    def side(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sums = (
            np.cumsum(own[::order], axis=0)[:-1][::order] for own in (g, h, g * g, g * h, h * h)
        )
        pull, sharpness, gg, gh, hh = sums
        sharpness = sharpness.clip(0) + 1e-30
        size = pull / sharpness
        return size, sharpness, (gg - 2 * size * gh + size**2 * hh).clip(0)

    (before, h1, squares1), (after, h2, squares2) = side(1), side(-1)
    variance = 1 / h1 + 1 / h2
    pooled = (squares1 + squares2) / (h1 + h2)
    dispersion = np.maximum((squares1 / h1**2 + squares2 / h2**2) / variance, pooled)
    return (after - before) ** 2 / variance / 2, after > before, dispersion.clip(1)
