"""The controls that open and close elements, and would undo a state that is set without them."""

from __future__ import annotations

from dataclasses import dataclass

from .engine import SWITCH_CONTROL_KINDS, Engine
from .script import quoted

_NORMALLY_OPEN = 1  # of SwtControls.NormalState


@dataclass(frozen=True)
class SwitchControl:
    """A SwtControl, Recloser, Relay or Fuse. A change of mode restores its normal state."""

    key: str
    line: str  # the key of what it switches
    phases: int
    closed: bool  # the terminal that it switches
    normally_closed: bool
    locked: bool

    @property
    def would_switch(self) -> bool:
        """Whether the next change of mode puts the line into the other state."""
        return self.closed != self.normally_closed and not self.locked

    def holding(self, closed: bool) -> str:
        """Return the command that makes this state both the present and the normal one."""
        kind, state = self.key.partition(".")[0], "closed" if closed else "open"
        if kind == "fuse":
            state = f"[{' '.join(self.phases * [state])}]"
        states = f"normal={state} state={state}"
        if kind == "swtcontrol":
            states = f"lock=no {states} lock={'yes' if self.locked else 'no'}"
        return f"Edit {quoted(self.key)} {states}"


def switch_controls(engine: Engine) -> list[SwitchControl]:
    """Return the controls in service that switch a line."""
    found = []
    groups = engine.SwtControls, engine.Reclosers, engine.Relays, engine.Fuses
    for kind, group in zip(SWITCH_CONTROL_KINDS, groups, strict=True):
        for name in group.AllNames() if group.Count() else ():
            engine.Circuit.SetActiveElement(key := f"{kind}.{name.lower()}")
            line = engine.Properties.Value("switchedobj").lower()
            if not engine.CktElement.Enabled() or not line.startswith("line."):
                continue
            terminal = int(engine.Properties.Value("switchedterm"))
            if kind == "swtcontrol":  # whose property `normal` gives the present state
                group.Name(name)
                normally_open, locked = group.NormalState() == _NORMALLY_OPEN, group.IsLocked()
            else:
                normally_open, locked = "open" in engine.Properties.Value("normal").lower(), False
            engine.Circuit.SetActiveElement(line)
            phases, is_open = engine.CktElement.NumPhases(), engine.CktElement.IsOpen(terminal, 0)
            found.append(SwitchControl(key, line, phases, not is_open, not normally_open, locked))
    return found


def switch_on_capacitors(engine: Engine) -> None:
    """Switch on all steps of each controlled capacitor, since one that is off shows no phases."""
    for name in [control.Capacitor() for control in engine.CapControls]:
        engine.Capacitors.Name(name)
        engine.Capacitors.Close()
