"""Time a stage on the sphere against one on a plane, and smooth_modes against making its mesh."""

import os
import time
from collections.abc import Callable

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import firedrake as fd
import numpy as np
from common import flags, seconds_a_call

import sspfire

args = flags(__doc__, level=5, cells=100_000, rounds=9)


def transport(mesh: fd.MeshGeometry, degree: int) -> Callable[[], None]:
    x = fd.SpatialCoordinate(mesh)
    q = fd.Function(fd.FunctionSpace(mesh, "DG", degree)).interpolate(fd.sin(5 * x[0]) * fd.cos(4 * x[1]))
    drift, noise = map(sspfire.stream_velocity, sspfire.smooth_modes(mesh, 2, length=1, diffusivity=0.01))
    equation = sspfire.Transport(q, drift, [noise])
    return sspfire.StochasticStepper(equation, sspfire.SSP104(), 1e-3, sspfire.TwoPoint(0), 16).advance


def crooked_square(across: int, up: int) -> fd.MeshGeometry:
    mesh = fd.UnitSquareMesh(across, up)
    points = mesh.coordinates.dat.data
    points += np.random.default_rng(0).uniform(-0.2, 0.2, points.shape) / [across, up] * (points % 1 > 0)
    return mesh


def row(what: str, target: float, measured: float, baseline: float) -> None:
    print(f"| {what} | {measured / baseline:.2f} | ≤ {target} | {measured:.3g} against {baseline:.3g} s |", flush=True)


def modes_and_mesh(make: Callable[[], fd.MeshGeometry]) -> tuple[float, float]:
    start = time.perf_counter()
    mesh = make()
    made = time.perf_counter()
    sspfire.smooth_modes(mesh, 50, length=0.1, diffusivity=1)
    return time.perf_counter() - made, made - start


print("| | measured | target | time |\n|---|---|---|---|")
sphere, plane = fd.UnitIcosahedralSphereMesh(args.level), crooked_square(5 * 2 ** (args.level - 1), 4 * 2**args.level)
for degree in (0, 1):
    seconds = seconds_a_call({"sphere": transport(sphere, degree), "plane": transport(plane, degree)}, args.rounds)
    row(f"DG{degree}, 16 members: a step on a sphere over one on as many crooked triangles", 1.2, *seconds.values())

side = round(args.cells**0.5)
MESHES = {
    "a square of triangles": lambda n: fd.UnitSquareMesh(round(n / 2**0.5), round(n / 2**0.5)),
    "a torus of quadrilaterals": lambda n: fd.PeriodicUnitSquareMesh(n, n, quadrilateral=True),
    "a cubed sphere": lambda n: fd.UnitCubedSphereMesh(round(np.log2(n / 6**0.5))),
}
for name, make in MESHES.items():
    modes_and_mesh(lambda make=make: make(24))  # compiles the kernels
    row(f"50 modes over making the mesh, {name}", 10, *modes_and_mesh(lambda make=make: make(side)))
