"""Strong and weak errors on an SDE whose two noises do not commute, and an SDE that must stay in [0, 1]."""

import itertools
from typing import Any

import numpy as np
from firedrake import COMM_WORLD, PETSc
from matplotlib.figure import Figure
from scipy.linalg import expm
from shared import flags

import sspfire

args = flags(__doc__, members=1000, levels=5)

A, B = np.array([[-0.5, 1], [-1, -0.5]]), 0.6 * np.array([[[0, 1], [1, 0]], [[1, 0], [0, -1]]])
steps = 2 ** np.arange(3, 3 + args.levels)
methods = [sspfire.SSP22(), sspfire.SSP104(), sspfire.SequentialSplitting(1, 2)]


def linear(y0: Any) -> sspfire.SDE:
    """dy = A y dt + B[0] y o dW_0 + B[1] y o dW_1"""
    return sspfire.SDE(y0, lambda y: A @ y, [lambda y: B[0] @ y, lambda y: B[1] @ y], calculus="stratonovich")


def solution(method: Any, dt: float, increments: Any, members: int, y0: Any = (1, 0), until: float = 1) -> np.ndarray:
    stepper = sspfire.StochasticStepper(linear(y0), method, dt, increments, members)
    stepper.run(until)
    return stepper.values()


def strong_error(method: Any, dt: float) -> float:
    """Against a run 16 times finer than the finest, along the same Brownian paths."""
    error = solution(method, dt, sspfire.ClippedNormal(0, path_dt=fine), args.members) - reference
    return np.sqrt((error**2).sum(axis=0).mean())


def weak_error(method: Any, dt: float) -> float:
    """The four outcomes of a two-point step give the mean without sampling error, because the SDE is linear."""
    outcomes = sspfire.Recorded([np.sqrt(dt) * np.array(list(itertools.product([-1, 1], repeat=2)))])
    step = np.transpose([solution(method, dt, outcomes, 4, y0, until=dt).mean(axis=1) for y0 in np.eye(2)])
    exact = expm(A + (B[0] @ B[0] + B[1] @ B[1]) / 2)
    return np.linalg.norm((np.linalg.matrix_power(step, round(1 / dt)) - exact)[:, 0])


fine = 1 / (16 * steps[-1])
reference = solution(sspfire.SSP22(), fine, sspfire.Normal(0), args.members)
figure = Figure(figsize=(13, 4), layout="constrained")
*error_axes, range_axes = figure.subplots(1, 3)
for axes, name, error, order in zip(error_axes, ["strong", "weak"], [strong_error, weak_error], [0.5, 1], strict=True):
    for method in methods:
        errors = [error(method, 1 / n) for n in steps]
        axes.loglog(1 / steps, errors, "o-", label=repr(method))
        PETSc.Sys.Print(f"{method!r:26} {name} order {-np.polyfit(np.log(steps), np.log(errors), 1)[0]:.2f}")
    axes.loglog(1 / steps, 1.5 * errors[0] * (steps[0] / steps) ** order, "k:", label=f"order {order}")
    axes.set(xlabel="dt", title=f"{name} error at t = 1")
    axes.legend()

# A stage y + 3 y (1 - y) dS stays in [0, 1] as long as 3 |dS| <= 1.
logistic = sspfire.SDE(0.5, lambda y: 0 * y, [lambda y: 3 * y * (1 - y)])
method = sspfire.EulerMaruyama()
for label, colour, increments in [("normal", "red", sspfire.Normal(0)), ("two-point", "black", sspfire.TwoPoint(0))]:
    history = sspfire.History()
    stepper = sspfire.StochasticStepper(logistic, method, 0.025, increments, 200, bounds=(0, 1), on_violation="record")
    stepper.run(0.75, outputs=[history])
    range_axes.plot(history.t, history.minimum, color=colour, label=label)
    range_axes.plot(history.t, history.maximum, color=colour)
    PETSc.Sys.Print(stepper.report())
range_axes.axhspan(0, 1, color="0.9")
range_axes.set(xlabel="t", ylim=(-0.5, 1.5), title="range of 200 paths of dy = 3y(1 − y) dW")
range_axes.legend(loc="center", title="increments")

if COMM_WORLD.rank == 0:
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "convergence.png", dpi=100)
PETSc.Sys.Print(f"See convergence.png in {args.output}/")
