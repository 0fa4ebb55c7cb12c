"""Reads the controls that switch lines and capacitors, and sets their states so that they last."""

from __future__ import annotations

from dataclasses import dataclass

from .engine import SWITCH_CONTROL_KINDS, Engine
from .script import quoted

_NORMALLY_OPEN = 1  # OpenDSS's code for open in SwtControls.NormalState


@dataclass(frozen=True)
class SwitchControl:
    """A SwtControl, Recloser, Relay or Fuse that switches a line.

    OpenDSS puts the line back into the control's normal state whenever the solution mode changes.
    """

    key: str
    line: str  # the key of the switched line
    phases: int
    closed: bool  # the present state of the switched terminal
    normally_closed: bool
    locked: bool

    @property
    def would_switch(self) -> bool:
        """Return whether this control would switch its line when OpenDSS's solve mode changes.

        It would if it is not locked and its present state differs from its normal state.
        """
        return self.closed != self.normally_closed and not self.locked

    def hold_command(self, closed: bool) -> str:
        """Return the OpenDSS command that makes `closed` the control's present and normal state."""
        kind, state = self.key.partition(".")[0], "closed" if closed else "open"
        if kind == "fuse":
            state = f"[{' '.join(self.phases * [state])}]"
        states = f"normal={state} state={state}"
        if kind == "swtcontrol":
            states = f"lock=no {states} lock={'yes' if self.locked else 'no'}"
        return f"Edit {quoted(self.key)} {states}"


def switch_controls(engine: Engine) -> list[SwitchControl]:
    """Return the enabled SwtControls, reclosers, relays and fuses that switch a line."""
    found = []
    groups = engine.SwtControls, engine.Reclosers, engine.Relays, engine.Fuses
    for kind, group in zip(SWITCH_CONTROL_KINDS, groups, strict=True):
        for name in group.AllNames() if group.Count() else ():
            engine.Circuit.SetActiveElement(key := f"{kind}.{name.lower()}")
            line = engine.Properties.Value("switchedobj").lower()
            if not engine.CktElement.Enabled() or not line.startswith("line."):
                continue
            terminal = int(engine.Properties.Value("switchedterm"))
            if kind == "swtcontrol":  # its property `normal` gives the present state
                group.Name(name)
                normally_open, locked = group.NormalState() == _NORMALLY_OPEN, group.IsLocked()
            else:
                normally_open, locked = "open" in engine.Properties.Value("normal").lower(), False
            engine.Circuit.SetActiveElement(line)
            phases, is_open = engine.CktElement.NumPhases(), engine.CktElement.IsOpen(terminal, 0)
            found.append(SwitchControl(key, line, phases, not is_open, not normally_open, locked))
    return found


def switch_on_capacitors(engine: Engine) -> None:
    """Switch on all steps of each OpenDSS capacitor that has a CapControl.

    A capacitor that is off has no admittance from which its phases could be read.
    """
    for name in [control.Capacitor() for control in engine.CapControls]:
        engine.Capacitors.Name(name)
        engine.Capacitors.Close()
