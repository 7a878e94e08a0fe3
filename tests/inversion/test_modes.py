"""smooth_modes, against the Laplacian's known eigenfunctions."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse.linalg
from firedrake import dx, grad, inner, pi, sin
from mpi4py import MPI
from numpy.testing import assert_allclose
from problems import ISLANDS, assert_bounded, field, torus
from scenarios import by_position
from surfaces import EARTH, SURFACES, doughnut

import sspfire
from sspfire import smooth_modes, stream_velocity


def products(modes, form):
    space = modes[0].function_space()
    matrix = fd.assemble(form(fd.TrialFunction(space), fd.TestFunction(space)) * dx(degree=4)).petscmat
    values = np.array([mode.dat.data_ro for mode in modes])
    return values @ scipy.sparse.csr_matrix(matrix.getValuesCSR()[::-1]) @ values.T


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "exact", "length"),
    [
        (lambda: torus(32), 4 * pi**2 * np.array([1, 1, 1, 1, 2, 2, 2, 2, 4, 4]), 0.1),
        (lambda: fd.UnitSquareMesh(32, 32), pi**2 * np.array([2, 5, 5, 8, 10, 10]), 0.3),
        (lambda: torus(16, direction="x"), pi**2 * np.array([1, 4, 5, 5]), 0),
        (lambda: SURFACES["icosahedral"](3, radius=EARTH), np.repeat([2, 6, 12], [3, 5, 2]) / EARTH**2, 2e6),
        (lambda: SURFACES["north"](3), np.array([2, 6, 6, 12]), 0.5),
    ],
    ids=["torus", "box", "channel", "sphere", "hemisphere"],
)
def test_eigenvalues_weights_and_scale(make, exact, length):
    mesh = make()
    modes = smooth_modes(mesh, len(exact), length=length, diffusivity=3)
    mass, energy = products(modes, inner), products(modes, lambda u, v: inner(grad(u), grad(v)))
    eigenvalues = energy.diagonal() / mass.diagonal()
    assert_allclose(eigenvalues, exact, rtol=0.025)
    weights = (1 + eigenvalues * length**2) ** -1.5
    assert_allclose(mass / mass[0, 0], np.diag(weights / weights[0]) ** 2, rtol=0, atol=1e-9)
    speeds = sum(inner(stream_velocity(mode), stream_velocity(mode)) for mode in modes)
    assert fd.assemble(speeds / 4 * dx) / fd.assemble(1 * dx(mesh)) == pytest.approx(3, rel=1e-10)


def test_the_mean_decays_at_the_diffusivity():
    mesh = fd.PeriodicSquareMesh(24, 24, 100, quadrilateral=True)
    wave = sin(2 * pi * fd.SpatialCoordinate(mesh)[0] / 100)
    q, noise = field(mesh, wave), map(stream_velocity, smooth_modes(mesh, 12, length=10, diffusivity=3))
    equation = sspfire.Transport(q, fd.Constant([0, 0]), noise)
    stepper = sspfire.StochasticStepper(equation, sspfire.SSP104(), 0.25, sspfire.TwoPoint(0), 400)
    stepper.run(10)
    left = fd.assemble(stepper.mean() * wave * dx) / fd.assemble(field(mesh, wave) * wave * dx)
    assert -np.log(left) / 10 / (2 * pi / 100) ** 2 == pytest.approx(3, rel=0.1)


def test_no_noise_crosses_a_shore():
    mesh = sspfire.read_mesh(ISLANDS)
    modes = smooth_modes(mesh, 8, length=0.2, diffusivity=1e-3)
    assert all(fd.assemble(mode**2 * fd.ds) == 0 for mode in modes)
    q = field(mesh, fd.conditional(fd.SpatialCoordinate(mesh)[0] > 0, 1.0, 0.0))
    stepper = sspfire.StochasticStepper(sspfire.SALTEuler(q, modes), sspfire.SSP33(), 0.005, sspfire.TwoPoint(0), 2)
    stepper.run(0.02)
    assert_bounded(stepper.report())
    assert stepper.variance().dat.data_ro.max() > 1e-3


def sorted_values(mesh, count):
    modes = smooth_modes(mesh, count, length=0.2, diffusivity=1)
    return np.array([by_position(field(mesh, mode, 1)) for mode in modes])


SYMMETRIC = [
    lambda **options: torus(24, **options),
    lambda **options: torus(6, False, **options),
    lambda **options: SURFACES["icosahedral"](3, **options),
    lambda **options: SURFACES["curved quadrilaterals"](2, **options),
    lambda **options: doughnut(12, **options),
]


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_the_same_modes_on_any_ranks_where_the_count_cuts_through_equal_eigenvalues():
    for make in SYMMETRIC:
        alone = sorted_values(make(comm=MPI.COMM_SELF, reorder=False), 6)
        assert_allclose(sorted_values(make(), 6), alone, rtol=0, atol=1e-10)


@pytest.mark.parametrize("make", SYMMETRIC[:3])
def test_a_mode_depends_neither_on_the_count_nor_on_rounding(make):
    shaken = make()
    shaken.coordinates.dat.data[:] *= 1 + 1e-15 * np.sin(1e3 * shaken.coordinates.dat.data_ro)
    few, many = sorted_values(make(), 6), sorted_values(shaken, 25)[:6]
    assert_allclose(few / abs(few).max(), many / abs(many).max(), rtol=0, atol=1e-10)


def test_a_copy_of_an_eigenvalue_that_the_solver_misses_is_found(monkeypatch):
    expected, eigsh, calls = sorted_values(torus(24), 6), scipy.sparse.linalg.eigsh, []

    def forgetful(*args, **options):
        calls.append(result := eigsh(*args, **options))
        kept = np.delete(np.argsort(result[0]), [2] if len(calls) == 1 else [])
        return result[0][kept], result[1][:, kept]

    monkeypatch.setattr(scipy.sparse.linalg, "eigsh", forgetful)
    assert_allclose(sorted_values(torus(24), 6), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("mesh", "count", "options", "message"),
    [
        (lambda: fd.UnitIntervalMesh(9), 2, {}, "two-dimensional"),
        (lambda: fd.UnitSquareMesh(3, 3), 5, {}, "only 4 modes"),
        (lambda: fd.UnitSquareMesh(1, 1), 1, {}, "only 0 modes"),
        (lambda: torus(3), 9, {}, "only 8 modes"),
        (lambda: torus(3), 0, {}, "count must be"),
        (lambda: torus(3), 2, {"length": -1}, "length must be"),
        (lambda: torus(3), 2, {"diffusivity": np.nan}, "diffusivity must be"),
    ],
)
def test_mistakes(mesh, count, options, message):
    with pytest.raises(ValueError, match=message):
        smooth_modes(mesh(), count, **{"length": 1, "diffusivity": 1} | options)
