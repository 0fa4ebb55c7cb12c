"""A circuit without its customers, as the linear system that OpenDSS has built for it."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...errors import InputError
from .engine import Engine, Node, as_complex, node_index, node_volts


class System:
    """Solves the engine's circuit as it stands. Place -1 of every vector is the ground."""

    def __init__(self, engine: Engine, origin: str) -> None:
        try:
            engine("Set ControlMode=Off Tolerance=1e-10\nSolve")
        except engine.DSSException as error:
            raise InputError(
                f"{origin}: OpenDSS cannot solve it even without load: {error}"
            ) from None
        self._engine = engine
        self._index, self.idle_volt = node_index(engine), node_volts(engine)
        # A grid has no dense blocks, and padding its factors with zeros slows every solve.
        self._factors = splu(sparse.csc_matrix(engine.YMatrix.getYsparse()), relax=1)

    def places(self, nodes: Iterable[Node]) -> list[int]:
        return [self._index.get(node, -1) for node in nodes]

    def idle_amp(self, key: str) -> np.ndarray:
        """The currents into an element's nodes."""
        self._engine.Circuit.SetActiveElement(key)
        return as_complex(self._engine.CktElement.Currents())

    def rise_volt(self, into: list[int], out_of: list[int], amps: np.ndarray) -> np.ndarray:
        """[place, case]: what currents [pair, case] do that enter and leave at pairs of places."""
        injected = np.zeros((len(self.idle_volt), amps.shape[1]), complex, order="F")
        np.add.at(injected, into, amps)
        np.subtract.at(injected, out_of, amps)
        injected[:-1], injected[-1] = self._factors.solve(injected[:-1]), 0
        return injected
