"""How the ports' voltages move with the segments' impedances, at given currents.

By reciprocity, a change dZ of a segment moves port m by -share_m' dZ I, with I its current.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .circuit import Circuit, Response

# Segments times voltages times currents. Up to this, the sums over a tree cost more than they save.
MAX_DIRECT_PRODUCTS = 2000


class MeshSensitivity:
    """The derivatives of any circuit's port voltages by its segments' impedances."""

    def __init__(self, circuit: Circuit, response: Response) -> None:
        """Keep the circuit, and its linear response at the present impedances."""
        self.circuit, self.response = circuit, response

    @cached_property
    def share(self) -> np.ndarray:
        """Return each line conductor's current per ampere drawn at each load or meter.

        The result is [segment, conductor, load or meter].
        """
        return self.response.share.reshape(-1, self.circuit.conductors, len(self.circuit.ports))

    @cached_property
    def currents(self) -> np.ndarray:
        """Return each line conductor's current per unit load current or source voltage.

        The result is [segment, conductor, load + 3], with the three source phases last.
        """
        return self.response.i_gain.reshape(-1, self.circuit.conductors, self.circuit.loads + 3)

    def gain(self, change_ohm: np.ndarray) -> np.ndarray:
        """Return how the voltage sensitivities change, to first order, with the impedances.

        The sensitivities are those of the voltages at loads and meters to the load currents and
        source voltages. `change_ohm` is [..., segment, 3, 3], and the result is [..., voltage,
        input].
        """
        if change_ohm.ndim > 3:
            return np.array([self.gain(one_ohm) for one_ohm in change_ohm])
        changed = np.flatnonzero(change_ohm.any(axis=(1, 2)))
        drops = self.circuit.expanded(change_ohm[changed], changed) @ self.currents[changed]
        share = self.share[changed].reshape(-1, self.share.shape[2])
        return -share.T @ drops.reshape(len(share), drops.shape[2]) + 0j

    def by_entry(self, moments: np.ndarray, port: np.ndarray) -> np.ndarray:
        """Return the gradient of weighted sums of voltage sensitivities by every impedance entry.

        Sum k is sum(moments[k] * v_gain[port]), where `v_gain[port]` has the chosen terminals'
        voltages per unit load current or source volt. The result is [k, segment, conductor,
        conductor].
        """
        weighted = self.share.reshape(-1, len(self.circuit.ports)).take(port, axis=1) @ moments
        return -weighted.reshape(-1, *self.currents.shape) @ self.currents.transpose(0, 2, 1)


class TreeSensitivity(MeshSensitivity):
    """The derivatives of a radial circuit's port voltages by its segments' impedances.

    Two ports are coupled only down to where their paths part, so sums along the tree suffice.
    Currents in shunts are left out: they are small, or else all but constant.
    """

    @cached_property
    def share(self) -> np.ndarray:
        """Return each line phase's current per ampere drawn at each load or meter, ignoring shunts.

        The result is [segment, phase, load or meter].
        """
        return self.circuit.path_share.reshape(-1, 3, len(self.circuit.ports))

    @cached_property
    def currents(self) -> np.ndarray:
        """Return [segment, phase, input]: the current per ampere of each load, ignoring shunts.

        The last three inputs, the source phasors, have zeros.
        """
        return self.circuit.path_gain.reshape(-1, 3, self.circuit.loads + 3)

    def gain(self, change_ohm: np.ndarray) -> np.ndarray:
        """Return how a tree's voltage sensitivities change with the impedances, by path sums.

        The sensitivities are those of the voltages at loads and meters to the load currents and
        source voltages. `change_ohm` is [..., segment, 3, 3], and the result is [..., voltage,
        input].
        """
        by_load = self.circuit.coupling_ohm(-change_ohm)
        gain = np.zeros((*change_ohm.shape[:-3], *self.response.v_gain.shape), by_load.dtype)
        gain[..., :-3] = by_load
        return gain

    def by_entry(self, moments: np.ndarray, port: np.ndarray) -> np.ndarray:
        """Return the gradient of weighted sums of voltage sensitivities by every impedance entry.

        Sum k is sum(moments[k] * v_gain[port]), where `v_gain[port]` has the chosen terminals'
        voltages per unit load current or source volt. The result, [k, segment, 3, 3], comes from
        sums over the tree.
        """
        if len(self.circuit.grid.segments) * moments[0].size <= MAX_DIRECT_PRODUCTS:
            return super().by_entry(moments, port)
        circuit, count = self.circuit, len(moments)
        buses, pairs = len(circuit.grid.buses), len(circuit.kind_vector) ** 2
        index = (count * circuit.coupling_index[port] + np.arange(count)[:, None, None]).ravel()
        at_bus = np.empty((buses * pairs * count, 2))
        for column, part in enumerate((moments.real, moments.imag)):
            at_bus[:, column] = np.bincount(index, part[..., :-3].ravel(), len(at_bus))
        below = (circuit.grid.paths @ at_bus.reshape(buses, -1)).view(complex)
        below = below.reshape(buses, pairs, count).transpose(2, 0, 1).reshape(-1, pairs)
        return -(below @ circuit.kind_pairs.T).reshape(count, buses, 3, 3)


def sensitivity_of(circuit: Circuit, response: Response) -> MeshSensitivity:
    """Return an object that differentiates the circuit's voltages by its impedances.

    A radial three-conductor circuit gets the faster `TreeSensitivity`.
    """
    is_tree = circuit.grid.radial and circuit.conductors == 3
    return (TreeSensitivity if is_tree else MeshSensitivity)(circuit, response)
