"""Solid meshes with the guarantee, the other terms, ranks, restarts, filters and files."""

import firedrake as fd
import meshio
import numpy as np
import pytest
from firedrake import as_vector, curl
from frames import frames, read_frame
from gas import ideal_gas
from gases import auto, bubble, centres, table
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from problems import assert_bounded, field, final_values
from random_laws import METHODS
from scenarios import results
from solid_meshes import KINDS, ball, crooked, cube, pairs, potential, stirred

import sspfire
from sspfire import Eddies, Normal, StochasticStepper, ThreePoint

pytestmark = pytest.mark.filterwarnings("ignore:.*(Eddies|stiff|smear)")


def random_law(kind, degree, terms, axes, seed, compiled=True):
    """Rough data in a rough flow, with terms that all keep [0, 1]."""
    random, mesh = np.random.default_rng(seed), crooked(kind, 3, seed % 15 / 100, axes)

    def drawn(low, high, space=None):
        function = fd.Function(space or fd.FunctionSpace(mesh, "DG", 0))
        function.dat.data[:] = random.uniform(low, high, function.dat.data.shape)
        return function

    q = drawn(-1, 2, fd.FunctionSpace(mesh, "DG", degree, variant="equispaced" if degree else None))
    q.dat.data[:] = q.dat.data_ro.clip(0, 1)
    flows = [curl(drawn(-size, size, fd.VectorFunctionSpace(mesh, "CG", 1))) for size in (1, 0.1)]
    options = {"inflow": 0.5, "compiled": compiled}
    if terms == "Burgers":
        return sspfire.ConservationLaw(q, q**2 / 2 * flows[0], [q * flows[1]], **options)
    if terms == "all":
        direction = drawn(-1, 1, fd.VectorFunctionSpace(mesh, "DG", 0))
        options |= {"diffusion": fd.outer(direction, direction), "fixed": {3: 1}, "source": drawn(-9, 9) * q * (1 - q)}
        options |= {"weight": drawn(0.1, 1), "divergence": "remove"}
    return sspfire.Transport(q, flows[0], [flows[1], Eddies(0.01, 0.4)], **options)


@pairs(slow=[("tetrahedra", 0)])
@settings(max_examples=6)
@given(
    st.sampled_from(["none", "all", "Burgers"]),
    st.sampled_from([(0, 1), (2,), (0, 1, 2)]),
    st.sampled_from(METHODS),
    st.integers(0, 999),
)
def test_no_retry_at_safe_dt_and_no_violation_far_beyond(kind, degree, terms, axes, method, seed):
    law, options = random_law(kind, degree, terms, axes, seed), {"members": 3, "bounds": (0, 1)}
    dt = StochasticStepper(law, method, 1, ThreePoint(0), bounds=(0, 1)).report().safe_dt
    values, report = final_values(law, dt, 4, method, ThreePoint(seed), **options)
    assert (report.guaranteed, report.retries) == (True, 0)
    assert_bounded(report, mass=None)
    in_numpy = random_law(kind, degree, terms, axes, seed, compiled=False)
    assert_allclose(values, final_values(in_numpy, dt, 4, method, ThreePoint(seed), **options)[0], atol=1e-12)
    _, report = final_values(law, 40 * dt, 2, method, Normal(seed), substeps="auto", **options)
    assert (report.guaranteed, report.retries) == (True, 0)
    assert_bounded(report, mass=None)
    assert report.mass_error < 1e-13


@pairs(slow=[("layered boxes", 0)])
def test_a_front_stays_in_range_between_layers_on_a_crooked_base(kind, degree):
    mesh = crooked(kind, 6, 0.2, axes=(0, 1))
    q = field(mesh, 0.0, degree, variant="equispaced" if degree else None)
    q.dat.data[:] = np.random.default_rng(0).random(len(q.dat.data_ro)) > 0.7
    law = sspfire.Transport(q, as_vector([0, 0, 1]), inflow=0)
    dt = StochasticStepper(law, sspfire.EulerMaruyama(), "safe").dt
    report = final_values(law, dt, 3, sspfire.EulerMaruyama(), on_violation="record")[1]
    assert (report.guaranteed, report.violations) == (True, 0)
    assert_bounded(report, mass=None)


@pairs(slow=[("prisms", 0)])
def test_the_compiled_gas_is_its_twin_in_numpy(kind, degree):
    found = []
    for compiled in (True, False):
        q = bubble(crooked(kind, 3), degree, outside=1e-6)
        auto(ideal_gas(q, Eddies(1e-3, 0.4), walls="on_boundary", compiled=compiled), 0.01).run(0.01)
        found.append(table(q))
    assert_allclose(*found, atol=1e-9)


@pairs(slow=[("tetrahedra", 1), ("prisms", 0)])
def test_releases_keep_their_mass_and_their_place(kind, degree):
    mesh = crooked(kind, 8)
    point, q = (0.45, 0.52, 0.56), field(mesh, 0.0, degree)
    rate = sspfire.Series([0, 1], [0, 2])
    releases = [sspfire.Release(point, mass=3, start=0.3, radius=0.08), sspfire.Release(point, rate=rate)]
    stepper = auto(sspfire.Transport(q, as_vector([0, 0, 0]), releases=releases), 0.25)
    stepper.run(1)
    assert fd.assemble(q * fd.dx) == pytest.approx(4, rel=1e-12)
    assert [fd.assemble(q * each * fd.dx) / 4 for each in fd.SpatialCoordinate(mesh)] == pytest.approx(point, abs=0.02)
    assert stepper.report().minimum >= 0


@pairs(slow=[("prisms", 0)])
def test_local_substeps_agree_with_global_ones(kind, degree):
    mesh, found = cube(kind, 12), {}
    mesh.coordinates.dat.data[:, 0] **= 2
    for substeps in ("auto", "local"):
        law = stirred(mesh, degree, diffusion=1e-4)
        found[substeps], report = final_values(law, 0.1, 2, sspfire.SSP104(), members=4, substeps=substeps)
        assert report.guaranteed
        assert_bounded(report)
    assert np.abs(found["auto"] - found["local"]).mean() < 2e-3


def exact_bits(kind, degree, comm, ensemble=None):
    mesh = crooked(kind, 6, axes=(2,), comm=comm)
    law = stirred(
        mesh, degree, Eddies(2e-3, 0.3), diffusion=1e-3, releases=[sspfire.Release((0.6, 0.4, 0.55), rate=0.1)]
    )
    return StochasticStepper(law, sspfire.SSP104(), 0.1, Normal(0), 4, ensemble, substeps="auto")


@pytest.mark.parallel(2)
@pairs(slow=[("tetrahedra", 0), ("prisms", 1)])
def test_ranks_an_ensemble_and_a_restart_give_the_same_bits(kind, degree, folder):
    alone, shared = exact_bits(kind, degree, MPI.COMM_SELF), exact_bits(kind, degree, MPI.COMM_WORLD)
    alone.run(0.4)
    shared.run(0.2, [sspfire.Checkpoint(folder / "run.h5", every=2)])
    shared.run(0.4)
    assert_array_equal(results(shared)[:4], results(alone)[:4])
    ensemble = fd.Ensemble(MPI.COMM_WORLD, 1)
    restored = exact_bits(kind, degree, ensemble.comm, ensemble)
    restored.restore(folder / "run.h5")
    restored.run(0.4)
    assert_array_equal(results(restored)[:4], results(alone)[:4])


@pairs(slow=[("hexahedra", 0), ("prisms", 1)])
@pytest.mark.parametrize("name", ["KalmanFilter", "LocalFilter", "TemperedFilter"])
def test_a_filter_brings_the_members_nearer_to_what_is_seen(kind, degree, name):
    points = [(0.62, 0.4, 0.42), (0.33, 0.61, 0.45), (0.41, 0.33, 0.66)]
    free, stepper = (auto(stirred(cube(kind, 5), degree, Eddies(0.02, 0.3)), 0.1, 24) for _ in range(2))
    free.run(0.3)
    seen = np.quantile(free.at(points), 0.85, axis=1)
    options = {"KalmanFilter": {"radius": 0.4}, "LocalFilter": {"radius": 0.4}, "TemperedFilter": {"seed": 0}}
    getattr(sspfire, name)(stepper, **options[name]).assimilate(sspfire.Observation(0.3, points, seen, 0.03))
    before, after = (np.abs(each.at(points).mean(axis=1) - seen).mean() for each in (free, stepper))
    assert after < 0.7 * before
    assert_bounded(stepper.report(), mass=None)


@pairs(slow=[("prisms", 1), ("hexahedra", 0)])
def test_paraview_and_exposure_hold_the_solid(kind, degree, tmp_path):
    stepper = auto(stirred(mesh := crooked(kind, 4), degree), 0.1, 2)
    exposure = sspfire.Exposure(above=0.5)
    stepper.run(0.2, [exposure, sspfire.ParaView(tmp_path / "cube.pvd", every=2)])
    frame = read_frame(frames(tmp_path / "cube.pvd")[1][-1])
    order = np.lexsort(frame["points"].mean(axis=1).round(9).T), np.lexsort(centres(mesh).round(9))
    assert_allclose(frame["points"].mean(axis=1)[order[0]], centres(mesh).T[order[1]], atol=1e-14)
    means = field(mesh, stepper.mean()).dat.data_ro
    assert_allclose(frame["q_mean"].mean(axis=1)[order[0]], means[order[1]], atol=1e-14)
    reached = field(mesh, exposure.probability() - ball(mesh, 0.1)).dat.data_ro
    assert reached.min() >= 0 < reached.max()


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS[:2])
def test_a_solid_gmsh_file_runs_with_its_named_boundaries(kind, tmp_path):
    number = np.arange(64).reshape(4, 4, 4)
    points = np.indices(number.shape).reshape(3, -1).T / 3
    cycle = [(0, 0), (1, 0), (1, 1), (0, 1)]
    boxes = np.array([number[i : 3 + i, j : 3 + j, k : 3 + k].ravel() for k in (0, 1) for i, j in cycle]).T
    blocks = [("quad", boxes[:9, [0, 3, 7, 4]]), ("hexahedron", boxes)]
    if kind == "tetrahedra":
        six = [[0, a, b, 6] for a, b in [(1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1)]]
        blocks = [("triangle", boxes[:9, [0, 3, 7, 0, 7, 4]].reshape(-1, 3)), ("tetra", boxes[:, six].reshape(-1, 4))]
    tags = [np.full(len(cells), tag) for tag, (_, cells) in enumerate(blocks, 1)]
    names = {"inlet": [1, 2], "tank": [2, 3]}
    file = meshio.Mesh(points, blocks, cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags}, field_data=names)
    meshio.gmsh.write(tmp_path / "tank.msh", file, fmt_version="2.2", binary=False)
    q = field(sspfire.read_mesh(tmp_path / "tank.msh"), 0.0)
    auto(sspfire.Transport(q, as_vector([1, 0, 0]), inflow={"inlet": 1}), 0.01).run(0.02)
    assert fd.assemble(q * fd.dx) == pytest.approx(0.02, rel=1e-3)


@pytest.mark.parametrize("mesh", [lambda: cube("tetrahedra", 1), lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(3), 3)])
def test_calls_that_need_a_plane_name_the_alternative(mesh, tmp_path):
    q = fd.Function(fd.FunctionSpace(mesh := mesh(), "DG", 0))
    with pytest.raises(ValueError, match="Eddies"):
        sspfire.smooth_modes(mesh, 2, length=0.3, diffusivity=1)
    with pytest.raises(ValueError, match="Transport"):
        sspfire.SALTEuler(q, [])
    with pytest.raises(ValueError, match="ParaView"):
        sspfire.plot_map(q, tmp_path / "map.png")
    if mesh.geometric_dimension == 3:
        with pytest.raises(ValueError, match=r"curl\(A\)"):
            sspfire.stream_velocity(q)


@pytest.mark.slow
def test_netcdf_and_line_limiters_refuse_a_solid(tmp_path):
    mesh = cube("hexahedra", 3)
    with pytest.raises(ValueError, match="ParaView"):
        auto(stirred(mesh, 0), 0.1).run(0.1, [sspfire.NetCDF(tmp_path / "cube.nc")])
    with pytest.raises(ValueError, match=r"For DG0 on hexahedra, limiter.*neighbourhood"):
        sspfire.Transport(field(mesh, 0.0), curl(potential(mesh)), limiter="mp5")
