"""Finds which part feeds which, and what each must pass to its neighbours."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ...network.areas import Area, draw_key


class Role(NamedTuple):
    """What the other parts need of one part. `PartTree` explains the fields."""

    passes_power: bool
    passes_volts: bool
    stands_alone: bool  # whether no single part above takes its boundary
    plans_with_others: bool
    is_watched: bool
    has_neighbours: bool  # whether any other part reads a voltage
    siblings_read: int  # other parts with voltmeters that the part above feeds


class PartTree:
    """The tree of parts, as lists by part index. Each part comes after those that it feeds."""

    def __init__(self, areas: Sequence[Area], voltmeters: Sequence[int], with_volts: bool) -> None:
        """Work out which subnetwork feeds which, and what data each must give its neighbours.

        `areas` lists each after those that it feeds, and `voltmeters` counts the voltage channels
        in each. Without `with_volts`, they exchange only powers.
        """
        place_of: dict[str, int] = {}
        self.below: list[list[int]] = []  # the parts that it feeds
        self.voltmeters_within: list[int] = []  # in the part and all parts below it
        for place, area in enumerate(areas):
            below = sorted({place_of[c.key] for c in area.customers if c.key in place_of})
            self.below.append(below)
            self.voltmeters_within.append(
                voltmeters[place] + sum(self.voltmeters_within[k] for k in below)
            )
            place_of |= {draw_key(s, draw.bus): place for s in area.supplies for draw in s.draws}
        count, self._parts_read = len(areas), sum(map(bool, voltmeters))
        self.passes_power = [False] * count  # whether a part above needs its power
        self.passes_volts = [False] * count  # whether that part needs its voltage too
        self.has_feed = [False] * count  # whether other meters can imply its boundary's voltage
        self.siblings_read = [0] * count  # other parts with voltmeters that its parent feeds
        self.parents: list[int | None] = [None] * count  # if exactly one part takes its power
        for place in reversed(range(count)):
            self._link_children(place, areas, with_volts)
        wholes = [area.cut_from or area.supply.bus for area in areas]
        inhabited = {
            whole
            for whole, area in zip(wholes, areas, strict=True)
            if any(customer.kind not in ("area", "capacitor") for customer in area.customers)
        }
        self.is_watched = [False] * count  # whether a customer above can move its voltages
        self.plans_with_others = [False] * count  # whether its headroom needs other parts
        for place in reversed(range(count)):
            has_customers_here_or_above = wholes[place] in inhabited or self.is_watched[place]
            self.plans_with_others[place] = has_customers_here_or_above and bool(
                self.below[place] or areas[place].cut_from
            )
            for child in self.below[place]:
                supply = areas[child].supply
                self.is_watched[child] = has_customers_here_or_above and bool(
                    supply.section or not supply.regulated
                )

    def role(self, place: int) -> Role:
        """Return flags for what other subnetworks need from the one at index `place`.

        They say, for example, whether it must report its power and its supply voltage upstream.
        """
        return Role(
            self.passes_power[place], self.passes_volts[place], self.parents[place] is None,
            self.plans_with_others[place], self.is_watched[place], self._parts_read > 1,
            self.siblings_read[place],
        )  # fmt: skip

    def waves(self, places: Sequence[int]) -> list[list[int]]:
        """Group these subnetwork indices from the leaves up, so that each group runs in parallel.

        A subnetwork comes in a later group than those that it feeds. One that feeds none comes as
        late as that allows, and so keeps a worker busy beside the large sections.
        """
        wave: dict[int, int] = {}
        for place in sorted(places):
            wave[place] = 1 + max((wave.get(k, -1) for k in self.below[place]), default=-1)
        leaves = {place for place in wave if not wave[place]}
        for place in sorted(wave, key=lambda place: -wave[place]):
            wave |= dict.fromkeys(leaves.intersection(self.below[place]), wave[place] - 1)
        return [[k for k in wave if wave[k] == number] for number in sorted(set(wave.values()))]

    def _link_children(self, place: int, areas: Sequence[Area], with_volts: bool) -> None:
        """Flag which data each subnetwork fed by the one at index `place` must report upstream.

        Each reports its power. One with a single supply also gets `place` as its parent. It reports
        its supply voltage if `with_volts` and there are voltmeters in or below it, and is flagged
        `has_feed` if outside meters can estimate that voltage too. Nothing is set if `place` is the
        grid connection, has no lines, and no subnetwork on it has voltmeters both inside and
        outside.
        """
        within, below = self.voltmeters_within, self.below[place]
        has_others = [within[place] > within[k] or self.has_feed[place] for k in below]
        # A grid connection with one transformer and nothing else on it has no use for its power.
        is_bare = not areas[place].lines and not areas[place].supply.draws
        if is_bare and not any(
            within[k] and others for k, others in zip(below, has_others, strict=True)
        ):
            return
        read = sum(within[k] > 0 for k in below)
        for child, others in zip(below, has_others, strict=True):
            supplies = areas[child].supplies
            self.passes_power[child] = True
            if len(supplies) == 1 == len(supplies[0].draws):
                self.parents[child] = place
                self.siblings_read[child] = read - (within[child] > 0)
                self.passes_volts[child] = with_volts and within[child] > 0
                self.has_feed[child] = self.passes_volts[child] and others
