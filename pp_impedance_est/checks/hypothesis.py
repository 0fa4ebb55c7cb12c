"""The interface of every check: it reads a fit, and proposes edits with a cheap score."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Generic, TypeVar

from ..fitting.fitted import Fitted
from ..fitting.residuals.misfit import Misfit, misfit_of
from ..problem.case import Suspicion
from .places import Places

# So many readings count as one, since no error model is exact and heavy tails mimic evidence.
OVERDISPERSION = 3.0
# Odds of a hundred to one. A false edit damages the user's model, so it must be rare.
LOG_ODDS_TO_ACCEPT = 4.6

Edited = TypeVar("Edited")


class Proof(Enum):
    """The test that the judge asks an edit to pass beyond its score."""

    SCORE = auto()  # nothing more: it takes readings away, so two fits cannot be compared
    READINGS = auto()  # the same, but its fault spoils other checks, so it is tried early
    REFIT = auto()  # a clearly better fit, with the errors learnt afresh on both sides
    PREDICTION = auto()  # that, and a plain fit that predicts the voltages better
    # Nothing more, once every refit of the readings has failed to explain it away. It is about
    # all readings, so the network is not judged while it is open.
    PATTERN = auto()
    REFINEMENT = auto()  # nothing: it only refines an edit that has been proven


@dataclass(frozen=True, eq=False)
class Hypothesis(Generic[Edited]):
    """A proposed edit: of one part's `Case`, or of the connections between parts."""

    subject: str  # the key of what it is about; of the hypotheses on one subject, the best is tried
    claim: str  # tells it from others on that subject, so that it is not tried twice
    edit: Callable[[Edited], Edited]
    score: float  # the log likelihood that it is expected to gain
    log_odds_against: float  # before any reading is seen
    proof: Proof = Proof.REFIT
    if_likely: tuple[Suspicion, ...] = ()  # what to list if it wins, but not clearly
    overdispersion: float = OVERDISPERSION  # unless the check has measured it on the readings

    @property
    def log_odds(self) -> float:
        """Return the log odds that the proposed correction is right.

        They are its expected gain in log likelihood, discounted for errors that are not
        independent, less the prior log odds against it.
        """
        return self.score / self.overdispersion - self.log_odds_against


class Diagnostics:
    """A fit and the analyses of its residuals that several checks share, each computed once."""

    def __init__(self, fitted: Fitted) -> None:
        """Keep the fit whose residuals the checks will read."""
        self.fitted, self.case, self.fit = fitted, fitted.case, fitted.fit

    @cached_property
    def places(self) -> Places:
        """Return a `Places`, which tells how well each meter's voltage fits each bus and phase."""
        return Places(self.fitted)

    @cached_property
    def misfit(self) -> Misfit:
        """Return the part of the residuals that follows the demand, a sign of a wrong circuit."""
        return misfit_of(self.fitted)


Check = Callable[[Diagnostics], Iterable[Hypothesis]]
