"""Creates private OpenDSS engines, and reads elements, matrices and voltages from them."""

from __future__ import annotations

import faulthandler
import sys
import weakref
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from math import isqrt
from typing import Any

import numpy as np

from ...errors import InputError
from ...work.memory import return_freed_memory
from .script import Command

Engine = Any  # an opendssdirect context
Node = tuple[str, int]

PROTECTION_KINDS = ("recloser", "relay", "fuse")
SWITCH_CONTROL_KINDS = ("swtcontrol", *PROTECTION_KINDS)
# OpenDSS gives a source no voltage if its frequency is further than this from the circuit's.
_SAME_FREQUENCY_HZ = 1e-3

# Keeps each engine's native context alive until `_make_collectable` frees it.
_contexts: list[tuple[weakref.ref, Any]] = []


def new_engine() -> Engine:
    """Return a new, empty OpenDSS engine, so that the user's engine stays as it is."""
    # On Windows, importing opendssdirect while faulthandler is on can kill the process.
    pause_faulthandler = sys.platform == "win32" and faulthandler.is_enabled()
    if pause_faulthandler:
        faulthandler.disable()
    import opendssdirect

    if pause_faulthandler:
        faulthandler.enable()
    # All engines share the flag, and a new one moves to its start-up folder unless it is off.
    allowed = opendssdirect.Basic.AllowChangeDir()
    opendssdirect.Basic.AllowChangeDir(False)
    try:
        return _make_collectable(opendssdirect.NewContext())
    finally:
        opendssdirect.Basic.AllowChangeDir(allowed)


def _make_collectable(engine: Engine) -> Engine:
    """Take an engine out of the bindings' callback registries so it can be freed, and return it.

    The registries would keep every engine alive, at megabytes each.
    """
    with suppress(AttributeError, ImportError):  # private names, which a release may change
        from dss_python_backend.events import EventCallbackManager

        api = engine._api_util
        api.unregister_callbacks()
        api.unregister_callbacks = lambda: None  # its finaliser would register the engine anew
        registries = type(engine)._ctx_to_dss, type(api)._ctx_to_util
        for registry in (*registries, EventCallbackManager._ctx_to_manager):
            registry.pop(api.ctx, None)
        # Freed here and not by the collector, which may run in a thread that OpenDSS crashes in.
        _contexts[:] = [pair for pair in _contexts if pair[0]() is not None]
        _contexts.append((weakref.ref(api), api.ctx))
    return engine


def empty_engine(engine: Engine) -> None:
    """Clear an engine's circuit, and hand its memory back to the system."""
    engine.Basic.ClearAll()
    return_freed_memory()


def compile_commands(commands: Iterable[Command], origin: str) -> Engine:
    """Return a new OpenDSS engine that has run a script's commands, except solves and output.

    Raises InputError with every command that OpenDSS refuses, or if there is no circuit.
    """
    commands = list(commands)
    # OpenDSS's search for an earlier element of the same name takes most of a large model's time.
    # So it is switched off, unless the script sets that option or turns out to repeat a name.
    if not any(c.verb in ("set", "solve") and "allow" in c.text.lower() for c in commands):
        with suppress(InputError):
            engine = _run_commands(commands, origin, allow_duplicates=True)
            names = engine.Circuit.AllElementNames()
            if len(set(map(str.lower, names))) == len(names):
                engine.Text.Command("Set AllowDuplicates=no")
                return engine
    return _run_commands(commands, origin, allow_duplicates=False)


def _run_commands(commands: list[Command], origin: str, allow_duplicates: bool) -> Engine:
    """Run a script in a new engine and return that, or raise InputError with all its refusals."""
    engine, faults, solved = new_engine(), [], False
    for command in commands:
        solved |= command.solves
        if text := command.to_run:
            try:
                if solved and command.defines:  # an edit acts differently on a solved line
                    solved = False
                    engine.Solution.BuildYMatrix(2, 1)
                engine.Text.Command(text)
                if allow_duplicates and command.verb == "new" and "circuit." in text.lower():
                    engine.Text.Command("Set AllowDuplicates=yes")
            except engine.DSSException as error:
                reason = " ".join(str(error).split())
                faults.append(f"{command.place}: OpenDSS refuses {text[:60]!r}: {reason}")
                if not engine.Basic.NumCircuits():
                    break
    if not faults and not engine.Basic.NumCircuits():
        faults.append(f"{origin}: defines no circuit. Give the master script, with New Circuit.")
    if faults:
        raise InputError(*faults)
    return engine


def build_matrices(engine: Engine, origin: str) -> None:
    """Put the engine in snapshot mode, and rebuild its bus list and admittance matrices."""
    try:
        if engine.Solution.Mode():
            _set_snapshot_mode(engine)
        engine.Text.Command("MakeBusList")
        engine.Solution.BuildYMatrix(2, 1)
    except engine.DSSException as error:
        raise InputError(f"{origin}: OpenDSS cannot build the circuit: {error}") from None


def _set_snapshot_mode(engine: Engine) -> None:
    """Put OpenDSS in snapshot mode without changing the state of any switch.

    The switch controls are disabled meanwhile, or they would reset their lines to the normal state.
    """
    controls = []
    for name in engine.Circuit.AllElementNames():
        if name.partition(".")[0].lower() in SWITCH_CONTROL_KINDS:
            engine.Circuit.SetActiveElement(name)
            controls += [name] * engine.CktElement.Enabled()
    set_enabled(engine, controls, False)
    engine.Text.Command("Set Mode=Snap")
    set_enabled(engine, controls, True)


def set_enabled(engine: Engine, keys: Iterable[str], enabled: bool) -> None:
    """Enable or disable the circuit elements with these keys in the engine."""
    selector = Selector(engine)
    for key in keys:
        selector.select(key)
        engine.CktElement.Enabled(enabled)


def check_sources(engine: Engine, origin: str) -> None:
    """Raise one InputError that lists the enabled OpenDSS voltage sources that give no voltage.

    They are those with a pu or basekv of 0, or with another frequency than the circuit's.
    """
    faults, solved_hz = [], engine.Solution.Frequency()
    for source in engine.Vsources:
        place = f"{origin}: vsource.{source.Name()}"
        if abs(source.Frequency() - solved_hz) > _SAME_FREQUENCY_HZ:
            faults.append(
                f"{place}: has a frequency of {source.Frequency():g} Hz and the circuit is solved "
                f"at {solved_hz:g} Hz, so OpenDSS gives it no voltage. Set the frequency only "
                "once, with Set DefaultBaseFrequency before New Circuit."
            )
        elif not source.PU() * source.BasekV():
            faults.append(f"{place}: has no voltage. Give it a pu and a basekv above 0.")
    if faults:
        raise InputError(*faults)


def as_complex(values: Any) -> np.ndarray:
    """Return OpenDSS values as a flat complex array, from complex numbers or (re, im) pairs."""
    array = np.asarray(values)
    if array.dtype.kind == "c":
        return array.ravel()
    return array.astype(float, copy=False).view(complex)


def admittance_siemens(engine: Engine) -> np.ndarray:
    """Return the primitive admittance matrix YPrim of the engine's active element, in siemens.

    Unlike RMatrix, YPrim has no units of length to get wrong.
    """
    values = as_complex(engine.CktElement.YPrim())
    return values.reshape(2 * [isqrt(len(values))]).T


@dataclass(frozen=True, eq=False)
class Element:
    """A copy of one OpenDSS element's connections and primitive admittance matrix."""

    key: str  # class and name, in lower case
    buses: tuple[str, ...]
    nodes: tuple[tuple[int, ...], ...]  # by terminal
    phases: int
    y_siemens: np.ndarray

    @property
    def kind(self) -> str:
        """Return the element's OpenDSS class in lower case, such as "line"."""
        return self.key.partition(".")[0]

    @property
    def name(self) -> str:
        """Return the element's name in lower case, without its class."""
        return self.key.split(".", 1)[1]

    @cached_property
    def all_nodes(self) -> list[Node]:
        """Return the (bus, node) of each conductor at each terminal, as `y_siemens` orders them."""
        return [(bus, n) for bus, nodes in zip(self.buses, self.nodes, strict=True) for n in nodes]

    def earth_siemens(self, bus: str) -> complex:
        """Return the element's admittance to earth with its nodes at `bus` tied together."""
        at_bus = np.array(
            [node_bus == bus and node != 0 for node_bus, node in self.all_nodes], float
        )
        return complex(at_bus @ self.y_siemens @ at_bus)

    @cached_property
    def series_ohm(self) -> np.ndarray:
        """Return the series impedance matrix [conductor, conductor] of a two-terminal element."""
        return _series_ohm(self.y_siemens)


def series_ohms(primitives: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return each line's series impedance matrix, from its primitive admittance matrix."""
    return _apply_by_size(_series_ohm, primitives)


def chargings_siemens(primitives: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return each line's total shunt admittance matrix, from its primitive admittance matrix."""
    return _apply_by_size(_charging_siemens, primitives)


def _apply_by_size(
    function: Callable[[np.ndarray], np.ndarray], matrices: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Return `function` of each matrix, in order, with one batched call for each matrix size."""
    results = {
        size: iter(function(np.array([matrix for matrix in matrices if len(matrix) == size])))
        for size in set(map(len, matrices))
    }
    return [next(results[len(matrix)]) for matrix in matrices]


def _series_ohm(y_siemens: np.ndarray) -> np.ndarray:
    """Return the series impedance Z = -inv(Y12) of pi sections, from YPrim [..., node, node]."""
    count = y_siemens.shape[-1] // 2
    return np.linalg.inv(-y_siemens[..., :count, count:])


def _charging_siemens(y_siemens: np.ndarray) -> np.ndarray:
    """Return the total shunt admittance 2 (Y11 + Y12) of pi sections, from stacked YPrims."""
    count = y_siemens.shape[-1] // 2
    total = 2 * (y_siemens[:, :count, :count] + y_siemens[:, :count, count:])
    # The sum cancels the series admittance; what is within its rounding error is not charging.
    rounding = 1e-13 * np.abs(y_siemens).max(axis=(1, 2), keepdims=True)
    for part in (total.real, total.imag):
        part[np.abs(part) < rounding] = 0
    return total


class Selector:
    """A way to make many elements active in turn, which finds lines and loads by their numbers.

    OpenDSS's search by name is many times slower, and grows with the size of the circuit.
    """

    def __init__(self, engine: Engine) -> None:
        """Keep the engine, to which no lines or loads may be added while this is used."""
        self._engine, self._numbers = engine, dict[str, dict[str, int]]()
        self._numbered = {"line": engine.Lines, "load": engine.Loads}

    def select(self, key: str) -> None:
        """Make the element with this key the engine's active one."""
        kind, _, name = key.partition(".")
        if (elements := self._numbered.get(kind)) is not None:
            if kind not in self._numbers:
                names = elements.AllNames() if elements.Count() else ()
                self._numbers[kind] = {text.lower(): k for k, text in enumerate(names, start=1)}
            if number := self._numbers[kind].get(name):
                elements.Idx(number)
                return
        self._engine.Circuit.SetActiveElement(key)


def active_element(engine: Engine) -> Element:
    """Return the connections and admittance matrix of the engine's active element."""
    element = engine.CktElement
    buses = tuple([bus.partition(".")[0].lower() for bus in element.BusNames()])
    order = list(map(int, element.NodeOrder()))
    count = len(order) // len(buses)
    nodes = tuple([tuple(order[k : k + count]) for k in range(0, len(order), count)])
    return Element(
        element.Name().lower(), buses, nodes, element.NumPhases(), admittance_siemens(engine)
    )


def element(engine: Engine, key: str) -> Element:
    """Make the element with this key active, and return its connections and admittance matrix."""
    engine.Circuit.SetActiveElement(key)
    return active_element(engine)


def series_ohm(engine: Engine, key: str) -> np.ndarray:
    """Return the series impedance matrix [conductor, conductor] of the line with this key."""
    engine.Circuit.SetActiveElement(key)
    return _series_ohm(admittance_siemens(engine))


def node_index(engine: Engine) -> dict[Node, int]:
    """Return the index of each (bus, node) in the engine's voltage vector and Y matrix."""
    names = (name.lower().rsplit(".", 1) for name in engine.Circuit.YNodeOrder())
    return {(bus, int(node)): k for k, (bus, node) in enumerate(names)}


def node_volts(engine: Engine) -> np.ndarray:
    """Return the engine's solved complex node voltages, with 0 V for the ground at index -1."""
    return np.append(as_complex(engine.Circuit.YNodeVArray()), 0)
