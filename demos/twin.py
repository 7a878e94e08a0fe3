"""A twin experiment for Euler flow: one run is the truth, and a particle filter sees its velocity at 36 gauges."""

import numpy as np
from firedrake import *
from shared import flags

import sspfire

args = flags(__doc__, cells=32, members=32, until=8.0, dt=0.125, every=0.5, local=False)

mesh = PeriodicUnitSquareMesh(args.cells, args.cells, quadrilateral=True)
x, y = SpatialCoordinate(mesh)
pattern = sin(2 * pi * x + 1) * sin(2 * pi * y) + sin(2 * pi * y + 2) / 2
q = Function(FunctionSpace(mesh, "DG", 0), name="vorticity").interpolate(conditional(pattern > 0, 1.0, 0.0))
equation = sspfire.SALTEuler(q, sspfire.smooth_modes(mesh, 12, length=0.1, diffusivity=5e-4))
truth, unaided, stepper = (
    sspfire.StochasticStepper(equation, sspfire.SSP104(), args.dt, sspfire.ThreePoint(seed), members, substeps="auto")
    for seed, members in [(1, 1), (0, args.members), (0, args.members)]
)

gauges, sigma = (np.indices((6, 6)).reshape(2, -1).T + 0.4) / 6, 0.002
reader, random, observations = PointEvaluator(mesh, gauges), np.random.default_rng(0), []
for t in np.arange(args.every, args.until + args.every / 2, args.every):
    truth.run(t)
    seen = reader.evaluate(equation.velocity(truth.member(0))) + random.normal(0, sigma, gauges.shape)
    observations.append(sspfire.Observation(t, gauges, seen, sigma, of="velocity"))

tracker = sspfire.LocalFilter(stepper, 0.15, keep_mass=True) if args.local else sspfire.TemperedFilter(stepper)
tracker.run(observations, outputs=[sspfire.ParaView(args.output / "twin.pvd", every=4)])
unaided.run(stepper.t)

fields = [truth.member(0), stepper.mean(), unaided.mean()]
errors = [errornorm(fields[0], mean) for mean in fields[1:]]
titles = ["the truth", f"with data: error {errors[0]:.3f}", f"without: error {errors[1]:.3f}"]
sspfire.plot_members(fields, args.output / "twin.png", bounds=(0, 1), titles=titles)
tracker.diagnostics.plot(args.output / "twin_scores.png")
PETSc.Sys.Print(stepper.report(), f"\nSee twin.png, twin_scores.png and twin.pvd in {args.output}/")
