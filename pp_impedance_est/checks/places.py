"""Holds each meter's voltage against what all other meters imply for every bus and phase."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..fitting.fitted import Fitted
from ..network.tables import NEUTRAL, Terminal, terminal_vector
from ..problem.errors.causes import SOURCE_MODES, Kind, guess_gain, unseen_gain

FEWEST_COEFFICIENTS = 6  # in a band, for its variance to count


class Places:
    """A place is a terminal at a bus of the mains. A meter's own demand is regressed out, which
    fits it a new service at each place; and each meter has a noise of its own at each place."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, case, fit = fitted, fitted.case, fitted.fit
        circuit, grid, rows = case.layout.circuit, case.layout.grid, case.layout.rows
        self.scales = scales = fit.problem.scales
        self.joint = np.array([self._joint_above(bus) for bus in circuit.port_bus[rows.port]])
        terminals = {_ordered(channel.port[1]) for channel in case.data.voltmeters}
        kinds = [(p, NEUTRAL) for p in range(3) if any(NEUTRAL in own for own in terminals)]
        kinds += [(0, 1), (1, 2), (0, 2)] * any(NEUTRAL not in own for own in terminals)
        joints = {
            *self.joint.tolist(),
            *(k for k in range(len(grid.buses)) if not grid.segments[k].is_service),
        }
        places = [
            (bus, own)
            for bus in sorted(joints)
            for own in kinds
            if set(own) <= {*grid.segments[bus].phases, NEUTRAL}
        ]
        self.index = {place: k for k, place in enumerate(places)}
        ports = [channel.port[1] for channel in case.data.voltmeters]
        self.present = np.array(list(map(self.at, self.joint, ports)))
        nodes = circuit.node_gain(fit.z_ohm).reshape(len(grid.buses), -1, circuit.loads + 3)
        gain = np.array([terminal_vector(own) @ nodes[bus, :3] for bus, own in places])
        state, errors = fit.state, fit.problem.errors
        # Where a meter is alone on its phase, only the other phases can tell it of the source.
        read = np.isfinite(case.data.volts).any(axis=0)
        if np.abs(circuit.port_vector[rows.port[read], :3]).sum(axis=0).min() < 2:
            errors = errors.with_phases_together()
        self._errors = errors
        modelled = np.abs(state.drive @ gain.T)
        source_gain, self._filters = self._expectations(gain)
        source_pu = np.abs(state.drive[:, -3:]) / np.abs(grid.supply.v_volt).clip(1e-9)
        modelled -= (source_pu - 1) @ source_gain.T
        self.modelled = modelled = scales.matrix @ modelled  # from the metered demand alone
        # Every reading is referred to its joint, by the drop that the model gives its service.
        self.read = state.coefficients[:, : rows.voltages] + modelled[:, self.present]
        self.expected = modelled + scales.times(self._filters, state.coefficients)
        sharpness = np.einsum("bmm->bm", errors.precision).clip(1e-300)
        alone = scales.times(errors.precision / sharpness[:, :, None], state.coefficients)
        self._surprise = alone[:, : rows.voltages]  # reading minus what all others imply
        own = np.array([case.data.own_load(row) for row in range(rows.voltages)])
        s_va = (scales.matrix @ fit.s_va.view(float)).view(complex)
        self.own_va = s_va[:, own] * (own >= 0)
        self.bands = [
            (band, own)
            for band, own in scales.bands()
            if band >= errors.causes.first_band and own.stop - own.start >= FEWEST_COEFFICIENTS
        ]
        self.counts = np.array([own.stop - own.start for _, own in self.bands])
        self.share_read = 1 - fit.problem.missing[:, : rows.voltages].mean(axis=0)

    def _joint_above(self, bus: int) -> int:
        """Where a service or a single-phase spur leaves the mains."""
        grid = self.fitted.case.layout.grid
        wires = grid.supply.single_phase_wires * (len(grid.supply.phases) > 1)
        while bus and (grid.segments[bus].is_service or len(grid.segments[bus].phases) <= wires):
            bus = grid.segments[bus].from_bus
        return int(bus)

    def at(self, bus: int, terminal: Terminal) -> int:
        """The number of a place; -1 where the bus lacks such a terminal."""
        return self.index.get((bus, _ordered(terminal)), -1)

    def _expectations(self, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[place, phase] per unit of source; and [band, place, row], what residuals imply there."""
        case, fit = self.fitted.case, self.fitted.fit
        errors, loads = self._errors, case.layout.circuit.loads
        causes, supply_volt = errors.causes, case.layout.grid.supply.v_volt
        idle_volt = gain[:, loads:] @ supply_volt
        turned = gain * (idle_volt.conj() / np.abs(idle_volt))[:, None]
        source_gain = (turned[:, loads:] * supply_volt).real * (not case.fixed_source)
        per_watt = turned[:, :loads] / fit.state.volts[:, :loads].mean(axis=0).conj()
        power_gain = np.ascontiguousarray(per_watt).view(float)
        reach = np.zeros((len(gain), len(causes.kind)))
        for kind, own in (
            (Kind.UNSEEN_CURRENT, unseen_gain(case, power_gain)),
            (Kind.GUESSED_POWER, guess_gain(case, power_gain)),
            (Kind.HEAD_OUT_OF_STEP, source_gain @ SOURCE_MODES),
        ):
            reach[:, causes.of(kind)] = own[:, causes.owner[causes.of(kind)]]
        shared = reach.any(axis=0)
        weights = (errors.variance * causes.usual_std)[:, shared, None] * causes.gain.T[shared]
        return source_gain, (
            reach[:, shared] @ weights
        ) @ errors.precision + source_gain @ errors.source_filter

    @cached_property
    def squares(self) -> np.ndarray:
        """[band, row, place]: the sum of squares that is left of the reading at that place."""
        found = []
        for band, own in self.bands:
            read, surprise, expected = self.read[own], self._surprise[own], self.expected[own]
            # What a place owes to this very meter is taken out of it again.
            owed = self._filters[band, :, : read.shape[1]].T
            series = np.array([read, surprise, *_orthonormal(self.own_va[own])])
            # By series, [row, place]: its product with what the place leaves of the reading.
            with_expected = series.transpose(0, 2, 1) @ expected
            with_read, with_surprise = np.einsum("knm,jnm->jkm", series, series[:2])[..., None]
            with_rest = with_read - with_expected + owed * with_surprise
            left = with_rest[0] - with_expected[0] + owed * (with_rest[1] - with_expected[1])
            left += (
                np.einsum("np,np->p", expected, expected) - with_rest[2] ** 2 - with_rest[3] ** 2
            )
            found.append(np.maximum(left, 1e-12 * with_read[0] + 1e-30))
        return np.array(found).reshape(len(found), len(self.present), len(self.index))

    @cached_property
    def gains(self) -> np.ndarray:
        """[row, place]: the log likelihood of that place, against the present one."""
        cost = np.tensordot(self.counts, np.log(self.squares), 1) / 2
        return (cost[np.arange(len(cost)), self.present][:, None] - cost) * self.share_read[:, None]

    @cached_property
    def noisiness(self) -> np.ndarray:
        """[row, place]: the variance that is left, over that of the usual meter where it is."""
        variance = np.exp(np.tensordot(self.counts / self.counts.sum(), np.log(self.squares), 1))
        variance /= self.fitted.case.noise.volt[:, None] ** 2
        present = variance[np.arange(len(variance)), self.present][self.share_read > 0.1]
        return variance / (np.quantile(present, 0.4) if len(present) else 1.0)

    def expected_without(self, rows: list[int], places: list[int] | np.ndarray) -> np.ndarray:
        """[coefficient, place]: what the readings other than these rows imply."""
        precision = self._errors.precision[:, rows]
        alone = np.linalg.pinv(precision[:, :, rows], hermitian=True) @ precision
        surprise = self.scales.times(alone, self.fitted.fit.state.coefficients)
        return self.expected[:, places] - self.scales.times(
            self._filters[:, places][:, :, rows], surprise
        )

    def gains_of(self, row: int, expected: np.ndarray) -> np.ndarray:
        """Like a row of `gains`, for any columns of expected coefficients."""
        gains = np.zeros(expected.shape[1])
        for number, (_, own) in enumerate(self.bands):
            left = self.read[own, row, None] - expected[own]
            for series in _orthonormal(self.own_va[own, row, None]):
                left = left - series @ (series.T @ left)
            present = self.squares[number, row, self.present[row]]
            gains += len(left) / 2 * np.log(present / ((left**2).sum(axis=0) + 1e-9 * present))
        return gains * self.share_read[row]


def _ordered(terminal: Terminal) -> Terminal:
    return min(terminal), max(terminal)


def _orthonormal(s_va: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By column: P, and what is left of Q beside it, both of unit length or else zero."""
    p, q = s_va.real.copy(), s_va.imag.copy()
    p /= np.sqrt(np.einsum("nm,nm->m", p, p)) + 1e-9
    q -= p * np.einsum("nm,nm->m", p, q)
    return p, q / (np.sqrt(np.einsum("nm,nm->m", q, q)) + 1e-6)
