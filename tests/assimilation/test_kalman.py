"""KalmanFilter against the textbook's formulas, and where it goes beyond them: bounds and the way by water."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from problems import assert_bounded, behind_a_headland, distorted, field, stirred, torus
from scipy.linalg import inv, sqrtm
from scipy.optimize import brentq
from twins import Plume, Tracer, follow

import sspfire
from sspfire import SDE, SSP22, KalmanFilter, Observation, StochasticStepper
from sspfire.assimilation.kalman.transform import within

pytestmark = pytest.mark.filterwarnings("ignore:At t", "ignore:Upwinding the noise")


def holding(equation, values, **options):
    """A stepper whose members are the columns."""
    stepper = StochasticStepper(equation, SSP22(), 0.01, members=values.shape[1], **options)
    for k, column in enumerate(values.T):
        if isinstance(member := stepper.member(k), fd.Function):
            for part, dofs in zip(member.subfunctions, np.split(column, len(member.subfunctions)), strict=True):
                part.dat.data[:] = dofs
        stepper.set_member(k, member if isinstance(member, fd.Function) else column)
    return stepper


@pytest.mark.parametrize(("members", "seen"), [(12, [0, 3, 3]), (4, range(6))], ids=["few values", "few members"])
def test_without_a_radius_it_is_the_kalman_update_of_the_ensembles_moments(members, seen):
    random = np.random.default_rng(0)
    matrix, H = random.normal(size=(6, 6)), np.eye(6)[seen]
    equation = SDE(np.ones(6), lambda y: matrix @ y, [lambda y, k=k: np.eye(6)[:, [k]] + 0 * y for k in range(6)])
    stepper = StochasticStepper(equation, SSP22(), 0.1, sspfire.Normal(0), members)
    stepper.run(0.5)
    mean, P = stepper.values().mean(axis=1), np.cov(stepper.values())
    values, sigma = random.normal(size=len(H)), random.uniform(0.1, 1, len(H))
    KalmanFilter(stepper, None, relax=0).assimilate(Observation(0.5, list(seen), values, sigma))
    gain = P @ H.T @ inv(H @ P @ H.T + np.diag(sigma**2))
    assert_allclose(stepper.values().mean(axis=1), mean + gain @ (values - H @ mean), rtol=0, atol=1e-12)
    assert_allclose(np.cov(stepper.values()), P - gain @ H @ P, rtol=0, atol=1e-12)


def letkf(before, predicted, observation, distances, radius, relax):
    """As Hunt, Kostelich and Szunyogh write it."""
    after, count = before.copy(), before.shape[1]
    Y = predicted - predicted.mean(axis=1, keepdims=True)
    for row, d in zip(after, distances / radius, strict=True):
        C = Y.T * np.exp(-2 * d**2) * (d <= 1.5) / observation.sigma**2
        P = inv((count - 1) * np.eye(count) + C @ Y)
        X = row - row.mean()
        new = X @ sqrtm((count - 1) * P).real
        row[:] = row.mean() + X @ P @ C @ (observation.values - predicted.mean(axis=1))
        row += new * (1 + relax * (X.std() - new.std()) / new.std())
    return after


@pytest.mark.parametrize("kind", ["law", "weak"])
def test_with_a_radius_it_is_hunts_filter(kind, quadrilateral):
    random, mesh = np.random.default_rng(1), fd.UnitSquareMesh(6, 5, quadrilateral=quadrilateral)
    q = field(mesh, 0.0, *((0, "DG") if kind == "law" else (2, "CG")))
    still = (
        sspfire.Transport(q, (0, 0), limiter=None)
        if kind == "law"
        else sspfire.WeakForm(q, q * fd.TestFunction(q.function_space()) * fd.dx)
    )
    stepper = holding(still, random.normal(size=(len(q.dat.data_ro), 5)), on_violation="record")
    observation = Observation(0, random.random((14, 2)) * [0.6, 1], random.normal(size=14), random.uniform(0.3, 1, 14))
    places = fd.Function(fd.VectorFunctionSpace(mesh, q.ufl_element())).interpolate(mesh.coordinates).dat.data_ro
    distances = np.linalg.norm(places[:, None] - observation.points, axis=2)
    before, is_far = stepper.values(), distances.min(axis=1) > 0.3
    expected = letkf(before, stepper.at(observation.points), observation, distances, 0.2, 0.3)
    KalmanFilter(stepper, 0.2, relax=0.3).assimilate(observation)
    assert_allclose(stepper.values(), expected, rtol=0, atol=1e-11)
    assert is_far.any() and np.array_equal(stepper.values()[is_far], before[is_far])


@given(st.integers(0, 999), st.sampled_from([(0, 1), (0, np.inf), (-np.inf, 0.2)]))
def test_members_are_moved_back_by_the_one_shift_that_keeps_their_mean(seed, ends):
    values = np.random.default_rng(seed).normal(seed % 5 / 3 - 0.2, 0.1 + seed % 3, 9)
    mean = np.clip(values.mean(), *ends)
    shift = brentq(lambda s: np.clip(values + s, *ends).mean() - mean, -99, 99, xtol=1e-14) if mean not in ends else 0
    expected = np.full(9, mean) if mean in ends else np.clip(values + shift, *ends)
    assert_allclose(found := within(values[None], *np.array(ends, float)[:, None])[0], expected, rtol=0, atol=1e-12)
    assert ends[0] <= found.min() and found.max() <= ends[1]


def test_it_reaches_values_that_no_member_has_but_keeps_each_parts_bounds():
    mesh = fd.UnitIntervalMesh(4)
    q = fd.Function(fd.FunctionSpace(mesh, "DG", 0) * fd.FunctionSpace(mesh, "DG", 0))
    equation = sspfire.WeakForm(q, fd.inner(q, fd.TestFunction(q.function_space())) * fd.dx)
    stepper = holding(equation, np.tile(np.linspace(0.2, 0.6, 6), (8, 1)), bounds=[(0, None), (0, 1)])
    KalmanFilter(stepper, None).assimilate(Observation(0, [[0.4]], [[3, np.nan]], 0.001))
    assert stepper.values()[:4].min() > 2.8 and (stepper.values()[4:] == 1).all()
    assert "values that analyses moved back within bounds: 24" in stepper.report().text


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.2, 1e-9])
def test_mass_and_corners_are_kept_with_a_depth(degree, sigma):
    mesh = distorted(fd.UnitSquareMesh(8, 8), 0.02)
    depth, points = 2 + fd.SpatialCoordinate(mesh)[0], np.random.default_rng(0).random((30, 2))
    equation = stirred(mesh, degree, weight=depth, divergence="remove")
    stepper = StochasticStepper(equation, SSP22(), 0.001, sspfire.TwoPoint(0), 5, on_violation="raise")
    tracker = KalmanFilter(stepper, 0.3, keep_mass=True)
    for k in range(1, 5):
        tracker.assimilate(Observation(0.03 * k, points, np.sin(k + 9 * points[:, 0]) ** 2, sigma))
        corners = [field(mesh, stepper.member(k), 1, variant="equispaced").dat.data_ro for k in range(5)]
        assert np.min(corners) > -1e-14 and np.max(corners) < 1 + 1e-14
    assert_bounded(stepper.report())
    assert stepper.report().guaranteed


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["law", "weak"])
def test_a_gauge_counts_by_the_way_round_a_headland(quadrilateral, kind):
    q = field(behind_a_headland(quadrilateral), 0.0)
    still = (
        sspfire.Transport(q, (0, 0))
        if kind == "law"
        else sspfire.WeakForm(q, q * fd.TestFunction(q.function_space()) * fd.dx)
    )
    places = fd.Function(fd.VectorFunctionSpace(q.ufl_domain(), q.ufl_element())).interpolate(
        q.ufl_domain().coordinates
    )
    (x, y), gauge = places.dat.data_ro.T, np.array([0.43, 0.48])
    stepper = holding(still, np.tile([0.0, 2], (len(x), 1)))
    KalmanFilter(stepper, 0.4, relax=0).assimilate(Observation(0, [gauge], [2], 2**0.5))
    moved = stepper.values().mean(axis=1) - 1  # which is taper / (1 + taper)
    with np.errstate(divide="ignore"):
        felt = 0.4 * np.sqrt(-np.log(moved / (1 - moved)) / 2)
    straight, around = np.hypot(x - gauge[0], y - gauge[1]), np.hypot(0.07, 0.22) + 0.05 + np.hypot(x - 0.55, y - 0.7)
    is_open, is_behind = (x < 0.5) & (straight < 0.59), (x > 0.55) & (y < 0.7)
    assert_allclose(felt[is_open], straight[is_open], rtol=1e-9)
    assert_allclose(felt[is_behind & (around < 0.55)], around[is_behind & (around < 0.55)], rtol=0.2)
    assert (straight[is_behind & (around > 0.7)] < 0.4).any() and not moved[is_behind & (around > 0.7)].any()


def test_distance_goes_across_a_channels_seam():
    q = field(torus(10, direction="x"), 0.0)
    stepper = holding(sspfire.Transport(q, (0, 0)), np.tile([0.0, 2], (100, 1)))
    KalmanFilter(stepper, 0.2).assimilate(Observation(0, [(0.05, 0.15)], [2], 1))
    east, west = stepper.at([(0.25, 0.05), (0.85, 0.05)]).mean(axis=1)
    assert east == pytest.approx(west, rel=1e-7) and east > 1.1


def test_what_it_cannot_do_is_named():
    stepper = holding(sspfire.Transport(field(torus(4), 0.0), (0, 0)), np.tile([0.0, 1], (16, 1)))
    with pytest.raises(ValueError, match=r"KalmanFilter takes Gaussian errors alone.*log_likelihood"):
        KalmanFilter(stepper, 1).assimilate(Observation(1, [(0.5, 0.5)], [1], 1, log_likelihood=lambda p, v: -p))
    mass = Observation(1, None, [0.9], 0.01, of=lambda f: fd.assemble(f * fd.dx))
    with pytest.raises(ValueError, match="needs a point with 2 coordinates"):
        KalmanFilter(stepper, 1).assimilate(mass)
    assert stepper.step == 0
    KalmanFilter(stepper, None, relax=0).assimilate(mass)
    assert_allclose(stepper.values(), 0.9, atol=0.01)
    for options, message in [({"relax": 1.5}, "relax must be a share"), ({"reject": 0}, "reject must be a positive")]:
        with pytest.raises(ValueError, match=message):
            KalmanFilter(stepper, 1, **options)
    before = stepper.values()
    with pytest.warns(UserWarning, match="no cell is within reach"):
        KalmanFilter(stepper, 1e-3).assimilate(Observation(2, [(0.5, 0.5)], [0], 1))
    assert_array_equal(stepper.values(), before)


@pytest.mark.slow
def test_lorenzs_forty_variables():
    def drift(y):
        return (np.roll(y, -1, 0) - np.roll(y, 2, 0)) * np.roll(y, 1, 0) - y + 8

    random, errors = np.random.default_rng(0), []
    truth = StochasticStepper(SDE(random.normal(size=40), drift), sspfire.SSP104(), 0.05)
    truth.run(10)
    stepper = StochasticStepper(SDE(np.zeros(40), drift), sspfire.SSP104(), 0.05, members=20)
    for k in range(20):
        stepper.set_member(k, random.normal(truth.member(0), 1))
    tracker = KalmanFilter(stepper, 12, relax=0.2)
    for step in range(1, 1001):
        truth.advance()
        tracker.assimilate(Observation(0.05 * step, range(40), random.normal(truth.member(0), 1), 1))
        errors.append(np.sqrt(np.mean((stepper.mean() - truth.member(0)) ** 2)))
    assert np.mean(errors[100:]) < 0.22


@pytest.mark.release
def test_a_plume_with_few_gauges():
    plume = Plume()
    truths = plume.truths(4)
    free, learnt = (plume.scores(make, truths) for make in (None, lambda s: KalmanFilter(s, 0.3, learn=[plume.rate])))
    floored = plume.scores(lambda stepper: sspfire.LocalFilter(stepper, 0.3, ess=0.3), truths)
    assert learnt["CRPS"] < floored["CRPS"] < 0.75 * free["CRPS"]
    assert (
        learnt["error of ln r"] < free["error of ln r"] / 2 and learnt["spread of ln r"] > learnt["error of ln r"] / 2
    )
    assert learnt["missed"] < 0.02 and learnt["least value"] > -1e-15 and 0.75 < learnt["spread over error"] < 1.25


@pytest.mark.slow
def test_on_a_dense_net_it_keeps_the_range_and_gains_as_much_as_the_particle_filters():
    tracer = Tracer()
    truth, free, stepper = tracer.truth(0), tracer.stepper(32, 0), tracer.stepper(32, 0)
    without = follow(free, lambda observation: free.run(observation.t), *truth)[0]
    assert follow(stepper, KalmanFilter(stepper, 0.15).assimilate, *truth)[0] < 0.4 * without
    assert_bounded(stepper.report(), mass=None)
