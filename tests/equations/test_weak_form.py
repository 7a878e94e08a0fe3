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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


def test_solvers_run_before_each_stage_of_each_member():
    """dq = -psi dt with psi - psi'' = q, so that a cosine decays at the rate 1 / (1 + pi^2)."""
    mesh = fd.UnitIntervalMesh(16)
    (x,) = fd.SpatialCoordinate(mesh)
    q, psi, doubled = (field(mesh, fd.cos(pi * x), 3, "CG") for _ in range(3))
    u, v = fd.TrialFunction(q.function_space()), fd.TestFunction(q.function_space())
    problem = fd.LinearVariationalProblem((u * v + inner(grad(u), grad(v))) * dx, q * v * dx, psi)
    solvers = [fd.LinearVariationalSolver(problem), lambda: doubled.assign(2 * psi)]
    stepper = StochasticStepper(WeakForm(q, -doubled * v / 2 * dx, solvers=solvers), SSP33(), 0.25, members=2)
    stepper.set_member(1, field(mesh, 1.0, 3, "CG"))
    stepper.run(1)
    assert fd.errornorm(np.exp(-1 / (1 + pi**2)) * fd.cos(pi * x), stepper.member(0)) < 1e-6
    assert_allclose(stepper.values()[:, 1], np.exp(-1), rtol=1e-3)


@pytest.mark.slow
def test_a_whole_stage_upwinds_drift_and_noise_together(tmp_path):
    mesh = torus(6, quadrilateral=False)
    x, y = fd.SpatialCoordinate(mesh)
    q, fields = field(mesh, sin(2 * pi * (x + y)), 1), [fd.Constant(u) for u in ((1, 0.5), (-0.3, 0), (0.1, 0.2))]
    v, n = fd.TestFunction(q.function_space()), fd.FacetNormal(mesh)

    def stage(dt, dS):
        u = dt * fields[0] + dS[0] * fields[1] + dS[1] * fields[2]
        return q * fd.dot(u, grad(v)) * dx - fd.jump(v) * fd.jump(fd.max_value(fd.dot(u, n), 0) * q) * fd.dS

    equations = WeakForm.from_stage(q, stage, 2), sspfire.Transport(q, fields[0], fields[1:], limiter=None)
    steppers = [StochasticStepper(each, SSP33(), 0.005, TwoPoint(0), 2, on_violation="record") for each in equations]
    for stepper in steppers:
        stepper.run(0.02, [sspfire.Checkpoint(tmp_path / "run.h5", every=4)])
    assert_allclose(*(stepper.values() for stepper in steppers), rtol=0, atol=1e-12)


def test_bounds_for_each_part_of_a_mixed_space():
    mesh = fd.UnitIntervalMesh(3)
    w = fd.Function(fd.FunctionSpace(mesh, "DG", 0) * fd.FunctionSpace(mesh, "CG", 1)).assign(1)
    (h, _), (r, v) = fd.split(w), fd.TestFunctions(w.function_space())
    equation = WeakForm(w, (-10 * h * r - 50 * v) * dx)
    stepper = StochasticStepper(equation, SSP33(), 0.3, bounds=[(0, None), None])
    falling = StochasticStepper(equation, SSP33(), 0.01, bounds=[None, (0, 1)], on_violation="raise")
    with pytest.raises(ValueError, match=r"outside bounds=\(2.0, inf\)"):
        StochasticStepper(equation, SSP33(), 0.3, bounds=[None, (2, None)])
    with pytest.raises(ValueError, match="3 entries, but q has 2 parts"):
        StochasticStepper(equation, SSP33(), 0.3, bounds=[None, (0, None), None])
    stepper.advance()
    assert stepper.report().retries == 1
    assert w.subfunctions[0].dat.data_ro.min() > 0
    assert_allclose(w.subfunctions[1].dat.data_ro, -14)
    with pytest.raises(sspfire.BoundsError, match=r"left \[0, 1\] by 0.5"):
        falling.run(1)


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
        (lambda q, v: WeakForm(q, v * dx, solvers=[3]), "list of Firedrake solvers"),
        (lambda q, v: WeakForm.from_stage(q, v * dx, 0), "function of dt and dS"),
        (lambda q, v: WeakForm.from_stage(q, lambda dt, dS: v * dx, 1), "holds dt or dS"),
    ],
)
def test_mistakes(declare, message):
    q = field(fd.UnitIntervalMesh(3), 1.0)
    with pytest.raises((ValueError, TypeError), match=message):
        declare(q, fd.TestFunction(q.function_space()))
