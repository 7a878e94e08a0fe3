"""Shallow water against exact solutions. The figures for the first three are those of an independent prototype."""

import firedrake as fd
import numpy as np
import pytest
from scipy.optimize import brentq
from waters import G, auto, bowl, centres, channel, crooked_square, dam_break, part, relative_error

import sspfire
from sspfire import ShallowWater, still_water

WITHIN = 1.2  # times the prototype's error
slow = pytest.mark.slow


def islands(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    return 1000 + 0.6 * fd.sin(7 * x) * fd.cos(9 * y) + fd.conditional(x + y > 1.5, 0.3, 0)


def test_a_lake_with_islands_stays_at_rest(quadrilateral, compiled):
    bed = islands(mesh := crooked_square(12, quadrilateral))
    q = still_water(mesh, bed, 1000.2)
    first = part(q)
    auto(ShallowWater(q, bed, level={1: 1000.2, 2: None}, discharge={3: 0}, compiled=compiled), 0.1).run(0.5)
    assert 0.1 < np.mean(first == 0) < 0.9
    assert np.abs(part(q, 1)).max() < 5e-12
    np.testing.assert_allclose(part(q), first, atol=1e-12)


@slow
def test_eddies_stir_a_lake_without_moving_its_surface():
    mesh = crooked_square(24, False)
    x, y = fd.SpatialCoordinate(mesh)
    bed = 0.3 * x - 1 + 1.5 * fd.exp(-60 * ((x - 0.4) ** 2 + (y - 0.5) ** 2))
    q = still_water(mesh, bed, tracers=["dye"])
    q.sub(2).interpolate(y)
    depth, dye = part(q), part(q, 2)
    auto(ShallowWater(q, bed, sspfire.Eddies(0.01, 0.1)), 0.02, sspfire.Normal(0)).run(0.2)
    assert np.abs(part(q) - depth).max() + np.abs(part(q, 1)).max() < 1e-12
    assert np.abs(part(q, 2) - dye).max() > 0.03


@pytest.mark.parametrize(
    ("squares", "expected"),
    [(100, 0.0033), pytest.param(200, 0.0017, marks=slow), pytest.param(400, 0.0008, marks=slow)],
)
def test_a_dam_breaks_onto_a_dry_bed(squares, expected):
    error, stepper = dam_break(squares)
    print(f"Ritter, {squares} squares: {error:.4f}")
    assert error < WITHIN * expected
    assert stepper.report().minimum == 0 and stepper.report().guaranteed


@pytest.mark.parametrize("shallow", [0.2, 0.01])
def test_a_dam_breaks_onto_a_wet_bed(shallow, quadrilateral):
    coarse, fine = (dam_break(squares, shallow, quadrilateral)[0] for squares in (50, 200))
    print(f"Stoker onto {shallow}, {quadrilateral=}: {coarse:.4f} and {fine:.4f}")
    assert fine < min(0.004, coarse / 2.5)


@pytest.mark.parametrize(
    ("squares", "expected"), [(25, 0.0276), pytest.param(50, 0.0092, marks=slow), pytest.param(100, 0.0032, marks=slow)]
)
def test_the_bowl_with_noise_and_rotation(squares, expected):
    errors, stepper = bowl(squares, members=8)
    print(f"Thacker, {2 * squares**2} cells: {errors.mean():.4f}")
    assert errors.mean() < WITHIN * expected
    assert stepper.report().minimum == 0 and stepper.report().mass_drift < 1e-15


@slow
@pytest.mark.parametrize(
    "method",
    [
        sspfire.SSP33(),
        sspfire.SSP104(),
        sspfire.SSP2m2(2),
        sspfire.SequentialSplitting(2, 2),
        sspfire.AdditiveSplitting(2, 2),
    ],
    ids=repr,
)
def test_every_method_follows_the_bowl(method):
    errors, stepper = bowl(25, method, members=8)
    assert errors.mean() < 0.04
    assert stepper.report().guaranteed and stepper.report().minimum == 0


@slow
def test_flow_over_a_bump_has_its_jump(quadrilateral):
    unit, outer = 0.18, 0.33
    mesh = channel(200, 25, 3, quadrilateral)
    bed = fd.max_value(0.2 - 0.05 * (fd.SpatialCoordinate(mesh)[0] - 10) ** 2, 0)
    q = still_water(mesh, bed, outer)
    q.sub(1).dat.data[:, 0] = unit
    auto(ShallowWater(q, bed, discharge={1: unit * 0.375}, level={2: None}), 2.0).run(300)
    critical = (unit**2 / G) ** (1 / 3)

    def depth(x, head, *within):
        return brentq(lambda h: h + unit**2 / (2 * G * h**2) + max(0.2 - 0.05 * (x - 10) ** 2, 0) - head, *within)

    def before(x):
        return depth(x, 0.2 + 1.5 * critical, *((critical, 1) if x < 10 else (0.01, critical)))

    def after(x):
        return depth(x, outer + unit**2 / (2 * G * outer**2), critical, 1)

    def momentum(h):
        return unit**2 / h + G * h**2 / 2

    jump = brentq(lambda x: momentum(before(x)) - momentum(after(x)), 11.4, 12)
    exact = [before(x) if x < jump else after(x) for x in centres(mesh)[0]]
    assert relative_error(part(q), exact) < 0.005
    across = np.bincount((8 * centres(mesh)[0]).astype(int), part(q, 1)[:, 0]) * 200 / len(exact)
    assert relative_error(across, np.full(200, unit)) < 0.005


@slow
@pytest.mark.parametrize("slope", [0.001, 0.05], ids=["slow", "fast"])
def test_a_river_over_a_dry_slope_finds_mannings_depth(slope, quadrilateral):
    unit, n = 0.5, 0.03
    mesh = channel(60, 60 if slope > 0.01 else 600, 3, quadrilateral)
    width = centres(mesh)[1].min() + centres(mesh)[1].max()
    bed, normal = -slope * fd.SpatialCoordinate(mesh)[0], (n * unit / slope**0.5) ** 0.6
    q = still_water(mesh, bed, -100)
    outlet = None if slope > 0.01 else normal - 600 * slope
    stepper = auto(ShallowWater(q, bed, manning=n, discharge={1: unit * width}, level={2: outlet}), 2 * width)
    stepper.run(200 * width)
    middle = np.abs(centres(mesh)[0] / (20 * width) - 0.55) < 0.2
    np.testing.assert_allclose(part(q)[middle], normal, rtol=0.005)
    np.testing.assert_allclose(part(q, 1)[middle, 0], unit, rtol=0.005)
    assert stepper.report().mass_error < 1e-13


@slow
def test_a_river_brings_its_volume_into_the_lowest_part_of_its_boundary():
    mesh = fd.RectangleMesh(20, 20, 100, 100, quadrilateral=True)
    x, y = fd.SpatialCoordinate(mesh)
    bed, peak = abs(y - 50) / 10 - x / 100, fd.Constant(1.0)
    q = still_water(mesh, bed, -10)
    water = ShallowWater(q, bed, manning=0.03, discharge={1: peak * sspfire.Series([0, 7, 30], [0, 2, 0])})
    stepper = auto(water, 4.0, members=2, parameters={peak: [1, 3]})
    stepper.run(30)
    assert [25 * part(stepper.member(k)).sum() for k in (0, 1)] == pytest.approx([30, 90], rel=1e-12)
    assert not part(stepper.member(1))[np.abs(centres(mesh)[1] - 50) > 15].any()


def test_waves_are_let_out():
    mesh = channel(100, 100, 3)
    q = still_water(mesh, -1, 0.01 * fd.exp(-(((fd.SpatialCoordinate(mesh)[0] - 50) / 8) ** 2)))
    auto(ShallowWater(q, -1, level={(1, 2): None}), 1.0).run(30)
    assert np.abs(part(q) - 1).max() < 2e-5


@pytest.mark.parametrize("dt", [2.0, 100.0])
def test_a_given_level_makes_its_wave_whatever_the_step(dt):
    mesh, t = channel(150, 600, 3, True), fd.Constant(0.0)
    q = still_water(mesh, 990, 1000)
    auto(ShallowWater(q, 990, level={1: 1000 + 0.1 * fd.sin(fd.pi * t / 25), 2: None}, time=t), dt).run(100)
    exact = 0.1 * np.sin(np.pi / 25 * (100 - centres(mesh)[0] / np.sqrt(10 * G)))
    assert relative_error(part(q) - 10, exact) < 0.1


def test_wind_rotation_and_rain_on_a_torus(compiled):
    f, wind, rain, t = 0.7, 0.02, 0.1, 3.0
    q = still_water(fd.PeriodicSquareMesh(4, 4, 400), -1, tracers=["salt"])
    q.sub(2).assign(35)
    shower = sspfire.Series([0, t], [0, 2 * rain])
    water = ShallowWater(q, -1, coriolis=f, stress=(wind, 0), rain=shower, compiled=compiled)
    (stepper := auto(water, 0.05, method=sspfire.SSP33())).run(t)
    np.testing.assert_allclose(part(q), 1 + rain * t, rtol=1e-13)
    np.testing.assert_allclose(part(q, 1)[0], wind / f * np.array([np.sin(f * t), np.cos(f * t) - 1]), rtol=1e-5)
    np.testing.assert_allclose(part(q, 2), 35 / (1 + rain * t), rtol=1e-13)
    assert stepper.report().source_mass == pytest.approx(400**2 * rain * t)


@slow
def test_noise_keeps_the_circulation():
    """A shear moves no water, and turns a uniform current so that its integral along a material line stays."""
    mesh = fd.PeriodicUnitSquareMesh(4, 64, quadrilateral=True)
    y = fd.SpatialCoordinate(mesh)[1]
    q = still_water(mesh, -1)
    q.sub(1).dat.data[:, 0] = 1e-4
    water = ShallowWater(q, -1, [fd.as_vector([fd.sin(2 * fd.pi * y), 0])], g=1e-12)
    auto(water, 0.01, sspfire.Recorded([[[0.3]]])).run(0.01)
    assert relative_error(part(q, 1)[:, 1], -0.3e-4 * 2 * np.pi * np.cos(2 * np.pi * centres(mesh)[1])) < 0.01


@slow
def test_a_smooth_flow_with_noise_converges_at_second_order(quadrilateral):
    def depth_and_discharge(n):
        mesh = fd.PeriodicUnitSquareMesh(n, n, quadrilateral=quadrilateral)
        x, y = (2 * fd.pi * each for each in fd.SpatialCoordinate(mesh))
        bed = 0.1 * fd.cos(x) * fd.sin(y) - 1
        q = still_water(mesh, bed, 0.05 * fd.sin(x + y))
        q.sub(1).interpolate(fd.as_vector([0.2 + 0.1 * fd.sin(y), 0.1 * fd.cos(x)]))
        noise = [0.1 * fd.as_vector([fd.sin(y), fd.cos(x + y)]), 0.1 * fd.as_vector([fd.cos(x), fd.sin(x)])]
        auto(ShallowWater(q, bed, noise, g=1, coriolis=1), 0.025, sspfire.Normal(1)).run(0.2)
        square = np.floor(16 * centres(mesh)).astype(int).T @ [16, 1]
        return np.array([np.bincount(square, each) for each in (part(q), *part(q, 1).T)]) / (len(square) / 256)

    *coarse, finest = map(depth_and_discharge, (16, 32, 64, 128 * (1 + quadrilateral)))
    errors = np.array([np.abs(each - finest).mean(axis=1) for each in coarse])
    order = np.log2(errors[0] / errors[2]).min() / 2
    print(f"The order, {quadrilateral=}: {order:.2f}")
    assert order > 1.7
