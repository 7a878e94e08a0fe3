"""Parameters that filters learn, and readings that they leave out."""

import firedrake as fd
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import field

import sspfire
from sspfire import SSP22, Checkpoint, KalmanFilter, LocalFilter, Observation, StochasticStepper, TemperedFilter
from sspfire.assimilation.weights import effective_size, flattened

pytestmark = pytest.mark.filterwarnings("ignore:At t", "ignore:Fitting the fluxes")
LEARNERS = {"Kalman": lambda stepper, **options: KalmanFilter(stepper, None, **options), "tempered": TemperedFilter}
FILTERS = LEARNERS | {"local": lambda stepper, **options: LocalFilter(stepper, 1, **options)}
GAUGES = [[0.1], [0.4], [0.9]]


def filling(values, noise=0.3, order=1, seed=0):
    """A uniform field with an unknown source. A second parameter does next to nothing."""
    source, idle = fd.Constant(0.0), fd.Constant(0.0)
    q = field(fd.PeriodicUnitIntervalMesh(4), 0.0)
    equation = sspfire.Transport(q, 0.0, source=source, source_noise=[noise] if noise else [], diffusion=idle)
    parameters = dict([(source, values), (idle, np.random.default_rng(1).lognormal(-9, 0.5, len(values)))][::order])
    return (
        StochasticStepper(equation, SSP22(), 1, sspfire.Normal(seed), len(values), parameters=parameters),
        source,
        idle,
    )


def readings(source, count, noise=0.3, sigma=0.5, seed=0):
    random = np.random.default_rng([seed, 7])
    levels = np.cumsum(source + noise * random.standard_normal(count))
    return [Observation(k + 1, GAUGES, random.normal(level, sigma, 3), sigma) for k, level in enumerate(levels)]


def exact_posterior(observations, noise=0.3):
    """The source's mean and deviation, by Kalman's filter from a standard normal."""
    step, mean, P = np.array([[1, 1], [0, 1]]), np.zeros(2), np.diag([0.0, 1])
    for each in observations:
        mean, P = step @ mean, step @ P @ step.T + np.diag([noise**2, 0])
        gain = P[0] / (P[0, 0] + each.sigma[0] ** 2 / 3)
        mean, P = mean + gain * (each.values.mean() - mean[0]), P - np.outer(gain, P[0])
    return mean[1], P[1, 1] ** 0.5


@pytest.mark.parametrize("name", ["Kalman", pytest.param("tempered", marks=pytest.mark.slow)])
def test_an_unknown_source_gets_its_exact_posterior(name):
    stepper, source, _ = filling(np.random.default_rng(0).standard_normal(200))
    tracker = LEARNERS[name](stepper, learn=[source])
    tracker.run(observations := readings(0.6, 50))
    (mean, deviation), history = exact_posterior(observations), tracker.diagnostics.parameters[source]
    assert history.shape == (50, 200) and np.array_equal(history[-1], stepper.parameters[source])
    assert abs(history[-1].mean() - mean) < deviation and 1 / 1.6 < history[-1].std() / deviation < 1.6


@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.parametrize("first", [1e-3, 0])
def test_a_positive_one_stays_positive_and_others_stay_as_they_are(name, first):
    stepper, source, idle = filling(np.linspace(first, 1, 16))
    before = stepper.parameters[idle]
    LEARNERS[name](stepper, learn=source).run(readings(-1, 3, sigma=1))
    assert stepper.parameters[source].mean() < 0.2 and np.sign(stepper.parameters[source].min()) == np.sign(first)
    assert np.isin(stepper.parameters[idle], before).all()


def test_a_parameter_that_the_gauges_cannot_see_keeps_most_of_its_spread():
    stepper, source, idle = filling(np.random.default_rng(0).standard_normal(32))
    KalmanFilter(stepper, None, learn=[source, idle]).run(readings(0.6, 40))
    logs = np.log(stepper.parameters[idle])
    assert logs.std() > 0.3 and abs(logs.mean() + 9) < 0.5


@pytest.mark.parametrize(("noise", "moves"), [(0, 2), (0.3, 0)])
def test_tempering_parts_the_copies_without_noise_and_without_moves(noise, moves):
    stepper, source, _ = filling(np.linspace(-1, 1, 40), noise)
    TemperedFilter(stepper, learn=[source], moves=moves).run(readings(0.6, 5, noise))
    assert len(set(stepper.parameters[source])) > 25 and stepper.parameters[source].mean() == pytest.approx(
        0.6, abs=0.3
    )


@pytest.mark.parametrize("name", LEARNERS)
def test_a_restart_keeps_the_history_whatever_the_order_of_the_parameters(name, tmp_path):
    prior, observations = np.linspace(-0.2, 1, 8), readings(0.9, 4, sigma=0.2)
    whole, source, _ = filling(prior)
    tracker = LEARNERS[name](whole, learn=[source])
    tracker.run(observations[:2], [Checkpoint(tmp_path / "run.h5")])
    assert whole.parameters[source].min() > 0  # which must not make it one that is learnt by its logarithm
    tracker.run(observations)
    stepper, its_source, _ = filling(prior, order=-1)
    stepper.restore(tmp_path / "run.h5")
    resumed = LEARNERS[name](stepper, learn=[its_source])
    resumed.run(observations)
    assert_array_equal(resumed.diagnostics.parameters[its_source], tracker.diagnostics.parameters[source])
    assert resumed.diagnostics.plot().axes[3].get_title() == "parameter 1"
    resumed.diagnostics.save(tmp_path / "scores.csv")
    assert_allclose(
        np.genfromtxt(tmp_path / "scores.csv", delimiter=",", names=True)["parameter_1_mean"][-1],
        whole.parameters[source].mean(),
    )


@pytest.mark.parametrize("name", LEARNERS)
def test_what_cannot_be_learnt_is_named(name):
    stepper, source, _ = filling(np.ones(4))
    with pytest.raises(ValueError, match="not among the stepper's parameters"):
        LEARNERS[name](stepper, learn=[fd.Constant(1.0)])
    with pytest.raises(ValueError, match="is 1 in every member"):
        LEARNERS[name](stepper, learn=[source])


@pytest.mark.parametrize("name", FILTERS)
def test_a_wild_reading_is_set_aside_and_listed(name):
    stepper, plain = (filling(np.linspace(0, 1, 8))[0] for _ in range(2))
    tracker, wild = FILTERS[name](stepper, reject=4), Observation(1, GAUGES, [0.4, 99, 0.7], 0.2)
    tracker.run([wild])
    tracker.run([wild])
    FILTERS[name](plain).assimilate(Observation(1, GAUGES, [0.4, np.nan, 0.7], 0.2))
    assert_array_equal(stepper.values(), plain.values())
    ((t, point, value, forecast),) = tracker.diagnostics.rejected
    assert (t, point, value) == (1, (0.4,), 99) and 0 < forecast < 1 and "readings rejected: 1" in stepper.report().text


@pytest.mark.parametrize("name", FILTERS)
def test_a_dry_gauge_is_skipped_and_counted_and_mass_goes_with_the_depth(name):
    def outcome(values):
        mesh, rate = fd.UnitIntervalMesh(8), fd.Constant(0.0)
        depth = sspfire.Series([0, 1, 2], [1.5, 0.5, 1.5]) - fd.SpatialCoordinate(mesh)[0]
        q = field(mesh, 1.0)
        equation = sspfire.Transport(q, 0.0, weight=depth, divergence="remove", inflow={1: 0}, source=-rate * q)
        stepper = StochasticStepper(
            equation, SSP22(), 0.25, members=6, parameters={rate: np.linspace(0, 1, 6)}, substeps="auto"
        )
        tracker = FILTERS[name](stepper, **{"keep_mass": True} if name != "tempered" else {})
        stepper.run(1)
        volumes, before = (
            np.maximum(field(mesh, 0.5 - fd.SpatialCoordinate(mesh)[0]).dat.data_ro, 0.05),
            stepper.values(),
        )
        tracker.assimilate(Observation(1, GAUGES, values, 0.2))
        assert name == "tempered" or volumes @ stepper.values() == pytest.approx(volumes @ before, rel=1e-13)
        tracker.assimilate(Observation(2, GAUGES, [0.1, 0.2, 0.3], 0.2))
        return stepper.values(), tracker.diagnostics.dry.tolist()

    (values, counts), (expected, none) = outcome([0.5, 0.7, 0.0]), outcome([0.5, 0.7, np.nan])
    assert (counts, none) == ([1, 0], [0, 0]) and np.array_equal(values, expected)


def test_the_floor_leaves_that_share_effective_and_milder_weights_alone():
    logs = -np.random.default_rng(0).exponential(size=(5, 40)) * [[0.1], [10], [1e4], [1e190], [10]]
    logs[4, 20:] = -np.inf
    weights = flattened(logs, 0.3)
    assert_allclose(weights[0], np.exp(logs[0] - logs[0].max()))
    assert_allclose(effective_size(weights[1:]), [12, 12, 12, 6], rtol=0.01)
    assert_allclose(np.log(weights[1]), (logs[1] - logs[1].max()) * np.log(weights[1]).min() / -np.ptp(logs[1]))
    with pytest.raises(ValueError, match="ess must be a share"):
        LocalFilter(filling(np.ones(4))[0], 1, ess=10)
