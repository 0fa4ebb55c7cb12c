"""Fits that learn their own assumptions: the noise, the priors' spread, the source's moves."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..engines.native.newton import Fit, solve
from ..engines.native.qp import inverse
from ..meters.bound.noise import FLOW_SHARE
from ..problem.priors import Component
from ..problem.problem import Solution, row_gains
from ..problem.study import Study

QUIETEST = 2e-6  # of the nominal voltage
PRIOR_COUNT = 1.0  # observations that a usual spread is worth
ROUGH = (3.0, 1e-3)  # tolerance, and share of the objective
FINE = (0.3, 1e-5)


def learnt_fit(
    study: Study, method: str, steps: np.ndarray, start: Solution | None, rough: bool = False
) -> tuple[Study, Fit]:
    """Solves and learns in turn until the assumptions settle. A rough fit keeps its priors."""
    fit = solve(study.problem(method, steps), start, *ROUGH)
    for attempt in range(8):
        before = study
        study = with_noise(replace(study, z_ohm=fit.z_ohm), fit, steps)
        moved = np.abs(np.log(study.noise.volt / before.noise.volt))
        unchained = study.chained_source and before.source_step_covariance is None
        settled = np.median(moved) < 0.15 and moved.max() < 0.5 and not unchained
        if settled and (rough or attempt):
            break
        if not rough:
            study = _with_priors(study, method, fit)
        fit = solve(study.problem(method, steps), fit, *(ROUGH if rough else FINE))
    return study, fit


def robust_variance(residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By column, the mean square with outliers clipped, and the count. NaN is a gap."""
    residual = residual[:: len(residual) // 5000 + 1]
    count, size = np.isfinite(residual).sum(axis=0), np.sort(np.abs(residual), axis=0)
    usual = np.take_along_axis(size, (0.75 * count).astype(int)[None], axis=0)[0] / 1.15
    return np.nansum(np.minimum(size, 3.5 * usual) ** 2, axis=0) / np.maximum(count, 1), count


def with_noise(study: Study, fit: Fit, steps: np.ndarray) -> Study:
    """One level for all meters, relative to their classes; a clearly noisier one gets its own."""
    noise, count = study.noise, len(study.data.voltmeters)
    read = np.isfinite(fit.residual).sum(axis=0)
    used = fit.leverage + 1 + min(len(fit.theta) / count, 3)
    free = (1 - used / np.maximum(read, 1)).clip(0)
    variance, sampled = robust_variance(fit.residual[:, :count])
    dof = free[:count] * sampled
    told = (dof > 2) & (free[:count] > 0.1)
    if not told.any():
        return study
    variance = variance / np.maximum(free[:count], 0.1)
    classed = np.hypot(noise.class_volt, noise.rounding_volt)
    ratio = variance / classed**2
    margin = 1.2 + 4 * np.sqrt(2 / np.maximum(dof, 1))
    usual = told & (ratio <= margin * np.quantile(ratio[told], 0.4))
    level = np.sqrt(np.average(ratio[usual], weights=dof[usual]))
    volt = np.where(told & (ratio > margin * level**2), np.sqrt(variance), level * classed)
    volt = np.max([volt, 0.9 * noise.rounding_volt, QUIETEST * study.data.nominal_volt], axis=0)
    standard = robust_variance((fit.residual * fit.problem.rows.weight)[:, count:])[0]
    flow_share = (noise.flow_share * np.sqrt(standard / free[count:].clip(0.1))).clip(FLOW_SHARE)
    level = float(np.quantile((volt / classed)[told], 0.3))
    study = replace(study, noise=replace(noise, volt=volt, flow_share=flow_share, level=level))
    return _with_source_moves(study, fit, steps) if study.chained_source else study


def _with_source_moves(study: Study, fit: Fit, steps: np.ndarray) -> Study:
    """How the source moves from step to step, in common and between phases."""
    problem, follows = fit.problem, study.follows(steps)
    if follows.sum() < 10:
        return study
    gain, weight = row_gains(problem.circuit, fit.z_ohm, problem.rows)[1], problem.rows.weight**2
    # The fitted source is smoothed by the last estimate; what the readings add is put back.
    normal = (weight @ (gain[:, :, None] * gain[:, None]).reshape(-1, 9)).reshape(-1, 3, 3)
    clipped = np.nan_to_num(fit.residual * problem.rows.weight).clip(-4, 4) * problem.rows.weight
    free = np.linalg.solve(normal + 1e4 * np.eye(3), (clipped @ gain)[:, :, None])[:, :, 0]
    seen = np.flatnonzero(np.abs(gain[: len(problem.rows.port)]).max(axis=0) > 0.1 * gain.max())
    moves = np.diff(fit.source_pu + free, axis=0)[follows[1:]][:, seen]
    common = moves.mean(axis=1, keepdims=True)
    apart = ((moves - common) ** 2).sum(axis=1).mean() / max(len(seen) - 1, 1) + QUIETEST**2
    together = max(float((common**2).mean() - apart / len(seen)), 0.0)
    return replace(study, source_step_covariance=apart * np.eye(3) + together)


def _with_priors(study: Study, method: str, fit: Fit) -> Study:
    """Maximises the evidence by MacKay's fixed point, the readings taken as a Gaussian."""
    problem, count = fit.problem, len(fit.theta)
    rows, voltmeters = problem.offset_rows, len(study.data.voltmeters)
    # Offsets are scaled by their present spread, so that all unknowns are of one size.
    scale = np.r_[np.ones(count), problem.rows.offset_std[rows]]
    away = np.r_[fit.theta - problem.parameters.recorded, fit.offsets[rows]] / scale
    information = fit.information * scale * scale[:, None]
    pull = information @ away - fit.score * scale
    information[np.diag_indices(len(scale))] += 1e-3 + 1e-9 * information.diagonal()
    try:
        spread = inverse(information)
    except np.linalg.LinAlgError:
        return study
    unregularised = spread @ pull

    offsets = sparse.eye_array(len(scale), format="csc")[:, count:]
    usual_offset = float(np.median(study.noise.class_volt / study.noise.offset_volt))
    parts = [
        replace(
            p, columns=sparse.vstack([p.columns, sparse.csr_array((len(rows), p.columns.shape[1]))])
        )
        for p in study.unknowns(method).components
    ] + [
        Component("offsets", offsets[:, rows < voltmeters], usual_offset),
        Component("flow offsets", offsets[:, rows >= voltmeters], 1.0, learnt=False),
    ]
    stds = {part.name: part.usual_std for part in parts}
    stds |= {**study.prior_stds.get(method, {}), "offsets": 1.0}
    shapes = [sparse.coo_array(part.columns @ part.columns.T) for part in parts]
    for _ in range(8):
        total = spread.copy()
        for part, shape in zip(parts, shapes, strict=True):
            total[shape.row, shape.col] += stds[part.name] ** 2 * shape.data
        precision = inverse(total)
        force, before = precision @ unregularised, dict(stds)
        for part, shape in zip(parts, shapes, strict=True):
            variance = stds[part.name] ** 2
            found = variance**2 * ((part.columns.T @ force) ** 2).sum()
            dof = variance * (precision[shape.row, shape.col] @ shape.data)
            learnt = np.sqrt((found + PRIOR_COUNT * part.usual_std**2) / (dof + PRIOR_COUNT))
            stds[part.name] = float(learnt if part.learnt else max(learnt, part.usual_std))
        if max(abs(np.log(stds[name] / before[name])) for name in stds) < 0.08:
            break
    noise = replace(study.noise, offset_volt=study.noise.offset_volt * stds.pop("offsets"))
    del stds["flow offsets"]
    return replace(study, noise=noise, prior_stds={**study.prior_stds, method: stds})
