"""A tide in a bay whose cells' widths differ by a factor of 30, in "local" substeps and in "auto"."""

import time

import firedrake as fd
import numpy as np
from common import flags

import sspfire

args = flags(__doc__, cells=100, hours=1.0)

times = np.arange(0, 3600 * args.hours + 1200, 600)
tide = sspfire.Series(times, np.sin(2 * np.pi * times / 44712))


def bay() -> fd.MeshGeometry:
    """Its cells shrink towards a harbour in the middle of one shore, so few of them are small."""
    mesh = fd.RectangleMesh(args.cells, args.cells // 2, 1, 1, originX=-1)
    x = mesh.coordinates.dat.data
    x *= 20_000 * (0.041 + 0.959 * np.abs(x).max(axis=1, keepdims=True))
    return mesh


def funnel() -> fd.MeshGeometry:
    """Its cells are squares in polar coordinates, so there are as many of each size."""
    mesh = fd.RectangleMesh(args.cells, args.cells // 2, np.log(30), np.log(30) / 2)
    growth, angle = mesh.coordinates.dat.data.T.copy()
    mesh.coordinates.dat.data[:] = (1000 * np.exp(growth) * [np.cos(angle), np.sin(angle)]).T
    return mesh


def timed(mesh: fd.MeshGeometry, members: int, method: sspfire.RungeKutta, substeps: str) -> tuple[float, np.ndarray]:
    """Return the seconds that the run takes after its first step, and its last depths."""
    (x, y), height = fd.SpatialCoordinate(mesh), fd.Constant(1.0)
    bed = -10 + 2 * fd.sin(x / 900) * fd.cos(y / 700)
    water = sspfire.ShallowWater(q := sspfire.still_water(mesh, bed), bed, manning=0.025, level={2: height * tide})
    parameters = {height: np.linspace(1, 1.5, members)}
    stepper = sspfire.StochasticStepper(water, method, 300, members=members, substeps=substeps, parameters=parameters)
    stepper.run(300)
    start = time.perf_counter()
    stepper.run(3600 * args.hours)
    return time.perf_counter() - start, q.sub(0).dat.data_ro


print(
    '| mesh | widths | members | "local" | over "auto" with SSP22 | with SSPs2(4) | difference |' + "\n|" + "---|" * 7
)
for make in bay, funnel:
    mesh = make()
    widths = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.CellVolume(mesh)).dat.data_ro ** 0.5
    for members in 1, 8:
        seconds, depths = timed(mesh, members, sspfire.SSP22(), "local")
        uniform = [timed(mesh, members, method, "auto") for method in (sspfire.SSP22(), sspfire.SSPs2(4))]
        gains = " | ".join(f"{taken / seconds:.1f}" for taken, _ in uniform)
        start = f"| {make.__name__} | 1 to {widths.max() / widths.min():.0f} | {members} | {seconds:.2f} s"
        print(f"{start} | {gains} | {1000 * np.abs(depths - uniform[0][1]).max():.1f} mm |", flush=True)
print("The target is 4.")
