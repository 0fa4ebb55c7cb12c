"""What became of one area."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..checks.phases import Moves
from ..network.areas import Area
from ..network.reduction import spread
from ..network.tables import NEUTRAL, Corrections, LineChange
from ..problem.problem import Solution
from ..problem.study import Study
from .uncertainty import Uncertainty
from .validation import Trial

IMPROVED, UNCHANGED, DOUBTFUL, NOT_ESTIMATED = "improved", "unchanged", "doubtful", "not estimated"


@dataclass(eq=False)
class Outcome:
    area: Area  # as recorded
    study: Study
    verdict: str
    reason: str
    z_ohm: np.ndarray  # what is delivered
    uncertainty: Uncertainty
    method: str = ""  # "" where the impedances stay as recorded
    estimated: frozenset[int] = frozenset()
    determined: frozenset[int] = frozenset()  # segments that the readings say something about
    moves: Moves = field(default_factory=Moves)
    solution: Solution | None = None
    steps: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # of the solution
    before: Trial | None = None
    after: Trial | None = None
    search: dict[int, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def corrections(self) -> Corrections:
        lines: dict[str, LineChange] = {}
        for k in sorted(self.estimated):
            segment = self.study.layout.grid.segments[k]
            lines |= spread(segment, self.z_ohm[k] - segment.z_fixed_ohm, self.method == "lle")
        moved = {key for unit in self.moves.orders for key in unit.keys}
        # A meter may show other terminals than the model's element has; that cannot be written.
        terminals = {
            new.key: new.terminals
            for old, new in zip(self.area.customers, self.study.data.area.customers, strict=True)
            if new.key in moved and _shape(old.terminals) == _shape(new.terminals)
        }
        return Corrections(lines, terminals, self.moves.line_phases)


def _shape(terminals: tuple) -> list[bool]:
    return [NEUTRAL in terminal for terminal in terminals]
