"""Infiltration, inlets, pumps, levees and outlets, against exact answers."""

import firedrake as fd
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from waters import G, auto, centres, channel, part

import sspfire
from sspfire import Release, Series, ShallowWater, still_water

BOTH = pytest.mark.parametrize("substeps", ["auto", pytest.param("local", marks=pytest.mark.slow)])


def depths(stepper):
    return np.array([part(stepper.member(k)) for k in range(stepper.members)])


def volumes(stepper):
    return np.array([fd.assemble(stepper.member(k).sub(0) * fd.dx) for k in range(stepper.members)])


@BOTH
def test_the_ground_takes_water_at_its_rate_until_it_is_full_or_the_water_is_gone(substeps):
    mesh, rate, soil = channel(8, 80, quadrilateral=True), fd.Constant(0), fd.Constant(0)
    q = still_water(mesh, 0, 0.1, tracers=["dye"])
    q.sub(2).assign(0.3)
    water = ShallowWater(q, 0, infiltration=rate, soil=soil)
    stepper = auto(water, 25, None, 3, None, substeps, parameters={rate: [1e-5, 1e-4, 1e-2], soil: [1, 0.04, 1]})
    stepper.run(1000)
    taken = np.array([0.01, 0.04, 0.1])
    assert_allclose(depths(stepper), np.outer(0.1 - taken, np.ones(32)), rtol=1e-3, atol=1e-9)
    assert_allclose(part(stepper.deposited()), taken.mean(), rtol=1e-3)
    depth, _, dye = stepper.report().parts
    assert depth.minimum >= 0 and stepper.report().guaranteed
    assert_allclose([dye.minimum, dye.maximum], 0.3, rtol=1e-14)
    assert max(depth.mass_error, dye.mass_error) < 1e-13


@BOTH
@pytest.mark.parametrize("hold", [False, True])
def test_an_inlet_on_dry_ground_brings_its_volume(substeps, hold):
    mesh, size = channel(10, 100, 10, quadrilateral=True), fd.Constant(1)
    flow = Series([0, 7.3, 31.1, 100], [0, 4, 1, 1], hold=hold)
    inlet = Release((33, 41), rate=size * flow, radius=6, part="depth")
    water = ShallowWater(still_water(mesh, 0, None), 0, manning=0.03, releases=[inlet])
    (stepper := auto(water, 20, None, 2, None, substeps, parameters={size: [1, 3]})).run(60)
    exact = 4 * 23.8 + 28.9 if hold else 2 * 7.3 + 2.5 * 23.8 + 28.9
    assert_allclose(volumes(stepper), [exact, 3 * exact], rtol=1e-13)
    assert stepper.report().guaranteed and depths(stepper).max() < 0.6


@BOTH
def test_a_pump_takes_its_rate_and_no_more_than_is_there(substeps):
    mesh, rate = channel(4, 4, quadrilateral=True), fd.Constant(0)
    pump = Release(shapely.box(0, 0, 4, 4), rate=rate, part="depth")
    water = ShallowWater(still_water(mesh, 0, 1), 0, releases=[pump])
    (stepper := auto(water, 2, None, 2, None, substeps, parameters={rate: [-0.05, -5]})).run(100)
    assert_allclose(volumes(stepper), [11, 0], atol=1e-9)
    depth = stepper.report().parts[0]
    assert depth.minimum >= 0 and depth.mass_error < 1e-13 and stepper.report().guaranteed


@BOTH
def test_nothing_leaks_under_a_levees_crest(substeps, quadrilateral):
    mesh = channel(12, 12, 12, quadrilateral)
    ring, (x, y) = shapely.Point(6.1, 5.9).buffer(3.3), centres(mesh)
    is_inside = shapely.contains_xy(ring, x, y)
    q = still_water(mesh, 0, None)
    q.sub(0).dat.data[:] = ~is_inside * (0.5 + x / 30)
    water = ShallowWater(q, 0, [(0.1, 0.05)], levees=[(ring.exterior, 1.6)])
    auto(water, 1, sspfire.Normal(0), substeps=substeps).run(8)
    assert not part(q)[is_inside].any() and np.abs(part(q, 1)).max() > 0.01


@BOTH
@pytest.mark.parametrize("slope", [0, 0.3])
def test_water_above_a_levee_falls_as_over_a_weir_however_fast_it_then_runs(substeps, slope):
    mesh, crest = channel(20, 40, 2, quadrilateral=True), fd.Constant(0)
    x = fd.SpatialCoordinate(mesh)[0]
    q = still_water(mesh, bed := -slope * fd.max_value(x - 20, 0), fd.conditional(x < 20, 3, -9))
    water = ShallowWater(
        q, bed, level={1: 3, 2: None}, manning=0.01, levees=[(shapely.LineString([(20, -1), (20, 9)]), crest)]
    )
    stepper = auto(water, 10, None, 3, None, substeps, parameters={crest: (crests := np.array([2.9, 2.3, 1.8]))})
    stepper.run(200, [weir := sspfire.Probes(sections={"weir": [(20, -1), (20, 9)]})])
    crossed = weir.dataset().crossed.values[:, :, 0]
    discharge = (crossed[-1] - crossed[-11]) / 100 / 4
    head = 3 - crests + (discharge / 3) ** 2 / (2 * G)
    assert_allclose(discharge, G**0.5 * (2 * head / 3) ** 1.5, rtol=0.01)


@BOTH
@pytest.mark.parametrize("slope", [0.001, 0.05])
def test_a_river_has_its_normal_depth_up_to_the_outlet(substeps, slope):
    mesh, n = channel(20, 400, 2, quadrilateral=True), fd.Constant(0.03)
    bed = -slope * fd.SpatialCoordinate(mesh)[0]
    water = ShallowWater(still_water(mesh, bed, None), bed, manning=n, discharge={1: 40}, level={2: "normal"})
    (stepper := auto(water, 200, None, 2, None, substeps, parameters={n: [0.03, 0.05]})).run(5000)
    assert_allclose(
        depths(stepper).T[centres(mesh)[0] > 200] / (np.array([0.03, 0.05]) / slope**0.5) ** 0.6, 1, rtol=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize("substeps", ["auto", "local"])
def test_the_tilted_v_catchment_peaks_at_all_its_rain(substeps):
    mesh = fd.RectangleMesh(81, 50, 810, 1000, -810, quadrilateral=True)
    x, y = fd.SpatialCoordinate(mesh)
    bed, rain = 0.05 * fd.max_value(abs(x) - 10, 0) + 0.02 * y, Series([0, 5400, 10800], [3e-6, 0, 0], hold=True)
    manning = fd.conditional(abs(x) < 10, 0.15, 0.015)
    water = ShallowWater(still_water(mesh, bed, None), bed, manning=manning, rain=rain, level={3: "normal"})
    held = sspfire.History(volume=lambda stepper: volumes(stepper)[0])
    auto(water, 300, substeps=substeps).run(7200, [held])
    all_rain = 3e-6 * 1620 * 1000
    outflow = all_rain * (np.arange(24) < 18) - np.diff(held.volume) / 300
    assert (
        outflow.max() == pytest.approx(all_rain, rel=0.02) and outflow[2] < all_rain / 4 and outflow[-1] < all_rain / 2
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"soil": 0.1}, "infiltration= too"),
        ({"infiltration": -1}, "only takes water"),
        ({"level": {2: "normal"}}, "needs friction|does not fall"),
        ({"level": {2: "normal"}, "manning": 0.03}, "does not fall towards it"),
        ({"level": {2: "free"}}, "normal"),
        ({"levees": [(shapely.LineString([(50, 0), (50, 1)]), 1)]}, r"levees\[0\]"),
        ({"levees": [shapely.LineString([(2, 0), (2, 4)])]}, "pairs"),
    ],
)
def test_mistakes_in_sinks_and_structures_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        auto(ShallowWater(still_water(channel(4, 4), 0, 1), 0, **options), 0.1).run(0.1)
