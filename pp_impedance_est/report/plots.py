"""Plots of a result. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

from .drawing.boxes import impedance_error_boxes, power_flow_error_boxes
from .drawing.charts import corrections, path_resistance, voltage_fit
from .drawing.map_plot import feeder_map

__all__ = [
    "corrections",
    "feeder_map",
    "impedance_error_boxes",
    "path_resistance",
    "power_flow_error_boxes",
    "voltage_fit",
]
