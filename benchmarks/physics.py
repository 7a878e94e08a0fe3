"""Time sources, diffusion, changing flows and weak forms, each as a ratio to its plainest relative."""

import os
from collections.abc import Callable

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import firedrake as fd
from common import Rotation, flags, seconds_a_call
from firedrake import curl, pi, sin

import sspfire

args = flags(__doc__, cells=128, rounds=9)
Step = Callable[[], object]


def row(what: str, target: str, measured: Step, baseline: Step) -> None:
    seconds = seconds_a_call({"measured": measured, "baseline": baseline}, args.rounds)
    times = f"{1e3 * seconds['measured']:.3g} against {1e3 * seconds['baseline']:.3g} ms"
    print(f"| {what} | {seconds['measured'] / seconds['baseline']:.2f} | {target} | {times} |", flush=True)


def stepper(problem: Rotation, members: int, declare: Callable[[fd.Function], sspfire.Transport]) -> Step:
    equation, noise = declare(problem.q.copy(deepcopy=True)), sspfire.ThreePoint(0)
    made = sspfire.StochasticStepper(equation, sspfire.SSP104(), problem.dt, noise, members, on_violation="raise")
    return made.advance


def with_terms(problem: Rotation) -> Step:
    depth = problem.stream(1.5 + sin(2 * pi * problem.x) * sin(2 * pi * problem.y) / 2)
    flow, noise = curl(problem.psi) / depth, [curl(problem.noise) / depth]
    return stepper(
        problem, 16, lambda q: sspfire.Transport(q, flow, noise, weight=depth, diffusion=1e-4, source=-q / 9)
    )


def edited(field: fd.Function, advance: Step) -> Step:
    def step() -> None:
        field.dat.data[:] *= -1
        advance()

    return step


def weak_forms(problem: Rotation) -> tuple[Step, Step]:
    """One SSP33 step of upwind DG1: as a WeakForm, and as a loop round a solver that is built once."""
    q, space = problem.q.copy(deepcopy=True), problem.q.function_space()
    v, n, u = fd.TestFunction(space), fd.FacetNormal(problem.mesh), curl(problem.psi)
    form = q * fd.dot(u, fd.grad(v)) * fd.dx - fd.jump(v) * fd.jump(fd.max_value(fd.dot(u, n), 0) * q) * fd.dS
    change, first, dt = fd.Function(space), fd.Function(space), problem.dt / 10
    linear = fd.LinearVariationalProblem(fd.TrialFunction(space) * v * fd.dx, dt * form, change, constant_jacobian=True)
    options = {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "ilu"}
    solver = fd.LinearVariationalSolver(linear, solver_parameters=options)

    def plain() -> None:
        first.dat.data[:] = q.dat.data_ro
        for weight in (1, 1 / 4, 2 / 3):
            solver.solve()
            q.dat.data[:] = (1 - weight) * first.dat.data_ro + weight * (q.dat.data_ro + change.dat.data_ro)

    ours = problem.q.copy(deepcopy=True)
    equation = sspfire.WeakForm(ours, fd.replace(form, {q: ours}))
    advance = sspfire.StochasticStepper(equation, sspfire.SSP33(), dt).advance
    advance(), plain()
    assert fd.errornorm(ours, q) < 1e-12
    return advance, plain


print("| | measured | target | for a step |\n|---|---|---|---|")
squares, triangles = Rotation(args.cells), Rotation(args.cells, quadrilateral=False)
for name, problem, target in (("quadrilaterals", squares, "≤ 2"), ("triangles", triangles, "≤ 2.5")):
    row(
        f"weight, diffusion and decay over bare transport, {name}",
        target,
        with_terms(problem),
        problem.stepper(16).advance,
    )

t = fd.Constant(0.0)
wave = fd.as_vector([sin(2 * pi * (squares.y - t)), 0])
travelling = stepper(squares, 16, lambda q: sspfire.Transport(q, wave, [curl(squares.noise)], time=t))
row("the velocity (sin 2π(y − t), 0) over bare transport", "≤ 3", travelling, squares.stepper(16).advance)

psi = squares.psi.copy(deepcopy=True)
steered = edited(psi, stepper(squares, 1, lambda q: sspfire.Transport(q, curl(psi), [curl(squares.noise)])))
row(
    "a stream function edited before every step over a steady one, 1 member", "≤ 4", steered, squares.stepper(1).advance
)

current = fd.Function(fd.VectorFunctionSpace(squares.mesh, "CG", 1))
current.interpolate(fd.as_vector([sin(2 * pi * (squares.x + squares.y)), sin(2 * pi * squares.x)]))
noise = [curl(squares.noise)]
coupled = edited(current, stepper(squares, 16, lambda q: sspfire.Transport(q, current, noise, divergence="remove")))
row(
    'a current replaced before every step, with `"remove"`, over bare transport',
    "none",
    coupled,
    squares.stepper(16).advance,
)

row("a DG1 `WeakForm` over a plain Firedrake loop, 1 member", "≤ 1", *weak_forms(Rotation(args.cells, False, degree=1)))
