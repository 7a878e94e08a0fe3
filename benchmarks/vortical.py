"""Time the flows with active tracers against SALTEuler, on a torus with SSP33 and seven noise modes."""

import warnings
from typing import Any

import firedrake as fd
from common import Rotation, flags, seconds_a_call

import sspfire

args = flags(__doc__, cells=128, members=16, rounds=9)
warnings.filterwarnings("ignore", "Upwinding the noise")  # The steps are short, so that none needs substeps.
problem = Rotation(args.cells)
modes = problem.waves(7)
TWO_LAYERS = [[40, -40], [-10, 10]]


def step(model: Any, parts: int, substeps: str | None = None, **options: Any) -> Any:
    space = problem.q.function_space()
    q = fd.Function(fd.MixedFunctionSpace([space] * parts) if parts > 1 else space)
    for part in q.subfunctions:
        part.assign(problem.q)
    dt, increments = 0.02 / args.cells, sspfire.ThreePoint(0)
    equation = model(q, modes, **options)
    return sspfire.StochasticStepper(equation, sspfire.SSP33(), dt, increments, args.members, substeps=substeps).advance


print("| a step of | over one of | plain | with substeps | target |\n|---|---|---|---|---|")
seconds = []
for substeps in (None, "auto"):
    steps = {
        "`SALTEuler`": step(sspfire.SALTEuler, 1, substeps),
        "`SALTEuler` with a tracer": step(sspfire.SALTEuler, 2, substeps),
        "`Boussinesq`": step(sspfire.Boussinesq, 2, substeps),
        "`ThermalQG`": step(sspfire.ThermalQG, 2, substeps, bathymetry=fd.cos(2 * fd.pi * problem.x)),
        "`SurfaceQG`": step(sspfire.SurfaceQG, 1, substeps),
        "one layer": step(sspfire.LayeredQG, 1, substeps, stretching=[[40]]),
        "two layers": step(sspfire.LayeredQG, 2, substeps, stretching=TWO_LAYERS),
        "two layers with beta, shear and drag": step(
            sspfire.LayeredQG, 2, substeps, stretching=TWO_LAYERS, beta=1, mean_flow=[0.1, 0], drag=0.1
        ),
    }
    seconds.append(seconds_a_call(steps, args.rounds))
for above, below, target in [
    ("`Boussinesq`", "`SALTEuler` with a tracer", "≤ 1.3"),
    ("`ThermalQG`", "`SALTEuler` with a tracer", "≤ 1.3"),
    ("`SurfaceQG`", "`SALTEuler`", "none"),
    ("two layers", "one layer", "≤ 2.3"),
    ("two layers with beta, shear and drag", "two layers", "none"),
]:
    plain, divided = (each[above] / each[below] for each in seconds)
    print(f"| {above} | {below} | {plain:.3g} | {divided:.3g} | {target} |")
