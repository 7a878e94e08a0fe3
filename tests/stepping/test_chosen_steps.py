"""A step that sspfire chooses is accurate as well as proved, and it says when a step is too short."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, pi, sin
from problems import field, l1, torus
from random_laws import shared_mesh

import sspfire
from sspfire import SSP22, SSP33, SSP104, StochasticStepper, Transport, TwoPoint

CHOICES = [("safe", None), (1.0, "auto"), (1.0, "local")]


def finished(equation, method, dt, substeps, until):
    first = equation.q.copy(deepcopy=True)
    (stepper := StochasticStepper(equation, method, dt, substeps=substeps)).run(until)
    result = stepper.member(0)
    equation.q.assign(first)
    return result


@pytest.mark.parametrize("method", [SSP22(), SSP33(), SSP104(), sspfire.SSPs2(4)], ids=repr)
def test_dg1_grows_no_ripples(method):
    mesh = fd.PeriodicUnitIntervalMesh(48)
    equation = Transport(field(mesh, sin(2 * pi * fd.SpatialCoordinate(mesh)[0]), 1), 1.0)
    short = l1(finished(equation, method, 0.002, None, 1) - equation.q)
    for dt, substeps in CHOICES:
        assert l1(finished(equation, method, dt, substeps, 1) - equation.q) < 2 * short


@pytest.mark.slow
@pytest.mark.parametrize("method", [SSP22(), sspfire.SSPs2(4), sspfire.AdditiveSplitting(2, 1)], ids=repr)
def test_diffusion_damps_the_finest_wave(method, compiled):
    mesh = shared_mesh("ring")
    equation = Transport(
        field(mesh, sin(8 * pi * fd.SpatialCoordinate(mesh)[0])), 0.0, diffusion=0.5, compiled=compiled
    )
    for dt, substeps in CHOICES:
        assert abs(finished(equation, method, dt, substeps, 1).dat.data_ro).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("rate", [-2, 2])
def test_decay_and_growth_are_followed(rate, compiled):
    q = field(shared_mesh("ring"), 1.0)
    equation = Transport(q, 0.01, source=Constant(rate) * q, compiled=compiled)
    for dt, substeps in CHOICES:
        assert finished(equation, SSP22(), dt, substeps, 1).dat.data_ro == pytest.approx(np.exp(rate), rel=0.1)


def test_the_safe_step_looks_past_slack_water():
    t = Constant(0.0)
    equation = Transport(field(shared_mesh("ring"), 1.0), sin(t), time=t, diffusion=1e-4)
    with pytest.warns(UserWarning, match='chosen from the data at the start.*substeps="auto"'):
        assert 0.5 / 8 * 0.9 < StochasticStepper(equation, SSP22(), "safe").dt < 0.5 / 8 * 1.1
    assert float(t) == 0


def test_the_safe_step_names_what_it_lacks_even_with_substeps():
    equation = Transport(field(torus(4), 1.0), (1, 0), [(0, 1)])
    with pytest.raises(ValueError, match="normal increments have no bound"):
        StochasticStepper(equation, SSP22(), "safe", sspfire.Normal(0), substeps="auto")


@pytest.mark.parametrize(("velocity", "dt", "is_smeared"), [(0, 1e-2, False), (0, 1e-5, True), (400, 1e-5, False)])
def test_it_warns_when_upwinding_the_noise_outweighs_the_noise(velocity, dt, is_smeared):
    """Uniform noise only shifts a wave, so all the variance that one loses is the scheme's doing."""
    mesh = fd.PeriodicUnitIntervalMesh(16)
    q = field(mesh, sin(2 * pi * fd.SpatialCoordinate(mesh)[0]))
    stepper = StochasticStepper(Transport(q, Constant(velocity), [0.3]), SSP104(), dt, TwoPoint(0))
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        stepper.run(64 * dt)
    messages = [str(each.message) for each in told if "smears" in str(each.message)]
    assert len(messages) == is_smeared
    for message in messages:
        measured = -np.log(2 * stepper.values().var()) / (0.3**2 * 4 * pi**2 * stepper.t)
        assert float(message.split("diffusion is ")[1].split()[0]) == pytest.approx(measured, rel=0.3)
        assert "lengthen dt" in message
