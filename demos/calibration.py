"""Calibrate a coarse model's noise on a fine run, and score its forecast of a later time."""

from firedrake import *
from shared import flags

import sspfire

args = flags(__doc__, cells=32, members=32, spin_up=50.0, training=75.0, lead=5.0)
dt = 4 / args.cells


def gyres(mesh, noise=()):
    x, y = SpatialCoordinate(mesh)
    q = Function(FunctionSpace(mesh, "DG", 0), name="vorticity").interpolate(sin(8 * pi * x) * sin(7 * pi * y + x))
    return sspfire.SALTEuler(q, noise, source=0.1 * sin(8 * pi * x) - 0.01 * q, limiter="range")


fine_mesh, mesh = (UnitSquareMesh(n, n, quadrilateral=True) for n in (4 * args.cells, args.cells))
fine = sspfire.StochasticStepper(gyres(fine_mesh), sspfire.SSP33(), dt / 4, substeps="auto")
unresolved, start = sspfire.Unresolved(gyres(mesh), every=8), args.spin_up + args.training
fine.run(args.spin_up)
fine.run(start, [unresolved])
noise = unresolved.noise(variance=0.9, lead=args.lead)
noise.save(args.output / "noise.npz")
fine.run(start + args.lead, [unresolved])  # The noise has not seen these times.

coarse = gyres(mesh, noise.modes)
coarse.q.assign(unresolved.truth.at(start))
stepper = sspfire.StochasticStepper(coarse, sspfire.SSP33(), dt, sspfire.Normal(seed=0), args.members, substeps="auto")
scores = sspfire.Scores(unresolved.truth, every=2, of="velocity", offset=start)
stepper.run(args.lead, [scores])
scores.plot(args.output / "calibration.png")
PETSc.Sys.Print(
    f"{noise}\nSpread over error: {scores.spread[-1] / scores.error[-1]:.2f}. See {args.output}/calibration.png"
)
