"""What a user knows about the shape of impedance matrices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

from ...errors import InputError

Range = tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class Structure:
    """Constraints of Vanin et al., section II, for all lines or for those named in `lines`.

    A constraint on a line holds for the whole segment that the line is merged into. Ranges are
    (lowest, highest). Matrices are always symmetric and positive semi-definite.
    """

    lines: Sequence[str] | None = None
    length_factor: Range | None = None  # times the recorded length; for method "lle"
    non_negative: bool = False  # every entry of R and X
    diagonally_dominant: bool = False  # R and X each
    equal_diagonal: bool = False
    equal_off_diagonal: bool = False
    rx_self: Range | None = None  # R / X of the diagonal entries
    rx_mutual: Range | None = None  # R / X of the other entries
    r_self_to_mutual: Range | None = None
    x_self_to_mutual: Range | None = None

    def __post_init__(self) -> None:
        """Normalise the lines and ranges, and raise InputError for every invalid range."""
        if isinstance(self.lines, str):
            object.__setattr__(self, "lines", (self.lines,))
        faults = []
        for field in fields(self):
            value = getattr(self, field.name)
            if value is None or not str(field.type).startswith("Range"):
                continue
            try:
                lowest, highest = map(float, value)
            except (TypeError, ValueError):
                lowest = highest = float("nan")
            if not 0 <= lowest <= highest < float("inf") or highest == 0:
                faults.append(
                    f"The bounds {field.name}={value!r} are contradictory. Give two finite "
                    "numbers, with 0 <= lowest <= highest."
                )
            object.__setattr__(self, field.name, (lowest, highest))
        if faults:
            raise InputError(*faults)


def paper_structure(method: str, is_service: bool) -> Structure:
    """Return the constraints that Vanin et al. put on a line's impedance under this `method`.

    "lle" gets only a range for the length. The others get non-negative entries and ranges of R/X;
    those with mutual terms also get diagonal dominance and ranges of self over mutual. `is_service`
    marks a line to a single customer. The values are from the paper's table I and section III-A,
    with its alpha 3 and alpha 4 put in order.
    """
    rx_self = (8.96, 16.0) if is_service else (1.1, 35.0)
    if method == "lle":
        return Structure(length_factor=(0.01, 2.0))
    if method == "diagonal":
        return Structure(non_negative=True, rx_self=rx_self)
    if method == "transposed":
        return Structure(
            non_negative=True,
            diagonally_dominant=True,
            rx_self=rx_self,
            rx_mutual=(2.0, 130.0),
            r_self_to_mutual=(2.0, 70.0),
            x_self_to_mutual=(14.0, 50.0),
        )
    loose = (0.01, 1000.0)
    return Structure(
        non_negative=True,
        diagonally_dominant=True,
        rx_self=loose,
        rx_mutual=loose,
        r_self_to_mutual=(1.0, 1000.0),
        x_self_to_mutual=(1.0, 1000.0),
    )
