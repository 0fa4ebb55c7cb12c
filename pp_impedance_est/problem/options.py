"""The user's choices, checked once."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

from ..errors import InputError
from ..network.tables import Network
from .errors.loss import LOSSES
from .timing import SAMPLINGS
from .unknowns.parameters import METHODS
from .unknowns.structure import Structure

# A voltage limit under this is in per unit: no limit reaches 2 pu, and no supply is under 2 V.
PER_UNIT_BELOW = 2.0
CHOICES = {
    "method": ("auto", *METHODS),
    "engine": ("native", "pyomo"),
    "source": ("auto", "fixed"),
    "preset": (None, "paper"),
    "loss": (None, *LOSSES),
    "voltage_sampling": ("auto", *SAMPLINGS),
}


def _checked_limits(given: Any) -> tuple[tuple[float, float] | None, str]:
    """Return ((low, high), "") for valid voltage limits, or else (None, an error message).

    Valid limits are two positive, rising numbers, both in volts or both in per unit (under 2).
    Those in per unit must enclose 1.
    """
    remedy = "Give a low and a high one in volts, like 207 253, or per unit, like 0.9 1.1."
    try:
        low, high = map(float, () if isinstance(given, str) else given)
    except (TypeError, ValueError):
        return None, f"The voltage limits {given!r} are not two numbers. {remedy}"
    named = f"The voltage limits {low:g} and {high:g}"
    if not 0 < low < high < float("inf"):
        return None, f"{named} are not positive and rising. {remedy}"
    if low < PER_UNIT_BELOW <= high:
        return None, f"{named} mix per unit and volts. {remedy}"
    if high < PER_UNIT_BELOW and not low <= 1 <= high:
        return None, f"{named} per unit leave out the nominal voltage. {remedy}"
    return (low, high), ""


@dataclass(frozen=True, kw_only=True)
class Options:
    """The validated options of an estimation. `estimate` documents each of them."""

    method: str = "auto"
    engine: str = "native"
    source: str = "auto"
    steps: int | str | None = None
    preset: str | None = None
    loss: str | None = None
    structure: Sequence[Structure] = ()
    fix: Sequence[str] = ()
    accuracy_class: float | Mapping[str, float] = 0.5
    identify_phases: bool = True
    mend_topology: bool = True
    correct_transformers: bool = True
    voltage_sampling: str = "auto"
    catalogue: str | None = None
    write_types: bool = False
    meter_list: Any = None
    voltage_limits: tuple[float, float] | None = None
    skip_unknown_meters: bool = False
    solver: str = "pounce"
    warm_start: bool = False

    def __post_init__(self) -> None:
        """Normalise paths and sequences, and raise InputError listing every invalid option."""
        faults = [
            f"{name}={getattr(self, name)!r} is not known. Choose from "
            f"{', '.join(filter(None, choices))}."
            for name, choices in CHOICES.items()
            if getattr(self, name) not in choices
        ]
        counted = isinstance(self.steps, Integral) and self.steps >= 1
        if not counted and self.steps not in (None, "search"):
            faults.append(f"steps={self.steps!r} is not a count. Give 1 or more, or 'search'.")
        given = self.accuracy_class
        for value in given.values() if isinstance(given, Mapping) else [given]:
            # No meter is off by over 20%, so a larger number is a mistake.
            if not isinstance(value, Real) or not 0 < float(value) <= 20:
                faults.append(f"The accuracy class {value!r} is no percentage. Give one like 0.5.")
        if isinstance(self.catalogue, os.PathLike):  # a file named "model" stays a file
            object.__setattr__(self, "catalogue", os.path.abspath(self.catalogue))
        if not isinstance(self.catalogue, str | None):
            faults.append("catalogue must be the path of a file, or 'model'.")
        if isinstance(self.solver, os.PathLike):
            object.__setattr__(self, "solver", os.path.abspath(os.path.expanduser(self.solver)))
        if not isinstance(self.solver, str):
            faults.append("solver must be 'pounce', 'ipopt' or the path of an Ipopt executable.")
        if isinstance(self.meter_list, os.PathLike):
            object.__setattr__(self, "meter_list", os.fspath(self.meter_list))
        if self.voltage_limits is not None:
            limits, fault = _checked_limits(self.voltage_limits)
            object.__setattr__(self, "voltage_limits", limits)
            faults += [fault] * bool(fault)
        if self.write_types and self.catalogue is None:
            faults.append("Writing types needs a catalogue. Give a file or 'model' as catalogue.")
        for name, kind in (("structure", Structure), ("fix", str)):
            items = getattr(self, name)
            items = (items,) if isinstance(items, kind) or not hasattr(items, "__iter__") else items
            object.__setattr__(self, name, tuple(items))
            if not all(isinstance(item, kind) for item in getattr(self, name)):
                faults.append(f"{name} must hold only items of type {kind.__name__}.")
        if faults:
            raise InputError(*faults)
        bounded = any(structure.length_factor for structure in self.structure)
        if bounded and self.method not in ("auto", "lle"):
            raise InputError(
                f"Length bounds do not apply to method {self.method}. Use lle, or drop them."
            )

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Options:
        """Build the options from a call's arguments, ignoring arguments that are not options."""
        return cls(
            **{
                field.name: arguments[field.name]
                for field in fields(cls)
                if field.name in arguments
            }
        )

    def with_keys(self, network: Network, origin: str) -> Options:
        """Return the options with the user's line names replaced by the network's line keys.

        Raise InputError for each line or meter name that the model lacks; `origin` names the model
        in the message. Names of lines that are open or out of service are dropped silently.
        """
        idle = {name.lower() for name in (*network.idle_lines, *network.idle_lines.values())}
        lines = {line.key for line in network.lines}
        faults = []

        def line_keys(names: Sequence[str]) -> tuple[str, ...]:
            """Return the keys of the lines with these names, noting a fault for unknown names.

            Names of lines that are open or out of service are dropped silently.
            """
            found = []
            for name in map(str, names):
                spellings = (name.lower(), f"line.{name.lower()}")
                matches = [
                    key for s in spellings for key in network.aliases.get(s, ()) if key in lines
                ]
                if not matches and idle.isdisjoint(spellings):
                    faults.append(f"{origin}: has no line {name!r}. Correct the name.")
                found += matches
            return tuple(found)

        structures = [
            s if s.lines is None else replace(s, lines=line_keys(s.lines)) for s in self.structure
        ]
        resolved = replace(self, fix=line_keys(self.fix), structure=structures)
        if isinstance(self.accuracy_class, Mapping):
            faults += [
                f"{origin}: has no meter {meter!r} to give an accuracy class. Correct the name."
                for meter in self.accuracy_class
                if meter != "*" and meter.lower() not in network.aliases
            ]
        if faults:
            raise InputError(*faults)
        return resolved
