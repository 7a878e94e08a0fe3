"""A river bursts its banks in a made-up town. Friction and the flood's peak are uncertain, so it maps a chance."""

import made_up_town
import numpy as np
from firedrake import *
from shared import flags

import sspfire

args = flags(__doc__, cells=120, members=16, hours=1.0)
until, folder = 3600 * args.hours, args.output
if COMM_WORLD.rank == 0:
    made_up_town.write(folder)
COMM_WORLD.barrier()

land = sspfire.read_terrain(folder / "terrain.tif", cell=720 / args.cells, buildings=folder / "houses.geojson")
friction, size = Constant(0.035), Constant(1.0)
q = sspfire.still_water(land.mesh, land.bed, None)  # all is dry at first
water = sspfire.ShallowWater(
    q,
    land.bed,
    manning=friction,
    discharge={"west": size * sspfire.read_series(folder / "flow.csv")},  # m^3/s
    level={"east": "normal"},
    levees=[(folder / "levee.geojson", 12.9)],  # its crest, in m
    infiltration=20 / 3.6e6,  # 20 mm an hour
)
draws = np.random.default_rng(0).normal(size=(2, args.members))
parameters = {friction: 0.035 * np.exp(0.25 * draws[0]), size: np.exp(0.4 * draws[1])}
stepper = sspfire.StochasticStepper(
    water, sspfire.SSPs2(4), dt=10.0, members=args.members, parameters=parameters, substeps="auto"
)

flooded = sspfire.Exposure(above=0.1, part="depth")
stepper.run(until, outputs=[flooded, sspfire.ParaView(folder / "flood.pvd", every=30)])
sspfire.plot_map(
    flooded.probability(), folder / "flood.png", title="The chance of over 10 cm of water", background=land
)
sspfire.plot_map(flooded.peak(), folder / "flood_depth.png", levels=[0.1, 0.25, 0.5, 1, 2], background=land)
sspfire.plot_map(flooded.arrival(), folder / "flood_arrival.png", title="When half the members have flooded")
sspfire.export_map(flooded.peak(), folder / "flood_depth.tif")
PETSc.Sys.Print(stepper.report(), f"\nSee flood.png, flood_depth.png, flood_depth.tif and flood.pvd in {folder}/")
