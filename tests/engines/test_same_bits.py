"""ConservationLaw and Transport give the same bits on any ranks, although their limiters amplify rounding."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, curl, sin
from mpi4py import MPI
from numpy.testing import assert_array_equal
from problems import ISLANDS, distorted, torus
from scenarios import by_position

import sspfire
from sspfire import StochasticStepper

WORLD, ALONE = MPI.COMM_WORLD, MPI.COMM_SELF


def of_position(space, formula):
    """The same bits on any ranks, which interpolation does not promise. Periodic on the unit square."""
    places = fd.Function(fd.VectorFunctionSpace(space.mesh(), space.ufl_element()))
    x, y = places.interpolate(fd.SpatialCoordinate(space.mesh())).dat.data_ro.T
    x, y = (2 * np.pi * (np.floor(2**20 * axis + 0.3) % 2**20) / 2**20 for axis in (x, y))
    function = fd.Function(space)
    function.dat.data[:] = formula(x, y)
    return function


def stirred(mesh, degree, **options):
    q = of_position(fd.FunctionSpace(mesh, "DG", degree), lambda x, y: np.sin(x) * np.cos(y))
    streams = fd.FunctionSpace(mesh, "CG", 1)
    drift = of_position(streams, lambda x, y: 0.15 * np.sin(x) * np.sin(y))
    noise = of_position(streams, lambda x, y: 0.005 * np.sin(2 * x) * np.sin(y))
    return sspfire.Transport(q, curl(drift), [curl(noise)], **options)


def stepper_of(equation, dt=0.01, members=1, ensemble=None):
    return StochasticStepper(equation, sspfire.SSP104(), dt, sspfire.TwoPoint(1), members, ensemble)


def after(stepper, steps, *outputs):
    stepper.run(steps * stepper.dt, outputs)
    return np.array([by_position(stepper.member(k)) for k in range(stepper.members)])


@pytest.mark.parallel([2, 3])
def test_a_thousand_steps_in_which_the_last_bit_grows(folder):
    expected = after(stepper_of(stirred(torus(32, comm=ALONE), 1)), 1000)
    nudged = stirred(torus(32, comm=ALONE), 1)
    nudged.q.dat.data[:] = np.nextafter(nudged.q.dat.data_ro, 2)
    assert abs(after(stepper_of(nudged), 1000) - expected).max() > 1e-6

    stepper = stepper_of(stirred(torus(32), 1))
    after(stepper, 300, sspfire.Checkpoint(folder / "run.h5", every=300))
    assert_array_equal(after(stepper, 1000), expected)
    restored = stepper_of(stirred(torus(32, comm=ALONE), 1))
    restored.restore(folder / "run.h5")
    assert_array_equal(after(restored, 1000), expected)


def crooked(comm, quadrilateral=False):
    mesh = distorted(fd.UnitSquareMesh(9, 8, quadrilateral=quadrilateral, comm=comm), 0.02)
    return mesh, *fd.SpatialCoordinate(mesh)


def data(mesh, degree):
    return of_position(fd.FunctionSpace(mesh, "DG", degree), lambda x, y: (1 + np.sin(x + 1) * np.cos(2 * y)) / 2)


def formula_in_time(comm):
    (mesh, x, y), t = crooked(comm, quadrilateral=True), fd.Constant(0.0)
    velocity = as_vector([1 + sin(3 * y - t), fd.exp(-x) / 2])
    return sspfire.Transport(data(mesh, 1), velocity, inflow=sin(5 * y + x + t) ** 2, time=t)


def compressible_current(comm):
    mesh = sspfire.read_mesh(ISLANDS, comm=comm)
    current = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
    for axis in (0, 1):
        current.sub(axis).assign(of_position(fd.FunctionSpace(mesh, "CG", 2), lambda x, y, k=axis: np.cos(k + x - y)))
    return sspfire.Transport(data(mesh, 1), current / 9, [as_vector([0.01, 0.02])], inflow=0.5)


def rough_eddy(comm):
    mesh, x, y = crooked(comm)
    return sspfire.Transport(data(mesh, 0), curl(fd.exp(-2000 * ((x - 0.45) ** 2 + (y - 0.4) ** 2))) / 30)


def fluxes_through_faces(comm):
    mesh, x, y = crooked(comm)
    current = fd.Function(fd.FunctionSpace(mesh, "RT", 1)).interpolate(as_vector([1 + y, x / 3]))
    current.dat.data[:] = np.round(current.dat.data_ro * 997) / 997
    return sspfire.Transport(data(mesh, 0), current, limiter="vertex", inflow=0.5)


def nonlinear(comm, degree=0, **options):
    mesh, x, _ = crooked(comm)
    q = data(mesh, degree)
    return sspfire.ConservationLaw(q, as_vector([q**1.5, sin(3 * q) * (1 + x) / 4]), inflow=0.5, **options)


CASES = {
    "DG0 on a torus": lambda comm: stirred(torus(12, comm=comm), 0),
    "DG0 on crooked periodic triangles": lambda comm: stirred(distorted(torus(10, False, comm=comm), 0.02), 0),
    "DG1 by forms": lambda comm: stirred(crooked(comm)[0], 1, compiled=False),
    "a formula in time": formula_in_time,
    "a compressible current": compressible_current,
}
MORE_CASES = {
    "DG0 by forms": lambda comm: stirred(crooked(comm, True)[0], 0, compiled=False, limiter="differentiable"),
    "a rough eddy": rough_eddy,
    "fluxes through faces": fluxes_through_faces,
    "nonlinear": lambda comm: nonlinear(comm, 1, riemann="godunov"),
    "nonlinear by forms": lambda comm: nonlinear(comm, compiled=False),
}


def assert_same_bits(cases):
    for name, make in cases.items():
        steps = 1 if name == "nonlinear by forms" else 10
        expected = after(stepper_of(make(ALONE), 0.03, 3), steps)
        assert_array_equal(after(stepper_of(make(WORLD), 0.03, 3), steps), expected, name)
        if WORLD.size == 2:
            ensemble = fd.Ensemble(WORLD, 1)
            assert_array_equal(after(stepper_of(make(ensemble.comm), 0.03, 3, ensemble), steps), expected, name)


@pytest.mark.parallel(2)
def test_common_fields_and_meshes():
    assert_same_bits(CASES)


@pytest.mark.slow
@pytest.mark.parallel([2, 3])
def test_every_kind_of_field():
    assert_same_bits(MORE_CASES | (CASES if WORLD.size == 3 else {}))


def test_the_numbering_of_a_mesh_does_not_matter(degree, quadrilateral):
    meshes = (distorted(fd.UnitSquareMesh(8, 8, quadrilateral=quadrilateral, reorder=r), 0.02) for r in (True, False))
    assert_array_equal(*(after(stepper_of(stirred(mesh, degree)), 5) for mesh in meshes))
