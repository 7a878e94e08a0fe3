"""Example 1e: Burgers' equation with deforming transport noise, by operator splitting.

--substeps is the number of noise steps in the method. From 9 on, no member needs its step divided.
"""

from firedrake import *
from shared import flags, leveque

import sspfire

args = flags(__doc__, cells=128, members=16, until=1 / 6, substeps=4)

mesh = PeriodicUnitSquareMesh(args.cells, args.cells, quadrilateral=True)
x, y = SpatialCoordinate(mesh)
q = Function(FunctionSpace(mesh, "DG", 0), name="q").interpolate(leveque(mesh))
eddies = Function(FunctionSpace(mesh, "CG", 1)).interpolate(sin(8 * pi * x) * sin(8 * pi * y) / 32)

equation = sspfire.ConservationLaw(q, as_vector([q**2 / 2, q**2 / 2]), noise=[q * curl(eddies)], riemann="godunov")
method = sspfire.SequentialSplitting(1, args.substeps)
dt = 1 / (12 * args.cells)
stepper = sspfire.StochasticStepper(equation, method, dt, sspfire.ThreePoint(seed=0), args.members, substeps="auto")

history = sspfire.History()
stepper.run(args.until, outputs=[history, sspfire.ParaView(args.output / "splitting.pvd", every=32)])
sspfire.plot_members(stepper, args.output / "splitting.png", history=history)
PETSc.Sys.Print(stepper.report(), f"\nSee splitting.png and splitting.pvd in {args.output}/")
