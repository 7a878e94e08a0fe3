"""What all filters do in real runs: outputs, hard data and mistakes."""

import itertools
import sys
import warnings

import firedrake as fd
import numpy as np
import pytest
from filter_cases import FILTERS, POINTS, decay, readings
from frames import frames
from numpy.testing import assert_allclose, assert_array_equal
from problems import assert_bounded, field, torus
from scenarios import make_stepper
from twins import Tracer, follow

import sspfire
from sspfire import Checkpoint, KalmanFilter, LocalFilter, Observation, StochasticStepper, TemperedFilter

PARTICLES = pytest.mark.parametrize("make_filter", ["tempered", "local"], indirect=True)
pytestmark = pytest.mark.filterwarnings("ignore:At t")


@pytest.fixture(params=FILTERS)
def make_filter(request):
    return FILTERS[request.param]


@pytest.fixture(scope="module")
def small():
    return Tracer(8)


@pytest.mark.parametrize(
    "make_filter",
    [pytest.param("local", marks=pytest.mark.slow), pytest.param("tempered", marks=pytest.mark.release)],
    indirect=True,
)
def test_the_twin_experiment(make_filter):
    tracer, errors = Tracer(), []
    for seed in range(4):
        truth, free, stepper = tracer.truth(seed), tracer.stepper(32, seed), tracer.stepper(32, seed)
        without = follow(free, lambda observation, free=free: free.run(observation.t), *truth)[0]
        errors.append([follow(stepper, make_filter(stepper).assimilate, *truth)[0], without])
        assert_bounded(stepper.report(), mass=1e-12)
        assert (stepper.step, stepper.report().guaranteed) == (160, free.report().guaranteed)
    assert np.divide(*np.sum(errors, axis=0)) < 0.4


@pytest.mark.parametrize(
    "make_filter",
    [pytest.param("local", marks=pytest.mark.slow), pytest.param("tempered", marks=pytest.mark.release)],
    indirect=True,
)
def test_the_euler_twin(make_filter):
    flow = Tracer(euler=True)
    truth, free, stepper = flow.truth(0, sigma=0.001), flow.stepper(32, 0), flow.stepper(32, 0)
    without = follow(free, lambda observation: free.run(observation.t), *truth)[0]
    assert follow(stepper, make_filter(stepper).assimilate, *truth)[0] < without / 2
    assert_bounded(stepper.report(), mass=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Euler by FFT", "Euler in a channel"])
@pytest.mark.parametrize("of", ["velocity", "streamfunction"])
def test_the_flow_is_observed_as_the_equation_gives_it(name, of, monkeypatch):
    equations, euler = [], sspfire.SALTEuler
    monkeypatch.setattr(
        sspfire, "SALTEuler", lambda *args, **options: equations.append(euler(*args, **options)) or equations[0]
    )
    stepper, points = make_stepper(name), np.random.default_rng(0).random((6, 2))
    stepper.run(2 * stepper.dt)
    evaluator = fd.PointEvaluator(equations[0].q.function_space().mesh(), points)
    expected = np.array([evaluator.evaluate(getattr(equations[0], of)(stepper.member(k))) for k in range(5)])
    seen = []
    observation = Observation(
        stepper.t, points, expected[0], None, of=of, log_likelihood=lambda p, _: seen.append(p) or 0 * p
    )
    TemperedFilter(stepper).assimilate(observation)
    assert_allclose(seen[0], expected, rtol=0, atol=1e-11)


def test_outputs_see_each_step_once_and_the_posterior(make_filter, small, tmp_path):
    stepper, seen, history, posteriors = small.stepper(6, 0), [], sspfire.History(), []
    outputs = [lambda s: seen.append((s.step, s.t, s.values())), history, sspfire.ParaView(tmp_path / "run.pvd")]
    tracker, observations = make_filter(stepper), readings((0, 0.15, 0.4))
    for observation in observations:
        tracker.assimilate(observation, outputs)
        posteriors.append(stepper.values())
    steps, times, values = zip(*seen, strict=True)
    assert list(steps) == history.step.tolist() == list(range(8))
    assert_allclose(
        [times, frames(tmp_path / "run.pvd")[0]], [[0, 0.0625, 0.125, 0.15, 0.2125, 0.275, 0.3375, 0.4]] * 2
    )
    assert_array_equal([values[k] for k in (0, 3, 7)], posteriors)
    make_filter(unwatched := small.stepper(6, 0)).run(observations[::-1])
    assert_array_equal(unwatched.values(), stepper.values())
    assert unwatched.report() == stepper.report()


def test_missing_values_change_nothing(make_filter, small):
    stepper, plain, lost = small.stepper(6, 0), small.stepper(6, 0), [(np.nan, np.nan), (7, 7)]
    make_filter(stepper).run([Observation(0.1, lost, [np.nan] * 2, 1), Observation(0.2, [], [], 1)])
    plain.run(0.1), plain.run(0.2)
    assert_array_equal(stepper.values(), plain.values())
    (whole,), stepper, plain = readings([0.3]), small.stepper(6, 0), small.stepper(6, 0)
    make_filter(plain).assimilate(whole)
    first = Observation(0.3, [*lost, *POINTS[:4]], [np.nan, np.nan, *whole.values[:4]], 0.03)
    make_filter(stepper).run([first, Observation(0.3, POINTS[4:], whole.values[4:], 0.03)])
    assert_array_equal(stepper.values(), plain.values())


@pytest.mark.parametrize(("value", "sigma"), [(7, 0.01), (-1e12, 1), (0.5, 1e-300), (1e200, 1e-200), (1, 1e300)])
def test_hard_data_leave_the_members_bounded(make_filter, small, value, sigma):
    tracker = make_filter(stepper := small.stepper(6, 0))
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        tracker.run([Observation(t, POINTS, [value] * len(POINTS), sigma) for t in (0, 0.1, 0.2)])
    stepper.run(0.3)
    assert_bounded(stepper.report())
    assert (tracker.diagnostics.ess >= 1).all() and np.isfinite(tracker.diagnostics.crps).all()


def test_members_that_are_all_at_a_bound_stay_there(make_filter, small):
    equation = sspfire.Transport(field(small.mesh, 1.0), fd.curl(small.drift), map(fd.curl, small.modes))
    stepper = StochasticStepper(equation, sspfire.SSP22(), 0.05, sspfire.TwoPoint(0), 4, bounds=(0, 1))
    with pytest.warns(UserWarning, match="collapsed, or cannot reach"):
        make_filter(stepper).run(readings())
    assert (stepper.values() == 1).all()


@PARTICLES
def test_a_likelihood_that_rules_out_every_member(make_filter, small):
    stepper, plain = small.stepper(4, 0), small.stepper(4, 0)
    with pytest.warns(UserWarning, match="rules out every member"):
        make_filter(stepper).assimilate(Observation(0.1, POINTS[:1], [1], 1, log_likelihood=lambda p, _: np.log(0 * p)))
    plain.run(0.1)
    assert_array_equal(stepper.values(), plain.values())


def test_parameters_go_with_their_members():
    stepper, rate = decay()
    mass = Observation(1, None, [np.exp(-0.7)], 0.04, of=lambda member: fd.assemble(member * fd.dx))
    TemperedFilter(stepper).assimilate(mass)
    stepper.run(2)
    assert_allclose(stepper.at([(0.5, 0.5)])[0], np.exp(-2 * stepper.parameters[rate]), rtol=1e-5)
    assert stepper.parameters[rate].mean() == pytest.approx(0.7, abs=0.08)
    assert stepper.report().guaranteed and stepper.report().mass_error < 1e-14


@pytest.mark.slow
@pytest.mark.parametrize("weak", [False, True])
def test_a_field_that_an_output_replaces_is_not_used_too_early(weak):
    q, gain = field(torus(4), 0.0), fd.Constant(1.0)
    v = fd.TestFunction(q.function_space()) * fd.dx
    if weak:
        equation = sspfire.WeakForm(q, gain * v, [1e-3 * v])
    else:
        equation = sspfire.Transport(q, fd.Constant([0, 0]), source=gain, source_noise=[1e-3])
    stepper = StochasticStepper(equation, sspfire.SSP22(), 1, sspfire.Normal(0), 4)
    TemperedFilter(stepper).assimilate(
        Observation(4, [(0.1, 0.1)], [8], 1e-3), [lambda s: gain.assign(1 + s.step // 2 * 2)]
    )
    assert_allclose(stepper.values(), 8, atol=0.01)


def test_mistakes_are_found_before_the_first_step(make_filter, small):
    tracker = make_filter(stepper := small.stepper(3, 0))
    for observation, error, message in [
        (Observation(9, [(0.5, 1.2)], [1], 1), ValueError, r"t = 9: The point \(0.5, 1.2\) lies outside"),
        (Observation(-1, POINTS[:1], [1], 1), ValueError, "before the stepper's time"),
        (Observation(9, POINTS[:1], [1, 2], 1, of="velocity"), ValueError, "needs SALTEuler"),
        ("buoys.csv", TypeError, "read_observations"),
    ]:
        with pytest.raises(error, match=message):
            tracker.run([*readings(), observation])
    assert stepper.step == 0
    summed = "Gaussian errors alone" if isinstance(tracker, KalmanFilter) else "not their sum"
    for options, message in [
        ({"of": lambda member: [1, 2]}, "a member gives"),
        ({"of": lambda member: [np.nan]}, "Member 0 gives NaN"),
        ({"log_likelihood": lambda p, v: -((p - v) ** 2).sum()}, summed),
    ]:
        with pytest.raises(ValueError, match=message):
            tracker.assimilate(Observation(0.01, POINTS[:1], [1], 1, **options))
    with pytest.raises(ValueError, match="has one"):
        make_filter(small.stepper(1, 0))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1, POINTS, [1, 2], 1), "a value or a vector for each"),
        ((1, [0], [1], 0), "sigma must be a positive"),
        ((1, [0], [1], None), "sigma must be a positive"),
        ((1, [0, 1], [1, 2], [1, 2, 3]), "sigma has the shape"),
        ((1, [0], [np.inf], 1), "infinity"),
        ((1, [np.nan], [1], 1), "Give its place"),
        ((1, None, [1], 1), "only if of="),
        (("noon", [0], [1], 1), "t must be"),
    ],
)
def test_bad_observations(arguments, message):
    with pytest.raises(ValueError, match=message):
        Observation(*arguments)


def levels(values, shift=(0, 0), **options):
    """Members that are uniform and stay so, on a square of 20 by 20."""
    mesh = fd.SquareMesh(5, 5, 20, quadrilateral=True)
    mesh.coordinates.dat.data[:] += shift
    stepper = StochasticStepper(
        sspfire.Transport(field(mesh, 0.0), (0, 0)), sspfire.SSP22(), 1, members=len(values), **options
    )
    for k, value in enumerate(values):
        stepper.set_member(k, field(mesh, fd.Constant(value)))
    return stepper


@pytest.mark.filterwarnings("error::UserWarning")
def test_each_reading_counts_once_however_it_comes_again(tmp_path):
    corner, prior = np.array([500_000, 6_200_000]), np.linspace(0, 1, 8)
    a, b, c = corner + [(9, 7), (9, 9), (3, 3)]
    first, second = (levels(prior, corner) for _ in range(2))
    early, late = Observation(1, [a, b], [0.5, 0.6], 0.3), Observation(2, [a, a, c], [0.2, 0.2, 0.4], 0.3)
    LocalFilter(first, 6).run([early, late], [Checkpoint(tmp_path / "run.h5")])
    second.restore(tmp_path / "run.h5")
    resorted = Observation(1, [b, c, a], [0.6, np.nan, 0.5], 0.3)
    LocalFilter(second, 6).run([resorted, Observation(2, [c], [0.4], 0.3), Observation(2, [a, a], [0.2, 0.2], 0.3)])
    assert_array_equal(second.values(), first.values())
    # Only the reading at b is new, although it is 2 m from another with the same value.
    LocalFilter(first, 6).assimilate(Observation(2, [b], [0.2], 0.3))
    assert abs(second.values() - first.values()).max() > 0.01
    LocalFilter(second, 6).assimilate(Observation(2, [b, c, a], [0.2, 0.4, 0.2], 0.3))
    assert_array_equal(second.values(), first.values())


@PARTICLES
def test_users_functions_get_no_rounding_beyond_the_bounds(make_filter):
    stepper = levels([-1e-18, 0.3, 1 + 2e-16], bounds=(0, 1))

    def on_angles(predicted, values):
        return -((np.arcsin(np.sqrt(predicted)) - values) ** 2)

    roots = Observation(1, [(3, 3)], [0.5], 0.5, of=lambda member: [np.sqrt(member.dat.data_ro[0])])
    make_filter(stepper).run([roots, Observation(1, [(9, 9)], [0.5], None, log_likelihood=on_angles)])
    assert stepper.step == 1


def test_tempering_says_when_a_parameter_has_lost_its_spread():
    rate = fd.Constant(0.0)
    equation = sspfire.Transport(field(fd.PeriodicUnitIntervalMesh(4), 0.0), 0.0, source=rate)
    stepper = StochasticStepper(equation, sspfire.SSP22(), 1, members=20, parameters={rate: np.linspace(0, 1, 20)})
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        TemperedFilter(stepper).assimilate(Observation(1, [(0.4,)], [0.5], 0.3))
    with pytest.warns(UserWarning, match="of a parameter's values are left"):
        TemperedFilter(stepper).assimilate(Observation(2, [(0.4,)], [1.0], 0.1))


@pytest.mark.parametrize("kind", ["KalmanFilter", "TemperedFilter"])
def test_a_late_analysis_makes_no_more_calls_than_an_early_one(kind):
    decay = sspfire.SDE(1.0, lambda y: -y, [np.ones_like])
    stepper = sspfire.StochasticStepper(decay, sspfire.SSP22(), 0.1, sspfire.Normal(0), members=8)
    filtered = getattr(sspfire, kind)(stepper, **{} if kind == "TemperedFilter" else {"radius": 1})
    calls, counts = itertools.count(), []
    sys.setprofile(lambda *_: next(calls))
    try:
        observations = [sspfire.Observation(0.1 * k, [0], [0], 9) for k in range(1, 151)]
        filtered.run(observations, [lambda _: counts.append(next(calls))])
    finally:
        sys.setprofile(None)
    costs = np.diff(counts)
    assert np.median(costs[-30:]) - np.median(costs[:30]) < 60
