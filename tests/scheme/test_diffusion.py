"""Diffusion converges on crooked cells, and keeps the range."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, conditional, exp
from numpy.testing import assert_allclose
from problems import assert_bounded, distorted, field, final_values, l1, projected, square, torus

import sspfire
from sspfire import StochasticStepper, Transport

STILL = as_vector([0, 0])
TURN = np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])
KAPPAS = {"scalar": np.eye(2), "askew": TURN @ np.diag([1, 0.1]) @ TURN.T}


def crooked(n, quadrilateral=False):
    """Each inner vertex is moved by up to a fifth of a cell."""
    return distorted(fd.UnitSquareMesh(n, n, quadrilateral=quadrilateral), 0.2 / n)


def spread(q, kappa, until, **options):
    equation = Transport(q, [0] * len(fd.SpatialCoordinate(q.ufl_domain())), diffusion=kappa, **options)
    safe_dt = StochasticStepper(equation, sspfire.SSP104(), 1).report().safe_dt
    stepper = StochasticStepper(equation, sspfire.SSP104(), safe_dt, on_violation="raise")
    stepper.run(until)
    assert stepper.report().guaranteed
    return stepper.report()


def gaussian_errors(n, name, degree, quadrilateral=False):
    """In L1: of the cells' means, and of the whole field."""
    mesh, first, until = crooked(n, quadrilateral), 0.09**2 * np.eye(2), 0.002
    x = fd.SpatialCoordinate(mesh) - as_vector([0.5, 0.5])

    def gaussian(covariance):
        height = np.sqrt(np.linalg.det(first) / np.linalg.det(covariance))
        return projected(
            mesh, fd.Constant(height) * exp(-fd.dot(x, fd.Constant(np.linalg.inv(covariance)) * x) / 2), degree
        )

    q, exact = gaussian(first), gaussian(first + 2 * until * KAPPAS[name])
    spread(q, 1 if name == "scalar" else KAPPAS[name], until)
    return l1(projected(mesh, q - exact, 0)) / l1(exact), l1(q - exact) / l1(exact)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "errors"), [("scalar", [0.042, 0.010, 0.0021]), ("askew", [0.167, 0.056, 0.016])])
def test_a_gaussian_on_crooked_triangles(name, errors, degree):
    of_means, whole = np.array([gaussian_errors(n, name, degree) for n in (16, 32, 64)]).T
    assert (of_means <= errors).all()
    assert np.log2(whole[1] / whole[2]) >= 1.8


@pytest.mark.slow
def test_a_gaussian_on_crooked_quadrilaterals(degree):
    coarse, fine = (gaussian_errors(n, "askew", degree, quadrilateral=True)[1] for n in (32, 64))
    assert np.log2(coarse / fine) >= 1.8


@pytest.mark.parametrize("name", KAPPAS)
def test_a_square_pulse_keeps_its_range_and_its_mass(name, degree, quadrilateral):
    mesh = crooked(16, quadrilateral)
    assert_bounded(spread(field(mesh, square(mesh), degree), KAPPAS[name], 0.01))


@pytest.mark.slow
@pytest.mark.parametrize("cells", ["intervals", "rectangles", "triangles", "crooked triangles"])
def test_a_wall_of_two_layers_reaches_its_exact_steady_state(cells, degree):
    mesh = {
        "intervals": lambda: fd.UnitIntervalMesh(8),
        "rectangles": lambda: fd.UnitSquareMesh(8, 3, quadrilateral=True),
        "triangles": lambda: fd.UnitSquareMesh(8, 5),
        "crooked triangles": lambda: fd.UnitSquareMesh(8, 5),
    }[cells]()
    if cells == "crooked triangles":
        points = mesh.coordinates.dat.data
        points[:, 0] += 0.02 * np.sin(2 * np.pi * points[:, 0]) * np.sin(40 * points[:, 1] + 1)
    x = fd.SpatialCoordinate(mesh)[0]
    q = field(mesh, 0.0, degree)
    report = spread(q, field(mesh, conditional(x < 0.5, 1.0, 10.0)), 2.5, fixed={1: 2, 2: 13})
    exact = field(mesh, conditional(x < 0.5, 2 + 20 * x, 11 + 2 * x), degree)
    assert_allclose(q.dat.data_ro, exact.dat.data_ro, rtol=1e-10)
    assert_bounded(report, 0, 13, mass=None)
    assert report.boundary_mass == pytest.approx(fd.assemble(q * fd.dx), rel=1e-11)  # after many steps at rest


@pytest.mark.slow
def test_a_weight_a_varying_diffusivity_and_fixed_values_in_time_converge(degree):
    errors = []
    for n in (12, 24):
        mesh, t = crooked(n), fd.Constant(0.0)
        x, y = fd.SpatialCoordinate(mesh)
        depth, kappa, exact = 1 + x * y, (1 + x**2) / 10, exp(-t) * (2 + fd.sin(2 * x + y))
        source = -exact - fd.div(depth * kappa * fd.grad(exact)) / depth
        q = field(mesh, exact, degree)
        options = {"weight": depth, "diffusion": kappa, "source": source, "fixed": {"on_boundary": exact}}
        stepper = StochasticStepper(Transport(q, STILL, time=t, **options), sspfire.SSP104(), 0.5 / n**2)
        stepper.run(0.05)
        errors.append(l1(q - field(mesh, exact, degree)))
        assert stepper.report().mass_error < 1e-13
    assert np.log2(errors[0] / errors[1]) >= 1.8


@pytest.mark.slow
@pytest.mark.parametrize("length", [8, 0.2])
def test_a_linear_steady_state_stays_on_stretched_triangles(length, degree):
    mesh = fd.RectangleMesh(6, 6, length, 1, diagonal="crossed" if degree else "left")
    q = field(mesh, fd.SpatialCoordinate(mesh)[0] / length, degree)
    values, report = final_values(
        Transport(q, STILL, diffusion=1, fixed={1: 0, 2: 1}), 0.01 * length, 2, substeps="auto"
    )
    assert report.guaranteed
    assert_allclose(values[:, 0], q.dat.data_ro, rtol=0, atol=1e-12)


@pytest.mark.slow
def test_a_patch_spreads_at_the_diffusivity_on_stretched_triangles():
    mesh = fd.RectangleMesh(24, 6, 24, 0.3)
    x = fd.SpatialCoordinate(mesh)[0] - 12
    q = field(mesh, exp(-(x**2) / 4))
    before = fd.assemble(q * x**2 * fd.dx)
    StochasticStepper(Transport(q, STILL, diffusion=1), sspfire.SSP104(), 0.5, substeps="auto").advance()
    assert (fd.assemble(q * x**2 * fd.dx) - before) / fd.assemble(q * fd.dx) == pytest.approx(1, rel=0.07)
    with pytest.warns(UserWarning, match="stretched and skewed"):
        StochasticStepper(Transport(field(fd.RectangleMesh(4, 4, 100, 1), 0.0), STILL, diffusion=1), sspfire.SSP22(), 1)


@pytest.mark.slow
def test_dg1_keeps_its_slopes_along_an_axis_without_diffusion(compiled):
    mesh = torus(6)
    q = field(mesh, fd.sin(2 * fd.pi * fd.SpatialCoordinate(mesh)[0]), 1)
    plain, across = (Transport(q, (1, 0), diffusion=k, compiled=compiled) for k in (None, np.diag([0, 0.5])))
    assert_allclose(final_values(across, 0.005, 10)[0], final_values(plain, 0.005, 10)[0], rtol=0, atol=1e-12)


@pytest.mark.slow
def test_nothing_passes_a_layer_without_diffusivity(degree):
    mesh = fd.UnitSquareMesh(9, 4)
    x, y = fd.SpatialCoordinate(mesh)
    q = field(mesh, conditional(x < 0.3, y, 0.0), degree)
    spread(q, field(mesh, conditional(abs(x - 0.5) < 1 / 18, 0.0, 1.0)), 0.1)
    assert l1(conditional(x > 0.5, q, 0)) == 0 < l1(conditional(x > 0.35, q, 0))


def test_the_guard_keeps_the_range_at_a_step_that_is_too_long(degree):
    mesh = crooked(8)
    with pytest.warns(UserWarning, match="stiff"):
        _, report = final_values(Transport(field(mesh, square(mesh), degree), STILL, diffusion=1), 0.02, 3)
    assert report.retries > 0
    assert_bounded(report)
