"""Draws a model from readings alone: the public call `draw`."""

from __future__ import annotations

import os
import re
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..adapters.models import Model
from ..adapters.opendss.model import DssModel
from ..adapters.opendss.script import from_text
from ..adapters.pandapower.model import PandapowerModel
from ..errors import InputError, list_names
from ..meters.format import MeterFormat
from ..meters.meter_list import ListedMeter
from ..meters.reader import read_readings
from ..meters.readings import Readings
from ..problem.options import Options
from ..result import Result
from ..survey.survey import Survey
from .calls import estimate_survey, start_run, warn_if_doubtful

BUSBAR, ORIGIN = "busbar", "The drawn model"
LEVEL_TOLERANCE = 0.15  # of the nominal voltage; EN 50160 allows a tenth
_LEVELS = "400 for three phases and neutral, 3x230 for three wires, or 120/240 for split phase"
_AT_BUSBAR = re.compile(r"(bus|transformer|trafo)\..*", re.IGNORECASE)


class _System(NamedTuple):
    """A low-voltage wiring system, and the nominal voltage of a single-phase home in it."""

    wires: str  # "wye", "delta" or "split"
    meter_volt: float  # nominal, across a single-phase home


def draw(
    meters: Any,
    voltage: float | str,
    *,
    format: str = "pandapower",
    busbar_meter: str | None = None,
    accuracy_class: float | Mapping[str, float] = 0.5,
    voltage_limits: tuple[float, float] | None = None,
    meter_format: MeterFormat | None = None,
    progress: bool = False,
) -> tuple[Any, Result]:
    """Infer a model of the network behind one busbar from its homes' readings alone.

    The model has a stiff source at the busbar's mean no-load voltage, a load for each meter, and
    lines that are electrical equivalents. Without a meter at the busbar, the first line holds the
    transformer too.

    Args:
        meters: The readings, as for `estimate`.
        voltage: The voltage level in volts: 400 or "230/400" for three phases and neutral, "3x230"
            for three wires, or "120/240" for a split-phase secondary.
        format: "pandapower" or "opendss". Only OpenDSS holds the last two systems.
        busbar_meter: The name of a meter at the busbar. One called `Bus.` something is taken so.

    The other arguments are those of `estimate`.

    Returns:
        The pandapower net or opendssdirect instance, and the result that says how far to trust it.
    """
    began, options = time.perf_counter(), Options.from_arguments(locals())
    if format not in ("pandapower", "opendss"):
        raise InputError(f"format={format!r} is not known. Choose pandapower or opendss.")
    with start_run(None, None, None, progress) as work:
        readings = _with_busbar_named(read_readings(meters, meter_format), busbar_meter)
        homes = [name for name in dict.fromkeys(readings.meters) if name != f"Bus.{BUSBAR}"]
        system = _parse_system(voltage, readings)
        listed = [ListedMeter(name, "", BUSBAR) for name in homes]
        inputs = (Path(meters).resolve(),) if isinstance(meters, str | os.PathLike) else ()
        source_pu = 1.0
        for _ in range(2):  # the first run gives the source's level
            model = _bare_model(system, source_pu, format)
            survey = Survey(model, readings, options, listed)
            result = estimate_survey(survey, options, work, inputs, began)[0]
            source_pu += round((result.summary["level_error_volt"] or 0) / _phase_volt(system), 5)
    warn_if_doubtful(result)
    return result._applied_to(model), result


def _with_busbar_named(readings: Readings, busbar_meter: str | None) -> Readings:
    """Return the readings with the busbar's meter renamed to `Bus.busbar`, the model's only bus.

    With `busbar_meter` None, any meter named like a bus or a transformer is taken. Raises
    InputError if the named meter does not exist.
    """
    if busbar_meter is not None and busbar_meter not in readings.meters:
        raise InputError(
            f"{readings.origin}: has no meter {busbar_meter!r}. Give one of "
            f"{list_names(list(dict.fromkeys(readings.meters)))} as the busbar's."
        )
    at_busbar = (
        {busbar_meter} if busbar_meter else set(filter(_AT_BUSBAR.fullmatch, readings.meters))
    )
    names = tuple(f"Bus.{BUSBAR}" if name in at_busbar else name for name in readings.meters)
    return replace(readings, meters=names)


def _read_volt(readings: Readings) -> np.ndarray:
    """Return the voltage readings in volts, [step, channel]; NaN where not positive or per unit."""
    return np.where((readings.v_volt > 0) & ~readings.v_per_unit, readings.v_volt, np.nan)


def _parse_system(voltage: float | str, readings: Readings) -> _System:
    """Parse a voltage level such as 400, "3x230" or "120/240" into a wiring and a home's voltage.

    A plain number is the line-to-line voltage, or the phase voltage if only that suits the
    readings. Raises InputError if the level is not understood, or disagrees with the median
    reading.
    """
    text = re.sub(r"\s|v$", "", str(voltage).lower())
    if not (found := re.fullmatch(r"(3[x×])?(\d+(?:\.\d*)?)(?:[/y]+(\d+))?", text)):
        raise InputError(f"The voltage level {voltage!r} is not known. Give {_LEVELS}.")
    low, high = sorted(float(volt) for volt in (found[2], found[3] or found[2]))
    if found[1] and low == high:
        choices = [_System("delta", high)]
    elif high == 2 * low:
        choices = [_System("split", high)]
    else:
        choices = [_System("wye", high / np.sqrt(3)), _System("wye", low)]
    volts = _read_volt(readings)
    read_volt = float(np.nanmedian(volts)) if np.isfinite(volts).any() else choices[0].meter_volt
    for system in choices:
        bases = (1, 0.5) if system.wires == "split" else (1,)
        if low and any(
            abs(read_volt / system.meter_volt / base - 1) < LEVEL_TOLERANCE for base in bases
        ):
            return system
    raise InputError(
        f"{readings.origin}: its voltages are about {read_volt:.0f} V, which the level {voltage} "
        f"does not give a home. Give {_LEVELS}."
    )


def _phase_volt(system: _System) -> float:
    """Return the system's nominal phase voltage, to which the volts in a result refer.

    That is a home's voltage, divided by sqrt(3) in a three-wire system.
    """
    return system.meter_volt / (np.sqrt(3) if system.wires == "delta" else 1)


def _bare_model(system: _System, source_pu: float, model_format: str) -> Model:
    """Return a pandapower or OpenDSS model that holds only a busbar with a stiff source.

    Raises InputError for pandapower unless `system` has three phases and neutral.
    """
    kv = system.meter_volt / 1000 * (np.sqrt(3) if system.wires == "wye" else 1)
    frequency_hz = 60 if kv < 0.22 or system.wires == "split" else 50  # as in North America
    if model_format == "pandapower":
        import pandapower

        if system.wires != "wye":
            raise InputError("pandapower holds three phases and neutral only. Choose opendss.")
        net = pandapower.create_empty_network(f_hz=frequency_hz)
        bus = pandapower.create_bus(net, round(kv, 4), name=BUSBAR)
        stiff = {"s_sc_max_mva": 1e4, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}
        pandapower.create_ext_grid(net, bus, source_pu, **stiff)
        return PandapowerModel(net, ORIGIN, False, from_file=True)
    wiring = {"wye": "", "delta": f" bus2={BUSBAR}.4.4.4", "split": " phases=1"}[system.wires]
    base_kv = kv * (np.sqrt(3) if system.wires == "split" else 1)
    script = (
        f"Clear\nSet DefaultBaseFrequency={frequency_hz}\nNew Circuit.drawn bus1={BUSBAR}{wiring}"
        f" basekv={kv:.4g} pu={source_pu} r1=1e-6 x1=1e-6 r0=1e-6 x0=1e-6\n"
        + f"New Reactor.star_point phases=1 bus1={BUSBAR}.4 r=1e6 x=0\n" * (system.wires == "delta")
        + f"Set VoltageBases=[{base_kv:.4g}]\nCalcVoltageBases"
    )
    return DssModel(from_text(script, ORIGIN), ORIGIN)
