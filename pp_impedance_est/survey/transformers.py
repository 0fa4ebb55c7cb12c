"""Estimates a transformer's impedance from the voltages on its two sides."""

from __future__ import annotations

import numpy as np

from ..checks.feeding.transformers import (
    OTHER_SIZE_COVARIANCE,
    TransformerLikelihood,
    bias_covariance,
)
from ..checks.hypothesis import LOG_ODDS_TO_ACCEPT
from ..fitting.residuals.drops import regress_on_drops
from ..meters.bound.boundary import Boundary
from ..meters.bound.columns import quantile
from ..network.tables import terminal_vector
from ..trust.model_error import CONFIDENCE, STEPS, p99_abs_volt
from ..trust.outcome import Outcome
from ..trust.transformer import TransformerFit
from ..trust.verdicts import Verdict
from .boundaries.upward import PartFlow

DRAWS = 200  # posterior samples; ten of them lie beyond the 95% bound


def transformer_fit(
    outcome: Outcome, flow: PartFlow, above: Boundary | None, may_write: bool
) -> TransformerFit:
    """Estimate the factors on a transformer's modelled R and X, and bound the voltage error left.

    `flow` is the power flow with the final line impedances. The factors stay 1 unless the primary
    voltage in `above` proves others; without it, the brief changes of the busbar's voltage still
    bound the error. `may_write` allows them into the model, unless the verdict is doubtful. Nothing
    is estimated if the transformer has no impedance, or if neither side's voltage is known and the
    lines' fit has absorbed its error.
    """
    case, learnt = outcome.case, outcome.learnt
    may_write &= outcome.verdict != Verdict.DOUBTFUL
    is_in_first_line = above is None and learnt is not None and case.independent_source
    if is_in_first_line or not case.data.area.supply.transformer_z_ohm.any():
        return TransformerFit(is_written=may_write)
    fitted = np.array(case.feed.factors if case.feed and learnt else (1.0, 1.0))
    residual_evidence, bias, drop_volt = _residual_evidence(flow, above, fitted)
    evidence = residual_evidence = residual_evidence.widened(bias)
    if learnt and learnt.transformer:
        evidence = learnt.transformer.widened(bias)
    measured, covariance, _ = evidence.posterior(OTHER_SIZE_COVARIANCE)
    # Unless the lines were fitted beside it, only a meter at the busbar tells it from them.
    is_read = above is not None and evidence is residual_evidence and case.feed is None
    is_read |= above is not None and not case.layout.adjustable
    factors = measured if is_read and residual_evidence.log_odds > LOG_ODDS_TO_ACCEPT else fitted
    delivered = factors if may_write else np.ones(2)
    sample_volt = drop_volt[:, :: len(case.power) // STEPS + 1]
    draws = residual_evidence.draws(DRAWS) + (fitted - 1)
    errors = np.tensordot((draws - delivered).astype(np.float32), sample_volt.astype(np.float32), 1)
    nan_if_unseen = 1.0 if evidence.information.any() else np.nan
    (r_std, x_std), (r, x) = (
        nan_if_unseen * np.sqrt(covariance.diagonal()),
        nan_if_unseen * measured,
    )
    return TransformerFit(
        factors=(float(factors[0]), float(factors[1])),
        factors_std=(r_std, x_std),
        measured=(r, x),
        error_volt=quantile(p99_abs_volt(errors), CONFIDENCE / 100),
        # For a Gaussian, 90% of the absolute errors lie within 1.645 standard deviations.
        error_std=quantile(np.abs(draws - factors), 0.9) / 1.645,
        correction_volt=p99_abs_volt(np.tensordot(delivered - 1, sample_volt, 1)).item(),
        is_written=may_write,
    )


def _residual_evidence(
    flow: PartFlow, above: Boundary | None, factors: np.ndarray
) -> tuple[TransformerLikelihood, np.ndarray, np.ndarray]:
    """Regress the voltage drop across a transformer that `factors` on R and X leave unexplained.

    Returns the evidence (gradient and information) for a further change of the factors, the
    covariance of its bias, and the drops in the recorded impedance, [R or X, step, terminal].
    """
    case, implied = flow.case, flow.implied_volt
    terminals = [t for t in (above.terminals if above else implied) if t in implied]
    if not terminals:
        every_phase = [(phase, 3) for phase in case.data.area.supply.phases]
        nothing = TransformerLikelihood(np.zeros(2), np.zeros((2, 2)))
        return nothing, bias_covariance(case, 0.0), flow.drop_volt(every_phase)
    drop_volt = flow.drop_volt(terminals)
    busbar_volt = np.array([implied[terminal] for terminal in terminals]).T
    if above:
        behind_volt = above.volts[:, [above.terminals.index(t) for t in terminals]]
        apart_volt = behind_volt - busbar_volt - np.tensordot(factors, drop_volt, 1)
    else:
        vectors = np.array([terminal_vector(terminal) for terminal in terminals]).T
        apart_volt = np.abs(flow.busbar_volt @ vectors) - np.abs(flow.source_volt @ vectors)
        apart_volt -= busbar_volt
    ticks, first_band = case.data.ticks, case.timing.first_band
    found = regress_on_drops(apart_volt, drop_volt, ticks, first_band, slow_bands=bool(above))
    bias = bias_covariance(case, found.hidden_share)
    return TransformerLikelihood.of(found.gradient, found.information, np.ones(2)), bias, drop_volt
