"""Compare each meter's voltage with what all other meters imply for every bus and phase."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..fitting.fitted import Fitted
from ..meters.bound.columns import orthonormal_p_and_q, quantile
from ..network.tables import NEUTRAL, Terminal, terminal_vector
from ..problem.errors.causes import SOURCE_MODES, Kind, guess_gain, unseen_gain

# For a band's variance to count. Regressing out the meter's P and Q uses up two of them.
MIN_COEFFICIENTS = 6


class Places:
    """The fit of every meter's voltage at every place, which is a terminal at a bus of the mains.

    The demand at the meter is regressed out, which fits it a new service at each place. Its noise
    is estimated afresh at each place too.

    Attributes:
      index: The number of each place, by bus and terminal.
      joint, present: By voltage row, the bus of the mains and the place where it is now.
      read: [coefficient, row], the readings referred to their joints, in volts.
      modelled: [coefficient, place], the voltage that the metered demand alone gives.
      expected: The same, plus what all residuals imply for that place.
    """

    def __init__(self, fitted: Fitted) -> None:
        """Prepare to test each meter's voltage at every bus and phase of the main cables.

        List these locations, and work out from the fit the voltage to expect at each.
        """
        self.fitted, case, fit = fitted, fitted.case, fitted.fit
        circuit, grid, rows = case.layout.circuit, case.layout.grid, case.layout.rows
        self.scales = scales = fit.problem.scales
        self.joint = np.array([self._joint_above(bus) for bus in circuit.port_bus[rows.port]])
        terminals = {_sorted_terminal(channel.port[1]) for channel in case.data.voltmeters}
        kinds = [
            (p, NEUTRAL) for p in range(3) if any(NEUTRAL in terminal for terminal in terminals)
        ]
        kinds += [(0, 1), (1, 2), (0, 2)] * any(NEUTRAL not in terminal for terminal in terminals)
        joints = {
            *self.joint.tolist(),
            *(k for k in range(len(grid.buses)) if not grid.segments[k].is_service),
        }
        places = [
            (bus, terminal)
            for bus in sorted(joints)
            for terminal in kinds
            if set(terminal) <= {*grid.segments[bus].phases, NEUTRAL}
        ]
        self.index = {place: k for k, place in enumerate(places)}
        ports = [channel.port[1] for channel in case.data.voltmeters]
        self.present = np.array(list(map(self.at, self.joint, ports)))
        nodes = circuit.node_gain(fit.z_ohm).reshape(len(grid.buses), -1, circuit.loads + 3)
        gain = np.array([terminal_vector(terminal) @ nodes[bus, :3] for bus, terminal in places])
        state, errors = fit.state, fit.problem.errors
        # Where a meter is alone on its phase, only the other phases can tell it of the source.
        read = np.isfinite(case.data.volts).any(axis=0)
        if np.abs(circuit.port_vector[rows.port[read], :3]).sum(axis=0).min() < 2:
            errors = errors.with_phases_together()
        self._errors, drive = errors, state.flow.phasors.drive
        modelled = np.abs(drive.T @ gain.T.astype(drive.dtype)).astype(float)
        source_gain, self._filters = self._source_gain_and_filters(gain)
        modelled -= (state.flow.source_pu - 1) @ source_gain.T
        self.modelled = modelled = scales.matrix @ modelled  # from the metered demand alone
        # Every reading is referred to its joint, by the drop that the model gives its service.
        self.read = state.coefficients[:, : rows.voltages] + modelled[:, self.present]
        self.expected = modelled + scales.times(self._filters, state.coefficients)
        row_precision = np.einsum("bmm->bm", errors.precision).clip(1e-300)
        deleted = scales.times(errors.precision / row_precision[:, :, None], state.coefficients)
        self._deleted_residual = deleted[:, : rows.voltages]  # reading minus what all others imply
        load_of_row = np.array([case.data.load_at_voltmeter(row) for row in range(rows.voltages)])
        s_va = fit.problem.power_coefficients.view(complex)
        self.meter_va = s_va[:, load_of_row] * (load_of_row >= 0)
        self.bands = [
            (band, in_band)
            for band, in_band in scales.bands()
            if band >= errors.causes.first_band and in_band.stop - in_band.start >= MIN_COEFFICIENTS
        ]
        self.counts = np.array([in_band.stop - in_band.start for _, in_band in self.bands])
        self.share_read = 1 - fit.problem.missing[:, : rows.voltages].mean(axis=0)

    def _joint_above(self, bus: int) -> int:
        """Return the bus at which the service or single-phase branch to this bus leaves the mains.

        That is the bus itself if it lies on the mains.
        """
        grid = self.fitted.case.layout.grid
        wires = grid.supply.single_phase_wires * (len(grid.supply.phases) > 1)
        while bus and (grid.segments[bus].is_service or len(grid.segments[bus].phases) <= wires):
            bus = grid.segments[bus].from_bus
        return int(bus)

    def at(self, bus: int, terminal: Terminal) -> int:
        """Return the index of this bus and terminal among a meter's candidate locations, or -1."""
        return self.index.get((bus, _sorted_terminal(terminal)), -1)

    def _source_gain_and_filters(self, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return two weight arrays for the voltage at each location, which is a bus and phase.

        The first, [location, supply phase], is its derivative by the supply voltage, in volts per
        pu, and is 0 if the supply is held fixed. The second, [wavelet band, location, measured
        quantity], is a linear filter: applied to the residuals, it estimates the voltage that the
        model misses there. `gain` is complex, and gives these voltages from the load currents and
        supply voltages.
        """
        case, fit = self.fitted.case, self.fitted.fit
        errors, loads = self._errors, case.layout.circuit.loads
        causes, supply_volt = errors.causes, case.layout.grid.supply.v_volt
        idle_volt = gain[:, loads:] @ supply_volt
        turned = gain * (idle_volt.conj() / np.abs(idle_volt))[:, None]
        source_gain = (turned[:, loads:] * supply_volt).real * (not case.fixed_source)
        per_watt = turned[:, :loads] / fit.state.flow.mean_volt[:loads].conj()
        power_gain = np.ascontiguousarray(per_watt).view(float)
        reach = np.zeros((len(gain), len(causes.kind)))
        for kind, cause_gain in (
            (Kind.UNSEEN_CURRENT, unseen_gain(case, power_gain)),
            (Kind.GUESSED_POWER, guess_gain(case, power_gain)),
            (Kind.HEAD_OUT_OF_STEP, source_gain @ SOURCE_MODES),
        ):
            reach[:, causes.of(kind)] = cause_gain[:, causes.owner[causes.of(kind)]]
        shared = reach.any(axis=0)
        weights = (errors.variance * causes.usual_std)[:, shared, None] * causes.gain.T[shared]
        return source_gain, (
            reach[:, shared] @ weights
        ) @ errors.precision + source_gain @ errors.source_filter

    @cached_property
    def residual_squares(self) -> np.ndarray:
        """Return each voltage channel's residual sum of squares, were it at each bus and phase.

        The meter's P and Q are regressed out. The axes are [wavelet band, voltage channel,
        location], and the unit is V^2.
        """
        found = []
        for band, in_band in self.bands:
            read, deleted_residual, expected = (
                self.read[in_band],
                self._deleted_residual[in_band],
                self.expected[in_band],
            )
            # The meter must not predict itself, so its share in each place's estimate is taken out.
            self_weight = self._filters[band, :, : read.shape[1]].T
            s_va = self.meter_va[in_band]
            series = np.array([read, deleted_residual, *orthonormal_p_and_q(s_va.real, s_va.imag)])
            # [series, row, place]: each series' product with the reading's residual at that place.
            with_expected = series.transpose(0, 2, 1) @ expected
            with_read, with_deleted = np.einsum("knm,jnm->jkm", series, series[:2])[..., None]
            with_rest = with_read - with_expected + self_weight * with_deleted
            left = with_rest[0] - with_expected[0] + self_weight * (with_rest[1] - with_expected[1])
            left += (
                np.einsum("np,np->p", expected, expected) - with_rest[2] ** 2 - with_rest[3] ** 2
            )
            found.append(np.maximum(left, 1e-12 * with_read[0] + 1e-30))
        return np.array(found).reshape(len(found), len(self.present), len(self.index))

    @cached_property
    def gains(self) -> np.ndarray:
        """Return the log likelihood that each voltage channel gains if moved to each bus and phase.

        The result is [voltage channel, location], and 0 at the channel's present location.
        """
        cost = np.tensordot(self.counts, np.log(self.residual_squares), 1) / 2
        return (cost[np.arange(len(cost)), self.present][:, None] - cost) * self.share_read[:, None]

    @cached_property
    def noise_ratio(self) -> np.ndarray:
        """Return how noisy each voltage channel would be at each bus and phase.

        The result is [channel, location]: its residual variance there, over that of a typical meter
        at its present location. Both are taken relative to the meter's accuracy class.
        """
        variance = np.exp(
            np.tensordot(self.counts / self.counts.sum(), np.log(self.residual_squares), 1)
        )
        variance /= self.fitted.case.noise.volt[:, None] ** 2
        # Rows that are hardly ever read do not count. A quantile below the median stays with the
        # sound meters even if half are misplaced.
        present = variance[np.arange(len(variance)), self.present][self.share_read > 0.1]
        return variance / (quantile(present, 0.4) if len(present) else 1.0)

    def expected_without(self, rows: list[int], places: list[int] | np.ndarray) -> np.ndarray:
        """Estimate the voltage at these locations from all readings but the channels `rows`.

        `places` are indices of locations, each a bus and phase. The result is [Haar coefficient,
        location], in volts.
        """
        precision = self._errors.precision[:, rows]
        deletion = np.linalg.pinv(precision[:, :, rows], hermitian=True) @ precision
        deleted_residual = self.scales.times(deletion, self.fitted.fit.state.coefficients)
        return self.expected[:, places] - self.scales.times(
            self._filters[:, places][:, :, rows], deleted_residual
        )

    def gains_of(self, row: int, expected: np.ndarray) -> np.ndarray:
        """Return the log likelihood that voltage channel `row` gains under each predicted voltage.

        `expected` is [Haar coefficient, candidate], in volts. The gain is over the prediction at
        the channel's present bus and phase, with the meter's P and Q regressed out.
        """
        gains = np.zeros(expected.shape[1])
        for number, (_, in_band) in enumerate(self.bands):
            left = self.read[in_band, row, None] - expected[in_band]
            s_va = self.meter_va[in_band, row, None]
            for series in orthonormal_p_and_q(s_va.real, s_va.imag):
                left = left - series @ (series.T @ left)
            present = self.residual_squares[number, row, self.present[row]]
            gains += len(left) / 2 * np.log(present / ((left**2).sum(axis=0) + 1e-9 * present))
        return gains * self.share_read[row]


def _sorted_terminal(terminal: Terminal) -> Terminal:
    """Return a terminal's two conductors in ascending order."""
    return min(terminal), max(terminal)
