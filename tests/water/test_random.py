"""On random terrain, with random water, noise, data and steps."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from waters import G, auto, crooked_square, part, random_data, random_noise, random_terrain, random_works

import sspfire

METHODS = [sspfire.SSP22(), sspfire.SSP33(), sspfire.SSP104(), sspfire.SSPs2(4), sspfire.SequentialSplitting(2, 1)]
MESHES = {}
SEEDS = st.integers(0, 10**6)


def terrain(rng):
    mesh = MESHES.setdefault(kind := bool(rng.integers(2)), None) or crooked_square(12, kind)
    MESHES[kind] = mesh
    return mesh, *random_terrain(mesh, rng)


def check_closed_basin(seed, substeps="auto"):
    rng = np.random.default_rng(seed)
    mesh, bed, q = terrain(rng)
    fall = (part(q) + bed.dat.data_ro)[part(q) > 0].max() - bed.dat.data_ro.min()
    water = sspfire.ShallowWater(q, bed, random_noise(mesh, rng))
    dt, method = 10 ** rng.uniform(-2, -0.5), METHODS[rng.integers(len(METHODS))]
    stepper = auto(water, dt, sspfire.Normal(seed), 2, method, substeps)
    speeds = sspfire.History(speed=lambda _: np.hypot(*water.velocity().dat.data_ro.T).max())
    stepper.run(2.0, [speeds])
    depth, _, dye = stepper.report().parts
    assert depth.minimum >= 0 and stepper.report().guaranteed and not depth.retries
    assert max(depth.mass_drift, dye.mass_drift) < 1e-13
    assert dye.minimum >= 1 - 1e-14 and dye.maximum <= 2 + 1e-14
    assert speeds.speed.max() < 1.5 * 2 * np.sqrt(G * fall)


def check_engines(seed):
    found = []
    for compiled in (True, False):
        rng = np.random.default_rng(seed)
        mesh, bed, q = terrain(rng)
        k, members = fd.Constant(1.0), int(rng.choice([1, 3, 8]))
        options = random_data(mesh, rng, k) | random_works(np.random.default_rng(seed + 1), k)
        water = sspfire.ShallowWater(q, bed + k / 100, random_noise(mesh, rng), compiled=compiled, dry=1e-4, **options)
        method, parameters = METHODS[rng.integers(len(METHODS))], {k: rng.uniform(0.5, 2, members)}
        (stepper := auto(water, 0.04, sspfire.Normal(seed), members, method, parameters=parameters)).run(0.08)
        depth, _, dye = stepper.report().parts
        assert depth.minimum >= 0 and stepper.report().guaranteed
        assert max(depth.mass_error, dye.mass_error) < 1e-13
        assert dye.minimum >= (0 if {"rain", "releases"} & {*options} else 1) - 1e-14 and dye.maximum <= 2 + 1e-14
        members = [stepper.member(k) for k in range(members)]
        found.append([[part(each), *part(each, 1).T, part(each) * part(each, 2)] for each in members])
    np.testing.assert_allclose(*found, atol=1e-10)


def check_closed_basin_in_local_substeps(seed):
    check_closed_basin(seed, "local")


def check_works(seed):
    rng = np.random.default_rng(seed)
    mesh, bed, q = terrain(rng)
    k, members, substeps = fd.Constant(1.0), int(rng.choice([1, 3, 8])), str(rng.choice(["auto", "local"]))
    options = random_data(mesh, rng, k) | random_works(rng, k)
    if "manning" in options:  # and an outlet, to which the bed must fall
        bed = bed - 3 * fd.SpatialCoordinate(mesh)[1]
        options["level"] = options.get("level", {}) | {4: "normal"}
    water = sspfire.ShallowWater(q, bed, random_noise(mesh, rng), **options)
    parameters = {k: rng.uniform(0.5, 2, members)}
    (stepper := auto(water, 0.1, sspfire.Normal(seed), members, None, substeps, parameters=parameters)).run(0.3)
    depth, _, dye = stepper.report().parts
    assert depth.minimum >= 0 and stepper.report().guaranteed and not depth.retries
    assert max(depth.mass_error, dye.mass_error) < 1e-13
    assert dye.minimum >= (0 if {"rain", "releases"} & {*options} else 1) - 1e-14 and dye.maximum <= 2 + 1e-14


@pytest.mark.filterwarnings("ignore:.*Eddies", "ignore:.*smears")
@pytest.mark.parametrize("check", [check_closed_basin_in_local_substeps, check_works])
@pytest.mark.parametrize(
    "examples", [pytest.param(12, marks=pytest.mark.slow), pytest.param(100, marks=pytest.mark.release)]
)
def test_random_floods(check, examples):
    settings(max_examples=examples)(given(SEEDS)(lambda seed: check(seed)))()


@pytest.mark.filterwarnings("ignore:.*Eddies", "ignore:.*smears")
@pytest.mark.parametrize("check", [check_closed_basin, check_engines])
@pytest.mark.parametrize(
    "examples", [3, pytest.param(25, marks=pytest.mark.slow), pytest.param(400, marks=pytest.mark.release)]
)
def test_random_water(check, examples):
    settings(max_examples=examples)(given(SEEDS)(lambda seed: check(seed)))()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Eddies")
@pytest.mark.parametrize("seed", [101, 3161])
def test_the_last_water_in_a_cell_that_drains_does_not_speed_up_for_ever(seed):
    check_closed_basin(seed)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Eddies")
@pytest.mark.parametrize("seed", [222, 298])
def test_the_engines_agree_where_rounding_decides_what_is_dry(seed):
    check_engines(seed)


def test_films_as_thin_as_rounding_change_nothing(compiled):
    found = []
    for film in (0, 1e-30):
        _, bed, q = terrain(np.random.default_rng(20))
        q.sub(0).dat.data[:] += film
        water = sspfire.ShallowWater(q, bed, [(0.05, 0.02)], compiled=compiled)
        (stepper := auto(water, 0.04, sspfire.Normal(20))).run(0.2)
        found.append(part(stepper.member(0)))
    np.testing.assert_allclose(*found, rtol=0, atol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Eddies", "ignore:.*smears")
def test_a_film_on_a_bank_does_not_amplify_rounding_errors():
    check_engines(149066)
