"""Exposure, NetCDF and plot_map."""

import resource
import signal

import firedrake as fd
import numpy as np
import pytest
import xarray as xr
import xugrid
from matplotlib.image import imread
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from ocean_files import DATES, LAT, LON, regular
from problems import field, stirred, torus
from scenarios import by_position

import sspfire
from sspfire import SSP22, Checkpoint, Exposure, NetCDF, StochasticStepper, Transport

pytestmark = pytest.mark.filterwarnings("ignore:Upwinding the noise")


def spill(comm=None, ensemble=None, name="oil", degree=0):
    sea = sspfire.read_flow(regular(), comm=ensemble.comm if ensemble else comm)
    leak = sspfire.Release(sea.xy(LON - 0.1, LAT), rate=1e4, radius=3000)
    equation = Transport(sea.tracer(name, degree=degree), sea, sspfire.Eddies(300, 8000), releases=[leak])
    return sea, StochasticStepper(equation, SSP22(), 900, sspfire.Normal(0), 4, ensemble, substeps="auto")


def answers(exposure):
    fields = exposure.probability(), exposure.peak(0.8), exposure.arrival(0.3), exposure.dose()
    return np.array([by_position(each) for each in fields])


def test_exposure_has_the_peak_the_arrival_and_the_dose_of_a_known_history(degree):
    mesh, k, t = fd.UnitIntervalMesh(4), fd.Constant(1), fd.Constant(0)
    equation = Transport(field(mesh, 0, degree), 0, source=k * fd.cos(t), time=t)  # q = k sin t
    stepper = StochasticStepper(equation, sspfire.SSP33(), np.pi / 100, members=4, parameters={k: [0.2, 1, 2, 4]})
    reached = Exposure(0.5)
    with pytest.raises(ValueError, match="has seen no run"):
        reached.peak()
    stepper.run(1, [reached])
    stepper.run(np.pi)
    found = reached.probability(), reached.peak(), reached.dose(1), reached.arrival(0.75), reached.arrival(0.8)
    for function, exact in zip(found, (0.75, 1.5, 8, np.pi / 6, np.inf), strict=True):
        assert_allclose(function.dat.data_ro, np.full(4, exact), rtol=3e-4)


def test_exposure_takes_a_part_of_a_mixed_space():
    space = fd.FunctionSpace(fd.UnitIntervalMesh(2), "DG", 0)
    q = fd.Function(space * space, name="q")
    stepper = StochasticStepper(sspfire.WeakForm(q, 3 * fd.TestFunctions(space * space)[1] * fd.dx), SSP22(), 0.25)
    with pytest.raises(ValueError, match="part must be one of 'q_0', 'q_1'"):
        stepper.run(1, [Exposure(1)])
    stepper.run(1, first_and_second := [Exposure(1, part=0), Exposure(1, part="q_1")])
    assert_allclose([each.arrival().dat.data_ro[0] for each in first_and_second], [np.inf, 1 / 3])


@pytest.mark.slow
@pytest.mark.parametrize("moves", [0, 2])
def test_exposure_follows_the_members_that_a_filter_copies_and_moves(moves):
    """Each member only grows, so its peak is its present value, whatever path it came by."""
    mesh = fd.UnitIntervalMesh(3)
    equation = Transport(field(mesh, 0), 0, source=10, source_noise=[0.5])
    stepper = StochasticStepper(equation, SSP22(), 0.1, sspfire.ThreePoint(0), 16)
    seen = [sspfire.Observation(t, [0.5], [10 * t + 0.3], 0.15) for t in (0.5, 1)]
    sspfire.TemperedFilter(stepper, moves=moves).run(seen, [reached := Exposure(10.2)])
    for p in (0, 0.4, 1):
        assert_allclose(reached.peak(p).dat.data_ro, stepper.quantile(p).dat.data_ro, rtol=1e-14)
    assert_array_equal(reached.probability().dat.data_ro, stepper.probability(above=10.2).dat.data_ro)
    assert_allclose(reached.dose().dat.data_ro, 5.15, atol=0.25)


@pytest.mark.slow
def test_exposure_and_netcdf_go_on_through_a_restart(tmp_path, degree):
    def outputs(name):
        return [Exposure(0.1), NetCDF(tmp_path / name, every=2)]

    spill(degree=degree)[1].run(9000, whole := outputs("whole.nc"))
    (stopped := spill(degree=degree)[1]).run(3600, [*(first := outputs("parts.nc")), Checkpoint(tmp_path / "run.h5")])
    stopped.run(6000, first)
    with open(tmp_path / "parts.nc", "ab") as file:  # as a kill would leave it
        file.write(bytes(1001))
    with xr.open_dataset(tmp_path / "parts.nc") as data:
        assert len(data.time) == 5
    (later := spill(degree=degree)[1]).restore(tmp_path / "run.h5")
    with pytest.raises(ValueError, match="another mesh, start or list of fields"):
        later.run(9000, [NetCDF(tmp_path / "parts.nc", members=[1])])
    later.run(9000, parts := outputs("parts.nc"))
    assert_array_equal(answers(parts[0]), answers(whole[0]))
    assert (tmp_path / "parts.nc").read_bytes() == (tmp_path / "whole.nc").read_bytes()


@pytest.mark.slow
def test_xugrid_finds_the_cells_the_dates_and_the_values(tmp_path):
    sea, stepper = spill(name='oil <"µg/l">')
    stepper.run(DATES[1], [NetCDF(tmp_path / "oil.nc", 3, members=[2], fields=[sea.velocity.at(DATES[0])])])
    data = xugrid.open_dataset(tmp_path / "oil.nc")
    assert_array_equal(data.time, DATES[0] + np.array([0, 2700, 3600], "timedelta64[s]"))
    grid = data.ugrid.grid
    assert grid.n_face == 143 and grid.area.sum() == pytest.approx(fd.assemble(1 * fd.dx(sea.mesh)))
    values = stepper.at(grid.centroids)
    assert_array_equal(data["oil_g_l_member_2"][-1], values[:, 2])
    assert_allclose(data["oil_g_l_std"][-1], values.std(axis=1), atol=1e-15)
    assert data["oil_g_l"].attrs["long_name"] == 'oil <"µg/l">' and data["velocity_x"].min() > 0.2
    with xr.open_dataset(tmp_path / "oil.nc") as plain:
        assert_allclose([plain.face_lon, plain.face_lat], sea.lonlat(*grid.centroids.T), atol=1e-5)
        assert plain.crs.attrs["grid_mapping_name"] == "lambert_azimuthal_equal_area"


def test_a_full_disk_leaves_whole_frames(tmp_path):
    stepper = StochasticStepper(stirred(torus(5)), SSP22(), 0.01, sspfire.TwoPoint(0))
    stepper.run(0.01, [output := NetCDF(tmp_path / "q.nc")])
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, ((tmp_path / "q.nc").stat().st_size + 300, limits[1]))
    try:
        with pytest.raises(OSError, match="which keeps its 3 earlier ones. Check the disk"):
            stepper.run(1, [output])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    with xr.open_dataset(tmp_path / "q.nc", decode_times=False) as data:
        assert_allclose(data.time, [0, 0.01, 0.02])
        assert_allclose(data.q.sum("face"), data.q[0].sum().item())


@pytest.mark.slow
def test_a_sphere_is_written_and_drawn_in_degrees(tmp_path):
    mesh = fd.IcosahedralSphereMesh(2, 2)
    x = fd.SpatialCoordinate(mesh)
    height = field(mesh, x[2], 1, "CG")
    height.rename("height")
    StochasticStepper(Transport(field(mesh, 1), 0 * x), SSP22(), 1).run(1, [NetCDF(tmp_path / "q.nc", fields=height)])
    with xr.open_dataset(tmp_path / "q.nc") as data:
        assert_allclose(data.height[0], 2 * np.sin(np.radians(data.node_lat)), atol=1e-12)
    assert sspfire.plot_map(height).axes[0].get_xlim() == (-180, 180)


def test_a_map_has_degrees_a_date_and_its_points(tmp_path):
    sea, stepper = spill()
    stepper.run(DATES[1], [reached := Exposure(0.1)])
    figure = sspfire.plot_map(reached.probability(), tmp_path / "map.png", points={"$pier": sea.xy(LON, LAT + 0.1)})
    axes = figure.axes[0]
    assert axes.get_title() == "chance of oil above 0.1\n2024-10-28 04:00 UTC"
    assert {"125°W", "48°N"} <= {each.get_text() for each in (*axes.get_xticklabels(), *axes.get_yticklabels())}
    assert_allclose(axes.texts[0].xy, (LON, LAT + 0.1))
    image = imread(tmp_path / "map.png")
    assert (image[..., :3].sum(axis=2) < 0.6).mean() > 0.005
    assert sspfire.plot_map(reached.arrival(), title="t").axes[1].get_ylabel() == "minutes since the release"
    assert sspfire.plot_map(stepper.mean(), log=True, title="t").axes[1].get_ylabel() == "oil"
    with pytest.raises(ValueError, match="one scalar Function"):
        sspfire.plot_map(stepper)


def test_a_gauge_on_a_pier_is_told_how_far_out_it_is():
    sea, stepper = spill()
    with pytest.raises(ValueError, match=r"It is 37\d m from the nearest water.* move it to .*, which is 125.3\d+° W"):
        stepper.at([sea.xy(LON - 0.33, LAT)])


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_the_results_are_the_same_on_one_rank_and_two(folder):
    layouts = {
        MPI.COMM_WORLD.rank: (MPI.COMM_SELF, None),
        "space": (None, None),
        "members": (None, fd.Ensemble(fd.COMM_WORLD, 1)),
    }
    found = []
    for name, layout in layouts.items():
        sea, stepper = spill(*layout)
        seen = sspfire.Observation(DATES[1], [sea.xy(LON - 0.05, LAT)], [0.2], 0.05)
        outputs = [reached := Exposure(0.1), NetCDF(folder / f"{name}.nc", 2)]
        sspfire.TemperedFilter(stepper, moves=1).run([seen], outputs)
        found.append(answers(reached))
        assert (sspfire.plot_map(reached.arrival()) is None) == bool(sea.mesh.comm.rank)
    MPI.COMM_WORLD.barrier()
    assert_array_equal(found[1], found[0])
    assert_array_equal(found[2], found[0])
    assert (folder / "space.nc").read_bytes() == (folder / "0.nc").read_bytes()
    xr.testing.assert_allclose(*(xr.load_dataset(folder / name) for name in ("members.nc", "0.nc")), rtol=1e-12)
