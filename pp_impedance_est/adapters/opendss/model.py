"""An OpenDSS model: its tables, its engines and its corrected script."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ...errors import InputError
from ...network.tables import Corrections
from . import writer
from .engine import Engine, build_matrices, compiled
from .reader import read_network
from .script import Command, spelt_as_in

Tables = tuple[pd.DataFrame, pd.DataFrame]  # the result's lines and customers, indexed by key

NOT_IN_PLACE = "{}: a file is never changed in place. Use save() or keep the returned copy."


class DssModel:
    """An OpenDSS script, or a copy of a live instance."""

    format = "opendss"
    holds_matrices = True

    def __init__(self, commands: list[Command], origin: str, live: Engine | None = None) -> None:
        self.commands, self.origin, self._live = commands, origin, live
        self._record = compiled(commands, origin)  # kept for the writer to look things up in
        self.network, self.wiring = read_network(self._record, origin)

    def engine(self, corrections: Corrections | None = None) -> Engine:
        """A new OpenDSS engine that holds the model."""
        if corrections and corrections.edits_anything:
            return self._edited(corrections)[0]
        engine = compiled(self.commands, self.origin)
        build_matrices(engine, self.origin)
        return engine

    def _edited(self, corrections: Corrections) -> tuple[Engine, writer.Edits, list[Command]]:
        """The check runs the very script that is delivered."""
        edits = writer.edits_for(self._record, self.wiring, corrections)
        script = writer.script_with(self.commands, edits.commands)
        engine = compiled(script, self.origin)
        edits.check(engine)
        return engine, edits, script

    def corrected(self, corrections: Corrections, tables: Tables, inplace: bool) -> Any:
        if inplace and self._live is None:
            raise InputError(NOT_IN_PLACE.format(self.origin))
        engine, edits, _ = self._edited(corrections)
        if not inplace or self._live is None:
            return engine
        for command in edits.commands:
            self._live.Text.Command(command)
        return self._live

    def files(self, corrections: Corrections, tables: Tables) -> dict[str, str]:
        _, edits, script = self._edited(corrections)
        doubts = writer.doubt_comments(corrections.doubts)
        whole = [*doubts, *(command.text for command in script)]
        alone = ["! Run these after the original script.", *doubts]
        alone += spelt_as_in(self.commands, edits.commands)
        return {
            "corrected.dss": "\n".join(whole) + "\n",
            "corrections.dss": "\n".join(alone) + "\n",
        }

    def writable(self, corrections: Corrections) -> Corrections:
        """Without what the format cannot hold."""
        return corrections

    def format_warnings(self, corrections: Corrections) -> list[str]:
        return []
