"""Loads a user's model behind one interface, whichever format it came in."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from ..errors import InputError
from .foreign import refuse_foreign
from .opendss import live as dss_live
from .opendss.model import DssModel, Tables
from .opendss.script import read_script
from .pandapower import reader as pp_reader
from .pandapower.model import PandapowerModel

__all__ = ["Model", "Tables", "load_model"]

Model = DssModel


def load_model(source: Any, stiff_grid: bool = False, earth_currents: bool = True) -> Model:
    """Return the Model of a pandapower net, a running OpenDSS instance, or a file of either.

    With `stiff_grid`, a pandapower net's external grids get no positive-sequence impedance. Without
    `earth_currents`, OpenDSS lines with an earthed neutral are reduced to 3 x 3 phase matrices, as
    some saved results have them. Raises InputError for a faulty model or any other kind of input.
    """
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        refuse_foreign(path)
        if not path.is_file() or path.suffix.lower() == ".zip":
            fault = "is a folder or an archive" if path.exists() else "there is no such file"
            raise InputError(
                f"{path}: {fault}. Give an OpenDSS master script, or a pandapower net as .json "
                "or .xlsx."
            )
        if path.suffix.lower() in (".json", ".xlsx"):
            return PandapowerModel(pp_reader.load_net(path), str(path), stiff_grid, from_file=True)
        if path.suffix.lower() in (".p", ".pkl", ".pickle", ".csv", ".parquet"):
            raise InputError(
                f"{path}: is not a model that can be read. Give the model first, as .dss, .json "
                "or .xlsx, and the readings second."
            )
        return DssModel(read_script(path), str(path), None, earth_currents)
    if isinstance(source, dict) and "bus" in source and "ext_grid" in source:
        return PandapowerModel(source, "The net", stiff_grid, from_file=False)
    if (engine := dss_live.as_engine(source)) is not None:
        return DssModel(dss_live.live_script(engine), dss_live.ORIGIN, engine, earth_currents)
    raise InputError(
        f"A {type(source).__name__} is not a model. Give a pandapower net, an opendssdirect "
        "instance, or the path of a .dss, .json or .xlsx file."
    )
