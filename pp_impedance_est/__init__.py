"""Corrects the line impedances of pandapower and OpenDSS models from smart-meter readings."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__
from .errors import ConvergenceError, ImpedanceError, InputError

if TYPE_CHECKING:
    from .api.calls import build_model, estimate, validate
    from .api.from_nothing import draw
    from .fleet import estimate_fleet
    from .meters.format import MeterFormat
    from .problem.unknowns.structure import Structure
    from .report import plots
    from .result import Result, Validation, load_result
    from .simulation.readings import simulate

# Imported on first use, so that the command line answers at once.
_HOMES = {
    "MeterFormat": "meters.format",
    "Result": "result",
    "Structure": "problem.unknowns.structure",
    "Validation": "result",
    "build_model": "api.calls",
    "draw": "api.from_nothing",
    "estimate": "api.calls",
    "estimate_fleet": "fleet",
    "load_result": "result",
    "simulate": "simulation.readings",
    "validate": "api.calls",
}

__all__ = [
    "ConvergenceError",
    "ImpedanceError",
    "InputError",
    "MeterFormat",
    "Result",
    "Structure",
    "Validation",
    "__version__",
    "build_model",
    "draw",
    "estimate",
    "estimate_fleet",
    "load_result",
    "plots",
    "simulate",
    "validate",
]


def __getattr__(name: str) -> Any:
    """Import a public name at its first use, so that importing the package is quick."""
    if name == "plots":
        return import_module(".report.plots", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    """Return the public names, imported yet or not."""
    return __all__
