"""Score a step in the resistance of every conductor at every time, from running sums."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...engines.native.solver import Fit
from ...network.tables import NEUTRAL

# A coarse scan is enough, since the best time is then refined to the step. So many spans also give
# a usable estimate of the overdispersion.
SCANNED_TIMES = 64
LOCAL_BANDS = 4  # slower coefficients span too long to lie on one side of a change


def scan_resistance_steps(fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Test each conductor for a sudden jump in resistance, at 63 evenly spaced times.

    Return three arrays, [time, segment, conductor]: the gain in log likelihood, whether the jump is
    a rise, and the factor by which its variance is larger than the error model says. The gain is 0
    for segments without an adjustable line.

    With g and h the running sums of a resistance's gradient and information, before (1) and after
    (2), the jump is g2 / h2 - g1 / h1, and its variance 1 / h1 + 1 / h2.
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
    reach, gain = (
        np.einsum("jp,jpm->mj", vectors, table[segment]).astype(np.complex64, order="C")
        for table in (jacobian.reach, jacobian.currents)
    )
    local = scales.bounds[LOCAL_BANDS]
    amps, reach = jacobian.drive[:local] @ gain, reach.view(np.float32)
    felt = fit.weighted_residual[:local, :rows].astype(np.float32, copy=False) @ reach
    gradient = (felt.view(np.complex64) * amps).real
    whitened = (problem.mean_whitening[:LOCAL_BANDS, :, :rows] @ reach).view(complex)
    plain = (np.abs(whitened) ** 2).sum(axis=1).astype(np.float32)
    turned = (whitened**2).sum(axis=1).astype(np.complex64)
    plain, turned = (size.repeat(scales.counts[:LOCAL_BANDS], axis=0) for size in (plain, turned))
    information = (plain * np.abs(amps) ** 2 + (turned * (amps * amps)).real) / 2
    time = scales.step[:local] * SCANNED_TIMES // problem.steps
    bins = sparse.csc_array((np.ones(local), time, np.arange(local + 1)), (SCANNED_TIMES, local))
    found = step_scores(bins @ gradient, bins @ information)
    shape = (SCANNED_TIMES - 1, *live.shape)
    gains, rises, dispersion = np.zeros(shape), np.zeros(shape, bool), np.ones(shape)
    gains[:, live], rises[:, live], dispersion[:, live] = found
    return gains, rises, dispersion


def step_scores(g: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Test for a jump in a parameter between each stretch of time and the next.

    `g` and `h` are the log likelihood's gradient and information, [stretch, parameter]. All
    stretches before the jump are compared with all after it. Return three arrays, [stretch - 1,
    parameter]: the gain in log likelihood, whether the jump is a rise, and the overdispersion,
    which is how far the stretches on either side disagree among themselves.
    """

    def estimate_side(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Estimate the parameter from the spans before (`order` 1) or after (-1) each change point.

        Return the estimate g / h, its information h, and the sum of squares of the spans' gradients
        at that estimate.
        """
        sums = (
            np.cumsum(terms[::order], axis=0)[:-1][::order] for terms in (g, h, g * g, g * h, h * h)
        )
        gradient, information, gg, gh, hh = sums
        information = information.clip(0) + 1e-30
        size = gradient / information
        return size, information, (gg - 2 * size * gh + size**2 * hh).clip(0)

    (before, h1, squares1), (after, h2, squares2) = estimate_side(1), estimate_side(-1)
    variance = 1 / h1 + 1 / h2
    pooled = (squares1 + squares2) / (h1 + h2)
    dispersion = np.maximum((squares1 / h1**2 + squares2 / h2**2) / variance, pooled)
    return (after - before) ** 2 / variance / 2, after > before, dispersion.clip(1)
