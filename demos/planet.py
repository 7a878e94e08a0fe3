"""Barotropic flow on the Earth, in metres and seconds: a jet breaks into eddies, stirred by smooth random modes."""

from firedrake import *
from shared import flags

import sspfire

RADIUS, SPIN, DAY = 6.371e6, 7.292e-5, 86400.0
args = flags(__doc__, level=5, degree=0, members=8, until=8 * DAY, dt=900.0)

mesh = IcosahedralSphereMesh(RADIUS, args.level)
x = SpatialCoordinate(mesh)
latitude = asin(x[2] / sqrt(dot(x, x)))
planet = 2 * SPIN * sin(latitude)

# An eastward jet of 70 m/s at 45 degrees north, and its vorticity.
across = (latitude - pi / 4) / 0.12
jet = 70 * exp(-(across**2)) * (2 * across / 0.12 + tan(latitude)) / RADIUS
q = Function(FunctionSpace(mesh, "DG", args.degree), name="absolute vorticity").interpolate(planet + jet)

modes = sspfire.smooth_modes(mesh, 48, length=1e6, diffusivity=2e4)
equation = sspfire.SALTEuler(q, modes, background=planet)
stepper = sspfire.StochasticStepper(
    equation, sspfire.SSP104(), args.dt, sspfire.TwoPoint(seed=0), args.members, substeps="auto"
)
stepper.run(args.until, outputs=[sspfire.ParaView(args.output / "planet.pvd", every=24)])

shown = [stepper.member(0) - planet, stepper.member(1) - planet, stepper.mean() - planet, sqrt(abs(stepper.variance()))]
maps = [Function(q.function_space()).interpolate(DAY * field) for field in shown]
titles = ["relative vorticity of member 0, in 1/day", "of member 1", "the mean", "the spread"]
sspfire.plot_members(maps, args.output / "planet.png", titles=titles)
PETSc.Sys.Print(stepper.report(), f"\nSee planet.png and planet.pvd in {args.output}/")
