"""The report's plots as SVG images to embed."""

from __future__ import annotations

import base64
import io
import threading
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from ...tables.public import ResultTables
from .. import plots
from . import style
from .charts import MOST_NAMED_CUSTOMERS

_SETTINGS: dict[Any, Any] = {
    "svg.fonttype": "none",  # the browser sets the text: quicker, smaller and in any script
    "svg.hashsalt": "report",  # the same result gives the same file
    "font.size": 9,
    "font.sans-serif": ["Arial", "Helvetica", "Liberation Sans", "DejaVu Sans"],
    "text.color": style.INK,
    "axes.edgecolor": style.LIGHT_GREY,
    "axes.labelcolor": style.INK,
    "axes.formatter.useoffset": False,
    "xtick.major.size": 0,
    "ytick.major.size": 0,
}
_WIDTH_INCH, _RASTER_DPI = 10.0, 170
_LOCK = threading.Lock()  # settings are shared, and two threads would restore each other's


def report_images(result: ResultTables, corrections: int) -> dict[str, str]:
    """Data addresses by plot name. `corrections` is the number of rows that chart will have."""
    crowded = len(result.segments) > 250 or len(result.areas) > 4
    sparse, named = len(result.segments) < 25, len(result.customers) <= MOST_NAMED_CUSTOMERS
    # Size, then left, bottom, right and top margins. A layout engine would draw everything twice.
    frames_inch: dict[Callable[..., Any], tuple[float, ...]] = {
        plots.feeder_map: (
            _WIDTH_INCH,
            8.5 if crowded else 3.6 if sparse else 5.8,
            0.1,
            0.45,
            2.1,
            0.1,
        ),
        plots.corrections: (_WIDTH_INCH, 0.95 + 0.24 * corrections, 2.4, 0.45, 0.2, 0.3),
        plots.path_resistance: (_WIDTH_INCH, 3.6, 0.7, 0.9 if named else 0.45, 0.2, 0.3),
        plots.voltage_fit: (4.8, 4.0, 0.7, 0.45, 0.15, 0.3),
    }
    defaults: dict[Any, Any] = {
        k: v for k, v in matplotlib.rcParamsDefault.items() if k != "backend"
    }
    with _LOCK, matplotlib.rc_context(defaults | _SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has more fonts
        return {plot.__name__: _image(plot, result, *frame) for plot, frame in frames_inch.items()}


def _image(plot: Callable[..., Any], result: ResultTables, *frame_inch: float) -> str:
    width, height, left, bottom, right, top = frame_inch
    figure = Figure((width, height), dpi=_RASTER_DPI)
    inner = (1 - (left + right) / width, 1 - (bottom + top) / height)
    plot(result, figure.add_axes((left / width, bottom / height, *inner)))
    svg = io.BytesIO()
    FigureCanvasSVG(figure).print_svg(svg, metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
