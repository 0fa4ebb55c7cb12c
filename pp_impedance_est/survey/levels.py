"""Finds wrong taps and a wrong source voltage from the meters' mean voltages.

Fits leave the mean voltage out. Here each part gives its mean drops, and these are chained from the
model's source through the recorded taps. A level is the logarithm of the measured over the modelled
mean voltage. `taps` explains the levels, part by part.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..checks.hypothesis import LOG_ODDS_TO_ACCEPT
from ..meters.bound.columns import median
from ..network.areas import draw_key
from ..network.tables import NEUTRAL, Network, Supply, Terminal, Transformer, terminal_vector
from ..trust.outcome import Outcome
from ..trust.verdicts import Judgement, Verdict
from .boundaries.readings import LUMPED, mean_volt
from .boundaries.upward import PartFlow, followed_terminal, terminals_on
from .taps import Level, tap_posteriors

# Errors of impedance and constant unmetered demand shift a mean drop, however many meters read it.
MODEL_STD_PU = 0.0015
# A distribution transformer's tap usually moves in steps of 2.5%.
USUAL_HALF_STEP_PU = 0.0125
MIN_TAP_CHANCE = 0.05  # a tap with this chance counts in the stated error, which is a 95% bound


@dataclass(frozen=True, eq=False)
class MeanDrops:
    """A part's time-averaged voltages, relative to its boundary's voltage on the same terminal."""

    terminals: tuple[Terminal, ...] = ()  # of each meter
    implied_pu: np.ndarray = field(default_factory=lambda: np.zeros(0))  # at the boundary
    read_volt: np.ndarray = field(default_factory=lambda: np.zeros(0))
    class_pu: float = 0.0  # the standard deviation of a meter's gain
    # By part below and recorded terminal: its terminal now, and its volts per unit of boundary.
    below: dict[str, dict[Terminal, tuple[Terminal, float]]] = field(default_factory=dict)


def mean_drops(flow: PartFlow, stands_alone: bool, factors: tuple[float, float]) -> MeanDrops:
    """Return a subnetwork's mean voltages relative to its supply voltage, from a power flow.

    For each meter, that is its mean reading and the per-unit supply voltage that would explain it.
    For each subnetwork downstream, it is the modelled volts per unit of supply voltage. The supply
    is the transformer's primary side, or the model's source if `stands_alone`. `factors` multiply
    the transformer's recorded R and X. The result is empty if the power flow diverged.
    """
    case, supply = flow.case, flow.case.data.area.supply
    if flow.port_volt is None:
        return MeanDrops()
    z_ohm = supply.transformer_z_ohm
    series_ohm = factors[0] * z_ohm.real + 1j * factors[1] * z_ohm.imag
    series_ohm = series_ohm + (supply.z_ohm - z_ohm) * stands_alone
    boundary_volt = flow.busbar_volt + flow.amps @ series_ohm.T

    def per_unit(vectors: np.ndarray) -> np.ndarray:
        """Return the supply voltage's magnitude per unit of its no-load value, by step.

        `vectors` holds the phase weights of one terminal, or of several as [terminal, phase].
        """
        return np.abs(boundary_volt @ vectors.T) / np.abs(vectors @ supply.v_volt)

    data, circuit, port = case.data, case.layout.circuit, case.layout.rows.port
    volts = case.values[:, : len(port)]
    rows = np.flatnonzero(data.is_meter & np.isfinite(volts).any(axis=0))
    modelled = flow.modelled_volt[:, rows] / per_unit(circuit.port_vector[port[rows]])
    below: dict[str, dict[Terminal, tuple[Terminal, float]]] = {}
    for was, now in zip(case.recorded.area.customers, data.area.customers, strict=True):
        if now.kind == "area":
            pairs = zip(was.terminals, now.terminals, strict=True)
            phase_now = {old[0]: new[0] for old, new in pairs} | {NEUTRAL: NEUTRAL}
            phasors = np.zeros((len(volts), 3), complex)
            loads = np.array(data.columns_of(now.key)[::2]) // 2
            phasors[:, [terminal[0] for terminal in now.terminals]] = flow.port_volt[:, loads]
            below[now.key] = found = {}
            for one, other in terminals_on([terminal[0] for terminal in was.terminals]):
                vector = terminal_vector(moved := (phase_now[one], phase_now[other]))
                found[one, other] = moved, float(np.mean(abs(phasors @ vector) / per_unit(vector)))
    return MeanDrops(
        tuple(data.voltmeters[row].port[1] for row in rows),
        mean_volt(volts[:, rows] / modelled),
        mean_volt(volts[:, rows]),
        median(case.noise.volt[rows] / data.nominal_volt[rows]) if len(rows) else 0.0,
        below,
    )


@dataclass(eq=False)
class _Node:
    """A part in the tree of parts, with the voltage levels worked out for it so far."""

    outcome: Outcome
    drops: MeanDrops
    transformer: Transformer | None
    children: list[_Node] = field(default_factory=list)
    model_pu: np.ndarray = field(default_factory=lambda: np.ones(3))  # its boundary, by phase
    phase: tuple[int, ...] = ()  # the parent's phases that feed it
    is_regulated: bool = False  # by a regulator at the head of its area
    level: Level | None = None

    @property
    def supply(self) -> Supply:
        """Return what feeds this subnetwork: a transformer, a source, or a bus further upstream."""
        return self.outcome.area.supply

    @property
    def meter_levels_pu(self) -> np.ndarray:
        """Return, for each meter, the logarithm of its measured over its modelled mean voltage."""
        model_pu = [_mean_on_terminal(self.model_pu, terminal) for terminal in self.drops.terminals]
        return np.log(self.drops.implied_pu / model_pu)

    def update_transformer(self, **changes: object) -> None:
        """Replace these fields of the transformer's estimate in this subnetwork's outcome."""
        fit = replace(self.outcome.transformer, **changes)  # type: ignore[arg-type]
        self.outcome = replace(self.outcome, transformer=fit)

    def warn(self, text: str) -> None:
        """Append a warning to this subnetwork's outcome."""
        judgement = self.outcome.judgement
        judgement = replace(judgement, warnings=(*judgement.warnings, text))
        self.outcome = replace(self.outcome, judgement=judgement)


def _mean_on_terminal(by_phase: np.ndarray, terminal: Terminal) -> float:
    """Return the mean of a per-phase value over a terminal's phases, leaving out the neutral."""
    values = [by_phase[phase] for phase in terminal if phase != NEUTRAL]
    return float(sum(values) / len(values))


def with_levels(
    network: Network,
    outcomes: Sequence[Outcome],
    drops: Sequence[MeanDrops],
    parents: Sequence[int | None],
) -> list[Outcome]:
    """Return the outcomes with wrong transformer taps inferred from the meters' mean voltages.

    The transformers' primary phases, each subnetwork's mean voltage error, and warnings of
    unexplained offsets are added too. Each subnetwork comes before the one that feeds it, whose
    index is in `parents`, or None for a root.
    """
    nodes = [
        _Node(outcome, part_drops, next(iter(network.transformers_of(outcome.area.supply)), None))
        for outcome, part_drops in zip(outcomes, drops, strict=True)
    ]
    roots = []
    for node, parent in zip(nodes[::-1], parents[::-1], strict=True):
        node.is_regulated = node.supply.regulated
        if parent is not None and _attach_to_parent(node, nodes[parent]):
            nodes[parent].children.append(node)
        else:
            roots.append(node)
    for node in nodes:
        _find_level(node)
    for root in roots:
        _warn_of_common_level(root, is_at_source=not root.supply.section)
        _set_level_errors(root, 0.0)
    return [_with_transformer_verdict(node.outcome) for node in nodes]


def _attach_to_parent(node: _Node, parent: _Node) -> bool:
    """Set a subnetwork's modelled mean supply voltage and primary phases from the one feeding it.

    Returns True, or False with nothing set if `parent` has no voltage for that supply point.
    """
    supply, (draw,) = node.supply, node.supply.draws
    below = parent.drops.below
    if not (volts := below.get(draw_key(supply, draw.bus)) or below.get(LUMPED)):
        return False
    for phase in supply.phases:
        above = followed_terminal(supply, draw, (phase, NEUTRAL)) or (draw.phases[0], NEUTRAL)
        terminal, volt = volts[above]
        idle_volt = abs(terminal_vector(above) @ draw.idle_volt)
        node.model_pu[phase] = volt * _mean_on_terminal(parent.model_pu, terminal) / idle_volt
    node.phase = tuple(volts[phase, NEUTRAL][0][0] for phase in draw.phases)
    if node.phase != draw.phases:
        node.update_transformer(primary_phases=node.phase)
    return True


def _find_level(node: _Node) -> None:
    """Set a subnetwork's log ratio of measured to modelled mean voltage, and infer taps below it.

    The ratio combines its meters with the subnetworks that it feeds, whose ratios must be set
    already; those behind a regulator are left out. A fed subnetwork that stands out from the rest
    gets another transformer tap, or a warning. Nothing is set if there is no ratio to combine.
    """
    children = [
        child
        for child in node.children
        if child.level and (child.supply.section or not child.is_regulated)
    ]
    levels = [child.level for child in children if child.level]
    levels += _meter_levels(node, by_phase=bool(children))
    if not levels:
        return
    level_pu, std_pu = levels[0].level_pu, levels[0].std_pu
    if len(levels) > 1:
        level_pu, std_pu, posteriors = tap_posteriors(levels, node.is_regulated)
        for child, level, posterior in zip(children, levels, posteriors, strict=False):
            _decide_on_tap(child, level, posterior.chances, posterior.reference_pu)
    node.level = Level(level_pu, std_pu, tuple(sorted(node.phase)), *_tap_choices(node.transformer))


def _meter_levels(node: _Node, by_phase: bool) -> list[Level]:
    """Return the median over a subnetwork's meters of log(measured / modelled mean voltage).

    Each `Level` holds such a median and its standard deviation. There is one for each phase or pair
    of phases if `by_phase`, and else one for all. The list is empty without meters.
    """
    kinds = [tuple(sorted(set(t) - {NEUTRAL})) * by_phase for t in node.drops.terminals]
    levels_pu, found = node.meter_levels_pu, []
    for kind in dict.fromkeys(kinds):
        group = levels_pu[[other == kind for other in kinds]]
        std_pu = np.hypot(node.drops.class_pu / np.sqrt(len(group)), MODEL_STD_PU)
        found.append(Level(median(group), float(std_pu), kind))
    return found


def _tap_choices(transformer: Transformer | None) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """Return a transformer's possible tap changes, in steps, and their effects on the voltage.

    No change comes first, and is the only choice with `transformer` None. An effect is the change
    in the logarithm of the secondary voltage.
    """
    if transformer is None:
        return (0,), (0.0,)
    (lowest, highest), now = transformer.tap_range, transformer.tap_position
    steps = (0, *(k for k in range(round(lowest - now), round(highest - now) + 1) if k))
    ratios = np.array([transformer.ratio_pu(now + step) for step in steps])
    return steps, tuple(np.log(ratios[0] / ratios))


def _half_step_pu(node: _Node) -> float:
    """Return half a tap step of a subnetwork's transformer in per unit; 1.25% if it has none."""
    return abs(node.transformer.tap_step_pu) / 2 if node.transformer else USUAL_HALF_STEP_PU


def _decide_on_tap(node: _Node, level: Level, chances: np.ndarray, reference_pu: float) -> None:
    """Decide from the mean voltage behind a transformer whether its tap differs from the model's.

    `level` is the log of measured over modelled mean voltage there, `reference_pu` the same for its
    neighbours, and `chances` the posterior of the tap changes `level.steps`. The outcome in `node`
    gets the tap's standard deviation, and the new tap if one is proven. It gets a warning, and the
    offset in its error bound, if a proven tap may not be written, or if the model's tap is at most
    95% likely. An offset under half a tap step is let pass if the other taps are under 5% likely.
    Nothing is done for a section of a split area, which has no transformer.
    """
    if node.supply.section:
        return
    best, apart_pu = int(chances.argmax()), level.level_pu - reference_pu
    if node.transformer:
        node.update_transformer(tap_std_steps=level.std_pu / abs(node.transformer.tap_step_pu))
    if best and chances[best] > np.exp(LOG_ODDS_TO_ACCEPT) * (1 - chances[best]):
        node.update_transformer(
            tap_steps=level.steps[best], ratio_factor=np.exp(-level.effects_pu[best]).item()
        )
        if node.outcome.transformer.is_written:
            return
    elif chances[0] > 1 - MIN_TAP_CHANCE:
        return
    elif abs(apart_pu) < _half_step_pu(node):  # it may be its neighbours that are right
        if chances[1:].sum() < MIN_TAP_CHANCE:
            return
        apart_pu = level.effects_pu[1 + int(chances[1:].argmax())]
    node.update_transformer(unexplained_pu=np.expm1(abs(apart_pu)))
    node.warn(
        f"A transformer's level differs from its neighbours', and no tap was written. The "
        f"readings are {_level_text(level.level_pu - reference_pu)} than theirs"
        f"{_tap_that_explains(node, apart_pu)}. Check its tap and its meters."
    )


def _level_text(level_pu: float) -> str:
    """Format the logarithm of a voltage ratio as text such as "2.5% higher"."""
    return f"{abs(np.expm1(level_pu)):.1%} {'higher' if level_pu > 0 else 'lower'}"


def _tap_that_explains(node: _Node, level_pu: float) -> str:
    """Return a clause for a warning, naming the tap position that best explains a voltage offset.

    `level_pu` is the offset, as the log of a voltage ratio. The clause is empty if there is no
    transformer or the recorded position fits best.
    """
    steps, effects_pu = _tap_choices(node.transformer)
    step = steps[int(np.abs(np.array(effects_pu) - level_pu).argmin())]
    if not node.transformer or not step:
        return ""
    position, name = node.transformer.tap_position + step, node.transformer.name
    return (
        f", as with the tap of {name} {abs(step)} step{'s' * (abs(step) > 1)} from the recorded "
        f"one, at {position:+g} from neutral (a ratio of {node.transformer.ratio_pu(position):.4g})"
    )


def _warn_of_common_level(root: _Node, is_at_source: bool) -> None:
    """Warn if the mean voltage below `root` is half a tap step or more off the model's.

    The warning blames the source voltage. If all meters are behind one transformer, it names that
    one's tap too, and the offset is added to the transformer's voltage error bound. Does nothing if
    `root` is regulated or not `is_at_source`.
    """
    if root.level is None or root.is_regulated or not is_at_source:
        return
    chain = [root]
    while not chain[-1].drops.terminals:
        below = [child for child in chain[-1].children if child.level and not child.is_regulated]
        if len(below) != 1:
            break
        chain += below
    level_pu = root.level.level_pu
    suspect = next(
        (node for node in reversed(chain) if node.supply.draws and not node.supply.section), None
    )
    if abs(level_pu) < _half_step_pu(suspect or root):
        return
    text = (
        f"The level of all readings differs from the model's. They are {_level_text(level_pu)}, as "
        f"with a source at {np.exp(level_pu):.3f} times the model's"
    )
    if suspect is None:
        root.warn(f"{text}. Set the source's voltage before you compare volts with limits.")
        return
    suspect.update_transformer(unexplained_pu=np.expm1(abs(level_pu)))
    tap = _tap_that_explains(suspect, level_pu).replace(", as with", ", or with")
    suspect.warn(
        f"{text}{tap}. With nothing metered above the transformer, tap and source cannot be told "
        "apart, so neither was written. Check the tap."
    )


def _set_level_errors(node: _Node, written_pu: float) -> None:
    """Store the mean of measured minus modelled volts for a subnetwork and all those downstream.

    The modelled volts include the corrected taps. `written_pu` is the change in log voltage from
    those further upstream. A subnetwork without voltmeters gets no value.
    """
    fit = node.outcome.transformer
    written_pu -= np.log(fit.ratio_factor) * fit.is_written
    if node.drops.terminals:
        modelled_volt = node.drops.read_volt * np.exp(written_pu - node.meter_levels_pu)
        error_volt = float(np.mean(node.drops.read_volt - modelled_volt))
        node.outcome = replace(node.outcome, level_error_volt=error_volt)
    for child in node.children:
        _set_level_errors(child, written_pu)


def _with_transformer_verdict(outcome: Outcome) -> Outcome:
    """Return the outcome with the verdict "improved" if its transformer was corrected.

    An outcome that is "doubtful" or "improved" already is unchanged.
    """
    if not outcome.transformer.change or outcome.verdict in (Verdict.DOUBTFUL, Verdict.IMPROVED):
        return outcome
    reason = "its corrected transformer fits the readings better"
    return replace(
        outcome, judgement=Judgement(Verdict.IMPROVED, reason, outcome.judgement.warnings)
    )
