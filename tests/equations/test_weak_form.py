import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner, pi, sin
from numpy.testing import assert_allclose
from problems import field, torus

import sspfire
from sspfire import SSP33, StochasticStepper, TwoPoint, WeakForm


def brownian(increments, dt, steps, members):
    return sum(increments.draw(step, dt, members)[:, 0] for step in range(steps))


def test_heat_with_multiplicative_noise_follows_each_path():
    mesh, dt, steps = fd.UnitIntervalMesh(12), 1e-4, 200
    (x,) = fd.SpatialCoordinate(mesh)
    q = field(mesh, sin(pi * x), 2, "CG")
    v, walls = fd.TestFunction(q.function_space()), fd.DirichletBC(q.function_space(), 0, "on_boundary")
    equation = WeakForm(q, -inner(grad(q), grad(v)) * dx, [q * v * dx], bcs=walls, calculus="stratonovich")
    stepper = StochasticStepper(equation, SSP33(), dt, TwoPoint(0), 2)
    stepper.run(steps * dt)
    for k, W in enumerate(brownian(TwoPoint(0), dt, steps, 2)):
        assert fd.errornorm(fd.Constant(np.exp(W - pi**2 * steps * dt)) * sin(pi * x), stepper.member(k)) < 2e-4


def test_boundary_values_and_sources_that_depend_on_time():
    mesh, t = fd.UnitIntervalMesh(4), fd.Constant(0.0)
    (x,) = fd.SpatialCoordinate(mesh)
    exact = x**2 + 5 * t + t * x
    q = field(mesh, exact, 2, "CG")
    v, ends = fd.TestFunction(q.function_space()), fd.DirichletBC(q.function_space(), exact, "on_boundary")
    equation = WeakForm(q, ((3 + x) * v - inner(grad(q), grad(v))) * dx, bcs=[ends], time=t)
    StochasticStepper(equation, SSP33(), 1e-3).run(0.02)
    assert fd.errornorm(exact, q) < 1e-13


@pytest.mark.parametrize("is_mixed", [False, True], ids=["vector", "mixed"])
def test_noise_turns_a_pair_of_fields_by_its_path(is_mixed):
    mesh = fd.UnitSquareMesh(2, 2)
    scalars = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 1)
    q = fd.Function(scalars[0] * scalars[1] if is_mixed else fd.VectorFunctionSpace(mesh, "CG", 1))
    q.sub(0).assign(1)
    v = fd.TestFunction(q.function_space())
    equation = WeakForm(q, 0, [(q[0] * v[1] - q[1] * v[0]) * dx])
    stepper = StochasticStepper(equation, sspfire.SSP104(), 0.01, TwoPoint(2), 2)
    stepper.run(0.05)
    angles = brownian(TwoPoint(2), 0.01, 5, 2)
    for function, expected in [(stepper.member(1), angles[1:]), (stepper.mean(), angles)]:
        means = [fd.assemble(function[k] * dx) for k in (0, 1)]
        assert_allclose(means, [np.cos(expected).mean(), np.sin(expected).mean()], atol=1e-7)


def test_a_users_limiter_and_the_guard_keep_given_bounds():
    mesh = torus(8, quadrilateral=False)
    q = field(mesh, 0.0, 1, variant="equispaced")
    q.dat.data[:] = np.random.default_rng(0).random(q.dat.data.shape)
    (limiter := fd.VertexBasedLimiter(q.function_space())).apply(q)
    v, n, u = fd.TestFunction(q.function_space()), fd.FacetNormal(mesh), fd.as_vector([1, 0.5])
    outflow = (fd.dot(u, n) + abs(fd.dot(u, n))) / 2
    drift = q * fd.dot(u, grad(v)) * dx - fd.jump(v) * fd.jump(outflow * q) * fd.dS
    ours = q.copy(deepcopy=True)
    equation = WeakForm(q, drift, limiter=limiter)
    for either in (equation, sspfire.Transport(ours, u)):  # later stages have ties, which Firedrake leaves to rounding
        StochasticStepper(either, sspfire.EulerMaruyama(), 0.01, bounds=(0, 1), on_violation="raise").advance()
    assert fd.errornorm(ours, q) < 1e-12

    stepper = StochasticStepper(equation, SSP33(), 0.3, bounds=(0, 1))
    stepper.advance()
    assert stepper.report().retries == 1
    assert -1e-14 <= stepper.report().minimum < stepper.report().maximum <= 1 + 1e-14


def test_blowing_up_is_an_error():
    q = field(fd.UnitIntervalMesh(3), 1e100, 1, "CG")
    stepper = StochasticStepper(WeakForm(q, q**4 * fd.TestFunction(q.function_space()) * dx), SSP33(), 1)
    with pytest.raises(sspfire.BoundsError, match="NaN or infinite"):
        stepper.advance()


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda q, v: WeakForm(q, q * v), "needs a measure"),
        (lambda q, v: WeakForm(q, q * dx), "TestFunction"),
        (lambda q, v: WeakForm(q, v * dx, [fd.TrialFunction(q.function_space()) * v * dx]), r"noise\[0\]"),
        (lambda q, v: WeakForm(q, v * fd.ds(9)), r"ds\(9\)"),
        (lambda q, v: WeakForm(q, v * dx, limiter="vertex"), "apply"),
        (lambda q, v: WeakForm(q, v * dx, bcs=0), "DirichletBC"),
    ],
)
def test_mistakes(declare, message):
    q = field(fd.UnitIntervalMesh(3), 1.0)
    with pytest.raises((ValueError, TypeError), match=message):
        declare(q, fd.TestFunction(q.function_space()))
