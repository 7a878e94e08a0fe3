"""TemperedFilter, against exact posteriors."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sspfire
from sspfire import SDE, EulerMaruyama, Normal, Observation, StochasticStepper, TemperedFilter
from sspfire.assimilation import tempered
from sspfire.assimilation.weights import systematic_parents

DRIFT, NOISE, DT, MEMBERS = np.array([[-0.3, 1.0], [-1.0, -0.2]]), np.array([[0.6, 0.1], [0.0, 0.4]]), 0.1, 2000
DATA = [(0.4, 1.3), (0.75, 0.2), (1.3, -0.4)]
SIGMA = 0.12


def oscillator(increments, members=MEMBERS):
    modes = [lambda y, column=column: column[:, None] for column in NOISE.T]
    return StochasticStepper(SDE([1.0, 0.0], lambda y: DRIFT @ y, modes), EulerMaruyama(), DT, increments, members)


def kalman():
    mean, covariance, evidence, t = np.array([1.0, 0.0]), np.zeros((2, 2)), 0.0, 0.0
    for until, value in DATA:
        while t < until - 1e-9:
            dt = min(DT, until - t)
            step, t = np.eye(2) + dt * DRIFT, t + dt
            mean, covariance = step @ mean, step @ covariance @ step.T + dt * NOISE @ NOISE.T
        variance = covariance[0, 0] + SIGMA**2
        evidence += stats.norm.logpdf(value, mean[0], variance**0.5)
        gain = covariance[0] / variance
        mean, covariance = mean + gain * (value - mean[0]), covariance - np.outer(gain, covariance[0])
    return mean, covariance.diagonal(), evidence


def errors(seed, **options):
    """Of the mean, the variance and the evidence, in units of what independent samples would have."""
    stepper, (mean, variance, evidence) = oscillator(Normal(seed, **options)), kalman()
    tracker = TemperedFilter(stepper, seed=seed)
    tracker.run([Observation(t, [0], [value], SIGMA) for t, value in DATA])
    assert stepper.step == 14
    misses = (stepper.mean() - mean) / variance**0.5, np.log(stepper.variance() / variance) / 2**0.5
    return np.r_[*misses, (tracker.diagnostics.log_evidence - evidence) / 3] * MEMBERS**0.5


@pytest.mark.parametrize("options", [{}, {"path_dt": DT / 2}])
def test_it_matches_the_kalman_filter(options):
    found = np.array([errors(seed, **options) for seed in range(6)])
    assert np.abs(found).max() < 5 / 2**0.5 + 1
    assert np.abs(found.mean(axis=0)).max() < 2


WRONG_RULES = {
    "always": lambda proposed, present, random: np.ones(len(present), dtype=bool),
    "greedy": lambda proposed, present, random: proposed > present,
    "too strict": lambda proposed, present, random: 2 * (proposed - present) > -random.exponential(size=len(present)),
}


@pytest.mark.filterwarnings("ignore:At t")
@pytest.mark.parametrize("rule", WRONG_RULES)
def test_a_wrong_acceptance_rule_does_not(rule, monkeypatch):
    monkeypatch.setattr(tempered, "accepted", WRONG_RULES[rule])
    assert np.abs(errors(0)).max() > 6


def walk(increments, members=200, **options):
    return StochasticStepper(
        SDE(0.0, lambda y: 0 * y, [np.ones_like]), EulerMaruyama(), 1, increments, members, **options
    )


@pytest.mark.parametrize(
    ("increments", "steps", "chances"),
    [
        (sspfire.TwoPoint(0), [-1, 1], [0.5, 0.5]),
        (sspfire.ThreePoint(0), [-(3**0.5), 0, 3**0.5], [1 / 6, 2 / 3, 1 / 6]),
    ],
)
def test_it_is_exact_for_discrete_increments(increments, steps, chances):
    ends, priors = (np.array(list(itertools.product(each, repeat=6))) for each in (steps, chances))
    ends, joint = ends.sum(axis=1), priors.prod(axis=1) * stats.norm.pdf(4.4, ends.sum(axis=1), 0.9)
    tracker = TemperedFilter(stepper := walk(increments, 4000))
    tracker.assimilate(Observation(6, [0], [4.4], 0.9))
    shares = [np.isclose(stepper.values(), end).mean() for end in np.unique(ends.round(9))]
    assert sum(shares) == pytest.approx(1)
    assert_allclose(
        shares, np.bincount(np.unique(ends.round(9), return_inverse=True)[1], joint) / joint.sum(), atol=0.03
    )
    assert tracker.diagnostics.log_evidence == pytest.approx(np.log(joint.sum()), abs=0.12)


@pytest.mark.parametrize(
    "below",
    [lambda predicted, limit: np.where(predicted < limit, 0, -np.inf), lambda p, limit: 0 if p < limit else -np.inf],
    ids=["arrays", "numbers"],
)
def test_a_detection_limit(below):
    tracker = TemperedFilter(stepper := walk(Normal(0), 2000))
    tracker.assimilate(Observation(4, [0], [-1], None, log_likelihood=below))
    assert stats.kstest(stepper.values(), stats.truncnorm(-np.inf, -0.5, scale=2).cdf).statistic < 0.05
    assert tracker.diagnostics.log_evidence == pytest.approx(stats.norm.logcdf(-0.5), abs=0.1)


def test_copies_get_different_noise_afterwards():
    tracker = TemperedFilter(
        stepper := walk(sspfire.Recorded(np.random.default_rng(0).normal(size=(2, 200, 1)))), moves=0
    )
    tracker.assimilate(Observation(1, [0], [1], 0.2))
    assert len(set(stepper.values())) < 100
    stepper.advance()
    assert len(set(stepper.values())) == 200
    assert tracker.diagnostics.runs.tolist() == [1]
    with pytest.raises(ValueError, match=r"Recorded.*moves=0"):
        TemperedFilter(stepper)


def test_an_edit_within_a_window_is_not_lost():
    def kick(stepper):
        for k in range(stepper.members if stepper.step == 2 else 0):
            stepper.set_member(k, 100.0)

    TemperedFilter(stepper := walk(Normal(0), 1000)).assimilate(Observation(3, [0], [102], 1), [kick])
    assert (stepper.mean(), stepper.variance()) == (pytest.approx(101, abs=0.1), pytest.approx(0.5, abs=0.1))


def test_too_many_runs_are_cut_short():
    tracker = TemperedFilter(stepper := walk(Normal(0), 30))
    with pytest.warns(UserWarning) as caught:
        tracker.assimilate(Observation(2, [0], [1e4], 1e-3))
    text = " ".join(str(each.message) for each in caught)
    assert "too many runs" in text and "LocalFilter" in text and "times further" in text
    assert tracker.diagnostics.runs[0] < 200 and np.isfinite(stepper.values()).all()


def test_a_collapse_is_named():
    with pytest.warns(UserWarning, match="collapsed to copies of 1 .*more moves"):
        TemperedFilter(walk(Normal(0)), moves=0).assimilate(Observation(1, [0], [0.3], 1e-9))


def test_a_failed_proposal_leaves_the_last_step_that_outputs_saw():
    stepper, seen = walk(Normal(0), 20, bounds=(-9, 9), on_violation="raise"), []
    with pytest.raises(sspfire.BoundsError), pytest.warns(UserWarning, match="further"):
        TemperedFilter(stepper).assimilate(Observation(3, [0], [50], 0.5), [lambda s: seen.append(s.values())])
    assert stepper.step == len(seen) - 1 == 2
    assert_array_equal(stepper.values(), seen[-1])


def test_systematic_resampling():
    weights = np.random.default_rng(0).random(9) ** 4 * [0, *[1] * 7, 0]
    offsets = [0, *np.linspace(0, 1, 2000, endpoint=False), 1 - 2**-53]
    copies = np.array([np.bincount(systematic_parents(weights, u), minlength=9) for u in offsets])
    assert_allclose(copies.mean(axis=0), 9 * weights / weights.sum(), atol=2e-3)
    assert np.abs(copies - 9 * weights / weights.sum()).max() < 1
    assert not copies[:, [0, -1]].any()


def test_the_scores(tmp_path):
    tracker, plain = TemperedFilter(walk(Normal(0), 9)), walk(Normal(0), 9)
    tracker.run([Observation(1, [0, 0], [0.4, np.nan], 2), Observation(2, [0], [np.nan], 1)])
    plain.run(1)
    x, found = plain.values(), tracker.diagnostics
    weights, crps = stats.norm.pdf(0.4, x, 2), np.abs(x - 0.4).mean() - np.abs(x - x[:, None]).mean() / 2
    expected = [[1, 2], [weights.sum() ** 2 / (weights @ weights), 9], [abs(x.mean() - 0.4), np.nan], [x.std(), np.nan]]
    assert_allclose([found.t, found.ess, found.rmse, found.spread, found.crps], [*expected, [crps, np.nan]])
    assert (found.ranks.sum(), len(found.ranks), found.log_evidence) == (1, 10, pytest.approx(np.log(weights.mean())))
    found.save(tmp_path / "scores.csv")
    assert_array_equal(np.genfromtxt(tmp_path / "scores.csv", delimiter=",", names=True)["crps"], found.crps)
    assert len(found.plot(tmp_path / "scores.png").axes) == 3


def test_a_good_ensemble_has_a_flat_rank_histogram():
    equation = SDE(np.zeros(2000), lambda y: 0 * y)
    stepper, random = StochasticStepper(equation, EulerMaruyama(), 1, members=7), np.random.default_rng(0)
    for k in range(7):
        stepper.set_member(k, random.normal(size=2000))
    tracker = TemperedFilter(stepper)
    with pytest.warns(UserWarning, match="noise in the equation"):
        tracker.assimilate(Observation(0, range(2000), 2**0.5 * random.normal(size=2000), 1))
    assert stats.chisquare(tracker.diagnostics.ranks).pvalue > 0.01


def test_the_filters_need_no_firedrake():
    script = """import sys; sys.modules["firedrake"] = sys.modules["mpi4py"] = None
import sspfire
stepper = sspfire.StochasticStepper(sspfire.SDE(1, abs, [abs]), sspfire.SSP22(), 0.1, sspfire.Normal(0), 20)
sspfire.TemperedFilter(stepper).assimilate(sspfire.Observation(0.2, [0], [1], 0.3))
print(stepper.step, sspfire.LocalFilter.__name__, sspfire.read_observations.__name__)"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "2 LocalFilter read_observations\n"
