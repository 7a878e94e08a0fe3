"""Time a stage against its rivals, on one core, through advance() with the guard on.

--only takes some of firedrake,arrays,scaling,python,euler,setup.
"""

import os
import time
from functools import partial
from importlib.util import find_spec
from typing import Any

# Before NumPy and JAX start their threads.
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import firedrake as fd
import numpy as np
import scipy.fft
from common import Rotation, flags, seconds_a_call
from rivals import Grid, PlainFiredrake

import sspfire

args = flags(__doc__, cells=128, rounds=9, only="")
N, CHECKED_STEPS = args.cells, 4


def row(what: str, measured: float, target: str, detail: str) -> None:
    print(f"| {what} | {measured:.3g} | {target} | {detail} |", flush=True)


def costs(cases: dict[str, tuple[Any, int]]) -> dict[str, float]:
    """Nanoseconds for a cell, member and stage, from each case's step and its number of those."""
    seconds = seconds_a_call({name: step for name, (step, _) in cases.items()}, args.rounds)
    return {name: 1e9 * seconds[name] / work for name, (_, work) in cases.items()}


def ours(problem: Rotation, members: int, method: Any = None, **options: Any) -> tuple[Any, int]:
    method = method or sspfire.SSP104()
    return problem.stepper(members, method, **options).advance, problem.cells * members * method.stages


def shared_path(problem: Rotation, rival: Any, members: int, **options: Any) -> Any:
    """Take the rival and a new stepper along the same increments."""
    stepper = problem.stepper(members, **options)
    for step in range(CHECKED_STEPS):
        stepper.advance()
        rival.step(sspfire.ThreePoint(0).draw(step, problem.dt, members)[:, 0])
    return stepper


def rival_case(problem: Rotation, rival: Any, members: int) -> tuple[Any, int]:
    return partial(rival.step, np.full(members, problem.dt**0.5)), problem.cells * members * 10


def against_firedrake() -> None:
    for name, problem, targets in [
        ("DG0 quadrilaterals", Rotation(N), {16: 350, 1: 250}),
        ("DG0 triangles", Rotation(N, quadrilateral=False), {16: 100}),
        ("DG1 triangles", Rotation(N, quadrilateral=False, degree=1), {16: 40}),
    ]:
        rival = PlainFiredrake(problem.q, problem.psi, problem.noise, problem.dt)
        result = shared_path(problem, rival, 1, limiter="vertex").member(0)
        gap = fd.errornorm(result, rival.q) / fd.errornorm(result, problem.q)
        assert gap < 1e-8, f"{name}: plain Firedrake is off by {gap:.2g} of the change"
        cost = costs({"rival": rival_case(problem, rival, 1)} | {str(m): ours(problem, m) for m in targets})
        for members, target in targets.items():
            what = f"{name}, {members} member{'s' * (members > 1)}: times faster than plain Firedrake"
            mine = cost[str(members)]
            row(what, cost["rival"] / mine, f"≥ {target}", f"{mine:.3g} against {cost['rival']:.3g} ns")


def against_arrays() -> None:
    problem = Rotation(N)
    centres = [fd.Function(problem.q.function_space()).interpolate(x).dat.data_ro for x in (problem.x, problem.y)]
    i, j = (np.floor(centre * N).astype(int) for centre in centres)
    q = np.empty((N, N))
    q[i, j] = problem.q.dat.data_ro
    x, y = np.meshgrid(np.arange(N) / N, np.arange(N) / N, indexing="ij")
    psi, noise = -np.pi * ((x - 0.5) ** 2 + (y - 0.5) ** 2), np.pi / 5 * x * (x - 1) * y * (y - 1)
    for library, targets in {"NumPy": {16: "none", 1: "none"}, "JAX": {16: "≥ 10", 1: "≥ 7"}}.items():
        if not find_spec(library.lower()):
            print(f"| {library} is not installed: pip install {library.lower()} | | | |")
            continue
        for members, target in targets.items():
            cases = {"ours": ours(problem, members)}
            for batch in (size for size in (1, 2, 4, 8, 16) if size <= members):
                rival = Grid(library, q, psi, noise, problem.dt, members, batch)
                gap = abs(shared_path(problem, rival, members).values().T - rival.values()[:, i, j]).max()
                assert gap < 1e-12, f"{library} is off by {gap:.2g}"
                cases[str(batch)] = rival_case(problem, rival, members)
            cost = costs(cases)
            mine = cost.pop("ours")
            best = min(cost, key=cost.__getitem__)
            what = f"DG0 quadrilaterals, {members} member{'s' * (members > 1)}: times faster than {library}"
            row(what, cost[best] / mine, target, f"{mine:.3g} against {cost[best]:.3g} ns, in batches of {best}")


def scaling() -> None:
    problem = Rotation(N)
    cases = {str(members): ours(problem, members) for members in (5, 13, 16)} | {"large": ours(Rotation(4 * N), 16)}
    cases |= {f"{n} modes": ours(problem, 16, sspfire.SSP33(), modes=problem.waves(n)) for n in (1, 100)}
    cost = costs(cases)
    for what, above, below, target in [
        (f"cost a cell at {4 * N}² over {N}², 16 members", "large", "16", "≤ 1.3"),
        ("cost a member with 5 over 16", "5", "16", "≤ 1.7"),
        ("cost a member with 13 over 16", "13", "16", "≤ 1.7"),
        ("cost of 100 noise modes over one, SSP33, 16 members", "100 modes", "1 modes", "≤ 2.5"),
    ]:
        row(what, cost[above] / cost[below], target, f"{cost[above]:.3g} against {cost[below]:.3g} ns")


def python() -> None:
    """On 4 x 4 cells the stages take no time. Then what a stage costs beside the least that it could."""
    tiny = Rotation(4)
    tiny.dt = 1e-3
    stepper = tiny.stepper(1, sspfire.SSP22())
    calls = {"run": lambda: stepper.run(stepper.t + 1000 * stepper.dt), "advance": stepper.advance}
    in_run, in_advance = seconds_a_call(calls, args.rounds).values()
    row("milliseconds of Python for a step in `run`", in_run, "≤ 0.1", "")
    row("the same in `advance`", 1000 * in_advance, "≤ 0.2", "")
    problem, (data, copy) = Rotation(N), np.ones((2, N * N))
    cases = {
        "with noise": ours(problem, 16, limiter="range"),
        "without noise": ours(problem, 16, limiter="range", modes=[]),
    }
    cost = costs(cases | {"copy": (partial(np.copyto, copy, data), N * N)})
    for name in cases:
        detail = f"{cost[name]:.3g} against {cost['copy']:.3g} ns"
        row(
            f'a stage of `"range"` {name} over a copy of its cells, 16 members',
            cost[name] / cost["copy"],
            "none",
            detail,
        )


def euler() -> None:
    n, cases = 2 * N, {}
    meshes = {
        "torus": fd.PeriodicUnitSquareMesh(n, n, quadrilateral=True),
        "channel": fd.PeriodicUnitSquareMesh(n, n, direction="x", quadrilateral=True),
        "walled box": fd.UnitSquareMesh(n, n, quadrilateral=True),
    }
    for name, mesh in meshes.items():
        problem = Rotation(n, mesh=mesh)
        x, y = problem.x, problem.y
        modes = [
            1e-4 * fd.sin(fd.Constant(2 * p * fd.pi) * x) * fd.sin(fd.Constant(2 * p * fd.pi) * y) for p in range(1, 8)
        ]
        equation = sspfire.SALTEuler(problem.q, modes, limiter="differentiable")
        stepper = sspfire.StochasticStepper(equation, sspfire.SSP33(), 1 / n, sspfire.ThreePoint(0), 8)
        cases[name] = stepper.advance, 3 * 8 * n * n
    data = stepper.values().T.reshape(8, n, n).copy()
    cases["together"] = lambda: scipy.fft.irfft2(scipy.fft.rfft2(data)), data.size
    cases["in turn"] = lambda: [scipy.fft.irfft2(scipy.fft.rfft2(member)).shape for member in data], data.size
    cost = costs(cases)
    cost["FFT"] = min(cost["together"], cost["in turn"])
    for what, above, below, target in [
        (f"Euler stage at {n}², 8 members, over a forward and inverse FFT", "torus", "FFT", "≤ 1.8"),
        ("the same in a channel, over the torus", "channel", "torus", "≤ 1.5"),
        ("the same in a walled box, over the torus", "walled box", "torus", "≤ 1.5"),
    ]:
        row(what, cost[above] / cost[below], target, f"{cost[above]:.3g} against {cost[below]:.3g} ns")


def setup() -> None:
    Rotation(8).stepper(16).advance()  # fills the caches
    for n in (N, 4 * N, round(11.05 * N)):
        start = time.perf_counter()
        mesh = fd.PeriodicUnitSquareMesh(n, n, quadrilateral=True)
        meshing = time.perf_counter() - start
        problem, start = Rotation(n, mesh=mesh), time.perf_counter()
        problem.stepper(16).advance()
        first = time.perf_counter() - start
        detail = f"{first:.3g} against {meshing:.3g} s; {1e6 * first / n**2:.2g} µs a cell"
        row(f"first step of 16 members over making the mesh, {n}²", first / meshing, "≤ 3", detail)


print("| | measured | target | for a cell, member and stage |\n|---|---|---|---|")
parts = {"firedrake": against_firedrake, "arrays": against_arrays, "scaling": scaling}
parts |= {"python": python, "euler": euler, "setup": setup}
for part in args.only.split(",") if args.only else parts:
    parts[part]()
