"""Which registers give a meter's power and voltage, where several tell the same."""

from __future__ import annotations

from ..layouts.series import Series

_FORMS = ("power", "interval", "energy", "counter", None)  # the most direct first
_SAMPLINGS = ("mean", "", "running", "instant")  # the nearest to an interval's mean first


def choose_registers(series: list[Series]) -> tuple[list[Series], list[Series]]:
    """The registers to use, and those that tell again what a more direct one tells."""
    groups: dict[tuple[str, str, str], list[Series]] = {}
    for one in series:
        groups.setdefault((one.meter, one.phase, one.quantity.kind), []).append(one)
    samplings = samplings_by_meter(series)
    chosen = {
        id(one)
        for (meter, _, _), same in groups.items()
        for one in _choose(same, *samplings[meter])
    }
    spare = [one for one in series if id(one) not in chosen]
    return [one for one in series if id(one) in chosen], spare


def samplings_by_meter(series: list[Series]) -> dict[str, tuple[set[str], set[str]]]:
    """Return by meter how its active powers, and how its voltages, are sampled."""
    found: dict[str, tuple[set[str], set[str]]] = {one.meter: (set(), set()) for one in series}
    for one in series:
        if one.quantity.kind in ("p", "v"):
            found[one.meter][one.quantity.kind == "v"].add(one.quantity.sampling)
    return found


def _choose(same: list[Series], of_power: set[str], of_voltage: set[str]) -> list[Series]:
    """Return the best of one quantity's registers, so that power and voltage are sampled alike."""
    if len(same) <= 1:
        return same
    most = max(len(one.values) for one in same)
    wants_instants = {"instant"} in (of_power, of_voltage)
    has_means = not wants_instants and "mean" in of_voltage

    def rank(one: Series) -> tuple[bool, bool, int, int, bool]:
        is_sparse, is_instant = 2 * len(one.values) < most, one.quantity.sampling == "instant"
        return (
            is_sparse,
            is_instant if has_means else wants_instants and not is_instant,
            _FORMS.index(one.quantity.form),
            _SAMPLINGS.index(one.quantity.sampling),
            one.quantity.unit == "pu",
        )

    best: dict[int, list[Series]] = {}
    for direction in (0, 1, -1):
        if rivals := [one for one in same if one.quantity.direction == direction]:
            first = min(rivals, key=rank)
            rivals = [one for one in rivals if rank(one)[1:] == rank(first)[1:]]
            best[direction] = [one for one in rivals if not one.quantity.part] or rivals
    net, imports, exports = (best.get(direction, []) for direction in (0, 1, -1))
    if not net or (imports and rank(imports[0])[0] < rank(net[0])[0]):
        chosen = imports + exports
    else:
        # Beside an export register, a plain one that is never negative is the import.
        is_import = not imports and all((one.values >= 0).all() for one in net)
        chosen = net + exports if is_import else net
    if same[0].quantity.kind not in ("p", "q") or any(s.quantity.form == "counter" for s in same):
        return chosen
    # After a meter exchange, other registers may go on where these end.
    first_ns, last_ns = min(s.times_ns[0] for s in chosen), max(s.times_ns[-1] for s in chosen)
    others = [one for one in same if one.times_ns[-1] < first_ns or one.times_ns[0] > last_ns]
    return chosen + _choose(others, of_power, of_voltage)
