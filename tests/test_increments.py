import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sspfire
from sspfire import ClippedNormal, Normal, Recorded, ThreePoint, TwoPoint
from sspfire.increments.base import sampler_of

DT, SAMPLES = 0.04, 200_000
KINDS = [TwoPoint, ThreePoint, ClippedNormal, Normal]


def sample(increments):
    return increments.draw(3, DT, SAMPLES // 5, 5).ravel() / np.sqrt(DT)


def brownian(increments, dt, until=1, members=3):
    motion = sspfire.SDE(0.0, np.zeros_like, [np.ones_like])
    stepper = sspfire.StochasticStepper(motion, sspfire.SSP22(), dt, increments, members)
    stepper.run(until)
    return stepper.values()


@pytest.mark.parametrize(
    ("kind", "moments"), [(TwoPoint, [0, 1, 0, 1]), (ThreePoint, [0, 1, 0, 3, 0, 9]), (Normal, [0, 1, 0, 3, 0, 15])]
)
def test_moments(kind, moments):
    z = sample(kind(7))
    for power, moment in enumerate(moments, 1):
        assert (z**power).mean() == pytest.approx(moment, abs=4 * (z**power).std() / np.sqrt(SAMPLES) + 1e-14)


def test_normal_increments_are_normal():
    assert stats.kstest(sample(Normal(0)), "norm").pvalue > 0.01


def test_all_kinds_are_bounded_functions_of_one_normal():
    z = sample(Normal(5))
    assert_allclose(sample(TwoPoint(5)), np.sign(z))
    assert_allclose(sample(ThreePoint(5)), np.sqrt(3) * np.sign(z) * (abs(z) > stats.norm.ppf(5 / 6)))
    for k, time_scale in [(1, 1), (2, 1), (1, 0.5)]:
        limit = np.sqrt(2 * k * abs(np.log(DT / time_scale)))
        clipped = sample(ClippedNormal(5, k, time_scale))
        assert abs(z).max() > limit
        assert_allclose(clipped, np.clip(z, -limit, limit))
        assert ((z - clipped) ** 2).mean() <= (DT / time_scale) ** k


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("axis", ["steps", "members", "modes", "seeds"])
def test_independence(kind, axis):
    dS = np.array([[kind(seed).draw(step, DT, 24, 12) for step in range(24)] for seed in range(6)])
    rows = np.moveaxis(dS, ["seeds", "steps", "members", "modes"].index(axis), 0)
    rows = rows.reshape(len(rows), -1)
    for values in (rows, rows**2) if kind is not TwoPoint else (rows,):
        assert abs(np.corrcoef(values) - np.eye(len(rows))).max() < 4.5 / np.sqrt(rows.shape[1])


def test_a_path_does_not_depend_on_the_numbers_of_members_and_modes():
    assert_array_equal(Normal(2).draw(9, DT, 3, 1), Normal(2).draw(9, DT, 40, 11)[:3, :1])
    assert_array_equal(Normal(2).draw(9, DT, 3, 6), Normal(2).draw(9, DT, 40, 11)[:3, :6])


def test_the_recipe_that_saved_runs_rely_on():
    seed, member, step, mode = 11, 2, 5, 6
    words = np.random.Philox(key=seed, counter=[member, mode // 4, step, 0]).random_raw(4)
    u, v = (((int(word) >> 12) + 0.5) / 2**52 for word in words[2:])
    expected = np.sqrt(-2 * np.log(u)) * np.cos(2 * np.pi * v)
    assert Normal(seed).draw(step, 1, 3, 7)[member, mode] == pytest.approx(expected, rel=1e-14)


def test_one_path_is_replayed_at_several_steps():
    fine = brownian(Normal(1), 1 / 64)
    for dt in (1 / 64, 1 / 16, 1 / 2):
        assert_allclose(brownian(Normal(1, path_dt=1 / 64), dt), fine, atol=1e-14)


def test_a_shortened_last_step_has_a_smaller_increment():
    assert_allclose(abs(brownian(TwoPoint(0), 1, until=0.25)), 0.5)


def test_recorded_increments_are_used_as_they_are():
    dS = np.random.default_rng(0).normal(size=(4, 3, 1))
    assert_allclose(brownian(Recorded(dS), 1 / 4), dS.sum(axis=(0, 2)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: TwoPoint(-1), "seed"),
        (lambda: TwoPoint(1.5), "seed"),
        (lambda: Normal(None), "seed"),
        (lambda: Normal(2**128), "seed"),
        (lambda: ClippedNormal(0, k=0.5), "at least 1"),
        (lambda: brownian(ClippedNormal(0), 1), "time_scale"),
        (lambda: brownian(ClippedNormal(0), 60), "time_scale"),
        (lambda: brownian(Normal(0, path_dt=0.3), 0.5), "multiple of path_dt"),
        (lambda: Recorded(np.zeros((4, 3))), "three axes"),
        (lambda: Recorded(np.full((4, 3, 1), np.nan)), "NaN"),
        (lambda: brownian(Recorded(np.zeros((4, 1, 3))), 1 / 4), r"shape \(steps, 3, 1\)"),
        (lambda: brownian(Recorded(np.zeros((3, 3, 1))), 1 / 4), "hold 3 steps, but the run needs 4"),
        (lambda: brownian(None, 1), "needs increments"),
    ],
)
def test_bad_increments_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("stops", [[0.25], [3 / 64], [0.3], [0.01, 0.011, 0.5, 0.777], [1 / 3, 2 / 3]])
def test_the_path_follows_the_time_through_shortened_steps(stops):
    path = Normal(1, path_dt=1 / 64)
    stepper = sspfire.StochasticStepper(
        sspfire.SDE(0.0, np.zeros_like, [np.ones_like]), sspfire.SSP22(), 1 / 8, path, 3
    )
    for until in stops:
        stepper.run(until)
        assert_allclose(stepper.values(), brownian(path, 1 / 64, until), atol=1e-11)
    stepper.run(1)
    assert_allclose(stepper.values(), brownian(Normal(1), 1 / 64), atol=1e-11)


def test_the_path_within_a_piece_is_brownian():
    times = np.array([0.1, 0.37, 0.5, 0.93, 1.2, 2])
    places = np.array([brownian(Normal(3, path_dt=1), 1, until, 20_000) for until in times])
    normals = np.diff(places, axis=0, prepend=0) / np.sqrt(np.diff(times, prepend=0))[:, None]
    assert abs(np.cov(normals) - np.eye(len(times))).max() < 0.04


@pytest.mark.parametrize("steps", [(1 / 32, 1 / 8), (1 / 4, 3 / 64)])
def test_the_path_goes_on_after_a_restart_with_another_step(steps, tmp_path):
    path, motion = Normal(0, path_dt=1 / 64), sspfire.SDE(0.0, np.zeros_like, [np.ones_like])
    first, second = (sspfire.StochasticStepper(motion, sspfire.SSP22(), dt, path, 3) for dt in steps)
    first.run(0.4, [sspfire.Checkpoint(tmp_path / "run.h5", every=99)])
    second.restore(tmp_path / "run.h5", changed=["dt"])
    second.run(1)
    assert_allclose(second.values(), brownian(Normal(0), 1 / 64), atol=1e-11)


def test_thousands_of_modes_follow_the_same_recipe_as_a_few():
    normal = sspfire.Normal(2**100 + 7, path_dt=0.5)
    assert (normal.draw(3, 1, 5, 2001)[:, :500] == normal.draw(3, 1, 5, 500)).all()
    within = (sampler_of(normal).draw(3, 0.3, 0.1, 1, range(2, 4), modes, None).dS[:, :9] for modes in (9, 999))
    assert np.array_equal(*within)


@pytest.mark.parametrize("kind", [TwoPoint, ThreePoint])
def test_increments_that_follow_no_path_say_so_when_given_one(kind):
    with pytest.warns(UserWarning, match="in spite of path_dt"):
        brownian(kind(0, path_dt=1 / 64), 1 / 8)
    with warnings.catch_warnings(action="error"):
        brownian(kind(0, path_dt=1 / 8), 1 / 8)


def test_a_shortened_step_of_recorded_increments_is_named():
    path = Recorded(np.ones((4, 3, 1)))
    with pytest.warns(UserWarning, match="shortened to 0.1 .* Recorded"):
        brownian(path, 0.3)
    with warnings.catch_warnings(action="error"):
        brownian(path, 1 / 3)
