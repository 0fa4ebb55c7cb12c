"""Finds what a part draws from the one above it, and what voltage its meters imply there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from ...errors import ConvergenceError
from ...fitting.methods import RECORD_STD
from ...fitting.steps import windows
from ...meters.bound.boundary import Boundaries, Boundary
from ...meters.bound.columns import median, zero_filled
from ...meters.bound.measurements import FEED
from ...network.areas import draw_key
from ...network.circuit import solve_phasors
from ...network.tables import NEUTRAL, Draw, Supply, Terminal, terminal_vector
from ...planning.study import FLOW_TOLERANCE_PU
from ...problem.case import Case
from ...problem.feed import linear_drop_volt
from ...trust.deviations import self_ohm

# Relative error of a drop once the lines are fitted. It makes far meters weigh less.
FITTED_STD = 0.05
CLIPPED_STD = 4.0  # noise hardly gets this far, so only spikes are clipped
PLAUSIBLE_PU = 0.3  # a source further from its nominal voltage is a wrong unit in the readings
# The first flow is at a source that is off by a few percent, and its drops are off by as much.
FIRST_TOLERANCE_PU = 3e-4
DROP_STEPS = 200  # they give the swing of a drop to a tenth, which is enough for a weight
# Of the angle between two phasors that count as in phase. The next possible angle is 30 degrees,
# with a sine of 0.5.
MAX_IN_PHASE_SINE = 0.1


@dataclass(frozen=True, eq=False)
class PartFlow:
    """A part's power flow at every time step, at the source voltage that its meters imply."""

    case: Case
    z_ohm: np.ndarray
    source_volt: np.ndarray  # [step, phase], behind the Thevenin impedance
    amps: np.ndarray  # [step, phase], into the busbar
    port_volt: np.ndarray | None  # [step, port]; None where the lines cannot carry the demand

    @cached_property
    def busbar_volt(self) -> np.ndarray:
        """Return the complex busbar voltage, [step, phase]: the source's less the Thevenin drop."""
        return self.source_volt - self.amps @ self.case.data.area.supply.z_ohm.T

    @cached_property
    def modelled_volt(self) -> np.ndarray:
        """Return the voltage magnitudes that the voltmeters should read, [step, voltmeter]."""
        assert self.port_volt is not None
        return np.abs(self.port_volt).T[self.case.layout.rows.port].T

    @cached_property
    def residual_volt(self) -> np.ndarray:
        """Return measured minus modelled voltage magnitudes, [step, voltmeter], in volts."""
        rows = self.case.layout.rows
        read_volt = self.case.values[:, : rows.voltages]
        return np.subtract(read_volt, self.modelled_volt, order="F")

    @cached_property
    def implied_volt(self) -> dict[Terminal, np.ndarray]:
        """Return the busbar's voltage magnitude as estimated from the meters, by terminal and step.

        That is the modelled voltage plus the meters' mean residual. Only terminals that a meter
        reads are included, and none if the power flow diverged.
        """
        if self.port_volt is None:
            return {}
        return {
            terminal: np.abs(self.busbar_volt @ terminal_vector(terminal)) + residual_volt
            for terminal, residual_volt in _mean_residuals(self).items()
        }

    def drop_volt(self, terminals: Sequence[Terminal]) -> np.ndarray:
        """Return the volts lost in the transformer's recorded R and X, [R or X, step, terminal]."""
        vectors = np.array([terminal_vector(terminal) for terminal in terminals]).reshape(-1, 3).T
        z_ohm, at_busbar = self.case.data.area.supply.transformer_z_ohm, self.busbar_volt @ vectors
        whole_volt = np.abs(at_busbar + self.amps @ z_ohm @ vectors) - np.abs(at_busbar)
        in_r_volt = (self.amps @ z_ohm.real @ vectors * at_busbar.conj()).real / np.abs(at_busbar)
        return np.array([in_r_volt, whole_volt - in_r_volt])


def part_flow(case: Case, z_ohm: np.ndarray) -> PartFlow:
    """Solve a subnetwork's power flow, with the source voltage set to match its meters' readings.

    A first solve is at the model's source voltage, and a second at that plus each step's mean
    voltage residual. The first is returned if it diverges or no voltage is read. `z_ohm` holds the
    segments' impedances.
    """
    supply, rows = case.data.area.supply, case.layout.rows
    source_volt = np.tile(supply.v_volt, (len(case.power), 1))
    tolerance_pu = FIRST_TOLERANCE_PU if rows.voltages else FLOW_TOLERANCE_PU
    flow = _solve_at_source(case, z_ohm, source_volt, tolerance_pu)
    if flow.port_volt is None or not rows.voltages:
        return flow
    if residuals_volt := _mean_residuals(flow):
        vectors = np.array([terminal_vector(terminal) for terminal in residuals_volt])
        on_phase = np.abs(vectors) + 1e-3  # a phase that nobody reads moves with the others
        residual_pu = np.array(list(residuals_volt.values())).T / np.abs(vectors @ supply.v_volt)
        is_known = np.abs(residual_pu) <= PLAUSIBLE_PU
        moved_pu = np.where(is_known, residual_pu, 0) @ on_phase / (is_known @ on_phase).clip(1e-9)
        source_volt = supply.v_volt * (1 + moved_pu)
    return _solve_at_source(case, z_ohm, source_volt, FLOW_TOLERANCE_PU)


def _solve_at_source(
    case: Case, z_ohm: np.ndarray, source_volt: np.ndarray, tolerance_pu: float
) -> PartFlow:
    """Solve a subnetwork's power flow at this source voltage, [step, phase].

    If it diverges, the result has no voltages at loads and meters, and its currents ignore the
    losses.
    """
    circuit, supply = case.layout.circuit, case.data.area.supply
    response, s_va = circuit.response(z_ohm), np.ascontiguousarray(case.power).view(complex)
    by_segment = response.i_gain.reshape(-1, circuit.conductors, circuit.loads + 3)
    gain = by_segment[list(circuit.grid.supplies), :3].sum(axis=0).astype(np.complex64)
    amps = np.empty((len(s_va), 3), complex)
    port_volt = np.empty((len(s_va), len(circuit.ports)), np.complex64, order="F")
    try:
        for window in windows(case, np.arange(len(s_va))):
            at, tolerance_volt = (
                slice(window[0], window[-1] + 1),
                tolerance_pu * supply.nominal_volt,
            )
            solved = solve_phasors(response, s_va[at], source_volt[at], tolerance_volt)
            port_volt[at], amps[at] = solved.volts.T, (gain @ solved.drive).T
    except ConvergenceError:  # the part above still gets the sum of the powers
        amps = np.conj(s_va @ _phase_shares(case) / np.where(supply.v_volt == 0, 1, supply.v_volt))
        return PartFlow(case, z_ohm, source_volt, amps, None)
    return PartFlow(case, z_ohm, source_volt, amps, port_volt)


def _phase_shares(case: Case) -> np.ndarray:
    """Return the fraction of each load's power that each phase carries, [load, phase]."""
    on_phase = np.abs(case.layout.circuit.port_vector[: case.layout.circuit.loads])
    return on_phase / on_phase.sum(axis=1, keepdims=True)


def _mean_residuals(flow: PartFlow) -> dict[Terminal, np.ndarray]:
    """Return the meters' weighted mean of measured minus modelled volts, by terminal and step.

    The virtual voltmeter that is worked out from upstream meters is left out. A meter at the busbar
    is used alone if it has few gaps.
    """
    case, residual = flow.case, np.ascontiguousarray(flow.residual_volt.T)
    counts = np.isfinite(residual).sum(axis=1)
    is_used = counts > 0
    is_used[case.data.rows_of(FEED)] = False
    sample = slice(None, None, len(case.power) // DROP_STEPS + 1)
    vectors = case.layout.circuit.port_vector[case.layout.rows.port]
    drop_volt = np.abs(flow.busbar_volt[sample] @ vectors.T) - flow.modelled_volt[sample]
    variance = case.noise.volt**2 + FITTED_STD**2 * drop_volt.var(axis=0)
    is_head = case.head_rows & case.data.is_meter & (counts > 0.9 * counts.max(initial=0))
    terminals = [tuple(sorted(channel.port[1])) for channel in case.data.voltmeters]
    members = {}
    for one, other in dict.fromkeys(terminals):
        rows = is_used & [terminal == (one, other) for terminal in terminals]
        # A head meter needs no line model, so it is used alone unless it has many gaps.
        at_head = rows & is_head
        if (rows := at_head if at_head.any() else rows).any():
            members[one, other] = rows
    if not members:
        return {}
    is_member = np.array(list(members.values()))
    rows = is_member.any(axis=0)
    means = _robust_means(residual[rows], variance[rows], is_member[:, rows])
    return dict(zip(members, means, strict=True))


def _robust_means(series: np.ndarray, variance: np.ndarray, is_member: np.ndarray) -> np.ndarray:
    """Return the robust inverse-variance weighted mean of each group of series, [group, step].

    `series` is [series, step] with NaN for gaps, `variance` is a floor on each one's variance, and
    `is_member` is [group, series]. Their constant offsets are replaced by their group's median
    offset, and spikes are clipped.
    """
    if len(series) == len(is_member):
        return series[is_member.argmax(axis=1)]
    read, series = np.isfinite(series).astype(np.float32), zero_filled(series.astype(np.float32))
    counts, group = read.sum(axis=1, keepdims=True), is_member.argmax(axis=0)

    def centred(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return values [series, step] less each series' mean, with 0 for gaps, and those means."""
        means = np.einsum("ms,ms->m", values, read)[:, None] / counts
        return (values - means) * read, means

    def by_step(values: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return each group's weighted mean of values [series, step] that have 0 for gaps."""
        weights = (is_member / variance).astype(np.float32)
        return weights @ values / np.maximum(weights @ read, 1e-9)

    mean = by_step(centred(series)[0], variance)
    apart, offsets = centred(series - mean[group])
    left = np.einsum("ms,ms->m", apart, apart) / counts[:, 0]
    usual, offset = np.array([(median(left[rows]), median(offsets[rows])) for rows in is_member]).T
    limit = (CLIPPED_STD * np.sqrt(usual))[group, None].astype(np.float32)
    mean += by_step(np.minimum(np.maximum(apart, -limit), limit), np.maximum(variance, left))
    return np.where(is_member.astype(np.float32) @ read, mean + offset[:, None], np.nan)


def mean_phase_shift(volts: np.ndarray, idle_volt: np.ndarray, s_va: np.ndarray) -> np.ndarray:
    """Return each phase's mean angle shift from no load, relative to the others, as a unit phasor.

    `volts` and `s_va` are complex, [step, phase]. The steps are weighted by the square of the
    power, as they are in a fit.
    """
    turned = volts * idle_volt.conj()
    turned = turned * turned.sum(axis=1, keepdims=True).conj()
    return np.exp(1j * np.angle(np.abs(s_va.sum(axis=1)) ** 2 @ turned))


def followed_terminal(supply: Supply, draw: Draw, terminal: Terminal) -> Terminal | None:
    """Return the primary conductor pair whose voltage is in phase with the secondary's `terminal`.

    Opposite phase counts too. Returns None if there is no such pair. `draw` says how the
    transformer `supply` is connected to the network that feeds it.
    """
    below_volt = terminal_vector(terminal) @ supply.v_volt
    for above in terminals_on(draw.phases):
        turn = terminal_vector(above) @ draw.idle_volt * below_volt.conjugate()
        if abs(turn.imag) < MAX_IN_PHASE_SINE * abs(turn):
            return above
    return None


def terminals_on(phases: Sequence[int]) -> list[Terminal]:
    """Return every phase-to-phase and phase-to-neutral pair of these phases."""
    return list(combinations((*sorted(phases), NEUTRAL), 2))


def boundaries_of(flow: PartFlow, with_volts: bool = True) -> Boundaries:
    """Return the power that a subnetwork draws from upstream, with its standard deviation.

    There is an entry for each upstream bus; several supplies are taken to carry equal power. With
    `with_volts` and a single entry, it also holds the supply voltage as estimated from the
    subnetwork's meters.
    """
    case, supplies = flow.case, flow.case.data.area.supplies
    supply, shares = supplies[0], _phase_shares(case)
    s_va = (flow.busbar_volt + flow.amps @ supply.transformer_z_ohm.T) * flow.amps.conj()
    if case.power is not case.filled_power:  # the part above applies its weights to the intervals
        s_va = s_va + (case.filled_power - case.power).view(complex) @ shares
    variance = np.zeros((2, *s_va.shape))
    if case.guess_std.any():
        variance[:] = [case.guess_std[:, part::2] ** 2 @ shares**2 for part in (0, 1)]
    variance[1] = (variance[1] - case.data.switched_std_var**2 @ shares**2).clip(0)
    switched = {key: var @ shares[: len(var)] for key, var in case.data.switched_var.items()}
    if len(supplies) > 1:  # how they share the demand is not known
        s_va = s_va / len(supplies)
        variance = variance + np.array([s_va.real, s_va.imag]) ** 2
    is_single = with_volts and len(supplies) == 1 == len(supply.draws)
    found = {}
    for one, draw in [(each, draw) for each in supplies for draw in each.draws]:
        p_std, q_std = np.sqrt(variance @ np.abs(draw.share.T) ** 2)
        switched_var = {key: draw.share.real @ var / len(supplies) for key, var in switched.items()}
        boundary = Boundary(draw.idle_va + s_va @ draw.share.T, p_std + 1j * q_std, switched_var)
        found[draw_key(one, draw.bus)] = (
            _with_volts(flow, draw, boundary) if is_single else boundary
        )
    return found


def _with_volts(flow: PartFlow, draw: Draw, boundary: Boundary) -> Boundary:
    """Return `boundary` with a subnetwork's supply voltage added, as estimated from its meters.

    That is the busbar voltage plus the transformer's recorded drop. The turns ratio, those drops,
    the impedance's standard deviation and the phase shifts are set too. Nothing changes if no
    metered terminal is in phase with a primary one.
    """
    supply, implied = flow.case.data.area.supply, flow.implied_volt
    pairs = [(t, above) for t in implied if (above := followed_terminal(supply, draw, t))]
    if not pairs:
        return boundary
    terminals, followed = zip(*pairs, strict=True)
    ratio = np.abs(
        [
            terminal_vector(b) @ draw.idle_volt / (terminal_vector(a) @ supply.v_volt)
            for a, b in pairs
        ]
    )
    drop_volt = flow.drop_volt(terminals)
    volts = np.array([implied[terminal] for terminal in terminals]).T + drop_volt.sum(axis=0)
    grid = flow.case.layout.grid
    size_ohm = self_ohm(flow.case, grid.z_ohm)
    size_ohm[0] = supply.transformer_z_ohm.trace() / len(supply.phases)
    path_ohm = grid.summed_along_paths(size_ohm)[flow.case.layout.circuit.port_bus].mean()
    std_ohm = 2 * RECORD_STD * path_ohm * ratio.mean() ** 2
    rest_volt = drop_volt - linear_drop_volt(flow.case.data, flow.case.power, terminals)
    return replace(
        boundary,
        terminals=terminals,
        followed=followed,
        volts=volts,
        ratio=ratio,
        drop_volt=drop_volt,
        rest_volt=rest_volt,
        std_ohm=complex(std_ohm),
        turn=mean_phase_shift(flow.busbar_volt, supply.v_volt, boundary.s_va),
    )
