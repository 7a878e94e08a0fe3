"""A tide in a bay whose cells' widths differ by a factor of 30, in "local" substeps and in "auto"."""

import time

import firedrake as fd
import numpy as np
from common import flags

import sspfire

args = flags(__doc__, cells=100, hours=1.0)

# Squares in polar coordinates keep their shape, and grow from a harbour to the open sea.
mesh = fd.RectangleMesh(args.cells, args.cells // 2, np.log(30), np.log(30) / 2)
growth, angle = mesh.coordinates.dat.data.T.copy()
mesh.coordinates.dat.data[:] = (1000 * np.exp(growth) * [np.cos(angle), np.sin(angle)]).T
x, y = fd.SpatialCoordinate(mesh)
bed = -10 + 2 * fd.sin(x / 900) * fd.cos(y / 700)
times = np.arange(0, 3600 * args.hours + 1200, 600)
tide = sspfire.Series(times, np.sin(2 * np.pi * times / 44712))

print("| members | method | \"auto\" | \"local\" | speed-up | greatest difference in level |\n|---|---|---|---|---|---|")
for members, method in (1, sspfire.SSP22()), (1, sspfire.SSPs2(4)), (8, sspfire.SSP22()), (8, sspfire.SSPs2(4)):
    seconds, depths = {}, {}
    for substeps in "auto", "local":
        height = fd.Constant(1.0)
        water = sspfire.ShallowWater(q := sspfire.still_water(mesh, bed), bed, manning=0.025, level={2: height * tide})
        parameters = {height: np.linspace(1, 1.5, members)}
        stepper = sspfire.StochasticStepper(water, method, 300, members=members, substeps=substeps, parameters=parameters)
        stepper.run(300)
        start = time.perf_counter()
        stepper.run(3600 * args.hours)
        seconds[substeps], depths[substeps] = time.perf_counter() - start, q.sub(0).dat.data_ro
    taken = " | ".join(f"{each:.2f} s" for each in seconds.values())
    gain, difference = seconds["auto"] / seconds["local"], np.abs(depths["auto"] - depths["local"]).max()
    print(f"| {members} | {method!r} | {taken} | {gain:.1f} | {1000 * difference:.1f} mm |", flush=True)
print("The target is 4.")
