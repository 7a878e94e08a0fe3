"""A file's flow in terrain-following layers, with releases, observations, ranks, restarts and outputs."""

import firedrake as fd
import numpy as np
import pytest
import xarray as xr
from gases import auto, centres
from layered_files import PERIOD, basin, bed, profile
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from problems import assert_bounded, field
from scenarios import by_position, results

import sspfire
from sspfire import Release, Transport

DEEP = 1300, 1700
pytestmark = pytest.mark.filterwarnings("ignore:.*(Eddies|Fitting|smear|coast)")
DEGREES = [pytest.param(0, marks=pytest.mark.slow), pytest.param(1, marks=pytest.mark.release)]


def read(layers=5, comm=None, **options):
    return sspfire.read_flow(basin(**options), layers=layers, walls=lambda x, y: x > 1, comm=comm)


def patch(flow, degree=0):
    x, y, *_ = fd.SpatialCoordinate(flow.mesh)
    return flow.tracer("dye", degree=degree).interpolate(fd.exp(-((x - 3000) ** 2 + (y - 1500) ** 2) / 1200**2))


def at_start(flow, expression):
    """A Series stands at the time of the last stepper that was made with it."""
    auto(Transport(flow.tracer(), flow), 600)
    return field(flow.mesh, expression)


@pytest.mark.parametrize("kind", ["sigma", "top first", "s", "z"])
@pytest.mark.slow
def test_each_kind_of_coordinate_gives_the_files_profile(kind):
    flow = read(4, kind=kind, shoal=0, diffusivity=lambda sigma: 0.02 + 0.01 * sigma)
    u, (x, _, sigma) = at_start(flow, flow.velocity[0]), centres(flow.mesh)
    assert flow.flat_mesh.topological_dimension == 2
    mean = fd.PointEvaluator(flow.flat_mesh, centres(flow.mesh)[:2].T).evaluate(flow.depth_mean(u))
    assert_allclose(u.dat.data_ro - mean, 0.1 * profile(sigma) * np.sin(np.pi * x / 6000), atol=0.006)
    assert (flow.surface(u).dat.data_ro > flow.bottom(u).dat.data_ro).all()
    assert_allclose(field(flow.mesh, flow.vertical_diffusivity).dat.data_ro, 0.02 + 0.01 * sigma, atol=5e-4)
    assert "the vertical diffusivity is mixing" in str(flow)


@pytest.mark.parametrize(
    ("kind", "degree"),
    [pytest.param("sigma", 0, marks=pytest.mark.slow), pytest.param("mean", 1, marks=pytest.mark.release)],
)
def test_a_current_without_shear_gives_the_flat_run(kind, degree):
    found = []
    for layers in (None, 4):
        flow = read(layers, kind=kind, shear=0, shoal=7)
        options = {"vertical_diffusion": 0.01} if layers else {}
        q = patch(flow, degree)
        auto(Transport(q, flow, sspfire.Eddies(2, 1000), diffusion=3, **options), 300).run(PERIOD / 4)
        found.append(
            flow.bottom(q) if layers else field(flow.mesh, q, degree, variant="equispaced" if degree else None)
        )
    assert_allclose(*map(by_position, found), rtol=0, atol=1e-12)


@pytest.mark.parametrize("degree", DEGREES)
def test_an_exchange_flow_over_a_shoal_that_dries_keeps_range_and_mass(degree):
    flow = read()
    q = flow.tracer("one", "dye", "mud", degree=degree)
    q.sub(0).assign(1)
    for part in q.subfunctions[1:]:
        part.interpolate(field(flow.mesh, fd.conditional(fd.SpatialCoordinate(flow.mesh)[2] > -0.5, 1, 0)))
    options = {"inflow": [1, 0, 0], "vertical_diffusion": 1e-3, "settling": [None, None, 2e-4], "deposit": True}
    stepper = auto(Transport(q, flow, sspfire.Eddies(2, 1000), **options), 1800, 3)
    stepper.run(PERIOD)
    report = stepper.report()
    assert (report.guaranteed, report.retries) == (True, 0)
    assert_bounded(report.parts[0], 1, 1, mass=None)
    assert_bounded(report.parts[1], mass=None)
    assert report.parts[2].minimum > -1e-14
    assert report.mass_error < 1e-13
    assert f"-{fd.assemble(stepper.deposited().sub(2) * fd.dx):.6g} deposited" in report.parts[2].text


@pytest.mark.slow
def test_mixing_acts_over_the_true_depth():
    still = basin(shear=0, shoal=0, diffusivity=lambda sigma: 2e-3)
    flow = sspfire.read_flow(still.assign(u=still.u * 1e-9, zeta=still.zeta * 0), layers=20, walls=lambda x, y: x > 1)
    wave = fd.cos(fd.pi * fd.SpatialCoordinate(flow.mesh)[2])
    q = flow.tracer().interpolate(wave)
    first = flow.surface(q).dat.data_ro.copy()
    auto(Transport(q, flow), 150).run(3600)
    exact = np.exp(-2e-3 * 3600 * (np.pi / bed(*centres(flow.flat_mesh), shoal=0)) ** 2)
    assert_allclose(flow.surface(q).dat.data_ro / first, exact, rtol=0.01)


@pytest.mark.slow
def test_releases_and_gauges_keep_their_depth_under_the_tide():
    flow = read(24, shear=0, shoal=0)
    q = flow.tracer("puff", "leak")
    releases = [
        Release(DEEP, mass=5, start=PERIOD / 4 - 60, depth=(2, 5), radius=400),
        Release(DEEP, rate=1, start=0, depth=8, part="leak"),
    ]
    stepper = auto(Transport(q, flow, releases=releases, inflow=0), 600)
    stepper.run(PERIOD / 4)
    sigma, depth = fd.SpatialCoordinate(flow.mesh)[2], flow.depth
    for part, mass, wanted, near in ((q.sub(0), 5, 3.5, 0.02), (q.sub(1), PERIOD / 4, 8.3, 0.3)):
        assert fd.assemble(depth * part * fd.dx) == pytest.approx(mass, rel=1e-3)
        assert fd.assemble(-sigma * depth**2 * part * fd.dx) / mass == pytest.approx(wanted, abs=near)
    seen = stepper.at([DEEP] * 3, depth=[1, 3.5, 6])[:, 0, 0]
    assert max(seen[0], seen[2]) < 1e-6 * seen[1]
    with pytest.raises(ValueError, match=r"below the bed, which is 12.5\d deep"):
        stepper.at([DEEP], depth=13)
    with pytest.raises(ValueError, match=r"releases\[0\].*below the bed, which is 11.3\d deep"):
        auto(Transport(q, flow, releases=Release(DEEP, mass=1, depth=12)), 600)
    with pytest.raises(ValueError, match="needs a depth"):
        auto(Transport(q, flow, releases=Release(DEEP, mass=1)), 600)


def outfall(comm=None, ensemble=None, members=4, degree=0):
    flow, speed = read(comm=comm), fd.Constant(0.0)
    options = {"vertical_diffusion": 2e-3, "settling": speed, "deposit": True, "diffusion": 1}
    release = Release((2300, 1700), rate=1, depth=3, radius=300)
    law = Transport(flow.tracer("mud", degree=degree), flow, sspfire.Eddies(5, 1000), releases=[release], **options)
    speeds = np.geomspace(1e-4, 3e-3, members)
    return flow, auto(law, 1200, members, ensemble=ensemble, parameters={speed: speeds})


@pytest.mark.parallel(2)
@pytest.mark.parametrize("degree", DEGREES)
def test_ranks_an_ensemble_and_a_restart_give_the_same_bits(folder, degree):
    ensemble = fd.Ensemble(MPI.COMM_WORLD, 1)
    alone, shared = (outfall(comm, degree=degree)[1] for comm in (MPI.COMM_SELF, MPI.COMM_WORLD))
    restored = outfall(ensemble.comm, ensemble, degree=degree)[1]
    alone.run(7200, [sspfire.NetCDF(folder / f"alone{MPI.COMM_WORLD.rank}.nc", every=6)])
    shared.run(3600, [sspfire.Checkpoint(folder / "run.h5", every=3)])
    restored.restore(folder / "run.h5")
    for stepper, name in ((shared, "shared"), (restored, "restored")):
        stepper.run(7200, [sspfire.NetCDF(folder / f"{name}.nc", every=6)])
        assert_array_equal(results(stepper)[:4], results(alone)[:4])
        assert_allclose(by_position(stepper.deposited()), by_position(alone.deposited()), rtol=1e-14)
        assert_array_equal(stepper.at([DEEP], depth=4), alone.at([DEEP], depth=4))
        MPI.COMM_WORLD.barrier()
        assert_array_equal(*(xr.load_dataset(folder / f"{each}.nc").mud[-1] for each in (name, "alone0")))


@pytest.mark.parametrize("name", ["KalmanFilter", "LocalFilter", "TemperedFilter"])
@pytest.mark.slow
def test_a_filter_takes_observations_at_a_depth(name):
    points, depths = [(2300, 1700), (2700, 1700), (1e9, 0)], [8, 1, 1]
    free, stepper = (outfall(members=12)[1] for _ in range(2))
    free.run(3600)
    seen = free.at(points[:2], depth=depths[:2])[:, 10]
    observation = sspfire.Observation(3600, points, [*seen, np.nan], 0.1 * seen.max(), depth=depths)
    tracker = getattr(sspfire, name)(stepper, **({"seed": 0} if name == "TemperedFilter" else {"radius": 1500}))
    tracker.assimilate(observation)
    errors = (np.abs(each.at(points[:2], depth=depths[:2]).mean(axis=1) - seen).sum() for each in (stepper, free))
    assert next(errors) < 0.7 * next(errors)
    assert stepper.report().minimum > -1e-15
    assert stepper.report().mass_error < 1e-13
    with pytest.raises(ValueError, match=r"observation at t = 4800.*below the bed"):
        tracker.assimilate(sspfire.Observation(4800, [DEEP], [0], 1, depth=30))


@pytest.mark.slow
def test_files_exposure_and_maps(tmp_path):
    import xugrid

    flow, stepper = outfall(members=1)
    whole, at_top, in_mean = (sspfire.Exposure(1e-5, layer=each) for each in (None, "surface", "mean"))
    means = []
    outputs = [whole, at_top, in_mean, sspfire.NetCDF(tmp_path / "mud.nc"), sspfire.ParaView(tmp_path / "mud.pvd", 6)]
    stepper.run(7200, [*outputs, lambda stepper: means.append(flow.depth_mean(stepper.mean()).dat.data_ro.copy())])
    assert_array_equal(at_top.arrival().dat.data_ro, flow.surface(whole.arrival()).dat.data_ro)
    assert_allclose(in_mean.peak().dat.data_ro, np.max(means, axis=0), atol=0.02 * np.max(means))
    assert_allclose(in_mean.dose().dat.data_ro, flow.depth_mean(whole.dose()).dat.data_ro, atol=1e-15)
    sspfire.plot_map(in_mean.probability(), tmp_path / "risk.png")
    sspfire.plot_map(stepper.deposited(), tmp_path / "bed.png")

    written = xugrid.open_dataset(tmp_path / "mud.nc")
    assert written.mud.dims == ("time", "layer", "face")
    assert_allclose(written.layer, [-0.9, -0.7, -0.5, -0.3, -0.1])
    for layer, f in ((0, flow.bottom(stepper.mean())), (-1, flow.surface(stepper.mean()))):
        assert_array_equal(written.mud[-1, layer], by_position(f))
    mass = ((written.mud * written.water_depth)[-1].mean("layer") * written.ugrid.grid.area).sum()
    assert float(mass) == pytest.approx(7200 + stepper.report().boundary_mass, rel=1e-12)


@pytest.mark.slow
def test_mistakes():
    flow = read()
    q = flow.tracer()
    for call, message in [
        (lambda: sspfire.read_flow(basin(), layers=0), "layers"),
        (lambda: sspfire.read_flow(basin(), layers=3, layer="surface"), "only one"),
        (lambda: sspfire.read_flow(basin().drop_vars("h"), layers=3), "needs a depth"),
        (lambda: Transport(q, flow, divergence="keep"), "vertical current"),
        (lambda: Transport(q, flow.velocity), "vertical current"),
        (lambda: Transport(q, flow, diffusion=fd.Identity(3)), "vertical_diffusion"),
        (lambda: Release(DEEP, mass=1, depth=-2), "under the surface"),
        (lambda: flow.surface(flow.tracer("a", "b")), r"sub\(0\)"),
        (lambda: read(None).surface(q), "no layers"),
        (lambda: sspfire.plot_map(q, "never.png"), r"flow\.surface"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert "every layer has the mean current" in str(read(kind="mean"))
