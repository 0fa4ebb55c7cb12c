"""Chooses the registers to use where a meter gives the same quantity in several."""

from __future__ import annotations

from ..layouts.series import Series

_FORMS = ("power", "interval", "energy", "counter", None)  # the most direct first
_SAMPLINGS = ("mean", "", "running", "instant")  # the nearest to an interval's mean first


def choose_registers(series: list[Series]) -> tuple[list[Series], list[Series]]:
    """Split the meters' time series into those to use and the redundant ones; return both lists.

    Where a meter gives one quantity of one phase in several ways, such as power and energy, the
    most direct is used, unless it has under half the readings of another. Series that complement
    each other, such as import and export or tariffs, are all used.
    """
    groups: dict[tuple[str, str, str], list[Series]] = {}
    for register in series:
        groups.setdefault((register.meter, register.phase, register.quantity.kind), []).append(
            register
        )
    samplings = samplings_by_meter(series)
    chosen = {
        id(register)
        for (meter, _, _), registers in groups.items()
        for register in _choose_for_quantity(registers, *samplings[meter])
    }
    redundant = [register for register in series if id(register) not in chosen]
    return [register for register in series if id(register) in chosen], redundant


def samplings_by_meter(series: list[Series]) -> dict[str, tuple[set[str], set[str]]]:
    """Return, by meter, two sets: how its active powers are sampled, and how its voltages are.

    The members are "mean" (of an interval), "running" (the mean of an interval not yet ended),
    "instant", or "" if the header does not say.
    """
    found: dict[str, tuple[set[str], set[str]]] = {
        register.meter: (set(), set()) for register in series
    }
    for register in series:
        if register.quantity.kind in ("p", "v"):
            found[register.meter][register.quantity.kind == "v"].add(register.quantity.sampling)
    return found


def _choose_for_quantity(
    registers: list[Series], power_samplings: set[str], voltage_samplings: set[str]
) -> list[Series]:
    """Return those to use among the time series `registers` of one meter, phase and quantity.

    A net series wins over import and export with their tariffs, unless only the net series is
    sparse (under half the readings of the fullest). Beside an export alone, a "net" series that is
    never negative is the import, and both are used. Within a direction, the best is one that is not
    sparse, then one sampled like the meter's other readings (the two sets: mean or instant), then
    power before energy. Series of P or Q from another period, as after a meter exchange, are added
    unless any series is a cumulative counter.
    """
    if len(registers) <= 1:
        return registers
    max_count = max(len(register.values) for register in registers)
    wants_instants = {"instant"} in (power_samplings, voltage_samplings)
    has_means = not wants_instants and "mean" in voltage_samplings

    def rank(register: Series) -> tuple[bool, bool, int, int, bool]:
        """Return a sort key that puts first the best of a meter's series of one quantity.

        The key prefers, in this order: at least half as many readings as the fullest series, being
        a mean or instantaneous like the meter's other readings, power over energy, means over
        instants, volts over per unit.
        """
        is_sparse, is_instant = (
            2 * len(register.values) < max_count,
            register.quantity.sampling == "instant",
        )
        return (
            is_sparse,
            is_instant if has_means else wants_instants and not is_instant,
            _FORMS.index(register.quantity.form),
            _SAMPLINGS.index(register.quantity.sampling),
            register.quantity.unit == "pu",
        )

    best: dict[int, list[Series]] = {}
    for direction in (0, 1, -1):
        if candidates := [
            register for register in registers if register.quantity.direction == direction
        ]:
            first = min(candidates, key=rank)
            candidates = [
                register for register in candidates if rank(register)[1:] == rank(first)[1:]
            ]
            best[direction] = [
                register for register in candidates if not register.quantity.part
            ] or candidates
    net, imports, exports = (best.get(direction, []) for direction in (0, 1, -1))
    if not net or (imports and rank(imports[0])[0] < rank(net[0])[0]):
        chosen = imports + exports
    else:
        # Beside an export register, a plain one that is never negative is the import.
        is_import = not imports and all((register.values >= 0).all() for register in net)
        chosen = net + exports if is_import else net
    if registers[0].quantity.kind not in ("p", "q") or any(
        s.quantity.form == "counter" for s in registers
    ):
        return chosen
    # After a meter exchange, other registers may go on where these end.
    first_ns, last_ns = min(s.times_ns[0] for s in chosen), max(s.times_ns[-1] for s in chosen)
    others = [
        register
        for register in registers
        if register.times_ns[-1] < first_ns or register.times_ns[0] > last_ns
    ]
    return chosen + _choose_for_quantity(others, power_samplings, voltage_samplings)
