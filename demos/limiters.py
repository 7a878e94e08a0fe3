"""A step and a smooth hill go once round a periodic line, under each limiter."""

from firedrake import *
from matplotlib.figure import Figure
from shared import flags

import sspfire

args = flags(__doc__, cells=64)

mesh = PeriodicUnitIntervalMesh(args.cells)
(x,) = SpatialCoordinate(mesh)
first = Function(FunctionSpace(mesh, "DG", 0))
first.interpolate(conditional(abs(x - 0.25) < 0.125, 1, 0) + 0.7 * exp(-(((x - 0.7) / 0.06) ** 2)))
centres = [[(k + 0.5) / args.cells] for k in range(args.cells)]
exact = PointEvaluator(mesh, centres).evaluate(first)

figure = Figure(figsize=(10, 2.8), layout="constrained")
for axes, limiter in zip(figure.subplots(ncols=4, sharey=True), [None, "neighbourhood", "koren", "range"], strict=True):
    equation = sspfire.Transport(first.copy(deepcopy=True), as_vector([1]), limiter=limiter)
    stepper = sspfire.StochasticStepper(equation, sspfire.SSP104(), dt=1 / args.cells, on_violation="record")
    stepper.run(until=1)
    axes.axhspan(0, 1, color="0.94")
    axes.plot(centres, exact, color="0.5", linewidth=1, label="exact")
    axes.plot(centres, stepper.at(centres), ".-", markersize=4, linewidth=1, label="computed")
    axes.set(title=f'limiter="{limiter}"' if limiter else "limiter=None", xlabel="x")
axes.legend(loc="upper right", fontsize="small")
if COMM_WORLD.rank == 0:
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "limiters.png", dpi=110)
PETSc.Sys.Print(stepper.report(), f"\nSee limiters.png in {args.output}/")
