"""LocalFilter's analysis, against its definition written out with loops."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, inner
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from problems import assert_bounded, distorted, field, stirred, torus
from scipy.optimize import linprog
from surfaces import EARTH, SURFACES

import sspfire
from sspfire import SSP22, LocalFilter, Observation, StochasticStepper, TwoPoint
from sspfire.assimilation.local.transport import transported, widened
from sspfire.parallel import ONE_RANK, exact_sum


def by_linear_programming(values, weights):
    count = len(values)
    margins = np.vstack([np.kron(np.eye(count), np.ones(count)), np.kron(np.ones(count), np.eye(count))])
    plan = linprog(
        ((values[:, None] - values) ** 2).ravel(), A_eq=margins, b_eq=[*[1] * count, *count * weights / weights.sum()]
    )
    return plan.x.reshape(count, count) @ values


@given(st.integers(0, 10**6), st.integers(2, 7), st.sampled_from([1, 8, 400]))
def test_the_transport_is_the_optimal_one(seed, count, sharpness):
    values, weights = np.random.default_rng(seed).random((2, 3, count))
    weights = (weights / weights.max(axis=1, keepdims=True)) ** sharpness
    result = transported(np.stack([values, 1 - 2 * values], axis=1), weights, 0)
    assert_allclose(result[:, 0], list(map(by_linear_programming, values, weights)), atol=1e-6)
    assert_allclose(result[:, 1], 1 - 2 * result[:, 0], atol=1e-14)
    assert (result[:, 0] >= values.min(axis=1, keepdims=True)).all()


def test_rounding_does_not_decide_ties():
    weights = np.array([[1, 1, 1, 9.0]])
    first, second = (transported(np.array([[[a, b, 0, 1]]]), weights, 1e-12) for a, b in [(1e-17, 0), (0, 1e-17)])
    assert_allclose(first, second, atol=1e-16)
    assert_allclose(first[0, 0], [0, 1, 1, 1], atol=1e-15)


def test_an_exact_sum_does_not_depend_on_the_order():
    random = np.random.default_rng(0)
    terms = random.normal(size=(5000, 2)) * 10.0 ** random.integers(-9, 9, (5000, 2))
    assert_array_equal(exact_sum(ONE_RANK, terms), exact_sum(ONE_RANK, random.permutation(terms)))
    assert_allclose(exact_sum(ONE_RANK, terms), terms.astype(np.longdouble).sum(axis=0).astype(float), rtol=1e-14)


def shifted(a, b):
    return np.linalg.norm((a - b + 0.5) % 1 - 0.5, axis=-1)


def great_circle(a, b):
    return EARTH * np.arccos(a @ b / np.linalg.norm(a, axis=-1) / np.linalg.norm(b))


CORNERS = np.array([[0.03, 0.98], [0.2, 0.1], [0.9, 0.55]])
GEOMETRIES = {
    "box": (lambda: fd.UnitSquareMesh(7, 7), CORNERS, 0.3, lambda a, b: np.linalg.norm(a - b, axis=-1)),
    "torus": (lambda: torus(7), CORNERS, 0.2, shifted),
    "torus, all within reach": (lambda: torus(7, False), CORNERS, 2, shifted),
    "channel": (
        lambda: torus(7, direction="x"),
        CORNERS,
        0.3,
        lambda a, b: np.hypot(shifted(a[:, :1], b[:1]), a[:, 1] - b[1]),
    ),
    "sphere": (lambda: SURFACES["cubed"](1, radius=EARTH), EARTH * np.eye(3), 1.5 * EARTH, great_circle),
}


def scattered(q, members=6, weak=False):
    mesh, random = q.function_space().mesh(), np.random.default_rng(0)
    if weak:
        equation = sspfire.WeakForm(q, -inner(q, fd.TestFunction(q.function_space())) * dx)
    else:
        equation = sspfire.Transport(q, fd.Constant(np.zeros(mesh.geometric_dimension)))
    stepper = StochasticStepper(equation, SSP22(), 1, members=members)
    for k in range(members):
        member = fd.Function(q.function_space())
        for part in member.subfunctions:
            part.dat.data[:] = random.random(part.dat.data.shape)
        stepper.set_member(k, member)
    return stepper


@pytest.mark.slow
@pytest.mark.parametrize(("name", "weak"), [*((name, False) for name in GEOMETRIES), ("torus", True)])
def test_each_place_gets_the_mean_under_its_tapered_weights(name, weak):
    make, points, radius, distance = GEOMETRIES[name]
    mesh = make()
    stepper = scattered(q := field(mesh, 0.0, 2, "CG") if weak else field(mesh, 0.0), weak=weak)
    places = fd.Function(fd.VectorFunctionSpace(mesh, q.ufl_element())).interpolate(mesh.coordinates).dat.data_ro
    before, seen = stepper.values(), np.array([0.2, 0.5, 0.9])
    logs = -(((stepper.at(points) - seen[:, None]) / 0.3) ** 2) / 2
    LocalFilter(stepper, radius).assimilate(Observation(0, points, seen, 0.3))
    ratios = np.transpose([distance(places, point) for point in points]) / radius
    weights = np.exp((np.exp(-2 * ratios**2) * (ratios <= 1.5)) @ logs)
    after, untouched = stepper.values(), ratios.min(axis=1) > 1.5
    assert_allclose(after.mean(axis=1), (weights * before).sum(axis=1) / weights.sum(axis=1), rtol=1e-7)
    assert_array_equal(after[untouched], before[untouched])
    assert (np.diff(np.take_along_axis(after, before.argsort(axis=1), 1)) > -1e-15).all()
    assert (after <= before.max(axis=1, keepdims=True) + 1e-15).all()
    assert (after >= before.min(axis=1, keepdims=True) - 1e-15).all()


def test_many_members_give_bayes_posterior():
    stepper = scattered(field(fd.UnitIntervalMesh(1), 0.0), 2000)
    LocalFilter(stepper, 1).assimilate(Observation(0, [0.5], [0.4], 0.1))
    assert [stepper.values().mean(), stepper.values().std()] == pytest.approx([0.4, 0.1], rel=0.04)


def masses(stepper, weight=1):
    members = map(stepper.member, range(stepper.members))
    return [[fd.assemble(weight * f[index] * dx) for index in np.ndindex(f.ufl_shape)] for f in members]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:At t")
@pytest.mark.parametrize("sigma", [0.2, 1e-9])
def test_mass_and_corners_are_kept_with_a_depth(degree, compiled, sigma):
    mesh = distorted(fd.UnitSquareMesh(8, 8, quadrilateral=compiled), 0.02)
    depth, points = 2 + fd.SpatialCoordinate(mesh)[0], np.random.default_rng(0).random((30, 2))
    equation = stirred(mesh, degree, compiled=compiled, weight=depth, divergence="remove")
    stepper = StochasticStepper(equation, SSP22(), 0.001, TwoPoint(0), 5, on_violation="raise")
    before, tracker = masses(stepper, depth), LocalFilter(stepper, 0.3, keep_mass=True)
    for k in range(1, 5):
        tracker.assimilate(Observation(0.03 * k, points, np.sin(k + 9 * points[:, 0]) ** 2, sigma))
        corners = [field(mesh, stepper.member(k), 1, variant="equispaced").dat.data_ro for k in range(5)]
        assert np.min(corners) > -1e-14 and np.max(corners) < 1 + 1e-14
    assert_allclose(masses(stepper, depth), before, rtol=1e-13)
    assert_bounded(stepper.report())
    assert stepper.report().guaranteed


def test_the_report_counts_the_mass_that_an_analysis_adds():
    stepper = scattered(field(torus(6), 0.0))
    before, tracker = masses(stepper), LocalFilter(stepper, 0.3)
    tracker.assimilate(Observation(1, CORNERS, [1, 1, 1], 0.4))
    stepper.advance()
    report = stepper.report()
    assert report.source_mass == pytest.approx(np.mean(masses(stepper)) - np.mean(before))
    assert report.mass_drift > 1e-3 and report.mass_error < 1e-14
    assert (report.retries, tracker.diagnostics.log_evidence) == (0, None)


@pytest.mark.slow
def test_a_mixed_space_with_other_elements_than_lagrange():
    mesh = fd.UnitSquareMesh(4, 4)
    stepper = scattered(fd.Function(fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "DG", 0)), 12, weak=True)
    points = [(0.4, 0.3), (0.8, 0.9)]
    before, seen = masses(stepper), stepper.at(points)[..., 0]
    misfit = np.linalg.norm(stepper.at(points).mean(axis=-1) - seen)
    LocalFilter(stepper, 0.3, keep_mass=True).assimilate(Observation(0, points, seen, [1.5, 1.5, 0.4]))
    assert np.linalg.norm(stepper.at(points).mean(axis=-1) - seen) < 0.7 * misfit
    assert_allclose(masses(stepper), before, rtol=0, atol=1e-11)


def test_what_it_cannot_do_is_named():
    with pytest.raises(ValueError, match=r"needs an equation on a mesh.*TemperedFilter"):
        LocalFilter(StochasticStepper(sspfire.SDE(1, abs), SSP22(), 1, members=2), 1)
    stepper = scattered(q := field(torus(4), 0.0))
    with pytest.raises(ValueError, match="needs a point with 2 coordinates"):
        LocalFilter(stepper, 1).assimilate(Observation(1, None, [1], 1, of=lambda f: fd.assemble(f * dx)))
    with pytest.warns(UserWarning, match="no cell is within reach"):
        LocalFilter(stepper, 1e-3).assimilate(Observation(1, CORNERS, [1, 1, 1], 1))
    with pytest.warns(UserWarning, match="collapsed.*smaller radius"):
        LocalFilter(stepper, 1).assimilate(Observation(2, CORNERS, stepper.at(CORNERS)[:, 0], 1e-6))
    assert q.dat.data_ro.max() <= 1


def test_rounding_takes_no_value_outside_the_forecasts_range():
    rng = np.random.default_rng(0)
    depths = rng.random((2000, 1, 8)) * (rng.random((2000, 1, 8)) < 0.7)
    moved = transported(depths, rng.random((2000, 8)) ** 4, 1e-12)[:, 0]
    analysed = widened(moved, depths[:, 0], np.full(2000, 2.0))
    assert (analysed >= depths.min(axis=2)).all() and (analysed <= depths.max(axis=2)).all()
    growth = analysed.std(axis=1) - moved.std(axis=1)
    assert growth.min() > -1e-15 and growth.max() > 0.01  # Sites with room are widened, and none is narrowed.
