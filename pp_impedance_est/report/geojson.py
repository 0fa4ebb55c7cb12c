"""Exports a result's lines and findings as GeoJSON, in the coordinates that the model has."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..tables.public import ResultTables
from . import findings

Feature = dict[str, Any]


def geojson_files(result: ResultTables) -> dict[str, str]:
    """Return the texts of `lines.geojson` and `findings.geojson` for a GIS, by file name.

    The first has the lines, and the second a point for each fault or correction found. Those that
    lack bus coordinates are left out, and the dict is empty if no bus has any.
    """
    buses = result.buses.dropna(subset=["x", "y"])
    if buses.empty:
        return {}
    bus_xy = dict(zip(buses["bus"], buses[["x", "y"]].to_numpy(float).tolist(), strict=True))
    lines = (
        _feature("LineString", [bus_xy[row["from_bus"]], bus_xy[row["to_bus"]]], row)
        for row in _records(result.lines)
        if row["from_bus"] in bus_xy and row["to_bus"] in bus_xy
    )
    points = (
        _feature("Point", np.mean(known, axis=0).tolist(), {"finding": finding, **row})
        for finding, row, at in _findings(result)
        if (known := [bus_xy[bus] for bus in at if bus in bus_xy])
    )
    return {
        f"{name}.geojson": json.dumps({"type": "FeatureCollection", "features": list(features)})
        for name, features in (("lines", lines), ("findings", points))
    }


def _feature(kind: str, coordinates: list, properties: dict[str, Any]) -> Feature:
    """Return a GeoJSON feature whose geometry is of type `kind`, such as "Point"."""
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return a table's rows as dicts of JSON types, with None for what is missing."""
    return json.loads(table.to_json(orient="records", double_precision=8))


def _findings(result: ResultTables) -> Iterator[tuple[str, dict[str, Any], list[str]]]:
    """Yield (kind, table row, buses) for each fault or correction found, to place it on a map.

    Its point on the map is the centre of those buses.
    """
    lines, customers = result.lines, result.customers
    bus_of = dict(zip(customers["customer"].astype(str).str.lower(), customers["bus"], strict=True))

    def end_buses(names: str) -> list[str]:
        """Return the buses at both ends of the lines in a space-separated list of names."""
        named = lines[findings.listed_in(lines["line"], names)]
        return [*named["from_bus"], *named["to_bus"]]

    for row in _records(result.changes):
        yield row["kind"], row, end_buses(row["lines"])
    for row in _records(result.topology_changes):
        yield row["kind"], row, end_buses(row["element"])
    for row in _records(result.unmetered_demand):
        yield "unmetered demand", row, [row["bus"]]
    for row in _records(result.phase_changes):
        yield "phase", row, [bus_of.get(str(row["customer"]).lower(), "")]
    for row in _records(findings.meter_findings(result)[0]):
        yield "suspect meter", row, [bus_of.get(str(row["meter"]).lower(), "")]
    for row in _records(result.transformers[result.transformers["written"].astype(bool)]):
        yield "transformer", row, [row["area"]]
    for row in _records(findings.significant_corrections(result)[list(result.segments)]):
        yield "resistance", row, [row["from_bus"], row["to_bus"]]
