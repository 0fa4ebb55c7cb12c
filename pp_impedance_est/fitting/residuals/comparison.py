"""Which of two fits to the same readings is the better."""

from __future__ import annotations

import numpy as np

from ...engines.native.solver import Fit

SPANS = 16  # of time, taken to err independently of each other
STEADY_STD = 2.0


def log_likelihood(fit: Fit) -> float:
    """With the price of the error model, so that one which allows for everything gains nothing."""
    return -fit.objective - float(fit.problem.scales.counts @ fit.problem.errors.log_std)


def log_ratio(new: Fit, old: Fit) -> float:
    """Of the likelihoods of two fits whose meters may be on other phases."""
    return log_likelihood(new) - log_likelihood(old) + float(_source_gains(new, old).sum())


def _source_gains(new: Fit, old: Fit) -> np.ndarray:
    """By Haar coefficient. What a free source takes up depends on which meters share a phase,
    so fits that differ in that must pay for what they leave to it."""

    def prices(fit: Fit) -> np.ndarray:
        found = np.zeros(len(fit.state.coefficients))
        for band, own in fit.problem.scales.bands():
            found[own] = fit.problem.errors.free_source_price(band, fit.state.coefficients[own])
        return found

    gains = [np.abs(fit.problem.errors.causes.source_gain) for fit in (new, old)]
    if np.array_equal(*(own > own.max() / 4 for own in gains)):
        return np.zeros(len(new.state.cost))
    return prices(old) - prices(new)


def log_evidence(fit: Fit) -> float:
    """Laplace's approximation, which also charges a fit for the freedom that it uses."""
    occam = fit.problem.prior.log_determinant - fit.posterior.log_determinant
    return log_likelihood(fit) + occam / 2


def span_of(fit: Fit) -> np.ndarray:
    """By Haar coefficient: the span of time that it lies in."""
    problem = fit.problem
    return problem.scales.step * min(SPANS, max(problem.steps // 4, 1)) // problem.steps


def gains_by_span(new: Fit, old: Fit) -> np.ndarray:
    """Log likelihood, on the same steps."""

    def costs(fit: Fit) -> np.ndarray:
        price = fit.problem.errors.log_std.repeat(fit.problem.scales.counts)
        return np.bincount(span_of(fit), fit.state.cost + price)

    return costs(old) - costs(new) + np.bincount(span_of(new), _source_gains(new, old))


def is_steady(gains: np.ndarray) -> bool:
    """Whether their sum is more than one lucky stretch of time.

    A few large gains beside no losses are steady too: a fault may show only at high demand.
    """
    spread = min(gains.std(), 4 * np.sqrt(np.mean(np.minimum(gains, 0) ** 2)) + np.abs(gains).min())
    return bool(gains.sum() > STEADY_STD * spread * np.sqrt(len(gains)))
