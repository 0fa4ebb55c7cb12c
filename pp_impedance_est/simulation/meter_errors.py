"""Draws the errors of simulated meters, relative to the true value."""

from __future__ import annotations

import numpy as np

from .profiles import ar1_series

# These follow the residuals of real readings: 0.10 to 0.18 V, tails like Student's t, a lag-one
# correlation of 0.5, and one of 0.3 to 0.7 between neighbours.
NOISE_OF_CLASS = 0.1  # 0.12 V at class 0.5 and 240 V
DRIFT_OF_CLASS = 0.04  # a slow drift, smaller than the noise
TAIL_DEGREES = 5  # of Student's t: heavy tails, yet a finite kurtosis
NOISE_CORRELATION = 0.55  # the heavy tails' random scale lowers it to about 0.5
DRIFT_CORRELATION = 0.998  # five days of quarter-hours
SHARED_VARIANCE = 0.6  # times the next, it gives next-door channels a correlation of about 0.5
NEIGHBOUR_CORRELATION = 0.9  # the shared part fades over some ten channels along the street
POOR_SHARE, POOR_FACTOR = 0.1, 3.0  # a few meters are much noisier, to test the weighting


def independent_errors(
    shape: tuple[int, ...], accuracy_class: float, rng: np.random.Generator
) -> np.ndarray:
    """Return independent Gaussian relative errors for meters of an accuracy class in percent.

    Each is the mean of three samples whose standard deviation is a third of the class.
    """
    return accuracy_class / 300 / np.sqrt(3) * rng.standard_normal(shape)


def calibration_errors(count: int, accuracy_class: float, rng: np.random.Generator) -> np.ndarray:
    """Return a random constant relative error for each of `count` meter channels, as a fraction.

    It is Gaussian, with a standard deviation of a third of `accuracy_class`, which is in percent.
    """
    return accuracy_class / 300 * rng.standard_normal(count)


def realistic_errors(
    steps: int,
    meters: np.ndarray,
    ranks: np.ndarray,
    accuracy_class: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return random relative voltage errors [step, channel] like those of real meters.

    They are correlated in time and between neighbours, drift, and have heavy tails. Their size goes
    with `accuracy_class`, in percent. `meters` numbers each channel's meter, and `ranks` gives each
    channel's position along the feeder.
    """
    shape, count = (steps, len(meters)), meters.max() + 1
    shared = ar1_series((len(meters), steps), NEIGHBOUR_CORRELATION, rng)[ranks].T
    noise = np.sqrt(SHARED_VARIANCE) * shared + np.sqrt(1 - SHARED_VARIANCE) * rng.normal(
        size=shape
    )
    for step in range(1, steps):
        noise[step] = (
            NOISE_CORRELATION * noise[step - 1] + np.sqrt(1 - NOISE_CORRELATION**2) * noise[step]
        )
    noise *= np.sqrt((TAIL_DEGREES - 2) / rng.chisquare(TAIL_DEGREES, shape))
    quality = rng.uniform(0.8, 1.3, count)
    quality[rng.permutation(count)[: round(POOR_SHARE * count)]] *= POOR_FACTOR
    drift = ar1_series(shape, DRIFT_CORRELATION, rng)
    return (
        accuracy_class / 100 * (NOISE_OF_CLASS * quality[meters] * noise + DRIFT_OF_CLASS * drift)
    )
