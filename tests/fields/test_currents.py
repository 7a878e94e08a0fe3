"""Currents from other models: with divergence, crossing the coast, and over a varying depth."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, cos, curl, div, dx, grad, inner, pi, sin
from numpy.testing import assert_allclose
from problems import (
    ISLANDS,
    assert_bounded,
    distorted,
    field,
    final_values,
    l1,
    projected,
    square,
    stream,
    swirl,
    torus,
)

import sspfire
from sspfire import SSP33, StochasticStepper, Transport


@pytest.fixture(scope="module")
def stokes():
    """A Taylor-Hood flow among the islands, which slips through the coast a little."""
    mesh = sspfire.read_mesh(ISLANDS)
    x, y = fd.SpatialCoordinate(mesh)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, r), flow = fd.TrialFunctions(space), fd.TestFunctions(space), fd.Function(space)
    a = (inner(grad(u), grad(v)) - p * div(v) - r * div(u) - 1e-6 * p * r) * dx + 100 * inner(u, v) * fd.ds
    fd.solve(a == 100 * inner(as_vector([-y, x]), v) * dx, flow)
    return fd.split(flow)[0]


@pytest.mark.slow
@pytest.mark.parametrize("cure", ["remove", "ignore"])
def test_either_cure_keeps_the_range(stokes, cure, degree):
    mesh = stokes.ufl_domain()
    q = field(mesh, fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0, 1.0, 0.0), degree)
    equation = Transport(q, stokes, [stokes / 30], walls="on_boundary", divergence=cure)
    dt = StochasticStepper(equation, SSP33(), 1, sspfire.TwoPoint(0)).report().safe_dt
    _, report = final_values(equation, dt, 300, SSP33(), sspfire.TwoPoint(0), members=2, on_violation="raise")
    assert report.guaranteed
    assert_bounded(report, mass=1e-13 if cure == "remove" else None)
    assert report.mass_error < 1e-13
    assert ("removing the divergence changed the velocity by" in report.text) == (cure == "remove")


@pytest.mark.slow
def test_the_default_names_the_cure(stokes):
    _, report = final_values(Transport(field(stokes.ufl_domain(), 1.0), stokes, walls="on_boundary"), 1e-3, 100)
    assert report.maximum > 1.01
    assert 'divergence="remove"' in report.text


def test_removing_takes_away_a_gradient_and_nothing_else(compiled):
    """On squares, the gradient's fluxes are the differences of a potential between cells."""
    mesh = torus(12)
    x, y = fd.SpatialCoordinate(mesh)
    q, eddy, spring = field(mesh, square(mesh)), curl(stream(mesh, swirl(mesh))), as_vector([sin(2 * pi * x), 0])
    values, report = final_values(Transport(q, eddy + spring, divergence="remove", compiled=compiled), 0.01, 10)
    assert_allclose(values, final_values(Transport(q, eddy), 0.01, 10)[0], rtol=0, atol=1e-13)
    share = np.sqrt(0.5 / (0.5 + fd.assemble(inner(eddy, eddy) * dx)))
    assert float(report.text.split("velocity by ")[1].split("%")[0]) == pytest.approx(100 * share, rel=0.03)


@pytest.mark.slow
def test_ignoring_solves_the_advective_equation(degree, compiled):
    errors = []
    for n in (40, 80):
        mesh = fd.UnitIntervalMesh(n)
        (x,) = fd.SpatialCoordinate(mesh)
        q = field(mesh, x**2, degree, variant="equispaced" if degree else None)
        equation = Transport(q, x * (1 - x), divergence="ignore", compiled=compiled)
        StochasticStepper(equation, SSP33(), 0.5 / n, on_violation="raise").run(0.25)
        errors.append(l1(q - field(mesh, (x / (x + np.exp(0.25) * (1 - x))) ** 2, degree)))
    assert np.log2(errors[0] / errors[1]) >= 1.8


@pytest.mark.slow
def test_a_spring_that_is_ignored_for_long_does_not_amplify_rounding(compiled):
    mesh = fd.UnitIntervalMesh(9)
    (x,) = fd.SpatialCoordinate(mesh)
    equation = Transport(field(mesh, sin(2 * x), 1), x - 0.48, divergence="ignore", compiled=compiled)
    values, _ = final_values(equation, 0.5, 120, sspfire.SSP104(), on_violation="raise")
    assert np.ptp(values) < 1e-9
    assert values.mean() == pytest.approx(np.sin(0.96), abs=0.03)  # the value at the spring has spread everywhere


def test_the_outflow_is_scaled_until_it_balances_the_inflow():
    mesh = distorted(fd.UnitSquareMesh(6, 6), 0.03)
    x, y = fd.SpatialCoordinate(mesh)
    current = as_vector([1 + x / 5, sin(3 * x + y) / 10])
    equation = Transport(field(mesh, 0.0), current, inflow={1: 1}, walls=[3, 4], divergence="remove")
    _, report = final_values(equation, 0.01, 10)
    assert report.boundary_mass == pytest.approx(0.1, rel=1e-9)
    assert "the outflow was changed by 17% to balance the inflow" in report.text
    sense = fd.Constant(1.0)
    tidal = Transport(equation.q, sense * current, inflow={(1, 2): 1}, walls=[3, 4], divergence="remove")
    stepper = StochasticStepper(tidal, SSP33(), 0.01)
    sense.assign(-1)
    stepper.advance()
    assert stepper.report().boundary_mass == pytest.approx(0.01 * 1.2, rel=1e-9)
    equation.q.assign(0)
    assert_allclose(final_values(equation, 0.01, 600)[0], 1, rtol=1e-6)
    with pytest.raises(ValueError, match="1 in and 0 out through the open boundaries, which cannot balance"):
        final_values(Transport(equation.q, current, inflow={1: 1}, walls=[2, 3, 4], divergence="remove"), 0.01, 1)


@pytest.mark.slow
def test_a_current_that_is_replaced_at_every_step(degree):
    mesh = fd.UnitSquareMesh(8, 8)
    x, y = fd.SpatialCoordinate(mesh)
    current, t = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)), fd.Constant(0.0)
    equation = Transport(field(mesh, square(mesh), degree), current, walls="on_boundary", divergence="remove")
    stepper = StochasticStepper(equation, SSP33(), 0.01, on_violation="raise")
    for _ in range(30):
        current.interpolate(as_vector([sin(4 * y + 9 * t.assign(stepper.t)), cos(3 * x * y)]))
        stepper.advance()
    assert stepper.report().guaranteed
    assert_bounded(stepper.report())
    assert l1(equation.q - square(mesh)) > 0.05


def test_removing_spares_the_shallows():
    mesh = fd.PeriodicRectangleMesh(20, 4, 20, 4, direction="x", quadrilateral=True)
    x, y = fd.SpatialCoordinate(mesh)
    q = field(mesh, fd.conditional(y < 1, fd.exp(-((x - 6) ** 2) / 2), 0))
    depth, current = field(mesh, fd.conditional(y < 2, 0.1, 30)), as_vector([1 + sin(pi * x / 10) / 30, 0])
    StochasticStepper(Transport(q, current, weight=depth, divergence="remove"), SSP33(), 0.25).run(5)
    assert fd.assemble(q * x * dx) / fd.assemble(q * dx) == pytest.approx(11, rel=0.01)


def test_removing_goes_on_after_an_edit_beside_the_time_and_warns_if_it_is_much():
    mesh, t = fd.PeriodicUnitIntervalMesh(8), fd.Constant(0.0)
    current = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    equation = Transport(field(mesh, 1.0), current + as_vector([cos(t)]), time=t, divergence="remove")
    stepper = StochasticStepper(equation, SSP33(), 0.02, substeps="auto")
    current.interpolate(as_vector([sin(2 * pi * fd.SpatialCoordinate(mesh)[0])]))
    with pytest.warns(UserWarning, match="changed the velocity by .* give it as weight"):
        stepper.run(0.2)
    assert (stepper.values() == 1).all() and "the range is guaranteed" in stepper.report().text


def test_the_smaller_of_a_wall_and_an_inflow_wins(compiled):
    q = field(fd.UnitSquareMesh(4, 4), 0.0)
    equation = Transport(q, (1, 0.3), inflow={1: 1}, walls="on_boundary", compiled=compiled)
    assert final_values(equation, 0.01, 10)[1].boundary_mass == pytest.approx(0.1, rel=1e-13)
    equation = Transport(q, (1, 0.3), inflow=1, walls=(1, 2, 4), compiled=compiled)
    assert final_values(equation, 0.01, 10)[1].boundary_mass == pytest.approx(0.03, rel=1e-13)


@pytest.mark.slow
def test_a_tracer_over_a_varying_depth(degree, quadrilateral):
    """With the transport (1, 0) through a depth 1 / (1 + x), a particle has x' = 1 + x."""
    errors = []
    for n in (16, 32):
        mesh, t = distorted(fd.UnitSquareMesh(n, n, quadrilateral=quadrilateral), 0.1 / n), fd.Constant(0.0)
        x, y = fd.SpatialCoordinate(mesh)
        depth, exact = 1 / (1 + x), (1 + x) * fd.exp(-t) + sin(y)
        q = projected(mesh, exact, degree)
        first = fd.assemble(depth * q * dx(degree=9))
        equation = Transport(q, as_vector([1 + x, 0]), inflow={1: exact}, time=t, weight=depth)
        stepper = StochasticStepper(equation, SSP33(), 0.05 / n, on_violation="raise")
        stepper.run(0.2)
        errors.append(l1(q - projected(mesh, exact, degree)))
        assert stepper.report().boundary_mass == pytest.approx(fd.assemble(depth * q * dx(degree=9)) - first, abs=1e-12)
    assert np.log2(errors[0] / errors[1]) >= 1.8


@pytest.mark.release
@pytest.mark.parametrize(
    "velocity",
    [
        lambda x, y, t: as_vector([sin(2 * pi * (y - t)), 0]),
        lambda x, y, t: curl(sin(2 * pi * (x - t)) * cos(2 * pi * y + t**2) / 7 + t * sin(2 * pi * y) / 7),
        # Its pieces have divergence, although their sum has none.
        lambda x, y, t: as_vector(
            [sin(pi * (x - t)) ** 2 * sin(2 * pi * y), -sin(2 * pi * (x - t)) * sin(pi * y) ** 2]
        ),
    ],
)
def test_a_travelling_wave_is_the_same_in_pieces(velocity):
    mesh, t = torus(8), fd.Constant(0.0)
    q, flow = field(mesh, square(mesh)), velocity(*fd.SpatialCoordinate(mesh), t)
    (values, report), (expected, _) = (
        final_values(Transport(q, flow, time=t, compiled=compiled), 0.02, 4) for compiled in (True, False)
    )
    assert_allclose(values, expected, rtol=0, atol=1e-12)
    assert "it keeps the range" in report.text
