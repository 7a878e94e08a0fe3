"""An ideal gas as a HyperbolicSystem, against PyClaw and against a WeakForm, on one core.

Against PyClaw, sspfire takes the coarsest mesh on which its error is no larger than the rival's.
"""

import contextlib
import logging
import os
import tempfile
import time
from collections.abc import Callable
from typing import Any, NamedTuple

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import firedrake as fd
import numpy as np
from common import flags, seconds_a_call
from gas import ideal_gas, state, tube, vortex
from shock_tube import exact_density

import sspfire

args = flags(__doc__, cells=128, members=8, rounds=3, weak_cells=64)
SOD = (1, 0, 1), (0.125, 0, 0.1)


class Case(NamedTuple):
    """A problem without noise on a square, with its exact density at the end."""

    side: float
    until: float
    is_periodic: bool
    first: Callable[[Any], list[Any]]
    exact: Callable[[Any, Any], Any]


class Run(NamedTuple):
    """A solver that is ready to start: `go` solves the case, and gives the L1 error of the density."""

    cells: int
    go: Callable[[], float]


def moved_vortex(x: Any, y: Any) -> Any:
    squares = sum(((each - 2) % 10 - 5) ** 2 for each in (x, y))
    return (1 - 0.4 * 25 / (8 * 1.4 * np.pi**2) * np.exp(1 - squares)) ** 2.5


def sod_means(x: Any, y: Any) -> Any:
    width = 1 / len(np.unique(x.round(9)))
    return np.mean([exact_density(*SOD, (x + each * width - 0.5) / 0.2) for each in np.linspace(-0.45, 0.45, 10)], 0)


VORTEX = Case(10, 2.0, True, vortex, moved_vortex)
TUBE = Case(1, 0.2, False, lambda mesh: tube(mesh, *SOD), sod_means)


def on_grid(case: Case, n: int) -> tuple[fd.Function, Any]:
    """Return the initial data, and the cells' centres as [axis, cell]."""
    mesh = (fd.PeriodicSquareMesh if case.is_periodic else fd.SquareMesh)(n, n, case.side, quadrilateral=True)
    centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh))
    return state(mesh, case.first(mesh)), centres.dat.data_ro.T.copy()


def ours(case: Case, n: int, members: int = 1) -> Run:
    q, centres = on_grid(case, n)
    first, exact = q.copy(deepcopy=True), case.exact(*centres)
    gas = ideal_gas(q, limiter="mp5")
    stepper = sspfire.StochasticStepper(gas, sspfire.SSP104(), case.until / 8, members=members, substeps="auto")

    def go() -> float:
        for member in range(members):
            stepper.set_member(member, first)
        stepper.run(stepper.t + case.until)
        return float(np.abs(q.dat.data_ro[0] - exact).mean())

    return Run(n, go)


def rival(case: Case, n: int, is_sharp: bool) -> Run:
    with contextlib.chdir(tempfile.gettempdir()):  # PyClaw writes its log wherever it is imported.
        from clawpack import pyclaw, riemann
    logging.disable()
    q, centres = on_grid(case, n)
    order = np.lexsort(centres.round(9)[::-1])
    first = np.column_stack(q.dat.data_ro)[order].T.reshape(4, n, n)
    exact = case.exact(*centres[:, order])

    def go() -> float:
        solver = (pyclaw.SharpClawSolver2D if is_sharp else pyclaw.ClawSolver2D)(riemann.euler_4wave_2D)
        if not is_sharp:
            solver.limiters, solver.dimensional_split, solver.transverse_waves = pyclaw.limiters.tvd.MC, False, 2
        solver.all_bcs = pyclaw.BC.periodic if case.is_periodic else pyclaw.BC.extrap
        solver.dt_initial = 0.3 * case.side / n
        domain = pyclaw.Domain([0, 0], [case.side] * 2, [n, n])
        gas = pyclaw.State(domain, 4)
        gas.problem_data["gamma"], gas.q[...] = 1.4, first
        solution = pyclaw.Solution(gas, domain)
        solver.evolve_to_time(solution, case.until)
        return float(np.abs(solution.q[0].ravel() - exact).mean())

    return Run(n, go)


def coarsest(case: Case, error: float, cells: int, order: float) -> int:
    """Return the least even number of cells across, from a first guess, for which our error is no larger."""
    cells = 2 * int(cells * (ours(case, cells).go() / error) ** (1 / order) / 2)
    while ours(case, cells).go() > error:
        cells += 2
    return cells


def timed(runs: dict[str, Run]) -> dict[str, float]:
    """Return the median time of each run, over rounds in which they take turns."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(args.rounds):
        for name, run in runs.items():
            start = time.perf_counter()
            run.go()
            times[name].append(time.perf_counter() - start)
    return {name: float(np.median(each)) for name, each in times.items()}


def as_weak_form(q: fd.Function) -> sspfire.WeakForm:
    """Return the gas in DG1 with Rusanov's flux, and with Firedrake's vertex limiter on each variable."""
    mesh, tests = q.subfunctions[0].function_space().mesh(), fd.TestFunctions(q.function_space())
    rho, m, E = parts = fd.split(q)
    u, p, n = m / rho, 0.4 * (E - fd.dot(m, m) / (2 * rho)), fd.FacetNormal(mesh)
    speed = abs(fd.dot(u, n)) + fd.sqrt(1.4 * p / rho)
    form = 0
    for part, flux, v in zip(parts, [m, fd.outer(m, u) + p * fd.Identity(2), (E + p) * u], tests, strict=True):
        crossing = fd.dot(fd.avg(flux), n("+")) + fd.max_value(speed("+"), speed("-")) / 2 * fd.jump(part)
        form += fd.inner(flux, fd.grad(v)) * fd.dx(degree=2) - fd.inner(crossing, fd.jump(v)) * fd.dS(degree=3)
    scalar = fd.Function(fd.FunctionSpace(mesh, "DG", 1, variant="equispaced"))
    limiter = fd.VertexBasedLimiter(scalar.function_space())

    def limit(stage: fd.Function) -> None:
        for data in stage.dat.data:
            for column in data.reshape(len(data), -1).T:
                scalar.dat.data[:] = column
                limiter.apply(scalar)
                column[:] = scalar.dat.data_ro

    return sspfire.WeakForm(q, form, limiter=limit)


def against_weak_form() -> list[float]:
    mesh = fd.PeriodicSquareMesh(args.weak_cells, args.weak_cells, 10)
    V = fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")
    first = fd.Function(V * fd.VectorFunctionSpace(mesh, "DG", 1, variant="equispaced") * V)
    for part, value in zip(first.subfunctions, vortex(mesh), strict=True):
        part.interpolate(value)
    dt, method = 1 / args.weak_cells, sspfire.SSP104()
    steps = {"rival": sspfire.StochasticStepper(as_weak_form(first.copy(deepcopy=True)), method, dt).advance}
    for members in (1, args.members):
        gas = ideal_gas(first.copy(deepcopy=True))
        steps[str(members)] = sspfire.StochasticStepper(gas, method, dt, members=members, substeps="auto").advance
    seconds = seconds_a_call(steps, args.rounds)
    return [seconds["rival"], *(seconds["rival"] / seconds[str(each)] * each for each in (1, args.members))]


print(
    f"| rival | its L¹ error | its seconds | sspfire's cells | times as fast, 1 member | for each of {args.members} |"
)
print("|---|---|---|---|---|---|")
for name, case, is_sharp, guess, order in [
    ("PyClaw's classic solver, on the vortex", VORTEX, False, args.cells // 2, 2.2),
    ("PyClaw's classic solver, on Sod's tube", TUBE, False, args.cells, 0.95),
    ("SharpClaw, on Sod's tube", TUBE, True, args.cells, 0.95),
]:
    theirs = rival(case, args.cells, is_sharp)
    cells = coarsest(case, error := theirs.go(), guess, order)
    seconds = timed({"rival": theirs, "one": ours(case, cells), "all": ours(case, cells, args.members)})
    ratios = seconds["rival"] / seconds["one"], seconds["rival"] / seconds["all"] * args.members
    print(f"| {name} | {error:.2g} | {seconds['rival']:.2g} | {cells}² | {ratios[0]:.2g} | {ratios[1]:.2g} |")
print("| a `WeakForm` in DG1, for one step | | {:.2g} | the same | {:.0f} | {:.0f} |".format(*against_weak_form()))
