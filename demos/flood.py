"""A river bursts its banks in a made-up town. Friction and the flood's peak are uncertain, so it maps a chance."""

import numpy as np
from firedrake import *
from shared import flags

import sspfire

args = flags(__doc__, cells=120, members=16, hours=1.0)
until = 3600 * args.hours

mesh = RectangleMesh(args.cells, args.cells * 2 // 3, 720, 480, quadrilateral=True)
x, y = SpatialCoordinate(mesh)
from_river = y - 170 - 55 * sin(x / 105)
valley = 0.002 * (720 - x) + 0.007 * abs(from_river) + 0.25 * sin(x / 60) * cos(y / 45)
channel = 2.2 * exp(-((from_river / 17) ** 4))
in_town = And(And(abs(x - 384) < 240, y < 432), from_river > 45)
is_building = And(in_town, And(cos(2 * pi * x / 48) < 0.2, cos(2 * pi * y / 48) < 0.2))
bed = valley - channel + conditional(is_building, 8, 0)

friction, peak = Constant(0.035), Constant(200.0)
hydrograph = sspfire.Series([0, 0.35 * until, until], [0.1, 1, 0.2])
q = sspfire.still_water(mesh, bed, level=-10)  # all is dry at first
water = sspfire.ShallowWater(
    q, bed, manning=friction * conditional(in_town, 1.5, 1), discharge={1: peak * hydrograph}, level={2: None}
)
draws = np.random.default_rng(0).normal(size=(2, args.members))
parameters = {friction: 0.035 * np.exp(0.25 * draws[0]), peak: 200 * np.exp(0.4 * draws[1])}
stepper = sspfire.StochasticStepper(
    water, sspfire.SSPs2(4), 10.0, members=args.members, parameters=parameters, substeps="auto"
)

flooded = sspfire.Exposure(above=0.1, part="depth")
stepper.run(until, outputs=[flooded, sspfire.ParaView(args.output / "flood.pvd", every=30)])
sspfire.plot_map(flooded.probability(), args.output / "flood.png", title="The chance of over 10 cm of water")
sspfire.plot_map(flooded.arrival(), args.output / "flood_arrival.png", title="Seconds until half the members flood")
PETSc.Sys.Print(stepper.report(), f"\nSee flood.png, flood_arrival.png and flood.pvd in {args.output}/")
