"""Either problem as a quadratically constrained programme, in Pyomo.

`laws` holds the circuit, which both problems share; `paper` and `learnt` hold the terms of each.
"""

from .model import build
from .solver import solve

__all__ = ["build", "solve"]
