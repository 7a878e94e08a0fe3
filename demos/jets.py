"""Rossby waves and jets: a forced, damped quasi-geostrophic flow in a channel."""

from firedrake import *
from shared import flags

import sspfire

args = flags(__doc__, cells=48, members=2, until=150.0, dt=0.0125)

mesh = PeriodicRectangleMesh(2 * args.cells, args.cells, 2, 1, direction="x", quadrilateral=True)
x, y = SpatialCoordinate(mesh)
planet = 120 * y
q = Function(FunctionSpace(mesh, "DG", 0), name="potential vorticity").interpolate(planet)

waves = [(Constant(k * pi), Constant(n * pi)) for k, n in [(6, 9), (9, 6), (10, 4), (8, 8), (4, 11)]]
stirring = [1.2 * wave(k * x) * sin(n * y) for k, n in waves for wave in (sin, cos)]
equation = sspfire.SALTEuler(
    q, background=planet, deformation_radius=0.5, source=0.01 * (planet - q), source_noise=stirring, diffusion=1e-5
)
stepper = sspfire.StochasticStepper(equation, sspfire.SSP33(), args.dt, sspfire.ThreePoint(seed=0), args.members)
stepper.run(args.until, outputs=[sspfire.ParaView(args.output / "jets.pvd", every=400)])

eastward = [Function(q.function_space()).interpolate(equation.velocity(stepper.member(k))[0]) for k in (0, 1)]
titles = ["eastward velocity of member 0", "and of member 1"]
sspfire.plot_members(eastward, args.output / "jets.png", titles=titles)
PETSc.Sys.Print(stepper.report(), f"\nSee jets.png and jets.pvd in {args.output}/")
