"""A filter's result is the same after a restart, and on any layout of ranks."""

import os
import signal

import firedrake as fd
import numpy as np
import pytest
from filter_cases import FILTERS, POINTS, decay, readings
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from problems import ROOT, behind_a_headland, field
from scenarios import by_position, make_stepper
from twins import Tracer

import sspfire
from sspfire import Checkpoint, KalmanFilter, Observation, StochasticStepper, TemperedFilter

pytestmark = pytest.mark.filterwarnings("ignore:At t")


def outcome(tracker, stepper):
    found = tracker.diagnostics
    scores = [
        found.t,
        found.ess,
        found.runs,
        found.rmse,
        found.spread,
        found.crps,
        found.ranks,
        [found.log_evidence or 0],
    ]
    return np.concatenate([*(by_position(stepper.member(k)) for k in range(stepper.members)), *scores])


class Killed(Exception):
    pass


def killed_at(step):
    def kill(stepper):
        if stepper.step == step + 1:
            raise Killed

    return kill


@pytest.mark.slow
@pytest.mark.parametrize("step", [2, 3, 5])
@pytest.mark.parametrize("name", FILTERS)
def test_a_killed_run_restarts(name, step, tmp_path):
    make_filter, small = FILTERS[name], Tracer(8)
    whole = make_filter(expected := small.stepper(6, 0))
    whole.run(readings())
    with pytest.raises(Killed):
        make_filter(small.stepper(6, 0)).run(readings(), [killed_at(step), Checkpoint(tmp_path / "run.h5")])
    tracker = make_filter(stepper := small.stepper(6, 0))
    stepper.restore(tmp_path / "run.h5")
    assert stepper.step == step
    tracker.run(readings())
    assert_array_equal(outcome(tracker, stepper), outcome(whole, expected))
    assert stepper.report() == expected.report()
    tracker.run(readings())
    assert len(tracker.diagnostics.t) == 3
    with pytest.warns(UserWarning, match="t = 0.4 is skipped"):
        tracker.run([Observation(t, POINTS[:1], [1], 1) for t in (0.4, 0.47)])
    assert tracker.diagnostics.t.tolist() == [0.15, 0.4, 0.47, 0.47]


def swinging(of=None):
    stepper = StochasticStepper(
        sspfire.SDE([1, 0], lambda y: -y[::-1], [np.cos]), sspfire.SSP22(), 0.125, sspfire.TwoPoint(0), 12
    )
    return stepper, TemperedFilter(stepper), [Observation(t, [0], [1.2], 0.1, of=of) for t in (0.5, 1.0)]


def test_a_signal_during_tempering_saves_no_proposal(tmp_path):
    calls = iter(range(10**6))

    def first(member):
        if next(calls) == 20:
            os.kill(os.getpid(), signal.SIGTERM)
        return member[:1]

    _, stopped, observations = swinging(first)
    with pytest.raises(SystemExit):
        stopped.run(observations, [Checkpoint(tmp_path / "run.h5", every=100)])
    (stepper, tracker, observations), (expected, whole, _) = swinging(), swinging()
    stepper.restore(tmp_path / "run.h5")
    assert stepper.step == 3
    tracker.run(observations), whole.run(observations)
    assert_array_equal(stepper.values(), expected.values())


def test_a_stored_run_of_a_filter_opens_within_its_window():
    (stepper, tracker, observations), (expected, whole, _) = swinging(), swinging()
    stepper.restore(ROOT / "tests" / "checkpoints" / "format_2_filter.h5")
    assert (stepper.step, tracker.diagnostics.t.tolist()) == (6, [0.5])
    tracker.run(observations), whole.run(observations)
    assert_allclose(stepper.values(), expected.values(), rtol=1e-12)


def exact_tracer(degree, comm, ensemble=None):
    """With data whose bits do not depend on the ranks."""
    tracer = Tracer(8, degree, comm=comm)
    for function in (tracer.drift, *tracer.modes):
        function.dat.data[:] = np.round(function.dat.data_ro * 2**30) / 2**30
    return tracer.stepper(5, 0, ensemble=ensemble)


def check_layouts(make, groups, folder, tolerance, filters=None):
    # One move in a few stages goes through all the exchanges between ranks that more would.
    usual = FILTERS["local"], FILTERS["Kalman"], lambda stepper: TemperedFilter(stepper, ess=0.4, moves=1)
    for make_filter in filters or usual:
        alone, in_space, over_members = make(MPI.COMM_SELF), make(MPI.COMM_WORLD), make(groups.comm, groups)
        resumed, results = make(groups.comm, groups), []
        with pytest.raises(Killed):
            make_filter(make(MPI.COMM_WORLD)).run(readings(), [killed_at(5), Checkpoint(folder / "run.h5", every=5)])
        resumed.restore(folder / "run.h5")
        for stepper in (alone, in_space, over_members, resumed):
            tracker = make_filter(stepper)
            tracker.run(readings())
            results.append(outcome(tracker, stepper))
        assert_allclose(results[1:], results[:1] * 3, rtol=tolerance, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_the_same_bits_on_any_ranks_and_across_a_restart(folder):
    check_layouts(lambda *layout: exact_tracer(1, *layout), fd.Ensemble(MPI.COMM_WORLD, 1), folder, 0)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_an_sdes_kalman_filter_has_the_same_bits_in_an_ensemble():
    results = []
    for ensemble in (None, fd.Ensemble(MPI.COMM_WORLD, 1)):
        equation = sspfire.SDE(np.ones(7), lambda y: np.roll(y, 1, 0) - y, [np.cos])
        stepper = StochasticStepper(equation, sspfire.SSP22(), 0.1, sspfire.Normal(0), 5, ensemble, (0, None))
        KalmanFilter(stepper, 2).run([Observation(t, [1, 5], [0.8, 1.3], 0.1) for t in (0.2, 0.4)])
        results.append(stepper.at(range(7)))
    assert_array_equal(*results)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_learning_behind_a_headland_has_the_same_bits_on_any_ranks(folder):
    def make(comm, ensemble=None):
        q, rate = field(behind_a_headland(False, comm, 10), 0.0), fd.Constant(0.0)
        leak = sspfire.Release((0.42, 0.53), rate=rate, radius=0.1)
        equation = sspfire.Transport(q, (0, 0), sspfire.Eddies(0.01, 0.3), releases=[leak], limiter="range")
        options = {"parameters": {rate: np.linspace(0.05, 0.3, 5)}, "substeps": "auto"}
        return StochasticStepper(equation, sspfire.SSP22(), 0.0625, sspfire.Normal(0), 5, ensemble, **options)

    filters = [
        lambda stepper: KalmanFilter(stepper, 0.3, learn=stepper.parameters),
        lambda stepper: TemperedFilter(stepper, ess=0.2, moves=1, learn=stepper.parameters),
    ]
    check_layouts(make, fd.Ensemble(MPI.COMM_WORLD, 1), folder, 0, filters)


@pytest.mark.release
@pytest.mark.parallel(4)
def test_ranks_in_space_and_over_members_together(folder):
    check_layouts(lambda *layout: exact_tracer(0, *layout), fd.Ensemble(MPI.COMM_WORLD, 2), folder, 0)


@pytest.mark.release
@pytest.mark.parallel(4)
def test_other_equations_on_ranks_in_space_and_over_members(folder):
    groups = fd.Ensemble(MPI.COMM_WORLD, 2)
    check_layouts(lambda *layout: decay(5, *layout)[0], groups, folder, 1e-13)
    for name in ("weak form", "Euler in a basin"):
        check_layouts(lambda *layout, name=name: make_stepper(name, *layout), groups, folder, 1e-9)
