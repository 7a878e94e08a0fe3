"""A patch of tracer is stirred round islands, on an unstructured Gmsh mesh. --degree is 0 or 1."""

from pathlib import Path
from typing import Any

from firedrake import *
from shared import flags

import sspfire

args = flags(__doc__, degree=1, members=9, until=2.0, dt=0.01)

mesh = sspfire.read_mesh(Path(__file__).parents[1] / "meshes" / "islands.msh")
x, y = SpatialCoordinate(mesh)
q = Function(FunctionSpace(mesh, "DG", args.degree), name="tracer")
q.interpolate(conditional((x - 0.1) ** 2 + (y + 0.1) ** 2 < 0.35**2, 1.0, 0.0))


def stream_function(vorticity: Any) -> Function:
    """Zero on every shore, so that its curl runs along them."""
    space = FunctionSpace(mesh, "CG", 1)
    psi, u, v = Function(space), TrialFunction(space), TestFunction(space)
    solve(inner(grad(u), grad(v)) * dx == vorticity * v * dx, psi, bcs=DirichletBC(space, 0, "on_boundary"))
    return psi


current = stream_function(4 * x + 2)
eddies = [stream_function(0.6 * sin(Constant(k) * x) * cos(Constant(10 - k) * y)) for k in (3, 5, 7)]

equation = sspfire.Transport(q, curl(current), noise=[curl(eddy) for eddy in eddies])
stepper = sspfire.StochasticStepper(
    equation, sspfire.SSP104(), args.dt, sspfire.TwoPoint(seed=0), args.members, substeps="auto"
)

history = sspfire.History()
stepper.run(args.until, outputs=[history, sspfire.ParaView(args.output / "islands.pvd", every=20)])
sspfire.plot_members(stepper, args.output / "islands.png", history=history)
PETSc.Sys.Print(stepper.report(), f"\nSee islands.png and islands.pvd in {args.output}/")
