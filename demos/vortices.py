"""A pair of vortices finds its way among islands, each of which keeps its circulation."""

from pathlib import Path

from firedrake import *
from shared import flags

import sspfire

args = flags(__doc__, degree=1, members=4, until=14.0, dt=0.05)

mesh = sspfire.read_mesh(Path(__file__).parents[1] / "meshes" / "islands.msh")
x, y = SpatialCoordinate(mesh)
q = Function(FunctionSpace(mesh, "DG", args.degree), name="vorticity")
q.interpolate(8 * sum(sign * exp(-((x + 0.62) ** 2 + (y + 0.22 - 0.09 * sign) ** 2) / 0.08**2) for sign in (1, -1)))

# No noise may cross a shore, so each mode's stream function is taken down to zero there.
streams = FunctionSpace(mesh, "CG", 1)
shelf, u, v = Function(streams), TrialFunction(streams), TestFunction(streams)
solve((inner(grad(u), grad(v)) / 100 + u * v) * dx == v * dx, shelf, bcs=DirichletBC(streams, 0, "on_boundary"))
modes = [2e-3 * shelf * sin(float(j) * x) * cos(float(k) * y) for j in (3, 6) for k in (3, 6)]

equation = sspfire.SALTEuler(q, modes, circulation={"east island": 0.05})
stepper = sspfire.StochasticStepper(
    equation, sspfire.SSP104(), args.dt, sspfire.TwoPoint(seed=0), args.members, substeps="auto"
)

history = sspfire.History(energy=lambda _: equation.energy())
stepper.run(args.until, outputs=[history, sspfire.ParaView(args.output / "vortices.pvd", every=15)])
history.save(args.output / "vortices.csv")
sspfire.plot_members(stepper, args.output / "vortices.png", history=history)
PETSc.Sys.Print(stepper.report(), f"\nSee vortices.png, vortices.pvd and vortices.csv in {args.output}/")
