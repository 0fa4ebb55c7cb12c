"""The errors of simulated meters, relative to the true value."""

from __future__ import annotations

import numpy as np

from .profiles import wander

# These follow the residuals of real readings: 0.10 to 0.18 V, tails like Student's t, a lag-one
# correlation of 0.5, and one of 0.3 to 0.7 between neighbours.
NOISE_OF_CLASS = 0.1  # 0.12 V at class 0.5 and 240 V
DRIFT_OF_CLASS = 0.04
TAIL_DEGREES = 5
MEMORY = 0.55
DRIFT_MEMORY = 0.998  # five days of quarter-hours
SHARED_VARIANCE = 0.6
NEIGHBOUR_MEMORY = 0.9
POOR_SHARE, POOR_FACTOR = 0.1, 3.0


def independent(
    shape: tuple[int, ...], accuracy_class: float, rng: np.random.Generator
) -> np.ndarray:
    """Gaussian, as the mean of three samples that each err by a third of the class."""
    return accuracy_class / 300 / np.sqrt(3) * rng.standard_normal(shape)


def constant(count: int, accuracy_class: float, rng: np.random.Generator) -> np.ndarray:
    """Each channel's calibration error."""
    return accuracy_class / 300 * rng.standard_normal(count)


def realistic(
    steps: int,
    meters: np.ndarray,
    ranks: np.ndarray,
    accuracy_class: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Voltage errors [step, channel] that linger, drift, have heavy tails and are partly shared.

    `meters` numbers each channel's meter, and `ranks` orders the channels along the street.
    """
    shape, count = (steps, len(meters)), meters.max() + 1
    shared = wander((len(meters), steps), NEIGHBOUR_MEMORY, rng)[ranks].T
    noise = np.sqrt(SHARED_VARIANCE) * shared + np.sqrt(1 - SHARED_VARIANCE) * rng.normal(
        size=shape
    )
    for step in range(1, steps):
        noise[step] = MEMORY * noise[step - 1] + np.sqrt(1 - MEMORY**2) * noise[step]
    noise *= np.sqrt((TAIL_DEGREES - 2) / rng.chisquare(TAIL_DEGREES, shape))
    quality = rng.uniform(0.8, 1.3, count)
    quality[rng.permutation(count)[: round(POOR_SHARE * count)]] *= POOR_FACTOR
    drift = wander(shape, DRIFT_MEMORY, rng)
    return (
        accuracy_class / 100 * (NOISE_OF_CLASS * quality[meters] * noise + DRIFT_OF_CLASS * drift)
    )
