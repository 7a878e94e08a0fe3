"""Probes, and an Exposure's further results."""

import csv

import firedrake as fd
import numpy as np
import pytest
import shapely
import xarray as xr
from gas import conserved, ideal_gas, state
from gases import auto
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from problems import field
from scenarios import by_position
from spill_files import at, blob, gyre, read, sea
from test_places_of_release import save

import sspfire
from sspfire import Exposure, Probes, Transport

pytestmark = pytest.mark.filterwarnings("ignore:.*(Eddies|smear|coast|Fitting)")
slow, release = pytest.mark.slow, pytest.mark.release
# Its edges pass through cells' centres, along faces and askew, and it has a hole.
AREA = shapely.Polygon(
    [(0.25, 0.25), (0.65, 0.25), (0.8, 0.63), (0.4, 0.8), (0.25, 0.5)], [[(0.4, 0.4), (0.6, 0.45), (0.5, 0.6)]]
)


def equation(kind):
    mesh = fd.UnitSquareMesh(10, 10, quadrilateral="rows" in kind or kind == "water")
    x, y = fd.SpatialCoordinate(mesh)
    hump, compiled = fd.exp(-20 * ((x - 0.3) ** 2 + (y - 0.4) ** 2)), "NumPy" not in kind
    if "water" in kind:
        q = sspfire.still_water(mesh, x - 0.8, 0.2 * hump, tracers=["dye"])
        q.sub(2).interpolate(hump)
        return sspfire.ShallowWater(q, x - 0.8, g=1, diffusion=0.01, compiled=compiled)
    if "gas" in kind:
        q = state(mesh, conserved(1 + hump, fd.Constant([0, 0]), 1 + 3 * hump), int("DG1" in kind))
        return ideal_gas(q, walls="on_boundary", diffusion=0.01, compiled=compiled)
    q = field(mesh, hump, int("DG1" in kind))
    return Transport(
        q, fd.as_vector([1 + x, 0.3]), [fd.Constant([0.1, 0.2])], inflow=0.1, diffusion=0.01, compiled=compiled
    )


@pytest.mark.parametrize(
    "kind",
    ["rows", *(pytest.param(k, marks=slow) for k in ("DG1", "local", "local rows", "NumPy", "water", "NumPy water")),
     *(pytest.param(k, marks=release) for k in ("gas", "gas DG1", "NumPy gas", "local DG1"))],
)  # fmt: skip
def test_what_crosses_a_closed_section_is_the_change_inside(kind):
    stepper = auto(equation(kind), 0.1, 5, substeps="local" if "local" in kind else "auto")
    stepper.run(0.1)
    stepper.run(0.4, [probes := Probes(sections={"rim": AREA}, regions={"area": AREA}, every=2)])
    found = probes.dataset()
    assert_allclose(found.time, [0.1, 0.2, 0.4])
    change = (found.inside - found.inside[0]).values
    assert np.abs(change).max() > 1e-3
    assert_allclose(found.crossed, change, rtol=0, atol=1e-13)


def test_a_section_counts_from_left_to_right_whatever_its_path():
    flow = read(sea(lambda x, y, t: (0, 0.2)))
    lines = {
        "straight": at([-1, 13], [5, 5]),
        "bent": at([-1, 3, 6.1, 13], [2, 7.7, 3.25, 9]),
        "back": at([6, 2], [4, 4]),
    }
    probes = Probes(sections={name: np.transpose(line) for name, line in lines.items()})
    auto(Transport(flow.tracer(units="kg m-2").assign(3), flow, inflow=3), 600).run(1200, [probes])
    assert_allclose(probes.dataset().crossed[-1, 0], 3 * 0.2 * 1200 * np.array([-12_000, -12_000, 4000]), rtol=5e-4)
    assert probes.dataset().crossed.units == "kg"


def test_stations_from_a_file_keep_their_names_as_text(tmp_path):
    flow, names = read(sea(gyre)), ["=1+2", "pier, é", "@x", "$a_$"]
    places = np.transpose(at([6, 12.2, 5, 7], [4, 4.3, 4, 3]))
    probes = Probes(points=save(tmp_path / "stations.gpkg", shapely.points(places + 100), names=names))
    stepper = auto(Transport(blob(flow, radius=4, units="kg m-2"), flow, sspfire.Eddies(5, 1500)), 1800, 3)
    with pytest.warns(UserWarning, match="'pier, é' lies on land, so it takes the nearest water, 300 m away"):
        stepper.run(3600, [probes])
    found = probes.dataset()
    assert_array_equal(found.value[-1].T, stepper.at(np.minimum(places + 100, at(11.9, 9))))
    assert (found.value.dims, list(found.point)) == (("time", "member", "point"), names)
    assert found.time[-1] == stepper.date
    probes.save(tmp_path / "series.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "series.nc"), found)
    probes.save(tmp_path / "series.csv")
    with open(tmp_path / "series.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["place"] for row in rows[:4]] == ["'=1+2", "pier, é", "'@x", "$a_$"]
    assert (rows[-1]["time"], float(rows[-1]["value"])) == ("2026-03-01T01:00:00Z", found.value[-1, -1, -1])
    assert [each.get_text() for each in probes.plot(tmp_path / "series.png").axes[0].get_legend().texts] == names


def test_places_that_cannot_be_used():
    flow = read()
    stepper = auto(Transport(flow.tracer(), flow), 600)
    for options, message in [
        ({"points": {"far": at(30, 5)}}, "'far' lies on land or off the mesh"),
        ({"regions": {"town": shapely.box(*at(13, 2), *at(14, 3))}}, "'town' lies wholly on land"),
        ({"sections": {"road": np.transpose(at([13, 14], [2, 3]))}}, "'road' lies wholly on land"),
        ({"sections": {"gap": np.transpose(at([1.05, 1.1], [2.1, 2.1]))}}, "too short"),
        ({"regions": {"pier": shapely.Point(at(1, 1))}}, "holds points, but polygons are needed"),
        ({"points": {"buoy": at(1, 1)}, "of": "speed"}, "needs ShallowWater"),
    ]:
        with pytest.raises(ValueError, match=message):
            stepper.run(600, [Probes(**options)])


@slow
def test_a_weak_form_has_stations_and_regions_but_no_sections():
    mesh = fd.UnitSquareMesh(4, 4)
    q = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.SpatialCoordinate(mesh)[0])
    stepper = sspfire.StochasticStepper(
        sspfire.WeakForm(q, -q * fd.TestFunction(q.function_space()) * fd.dx), sspfire.SSP104(), 0.1
    )
    stepper.run(1, [probes := Probes(points={"p": (0.4, 0.3)}, regions={"left": shapely.box(0, 0, 0.5, 1)})])
    last = probes.dataset().isel(time=-1)
    assert_allclose([last.value.item(), last.inside.item()], np.array([0.4, 0.125]) / np.e, rtol=1e-5)
    with pytest.raises(ValueError, match="a WeakForm has none"):
        stepper.run(2, [Probes(sections={"line": [(0.5, 0), (0.5, 1)]})])


@pytest.mark.parametrize("substeps", ["auto", pytest.param("local", marks=slow)])
def test_duration_time_of_peak_and_an_expression_of_a_passing_hump(substeps):
    mesh = fd.IntervalMesh(400, 4)
    (x,) = fd.SpatialCoordinate(mesh)
    q = field(mesh, fd.exp(-((x - 1) ** 2) / 0.09))
    plain, scaled = Exposure(np.exp(-1)), Exposure(np.exp(-2), of=q**2 * fd.conditional(x > 2, 1, 0))
    equation = Transport(q, fd.Constant([1.0]), inflow=0, limiter="mp5")  # Others flatten the peak, and so delay it.
    auto(equation, 0.05, substeps=substeps, bounds=(0, 2)).run(2.5, [plain, scaled])

    def seen(function):
        return fd.PointEvaluator(mesh, [[1.805], [2.505]]).evaluate(function)

    assert_allclose(seen(plain.duration()), 0.6, rtol=0.01)
    assert_allclose(seen(plain.time_of_peak()), [0.805, 1.505], atol=0.02)
    assert_allclose(seen(scaled.duration()), [0, 0.6], rtol=0.01)
    assert_allclose(seen(scaled.dose()), [0, 0.3 * np.sqrt(np.pi / 2)], rtol=0.01)


@slow
def test_level_speed_and_hazard_of_a_dam_break():
    mesh = fd.RectangleMesh(200, 1, 100, 1, quadrilateral=True)
    x, _ = fd.SpatialCoordinate(mesh)
    bed = 5 + fd.conditional(x > 90, 3, 0)
    water = sspfire.ShallowWater(sspfire.still_water(mesh, bed, fd.conditional(x < 50, 6, 0)), bed)
    outputs = {name: Exposure(above, of=name) for name, above in (("level", 5.2), ("speed", 1), ("hazard", 0.1))}
    probes = Probes(points={"dam": (50.1, 0.5)}, sections={"dam": [(50, -1), (50, 2)]}, of="hazard")
    auto(water, 0.5).run(5, [*outputs.values(), probes])
    wave, found = 9.81**0.5, probes.dataset()
    assert_allclose([found.value[-1].item(), found.crossed[-1].item() / 5], 8 / 27 * wave, rtol=0.02)  # Ritter's
    speed, level = (fd.PointEvaluator(mesh, [(45.25, 0.5)]).evaluate(outputs[k].peak())[0] for k in ("speed", "level"))
    assert_allclose([speed, level], [2 / 3 * (wave - 4.75 / 5), 6], rtol=0.02)
    assert fd.PointEvaluator(mesh, [(95, 0.5)]).evaluate(outputs["level"].probability())[0] == 0


@slow
@pytest.mark.parallel(2)
def test_all_outputs_are_the_same_on_two_ranks_and_through_a_restart(folder):
    def forecast(name, comm, ensemble=None):
        flow = read(sea(gyre), wind=(6, 1), comm=comm)
        slick = sspfire.Release(shapely.box(*at(8, 3), *at(10.3, 6)), mass=100)
        q = flow.tracer("oil", units="kg m-2")
        stepper = auto(
            Transport(q, flow, sspfire.Eddies(5, 1500, fill=True), releases=[slick]), 1800, 4, ensemble=ensemble
        )
        places = {
            "regions": {"beach": shapely.box(*at(11, 0), *at(13, 5))},
            "sections": {"line": np.transpose(at([11, 11], [0, 10]))},
        }
        outputs = [Probes(points={"buoy": at(10.5, 5)}, **places), Exposure(1e-12, of=q * q)]
        return stepper, [*outputs, sspfire.Film(folder / name / "film.gif", every=3)]

    ensemble, own = fd.Ensemble(MPI.COMM_WORLD, 1), f"alone{MPI.COMM_WORLD.rank}"
    runs = {own: forecast(own, MPI.COMM_SELF), "shared": forecast("shared", MPI.COMM_WORLD)}
    runs["restored"] = forecast("restored", ensemble.comm, ensemble)
    runs["shared"][0].run(5400, [*runs["shared"][1], sspfire.Checkpoint(folder / "run.h5", every=3)])
    runs["restored"][0].restore(folder / "run.h5")
    for name, (stepper, outputs) in runs.items():
        stepper.run(10_800, outputs)
        xr.testing.assert_allclose(outputs[0].dataset(), runs[own][1][0].dataset(), rtol=1e-12)
        assert_array_equal(by_position(outputs[1].duration()), by_position(runs[own][1][1].duration()))
        assert_allclose(by_position(stepper.deposited()), by_position(runs[own][0].deposited()), rtol=1e-13)
        if name != own or not MPI.COMM_WORLD.rank:
            for file in ("arrival.tif", "arrival.geojson"):
                sspfire.export_map(outputs[1].arrival(), folder / name / file)
    MPI.COMM_WORLD.barrier()
    for file in ("film.gif", "arrival.tif", "arrival.geojson"):
        assert len({(folder / name / file).read_bytes() for name in ("alone0", "shared", "restored")}) == 1
