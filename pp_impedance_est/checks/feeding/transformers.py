"""Check for a transformer whose impedance is not the recorded one.

Against the voltage that other parts imply behind it, its R and X are two more unknowns. Either it
is as recorded, within the maker's tolerance, or it is another transformer altogether.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...fitting.fitted import Fitted
from ...fitting.residuals.comparison import probability_of
from ...fitting.residuals.drops import regress_on_drops
from ...fitting.residuals.habits import HOME_TAN_PHI_STD
from ...fitting.residuals.regressors import regress
from ...meters.bound.measurements import FEED
from ...problem.case import Case
from ..hypothesis import LOG_ODDS_TO_ACCEPT, OVERDISPERSION, Diagnostics, Hypothesis, Proof

TOLERANCE_STD = 0.03  # IEC 60076-1 and IEEE C57.12.00 allow 7.5% on the impedance
# Most records have the right transformer, but some miss an exchange.
ODDS_OF_RIGHT_SIZE = 30.0
# Of the factors on R and X within the maker's tolerance, whose errors are partly shared.
AS_RECORDED_COVARIANCE = TOLERANCE_STD**2 * np.array([[1, 0.5], [0.5, 1]])
# The same for another transformer. The next standard size moves both factors by about a half, and
# makers differ.
OTHER_SIZE_COVARIANCE = 0.6**2 * np.ones((2, 2)) + 0.3**2 * np.eye(2)
MIN_FACTOR = 0.1  # a Gaussian posterior could otherwise give a negative impedance
# A smaller change is far within the tolerance, and not worth a refit.
MIN_FACTOR_CHANGE = 0.01
# Unmetered homes keep the metered hours, so up to about half their share passes for impedance.
BIAS_PER_HIDDEN_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class TransformerLikelihood:
    """The quadratic log likelihood of the factors on a transformer's R and X, around 1."""

    gradient: np.ndarray
    information: np.ndarray

    @classmethod
    def of(
        cls, gradient: np.ndarray, information: np.ndarray, at: np.ndarray
    ) -> TransformerLikelihood:
        """Return the likelihood of the factors on a transformer's recorded R and X.

        `gradient` and `information` are those of the log likelihood at the factors `at`. They are
        discounted for errors that are not independent.
        """
        return cls(
            (gradient + information @ (at - 1)) / OVERDISPERSION, information / OVERDISPERSION
        )

    def widened(self, bias: np.ndarray) -> TransformerLikelihood:
        """Return the likelihood with allowance for a systematic error of the covariance `bias`."""
        kept = np.linalg.inv(np.eye(2) + self.information @ bias)
        return TransformerLikelihood(kept @ self.gradient, kept @ self.information)

    def posterior(self, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the posterior mean and covariance of the R and X factors, and the log evidence.

        `prior` is the factors' 2 by 2 covariance about 1.
        """
        spread = np.eye(2) + prior @ self.information
        covariance = np.linalg.solve(spread, prior)
        shift = covariance @ self.gradient
        log_evidence = self.gradient @ shift - np.log(np.linalg.det(spread))
        return (1 + shift).clip(MIN_FACTOR), covariance, float(log_evidence) / 2

    @cached_property
    def log_odds(self) -> float:
        """Return the log odds that the transformer is of another size than recorded."""
        gain = self.posterior(OTHER_SIZE_COVARIANCE)[2] - self.posterior(AS_RECORDED_COVARIANCE)[2]
        return gain - float(np.log(ODDS_OF_RIGHT_SIZE))

    def draws(self, count: int) -> np.ndarray:
        """Return `count` random pairs of factors on the transformer's R and X, as [draw, R or X].

        They come from the posterior, a mixture of two Gaussians: the transformer is of another
        size, or it is as the input model says. The seed is fixed.
        """
        rng, others = np.random.default_rng(0), round(count * probability_of(self.log_odds))
        kinds = (
            (self.posterior(OTHER_SIZE_COVARIANCE), others),
            (self.posterior(AS_RECORDED_COVARIANCE), count - others),
        )
        return np.vstack(
            [
                mean + rng.standard_normal((size, 2)) @ np.linalg.cholesky(covariance).T
                for (mean, covariance, _), size in kinds
            ]
        )


def bias_covariance(case: Case, hidden_share: float) -> np.ndarray:
    """Return the covariance of the bias in the estimated factors on a transformer's R and X.

    It is 2 by 2. The bias comes from unmetered demand and from a guessed Q. `hidden_share` is the
    variance of the unmetered voltage drops over that of the metered ones. An error e in Q/P adds e
    X P to the drop, which passes for e X of resistance.
    """
    z_ohm = case.data.area.supply.transformer_z_ohm.trace()
    by_q = HOME_TAN_PHI_STD * case.data.guessed_q.mean() * z_ohm.imag / max(z_ohm.real, 1e-9)
    return (BIAS_PER_HIDDEN_SHARE * hidden_share) ** 2 * np.ones((2, 2)) + np.diag([by_q**2, 0])


def transformer_effects(fitted: Fitted) -> list[np.ndarray]:
    """Return the derivatives of the readings by a factor on the transformer's R, and on its X.

    Each is [Haar coefficient, measured quantity], in volts. It is the drop across that R or X for
    the busbar voltage worked out from the primary side, and 0 for all other readings.
    """
    case, scales = fitted.case, fitted.fit.problem.scales
    effects = np.zeros((2, len(scales.step), case.layout.rows.count), np.float32)
    for effect, drop_volt in zip(effects, case.transformer_drop_volt, strict=True):
        effect[:, case.data.rows_of(FEED)] = scales.matrix @ drop_volt.take(fitted.steps, axis=0)
    return list(effects)


def transformer_evidence(fitted: Fitted) -> TransformerLikelihood:
    """Return the likelihood of the factors on the transformer's R and X, with the lines refitted.

    The case must have a `feed`: a busbar voltage worked out from meters on the primary side. The
    result does not allow for bias yet.
    """
    feed, regression = fitted.case.feed, regress(fitted.fit, transformer_effects(fitted))
    assert feed is not None
    return TransformerLikelihood.of(
        regression.gradient, regression.information, np.array(feed.factors)
    )


def _hidden_share(fitted: Fitted) -> float:
    """Return the variance of the unmetered drops in the transformer over that of the metered ones.

    They show in the residual of the busbar's voltage from outside, less that of the meters here.
    """
    data, residual = fitted.case.data, fitted.fit.residual
    rows = data.rows_of(FEED)
    is_read = np.isfinite(data.volts).any(axis=0)
    is_read[rows] = False
    terminals = [sorted(channel.port[1]) for channel in data.voltmeters]
    alike = np.array([[terminal == terminals[row] for row in rows] for terminal in terminals])
    weights = (alike + 1e-6) * is_read[:, None]  # all meters stand in where none is alike
    apart_volt = residual[:, rows] - residual[:, : len(alike)] @ weights / weights.sum(0).clip(1e-9)
    drop_volt = fitted.case.transformer_drop_volt.take(fitted.steps, axis=1)
    return regress_on_drops(apart_volt, drop_volt, data.ticks[fitted.steps]).hidden_share


def wrong_transformer(diagnostics: Diagnostics) -> Iterator[Hypothesis]:
    """Propose to scale the transformer's R and X by the factors that fit the readings best.

    If factors were accepted earlier, new ones are proposed only where they differ by over 0.01.
    Nothing is proposed unless meters elsewhere give the voltage on its primary side.
    """
    if not (feed := diagnostics.case.feed):
        return
    evidence = transformer_evidence(diagnostics.fitted)
    if feed.factors == (1, 1) and evidence.log_odds < 0:  # allowing for bias cannot prove a change
        return
    evidence = evidence.widened(
        bias_covariance(diagnostics.case, _hidden_share(diagnostics.fitted))
    )
    factors = evidence.posterior(OTHER_SIZE_COVARIANCE)[0]
    edit = partial(_with_factors, (float(factors[0]), float(factors[1])))
    if feed.factors == (1, 1):
        # Its error spoils every other check, so it is tried first.
        yield Hypothesis(FEED, "size", edit, OVERDISPERSION * evidence.log_odds, 0, Proof.READINGS)
    elif np.abs(factors - feed.factors).max() > MIN_FACTOR_CHANGE:
        yield Hypothesis(FEED, "size", edit, 0, -LOG_ODDS_TO_ACCEPT - 1, Proof.REFINEMENT)


def _with_factors(factors: tuple[float, float], case: Case) -> Case:
    """Return the case with these factors on its transformer's recorded R and X."""
    assert case.feed is not None
    return replace(case, feed=replace(case.feed, factors=factors))
