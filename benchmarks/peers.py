"""LeVeque's bodies make one turn without noise, in sspfire, PyMPDATA and Clawpack: error against run time on one core.

Each peer is set up as its manual advises, at its longest stable step, and is compiled before it is timed.
sspfire then takes the coarsest mesh on which its error is no larger.
"""

import logging
import math
import os
import tempfile
from collections.abc import Callable
from contextlib import chdir
from importlib.util import find_spec

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import firedrake as fd
import numpy as np
from common import Rotation, flags, seconds_a_call
from matplotlib.figure import Figure

import sspfire

args = flags(__doc__, cells="64,128,256", rounds=5)
Turn = Callable[[], np.ndarray]  # gives the values afterwards, in the order of the first
METHODS = {"range": sspfire.SSP104(), "koren": sspfire.SSPs2(16)}  # the quickest for each


def on_grid(problem: Rotation, n: int) -> tuple[np.ndarray, ...]:
    """The cell numbers at [x, y], and the velocities across the faces in x and in y."""
    x, y = (fd.Function(problem.q.function_space()).interpolate(each).dat.data_ro for each in (problem.x, problem.y))
    cell = np.empty((n, n), dtype=int)
    cell[(x * n).astype(int), (y * n).astype(int)] = np.arange(n * n)
    speeds = np.tile(2 * np.pi * ((np.arange(n) + 0.5) / n - 0.5), (n + 1, 1))
    return cell, -speeds, np.ascontiguousarray(speeds.T)


def ours(problem: Rotation, members: int, limiter: str) -> Turn:
    q = problem.q.copy(deepcopy=True)
    equation = sspfire.Transport(q, fd.curl(problem.psi), limiter=limiter)
    stepper = sspfire.StochasticStepper(equation, METHODS[limiter], "safe", members=members)

    def turn() -> np.ndarray:
        for k in range(members):
            stepper.set_member(k, problem.q)
        stepper.run(stepper.t + 1)
        assert stepper.report().guaranteed
        return q.dat.data_ro

    return turn


def mpdata(problem: Rotation, n: int) -> Turn:
    from PyMPDATA import Options, ScalarField, Solver, Stepper, VectorField
    from PyMPDATA.boundary_conditions import Periodic

    cell, u, v = on_grid(problem, n)
    steps = math.ceil(n * (abs(u).max() + abs(v).max()))  # a Courant number of 1 in the corners
    options, first = Options(n_iters=2, nonoscillatory=True, infinite_gauge=True), problem.q.dat.data_ro[cell]
    edges = {"halo": options.n_halo, "boundary_conditions": (Periodic(), Periodic())}
    stepper = Stepper(options=options, grid=(n, n), n_threads=1)
    solver = Solver(stepper, ScalarField(first, **edges), VectorField((u * n / steps, v * n / steps), **edges))

    def turn() -> np.ndarray:
        solver.advectee.get()[:] = first
        solver.advance(steps)
        return solver.advectee.get().ravel()[np.argsort(cell.ravel())]

    return turn


def clawpack(problem: Rotation, n: int) -> Turn:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):  # it starts a log file
        from clawpack import pyclaw, riemann
    logging.disable(logging.INFO)
    cell, u, v = on_grid(problem, n)

    def turn() -> np.ndarray:
        solver = pyclaw.ClawSolver2D(riemann.vc_advection_2D)
        solver.limiters, solver.dimensional_split, solver.transverse_waves = pyclaw.limiters.tvd.MC, False, 2
        solver.cfl_desired, solver.cfl_max, solver.dt_initial = 0.99, 1.0, 0.99 / (n * abs(u).max())
        solver.all_bcs = pyclaw.BC.periodic
        solver.aux_bc_lower = solver.aux_bc_upper = [pyclaw.BC.periodic] * 2
        domain = pyclaw.Domain([pyclaw.Dimension(0, 1, n, name=name) for name in "xy"])
        state = pyclaw.State(domain, 1, 2)
        state.q[0], state.aux[0], state.aux[1] = problem.q.dat.data_ro[cell], u[:-1], v[:, :-1]
        solver.evolve_to_time(pyclaw.Solution(state, domain), 1.0)
        return state.q[0].ravel()[np.argsort(cell.ravel())]

    return turn


def error_of(turn: Turn, problem: Rotation) -> float:
    return float(abs(turn() - problem.q.dat.data_ro).mean())


def matching(error: float, n: int) -> tuple[Rotation, int]:
    """The coarsest mesh that is at least as accurate as the rival on n x n cells."""
    problems = ((Rotation(size), size) for size in range(n // 2 - 8, 2 * n))
    return next(each for each in problems if error_of(ours(each[0], 1, "range"), each[0]) <= error)


PEERS = {"PyMPDATA": (mpdata, "PyMPDATA"), "Clawpack": (clawpack, "clawpack")}
TARGETS = {("PyMPDATA", 128): (10, 15), ("PyMPDATA", 256): (10, 12), ("Clawpack", 128): (12, 18)}
curves: dict[str, list[tuple[float, float]]] = {}
print("| code | cells | L¹ error | outside [0, 1] | seconds a member | the rival's over that | target |")
print("|---" * 7 + "|")
for name, (make, package) in PEERS.items():
    if not find_spec(package):
        print(f"{package} is not installed: pip install {package}")
        continue
    for n in map(int, args.cells.split(",")):
        problem = Rotation(n)
        rival = make(problem, n)
        coarse, size = matching(error_of(rival, problem), n)
        entries = {name: (rival, problem, n, 1, "")}
        for members, target in zip((1, 16), TARGETS.get((name, n), ("", "")), strict=True):
            label = f'"range", {members} member{"s" * (members > 1)}'
            entries[label] = ours(coarse, members, "range"), coarse, size, members, target
        if name == "PyMPDATA":
            entries['"koren", 16 members'] = ours(problem, 16, "koren"), problem, n, 16, ""
        seconds = seconds_a_call({label: each[0] for label, each in entries.items()}, args.rounds if n <= 128 else 2)
        for label, (turn, on, cells, members, target) in entries.items():
            values, cost = turn(), seconds[label] / members
            error, outside = abs(values - on.q.dat.data_ro).mean(), max(0, -values.min(), values.max() - 1)
            figures = f"{error:.4f} | {outside:.0e} | {cost:.3g} | {seconds[name] / cost:.1f} | {target}"
            print(f"| {label} | {cells}² | {figures} |", flush=True)
            curves.setdefault(label if label == name else f"sspfire, {label}", []).append((cost, error))

figure = Figure(figsize=(6, 4), layout="constrained")
axes = figure.subplots()
for name, points in curves.items():
    axes.loglog(*zip(*sorted(points), strict=True), "s-" if name.startswith("sspfire") else "o--", label=name)
axes.set(xlabel="seconds a member", ylabel="L¹ error after one turn")
axes.legend(loc="lower left", fontsize=8)
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "peers.png", dpi=100)
