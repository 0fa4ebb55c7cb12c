"""Chooses, on held-out steps, the method and the number of steps to fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..engines.native.newton import Fit, solve
from ..problem.study import Study
from ..trust.validation import LEAST_GAIN, is_better, log_evidence, state_fit
from .learning import FINE, learnt_fit
from .sampling import most_informative

SEARCHED_STEPS = (10, 20, 50, 100, 200, 500, 1000, 2000, 5000)


@dataclass(frozen=True, eq=False)
class Candidate:
    method: str
    study: Study
    fit: Fit


def wanted_method(study: Study) -> str:
    bounded = any(structure.length_factor for structure in study.options.structure)
    return "lle" if bounded else study.options.method


def candidates(
    study: Study, start: Fit, train: np.ndarray, held: np.ndarray, holds_matrices: bool
) -> tuple[Candidate, Candidate]:
    """The method to deliver, and the one to measure its uncertainty with.

    Lengths that are merely not refuted do not prove the cable types right, so "auto" measures
    them against matrices. The user's own choice is taken at its word unless it is refuted.
    """

    def fitted(method: str, near: Candidate | None) -> Candidate:
        own, fit = (near.study, near.fit) if near else (study, start)
        return Candidate(method, *learnt_fit(own, method, train, fit))

    def winner(simple: Candidate, rich: Candidate) -> Candidate:
        if not len(held):
            return simple
        new, old = (state_fit(rich.study, c.fit.z_ohm, held) for c in (rich, simple))
        if is_better(new, old):
            return rich
        # On a small feeder a fifth of the steps says little, so the others are heard as well.
        if new.objective > old.objective + LEAST_GAIN:
            return simple
        alike = replace(rich.study, prior_stds=simple.study.prior_stds)
        again = solve(alike.problem(simple.method, train), simple.fit, *FINE)
        own = solve(rich.study.problem(rich.method, train), rich.fit, *FINE)
        return rich if log_evidence(own) > log_evidence(again) else simple

    method = wanted_method(study)
    first = fitted("lle" if method == "auto" else method, None)
    if method in ("transposed", "untransposed"):
        return first, first
    matrices = fitted(study.layout.matrix_method, first)
    if method != "auto":
        return first, winner(first, matrices)
    if matrices.method == "untransposed":
        best = winner(winner(first, fitted("transposed", first)), matrices)
    elif holds_matrices and _phases_differ(matrices, train):
        best = winner(winner(first, matrices), fitted("untransposed", matrices))
    else:
        best = winner(first, matrices)
    return best, best if best.method == "untransposed" else matrices


def _phases_differ(transposed: Candidate, steps: np.ndarray) -> bool:
    """Whether each phase's demand leaves a trace in the residuals; if not, twelve entries for
    each line cannot beat four, and they take thirty times as long."""
    study, fit = transposed.study, transposed.fit
    circuit, count = study.layout.circuit, len(study.data.voltmeters)
    by_phase = [
        study.power[steps, q::2] @ np.abs(circuit.port_vector[: circuit.loads]) for q in (0, 1)
    ]
    demand = np.hstack(by_phase)
    basis = np.linalg.qr(demand - demand.mean(axis=0))[0]
    z = np.nan_to_num(fit.residual * fit.problem.rows.weight)[:, :count].clip(-4, 4)
    explained = basis.T @ z
    by_chance = np.sqrt(explained.shape[0]) + np.sqrt(count)
    return bool(np.linalg.norm(explained, 2) > by_chance + 1)


def searched_steps(
    chosen: Candidate, train: np.ndarray, held: np.ndarray
) -> tuple[int, dict[int, float]]:
    """The paper's search: the best count of steps, and the held-out objective of each count."""
    study, objectives = replace(chosen.study, z_ohm=chosen.fit.z_ohm), {}
    for count in [*(count for count in SEARCHED_STEPS if count < len(train)), len(train)]:
        problem = study.problem(chosen.method, most_informative(study, train, count))
        objectives[count] = state_fit(study, solve(problem, chosen.fit, 0.1).z_ohm, held).objective
    return min(objectives, key=objectives.__getitem__), objectives
