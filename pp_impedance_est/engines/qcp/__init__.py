"""Either problem as a quadratically constrained programme, in Pyomo.

1. `laws`: the variables and the circuit's laws, which both problems share.
2. `learnt` or `paper`: the terms of the default problem or of the paper's, with their `losses`.
3. `model`: put these together.
4. `solver`: hand the model to POUNCE or Ipopt, and read its solution.

`algebra` turns arrays into Pyomo's expressions and back. In indices, t is a step, k a segment, p
and q are conductors, and n is a Haar coefficient.
"""

from .model import build
from .solver import solve

__all__ = ["build", "solve"]
