"""OrnsteinUhlenbeck increments have their exact law, and their memory goes wherever a member goes."""

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from problems import field, ripples, square, stirred, torus
from scenarios import by_position

import sspfire
from sspfire import SSP22, Observation, OrnsteinUhlenbeck, StochasticStepper

TIMES = np.array([1e-3, 0.5, 1e4])


def path(increments, dt, members, modes=3, **options):
    """A stepper whose members are the sums of their increments."""
    units = [lambda y, p=p: np.broadcast_to(np.eye(modes)[:, [p]], y.shape) for p in range(modes)]
    return StochasticStepper(
        sspfire.SDE(np.zeros(modes), lambda y: 0 * y, units), SSP22(), dt, increments, members, **options
    )


def variance(t, tau):
    return t + tau * np.expm1(-t / tau)


@pytest.mark.parametrize("dt", [0.01, 0.3, 5.0])
def test_the_path_has_its_variance_and_covariance_for_any_steps(dt):
    stepper = path(OrnsteinUhlenbeck(3, TIMES), dt, 4000)
    stepper.run(0.4)
    first = stepper.values()
    stepper.run(1.0)
    assert_allclose(first.var(axis=1), variance(0.4, TIMES), rtol=0.08)
    assert_allclose(stepper.values().var(axis=1), variance(1.0, TIMES), rtol=0.08)
    covariance = (variance(1.0, TIMES) + variance(0.4, TIMES) - variance(0.6, TIMES)) / 2
    assert_allclose((first * stepper.values()).mean(axis=1), covariance, rtol=0.08)


def test_draw_gives_what_a_stepper_uses_whatever_the_members_and_modes():
    increments = OrnsteinUhlenbeck(1, 0.3)
    (stepper := path(increments, 0.1, 5)).run(0.7)
    assert_allclose(
        sum(increments.draw(step, 0.1, 9, 4) for step in reversed(range(7)))[:5, :3], stepper.values().T, atol=1e-15
    )


def in_order(stepper):
    return np.array([by_position(stepper.member(k)) for k in range(stepper.members)])


def tracer(comm=MPI.COMM_WORLD, dt=0.25, time=0.4, **options):
    q = field(mesh := torus(8, comm=comm), square(mesh))
    equation = sspfire.Transport(q, fd.as_vector([0.8, 0.3]), [fd.curl(ripples(mesh))])
    return StochasticStepper(equation, SSP22(), dt, OrnsteinUhlenbeck(0, time), 4, **options)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_restarts_ranks_and_substeps(folder):
    ensemble = fd.Ensemble(MPI.COMM_WORLD, 1)
    (whole := tracer(MPI.COMM_SELF, substeps="auto")).run(0.6)
    whole.run(1.5)
    tracer(substeps="auto").run(0.6, [sspfire.Checkpoint(folder / "run.h5")])
    (second := tracer(ensemble.comm, substeps="auto", ensemble=ensemble)).restore(folder / "run.h5")
    second.run(1.5)
    assert_array_equal(in_order(second), in_order(whole))
    assert second.report().guaranteed and second.report().substeps > 2
    with pytest.raises(ValueError, match="increments: OrnsteinUhlenbeck"):
        tracer(time=0.5, substeps="auto").restore(folder / "run.h5")


@pytest.mark.slow
def test_many_steps_at_once_remember_as_single_ones_do():
    (together := tracer(dt=0.005)).run(0.2)
    single = tracer(dt=0.005)
    for _ in range(40):
        single.advance()
    assert_array_equal(together.values(), single.values())


@pytest.mark.parametrize("moves", [0, 2])
def test_a_filter_learns_the_speed_of_the_noise_too(moves):
    """S(1) is seen. S(2) is Gaussian given that, and its mean is beyond S(1) only if the copies keep their speed."""
    stepper = path(OrnsteinUhlenbeck(0, 2.0), 0.25, 3000, modes=1)
    sspfire.TemperedFilter(stepper, moves=moves).assimilate(Observation(1.0, [0], [0.5], 0.1))
    stepper.run(2.0)
    gain = variance(2, 2.0) / 2 / (variance(1, 2.0) + 0.01)
    assert stepper.values().mean() == pytest.approx(0.5 * gain, abs=0.04)
    assert stepper.values().var() == pytest.approx(variance(2, 2.0) * (1 - gain / 2), rel=0.15)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="2 correlation times, but the equation has 3"):
        path(OrnsteinUhlenbeck(0, [1, 2]), 0.1, 1)
    for time in (0, [1, -1], np.nan):
        with pytest.raises(ValueError, match="time"):
            OrnsteinUhlenbeck(0, time)
    with pytest.raises(ValueError, match="Coloured noise leads to the Stratonovich equation"):
        StochasticStepper(stirred(torus(4)), sspfire.EulerMaruyama(), 0.1, OrnsteinUhlenbeck(0, 1))
