"""Several tracers with the rest of sspfire: each by itself, in Euler flow, outputs, filters and ranks."""

import firedrake as fd
import made_up_bay
import numpy as np
import pytest
import xarray as xr
from firedrake import as_vector, curl, split
from mixtures import plankton, tracers
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from problems import field, final_values, ripples, square, stream, swirl, torus
from scenarios import by_position

import sspfire
from sspfire import SSP22, Observation, Release, StochasticStepper, Transport

pytestmark = pytest.mark.filterwarnings("ignore:Upwinding the noise", "ignore:At t")


@pytest.mark.parametrize(("quadrilateral", "degree"), [(True, 0), pytest.param(False, 1, marks=pytest.mark.slow)])
def test_those_that_do_not_react_have_the_bits_of_their_own_runs(quadrilateral, degree):
    mesh = fd.UnitSquareMesh(7, 6, quadrilateral=quadrilateral)
    q, (x, y) = tracers(mesh, degree, dye=square(mesh), salt=30 + square(mesh), oil=0), fd.SpatialCoordinate(mesh)
    flow = as_vector([0.3, 0]) + curl(stream(mesh, swirl(mesh))), [curl(stream(mesh, ripples(mesh)))]
    terms = {"inflow": [{1: y}, 35, {1: 0}], "diffusion": [None, 0.01, 0.002 * (1 + x)], "fixed": [None, {3: 29}, None]}
    leak = Release((0.4, 0.4), rate=2, part="oil")
    together = Transport(q, *flow, source=[0, 0, -x * q[2]], releases=[leak], **terms)
    values, report = final_values(together, 0.002, 4, members=3)
    for k, (own, part) in enumerate(zip(np.split(values, 3), report.parts, strict=True)):
        scalar = field(mesh, q.sub(k), degree)
        scalar.dat.data[:] = q.sub(k).dat.data_ro
        more = {"source": -x * scalar, "releases": [Release((0.4, 0.4), rate=2)]} if k == 2 else {}
        alone = final_values(
            Transport(scalar, *flow, **{name: each[k] for name, each in terms.items()}, **more), 0.002, 4, members=3
        )
        assert_array_equal(own, alone[0])
        for name in ("minimum", "maximum", "boundary_mass", "source_mass", "guaranteed"):
            assert getattr(part, name) == pytest.approx(getattr(alone[1], name), rel=1e-13), name
    assert "\n  salt    in [" in report.text and "salt: the range is guaranteed, within [29, 35]" in report.text


@pytest.mark.slow
def test_in_euler_flow_a_copy_of_the_vorticity_stays_one_and_plankton_keep_their_total(compiled):
    mesh = fd.UnitSquareMesh(8, 8, quadrilateral=True)
    vorticity, y = 20 * square(mesh) - 5, fd.SpatialCoordinate(mesh)[1]
    q = tracers(mesh, vorticity=vorticity, copy=vorticity, N=1, P=square(mesh), Z=0.1)
    options = {"noise": [ripples(mesh)], "background": y, "compiled": compiled}
    equation = sspfire.SALTEuler(q, source=[0, 0, *plankton(*split(q)[2:])], **options)
    values, report = final_values(equation, 0.002, 3, members=2, substeps="auto")
    scalar = sspfire.SALTEuler(field(mesh, vorticity), **options)
    assert_array_equal(values[:128], np.tile(final_values(scalar, 0.002, 3, members=2, substeps="auto")[0], (2, 1)))
    assert report.guaranteed and abs(report.source_mass) < 1e-16 < abs(report.parts[2].source_mass)
    assert (equation.energy(), equation.enstrophy()) == (scalar.energy(), scalar.enstrophy())


def test_a_vorticity_that_a_tracer_drives_takes_either_sign_and_leaves_the_tracer_its_guarantee():
    mesh = torus(6)
    q = tracers(mesh, vorticity=0, heat=square(mesh))
    report = final_values(sspfire.SALTEuler(q, source=[q[1] - 0.25, 0]), 0.1, 3, substeps="auto")[1]
    assert report.parts[0].minimum < -0.07 and "vorticity: it has no bound" in report.text
    assert [each.guaranteed for each in (report, *report.parts)] == [False, False, True]


def decay_on_a_files_tide(folder, degree, substeps, **options):
    """a turns into b for two of its lifetimes, while the tide brings in more a."""
    made_up_bay.write(folder / "bay.nc")
    sea = sspfire.read_flow(folder / "bay.nc", region=(3.03, 3.12, 54.03, 54.07))
    q = sea.tracer("a", "b", degree=degree)
    q.sub(0).assign(1)
    rates = [-q[0] / 3600, q[0] / 3600]
    equation = Transport(q, sea, sspfire.Eddies(5, 600), source=rates, inflow=[1, 0], **options)
    stepper = StochasticStepper(equation, sspfire.SSP104(), 600, sspfire.Normal(0), 2, substeps=substeps)
    stepper.run(7200)
    report = stepper.report()
    assert report.guaranteed and report.mass_error < 1e-13
    assert abs(report.source_mass) < 1e-13 * report.parts[1].source_mass
    return np.split(stepper.values(), 2)


@pytest.mark.slow
def test_on_a_files_tide_the_oldest_water_has_decayed_exactly_and_a_uniform_total_stays(tmp_path):
    a, b = decay_on_a_files_tide(tmp_path, 0, "auto")
    assert a.min() == pytest.approx(np.exp(-2), rel=1e-3)
    assert a + b == pytest.approx(1, abs=1e-13)


@pytest.mark.slow
def test_on_a_files_tide_reactions_close_in_local_substeps(tmp_path, degree):
    a, b = decay_on_a_files_tide(tmp_path, degree, "local", limiter=... if degree else "range")
    assert np.median(a + b) == pytest.approx(1, abs=1e-3)


def pond(comm=fd.COMM_WORLD, ensemble=None, degree=0):
    mesh, rate = torus(12, comm=comm), fd.Constant(1.0)
    q = tracers(mesh, degree, food=1, algae=0.25)
    growth = rate * q[0] * q[1]
    leak = Release((0.4, 0.4), rate=0.05, part="algae")
    equation = Transport(q, as_vector([1, 0]), sspfire.Eddies(0.005, 0.16), source=[-growth, growth], releases=[leak])
    options = {"parameters": {rate: np.linspace(1, 9, 6)}, "substeps": "local"}
    return StochasticStepper(equation, SSP22(), 0.125, sspfire.Normal(0), 6, ensemble, **options)


@pytest.mark.slow
def test_statistics_outputs_and_plots_go_by_part(tmp_path):
    stepper, reached, history = pond(), sspfire.Exposure(0.8, part="algae"), sspfire.History()
    stepper.run(0.5, [reached, history, sspfire.NetCDF(tmp_path / "pond.nc"), sspfire.ParaView(tmp_path / "pond.pvd")])
    algae = stepper.values()[144:]
    assert stepper.mean().sub(1).name() == "algae" and stepper.at([(0.5, 0.5)]).shape == (1, 2, 6)
    assert_allclose(stepper.mean().sub(1).dat.data_ro, algae.mean(axis=1))
    assert (reached.probability().dat.data_ro >= (algae > 0.8).mean(axis=1) - 1e-12).all() and (algae > 0.8).any()
    with xr.open_dataset(tmp_path / "pond.nc") as file:
        assert file["algae_max"][-1].max().item() == pytest.approx(algae.max())
    pages = sspfire.plot_members(stepper, tmp_path / "all.png", history=history).subfigs
    assert [page.get_suptitle() for page in pages] == ["food", "algae"]
    assert len(sspfire.plot_members(stepper, part="algae").subfigs) == 1
    assert sspfire.plot_map(stepper.quantile(0.9).sub(0)).axes[0].get_title() == "90% quantile of food"


@pytest.mark.parametrize(
    "make", [lambda s: sspfire.KalmanFilter(s, 0.5), lambda s: sspfire.LocalFilter(s, 0.5), sspfire.TemperedFilter]
)
@pytest.mark.slow
def test_observing_one_tracer_updates_the_others(make):
    stepper, point = pond(), [(0.8, 0.8)]
    stepper.run(0.5)
    food, algae = stepper.at(point)[0]
    make(stepper).assimilate(Observation(0.5, point, [algae.min()], 0.02, of="algae"))
    assert stepper.at(point)[0, 0].mean() == pytest.approx(food.max(), abs=0.1) and food.mean() < food.max() - 0.2
    stepper.advance()
    assert stepper.report().guaranteed and stepper.report().minimum >= 0


def test_a_restart_refuses_other_reactions(tmp_path):
    def stepper(rate):
        q = tracers(mesh, a=1, b=0)
        return StochasticStepper(Transport(q, 1.0, source=[-rate * q[0], rate * q[0]]), SSP22(), 0.01)

    mesh = fd.PeriodicUnitIntervalMesh(4)
    stepper(fd.Constant(1.0)).run(0.02, [sspfire.Checkpoint(tmp_path / "run.h5")])
    with pytest.raises(ValueError, match="reactions has other values"):
        stepper(fd.Constant(2.0)).restore(tmp_path / "run.h5")


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_the_same_bits_on_any_ranks_and_across_a_restart(folder):
    ensemble = fd.Ensemble(MPI.COMM_WORLD, 1)
    alone, in_space, over_members = pond(MPI.COMM_SELF), pond(), pond(ensemble.comm, ensemble)
    in_space.run(0.25, [sspfire.Checkpoint(folder / "run.h5")])
    over_members.restore(folder / "run.h5")
    results = []
    for stepper in (alone, in_space, over_members):
        stepper.run(0.5)
        results.append([by_position(part) for k in range(6) for part in stepper.member(k).subfunctions])
    assert_array_equal(results[1:], results[:1] * 2)


def test_mistakes_are_named():
    mesh = fd.UnitIntervalMesh(4)
    q, space = tracers(mesh, a=1, b=0), fd.FunctionSpace(mesh, "DG", 0)
    for make, message in [
        (lambda: Transport(fd.Function(space * fd.FunctionSpace(mesh, "DG", 1)), 0.0), "must be scalars in one space"),
        (lambda: Transport(fd.Function(fd.MixedFunctionSpace([space] * 65)), 0.0), "the limit is 64 tracers"),
        (lambda: Transport(q, 0.0, source=[0, 0, 0]), "source has 3 entries, but q has 2 parts"),
        (lambda: Transport(q, 0.0, inflow={1: [0]}), r"inflow\[1\] has 1 entries"),
        (
            lambda: Transport(q, 0.0, releases=[Release([0.5], mass=1, part="c")]),
            "must be one of 'a', 'b' or its index",
        ),
        (lambda: Transport(q, q[0]), "only source and source_noise may depend on q"),
        (lambda: Transport(q, 0.0, diffusion=q.sub(1)), "only source and source_noise may depend on q"),
        (lambda: sspfire.ConservationLaw(q, 0.0), "give Transport a q in a mixed space"),
        (lambda: StochasticStepper(Transport(q, 1.0, inflow=[0, None]), SSP22(), 1), "no inflow value of b is given"),
        (lambda: StochasticStepper(Transport(q, 0.0), SSP22(), 1, bounds=[(0, 1)] * 3), "bounds has 3 entries"),
    ]:
        with pytest.raises(ValueError, match=message):
            make()
    stepper = StochasticStepper(Transport(q, 0.0), SSP22(), 1, members=2)
    with pytest.raises(ValueError, match="must be one of 'a', 'b' or its index, not 'c'"):
        sspfire.KalmanFilter(stepper, 1).assimilate(Observation(1, [0.5], [1], 1, of="c"))
