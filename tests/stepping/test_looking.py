"""The ensemble at points, and its quantiles and probabilities."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, dx, inner
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from problems import distorted, field, stirred, torus
from scenarios import by_position, make_stepper
from surfaces import EARTH, SURFACES

import sspfire
from sspfire import SSP22, StochasticStepper, TwoPoint

INSIDE = np.random.default_rng(0).uniform(0.01, 0.99, (20, 2))
ON_EDGES = [(0, 0), (1, 1), (0, 0.3), (1 / 3, 1), (1 / 3, 2 / 3), (0.5, 1 / 9), (4 / 9, 0.41)]


def still(q, members=2):
    velocity = fd.Constant(np.zeros(q.function_space().mesh().geometric_dimension))
    return StochasticStepper(sspfire.Transport(q, velocity), SSP22(), 1, members=members)


def firedrakes(stepper, points):
    members = [stepper.member(k) for k in range(stepper.members)]
    evaluator = fd.PointEvaluator(members[0].function_space().mesh(), points)
    return np.stack([evaluator.evaluate(member) for member in members], axis=-1)


def test_values_at_points_are_firedrakes(quadrilateral, degree):
    mesh = distorted(fd.UnitSquareMesh(6, 6, quadrilateral=quadrilateral), 0.03)
    stepper = StochasticStepper(stirred(mesh, degree), SSP22(), 0.01, TwoPoint(0), 7)
    stepper.run(0.1)
    assert_allclose(stepper.at(INSIDE), firedrakes(stepper, INSIDE), rtol=0, atol=1e-11)
    assert (stepper.at(INSIDE[0]).shape, stepper.at([]).shape) == ((1, 7), (0, 7))


@pytest.mark.parametrize("make", [lambda: torus(9), lambda: distorted(fd.UnitSquareMesh(9, 9), 0.02)])
def test_edges_seams_and_the_boundary(make):
    x, y = fd.SpatialCoordinate(mesh := make())
    assert_allclose(still(field(mesh, 1 + x + 2 * y, 1)).at(ON_EDGES)[:, 1], np.dot(ON_EDGES, [1, 2]) + 1, rtol=1e-14)


def test_an_interval():
    mesh = fd.UnitIntervalMesh(5)
    assert_allclose(still(field(mesh, fd.SpatialCoordinate(mesh)[0], 1)).at([0, 0.3, 1])[:, 0], [0, 0.3, 1], atol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["icosahedral", "cubed", "curved triangles", "north"])
def test_points_of_the_true_sphere(name):
    radius = EARTH if name == "cubed" else 1
    mesh = SURFACES[name](3, **({"radius": radius} if radius != 1 else {}))
    points = np.vstack([np.abs(np.random.default_rng(0).normal(size=(300, 3))), np.eye(3), [0.6, 0.8, 0]])
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    stepper = still(field(mesh, fd.SpatialCoordinate(mesh)[0] / radius, 1))
    assert_allclose(stepper.at(radius * points)[:, 0], points[:, 0], atol=0.006)
    for outside in (1.1 * points[0], 0.9 * points[0], *[(1, 0, -0.02)] * (name == "north")):
        with pytest.raises(ValueError, match="outside the mesh"):
            stepper.at(radius * np.array([outside]))


def test_a_point_just_outside_is_named():
    stepper = still(field(fd.UnitSquareMesh(4, 4), 1.0))
    with pytest.raises(ValueError, match=r"\(1.001, 0.5\) lies outside the mesh, and so do 1 more"):
        stepper.at([(0.5, 0.5), (1.001, 0.5), (7, 7)])
    with pytest.raises(ValueError, match="has 2 coordinates"):
        stepper.at([(0.5, 0.5, 0)])


def decaying(space, expression):
    q = fd.Function(space).project(expression)
    form = inner(q, fd.TestFunction(space)) * dx
    stepper = StochasticStepper(sspfire.WeakForm(q, -form, [form]), SSP22(), 0.1, sspfire.Normal(0), 3)
    stepper.run(0.2)
    return stepper


@pytest.mark.slow
def test_a_mixed_space_with_other_elements_than_lagrange():
    x, y = fd.SpatialCoordinate(mesh := fd.UnitSquareMesh(3, 3))
    space = fd.FunctionSpace(mesh, "RT", 2) * fd.FunctionSpace(mesh, "CG", 2)
    stepper = decaying(space, as_vector([y, -x, 1 + x * y]))
    values, (x, y) = stepper.at(INSIDE), INSIDE.T
    assert_allclose(values / stepper.at([(0, 0)])[0, 2], np.transpose([[y, -x, 1 + x * y]] * 3), atol=1e-7)
    assert fd.assemble(stepper.probability(above=0)[2] * dx) == pytest.approx(1)


@pytest.mark.slow
def test_an_extruded_mesh():
    x, y, z = fd.SpatialCoordinate(mesh := fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 3))
    stepper = decaying(fd.FunctionSpace(mesh, "CG", 1), 1 + x + y * z)
    assert_allclose(
        stepper.at([(0.2, 0.9, 0.7), (1, 1, 1)]) / stepper.at([(0, 0, 0)]), [[1.83] * 3, [3] * 3], rtol=1e-7
    )


def test_an_sde_takes_indices():
    stepper = StochasticStepper(sspfire.SDE([[1, 2, 3], [4, 5, 6]], lambda y: 0 * y), SSP22(), 1, members=2)
    assert_array_equal(stepper.at([(1, 0), (0, 2)]), [[4, 4], [3, 3]])
    assert_array_equal(stepper.quantile(0.5), [[1, 2, 3], [4, 5, 6]])
    for bad in ([(2, 0)], [(0.5, 0)], [(-1, 0)]):
        with pytest.raises(ValueError, match="lies outside y"):
            stepper.at(bad)


def test_quantiles_and_probabilities(degree):
    stepper = StochasticStepper(stirred(torus(6), degree), SSP22(), 0.01, TwoPoint(0), 7)
    stepper.run(0.2)
    values = stepper.values()
    for p in (0, 0.3, 1):
        assert_array_equal(stepper.quantile(p).dat.data_ro, np.quantile(values, p, axis=1))
    assert_array_equal(stepper.probability(above=0.2).dat.data_ro, (values > 0.2).mean(axis=1))
    assert_array_equal(stepper.probability(below=0.2).dat.data_ro, (values < 0.2).mean(axis=1))
    assert_array_equal(stepper.probability(0.1, 0.4).dat.data_ro, ((values > 0.1) & (values < 0.4)).mean(axis=1))
    for call, message in [(lambda: stepper.quantile(95), "share"), (stepper.probability, "threshold")]:
        with pytest.raises(ValueError, match=message):
            call()


def test_an_edit_of_q_is_seen():
    stepper = still(q := field(torus(3), 1.0))
    q.assign(2)
    assert_array_equal(stepper.at([(0.5, 0.5)]), [[2, 1]])


def check_layouts(layouts):
    for name in ("DG0 on a torus", "DG1 with inflow", "weak form"):
        results = []
        for layout in ({"comm": MPI.COMM_SELF}, *layouts):
            stepper = make_stepper(name, **layout)
            stepper.run(2 * stepper.dt)
            statistics = (by_position(each) for each in (stepper.quantile(0.4), stepper.probability(below=0.3)))
            results.append([stepper.at([*INSIDE, *ON_EDGES]), *statistics])
            with pytest.raises(ValueError, match=r"\(1.5, 0\) lies outside"):
                stepper.at([(0.5, 0.5), (1.5, 0)])
        for other in results[1:]:
            for ours, expected in zip(other, results[0], strict=True):
                assert_allclose(ours, expected, rtol=0, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_on_any_ranks():
    check_layouts([{}, {"ensemble": fd.Ensemble(MPI.COMM_WORLD, 1), "reorder": bool(MPI.COMM_WORLD.rank)}])
    with pytest.raises(ValueError, match="different points"):
        make_stepper("DG0 on a torus").at([(0.1 * MPI.COMM_WORLD.rank, 0.5)])
