"""Example 1c of the paper: LeVeque's three bodies make one turn, shaken by transport noise."""

from firedrake import *
from shared import flags, leveque

import sspfire

args = flags(__doc__, cells=128, members=16, until=1.0)

mesh = PeriodicUnitSquareMesh(args.cells, args.cells, quadrilateral=True)
x, y = SpatialCoordinate(mesh)
q = Function(FunctionSpace(mesh, "DG", 0), name="q").interpolate(leveque(mesh))

streams = FunctionSpace(mesh, "CG", 1)
rotation = Function(streams).interpolate(-pi * ((x - 0.5) ** 2 + (y - 0.5) ** 2))
shaking = Function(streams).interpolate(pi / 5 * x * (x - 1) * y * (y - 1))

equation = sspfire.Transport(q, curl(rotation), noise=[curl(shaking)])
dt = 1 / (4 * args.cells)
stepper = sspfire.StochasticStepper(equation, sspfire.SSP104(), dt, sspfire.ThreePoint(seed=0), members=args.members)

history = sspfire.History()
stepper.run(args.until, outputs=[history, sspfire.ParaView(args.output / "advection.pvd", every=32)])
sspfire.plot_members(stepper, args.output / "advection.png", history=history)
PETSc.Sys.Print(stepper.report(), f"\nSee advection.png and advection.pvd in {args.output}/")
