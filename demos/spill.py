"""Track a spill in a bay from a table of buoys, and map the risk two hours after their last report."""

from pathlib import Path

from firedrake import *
from shared import bay_current, flags

import sspfire

args = flags(__doc__, degree=0, members=32, until=26 * 3600.0, dt=180.0, buoys=Path(__file__).with_name("buoys.csv"))

mesh = sspfire.read_mesh(Path(__file__).parents[1] / "meshes" / "bay.msh")
x, y = SpatialCoordinate(mesh)
depth = Function(FunctionSpace(mesh, "CG", 1), name="depth").interpolate(20 - 16 * y / 7000)
eddies = sspfire.smooth_modes(mesh, 24, length=600, diffusivity=2 * 12**2)  # 2 m²/s where it is 12 m deep

q = Function(FunctionSpace(mesh, "DG", args.degree), name="oil")
leak = exp(-((x - 4300) ** 2 + (y - 4300) ** 2) / 300**2) / 1200
oil = sspfire.Transport(
    q,
    bay_current(depth),
    noise=[curl(psi) / depth for psi in eddies],
    weight=depth,
    diffusion=2.0,
    source=leak * (1 - q) - q / 86400,
    walls=["coast", "offshore"],
    inflow={"west": 0},
    divergence="remove",
)
stepper = sspfire.StochasticStepper(
    oil, sspfire.SSP104(), args.dt, sspfire.TwoPoint(seed=0), args.members, substeps="auto"
)
observations = sspfire.read_observations(args.buoys, sigma=0.05, start="2026-03-01T00:00Z")
tracker, paraview = sspfire.LocalFilter(stepper, radius=900), sspfire.ParaView(args.output / "spill.pvd", every=20)
tracker.run([each for each in observations if each.t <= args.until], outputs=[paraview])
stepper.run(args.until, outputs=[paraview])

maps = [stepper.mean(), stepper.quantile(0.95), stepper.probability(above=0.1), stepper.probability(above=0.3)]
titles = ["the mean", "the 95% quantile", "the chance of more than 0.1", "and of more than 0.3"]
sspfire.plot_members(maps, args.output / "spill.png", bounds=(0, 1), titles=titles)
tracker.diagnostics.plot(args.output / "spill_scores.png")
PETSc.Sys.Print(stepper.report(), f"\nSee spill.png, spill_scores.png and spill.pvd in {args.output}/")
