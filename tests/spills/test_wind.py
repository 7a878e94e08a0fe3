"""Wind, stranding, and an ocean model's own ensemble."""

import firedrake as fd
import numpy as np
import pytest
import shapely
import xarray as xr
from gases import auto
from numpy.testing import assert_allclose, assert_array_equal
from problems import field
from spill_files import CRS, START, TO_DEGREES, at, blob, gyre, mass, read, sea, wind_file

import sspfire
from sspfire import Probes, Release, Transport

pytestmark = pytest.mark.filterwarnings("ignore:.*(Eddies|smear|coast)")
slow = pytest.mark.slow
EVERYWHERE = shapely.box(*at(-1, -1), *at(14, 11))


@pytest.mark.parametrize(
    ("degree", "options"),
    [(0, {}), pytest.param(1, {}, marks=slow), pytest.param(0, {"compiled": False}, marks=slow)],
)
def test_a_uniform_slick_strands_at_the_exact_rate(degree, options):
    flow, windage = read(wind=(10, 0), windage=(share := fd.Constant(0.03))), np.array([0.0, 0.01, 0.03])
    q = flow.tracer("oil", degree=degree).assign(2)
    stepper = auto(Transport(q, flow, inflow=2, **options), 1500, 3, parameters={share: windage})
    stepper.run(6000, [probes := Probes(regions={"all": EVERYWHERE})])
    # The projection shrinks lengths by 0.9996 here, and its north is turned by under 0.2 degrees.
    assert_allclose(probes.dataset().deposited[-1, :, 0], 2 * windage * 10 * 10_000 * 6000, rtol=5e-4)
    assert mass(stepper.deposited()) == pytest.approx(float(probes.dataset().deposited[-1].mean()), rel=1e-13)
    assert stepper.report().guaranteed
    assert "ashore" in str(stepper.report())


def test_a_wind_that_turns_between_two_records_strands_only_while_it_is_onshore():
    wind = sspfire.Series([0, 8000], [-10.0, 10.0]), 0
    flow = read(sea(lambda x, y, t: (0, 1e-9)), wind=wind)
    stepper = auto(Transport(flow.tracer().assign(1), flow, inflow=1, divergence="ignore"), 500)
    stepper.run(4000)
    assert mass(stepper.deposited()) == 0
    stepper.run(8000)
    assert mass(stepper.deposited()) == pytest.approx(0.03 * 5 * 4000 * 10_000, rel=5e-4)


@pytest.mark.parametrize(("degree", "substeps"), [(0, "auto"), pytest.param(1, "auto", marks=slow)])
def test_afloat_ashore_decayed_and_gone_add_up_to_what_was_released(degree, substeps):
    flow = read(sea(gyre), wind=wind_file(lambda lon, lat, t: (5 + 0 * lon, 4 * np.sin(t / 9))))
    q = flow.tracer("oil", "decayed", degree=degree)
    oil, _ = fd.split(q)
    releases = [Release(at(8, 7), mass=300, radius=700), Release(at(9, 3), rate=0.01, end=20_000)]
    law = Transport(q, flow, sspfire.Eddies(5, 1500, fill=True), source=[-oil / 1e5, oil / 1e5], releases=releases)
    stepper = auto(law, 1800, 8, substeps=substeps)
    rim = shapely.LineString(np.transpose(at([12, 0, 0, 12], [0, 0, 10, 10])))
    stepper.run(43_200, [probes := Probes(regions={"all": EVERYWHERE}, sections={"rim": rim})])
    last = probes.dataset().isel(time=-1)
    amounts = [each.sum(("variable", each.dims[1])) for each in (last.inside, last.deposited, -last.crossed)]
    assert min(each.min() for each in amounts) > 0.1
    assert_allclose(sum(amounts), 500, rtol=1e-12)
    assert stepper.report().guaranteed
    assert stepper.report().mass_error < 1e-13


def test_a_wind_on_another_grid_is_interpolated_and_turned():
    def wind(lon, lat, t):
        return 5 + 10 * (lon - 3) + t / 12, 8 * (lat - 54)

    # This projection's north is turned by 60 degrees here.
    polar = "+proj=stere +lat_0=90 +lat_ts=54 +lon_0=-57 +datum=WGS84"
    x, y = np.meshgrid(*at(np.arange(26) / 2, np.arange(20) / 2))
    lon, lat = TO_DEGREES.transform(x, y)
    current = (
        sea()
        .drop_vars(["x", "y"])
        .assign_coords(
            lon=(("y", "x"), lon, {"units": "degrees_east"}), lat=(("y", "x"), lat, {"units": "degrees_north"})
        )
    )
    place = 3.1, 54.2
    for given, expected in ((wind_file(wind), wind(*place, 0)), ((3, -4), (3, -4))):
        flow = sspfire.read_flow(current, crs=polar, wind=given)
        east, north = (np.subtract(flow.xy(*np.add(place, step)), flow.xy(*place)) for step in np.eye(2) * 1e-4)
        found = np.array(
            [
                fd.PointEvaluator(flow.mesh, [flow.xy(*place)]).evaluate(field(flow.mesh, each, 1))[0]
                for each in flow.wind
            ]
        )
        assert_allclose([found @ each / np.hypot(*each) for each in (east, north)], expected, rtol=5e-3)


def test_a_wind_in_the_currents_own_file_makes_the_surface_the_default():
    both = sea(depth=lambda x, y, t: 10.0)
    for name, axis in (("wu", "x"), ("wv", "y")):
        both[name] = xr.full_like(both.u, 6.0 * (axis == "x")).assign_attrs(standard_name=f"{axis}_wind")
    assert read(both).depth is not None
    flow = read(both, wind=True, windage=0.02)
    assert flow.depth is None
    assert "2% of a wind is added" in str(flow)
    stepper = auto(Transport(flow.tracer().assign(1), flow, inflow=1), 1000)
    stepper.run(2000)
    assert mass(stepper.deposited()) == pytest.approx(0.12 * 2000 * 10_000, rel=5e-4)


def ensemble(depth=None):
    return [
        sea(lambda x, y, t, k=k: [(1 + k / 2) * each for each in gyre(x, y, t + 5 * k)], depth=depth) for k in range(3)
    ]


@pytest.mark.parametrize(
    "case", ["dimension", *(pytest.param(each, marks=slow) for each in ("files", "forms", "tide"))]
)
@pytest.mark.filterwarnings("ignore:Fitting")
def test_each_member_takes_its_own_current(case):
    sources = ensemble((lambda x, y, t: 10 + np.sin(t / 2)) if case == "tide" else None)
    whole = sources if case == "files" else xr.concat(sources, "realization", data_vars=["u", "v"])
    wind = {} if case == "tide" else {"wind": (4, 1)}
    flow = read(whole, members="files" if case == "files" else "realization", **wind)
    together = auto(Transport(blob(flow), flow, compiled=case != "forms"), 3600, 5)
    together.run(6 * 3600)
    assert together.parameters == {}
    assert together.report().guaranteed
    for k, source in enumerate(sources):
        own = read(source, **wind)
        alone = auto(Transport(blob(own), own), 3600)
        alone.run(6 * 3600)
        for member in range(k, 5, 3):
            assert_allclose(together.values()[:, member], alone.values()[:, 0], atol=1e-8 if case == "tide" else 1e-12)
    assert np.abs(np.diff(together.values())).max(axis=0).min() > 0.1


@slow
def test_a_particle_filter_finds_the_current_that_was_true():
    flow = read(ensemble(), members="files")
    truth, guess = (auto(Transport(blob(flow), flow, sspfire.Eddies(0.5, 1500)), 3600, 12) for _ in range(2))
    truth.run(6 * 3600)
    points = np.transpose(at([6, 7, 8, 6.5], [5, 6, 5, 4]))
    sspfire.TemperedFilter(guess, seed=0).assimilate(
        sspfire.Observation(6 * 3600, points, truth.at(points)[:, 1], 0.03)
    )
    for stepper in (truth, guess):
        stepper.run(9 * 3600)
    errors = [np.abs(guess.values().mean(axis=1) - truth.values()[:, k]).sum() for k in range(3)]
    assert errors[1] < 0.4 * min(errors[0], errors[2])


@slow
@pytest.mark.parametrize("change", ["file", "mesh", "projection"])
def test_tomorrows_run_goes_on_from_todays_checkpoint(change, tmp_path, degree):
    def forecast(flow):
        law = Transport(
            flow.tracer("oil", degree=degree),
            flow,
            diffusion=30,
            releases=[Release(flow.xy(3.1, 54.18), mass=100, radius=900, start=START)],
        )
        beach = shapely.Polygon(np.transpose(flow.xy(*TO_DEGREES.transform(*at([11, 14, 14, 11], [-1, -1, 11, 11])))))
        return auto(law, 1800, 2, start=START), [Probes(regions={"beach": beach}), sspfire.Exposure(1e-6)]

    whole, outputs = forecast(read(sea(gyre), wind=(3, 0)))
    whole.run("2026-03-01 12:00", [*outputs, sspfire.Checkpoint(tmp_path / "today.h5", every=24)])
    ashore, afloat = mass(whole.deposited()), mass(whole.mean())
    whole.run("2026-03-01 20:00", outputs)
    newer = sea(gyre, hours=range(12, 61, 6)) if change == "file" else sea(gyre, 30, 25, range(12, 61, 6), 400)
    if change == "projection":
        newer = newer.assign(crs=((), 0, {"crs_wkt": read().crs.to_wkt()}))
        newer.u.attrs["grid_mapping"] = "crs"
    crs = "+proj=laea +lon_0=3.2 +lat_0=54 +datum=WGS84" if change == "projection" else CRS
    later, own = forecast(sspfire.read_flow(newer, wind=(3, 0), crs=crs))
    if change != "file":
        with pytest.raises(ValueError, match=r"changed=\[.*'mesh'"):
            later.restore(tmp_path / "today.h5")
    later.restore(tmp_path / "today.h5", changed=["equation" if change == "file" else "mesh"])
    assert later.date == np.datetime64("2026-03-01T12")
    assert_allclose(
        [mass(later.deposited()), mass(later.mean())], [ashore, afloat], rtol=2e-3 if change == "projection" else 1e-12
    )
    later.run("2026-03-01 20:00", own)
    assert_array_equal(own[0].dataset().time, outputs[0].dataset().time)
    tolerance = 1e-12 if change == "file" else 0.03
    assert_allclose(own[0].dataset().deposited[-1], outputs[0].dataset().deposited[-1], rtol=tolerance)
    assert mass(own[1].dose()) == pytest.approx(mass(outputs[1].dose()), rel=tolerance)
    assert later.report().mass_error < 1e-12
    assert mass(later.deposited()) > 1.5 * ashore > 1


def test_mistakes_with_wind_and_members():
    def run(flow, until=3600, **options):
        auto(Transport(flow.tracer(), flow), 600, **options).run(until)

    speed = fd.Constant(3.0)
    for call, message in [
        (lambda: run(read(wind=wind_file(hours=[0, 6])), 7 * 3600), "beyond the records of the wind.* 06:00"),
        (lambda: run(read(wind=wind_file(hours=[60, 66]))), "and the wind begins at"),
        (lambda: read(wind=wind_file(lon=(20, 22))), "wind does not cover the mesh"),
        (lambda: read(wind=wind_file(lon=(1.5, 2.4))), "wind does not cover the mesh"),
        (lambda: read(wind=True), "No wind is found"),
        (lambda: read(wind=(1, 2, 3)), "eastward, northward"),
        (lambda: read(wind=(5, 0), windage=3), "For 3%, give 0.03"),
        (lambda: read(wind=(5, 0), layer="mean"), "what floats"),
        (lambda: run(read(wind=(speed, 0)), members=2, parameters={speed: [1, 2]}), "The wind must be the same"),
        (lambda: run(read(wind=(5, 0), windage=speed / 100), members=2, parameters={speed: [-1, 2]}), "negative"),
        (lambda: read([sea(), sea(columns=20)], members="files"), "Member 1 lies on another grid"),
        (lambda: read(sea(), members="files"), "a source for each member"),
        (lambda: read(members="number"), "the dimensions are time, y, x"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
