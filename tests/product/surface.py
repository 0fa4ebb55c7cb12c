"""Describes what programs can depend on. released.json is this description of the last release."""

import inspect
import json

import pandas as pd

import pp_impedance_est as pie
from pp_impedance_est.cli import main

TABLES = (
    "lines segments customers meters suspects phase_changes areas buses voltages truth_errors "
    "topology_changes changes change_series unmetered_demand"
)


def calls():
    """By public name: the parameters as they are declared, without annotations."""
    named = {name: getattr(pie, name) for name in pie.__all__}
    named |= {f"plots.{name}": getattr(pie.plots, name) for name in pie.plots.__all__}
    named |= {f"Result.{name}": getattr(pie.Result, name) for name in ("apply", "save", "state")}

    def declared(member):
        if not (inspect.isfunction(member) or member in (pie.MeterFormat, pie.Structure)):
            return []
        return [
            "*" * (p.kind == p.KEYWORD_ONLY) + str(p.replace(annotation=p.empty))
            for p in inspect.signature(member).parameters.values()
        ]

    return {name: declared(member) for name, member in named.items()}


def commands():
    """By command: its arguments, flags and the choices of each flag."""

    def words(parameter):
        flags = [*parameter.opts, *parameter.secondary_opts]
        return flags + [f"{flags[0]}={c}" for c in getattr(parameter.type, "choices", ())]

    return {
        name: " ".join(word for parameter in command.params for word in words(parameter))
        for name, command in main.commands.items()
    }


def outputs(result, folder):
    """The files of a saved result, and the columns and keys in them."""

    def keys(data, prefix=""):
        for key, value in data.items():
            yield prefix + key
            if isinstance(value, dict):
                yield from keys(value, f"{prefix}{key}.")

    return {
        "files": " ".join(sorted(path.name for path in folder.iterdir())),
        "summary.json": " ".join(keys(json.loads((folder / "summary.json").read_text()))),
        **{path.name: " ".join(pd.read_csv(path)) for path in sorted(folder.glob("*.csv"))},
        **{name: " ".join(getattr(result, name)) for name in TABLES.split()},
    }
