"""A value of a Constant for each member."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, curl, sin
from numpy.testing import assert_allclose, assert_array_equal
from problems import distorted, field, ripples, square, stream, swirl

import sspfire
from sspfire import SSP22, Normal, Recorded, StochasticStepper, Transport

VALUES = [0.5, 2.0, 1.25]


def uncertain(kind, k, degree=0, **options):
    mesh = distorted(fd.UnitSquareMesh(6, 6), 0.03)
    x, _ = fd.SpatialCoordinate(mesh)
    q, psi, eddy = field(mesh, square(mesh), degree), stream(mesh, swirl(mesh)), stream(mesh, ripples(mesh))
    if kind == "all at once":
        terms = {"source": k * x - k**2 * q, "source_noise": [k * q], "diffusion": k * (1 + x) / 100}
        return Transport(q, curl(k * psi + eddy), [k * curl(eddy)], **terms, **options)
    if kind == "inside the flux":
        return sspfire.ConservationLaw(q, sin(k * q) * as_vector([x * (1 - x), 0]), [q * curl(psi)] * 2, **options)
    if kind == "inside a field":
        return Transport(q, as_vector([sin(k * x) * (1 - x), 0]), [curl(eddy)] * 2, **options)
    if kind == "Euler":
        return sspfire.SALTEuler(q, [k * eddy, psi / k / 9], source=-k * q, **options)
    v = fd.TestFunction(q.function_space())
    return sspfire.WeakForm(q, -k * q * v * fd.dx, [sin(k * x) * v * fd.dx] * 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "degree", "options", "engine"),
    [
        ("all at once", 0, {}, "compiled"),
        ("all at once", 1, {}, "compiled"),
        ("all at once", 1, {"compiled": False}, "forms"),
        ("inside the flux", 1, {}, "compiled"),
        ("inside a field", 0, {}, "forms, because in the flux, a Sin mixes a parameter with x"),
        ("Euler", 0, {}, "compiled"),
        ("weak", 0, {}, "forms"),
    ],
)
def test_each_member_runs_as_it_would_alone(kind, degree, options, engine):
    k, dS = fd.Constant(7.0), np.random.default_rng(0).normal(0, 0.05, (3, 3, 2))
    dS[1, 2, 0] = 1.5  # a retry, of one member alone
    equation = uncertain(kind, k, degree, **options)
    first = equation.q.copy(deepcopy=True)
    stepper = StochasticStepper(equation, SSP22(), 0.005, Recorded(dS), 3, parameters={k: VALUES})
    stepper.run(0.015)
    assert (float(k), stepper.parameters[k].tolist()) == (7, VALUES)
    assert f"stages  {engine}" in stepper.report().text
    for member, value in enumerate(VALUES):
        k.assign(value)
        equation.q.assign(first)
        alone = StochasticStepper(equation, SSP22(), 0.005, Recorded(dS[:, [member]]))
        alone.run(0.015)
        assert_allclose(stepper.values()[:, member], alone.values()[:, 0], rtol=0, atol=1e-12)
    assert stepper.report().retries > 0 or kind == "weak"


def test_safe_dt_is_that_of_the_worst_member():
    k = fd.Constant(1.0)
    equation = Transport(q := field(fd.PeriodicUnitIntervalMesh(10), 0.5), k, source=-k * q, diffusion=k / 10)
    assert StochasticStepper(equation, SSP22(), 1, members=3, parameters={k: VALUES}).report().safe_dt == pytest.approx(
        1 / (2 * (20 + 1 + 20))
    )


@pytest.mark.slow
def test_a_checkpoint_keeps_them(tmp_path):
    def stepper_with(values):
        k = fd.Constant(values[0])
        return k, StochasticStepper(uncertain("all at once", k), SSP22(), 0.005, Normal(0), 3, parameters={k: values})

    (_, first), (k, second) = stepper_with(VALUES), stepper_with([1.0, 1.1, 1.2])
    first.run(0.01, [sspfire.Checkpoint(tmp_path / "run.h5")])
    second.restore(tmp_path / "run.h5")
    assert second.parameters[k].tolist() == VALUES
    for stepper in (first, second):
        stepper.run(0.02)
    assert_array_equal(second.values(), first.values())
    assert second.report() == first.report()


@pytest.mark.parametrize(
    ("terms", "parameters", "message"),
    [
        (lambda q, k: {"source": -k * q}, lambda k: {k: [1, 2]}, r"needs 3 values.*shape \(2,\)"),
        (lambda q, k: {"source": -k * q}, lambda k: {k: [1, 2, np.nan]}, "NaN"),
        (
            lambda q, k: {"source": -k * q},
            lambda k: {fd.Constant(4): VALUES},
            "Constant 4, which the equation does not",
        ),
        (lambda q, k: {"source": -k * q}, lambda k: {"k": VALUES}, "must be a scalar Constant"),
        (lambda q, k: {"source": -k * q}, lambda k: VALUES, "must be a dict"),
        (lambda q, k: {"diffusion": k}, lambda k: {k: [1, -1, 1]}, "diffusivity is negative"),
        (lambda q, k: {"diffusion": k + field(q.ufl_domain(), 1.0)}, lambda k: {k: VALUES}, "not change its pattern"),
        (lambda q, k: {"weight": k}, lambda k: {k: VALUES}, "weight must be the same for all members"),
        (lambda q, k: {"inflow": k}, lambda k: {k: VALUES}, "boundary must be the same for all members"),
    ],
)
def test_mistakes(terms, parameters, message):
    q, k = field(fd.UnitIntervalMesh(4), 1.0), fd.Constant(1.0)
    with pytest.raises((ValueError, TypeError), match=message):
        StochasticStepper(Transport(q, 0, **terms(q, k)), SSP22(), 0.01, members=3, parameters=parameters(k))


def test_an_assignment_that_would_change_nothing_gets_a_warning():
    q, rate = field(fd.PeriodicUnitIntervalMesh(4), 1.0), fd.Constant(1.0)
    equation = sspfire.Transport(q, 0.0, source=-rate * q)
    stepper = sspfire.StochasticStepper(equation, sspfire.SSP22(), 0.1, members=2, parameters={rate: [1, 2]})
    rate.assign(5)
    with pytest.warns(UserWarning, match="assigned to. That changes nothing"):
        stepper.advance()
    assert stepper.values()[0] == pytest.approx([0.905, 0.82])
