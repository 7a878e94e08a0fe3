"""A buoyant outfall and settling mud in the made-up bay, in terrain-following layers, with a vertical section."""

import made_up_bay
import numpy as np
from firedrake import *
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from shared import flags

import sspfire

args = flags(__doc__, layers=10, members=4, hours=12.0)

if COMM_WORLD.rank == 0:
    made_up_bay.write(args.output / "layered_bay.nc", layers=12)
COMM_WORLD.barrier()
bay = sspfire.read_flow(args.output / "layered_bay.nc", layers=args.layers)


def in_channel(east: np.ndarray | float) -> tuple:
    """Return the mesh's coordinates of the places in the bay's channel that lie so many kilometres east."""
    return bay.xy(3 + east / 65.5, 54 + (6 + 1.3 * np.sin((east - 4.5) / 2.3)) / 111.3)


q = bay.tracer("effluent", "mud")
releases = [
    sspfire.Release(in_channel(8.0), rate=1, depth=7, radius=200, part="effluent"),  # kg/s, from a pipe near the bed
    sspfire.Release(in_channel(10.5), rate=5, depth=(0, 1), radius=200, part="mud"),  # from a dredger's overflow
]
sinking = Constant(0.0)
equation = sspfire.Transport(q, bay, sspfire.Eddies(2, 600), releases=releases, settling=[-2e-3, sinking], deposit=True)
speeds = np.geomspace(2e-4, 1e-3, args.members)  # m/s, since the grain size is uncertain
stepper = sspfire.StochasticStepper(
    equation, sspfire.SSP104(), 600, sspfire.Normal(seed=0), args.members, parameters={sinking: speeds}, substeps="auto"
)
at_surface = sspfire.Exposure(above=1e-3, part="effluent", layer="surface")
until = 3600 * args.hours
stepper.run(
    until, [at_surface, sspfire.NetCDF(args.output / "layers.nc", 6), sspfire.ParaView(args.output / "layers.pvd", 6)]
)
sspfire.plot_map(at_surface.probability(), args.output / "layers_surface.png")
sspfire.plot_map(stepper.deposited().sub(1), args.output / "layers_bed.png", log=True)

east, sigma = np.linspace(3, 14, 220), (np.arange(args.layers) + 0.5) / args.layers - 1
places = np.array([(x, y, level) for level in sigma for x, y in zip(*in_channel(east), strict=True)])
section = stepper.at(places).mean(axis=2).reshape(args.layers, len(east), 2)
depth = Function(FunctionSpace(bay.mesh, "DG", 0)).interpolate(bay.depth)
depths = PointEvaluator(bay.flat_mesh, places[: len(east), :2]).evaluate(bay.surface(depth))

figure = Figure(figsize=(8, 5), layout="constrained")
edges = np.linspace(1, 0, args.layers + 1)[:, None] * depths
for k, (axes, name) in enumerate(zip(figure.subplots(2, sharex=True), ("effluent", "mud"), strict=True)):
    greatest = section[..., k].max()
    values = section[:, 1:, k].clip(greatest / 1000)
    drawn = axes.pcolormesh(east + 0 * edges, edges, values, norm=LogNorm(greatest / 1000, greatest), cmap="YlGnBu")
    axes.set(ylim=(depths.max(), 0), ylabel="depth (m)", title=f"mean {name} along the channel", facecolor="tan")
    figure.colorbar(drawn, label="kg/m³")
axes.set_xlabel("km east")
if COMM_WORLD.rank == 0:
    figure.savefig(args.output / "layers.png", dpi=110)
PETSc.Sys.Print(bay, "\n", stepper.report(), f"\nSee layers.png, layers.nc and layers.pvd in {args.output}/", sep="")
