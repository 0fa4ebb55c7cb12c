"""What the readings say of a part's transformer, and what of that is written to the model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..network.tables import TransformerChange

UNSEEN_STD = 0.1  # the maker's tolerance, and a few percent of transformers of another size


@dataclass(frozen=True)
class TransformerFit:
    """The estimated impedance, tap and phases of a transformer, and the error that it adds.

    The defaults are those of a transformer about which nothing is known.
    """

    factors: tuple[float, float] = (1.0, 1.0)  # on the recorded R and X; 1 unless proven otherwise
    factors_std: tuple[float, float] = (np.nan, np.nan)
    measured: tuple[float, float] = (np.nan, np.nan)  # the factors as the readings have them
    error_volt: float = 0.0  # a bound on what its delivered impedance adds to the model's error
    error_std: float = UNSEEN_STD  # relative, of its impedance as found
    correction_volt: float = 0.0
    tap_steps: int = 0  # from the recorded position; 0 unless proven otherwise
    tap_std_steps: float = np.nan
    ratio_factor: float = 1.0  # of those steps
    unexplained_pu: float = 0.0  # a level that a tap may explain, and that the model lacks
    primary_phases: tuple[int, ...] = ()  # where they are not the recorded ones
    is_written: bool = False  # whether what is proven goes into the model

    @property
    def is_changed(self) -> bool:
        """Return whether the transformer's impedance, tap or phases were proven wrong as given."""
        return self.factors != (1, 1) or bool(self.tap_steps or self.primary_phases)

    @property
    def change(self) -> TransformerChange | None:
        """Return the change of the transformer's impedance, tap and phases to write into the model.

        Return None if nothing has changed, or if the change is only to be reported (`is_written` is
        false).
        """
        if not (self.is_written and self.is_changed):
            return None
        taps = self.tap_steps, self.ratio_factor
        return TransformerChange(*self.factors, *taps, self.primary_phases)
