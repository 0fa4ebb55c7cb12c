"""Large areas, which are estimated in sections. The tests make a few houses count as large."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from feeders import alarms
from street_cases import scored, simulated

import pp_impedance_est as pie
from benchmarks import streets
from pp_impedance_est import recipes
from pp_impedance_est.adapters.models import load_model
from pp_impedance_est.network.areas import split_into_areas
from pp_impedance_est.network.sections import sections_of, terminals_in
from pp_impedance_est.survey import circuit

LARGEST = 20


def three_ways(behind_a_trunk=False):
    cables, houses = [], []
    for way in range(3):
        street = streets.street(14, way)

        def named(bus, way=way):
            return ("hub" if behind_a_trunk else bus) if bus == streets.BUSBAR else f"{bus}_{way}"

        cables += [
            replace(c, name=named(c.name), start=named(c.start), end=named(c.end))
            for c in street.cables
        ]
        houses += [replace(h, name=named(h.name), bus=named(h.bus)) for h in street.houses]
    trunk = [streets.Cable("trunk", streets.BUSBAR, "hub", streets.MAINS[0], 60.0)]
    return streets.Street((*trunk * behind_a_trunk, *cables), tuple(houses), 250.0)


@pytest.fixture(autouse=True)
def small_sections(monkeypatch):
    monkeypatch.setattr(recipes, "DEFAULT", replace(recipes.DEFAULT, largest_section=LARGEST))


@pytest.fixture
def estimated_sizes(monkeypatch):
    """The terminals of every part that is estimated."""
    sizes, reunited = [], circuit._reunite_faulty_areas

    def recording(done):
        areas = reunited(done)
        sizes.extend(terminals_in(area) for area in areas if area.lines)
        return areas

    monkeypatch.setattr(circuit, "_reunite_faulty_areas", recording)
    return sizes


@pytest.mark.parametrize("seed", range(4))
def test_sections_share_out_every_element_and_cut_no_ring(seed, tmp_path):
    street, rng = streets.street(130, seed), np.random.default_rng(seed)
    ends = rng.choice([main.end for main in street.mains[:12]], 2, replace=False)
    street = street.with_commands(f"New Line.ring bus1={ends[0]} bus2={ends[1]} length=0.05")
    (area,) = [
        a for a in split_into_areas(load_model(street.write(tmp_path / "m.dss")).network) if a.lines
    ]
    sections = sections_of(area, LARGEST)
    assert len(sections) > 4
    assert sorted(ln.key for s in sections for ln in s.lines) == sorted(n.key for n in area.lines)
    customers = [c for section in sections for c in section.customers]
    assert sorted(c.key for c in customers if not c.is_section) == sorted(
        c.key for c in area.customers
    )
    assert sum(c.is_section for c in customers) == len(sections) - 1
    rings = [len(section.lines) - len(section.buses) + 1 for section in sections]
    assert sorted(rings) == [0] * (len(sections) - 1) + [1]
    assert all(terminals_in(s) < 2 * LARGEST for s, n in zip(sections, rings, strict=True) if not n)


@pytest.mark.parametrize(
    ("street", "head_meter"),
    [
        (three_ways(), True),
        (three_ways(), False),
        (three_ways(True), True),
        (streets.street(40), False),
    ],
    ids=["feeders", "no head meter", "behind a trunk", "one long feeder"],
)
def test_sections_give_one_right_area(street, head_meter, estimated_sizes, tmp_path):
    readings = simulated(street, tmp_path)
    readings = readings[head_meter | ~readings.meter.str.startswith("Bus.")]
    run = scored(street, street, readings, tmp_path)
    result = run.result
    assert len(estimated_sizes) > 1 and max(estimated_sizes) < 2 * LARGEST
    assert (result.verdict, alarms(result)) == ("improved", set())
    assert run.true_volt < min(0.2, run.stated_volt) and run.stated_volt < 0.4 + 0.2 * (
        not head_meter
    )
    assert run.covered > 0.9
    (area,) = result.areas.itertuples()
    assert (area.lines, area.customers) == (len(street.cables), len(street.houses))
    assert area.model_error_volt == pytest.approx(run.stated_volt)
    assert set(result.meters.meter) == set(readings.meter)
    assert result.meters.noise_volt.notna().all() and result.buses.is_busbar.sum() == 1
    recorded = streets.misrecorded(street, np.random.default_rng(0))
    before_ohm = [recorded.path_ohm(bus).real for bus in result.customers.bus]
    assert list(result.customers.r_before_ohm) == pytest.approx(before_ohm, rel=1e-4)
    assert result.state().voltages_volt.columns.is_unique
    if head_meter:
        assert pie.validate(run.model, readings, result).verdict == "improved"


@pytest.mark.parametrize("largest_reunited", [0, 100])
def test_a_service_is_moved_to_another_section(largest_reunited, monkeypatch, tmp_path):
    monkeypatch.setattr(circuit, "MAX_REUNITED_TERMINALS", largest_reunited)
    street = three_ways()
    service = next(cable for cable in street.services if cable.name == "service7_0")
    wrong = next(cable.start for cable in street.services if cable.name == "service9_1")
    recorded = street.with_cable(service.name, start=wrong)
    run = scored(street, recorded, simulated(street, tmp_path), tmp_path)
    (row,) = run.result.topology_changes.itertuples()
    assert (row.element, row.before, row.after) == (service.name, wrong, service.start)
    assert alarms(run.result) == {"topology_changes"}
    assert run.true_volt < 0.2 and run.covered > 0.9


def with_a_block(street, start, cables):
    """More flats than a section holds, on one bus behind so many cables in a row."""
    buses = [start, *(f"pillar{k}" for k in range(cables))]
    row = [
        streets.Cable(f"to_{end}", above, end, streets.MAINS[4], 40.0)
        for above, end in pairwise(buses)
    ]
    flats = [streets.House(f"flat{k}", buses[-1], (k % 3 + 1,), 1.5) for k in range(LARGEST + 4)]
    return replace(street, cables=(*street.cables, *row), houses=(*street.houses, *flats))


@pytest.mark.parametrize(
    ("street", "head_meter"),
    [
        (with_a_block(streets.Street((), (), 250.0), streets.BUSBAR, 2), True),
        (with_a_block(streets.street(9), streets.street(9).mains[1].end, 3), False),
        (with_a_block(streets.street(9), streets.street(9).mains[1].end, 0), True),
        (with_a_block(streets.street(9), streets.BUSBAR, 0), True),
    ],
    ids=["alone", "off a street", "on the main", "on the busbar"],
)
def test_a_bus_may_have_more_meters_than_a_section(street, head_meter, tmp_path):
    readings = simulated(street, tmp_path, steps=200)
    readings = readings[head_meter | ~readings.meter.str.startswith("Bus.")]
    run = scored(street, street, readings, tmp_path)
    assert alarms(run.result) == set() and run.true_volt < run.stated_volt
    assert not run.result.segments.to_bus.isin(["pillar0"]).any()
