"""The outcomes of all areas as the tables that users read."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from functools import cache
from statistics import mode

import numpy as np
import pandas as pd

from ..meters.bound.columns import quantile
from ..network.areas import draw_key
from ..network.tables import Corrections, Line, Network, terminal_label
from ..trust.deviations import self_ohm
from ..trust.neutral import neutral_volts
from ..trust.outcome import Outcome, Path
from ..trust.validation import Trial, rms
from ..trust.verdicts import Verdict
from .sections import by_area, level_error_volt, most_important

# enough to fill a scatter plot, and few enough to keep the result small
MAX_SAMPLED_VOLTAGES = 6000
MAX_PEAK_STEPS = 1000  # ten of them lie above the 99th percentile
_OHMS = "r_before_ohm r_ohm r_std_ohm x_before_ohm x_ohm x_std_ohm"


def _frame(rows: Iterable[tuple], columns: str) -> pd.DataFrame:
    """Return the rows as a table, whose column names are given as one space-separated string."""
    return pd.DataFrame(list(rows), columns=columns.split())


def _impedance_cells(before: complex, after: complex, std: complex) -> tuple[float, ...]:
    """Return the six table cells of an impedance: R before, after and std, then the same for X."""
    return before.real, after.real, std.real, before.imag, after.imag, std.imag


def _self_and_mutual_ohm(
    z_ohm: list[np.ndarray], phases: np.ndarray
) -> tuple[list[complex], list[complex]]:
    """Return each line's mean self impedance and mean mutual impedance, as two lists.

    `z_ohm` holds the lines' 3 x 3 matrices, and `phases` how many phases each line has.
    """
    matrices = np.array(z_ohm, complex).reshape(-1, 3, 3)
    diagonal = matrices.trace(axis1=1, axis2=2)
    mutual = (matrices.sum(axis=(1, 2)) - diagonal) / np.maximum(phases * (phases - 1), 1)
    return (diagonal / phases).tolist(), mutual.tolist()


def _numbered_segments(outcomes: list[Outcome]) -> Iterator[tuple[int, Outcome, int]]:
    """Yield (number, subnetwork's result, index in that subnetwork) for every line segment.

    A segment is a run of lines in series, and the numbers run from 1 across all subnetworks. The
    supply's impedance and other segments without lines are skipped.
    """
    pairs = (
        (o, k)
        for o in outcomes
        for k in range(1, len(o.case.layout.grid.segments))
        if o.case.layout.grid.segments[k].lines
    )
    return ((number, *pair) for number, pair in enumerate(pairs, start=1))


def _determined(outcome: Outcome, k: int) -> str:
    """Return how the readings determine the impedance of segment `k`: "alone", "jointly" or "no".

    "jointly" means only in a sum with neighbouring segments. It is "no" throughout a subnetwork
    that was not estimated.
    """
    if k not in outcome.delivery.determined or outcome.verdict == Verdict.NOT_ESTIMATED:
        return "no"
    return "alone" if k in outcome.impedance_std.alone else "jointly"


def _peak_amp(outcome: Outcome) -> np.ndarray:
    """Return each line segment's peak current: the 99th percentile over time of its largest phase.

    Load currents are taken at no-load voltage, on up to 1,000 random time steps that have voltage
    readings. All are NaN if the subnetwork has no such steps or no loads.
    """
    case, circuit = outcome.case, outcome.case.layout.circuit
    if len(steps := case.data.voltage_steps) > MAX_PEAK_STEPS:
        steps = np.random.default_rng(0).permutation(steps)[:MAX_PEAK_STEPS]
    if not len(steps) or not circuit.loads:
        return np.full(len(circuit.grid.segments), np.nan)
    idle_volt = circuit.port_vector[: circuit.loads] @ circuit.grid.supply.v_volt
    s_va = case.filled_power.take(steps, axis=0).view(complex).astype(np.complex64)
    share = circuit.path_impedance_ohm(outcome.z_ohm)[1][:, :3]
    is_live, phase_amp = share.any(axis=2), np.zeros((len(share), 3, len(steps)), np.float32)
    phase_amp[is_live] = np.abs((share[is_live].conj() / idle_volt).astype(np.complex64) @ s_va.T)
    return np.array([quantile(amps, 0.99) for amps in phase_amp.max(axis=1)])


def segments_table(network: Network, outcomes: list[Outcome]) -> pd.DataFrame:
    """Return a row for each segment (lines in series): ends, status, length, peak current, R and X.

    R and X are mean self impedances, as recorded and as corrected, with standard deviations.
    """
    self_ohms = {
        o: (self_ohm(o.case, o.case.layout.grid.user_model_ohm), self_ohm(o.case, o.z_ohm))
        for o in outcomes
    }
    peak_amp = {outcome: _peak_amp(outcome) for outcome in outcomes if outcome.case.data.area.lines}
    rows = []
    for number, outcome, k in _numbered_segments(outcomes):
        grid = outcome.case.layout.grid
        segment, (before, after) = grid.segments[k], self_ohms[outcome]
        changed = k in outcome.delivery.estimated or outcome.case.remaining_ohm[k].any()
        status = "estimated" if changed else "recorded"
        status = "drawn" if any(line.drawn for line in segment.lines) else status
        length_m = sum(line.length_m for line in segment.lines)
        sketch_ohm = self_ohm(outcome.case, grid.z_ohm)[k] if status == "drawn" else before[k]
        equivalent_m = (
            length_m * after[k].real / sketch_ohm.real if sketch_ohm.real > 0 else length_m
        )
        is_length = not changed or outcome.delivery.method == "lle"
        rows.append((
            number, outcome.area.name,
            *(network.bus_names[grid.buses[bus]] for bus in (segment.from_bus, segment.to_bus)),
            segment.lines[0].name, segment.lines[-1].name, len(segment.lines),
            "service" if segment.is_service else "main", "".join("abc"[p] for p in segment.phases),
            status if segment.free_lines else "fixed", _determined(outcome, k),
            length_m,
            *_impedance_cells(before[k], after[k], outcome.impedance_std.segment_ohm[k]),
            equivalent_m if is_length else np.nan, equivalent_m, peak_amp[outcome][k],
        ))  # fmt: skip
    columns = (
        "segment area from_bus to_bus first_line last_line lines kind phases status determined"
    )
    return _frame(rows, f"{columns} length_before_m {_OHMS} length_m length_equivalent_m peak_amp")


def lines_table(
    network: Network, outcomes: list[Outcome], corrections: Corrections, fixed: Collection[str]
) -> pd.DataFrame:
    """Return a row for each line, indexed by key, with its length, R and X, old and corrected.

    A line has the same relative standard deviation as its segment, the run of lines in series that
    it lies in. Lines that stay open or out of service have no figures. `fixed` holds the keys of
    the lines that were not to be changed.
    """
    areas = {ln.key: o.area.name for o in outcomes for ln in (*o.area.lines, *o.area.open_switches)}
    delivered = {line.key: line for outcome in outcomes for line in outcome.case.data.area.lines}
    closed = [line for line in network.open_switches if line.key in delivered]
    idle = {key: name for key, name in network.idle_lines.items() if key not in delivered}
    places: dict[str, tuple[int, str, complex]] = {}
    for number, outcome, k in _numbered_segments(outcomes):
        segment = outcome.case.layout.grid.segments[k]
        free_ohm = (outcome.z_ohm[k] - segment.z_fixed_ohm).trace() / len(segment.phases)
        std_ohm = outcome.impedance_std.segment_ohm[k]
        floor_ohm = 1e-12  # avoids dividing by zero where a segment has no free impedance
        share = complex(
            std_ohm.real / max(abs(free_ohm.real), floor_ohm),
            std_ohm.imag / max(abs(free_ohm.imag), floor_ohm),
        )
        places |= {line.key: (number, "no", 0j) for line in segment.lines}
        place = number, _determined(outcome, k), share
        places |= {line.key: place for line in segment.free_lines}

    def row(line: Line, before: complex, after: complex, mutual: complex) -> tuple:
        """Return one line's row of the table of lines: buses, status, length and impedances.

        `before` and `after` are its recorded and corrected mean self impedance, and `mutual` its
        corrected mean mutual impedance, in ohms.
        """
        number, determined, share = places.get(line.key, (None, "no", complex(np.nan, np.nan)))
        change, now = corrections.lines.get(line.key), delivered.get(line.key, line)
        kept = "fixed" if line.key in fixed or not line.adjustable else "recorded"
        std = complex(share.real * abs(after.real), share.imag * abs(after.imag))
        is_new = line.key in corrections.new_lines
        return (
            line.name, areas.get(line.key, ""), number,
            network.bus_names[now.from_bus], network.bus_names[now.to_bus],
            "drawn" if now.drawn else "estimated" if change else kept, determined,
            0.0 if is_new else line.length_m, line.length_m * (change.stretch if change else 1.0),
            *_impedance_cells(0j if is_new else before, after, std), mutual.real, mutual.imag,
            now.drawn.support if now.drawn else np.nan,
        )  # fmt: skip

    lines = (*network.lines, *closed)
    phases = np.array([len(line.phases) for line in lines])
    recorded, _ = _self_and_mutual_ohm([line.z_ohm for line in lines], phases)
    new_ohm = [corrections.lines.get(line.key, line).z_ohm for line in lines]
    rows = list(map(row, lines, recorded, *_self_and_mutual_ohm(new_ohm, phases)))
    rows += [(name, "", None, "", "", "recorded", "no", *[np.nan] * 11) for name in idle.values()]
    columns = "line area segment from_bus to_bus status determined length_before_m length_m"
    table = _frame(rows, f"{columns} {_OHMS} r_mutual_ohm x_mutual_ohm support").astype(
        {"segment": "Int64"}
    )
    return table.set_axis([*(line.key for line in lines), *idle])


def customers_table(network: Network, outcomes: list[Outcome]) -> pd.DataFrame:
    """Return a row for each customer terminal, with its path R and X before and after correction.

    The path runs from the area's busbar. The table is indexed by customer key, and has the voltage
    from neutral to earth where a neutral is modelled.
    """
    rows, keys, neutral = [], [], []
    for outcome in outcomes:
        data, layout = outcome.case.data, outcome.case.layout
        customers = {c.key: c for c in data.area.customers if c.kind != "area"}
        recorded = outcome.case.as_recorded().layout
        before = recorded.circuit.path_impedance_ohm(recorded.grid.user_model_ohm)[0]
        after = layout.circuit.path_impedance_ohm(outcome.z_ohm)[0]
        to_earth = neutral_volts(outcome.case, outcome.z_ohm)
        for k, load in enumerate(data.loads):
            if load.key in customers:
                path = Path(before[k], after[k], outcome.impedance_std.path_ohm[k])
                path = path.in_series_with(outcome.paths_to_boundary.get(load.port[1]))
                was, now, std = path.before_ohm, path.after_ohm, path.std_ohm
                keys.append(load.key)
                neutral.append([volts[k] for volts in to_earth] if to_earth else [np.nan] * 2)
                rows.append((
                    customers[load.key].name, terminal_label(load.port[1]), now.real,
                    now.imag, std.real, std.imag, was.real, was.imag,
                    outcome.area.name, network.bus_names[load.port[0]], bool(load.meter),
                ))  # fmt: skip
    columns = "customer phase r_ohm x_ohm r_std_ohm x_std_ohm r_before_ohm x_before_ohm"
    table = _frame(rows, f"{columns} area bus metered")
    if np.isfinite(neutral).any():
        table[["neutral_volt", "neutral_std_volt"]] = neutral
    return table.set_axis(pd.Index(keys, dtype=object))


def meters_table(outcomes: list[Outcome]) -> pd.DataFrame:
    """Return a row for each voltage meter and phase, with its estimated offset and noise in volts.

    It also has the number of readings, and the rms error on held-out readings before and after the
    correction.
    """
    rows = []
    for outcome in sorted(
        outcomes, key=_is_section_without_lines
    ):  # the busbar's meter is in several sections
        data, nothing = outcome.case.data, np.full(len(outcome.case.data.voltmeters), np.nan)
        errors = [
            rms(t.residual_volt, 0) if t else nothing
            for t in (outcome.validation.before, outcome.validation.after)
        ]
        learnt, counts = outcome.learnt, np.isfinite(data.volts).sum(axis=0)
        offsets, noise = (learnt.offset_volt, learnt.noise_volt) if learnt else (nothing, nothing)
        rows += [
            (v.meter, v.label, outcome.area.name, int(counts[k]))
            + tuple(values[k] if counts[k] else np.nan for values in (offsets, noise, *errors))
            for k, v in enumerate(data.voltmeters)
            if v.meter
        ]
    columns = "meter phase area readings offset_volt noise_volt rms_before_volt rms_after_volt"
    return _frame(rows, columns).drop_duplicates(["meter", "phase"], ignore_index=True)


def _is_section_without_lines(outcome: Outcome) -> bool:
    """Return whether a subnetwork was cut from a larger area and has no lines, as a lone busbar."""
    return bool(outcome.area.cut_from) and not outcome.area.lines


def areas_table(outcomes: list[Outcome]) -> pd.DataFrame:
    """Return a row for each area that one transformer or source feeds: verdict, counts and errors.

    An area that was estimated in several sections has these combined. One with neither lines nor a
    corrected transformer is left out.
    """
    holder = {c.key: o.area.name for o in outcomes for c in o.area.customers if c.kind == "area"}

    def fed_from(sections: list[Outcome]) -> str:
        """Return the name of the upstream area that feeds the area made of `sections`, or ""."""
        tops = (o.area.supply for o in sections if not o.area.supply.section)
        return next((holder.get(draw_key(top, d.bus), "") for top in tops for d in top.draws), "")

    def row(sections: list[Outcome]) -> tuple:
        """Return one area's table row, with the counts and errors of its sections combined."""
        first, fitted = (
            most_important(sections),
            [section for section in sections if section.learnt],
        )
        trials = [[o.validation.before for o in fitted], [o.validation.after for o in fitted]]
        noise_volt = [section.learnt.noise_volt for section in sections if section.learnt]
        errors_pu = np.max([section.from_source_pu for section in sections], axis=0)
        errors_volt = errors_pu * first.area.supply.nominal_volt
        methods = dict.fromkeys(o.delivery.method for o in sections if o.delivery.method)
        return (
            first.area.name, str(first.verdict), first.judgement.reason, ", ".join(methods),
            sum(len(section.area.lines) for section in sections),
            sum(c.kind != "area" for section in sections for c in section.area.customers),
            max(len(section.solved.steps) if section.solved else 0 for section in sections),
            max((trial.count for trial in trials[1] if trial), default=0),
            np.median(np.concatenate(noise_volt)) if fitted else np.nan,
            *map(_rms_volt, trials), *map(_total_objective, trials),
            errors_volt[0] or np.nan, errors_volt[1],
            mode(section.case.timing.sampling for section in fitted) if fitted else "",
            level_error_volt(sections), fed_from(sections),
        )  # fmt: skip

    columns = "area verdict reason method lines customers steps held_out_steps noise_volt"
    columns += " rms_before_volt rms_after_volt objective_before objective_after"
    columns += " model_error_volt correction_volt voltage_sampling level_error_volt fed_from"
    return _frame(map(row, by_area(outcomes)), columns)


def _rms_volt(trials: list[Trial | None]) -> float:
    """Return the rms of the voltage residuals of several tests on held-out readings, pooled.

    It is NaN if there are no `trials`, or if any is None.
    """
    residuals = [trial.residual_volt.ravel() for trial in trials if trial]
    return rms(np.concatenate(residuals)).item() if trials and all(trials) else np.nan


def _total_objective(trials: list[Trial | None]) -> float:
    """Return the fit's objective on held-out readings, summed over the subnetworks' `trials`.

    It is NaN if there are no trials, or if any is None.
    """
    return sum(trial.objective for trial in trials if trial) if trials and all(trials) else np.nan


def buses_table(network: Network, outcomes: list[Outcome]) -> pd.DataFrame:
    """Return a row for each bus: its area, whether it is that area's busbar, and its x and y.

    An area is the network that one transformer or source feeds. Missing coordinates are NaN. Buses
    without supply are left out, as is a grid connection with no lines and no meter.
    """
    # A grid connection with nothing but transformers on it is no area to speak of.
    shown = [
        o.area
        for o in outcomes
        if o.area.lines or o.area.supply.draws or o.case.data.is_meter.any()
    ]
    areas = {bus: area for area in shown for bus in area.buses}
    rows = [
        (
            name,
            areas[bus].name,
            bus == (areas[bus].cut_from or areas[bus].supply.bus),
            *areas[bus].coordinates.get(bus, (np.nan,) * 2),
        )
        for bus, name in network.bus_names.items()
        if bus in areas
    ]
    return _frame(rows, "bus area is_busbar x y")


def voltages_table(outcomes: list[Outcome]) -> pd.DataFrame:
    """Return a random sample of held-out voltage readings, beside the modelled values.

    These are the recorded and the corrected model's voltages, with the meters' offsets included.
    """
    judged = [
        (outcome, outcome.validation.after) for outcome in outcomes if outcome.validation.after
    ]
    rows: list[tuple] = []
    stamp_of = cache(lambda step: outcomes[0].case.data.times[step].isoformat())  # all share them
    for outcome, after in judged:
        data, named = (
            outcome.case.data,
            [bool(channel.meter) for channel in outcome.case.data.voltmeters],
        )
        cells = np.argwhere(np.isfinite(after.residual_volt) & named)
        count = min(len(cells), MAX_SAMPLED_VOLTAGES // len(judged) + 1)
        step, row = cells[np.sort(np.random.default_rng(0).permutation(len(cells))[:count])].T
        read_volt = data.volts[after.steps[step], row]
        trials: tuple[Trial | None, ...] = (outcome.validation.before, after)
        rows += zip(
            map(stamp_of, after.steps[step].tolist()),
            (data.voltmeters[k].meter for k in row),
            (data.voltmeters[k].label for k in row),
            [outcome.area.name] * count,
            read_volt,
            *(read_volt - (t.residual_volt[step, row] if t else np.nan) for t in trials),
            strict=True,
        )
    return _frame(rows, "time meter phase area measured_volt before_volt after_volt")
