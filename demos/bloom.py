"""A plankton bloom, stirred by stochastic Euler flow. Nutrient, phytoplankton and zooplankton only trade mass."""

from firedrake import *
from shared import flags

import sspfire

args = flags(__doc__, cells=96, members=4, until=3.5)

mesh = PeriodicUnitSquareMesh(args.cells, args.cells, quadrilateral=True)
x, y = SpatialCoordinate(mesh)
q = Function(MixedFunctionSpace([FunctionSpace(mesh, "DG", 0)] * 4), name="q")
eddies = 3 * (sin(2 * pi * x) * sin(4 * pi * y) + cos(4 * pi * x + 1) * sin(2 * pi * y) / 2)
upwelling = 0.05 + 2 * exp(-(((y - 0.5) / 0.1) ** 2))
initial = {"vorticity": eddies, "nutrient": upwelling, "phytoplankton": Constant(0.02), "zooplankton": Constant(0.02)}
for part, (name, value) in zip(q.subfunctions, initial.items(), strict=True):
    part.interpolate(value).rename(name)

_, N, P, Z = split(q)
light = sspfire.Series([0, 0.5], [0.2, 1.8], period=1)  # night and day
uptake, grazing = 1.2 * light * N / (0.3 + N) * P, 1.5 * (1 - exp(-P)) * Z
rates = [0, 0.1 * P + 0.2 * Z + 0.3 * grazing - uptake, uptake - grazing - 0.1 * P, 0.7 * grazing - 0.2 * Z]
equation = sspfire.SALTEuler(q, sspfire.Eddies(2e-4, length=0.1), limiter="range", source=rates)
stepper = sspfire.StochasticStepper(equation, sspfire.SSP104(), 0.05, sspfire.Normal(0), args.members, substeps="auto")
stepper.run(args.until, outputs=[sspfire.ParaView(args.output / "bloom.pvd", every=20)])

sspfire.plot_members(stepper, args.output / "bloom.png")
PETSc.Sys.Print(stepper.report(), f"\nSee bloom.png and bloom.pvd in {args.output}/")
