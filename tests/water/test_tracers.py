"""Tracers in shallow water: their sources, diffusion, inflow and releases."""

import firedrake as fd
import numpy as np
import pytest
from waters import auto, centres, channel, crooked_square, part, random_terrain, relative_error

import sspfire
from sspfire import ShallowWater, still_water


@pytest.mark.slow
def test_a_river_carries_its_tracers_as_they_decay(compiled):
    mesh, k = channel(50, 100, 3, True), fd.Constant(0.0)
    q = still_water(mesh, -1, tracers=["parent", "daughter"])
    q.sub(1).dat.data[:, 0] = 1
    _, _, parent, _ = fd.split(q)
    terms = {"source": [-k * parent, k * parent], "inflow": {1: [1, 0]}, "compiled": compiled}
    water = ShallowWater(q, -1, discharge={1: 6}, level={2: None}, **terms)
    stepper = auto(water, 10.0, members=2, parameters={k: [0.01, 0.03]})
    stepper.run(130)
    for member, rate in enumerate([0.01, 0.03]):
        left = np.exp(-rate * centres(mesh)[0])
        assert relative_error(part(stepper.member(member), 2), left) < 0.01
        assert relative_error(part(stepper.member(member), 3), 1 - left) < 0.01
    report = stepper.report()
    assert report.guaranteed and report.minimum > -1e-15 and max(each.mass_error for each in report.parts[2:]) < 1e-13


@pytest.mark.slow
def test_a_source_may_hold_the_depth_and_the_time():
    mesh, t = channel(4, 4), fd.Constant(0.0)
    bed = -1 - fd.SpatialCoordinate(mesh)[0]
    q = still_water(mesh, bed, tracers=["silt"])
    q.sub(2).assign(1)
    h, _, silt = fd.split(q)
    auto(ShallowWater(q, bed, source=-2 * t * silt / h, time=t), 0.5).run(1)
    np.testing.assert_allclose(part(q, 2), np.exp(-1 / part(q)), rtol=1e-3)


@pytest.mark.slow
def test_diffusion_has_its_rate(quadrilateral):
    mesh = crooked_square(20, quadrilateral)
    q = still_water(mesh, -2, tracers=["dye"])
    q.sub(2).interpolate(fd.cos(fd.pi * fd.SpatialCoordinate(mesh)[0]))
    first = part(q, 2)
    (stepper := auto(ShallowWater(q, -2, diffusion=0.5), 0.05)).run(0.1)
    assert relative_error(part(q, 2), first * np.exp(-0.05 * np.pi**2)) < 0.01
    assert stepper.report().guaranteed


@pytest.mark.slow
def test_what_dry_ground_holds_does_not_enter_the_water():
    bed, q = random_terrain(crooked_square(12, False), np.random.default_rng(3))
    q.sub(2).dat.data[:] = np.where(part(q) > 0, 1 + centres(bed.function_space().mesh())[0], -50)
    auto(ShallowWater(q, bed, diffusion=0.01), 0.1).run(1)
    assert part(q, 2)[part(q) > 1e-200].min() >= 1


@pytest.mark.slow
def test_releases_give_their_mass_to_the_water_alone():
    mesh, amount = fd.SquareMesh(16, 16, 16), fd.Constant(1.0)
    x = fd.SpatialCoordinate(mesh)[0]
    q = still_water(mesh, x / 8 - 1, fd.cos(x / 3) / 5, tracers=["oil"])
    releases = [
        sspfire.Release((6, 8), mass=2 * amount, start=0.7, radius=2),
        sspfire.Release((2.2, 3.1), rate=0.5, start=0.2, end=2.3, part="oil"),
    ]
    stepper = auto(ShallowWater(q, x / 8 - 1, releases=releases), 1.0, members=2, parameters={amount: [1, 2]})
    stepper.run(4)
    masses = [part(each) @ part(each, 2) / 2 for each in map(stepper.member, (0, 1))]
    assert masses == pytest.approx([3.05, 5.05], rel=1e-12)
    assert stepper.report().guaranteed and stepper.report().parts[2].mass_error < 1e-13


def test_bounds_that_rain_would_cross_are_not_guaranteed():
    def report(**options):
        q = still_water(channel(4, 4), -1, tracers=["salt"])
        q.sub(2).assign(35)
        stepper = auto(ShallowWater(q, -1, **options), 0.1, bounds=[None, None, (30, 40)])
        stepper.advance()
        return stepper.report()

    assert report().guaranteed
    assert not report(rain=0.01).guaranteed and "can cross the lower end" in report(rain=0.01).text
