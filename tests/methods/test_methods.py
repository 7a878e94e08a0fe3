import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nodepy import runge_kutta_method as nodepy
from numpy.testing import assert_allclose

import sspfire
from sspfire import RK2, SSP22, SSP33, SSP104, AdditiveSplitting, EulerMaruyama, SequentialSplitting, SSP2m2, SSPs2

DT, DS = 0.3, np.array([0.4, -0.25])
Y0 = np.array([0.7, -0.2])
NAMED = [EulerMaruyama(), SSP22(), SSP33(), SSP104(), RK2(1 / 4), RK2(3 / 4), SSP2m2(3), SSPs2(5)]
RK4 = [[0, 0, 0, 0], [1 / 2, 0, 0, 0], [0, 1 / 2, 0, 0], [0, 0, 1, 0]], [1 / 6, 1 / 3, 1 / 3, 1 / 6]
NODEPY = {name: nodepy.loadRKM(name) for name in ("FE", "SSP22", "SSP33", "SSP43", "SSP53", "SSP54", "SSP63", "SSP75")}
NODEPY |= {name: nodepy.loadRKM(name) for name in ("SSP85", "SSP95", "SSP104", "RK44", "Mid22", "Heun33", "DP5")}
NODEPY |= {"SSP93": nodepy.SSPRK3(9), "SSP72": nodepy.SSPRK2(7)}


def drift(y):
    return np.array([np.sin(y[1]), -y[0] * y[1] + 1])


MODES = [lambda y: np.array([y[1] ** 2, np.cos(y[0])]), lambda y: np.array([y[0] * y[1], -y[0]])]


def noise(y):
    return sum(dS * mode(y) for dS, mode in zip(DS, MODES, strict=True))


def one_step(method):
    stepper = sspfire.StochasticStepper(sspfire.SDE(Y0, drift, MODES), method, DT, sspfire.Recorded([[DS]]))
    stepper.advance()
    return stepper.member(0)


def butcher_step(by_drift, by_noise):
    stages = []
    for f, g in zip(np.vstack(by_drift), np.vstack(by_noise), strict=True):
        stages.append(Y0 + sum(f[j] * DT * drift(k) + g[j] * noise(k) for j, k in enumerate(stages)))
    return stages[-1]


def heun(change, y, share, steps):
    for _ in range(steps):
        y = y + share / steps * (change(y) + change(y + share / steps * change(y))) / 2
    return y


@st.composite
def tableaux(draw, least=5):
    """From integers: Hypothesis draws no floats once a Firedrake kernel has switched subnormal numbers off."""
    stages = draw(st.integers(1, 6))
    entries = np.array(draw(st.lists(st.integers(least, 100), min_size=stages**2, max_size=stages**2)))
    weights = np.array(draw(st.lists(st.integers(5, 100), min_size=stages, max_size=stages)))
    return np.tril(entries.reshape(stages, stages), -1) / (100 * stages), weights / weights.sum()


@pytest.mark.parametrize("name", NODEPY)
def test_radius_and_order_agree_with_nodepy(name):
    theirs = NODEPY[name].__num__()
    ours = sspfire.RungeKutta(theirs.A, theirs.b)
    # nodepy's default allowance for a negative weight, 3e-16, is below the rounding of some processors' BLAS.
    radii = [theirs.absolute_monotonicity_radius(acc=1e-11, tol=allowance) for allowance in (3e-16, 1e-14)]
    assert pytest.approx(ours.radius, abs=1e-8) in radii
    assert ours.order == theirs.order(tol=1e-8)


@given(tableaux())
def test_radius_of_random_tableaux_agrees_with_nodepy(tableau):
    expected = nodepy.ExplicitRungeKuttaMethod(*tableau).absolute_monotonicity_radius(acc=1e-11)
    assert sspfire.RungeKutta(*tableau).radius == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("method", "radius", "order", "stages"),
    [
        (EulerMaruyama(), 1, 1, 1),
        (SSP22(), 1, 2, 2),
        (SSP33(), 1, 3, 3),
        (SSP104(), 6, 4, 10),
        (SSP2m2(4), 4, 2, 8),
        (SSPs2(6), 5, 2, 6),
        (RK2(1 / 4), 0.5, 2, 2),
        (RK2(3 / 4), 0.5, 2, 2),
        (RK2(1), 0, 2, 2),
        (RK2(-1 / 40), 0, 2, 2),
        (SequentialSplitting(2, 9), (4, 9), 2, 26),
        (AdditiveSplitting(2, 3), (2, 3), 2, 20),
    ],
    ids=repr,
)
def test_named_methods_know_their_properties(method, radius, order, stages):
    assert method.radius == pytest.approx(radius, abs=1e-12)
    assert (method.order, method.stages) == (order, stages)
    assert method.calculus == ("ito" if stages == 1 else "stratonovich")
    assert method.rumelin == pytest.approx((1, 0 if stages == 1 else 0.5, 1))


@pytest.mark.parametrize("method", [*NAMED, RK2(1), RK2(-1 / 40), sspfire.RungeKutta(*RK4)], ids=repr)
def test_a_step_equals_the_butcher_form(method):
    assert_allclose(one_step(method), butcher_step((method.A, method.b), (method.A, method.b)), rtol=0, atol=1e-13)


@given(tableaux(least=-30))
def test_a_step_of_any_tableau_equals_its_butcher_form(tableau):
    assert_allclose(one_step(sspfire.RungeKutta(*tableau)), butcher_step(tableau, tableau), rtol=0, atol=1e-13)


@pytest.mark.parametrize("method", NAMED, ids=repr)
def test_the_shu_osher_form_is_convex_and_gives_the_same_step(method):
    v, alpha = method.shu_osher()
    assert min(v.min(), alpha.min()) >= -1e-15
    assert_allclose(v + alpha.sum(axis=1), 1)
    stages = []
    for own, row in zip(v, alpha, strict=True):
        value = own * Y0 + sum(row[j] * stage for j, stage in enumerate(stages))
        stages.append(value + (DT * drift(value) + noise(value)) / method.radius)
    assert_allclose(value, butcher_step((method.A, method.b), (method.A, method.b)), rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    "tableaux", [((SSP22().A, SSP22().b),) * 2, ((SSP33().A, SSP33().b), (SSPs2(3).A, SSPs2(3).b))]
)
def test_an_additive_step_equals_its_butcher_form(tableaux):
    method = sspfire.AdditiveRungeKutta(drift=tableaux[0], noise=tableaux[1])
    assert min(method.radius) > 0
    assert_allclose(one_step(method), butcher_step(*tableaux), rtol=0, atol=1e-13)


def test_the_region_of_two_heun_tableaux_is_a_triangle():
    method = sspfire.AdditiveRungeKutta((SSP22().A, SSP22().b), (SSP22().A, SSP22().b))
    for r, s in np.random.default_rng(0).uniform(0, 1.2, (100, 2)):
        assert method.is_monotone(r, s) == (r + s <= 1)
    assert method.radius == pytest.approx((0.5, 0.5))


@pytest.mark.parametrize(("m", "n"), [(1, 1), (2, 3), (1, 9)])
def test_splittings_equal_their_definitions_and_their_tableaux(m, n):
    def F(y, share=1):
        return heun(lambda k: DT * drift(k), y, share, m)

    def G(y):
        return heun(noise, y, 1, n)

    for method, expected in [
        (SequentialSplitting(m, n), F(G(F(Y0, 1 / 2)), 1 / 2)),
        (AdditiveSplitting(m, n), (G(F(Y0)) + F(G(Y0))) / 2),
    ]:
        general = sspfire.GeneralisedAdditiveRungeKutta(**method.coefficients)
        for step in (one_step(method), one_step(general), butcher_step(general.drift, general.noise)):
            assert_allclose(step, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("method", [*NAMED, SequentialSplitting(1, 3), AdditiveSplitting(2, 3)], ids=repr)
def test_every_stage_keeps_the_bounds_at_the_radius_and_not_beyond(method):
    """Upwinding round a ring, where an EM stage is convex up to a Courant number of 1."""

    def least_value_seen(courant):
        seen = []

        def upwind(y):
            seen.append(y.min())
            return np.roll(y, 1, axis=0) - y

        dt, dS = method.radius if isinstance(method.radius, tuple) else (method.radius / 2,) * 2
        ring = sspfire.SDE(np.eye(30)[0], upwind, [upwind])
        stepper = sspfire.StochasticStepper(ring, method, courant * dt, sspfire.Recorded([[[courant * dS]]] * 3))
        stepper.run(3 * courant * dt)
        return min(*seen, stepper.report().minimum)

    assert least_value_seen(1) >= -1e-15
    # RK2(3/4) has twice the room on a linear problem.
    assert least_value_seen(2.1 if repr(method) == "RK2(0.75)" else 1.1) < -1e-3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sspfire.RungeKutta([[0.5]], [1]), "implicit"),
        (lambda: sspfire.RungeKutta([[0, 0], [1, 0]], [0.5, 0.6]), "inconsistent"),
        (lambda: sspfire.RungeKutta([[0, 0], [1, 0]], [1]), "shape"),
        (lambda: sspfire.RungeKutta([[0], [1, 0]], [0.5, 0.5]), "rectangular"),
        (lambda: sspfire.RungeKutta([[0, 0], [np.nan, 0]], [0.5, 0.5]), "NaN"),
        (lambda: sspfire.AdditiveRungeKutta(RK4, ([[0]], [1])), "one shape"),
        (lambda: sspfire.GeneralisedAdditiveRungeKutta([[0]], [[1]], [[1]], [[0]], [1], [1]), "implicit"),
        (lambda: sspfire.GeneralisedAdditiveRungeKutta([[0]], [[0, 0]], [[1]], [[0]], [1], [1]), "A_fg must have"),
        (lambda: RK2(0), "gamma"),
        (lambda: SSP2m2(0), "at least 1"),
        (lambda: SequentialSplitting(1, 2.5), "whole number"),
        (lambda: RK2(1).shu_osher(), "radius 0"),
    ],
)
def test_bad_tableaux_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("calculus", "method", "fitting"),
    [
        ("ito", SSP22(), "EulerMaruyama"),
        ("stratonovich", EulerMaruyama(), "SSP33"),
        ("ito", sspfire.RungeKutta([[0, 0], [0.5, 0]], [0.5, 0.5]), "neither"),
    ],
)
def test_a_mismatch_of_calculus_is_refused(calculus, method, fitting):
    with pytest.raises(ValueError, match=fitting):
        sspfire.StochasticStepper(sspfire.SDE(Y0, drift, MODES, calculus=calculus), method, DT, sspfire.TwoPoint(0))


@pytest.mark.parametrize(("method", "name"), [(SSP22(), "Stratonovich"), (EulerMaruyama(), "Itô")])
def test_the_report_names_the_calculus(method, name):
    assert name in str(
        sspfire.StochasticStepper(sspfire.SDE(Y0, drift, MODES), method, DT, sspfire.TwoPoint(0)).report()
    )


def test_an_sde_runs_without_firedrake():
    script = """
import sys
sys.modules.update(dict.fromkeys(["firedrake", "ufl", "petsc4py", "mpi4py", "matplotlib"]))
import sspfire
stepper = sspfire.StochasticStepper(sspfire.SDE(1.0, lambda y: -y), sspfire.SSP104(), 0.01)
stepper.run(1, [sspfire.History()])
print(stepper.mean())
"""
    assert float(subprocess.check_output([sys.executable, "-c", script])) == pytest.approx(np.exp(-1))
