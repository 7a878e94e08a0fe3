"""What every conservation law does, whichever way its stages run."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, cos, curl, exp, pi, sin
from numpy.testing import assert_allclose, assert_array_equal
from problems import assert_bounded, distorted, field, final_values, ripples, square, stirred, stream, swirl, torus

import sspfire
from sspfire import SSP22, StochasticStepper, TwoPoint


def rough_square(quadrilateral=False, n=10):
    return distorted(fd.UnitSquareMesh(n, n, quadrilateral=quadrilateral), 0.2 / n)


def bumpy(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    return square(mesh) / 2 + (1 + sin(7 * x + y) * cos(5 * y)) / 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quadrilateral", "degree", "limiter", "shape", "riemann"),
    [
        (False, 0, "neighbourhood", lambda q: q**2 / 2, "llf"),
        (False, 0, "face", lambda q: q, "llf"),
        (False, 0, "vertex", lambda q: sin(3 * q) / 3, "godunov"),
        (False, 0, None, lambda q: q, "llf"),
        (False, 1, "vertex", lambda q: q**2 / 2, "godunov"),
        (True, 0, "neighbourhood", lambda q: q, "llf"),
        (True, 0, "koren", lambda q: q, "llf"),
        (True, 0, "differentiable", lambda q: q, "llf"),
        (True, 0, "mp5", lambda q: q**2 / 2, "godunov"),
        (True, 1, "vertex", lambda q: q, "llf"),
    ],
)
def test_both_ways_agree_on_an_unstructured_mesh(quadrilateral, degree, limiter, shape, riemann):
    mesh = rough_square(quadrilateral)
    q = field(mesh, bumpy(mesh), degree)
    flux = shape(q) * (curl(stream(mesh, swirl(mesh))) + as_vector([0.3, 0]))
    noise = [q * curl(stream(mesh, ripples(mesh)))]
    results = []
    for compiled in (True, False):
        law = sspfire.ConservationLaw(q, flux, noise, riemann, limiter, inflow=0.25, compiled=compiled)
        values, report = final_values(law, 0.004, 5, members=2, on_violation="record")
        assert ("compiled, " in report.text) == compiled
        results.append(values)
    assert abs(results[0] - q.dat.data_ro[:, None]).max() > 0.01
    assert_allclose(*results, rtol=0, atol=1e-12)


def test_a_flux_that_does_not_separate_runs_as_forms_and_says_why():
    mesh = fd.PeriodicUnitIntervalMesh(40)
    (x,) = fd.SpatialCoordinate(mesh)
    q, zero = field(mesh, sin(2 * pi * x) / 2), field(mesh, 0.0)
    tangled, report = final_values(sspfire.ConservationLaw(q, sin(q + zero)), 0.005, 5)
    assert "forms, because" in report.text
    assert_allclose(tangled, final_values(sspfire.ConservationLaw(q, sin(q)), 0.005, 5)[0], rtol=0, atol=1e-12)


@pytest.mark.parametrize("value", [0.3, 1e12])
def test_a_constant_stays_constant(degree, quadrilateral, value):
    values, report = final_values(stirred(rough_square(quadrilateral), degree, value), 0.005, 20, members=2)
    assert_allclose(values, value, rtol=1e-15)
    assert report.retries == 0


@pytest.mark.parametrize(
    ("mesh", "degree", "limiter"),
    [
        (rough_square, 0, ...),
        (rough_square, 1, ...),
        (lambda: torus(16), 0, ...),
        (lambda: torus(16), 0, "differentiable"),
    ],
)
def test_a_path_is_the_same_whatever_the_number_of_members(mesh, degree, limiter):
    equation = stirred(mesh(), degree, limiter=limiter)
    runs = [final_values(equation, 0.05, 5, increments=sspfire.Normal(0), members=count) for count in (1, 3, 8, 17)]
    assert runs[0][1].retries > 0
    for values, _ in runs[:-1]:
        assert_array_equal(values, runs[-1][0][:, : values.shape[1]])


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "quadrilateral"), [(0, True), (1, False)])
def test_an_analytic_velocity_keeps_the_bounds(degree, quadrilateral):
    mesh = rough_square(quadrilateral)
    x, y = fd.SpatialCoordinate(mesh)
    velocity = as_vector([sin(pi * x) ** 2 * sin(2 * pi * y), -sin(2 * pi * x) * sin(pi * y) ** 2])
    equation = sspfire.Transport(field(mesh, square(mesh), degree), velocity, [velocity / 20])
    _, report = final_values(equation, 0.002, 200, members=2, on_violation="raise")
    assert report.guaranteed
    assert_bounded(report)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_dg1_limits_alike_at_any_magnitude(scale):
    mesh = rough_square()
    expected, _ = final_values(stirred(mesh, 1), 0.005, 10)
    values, _ = final_values(stirred(mesh, 1, fd.Constant(scale) * square(mesh)), 0.005, 10)
    assert_allclose(values / scale, expected, rtol=0, atol=1e-12)


@pytest.mark.slow
def test_either_dg1_variant_on_quadrilaterals_gives_one_solution():
    mesh = torus(8)
    x, y = fd.SpatialCoordinate(mesh)
    first, results = field(mesh, sin(2 * pi * x) * cos(2 * pi * y), 1, "CG"), []
    for variant in (None, "equispaced"):
        results.append(q := field(mesh, first, 1, "DQ", variant=variant))
        StochasticStepper(sspfire.Transport(q, as_vector([1, 0.5])), SSP22(), 0.01).run(0.1)
    assert fd.errornorm(*results) < 1e-13 < 0.1 < fd.errornorm(first, results[0])


def test_many_modes_act_as_their_sum():
    mesh = torus(8)
    q, psi = field(mesh, square(mesh)), stream(mesh, ripples(mesh))
    gains, dS = np.linspace(-1, 2, 9), np.random.default_rng(0).normal(0, 0.02, (4, 2, 9))
    modes = [curl(fd.Function(psi.function_space()).assign(gain * psi)) for gain in gains]
    many, one = (sspfire.Transport(q, as_vector([1, 0]), noise) for noise in (modes, [curl(psi)]))
    expected, _ = final_values(one, 0.01, 4, increments=sspfire.Recorded((dS @ gains)[..., None]), members=2)
    assert_allclose(final_values(many, 0.01, 4, increments=sspfire.Recorded(dS), members=2)[0], expected, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("edited", ["factor", "function", "inside the flux", "inflow"])
def test_data_that_the_user_changes_between_steps_are_taken_up(edited, compiled):
    mesh = fd.UnitIntervalMesh(20)
    (x,) = fd.SpatialCoordinate(mesh)
    q, speed = field(mesh, sin(3 * x)), field(mesh, 1.0, 1, "CG")
    data = {"factor": fd.Constant(1.0), "inside the flux": fd.Constant(1.0), "inflow": fd.Constant(1.0)}
    flux = data["factor"] * speed * exp(data["inside the flux"] * q)
    law = sspfire.ConservationLaw(q, flux, inflow={1: data["inflow"]}, compiled=compiled)
    stepper = StochasticStepper(law, SSP22(), 0.002)
    stepper.advance()
    unchanged, _ = final_values(law, 0.002, 1)
    data.get(edited, speed).assign(0.5)
    expected, _ = final_values(law, 0.002, 1)
    stepper.advance()
    assert abs(expected - unchanged).max() > 1e-3
    assert_allclose(stepper.values(), expected, rtol=0, atol=1e-14)


def test_q_shows_the_first_member_and_an_edit_is_taken_up(degree):
    equation = stirred(torus(8), degree)
    stepper, q = StochasticStepper(equation, SSP22(), 0.005, TwoPoint(0), 3), equation.q
    stepper.run(0.02)
    assert_array_equal(q.dat.data_ro, stepper.member(0).dat.data_ro)
    assert_allclose(stepper.mean().dat.data_ro, stepper.values().mean(axis=1), atol=1e-15)
    assert_allclose(stepper.variance().dat.data_ro, stepper.values().var(axis=1), atol=1e-15)
    q.assign(5)
    stepper.set_member(2, field(q.function_space().mesh(), -2.0, degree))
    stepper.advance()
    assert_allclose(stepper.values()[:, ::2], np.broadcast_to([5, -2], (len(q.dat.data_ro), 2)))
    assert_bounded(stepper.report(), -2, 5)


@pytest.mark.parametrize(
    "method",
    [sspfire.SequentialSplitting(1, 2), sspfire.AdditiveSplitting(1, 2), sspfire.RK2(-1), sspfire.SSPs2(4)],
    ids=repr,
)
def test_every_family_of_methods_runs_both_ways(method, degree):
    mesh = rough_square()
    equations = [stirred(mesh, degree, bumpy(mesh), compiled=compiled) for compiled in (True, False)]
    results = [final_values(equation, 0.004, 3, method, on_violation="record")[0] for equation in equations]
    assert_allclose(*results, rtol=0, atol=1e-12)
    assert abs(results[0] - final_values(equations[0], 0.004, 3)[0]).mean() < 2e-3
