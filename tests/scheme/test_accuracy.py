"""Conservation laws against exact solutions."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, conditional, cos, pi, sin
from problems import assert_bounded, field, l1, torus

import sspfire
from sspfire import SSP33, StochasticStepper, TwoPoint


def translation_error(n, quadrilateral, degree, **options):
    """With constant noise, the solution is the deterministic one moved by the sum of the increments."""
    mesh, steps = torus(n, quadrilateral), n**2 // 4
    x, y = fd.SpatialCoordinate(mesh)
    velocity, shake, shift = np.array([1.0, 0.5]), np.array([0.1, -0.06]), fd.Constant([0.0, 0.0])
    exact = (1 + sin(2 * pi * (x - shift[0])) * sin(2 * pi * (y - shift[1]))) / 2
    q, dt = field(mesh, exact, degree), 0.1 / steps
    equation = sspfire.Transport(q, fd.Constant(velocity), [fd.Constant(shake)], **options)
    StochasticStepper(equation, SSP33(), dt, TwoPoint(4), on_violation="record").run(0.1)
    shift.assign(0.1 * velocity + shake * sum(TwoPoint(4).draw(step, dt)[0, 0] for step in range(steps)))
    return l1(q - field(mesh, exact, degree))


@pytest.mark.slow
def test_second_order_in_space(quadrilateral, degree):
    coarse, fine = (translation_error(n, quadrilateral, degree) for n in (32, 64))
    assert np.log2(coarse / fine) >= 1.8


@pytest.mark.slow
@pytest.mark.parametrize("limiter", ["vertex", "differentiable", "koren"])
def test_limiters_that_flatten_more_extrema_are_still_well_above_first_order(limiter):
    coarse, fine = (translation_error(n, True, 0, limiter=limiter) for n in (32, 64))
    assert np.log2(coarse / fine) >= 1.4


@pytest.mark.slow
def test_dg1_is_second_order_along_walls(quadrilateral):
    """A function of psi is steady. This one has its steepest slopes at the walls."""
    errors = []
    for n in (16, 32):
        mesh = fd.UnitSquareMesh(n, n, quadrilateral=quadrilateral)
        x, y = fd.SpatialCoordinate(mesh)
        psi = sin(pi * x) * sin(pi * y)
        q = field(mesh, psi, 1)
        StochasticStepper(sspfire.Transport(q, fd.curl(psi / pi)), SSP33(), 0.1 / n).run(0.5)
        errors.append(fd.assemble(abs(q - psi) * fd.ds(degree=3)))
    assert np.log2(errors[0] / errors[1]) >= 1.8


@pytest.mark.slow
@pytest.mark.parametrize("riemann", ["llf", "godunov"])
def test_a_burgers_shock_and_rarefaction_arrive_where_they_should(riemann, degree):
    mesh = fd.PeriodicIntervalMesh(400, 2)
    (x,) = fd.SpatialCoordinate(mesh)
    q = field(mesh, field(mesh, conditional(abs(x - 0.75) < 0.25, 1.0, -0.5)), degree)
    dt, steps = 1 / 2000, 800
    burgers = sspfire.ConservationLaw(q, q**2 / 2, [0.03 * q], riemann=riemann)
    stepper = StochasticStepper(burgers, SSP33(), dt, TwoPoint(1))
    stepper.run(t := steps * dt)
    moved = x - 0.03 * sum(TwoPoint(1).draw(step, dt)[0, 0] for step in range(steps))
    fan = fd.max_value(-0.5, fd.min_value(1, (moved - 0.5) / t))
    assert l1(q - conditional(moved < 1 + t / 4, fan, -0.5)) < 1.5 * 2 / 200  # the shock's height times two cells
    assert_bounded(stepper.report(), -0.5, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("riemann", "degree", "compiled"),
    [("llf", 0, True), ("godunov", 0, True), ("llf", 1, True), ("godunov", 1, True), ("llf", 0, False)],
)
def test_buckley_leverett_finds_the_entropy_solution(riemann, degree, compiled):
    """The flux has no slope at either end of the jump, so a solver that looks only there goes wrong."""
    n = 200 if compiled else 16
    mesh = fd.UnitIntervalMesh(n)
    q = field(mesh, 0.0, degree)
    law = sspfire.ConservationLaw(q, q**2 / (q**2 + (1 - q) ** 2 / 2), riemann=riemann, inflow=1.0, compiled=compiled)
    stepper = StochasticStepper(law, sspfire.SSP22(), 0.2 / n)
    stepper.run(0.5)
    u = np.linspace(1, 3**-0.5, 1000)  # a fan down to where the tangent passes through the origin, then a shock
    fan = 0.5 * u * (1 - u) / (u**2 + (1 - u) ** 2 / 2) ** 2
    exact = np.interp(field(mesh, fd.SpatialCoordinate(mesh)[0]).dat.data_ro, fan, u, right=0)
    assert abs(field(mesh, q).dat.data_ro - exact).mean() < 1 / n
    assert_bounded(stepper.report(), mass=None)


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "quadrilateral"), [(0, False), (1, True)])
def test_inflow_that_depends_on_time_is_carried_through_and_out(degree, quadrilateral):
    errors = []
    for n in (16, 32):
        mesh, t = fd.UnitSquareMesh(n, n, quadrilateral=quadrilateral), fd.Constant(0.0)
        x, y = fd.SpatialCoordinate(mesh)
        exact = (x - t) + 2 * (y - t / 2) + sin(2 * (x - t)) / 4
        q = field(mesh, exact, degree)
        equation = sspfire.Transport(q, as_vector([1, 0.5]), inflow={(1, 3): exact}, time=t)
        stepper = StochasticStepper(equation, SSP33(), 0.1 / n, on_violation="raise")
        stepper.run(1.2)
        assert float(t) == 1.2
        errors.append(l1(q - field(mesh, exact, degree)))
    assert np.log2(errors[0] / errors[1]) >= 1.7


@pytest.mark.slow
def test_a_velocity_that_depends_on_time(compiled):
    mesh, t = fd.PeriodicUnitIntervalMesh(100), fd.Constant(0.0)
    (x,) = fd.SpatialCoordinate(mesh)
    q = field(mesh, sin(2 * pi * x), 1)
    equation = sspfire.Transport(q, cos(5 * t), limiter=None, time=t, compiled=compiled)
    StochasticStepper(equation, SSP33(), 0.002, on_violation="record").run(0.3)
    assert l1(q - sin(2 * pi * (x - np.sin(1.5) / 5))) < 3e-4


@pytest.mark.slow
def test_a_compressible_flow_piles_up_what_it_should(degree, compiled):
    mesh = fd.UnitIntervalMesh(100)
    (x,) = fd.SpatialCoordinate(mesh)
    q = field(mesh, 1.0, degree)
    stepper = StochasticStepper(sspfire.Transport(q, x * (1 - x), compiled=compiled), SSP33(), 0.01)
    stepper.run(1)
    assert l1(q - field(mesh, np.e / (x + np.e * (1 - x)) ** 2, degree)) < 2e-3
    assert "positivity alone is guaranteed" in stepper.report().text
    assert_bounded(stepper.report(), 0, np.e)
