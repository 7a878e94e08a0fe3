"""A dense band of gas slides through a thin one, and small random eddies decide where its billows roll up."""

from firedrake import *
from shared import flags

import sspfire

args = flags(__doc__, cells=96, members=8, until=2.0, diffusivity=2e-6)

mesh = PeriodicUnitSquareMesh(args.cells, args.cells, quadrilateral=True)
x, y = SpatialCoordinate(mesh)
V = FunctionSpace(mesh, "DG", 0)
q = Function(V * VectorFunctionSpace(mesh, "DG", 0) * V)
band = (1 + tanh((0.25 - abs(y - 0.5)) / 0.01)) / 2
density, velocity = 1 + band, as_vector([band - 0.5, 0.01 * sin(4 * pi * x)])
first = {
    "density": density,
    "momentum": density * velocity,
    "energy": 2.5 / 0.4 + density * dot(velocity, velocity) / 2,
}
for part, (name, value) in zip(q.subfunctions, first.items(), strict=True):
    part.interpolate(value).rename(name)

rho, m, E = split(q)
u, p = m / rho, 0.4 * (E - dot(m, m) / (2 * rho))
flux = [m, outer(m, u) + p * Identity(2), (E + p) * u]
eddies = sspfire.Eddies(args.diffusivity, length=0.125)
gas = sspfire.HyperbolicSystem(q, flux, eddies, positive={"density": rho, "pressure": p}, limiter="mp5")
stepper = sspfire.StochasticStepper(gas, sspfire.SSP104(), 0.02, sspfire.Normal(seed=0), args.members, substeps="auto")
stepper.run(args.until, outputs=[sspfire.ParaView(args.output / "kelvin_helmholtz.pvd", every=10)])

fields = [stepper.member(0), stepper.member(1), stepper.member(args.members - 1), stepper.mean()]
titles = ["the first member", "the second", "the last", "the mean"]
sspfire.plot_members(fields, args.output / "kelvin_helmholtz.png", titles=titles, part="density")
spread = stepper.variance()
sspfire.plot_members(spread, args.output / "kelvin_helmholtz_variance.png", titles=["the variance"], part="density")
PETSc.Sys.Print(stepper.report(), f"\nSee kelvin_helmholtz.pvd and the two pictures beside it in {args.output}/")
