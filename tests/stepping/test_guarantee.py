"""What the report proves beforehand, and what the guard keeps all the same."""

import math

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, curl, pi, sin
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from problems import assert_bounded, field, final_values, ripples, square, stirred, torus
from random_laws import METHODS, MODELS, SCHEMES, UNITS, random_law, random_model

import sspfire
from sspfire import SSP22, Normal, StochasticStepper, ThreePoint, TwoPoint


def safe_dt(equation, method=None, increments=None):
    return StochasticStepper(equation, method or SSP22(), 1e-3, increments or TwoPoint(0)).report().safe_dt


@pytest.mark.parametrize(
    "units", [UNITS[0], *(pytest.param(each, marks=pytest.mark.slow) for each in UNITS[1:])], ids=str
)
@settings(max_examples=14)
@given(
    st.sampled_from(SCHEMES),
    st.sampled_from(METHODS),
    st.sampled_from([TwoPoint, ThreePoint, sspfire.ClippedNormal]),
    st.tuples(st.booleans(), st.integers(0, 22), st.sampled_from([0.01, 0.3, 3]), st.booleans(), st.integers(0, 999)),
)
def test_no_retry_at_safe_dt_and_no_violation_far_beyond(units, scheme, method, kind, choices):
    law = random_law(scheme, units, *choices)
    low, high = law.q.dat.data_ro.min(), law.q.dat.data_ro.max()
    increments = kind(choices[-1], **({"time_scale": 100 * units[3]} if kind is sspfire.ClippedNormal else {}))
    dt = safe_dt(law, method, increments)
    _, report = final_values(law, dt, 6, method, increments, members=3)
    assert report.guaranteed
    assert report.retries == 0
    assert_bounded(report, low, high)
    _, report = final_values(law, 64 * dt, 2, method, Normal(choices[-1]), members=3)
    assert not report.guaranteed
    assert_bounded(report, low, high)


def check_model(*choices, method):
    (scale, offset, *_), seed = choices[-2:]
    law, bounds = random_model(*choices), (offset, offset + scale)
    dt = StochasticStepper(law, method, 1, ThreePoint(0), bounds=bounds).report().safe_dt
    values, report = final_values(law, dt, 4, method, ThreePoint(seed), members=3, bounds=bounds)
    assert (report.guaranteed, report.retries) == (True, 0)
    assert_bounded(report, *bounds, mass=None)
    assert report.mass_error < 1e-13
    by_forms = random_model(*choices, compiled=False)
    expected, other = final_values(by_forms, dt, 4, method, ThreePoint(seed), members=3, bounds=bounds)
    assert_allclose(values, expected, rtol=0, atol=1e-12 * (scale + offset))
    assert other.mass_error < 1e-13
    _, report = final_values(law, 30 * dt, 2, method, Normal(seed), members=3, bounds=bounds)
    assert_bounded(report, *bounds, mass=None)
    assert report.mass_error < 1e-13


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*stiff")
@settings(max_examples=12)
@MODELS
def test_every_term_keeps_the_bounds_and_the_budget(scheme, sources, kappa, divergence, weight, units, seed, method):
    check_model(scheme, sources, kappa, divergence, weight, units, seed, method=method)


@pytest.mark.release
@pytest.mark.filterwarnings("ignore:.*stiff")
@settings(max_examples=100)
@MODELS
def test_many_more_models(scheme, sources, kappa, divergence, weight, units, seed, method):
    check_model(scheme, sources, kappa, divergence, weight, units, seed, method=method)


@pytest.mark.slow
def test_rounding_does_not_decide_the_slope_of_a_nearly_flat_cell(compiled):
    law = random_model((False, 1, "vertex"), "logistic", None, "ignore", False, (1e-12, 0, 1, 1), 103, compiled)
    first, random, results = law.q.dat.data_ro.copy(), np.random.default_rng(0), []
    dt = StochasticStepper(law, SSP22(), "safe", ThreePoint(0), bounds=(0, 1e-12)).dt
    for _ in range(25):
        law.q.dat.data[:] = first * (1 + 2.0**-52 * random.integers(-1, 2, first.shape))
        results.append(final_values(law, dt, 4, SSP22(), ThreePoint(103), members=3, bounds=(0, 1e-12))[0])
    assert np.ptp(results, axis=0).max() < 1e-24


@pytest.mark.parametrize("velocity", [(1, 0), (1, 1)])
@pytest.mark.parametrize(
    ("degree", "limiter"),
    [*((0, name) for name in ("neighbourhood", "face", "vertex", "koren", "differentiable")), (1, "vertex")],
)
def test_safe_dt_is_within_a_factor_of_two_of_failure(velocity, degree, limiter):
    q = field(torus(32), 0.0, degree)
    q.dat.data[:] = np.random.default_rng(0).random(q.dat.data.shape) ** 4
    equation = sspfire.Transport(q, fd.Constant(velocity), limiter=limiter)
    dt, euler = safe_dt(equation), sspfire.EulerMaruyama()
    assert final_values(equation, dt, 20, euler, on_violation="record")[1].violations == 0
    assert final_values(equation, 2 * dt, 20, euler, on_violation="record")[1].violations > 0


def test_safe_dt_follows_the_radius_and_the_bound_of_the_increments():
    q = field(torus(10), 0.5)
    carried, shaken = (
        sspfire.Transport(q, as_vector([2, 0])),
        sspfire.Transport(q, as_vector([0, 0]), [as_vector([2, 0])]),
    )
    courant = 0.5 * 0.1 / 2
    assert safe_dt(carried) == pytest.approx(courant)
    assert safe_dt(carried, sspfire.SSP104()) == pytest.approx(6 * courant)
    assert safe_dt(carried, sspfire.SequentialSplitting(2, 9)) == pytest.approx(4 * courant)
    assert safe_dt(shaken) == pytest.approx(courant**2)
    assert safe_dt(shaken, sspfire.SSP104(), ThreePoint(0)) == pytest.approx((6 * courant) ** 2 / 3)
    assert safe_dt(shaken, sspfire.SequentialSplitting(2, 9)) == pytest.approx((9 * courant) ** 2)


def test_inflow_values_widen_the_range_and_shorten_safe_dt():
    q = field(fd.UnitIntervalMesh(20), 1.0)
    slow, fast = (sspfire.ConservationLaw(q, q**2 / 2, inflow={1: value}) for value in (1.0, 4.0))
    assert safe_dt(fast) == pytest.approx(safe_dt(slow) / 4)
    values, report = final_values(fast, safe_dt(fast), 200, on_violation="raise")
    assert report.guaranteed
    assert values == pytest.approx(4)
    assert_bounded(report, 1, 4, mass=None)


@pytest.mark.parametrize(
    ("options", "method", "increments", "dt", "words"),
    [
        ({}, SSP22(), TwoPoint(0), 1, "1. monotone stage: no"),
        ({"limiter": None}, SSP22(), TwoPoint(0), 1e-3, "1. monotone stage: no, there is no limiter"),
        ({}, SSP22(), Normal(0), 1e-3, "2. bounded increments: no"),
        ({}, sspfire.RK2(1), TwoPoint(0), 1e-3, "3. SSP method: no"),
    ],
)
def test_the_report_names_the_condition_that_fails(options, method, increments, dt, words):
    report = StochasticStepper(stirred(torus(8), **options), method, dt, increments, on_violation="record").report()
    assert not report.guaranteed
    assert words in report.text
    assert report.text.count(": yes") == 2


def test_a_flux_with_sources_keeps_nothing():
    mesh = fd.PeriodicUnitIntervalMesh(10)
    q = field(mesh, 1.0)
    law = sspfire.ConservationLaw(q, q + sin(2 * pi * fd.SpatialCoordinate(mesh)[0]))
    _, report = final_values(law, 0.01, 50)
    assert (report.guaranteed, report.safe_dt, report.retries) == (False, 0, 0)
    assert report.minimum < 0


def test_without_a_limiter_it_says_so_once_and_records():
    with pytest.warns(UserWarning, match="without a limiter") as caught:
        _, report = final_values(stirred(torus(8), limiter=None), 0.01, 5)
    assert len(caught) == 1
    assert report.retries == 0 < report.violations


def test_an_instability_well_inside_the_range_is_caught(degree, compiled):
    mesh = fd.PeriodicUnitIntervalMesh(200)
    (x,) = fd.SpatialCoordinate(mesh)
    q = field(mesh, field(mesh, sin(2 * pi * x) + 0.05 * sin(200 * pi * x) * (sin(2 * pi * x) ** 8 - 1) ** 20), degree)
    q.interpolate(fd.max_value(-0.99, fd.min_value(0.99, q)))
    equation = sspfire.Transport(q, 1.0, compiled=compiled)
    stepper = StochasticStepper(equation, SSP22(), 1.5 / 200, on_violation="raise")
    with pytest.raises(sspfire.BoundsError, match="left the range of its neighbours"):
        stepper.advance()


def test_raise_gives_the_place_and_leaves_q_as_it_was(compiled):
    mesh = torus(10)
    x, y = fd.SpatialCoordinate(mesh)
    q = field(mesh, fd.conditional(abs(x - 0.25) + abs(y - 0.65) < 0.01, 1.0, 0.0))
    before, equation = q.dat.data_ro.copy(), sspfire.Transport(q, as_vector([1, 0]), compiled=compiled)
    stepper = StochasticStepper(equation, sspfire.EulerMaruyama(), 0.15, bounds=(0, None), on_violation="raise")
    with pytest.raises(sspfire.BoundsError, match=r"Member 0 left \[0, 1\] by 0.5 at \(0.[23]5, 0.65\).*t = 0 to 0.15"):
        stepper.advance()
    assert_array_equal(q.dat.data_ro, before)


def test_a_retry_leaves_other_members_alone_bit_for_bit(degree):
    mesh = torus(12)
    equation = sspfire.Transport(field(mesh, square(mesh), degree), as_vector([0, 0]), [curl(ripples(mesh))])
    calm = np.full((3, 9, 1), 0.02)
    wild = calm.copy()
    wild[1, 4] = 5
    (expected, _), (values, report) = (
        final_values(equation, 1, 3, None, sspfire.Recorded(dS), 9) for dS in (calm, wild)
    )
    assert report.retries == 1
    assert_array_equal(np.delete(values, 4, axis=1), np.delete(expected, 4, axis=1))
    assert_bounded(report)


def test_still_water_has_no_limit_on_its_step():
    assert safe_dt(sspfire.Transport(field(torus(4), 1.0), as_vector([0, 0]))) == math.inf
