"""Shallow water on rough ground: it runs off wherever it can, and rests wherever it cannot."""

import heapq

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from waters import G, auto, centres, channel, crooked_square, part

import sspfire
from sspfire import ShallowWater, still_water

MM_AN_HOUR = 1e-3 / 3600
SIDE = 240.0
slow = pytest.mark.slow


def square(quadrilateral):
    mesh = crooked_square(12, quadrilateral)
    mesh.coordinates.dat.data[:] *= SIDE
    return mesh


def neighbours_of(mesh):
    """The pairs of cells that share a face, by their degrees of freedom in DG0."""
    pairs = fd.FunctionSpace(mesh, "DG", 0).interior_facet_node_map().values
    return np.concatenate([pairs, pairs[:, ::-1]])


def flooded_levels(mesh, heights, outlets, least_step=0.0):
    """The level at which each cell's hollow spills towards the outlets, by the priority flood algorithm."""
    pairs, levels = neighbours_of(mesh), np.full(len(heights), np.nan)
    levels[outlets] = heights[outlets]
    waiting = sorted((levels[cell], cell) for cell in outlets)
    while waiting:
        level, cell = heapq.heappop(waiting)
        for other in pairs[pairs[:, 0] == cell, 1]:
            if np.isnan(levels[other]):
                levels[other] = max(heights[other], level + least_step)
                heapq.heappush(waiting, (levels[other], other))
    return levels


def rough_slope(seed):
    """A bed in DG0 that falls towards the east, with hills, noise and hollows, and the cells along its east side."""
    rng = np.random.default_rng(seed)
    mesh = square(bool(rng.integers(2)))
    x, y = centres(mesh) / SIDE
    hills = sum(np.cos(rng.normal(0, 12) * x + rng.normal(0, 12) * y + rng.uniform(0, 7)) for _ in range(4))
    bed = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    bed.dat.data[:] = rng.uniform(0, 2) * hills + rng.choice([0, 0.3, 3]) * rng.random(len(x)) - rng.uniform(2, 20) * x
    outlets = np.flatnonzero(fd.assemble(fd.TestFunction(bed.function_space()) * fd.ds(2)).dat.data_ro)
    return mesh, bed, outlets


def check_rain_drains(seed):
    mesh, bed, outlets = rough_slope(seed)
    bed.dat.data[:] = flooded_levels(mesh, bed.dat.data_ro, outlets, least_step=0.1)  # which leaves no pit
    shower = sspfire.Series([0, 900, 901, 1e5], [100 * MM_AN_HOUR] * 2 + [0, 0])
    q = still_water(mesh, bed, -100)
    auto(ShallowWater(q, bed, manning=0.03, rain=shower, level={2: None}), 600, method=sspfire.SSPs2(4)).run(4 * 3600)
    depths = part(q)
    assert depths.mean() < 0.02 * 900 * 100 * MM_AN_HOUR
    # Every cell has a lower neighbour or an outfall, so any water that is left stands above a lower level.
    assert depths.max() < 0.005


def check_ponds_rest(seed):
    mesh, bed, outlets = rough_slope(seed)
    level = fd.Function(bed.function_space())
    level.dat.data[:] = flooded_levels(mesh, bed.dat.data_ro, outlets) - 0.01
    q = still_water(mesh, bed, level)
    first = part(q)
    stepper = auto(ShallowWater(q, bed, level={2: None}), 60)
    stepper.run(300)
    assert np.abs(part(q, 1)).max() < 1e-11
    np.testing.assert_allclose(part(q), first, atol=1e-11)
    stepper.run(3600)  # Rounding errors add up, but an instability would multiply them.
    assert np.abs(part(q, 1)).max() < 1e-10


def thin_dikes(mesh, seed):
    """The heights of six straight dikes, which are 3 m wide where the cells are 20 m."""
    rng, heights = np.random.default_rng(seed), 0
    x, y = fd.SpatialCoordinate(mesh) - fd.as_vector([SIDE / 2] * 2)
    for angle, offset, height in rng.uniform([0, -100, 0.2], [7, 100, 2], (6, 3)):
        distance = fd.Constant(np.cos(angle)) * x + fd.Constant(np.sin(angle)) * y - fd.Constant(offset)
        heights += fd.conditional(abs(distance) < 1.5, fd.Constant(height), 0)
    return heights


def flood_settles(seed, has_dikes=False):
    mesh, bed, outlets = rough_slope(seed)
    level = fd.Function(bed.function_space())
    heaps = np.random.default_rng(seed).normal(0, 0.5, len(bed.dat.data_ro))
    level.dat.data[:] = flooded_levels(mesh, bed.dat.data_ro, outlets) + heaps
    if has_dikes:
        bed = bed + thin_dikes(mesh, seed)
    q = still_water(mesh, bed, level)
    auto(ShallowWater(q, bed, manning=0.02), 600, method=sspfire.SSPs2(4)).run(8 * 3600)
    # Friction alone would by now have slowed any current to h^(4/3) / (g n^2 t).
    depths, speeds = part(q), np.hypot(*part(q, 1).T) / np.maximum(part(q), 0.05)
    return speeds.max() < 2 * depths.max() ** (4 / 3) / (G * 0.02**2 * 8 * 3600)


def check_floods_settle(seed, has_dikes=False):
    assert flood_settles(seed, has_dikes)


TRAPS = {
    "a bank ahead": lambda: check_rain_drains(305),
    "a narrow lake": lambda: check_ponds_rest(49),
    "high banks": lambda: check_ponds_rest(79),
    "a brink": lambda: check_floods_settle(27),
    "a brink on a ridge": lambda: check_floods_settle(383081),
    "a current against a bank": lambda: check_floods_settle(758),
    "a ledge above a pond": lambda: check_floods_settle(44),
    "dry ground behind a dike": lambda: check_floods_settle(3, has_dikes=True),
    "a seiche between high banks": lambda: check_floods_settle(199),
    "a puddle under a bank": lambda: check_floods_settle(293),
    "a sill in a gorge": lambda: check_floods_settle(17, has_dikes=True),
    "a pool above deep water behind dikes": lambda: check_floods_settle(118, has_dikes=True),
}


@slow
@pytest.mark.parametrize("trap", TRAPS)
def test_no_current_sustains_itself(trap):
    TRAPS[trap]()


@pytest.mark.parametrize("check", [check_rain_drains, check_ponds_rest])
@pytest.mark.parametrize("examples", [2, pytest.param(10, marks=slow), pytest.param(200, marks=pytest.mark.release)])
def test_random_terrain(check, examples):
    settings(max_examples=examples)(given(st.integers(0, 10**6))(lambda seed: check(seed)))()


@pytest.mark.parametrize("terrains", [2, pytest.param(10, marks=slow), pytest.param(200, marks=pytest.mark.release)])
def test_floods_settle(terrains):
    assert not [seed for seed in range(terrains) if not flood_settles(seed)]


def strip(quadrilateral=True):
    """Twenty squares of 10 m in a row, and the coordinate along it."""
    mesh = channel(20, 200, 1 if quadrilateral else 3, quadrilateral)
    return mesh, fd.SpatialCoordinate(mesh)[0]


def test_a_river_above_its_bank_floods_the_plain(quadrilateral):
    mesh, x = strip(quadrilateral)
    bed = fd.conditional(x < 100, -3, 0)
    q = still_water(mesh, bed, -0.2)
    auto(ShallowWater(q, bed, manning=0.03, level={1: sspfire.Series([0, 600, 3000], [-0.2, 0.8, 0.8])}), 300).run(3000)
    assert part(q)[centres(mesh)[0] > 100] == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize("outside", [None, -50.0], ids=["outfall", "low level"])
@pytest.mark.parametrize(("rain", "slope", "n"), [(50, 0.2, 0.03), (0.5, 0.05, 0.015)], ids=["storm", "drizzle"])
def test_runoff_has_the_kinematic_depth_right_up_to_an_open_boundary(rain, slope, n, outside):
    mesh, x = strip()
    bed, rain = slope * (200 - x), rain * MM_AN_HOUR
    q = still_water(mesh, bed, -10)
    water = ShallowWater(q, bed, manning=n, rain=rain, level={2: outside})
    kinematic = (n * rain * centres(mesh)[0] / slope**0.5) ** 0.6
    auto(water, 300).run(4 * kinematic.max() / rain)
    lower = centres(mesh)[0] > 100
    assert part(q)[lower] == pytest.approx(kinematic[lower], rel=0.05)
    assert water.velocity().dat.data_ro[lower, 0] == pytest.approx(
        (rain * centres(mesh)[0] / kinematic)[lower], rel=0.1
    )


def dikes(mesh):
    """Crests 2 m high and narrower than the cells of 20 m, each with the distance east of it."""
    x, y = fd.SpatialCoordinate(mesh)
    oblique = x - 103 - 0.21 * y
    on_edges = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.max_value(0, 2 - abs(x - 120) / 10))
    return {
        "on edges": (on_edges, x - 120),
        "wall": (fd.conditional(abs(oblique) < 0.05, 2, 0), oblique),
        "smooth": (2 * fd.exp(-((oblique / 0.5) ** 2)), oblique),
    }


@pytest.mark.parametrize("kind", ["on edges", "wall", pytest.param("smooth", marks=slow)])
def test_a_crest_narrower_than_a_cell_holds_a_lake_at_rest(kind, quadrilateral):
    mesh = fd.SquareMesh(12, 12, SIDE, quadrilateral=quadrilateral)
    dike, beyond = dikes(mesh)[kind]
    bank = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(
        fd.conditional(fd.SpatialCoordinate(mesh)[1] < 40, 3, 0)
    )
    bed = 1000 + dike + bank
    q = still_water(mesh, bed, fd.conditional(beyond < 0, 1001.9, 0))
    first = part(q)
    auto(ShallowWater(q, bed), 60).run(1800)
    np.testing.assert_allclose(part(q), first, atol=1e-10)
    assert np.abs(part(q, 1)).max() < 1e-10


def test_each_members_crest_spills_as_a_weir_does(compiled):
    mesh, x = strip()
    height, heights = fd.Constant(2.0), np.array([1.5, 2.0, 2.5])
    bed = fd.conditional(abs(x - 102) < 0.5, height, 0)
    q = still_water(mesh, bed, fd.conditional(x < 102, 2.2, -1))
    water = ShallowWater(q, bed, manning=0.01, level={1: 2.2, 2: None}, compiled=compiled)
    probes = sspfire.Probes(sections={"crest": [(100, -1), (100, 99)]})
    auto(water, 10, members=3, parameters={height: heights}).run(400, [probes])
    crossed = probes.dataset().crossed.values[:, :, 0]
    flow = (crossed[-1] - crossed[8]) / 320 / mesh.coordinates.dat.data_ro[:, 1].max()
    heads = np.maximum(2.2 - heights + (flow / 2.2) ** 2 / (2 * G), 0)
    assert flow == pytest.approx(np.sqrt(G) * (2 * heads / 3) ** 1.5, rel=0.05, abs=1e-12)


@slow
@pytest.mark.parametrize("members", [1, 8])
def test_the_engines_agree_on_crests_that_move_and_on_rivers(members, quadrilateral):
    found = []
    for compiled in (True, False):
        mesh, k = square(quadrilateral), fd.Constant(1.0)
        x, y = fd.SpatialCoordinate(mesh)
        bed = sspfire.Series([0, 100], [1, 0.5]) * k * dikes(mesh)["wall"][0] + abs(y - 110) / 100 - x / 400
        q = still_water(mesh, bed, fd.conditional(x < 100, 1.2, -10))
        river = {1: sspfire.Series([0, 100], [0, 200])}
        water = ShallowWater(q, bed, manning=0.03, discharge=river, level={2: None, 3: k}, compiled=compiled)
        (stepper := auto(water, 20, members=members, parameters={k: np.linspace(0.6, 1.1, members)})).run(40)
        found.append(stepper.values())
    np.testing.assert_allclose(*found, atol=1e-9)


def test_a_rising_river_is_shared_out_alike_whatever_dt_is():
    def beside_the_inlet(dt):
        mesh = fd.RectangleMesh(10, 10, 200, 100, quadrilateral=True)
        x, y = fd.SpatialCoordinate(mesh)
        bed = fd.conditional(abs(y - 50) < 10, 0, 2) - x / 1000
        q, river = still_water(mesh, bed, -10), {1: sspfire.Series([0, 600], [0, 150])}
        auto(ShallowWater(q, bed, manning=0.04, discharge=river, level={2: None}), dt).run(600)
        assert part(q)[centres(mesh)[0] < 20].min() > 0.05
        return part(q, 1)[centres(mesh)[0] < 20, 0]

    assert beside_the_inlet(600) == pytest.approx(beside_the_inlet(10), rel=0.02)


@pytest.mark.parametrize(("middle", "radius"), [(100, 5), (106.5, 0.3)])
def test_rain_on_a_patch_smaller_than_a_cell_has_its_volume(middle, radius):
    mesh = fd.SquareMesh(10, 10, 200)
    x, y = fd.SpatialCoordinate(mesh)
    rain = fd.conditional((x - middle) ** 2 + (y - middle) ** 2 < radius**2, 1 / (np.pi * radius**2), 0)
    q = still_water(mesh, 0)
    auto(ShallowWater(q, 0, manning=0.03, rain=rain * sspfire.Series([0, 100], [0, 2])), 50).run(100)
    assert 200 * part(q).sum() == pytest.approx(100, rel=2e-3)


@slow
def test_a_narrow_plume_in_a_river_brings_its_load():
    mesh = fd.RectangleMesh(10, 4, 200, 80, quadrilateral=True)
    plume = fd.conditional(abs(fd.SpatialCoordinate(mesh)[1] - 33) < 1, 40, 0)  # whose mean over the boundary is 1
    q = still_water(mesh, -1, tracers=["dye"])
    auto(ShallowWater(q, -1, discharge={1: 10}, inflow={1: plume}), 10).run(20)
    assert 400 * part(q) @ part(q, 2) == pytest.approx(200, rel=1e-3)


def bed_with(value, family="DG"):
    mesh = fd.SquareMesh(5, 5, 50, quadrilateral=True)
    heights = fd.Function(fd.FunctionSpace(mesh, family, int(family == "CG"))).interpolate(
        fd.SpatialCoordinate(mesh)[0] / 9
    )
    heights.dat.data[7] = value
    return mesh, heights


@pytest.mark.parametrize(("mark", "family"), [(-9999, "DG"), (-32768, "CG"), (np.finfo("float32").min, "DG")])
def test_a_hole_that_marks_no_data_is_refused(mark, family):
    mesh, feet = bed_with(mark, family)
    with pytest.raises(ValueError, match="The bed holds .* at .* mark for no data"):
        auto(ShallowWater(still_water(mesh, 0), 0.3048 * feet), 1)


@pytest.mark.parametrize("value", [9999, -4321.5], ids=["tower", "resampled"])
def test_what_may_mark_no_data_gets_a_warning(value):
    mesh, bed = bed_with(value)
    with pytest.warns(UserWarning, match="mark for no data"):
        auto(ShallowWater(still_water(mesh, 0), bed), 1)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_real_sea_bed_may_pass_through_such_a_mark():
    mesh, bed = bed_with(0)
    bed.dat.data[:] -= 999
    assert auto(ShallowWater(still_water(mesh, bed), bed), 1).report().maximum == 999


def test_a_map_dots_the_open_boundaries():
    mesh, x = strip()
    water = ShallowWater(still_water(mesh, -1), -1, level={2: None}, discharge={1: 1})
    lines = sspfire.plot_map(water.level()).axes[0].collections
    (dotted,) = (each for each in lines if each.get_linestyle()[0][1])
    assert sorted(segment[0, 0] for segment in dotted.get_segments()) == [0, 200]


@slow
def test_a_function_of_a_member_sees_that_members_own_bed():
    mesh, datum = channel(10, 1000), fd.Constant(0.0)
    water = ShallowWater(still_water(mesh, -2), datum - 2)
    stepper = auto(water, 10, members=8, parameters={datum: np.arange(-3.5, 4) / 8})
    seen = sspfire.Observation(10, None, [0.3], 0.01, of=lambda member: [water.level(member).dat.data_ro.mean()])
    sspfire.KalmanFilter(stepper, None, learn=[datum]).run([seen])
    assert stepper.parameters[datum].mean() == pytest.approx(0.3, abs=0.01)
