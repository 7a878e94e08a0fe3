"""Error against run time for each scheme: LeVeque's bodies make one turn, at a speed that noise shakes.

Each path's increments sum to zero, so the exact solution is the initial one.
"""

import math
import time
from typing import Any

import firedrake as fd
import numpy as np
from common import Rotation, flags, leveque
from matplotlib.figure import Figure

import sspfire

args = flags(__doc__, cells=32, levels=3, members=8)
SCHEMES = [(True, 0, limiter) for limiter in ("neighbourhood", "face", "vertex", "differentiable", "koren", "range")]
SCHEMES += [(False, 0, "neighbourhood"), (False, 0, "range"), (True, 1, "vertex"), (False, 1, "vertex")]


def error_and_seconds(n: int, quadrilateral: bool, degree: int, limiter: Any) -> tuple[float, float]:
    problem, method = Rotation(n, quadrilateral, degree), sspfire.SSP104()
    velocity = fd.curl(problem.psi)
    equation = sspfire.Transport(problem.q, velocity, [0.02 * velocity], limiter=limiter)
    safe_dt = sspfire.StochasticStepper(equation, method, 1, sspfire.TwoPoint(0)).report().safe_dt
    steps = 2 * math.ceil(0.5 / safe_dt)
    signs = np.tile([[[1.0]], [[-1.0]]], (steps // 2, args.members, 1))
    increments = sspfire.Recorded(np.random.default_rng(0).permuted(signs, axis=0) / math.sqrt(steps))
    stepper = sspfire.StochasticStepper(equation, method, 1 / steps, increments, args.members)
    start = time.perf_counter()
    stepper.run(1)
    seconds = time.perf_counter() - start
    errors = [
        fd.assemble(abs(stepper.member(k) - leveque(problem.mesh)) * fd.dx(degree=6)) for k in range(args.members)
    ]
    return float(np.mean(errors)), seconds / args.members


sizes = [args.cells * 2**level for level in range(args.levels)]
figure = Figure(figsize=(9, 4.5), layout="constrained")
axes = figure.subplots()
print("| scheme |", *(f"{n}² |" for n in sizes), "\n|---" + "|---" * len(sizes) + "|")
for scheme in SCHEMES:
    name = f"DG{scheme[1]} {'quadrilaterals' if scheme[0] else 'triangles'}, {scheme[2]}"
    rows = np.array([error_and_seconds(n, *scheme) for n in sizes])
    print(f"| {name} |", *(f"{error:.4f} in {seconds:.2g} s |" for error, seconds in rows), flush=True)
    axes.loglog(rows[:, 1], rows[:, 0], ("s-" if scheme[0] else "^--"), label=name)
axes.set(xlabel="seconds a member", ylabel="L¹ error after one turn")
figure.legend(fontsize=8, loc="outside right center")
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "accuracy.png", dpi=100)
