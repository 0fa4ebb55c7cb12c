"""Compares the likelihoods of two fits to the same readings."""

from __future__ import annotations

import numpy as np

from ...engines.native.solver import Fit

# Spans of time, taken to err independently of each other. There are enough to estimate a variance
# from, and each is still long beside the errors that linger.
SPANS = 16
STEADY_STD = 2.0  # standard errors, which chance exceeds about once in forty


def probability_of(log_odds: float) -> float:
    """Return the probability that has these log odds (the logistic function)."""
    return float(np.exp(-np.logaddexp(0, -log_odds)))


def log_likelihood(fit: Fit) -> float:
    """Return a fit's log likelihood, including its prior's penalty, up to a constant.

    It is -objective - log det(C) / 2, so an error model C that allows for everything gains nothing.
    """
    return -fit.objective - float(fit.problem.scales.counts @ fit.problem.errors.half_log_det)


def log_ratio(new: Fit, old: Fit) -> float:
    """Return the log likelihood of fit `new` less that of fit `old`, with their priors' penalties.

    Each fit estimates the source voltage of each phase freely. Where the two put meters on
    different phases, the result is corrected for how much of the residuals that absorbs in each.
    """
    return (
        log_likelihood(new) - log_likelihood(old) + float(_free_source_correction(new, old).sum())
    )


def _free_source_correction(new: Fit, old: Fit) -> np.ndarray:
    """Return a correction to two fits' log likelihood ratio, for their free source voltages.

    What a free source absorbs depends on which meters share a phase, so each fit pays a penalty for
    that. The result is `old`'s penalty less `new`'s, by Haar wavelet coefficient, and zero if all
    meters are on the same phases in both.
    """

    def prices(fit: Fit) -> np.ndarray:
        """Return a fit's log likelihood penalty for what its free source voltage absorbs.

        It is by Haar wavelet coefficient of the residuals, and the same within each time scale.
        """
        price = np.zeros(len(fit.state.coefficients))
        for band, in_band in fit.problem.scales.bands():
            price[in_band] = fit.problem.errors.free_source_penalty(
                band, fit.state.coefficients[in_band]
            )
        return price

    gains = [np.abs(fit.problem.errors.causes.source_gain) for fit in (new, old)]
    # A meter moves with its phase's source, and far less with the others.
    if np.array_equal(*(gain > gain.max() / 4 for gain in gains)):
        return np.zeros(len(new.state.cost))
    return prices(old) - prices(new)


def log_evidence(fit: Fit) -> float:
    """Return a fit's log marginal likelihood, by Laplace's approximation.

    Unlike the likelihood, it charges the fit for the freedom that its parameters use.
    """
    occam = fit.problem.prior.log_determinant - fit.posterior.log_determinant
    return log_likelihood(fit) + occam / 2


def span_of(fit: Fit) -> np.ndarray:
    """Return the index of the block of time that each Haar wavelet coefficient of a fit lies in.

    The period is cut into `SPANS` equal blocks, or fewer so that each has four steps.
    """
    problem = fit.problem
    return problem.scales.step * min(SPANS, max(problem.steps // 4, 1)) // problem.steps


def gains_by_span(new: Fit, old: Fit) -> np.ndarray:
    """Return the log likelihood that fit `new` gains over `old` in each block of time.

    The period is cut into up to `SPANS` equal blocks. The priors' penalties are left out.
    """

    def costs(fit: Fit) -> np.ndarray:
        """Return the negative log likelihood of a fit's residuals in each block of time."""
        price = fit.problem.errors.half_log_det.repeat(fit.problem.scales.counts)
        return np.bincount(span_of(fit), fit.state.cost + price)

    return costs(old) - costs(new) + np.bincount(span_of(new), _free_source_correction(new, old))


def is_steady(gains: np.ndarray) -> bool:
    """Return whether the sum of these gains, one per block of time, is significantly positive.

    It must exceed two standard errors, as in a one-sided t test. The standard deviation is capped
    by the size of the losses, so large gains in a few blocks pass if no block loses much. A fault
    may show only at high demand.
    """
    std = min(gains.std(), 4 * np.sqrt(np.mean(np.minimum(gains, 0) ** 2)) + np.abs(gains).min())
    return bool(gains.sum() > STEADY_STD * std * np.sqrt(len(gains)))
