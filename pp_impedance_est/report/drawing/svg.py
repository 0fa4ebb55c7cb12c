"""Draws a picture as SVG. Importing Matplotlib alone takes longer than all the report's figures."""

from __future__ import annotations

import base64
from html import escape

import numpy as np

from . import style
from .picture import Caption, Curve, Dots, Picture, Scale, Tag

# All lengths are in points. The browser sets the text, so its width is a generous guess.
FONT_PT, LETTER_PT, ROW_PT = 9, 4.9, 15
BESIDE_PT, KEY_PT = 165, 24  # the width of a legend beside the plot, and of an entry's sample
WIDE_PT, NARROW_PT = 720, 270  # to fill a desktop's page and a phone's screen
# SVG paths of the markers, each from its centre, for a radius of `r` and a diameter of `d`.
_MARKERS = {
    "o": "m-{r} 0a{r} {r} 0 1 0 {d} 0a{r} {r} 0 1 0-{d} 0",
    "s": "m-{r}-{r}h{d}v{d}h-{d}z",
    "D": "m0-{r}l{r} {r}l-{r} {r}l-{r}-{r}z",
    "^": "m0-{r}l{r} {d}h-{d}z",
    "x": "m-{r}-{r}l{d} {d}m0-{d}l-{d} {d}",
    "_": "m-{r} 0h{d}",
}


def data_uri(picture: Picture, width_pt: int) -> str:
    """Return a picture as a base64 `data:` URI of an SVG image, to embed in an HTML page."""
    return f"data:image/svg+xml;base64,{base64.b64encode(svg(picture, width_pt).encode()).decode()}"


def svg(picture: Picture, width_pt: int) -> str:
    """Return a picture as an SVG document of this width, with its axes and legend.

    The height follows from the picture's size, and from what its legend and labels need.
    """
    if picture.why_empty:
        return _document(
            width_pt, 40, [_text_element(width_pt / 2, 20, picture.why_empty, "middle")]
        )
    beside = bool(picture.legend_title) and width_pt > 3 * BESIDE_PT
    legend, legend_pt = _legend(picture, width_pt - BESIDE_PT if beside else 0, width_pt, beside)
    points = np.concatenate([np.reshape(mark.xy, (-1, 2)) for mark in picture.marks])
    limits = np.array(
        [_limits(scale, points[:, k]) for k, scale in enumerate((picture.x, picture.y))]
    )
    max_letters = int(0.36 * width_pt / LETTER_PT)  # names leave most of the width to the plot
    y_ticks = {k: style.shorten(v, max_letters) for k, v in _ticks(picture.y, limits[1], 5).items()}
    x_ticks = _ticks(picture.x, limits[0], width_pt // 90 + 1)
    slant_pt = 0.7 * _width_pt(*x_ticks.values()) if picture.x.slanted else 0
    left = max(_width_pt(*y_ticks.values()) + 6 + ROW_PT * bool(picture.y.label), slant_pt, 10)
    right, top = width_pt - 14 - BESIDE_PT * beside, 10 if beside else legend_pt + 6
    height = 72 * picture.size_inch[1] - 50
    height = height if picture.y.names else min(height, 1.15 * (right - left))
    corner, size = np.array([left, top + height]), np.array([right - left, -height])
    if picture.to_scale:
        half = np.abs(size) * (np.ptp(limits, axis=1) / np.abs(size)).max() / 2
        limits = limits.mean(axis=1, keepdims=True) + np.c_[-half, half]

    def to_points(xy: np.ndarray) -> np.ndarray:
        """Return data coordinates [..., 2] as SVG coordinates in points, with y running down."""
        return corner + size * (xy - limits[:, 0]) / (limits[:, 1] - limits[:, 0])

    parts, bottom = [], top + height
    for value, name in x_ticks.items():
        x = to_points(np.array([value, 0]))[0]
        parts += [_path_element(f"M{x:.1f} {top}V{bottom}", style.GRID)] * picture.x.grid
        anchor, angle = ("end", -45) if picture.x.slanted else ("middle", 0)
        parts.append(_text_element(x, bottom + 9, name, anchor, angle))
    for value, name in y_ticks.items():
        y = to_points(np.array([0, value]))[1]
        parts += [_path_element(f"M{left} {y:.1f}H{right}", style.GRID)] * picture.y.grid
        parts.append(_text_element(left - 5, y, name, "end"))
    parts += [_path_element(f"M{left} {bottom}H{right}", style.LIGHT_GREY)] * bool(x_ticks)
    parts += [_path_element(f"M{left} {top}V{bottom}", style.LIGHT_GREY)] * bool(y_ticks)
    parts.append(_text_element(7, top + height / 2, picture.y.label, "middle", -90))
    bottom += slant_pt + ROW_PT * (bool(x_ticks) + bool(picture.x.label))
    middle = min((left + right) / 2, width_pt - _width_pt(picture.x.label) / 2)
    parts.append(_text_element(middle, bottom - 6, picture.x.label, "middle"))
    parts += [_mark_elements(mark, to_points(mark.xy)) for mark in picture.marks]
    return _document(width_pt, max(bottom + 6, legend_pt), [*parts, *legend])


def _document(width_pt: float, height_pt: float, parts: list[str]) -> str:
    """Return the SVG elements in `parts` wrapped in an <svg> root with the report's font."""
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width_pt}pt" height="{height_pt:.0f}pt" '
        f'viewBox="0 0 {width_pt} {height_pt:.0f}" font-family="Arial,Helvetica,sans-serif" '
        f'font-size="{FONT_PT}" fill="{style.INK}" stroke-linejoin="round">{"".join(parts)}</svg>'
    )


def _width_pt(*texts: str) -> float:
    """Return the estimated printed width of the longest text, in points."""
    return LETTER_PT * max(map(len, texts), default=0)


def _limits(scale: Scale, values: np.ndarray) -> tuple[float, float]:
    """Return an axis's (low, high): its given limits, or the values' range with a margin."""
    if scale.limits:
        return scale.limits
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (0, 1)
    margin = 0.07 * (high - low) or 1
    return low - margin, high + margin


def _ticks(scale: Scale, limits: np.ndarray, count: int) -> dict[float, str]:
    """Return an axis's tick labels by position: its names, or up to about `count` round numbers.

    An axis with neither tick names nor a label is hidden, and gets no ticks.
    """
    if scale.names or not scale.label:
        return scale.names or {}
    min_step = np.ptp(limits) / (count + 1)
    steps = 10 ** np.floor(np.log10(min_step)) * np.array([1, 2, 5, 10])
    step = steps[steps >= min_step][0]
    multiples = range(int(np.ceil(limits.min() / step)), int(limits.max() // step) + 1)
    return {k * step: f"{k * step:,.8g}".replace("-", "−") for k in multiples}


def _text_element(
    x: float, y: float, text: str, anchor: str = "start", angle: int = 0, attributes: str = ""
) -> str:
    """Return an SVG <text> element at (x, y), turned by `angle` degrees, or "" for no text."""
    place = f'transform="translate({x:.1f} {y:.1f}) rotate({angle})" dy=".35em"'
    return (
        f'<text {place} text-anchor="{anchor}" {attributes}>{escape(text)}</text>' if text else ""
    )


def _path_element(
    path: str, colour: str, width_pt: float = 0.8, attributes: str = 'fill="none"'
) -> str:
    """Return an SVG <path> element that strokes `path`, with further `attributes` as given."""
    return f'<path d="{path}" stroke="{colour}" stroke-width="{width_pt:.2g}" {attributes}/>'


def _mark_elements(mark: Curve | Dots | Tag | Caption, xy_pt: np.ndarray) -> str:
    """Return the SVG elements of one curve, set of dots, tag or caption, placed at `xy_pt`."""
    if isinstance(mark, Caption):
        return _text_element(xy_pt[0], xy_pt[1] - 9, mark.text, attributes='font-weight="bold"')
    if isinstance(mark, Tag):
        end = xy_pt + mark.offset_pt * [1, -1]
        ink, ground = (mark.colour, "#fff") if mark.hollow else ("#fff", mark.colour)
        circle = "M{:.1f} {:.1f}".format(*end) + _MARKERS["o"].format(r=6.5, d=13)
        leader = "M{:.1f} {:.1f}L{:.1f} {:.1f}".format(*xy_pt, *end)
        return (
            _path_element(leader, mark.colour)
            + _path_element(circle, mark.colour, attributes=f'fill="{ground}"')
            + _text_element(
                end[0], end[1], mark.text, "middle", attributes=f'fill="{ink}" font-size="8"'
            )
        )
    known = np.isfinite(xy_pt).all(axis=1)
    if isinstance(mark, Curve):
        verbs = np.where(np.r_[False, known][:-1], "L", "M")[known].tolist()
        steps = (
            f"{v}{x:.1f} {y:.1f}" for v, (x, y) in zip(verbs, xy_pt[known].tolist(), strict=True)
        )
        dashes = f'stroke-dasharray="{2 * mark.width_pt:.2g}"'
        attributes = dashes if mark.dashed else 'stroke-linecap="round"'
        return _path_element(
            "".join(steps), mark.colour, mark.width_pt, f'fill="none" {attributes}'
        )
    # Dots within half a point look the same, so only one of them is written.
    spots = dict.fromkeys(f"M{x:g} {y:g}" for x, y in ((2 * xy_pt[known]).round() / 2).tolist())
    if mark.marker == "o" and not mark.hollow:  # a stroke of no length is the shortest dot
        return _path_element(
            "h0".join([*spots, ""]), mark.colour, mark.size_pt, 'stroke-linecap="round"'
        )
    shape = _MARKERS[mark.marker].format(r=f"{mark.size_pt / 2:.2f}", d=f"{mark.size_pt:.2f}")
    fill = "none" if mark.hollow else mark.colour
    return _path_element(shape.join([*spots, ""]), mark.colour, 1, f'fill="{fill}"')


def _legend(picture: Picture, left: float, right: float, beside: bool) -> tuple[list[str], float]:
    """Return the SVG elements of a picture's legend, and the y of its lower edge in points.

    A legend `beside` the plot is one column; any other has rows that wrap from `left` to `right`.
    """
    parts, x, y = [], left, ROW_PT / 2
    for row in picture.legend_title.splitlines():
        parts.append(_text_element(x, y, row))
        y += ROW_PT
    for mark in picture.marks:
        if isinstance(mark, Curve | Dots) and mark.label:
            width_pt = KEY_PT + _width_pt(mark.label) + 4
            if x > left and (beside or x + width_pt > right):
                x, y = left, y + ROW_PT
            if isinstance(mark, Curve):
                parts.append(_mark_elements(mark, np.array([[x + 4, y], [x + KEY_PT - 8, y]])))
            else:
                sample = mark._replace(size_pt=max(mark.size_pt, 4))
                parts.append(_mark_elements(sample, np.array([[x + KEY_PT / 2 - 2, y]])))
            parts.append(_text_element(x + KEY_PT - 2, y, mark.label))
            x += width_pt
    return parts, y + ROW_PT / 2
