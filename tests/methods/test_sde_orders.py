"""Orders in time, on dy = A y dt + B[0] y o dW_0 + B[1] y o dW_1, whose noises do not commute."""

import itertools
from functools import cache

import numpy as np
import pytest
from scipy.linalg import expm

import sspfire
from sspfire import SSP22, SSP33, SSP104, SSPs2

A, B = np.array([[-0.5, 1], [-1, -0.2]]), 0.6 * np.array([[[0, 1], [1, 0]], [[1, 0], [0, -1]]])
STEPS, FINE, PATHS = np.array([16, 32, 64, 128]), 2048, 400
SARK = sspfire.AdditiveRungeKutta(drift=(SSP33().A, SSP33().b), noise=(SSPs2(3).A, SSPs2(3).b))
STRATONOVICH = [SSP22(), SSP33(), SSP104(), SARK, sspfire.SequentialSplitting(1, 2), sspfire.AdditiveSplitting(1, 2)]


def solve(method, dt, increments, members, y0=(1, 0), until=1):
    linear = sspfire.SDE(y0, lambda y: A @ y, [lambda y: B[0] @ y, lambda y: B[1] @ y])
    stepper = sspfire.StochasticStepper(linear, method, dt, increments, members)
    stepper.run(until)
    return stepper.values()


def order(errors, steps=STEPS):
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


@cache
def finely_solved():
    """By a series for the exponential of each fine step's matrix, which owes nothing to our methods."""
    y = np.tile([[1.0], [0.0]], PATHS)
    for step in range(FINE):
        matrices = A[..., None] / FINE + np.einsum("pij,mp->ijm", B, sspfire.Normal(0).draw(step, 1 / FINE, PATHS, 2))
        term = y
        for power in range(1, 6):
            term = np.einsum("ijm,jm->im", matrices, term) / power
            y = y + term
    return y


@pytest.mark.slow
@pytest.mark.parametrize("method", STRATONOVICH, ids=repr)
def test_the_mean_square_order_is_a_half(method):
    increments = sspfire.ClippedNormal(0, k=2, path_dt=1 / FINE)
    errors = [np.linalg.norm(solve(method, 1 / n, increments, PATHS) - finely_solved()) for n in STEPS]
    assert order(errors) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("kind", [sspfire.TwoPoint, sspfire.ThreePoint])
@pytest.mark.parametrize("method", STRATONOVICH, ids=repr)
def test_the_weak_order_is_one(method, kind):
    """The SDE is linear, so all outcomes of one step give the second moments without sampling error."""
    values, counts = np.unique(kind(0).draw(0, 1, 6000), return_counts=True)
    outcomes = np.array(list(itertools.product(np.repeat(values, np.rint(counts / 1000).astype(int)), repeat=2)))

    def doubled(matrix):
        return np.kron(matrix, np.eye(2)) + np.kron(np.eye(2), matrix)

    exact = expm(doubled(A) + sum(doubled(b) @ doubled(b) for b in B) / 2)
    errors = []
    for n in STEPS:
        increments = sspfire.Recorded([outcomes / np.sqrt(n)])
        maps = np.transpose([solve(method, 1 / n, increments, len(outcomes), y0, until=1 / n) for y0 in np.eye(2)])
        step = np.mean([np.kron(matrix, matrix) for matrix in maps], axis=0)
        errors.append(np.linalg.norm(np.linalg.matrix_power(step, n) - exact))
    assert order(errors) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("method", [sspfire.EulerMaruyama(), *STRATONOVICH], ids=repr)
def test_each_method_reaches_the_mean_of_its_calculus(method):
    growth = sspfire.SDE(1.0, lambda y: -y / 2, [lambda y: 0.7 * y])
    stepper = sspfire.StochasticStepper(growth, method, 1 / 64, sspfire.ThreePoint(3), 10_000)
    stepper.run(1)
    expected = np.exp(-1 / 2 if method.stages == 1 else -1 / 2 + 0.7**2 / 2)  # they differ by 28%
    assert stepper.values().mean() == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(("method", "expected"), [(SSP22(), 2), (SSP33(), 3), (SSP104(), 4)], ids=repr)
def test_deterministic_orders(method, expected):
    errors = []
    for n in STEPS // 2:
        stepper = sspfire.StochasticStepper(sspfire.SDE(0.0, lambda y: 1 + y**2), method, 0.5 / n)
        stepper.run(0.5)
        errors.append(abs(stepper.member(0) - np.tan(0.5)))
    assert order(errors) == pytest.approx(expected, abs=0.15)
