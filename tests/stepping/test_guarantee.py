"""What the report proves beforehand, and what the guard keeps all the same."""

import math

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, curl, pi, sin
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from problems import assert_bounded, distorted, field, final_values, ripples, square, stirred, stream, swirl, torus

import sspfire
from sspfire import SSP22, Normal, StochasticStepper, ThreePoint, TwoPoint

METHODS = [SSP22(), sspfire.SSP33(), sspfire.SSP104(), sspfire.RK2(0.75), sspfire.SSPs2(3)]
METHODS += [sspfire.SequentialSplitting(1, 2), sspfire.AdditiveSplitting(2, 1)]
# (quadrilaterals, degree, limiter, Riemann solver for Burgers' flux or None for transport): each compiles a kernel.
SCHEMES = [(False, 0, limiter, None) for limiter in ("neighbourhood", "face", "vertex")]
SCHEMES += [(True, 0, limiter, None) for limiter in ("neighbourhood", "koren", "differentiable")]
SCHEMES += [(False, 1, "vertex", None), (True, 1, "vertex", None), (False, 1, "vertex", "llf")]
SCHEMES += [(True, 0, "neighbourhood", "godunov"), (False, 0, "vertex", "llf"), (True, 0, "koren", "llf")]
# (scale of the data, their offset, length in metres, time in seconds)
UNITS = [(1, 0, 1, 1), (1e-12, 0, 1, 1), (1e12, 0, 1, 1), (1, 1e6, 1, 1), (1, 0, 7e5, 86400)]


def safe_dt(equation, method=None, increments=None):
    return StochasticStepper(equation, method or SSP22(), 1e-3, increments or TwoPoint(0)).report().safe_dt


def random_law(scheme, units, is_periodic, percent_distorted, strength, is_jagged, seed):
    (quadrilateral, degree, limiter, riemann), (scale, offset, length, time) = scheme, units
    random = np.random.default_rng(seed)
    mesh = torus(6, quadrilateral) if is_periodic else fd.UnitSquareMesh(6, 6, quadrilateral=quadrilateral)
    distorted(mesh, percent_distorted / 600, seed)
    streams = [stream(mesh, swirl(mesh)) for _ in range(3)]
    for psi, size in zip(streams, [length**2 / time, *[strength * length**2 / time**0.5] * 2], strict=True):
        psi.dat.data[:] *= size * random.normal(size=psi.dat.data.shape)
    mesh.coordinates.dat.data[:] = length * (mesh.coordinates.dat.data_ro + 5 * (length > 1))
    q = field(mesh, 0.0, degree, variant="equispaced" if degree else None)
    values = random.random(q.dat.data.shape)
    q.dat.data[:] = offset + scale * (values.round() if is_jagged else values)
    carried = (q - fd.Constant(offset)) ** 2 / fd.Constant(2 * scale) if riemann else q
    noise = [q * curl(psi) for psi in streams[1:]]
    return sspfire.ConservationLaw(q, carried * curl(streams[0]), noise, riemann or "llf", limiter)


@pytest.mark.parametrize("units", UNITS, ids=str)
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


def random_model(scheme, sources, kappa, divergence, has_weight, units, seed, compiled=True):
    """On a crooked square with an inflow, an outflow, two walls and a fixed value. All keep [0, 1] in these units."""
    (quadrilateral, degree, limiter), (scale, offset, length, time) = scheme, units
    random = np.random.default_rng(seed)
    mesh = distorted(fd.UnitSquareMesh(6, 5, quadrilateral=quadrilateral), seed % 20 / 600, seed)
    mesh.coordinates.dat.data[:] *= length

    def drawn(low, high, space=None):
        function = fd.Function(space or fd.FunctionSpace(mesh, "DG", 0))
        function.dat.data[:] = random.uniform(low, high, function.dat.data.shape)
        return function

    q = drawn(offset, offset + scale, fd.FunctionSpace(mesh, "DG", degree, variant="equispaced" if degree else None))
    u, size, per_time = (q - fd.Constant(offset)) / fd.Constant(scale), fd.Constant(scale), fd.Constant(1 / time)
    current = drawn(-1, 1, fd.VectorFunctionSpace(mesh, "CG", 1))
    current.dat.data[:] = (current.dat.data_ro + [1.5, 0]) * length / time
    terms = {"weight": drawn(0.05, 1, fd.FunctionSpace(mesh, "CG", 1)) if has_weight else None}
    if sources == "decay":
        terms["source"] = drawn(0, 100) * per_time * size * (drawn(0, 1) - u)
    elif sources == "logistic":
        terms["source"] = drawn(-50, 50) * per_time * size * u * (1 - u)
        terms["source_noise"] = [drawn(-5, 5) * fd.sqrt(per_time) * size * u * (1 - u)]
    if kappa:
        direction = drawn(-1, 1, fd.VectorFunctionSpace(mesh, "DG", 0))
        pattern = drawn(0, 1) ** 4 if kappa == "scalar" else fd.outer(direction, direction)
        terms |= {"diffusion": fd.Constant(length**2 / time) * pattern, "fixed": {3: fd.Constant(offset + scale)}}
    noise, inflow = [fd.Constant(0.1 * time**0.5) * current], fd.Constant(offset)
    return sspfire.Transport(
        q,
        current,
        noise,
        limiter=limiter,
        inflow=inflow,
        walls=[3, 4],
        divergence=divergence,
        compiled=compiled,
        **terms,
    )


MODELS = given(
    st.sampled_from([(False, 0, "neighbourhood"), (True, 0, "koren"), (False, 1, "vertex"), (True, 1, "vertex")]),
    st.sampled_from(["decay", "logistic", None]),
    st.sampled_from(["scalar", "tensor", None]),
    st.sampled_from(["remove", "ignore"]),
    st.booleans(),
    st.sampled_from([units for units in UNITS if not units[1]] + [(2, 280, 1, 1)]),
    st.integers(0, 999),
    st.sampled_from(METHODS),
)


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


@pytest.mark.filterwarnings("ignore:.*stiff")
@settings(max_examples=6)
@MODELS
def test_every_term_keeps_the_bounds_and_the_budget(scheme, sources, kappa, divergence, weight, units, seed, method):
    check_model(scheme, sources, kappa, divergence, weight, units, seed, method=method)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*stiff")
@settings(max_examples=100)
@MODELS
def test_many_more_models(scheme, sources, kappa, divergence, weight, units, seed, method):
    check_model(scheme, sources, kappa, divergence, weight, units, seed, method=method)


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
