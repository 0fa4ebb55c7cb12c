"""A part's power flow at every step of the readings, and draws of what is uncertain in it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..fitting.methods import RECORD_STD
from ..meters.bound.columns import median
from ..network.circuit import Circuit, Response, solve_phasors
from ..network.sensitivity import sensitivity_of
from ..network.tables import Customer, Network
from ..problem.case import Case
from ..trust.model_error import KEPT_DRAWS
from ..trust.outcome import Outcome
from ..trust.validation import rms
from .limits import ALLOWED_SHARE, limits_of

FLOW_TOLERANCE_PU = 2e-5  # 5 mV at 230 V, far below a meter's resolution
WINDOW_VALUES = 500_000  # steps times loads that are solved at once, to bound the memory
# The prior on how far the phases' mean voltages differ. It is small, since a medium-voltage supply
# is nearly balanced.
LEVEL_APART_STD = 0.001
UNREAD_LEVEL_STD = 0.02  # per unit, of a source that no meter shows: one tap step
SIGNS = np.array([1, -1])  # of a drop's effect on the margin, at the low and at the high limit


@dataclass(frozen=True, eq=False)
class Study:
    """A part's power flow at every step, with its voltage limits and draws of impedance errors."""

    case: Case
    z_ohm: np.ndarray  # [segment, 3, 3], with the supply's first
    busbar_volt: np.ndarray  # [step, phase]
    limits_volt: np.ndarray  # [low or high, load]
    # [draw, segment, 3, 3]: the truth less `z_ohm`. None where no bounds are wanted.
    errors_ohm: np.ndarray | None = None
    level_std_volt: float = 0.0
    s_va_added: np.ndarray | None = None  # [step, load], with the busbar's voltage held

    @property
    def circuit(self) -> Circuit:
        """Return the reduced circuit of the subnetwork that is studied."""
        return self.case.layout.circuit

    @cached_property
    def customers(self) -> list[Customer]:
        """Return the customers whose voltage limits count.

        Capacitors and the equivalent loads of downstream subnetworks are left out.
        """
        return [c for c in self.case.data.area.customers if c.kind not in ("area", "capacitor")]

    def loads_of(self, key: str) -> list[int]:
        """Return the indices of the loads, one for each terminal, of the customer with this key.

        An unknown key gives the last customer's, since a busbar without lines lumps all downstream
        subnetworks into one customer.
        """
        data = self.case.data
        columns = data.columns_of(key) or data.columns_of(data.area.customers[-1].key)
        return [column // 2 for column in columns[::2]]

    @property
    def vectors(self) -> np.ndarray:
        """Return [load, phase]: the weights on the phase voltages that give each load's voltage."""
        return self.circuit.port_vector[: self.circuit.loads]

    @cached_property
    def shares(self) -> np.ndarray:
        """Return [customer, load]: the fraction of a customer's added power that each load takes.

        A load is one terminal of a customer, and the power is split equally among its terminals.
        """
        shares = np.zeros((len(self.customers), self.circuit.loads))
        for row, customer in zip(shares, self.customers, strict=True):
            loads = self.loads_of(customer.key)
            row[loads] = 1 / len(loads)
        return shares

    @cached_property
    def watched(self) -> np.ndarray:
        """Return the indices of the loads where voltage limits apply: the customers' terminals."""
        return np.flatnonzero(self.shares.any(axis=0))

    def at_watched(self, by_load: np.ndarray) -> np.ndarray:
        """Return those of the values [..., load] that belong to the customers' terminals."""
        return by_load if len(self.watched) == by_load.shape[-1] else by_load[..., self.watched]

    @cached_property
    def response(self) -> Response:
        """Return the linear map from load currents and source voltages to voltages and currents.

        It includes the impedance of the supply, upstream of the busbar.
        """
        return self.circuit.response(self.z_ohm)

    @cached_property
    def lines_response(self) -> Response:
        """Return the circuit's linear response to currents, without the supply's impedance.

        It gives voltages and line currents, for power flows from the known busbar voltage.
        """
        is_line = np.arange(len(self.z_ohm)) > 0  # further supplies keep theirs, and so their share
        return self.circuit.response(self.z_ohm * np.where(is_line, 1, 1e-6)[:, None, None])

    @cached_property
    def s_va(self) -> np.ndarray:
        """Return [step, load]: the complex powers in VA, with those of any new connections."""
        s_va = np.ascontiguousarray(self.case.filled_power).view(complex)
        return s_va if self.s_va_added is None else s_va + self.s_va_added

    @cached_property
    def volts(self) -> np.ndarray:
        """Return [step, load]: the loads' voltage phasors, from a power flow at every step.

        Raise ConvergenceError where the lines cannot carry the demand.
        """
        response, (steps, loads) = self.lines_response, self.s_va.shape
        tolerance_volt = FLOW_TOLERANCE_PU * self.circuit.grid.supply.nominal_volt
        volts, window = np.empty((loads, steps), np.complex64), WINDOW_VALUES // loads + 1
        for first in range(0, steps, window):
            at = slice(first, first + window)
            solved = solve_phasors(response, self.s_va[at], self.busbar_volt[at], tolerance_volt)
            volts[:, at] = solved.volts[:loads]
        return volts.T

    def amps(self, steps: np.ndarray | slice) -> np.ndarray:
        """Return [step, load]: the loads' current phasors at these steps of the power flow."""
        return np.conj(self.s_va[steps] / self.volts[steps])

    @cached_property
    def margins_volt(self) -> np.ndarray:
        """Return [low or high, step, terminal]: how far each voltage is inside each limit.

        A negative margin is a violation.
        """
        size_volt = np.abs(self.at_watched(self.volts)).T
        low_volt, high_volt = self.at_watched(self.limits_volt).astype(np.float32)[..., None]
        return np.array([size_volt - low_volt, high_volt - size_volt]).swapaxes(1, 2)

    @property
    def rank(self) -> int:
        """Return how many time steps may be outside the voltage limits: 1% of them."""
        return round(ALLOWED_SHARE * (len(self.s_va) - 1))

    @cached_property
    def gain_errors(self) -> np.ndarray:
        """Return [sample, load, load]: random errors of the loads' voltage sensitivities.

        They are in volts per ampere of load, one matrix for each Monte Carlo sample of the
        impedance errors.
        """
        assert self.errors_ohm is not None
        loads, errors_ohm = self.circuit.loads, self.errors_ohm.astype(np.complex64)
        return sensitivity_of(self.circuit, self.response).gain(errors_ohm)[:, :loads, :loads]

    def volt_errors(self, steps: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """Return [sample, k]: Monte Carlo errors of the voltage of `loads[k]` at `steps[k]`.

        They are errors in magnitude, from the lines' impedances, the uncertain mean voltage, and
        powers that are only guessed.
        """
        assert self.errors_ohm is not None
        rng, gain = (
            np.random.default_rng(0),
            self.lines_response.v_gain[loads, : self.circuit.loads],
        )
        vectors, amps = self.vectors, self.amps(steps)
        turn = np.exp(-1j * np.angle(self.volts[steps, loads]))
        in_all = (self.gain_errors.swapaxes(0, 1)[loads] @ amps[:, :, None].astype(np.complex64))[
            ..., 0
        ].T
        in_supply = np.einsum(
            "kp,dpq,kq->dk", vectors[loads], -self.errors_ohm[:, 0], amps @ vectors
        )
        by_power = gain * turn[:, None] / self.volts[steps].conj()
        p_std, q_std = (self.case.guess_std[steps, part::2] for part in (0, 1))
        guessed = ((by_power.real * p_std) ** 2 + (by_power.imag * q_std) ** 2).sum(axis=1)
        std_volt = np.sqrt(guessed + self.level_std_volt**2)
        return ((in_all - in_supply) * turn).real + std_volt * rng.standard_normal((len(in_all), 1))

    def with_recorded_model(self) -> Study:
        """Return the power-flow study on the user's uncorrected model, at the same busbar voltage.

        It has no random samples of impedance errors, and so gives no confidence bounds.
        """
        case = self.case.as_recorded()
        return replace(self, case=case, z_ohm=case.layout.grid.user_model_ohm, errors_ohm=None)


def study_of(outcome: Outcome, network: Network, given: tuple[float, float] | None) -> Study | None:
    """Return the power-flow study of a subnetwork's final model, for finding hosting capacity.

    It holds the voltage limits, the user's if `given`, and random samples of the impedances'
    errors. None means that the subnetwork has no loads or no known busbar voltage.
    """
    case, area, unit = outcome.case, outcome.case.data.area, outcome.transformer
    if outcome.busbar_volt is None or not case.data.loads:
        return None
    kinds = {load.port[1] for load in case.data.loads}
    limits = {terminal: limits_of(network, area, terminal, given)[:2] for terminal in kinds}
    z_ohm, transformer_ohm = outcome.z_ohm.copy(), area.supply.transformer_z_ohm
    r_factor, x_factor = unit.factors
    z_ohm[0] += (r_factor - 1) * transformer_ohm.real + 1j * (x_factor - 1) * transformer_ohm.imag
    return Study(
        case,
        z_ohm,
        outcome.busbar_volt,
        np.array([limits[load.port[1]] for load in case.data.loads]).reshape(-1, 2).T,
        _draw_errors_ohm(outcome),
        float(
            np.linalg.norm(
                [
                    _level_std_volt(outcome),
                    _unexplained_std_volt(outcome),
                    area.route_error_volt / 2,
                ]
            )
        ),
    )


def _draw_errors_ohm(outcome: Outcome) -> np.ndarray:
    """Return [sample, segment, 3, 3]: Monte Carlo errors of a subnetwork's final impedances.

    The lines take the fit's samples, or else the typical errors of an uncorrected model. Segment 0,
    the supply, gets errors of the transformer and the upstream grid. That is skipped after a fit
    that took the source voltage as independent of the loads, since its first line absorbs them.
    """
    case, rng = outcome.case, np.random.default_rng(1)
    supply, segments = case.data.area.supply, case.layout.grid.segments
    if outcome.model_error.draws_ohm is None:
        # Mostly one error for all lines, since that does not average out along a path.
        sizes = (
            rng.standard_normal((KEPT_DRAWS, 1))
            + rng.standard_normal((KEPT_DRAWS, len(segments))) / 2
        )
        errors_ohm = RECORD_STD * sizes[:, :, None, None] * [segment.z_ohm for segment in segments]
    else:
        errors_ohm = outcome.model_error.draws_ohm.astype(complex)
    if outcome.learnt and case.independent_source:  # the first line has made up for the supply
        return errors_ohm
    in_transformer, above = rng.standard_normal((2, KEPT_DRAWS, 1, 1))
    errors_ohm[:, 0] = outcome.transformer.error_std * in_transformer * supply.transformer_z_ohm
    errors_ohm[:, 0] += RECORD_STD * above * (supply.z_ohm - supply.transformer_z_ohm)
    return errors_ohm


def _unexplained_std_volt(outcome: Outcome) -> float:
    """Return the standard deviation of voltage changes that the model does not explain.

    That is the largest RMS error of any meter on held-out steps, less its noise in quadrature. It
    is 0 where unknown, and where the voltage readings are not interval means.
    """
    if not (outcome.learnt and outcome.validation.after) or outcome.case.timing.sampling != "mean":
        return 0.0  # other samplings err by changes within a step, where no limit is judged
    is_meter = outcome.case.data.is_meter
    beyond = rms(outcome.validation.after.residual_volt, 0) ** 2 - outcome.learnt.noise_volt**2
    return float(np.sqrt(np.nan_to_num(beyond[is_meter]).max(initial=0)))


def _level_std_volt(outcome: Outcome) -> float:
    """Return the standard deviation that meter offsets leave in a phase's time-averaged voltage.

    It follows from the scatter of the fitted offsets, the meters' accuracy class and their number.
    It is 2% of the nominal voltage if no meter reads any voltage.
    """
    data = outcome.case.data
    is_read = np.isfinite(data.volts).any(axis=0) & data.is_meter
    if not is_read.any():
        return UNREAD_LEVEL_STD * data.area.supply.nominal_volt
    offsets_volt = outcome.learnt.offset_volt[is_read] if outcome.learnt else np.zeros(0)
    # The class counts as two more meters, since few offsets may agree by chance.
    squares = np.nansum(offsets_volt**2) + 2 * median(outcome.case.noise.volt[is_read]) ** 2
    offset_variance = squares / max(len(offsets_volt) + 1, 2)
    by_phase = is_read.sum() / len(data.area.supply.phases)
    apart_variance = (LEVEL_APART_STD * data.area.supply.nominal_volt) ** 2
    apart_left = 1 / (1 / apart_variance + by_phase / offset_variance) * (by_phase < is_read.sum())
    return float(np.sqrt(offset_variance / is_read.sum() + apart_left * 2 / 3))
