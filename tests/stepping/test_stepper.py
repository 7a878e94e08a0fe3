"""The loop and its guard, on SDEs."""

import csv
import signal

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sspfire
from sspfire import SSP22, BoundsError, Normal, Recorded, StochasticStepper, TwoPoint


def logistic():
    """A stage stays in [0, 1] as long as 3 |dS| <= 1."""
    return sspfire.SDE(0.5, np.zeros_like, [lambda y: 3 * y * (1 - y)])


def decay(dt=0.1, **options):
    return StochasticStepper(sspfire.SDE([1.0, 2.0], lambda y: -y), sspfire.SSP104(), dt, **options)


def test_run_lands_on_its_end():
    stepper, times = decay(), []
    for until, steps in [(0.3, 3), (0.3, 3), (0.77, 8), (100.77, 1008)]:
        stepper.run(until, [lambda s: times.append(s.t)])
        assert (stepper.t, stepper.step) == (until, steps)
        assert_allclose(stepper.member(0), np.exp(-until) * np.array([1, 2]), rtol=1e-3)
    assert times[:9] == pytest.approx([0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.77])
    with pytest.raises(ValueError, match="before the stepper's time"):
        stepper.run(1)


def test_statistics_and_set_member():
    stepper = decay(members=3)
    stepper.set_member(2, [4.0, -1.0])
    stepper.run(1)
    expected = np.exp(-1) * np.array([[1, 1, 4], [2, 2, -1]])
    assert_allclose(stepper.values(), expected, rtol=1e-6)
    assert_allclose(stepper.mean(), expected.mean(axis=1), rtol=1e-6)
    assert_allclose(stepper.variance(), expected.var(axis=1), rtol=1e-6)
    assert (stepper.report().minimum, stepper.report().maximum) == (-1, 4)
    with pytest.raises(IndexError, match="0 to 2"):
        stepper.member(3)


def test_history_saves_every_step_as_csv(tmp_path):
    stepper, history = decay(), sspfire.History(first=lambda s: s.member(0)[0])
    stepper.run(0.2, [history])
    stepper.run(0.5, [history])
    history.save(tmp_path / "new" / "history.csv")
    rows = list(csv.DictReader((tmp_path / "new" / "history.csv").read_text().splitlines()))
    assert [row["step"] for row in rows] == list("012345")
    for column, scale in [("first", 1), ("minimum", 1), ("maximum", 2)]:
        assert_allclose([float(row[column]) for row in rows], scale * np.exp(-history.t), rtol=1e-6)


def test_history_keeps_arrays_of_one_shape(tmp_path):
    stepper, history = decay(members=3), sspfire.History(all=lambda s: s.values(), none=lambda s: [])
    stepper.run(0.2, [history])
    stepper.run(0.3, [history])
    assert history.none.shape == (4, 0)
    assert_allclose(history["all"], np.exp(-history.t)[:, None, None] * [[1] * 3, [2] * 3], rtol=1e-6)
    history.save(tmp_path / "history.csv")
    rows = list(csv.DictReader((tmp_path / "history.csv").read_text().splitlines()))
    assert [float(row["all[1][2]"]) for row in rows] == history.all[:, 1, 2].tolist()
    with pytest.raises(ValueError, match=r"growing had the shape \(3,\)"):
        stepper.run(1, [sspfire.History(growing=lambda s: np.ones(s.step))])
    for bad in (None, {}, [1j], [[1], [1, 2]]):
        with pytest.raises(TypeError, match="real number or an array"):
            stepper.run(1, [sspfire.History(odd=lambda s, value=bad: value)])


def test_a_retry_takes_substeps_along_the_same_path_and_spares_other_members():
    dS = np.array([[[0.1], [1.5], [-0.2]]])
    guarded = StochasticStepper(logistic(), SSP22(), 0.1, Recorded(dS), 3, bounds=(0.3, 1))
    plain = StochasticStepper(logistic(), SSP22(), 0.1, Recorded(dS), 3)
    guarded.advance()
    plain.advance()
    assert plain.member(1) < 0.3
    assert guarded.report().retries == 1
    assert "shorter dt" in guarded.report().text
    assert_array_equal(guarded.values()[::2], plain.values()[::2])
    halves = StochasticStepper(logistic(), SSP22(), 0.05, Recorded([[[0.75]]] * 2))
    halves.run(0.1)
    assert guarded.member(1) == halves.member(0)


@pytest.mark.parametrize("bounds", [(0, 1), (0, None), (None, 1)])
def test_the_guard_keeps_given_bounds_under_normal_increments(bounds):
    reports = {}
    for policy in ("record", "substep"):
        stepper = StochasticStepper(logistic(), SSP22(), 0.2, Normal(0), 500, bounds=bounds, on_violation=policy)
        stepper.advance()
        reports[policy] = stepper.report()
    assert reports["substep"].retries == reports["record"].violations > 0
    assert bounds[0] is None or reports["record"].minimum < 0 <= reports["substep"].minimum
    assert bounds[1] is None or reports["record"].maximum > 1 >= reports["substep"].maximum


def test_raise_names_the_violation_and_keeps_the_last_good_state():
    fall = sspfire.SDE([1.0, 0.25], lambda y: -np.ones_like(y))
    stepper = StochasticStepper(fall, SSP22(), 0.1, members=2, bounds=(0, None), on_violation="raise")
    stepper.set_member(0, 1.0)
    with pytest.raises(BoundsError, match=r"Member 1 left \[0, inf\] by 0.05 at y\[1\], in the step from t = 0.2"):
        stepper.run(1)
    assert stepper.step == 2
    assert_allclose(stepper.member(1), [0.8, 0.05])


def test_retries_have_a_limit():
    stepper = StochasticStepper(sspfire.SDE(0.0, lambda y: y - 1), SSP22(), 0.1, bounds=(0, 1))
    with pytest.raises(BoundsError, match="even in 4096 substeps"):
        stepper.advance()


@pytest.mark.parametrize(("method", "reason"), [(sspfire.EulerMaruyama(), "Itô"), (sspfire.RK2(1), "radius is 0")])
def test_where_substeps_cannot_help_it_says_so_once_and_records(method, reason):
    with pytest.warns(UserWarning, match=reason) as caught:
        stepper = StochasticStepper(logistic(), method, 0.2, Normal(0), 500, bounds=(0, 1))
        stepper.run(0.4)
    assert len(caught) == 1
    assert stepper.report().retries == 0
    assert stepper.report().violations > 0


@pytest.mark.parametrize("policy", ["substep", "raise", "record"])
def test_nan_stops_a_run_unless_it_only_records(policy):
    stepper = StochasticStepper(sspfire.SDE(1.0, lambda y: -np.sqrt(y)), SSP22(), 0.7, on_violation=policy)
    if policy == "record":
        stepper.run(7)
        assert stepper.report().maximum == np.inf
    else:
        with pytest.raises(BoundsError, match="NaN or infinite"):
            stepper.run(7)
        assert np.isfinite(stepper.values()).all()


@pytest.mark.parametrize(
    ("number", "stop"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit), (signal.SIGUSR1, SystemExit)]
)
def test_a_signal_finishes_the_step_saves_and_stops(number, stop, tmp_path):
    def drift(y):
        if unsent and y.max() > 0.32:
            signal.raise_signal(unsent.pop())
        return np.ones_like(y)

    unsent, before = [], signal.getsignal(number)
    stepper = StochasticStepper(sspfire.SDE(0.0, drift), SSP22(), 0.1)
    unsent.append(number)
    with pytest.raises(stop):
        stepper.run(1, [sspfire.Checkpoint(tmp_path / "run.h5", every=100)])
    assert signal.getsignal(number) is before
    restored = StochasticStepper(sspfire.SDE(0.0, np.ones_like), SSP22(), 0.1)
    restored.restore(tmp_path / "run.h5")
    assert (restored.step, restored.member(0)) == (4, pytest.approx(0.4))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        *((lambda dt=dt: decay(dt), ValueError, "dt must be") for dt in (0, -1, np.nan, np.inf, "0.1", None)),
        *((lambda m=m: decay(members=m), ValueError, "members must be") for m in (0, -2, 2.5, True)),
        (lambda: decay(members=10**12), MemoryError, "GiB"),
        (lambda: decay(bounds=(1, 0)), ValueError, "Swap"),
        (lambda: decay(bounds=1), ValueError, "pair"),
        (lambda: decay(bounds=(0, 1)), ValueError, "outside bounds"),
        (lambda: decay(on_violation="clip"), ValueError, "'substep'"),
        (lambda: decay(ensemble=4), TypeError, "members="),
        (lambda: decay(increments=TwoPoint), TypeError, "brackets"),
        (lambda: StochasticStepper(logistic(), SSP22, 0.1), TypeError, "brackets"),
        (lambda: decay().run(1, [sspfire.History]), TypeError, "output"),
        (lambda: decay().run(np.nan), ValueError, "until"),
        (lambda: sspfire.SDE([np.nan], np.sin), ValueError, "NaN"),
        (lambda: sspfire.SDE(1.0, 2.0), TypeError, "function of y"),
        (lambda: sspfire.SDE(1.0, np.sin, np.cos), TypeError, r"noise=\[mode\]"),
        (lambda: StochasticStepper(sspfire.SDE([1, 2], lambda y: [1, 2]), SSP22(), 1), ValueError, "last axis"),
    ],
)
def test_arguments_that_make_no_sense_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()
