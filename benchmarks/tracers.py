"""What further tracers and their reactions cost, on one core."""

import os
import sys
import warnings
from pathlib import Path
from typing import Any

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import firedrake as fd
from common import Rotation, flags, resident_bytes, seconds_a_call

import sspfire

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from mixtures import plankton, tracers

args = flags(__doc__, cells=128, members=16, rounds=5, limiter="neighbourhood", triangles=False)
problem = Rotation(args.cells, not args.triangles)
velocity, noise = fd.curl(problem.psi), fd.curl(problem.noise)
warnings.filterwarnings("ignore", "Upwinding the noise")


def stepper(equation: Any, members: int = args.members, **options: Any) -> Any:
    made = sspfire.StochasticStepper(equation, sspfire.SSP104(), problem.dt, sspfire.ThreePoint(0), members, **options)
    made.advance()
    return made


def passive(count: int) -> Any:
    q = (
        tracers(problem.mesh, **{f"q{k}": (1 + k) * problem.q for k in range(count)})
        if count > 1
        else problem.q.copy(deepcopy=True)
    )
    return stepper(sspfire.Transport(q, velocity, [noise], limiter=args.limiter))


def bloom(is_weak: bool, **options: Any) -> Any:
    """The weak form is first-order upwind, which is the cheapest that it could be."""
    q = tracers(problem.mesh, N=1 + problem.q, P=0.1 + problem.q, Z=0.1)
    rates = plankton(*fd.split(q))
    if not is_weak:
        return stepper(sspfire.Transport(q, velocity, [noise], limiter=args.limiter, source=rates), **options)
    v, normal = fd.TestFunction(q.function_space()), fd.FacetNormal(problem.mesh)

    def stage(dt: Any, dS: Any) -> Any:
        speed = fd.dot(dt * velocity + dS[0] * noise, normal)
        return (
            dt * fd.dot(fd.as_vector(rates), v) * fd.dx
            - fd.dot(fd.jump(v), fd.jump((speed + abs(speed)) / 2 * q)) * fd.dS
        )

    return stepper(sspfire.WeakForm.from_stage(q, stage, 1), members=1)


steppers, sizes = {}, {}
passive(2)
for count in (1, 4, 8, 32):
    before = resident_bytes()
    steppers[str(count)] = passive(count)
    sizes[count] = resident_bytes() - before
steppers |= {"plankton": bloom(False), "auto": bloom(False, substeps="auto"), "weak": bloom(True)}
seconds = seconds_a_call({name: each.advance for name, each in steppers.items()}, args.rounds)
seconds["weak"] *= args.members
print("| | measured | target | for a step |\n|---|---|---|---|")
for what, above, below, target in [
    ("four passive tracers over one", "4", "1", "≤ 3.2"),
    ("32 over eight", "32", "8", "4"),
    ("the plankton model over one passive tracer", "plankton", "1", "≤ 4.5"),
    ('the same with `substeps="auto"`', "auto", "1", "none"),
    ("the plankton model as a `WeakForm` over the compiled one", "weak", "plankton", "≥ 50"),
]:
    detail = f"{1000 * seconds[above]:.3g} against {1000 * seconds[below]:.3g} ms"
    print(f"| {what} | {seconds[above] / seconds[below]:.3g} | {target} | {detail} |")
detail = f"{sizes[32] / 2**20:.0f} against {sizes[8] / 2**20:.0f} MiB"
print(f"| memory of 32 over eight | {sizes[32] / sizes[8]:.3g} | 4 | {detail} |")
