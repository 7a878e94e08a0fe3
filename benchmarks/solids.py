"""What a solid cell costs beside a flat one of the same degree, and how time and memory grow with the cells."""

import math
from typing import Any

import firedrake as fd
from common import flags, resident_bytes, seconds_a_call
from firedrake import as_vector, curl, pi, sin

import sspfire

args = flags(__doc__, cells=30000, members=16, rounds=5, most_cells=0)
# For each kind of cell: how many fill a box, the mesh with n boxes along each side, and the flat kind to compare with.
KINDS: dict[str, tuple[int, Any, str]] = {
    "triangles": (2, lambda n: fd.UnitSquareMesh(n, n), ""),
    "quadrilaterals": (1, lambda n: crooked(fd.UnitSquareMesh(n, n, quadrilateral=True)), ""),
    "tetrahedra": (6, lambda n: fd.UnitCubeMesh(n, n, n), "triangles"),
    "prisms": (2, lambda n: fd.ExtrudedMesh(fd.UnitSquareMesh(n, n), n), "triangles"),
    "hexahedra": (1, lambda n: fd.UnitCubeMesh(n, n, n, hexahedral=True), "quadrilaterals"),
}


def crooked(mesh: Any) -> Any:
    """Return the mesh with uneven rows, since an even grid has a faster path that solids lack."""
    x = mesh.coordinates.dat.data
    x[:, 0] += x[:, 0] * (1 - x[:, 0]) * x[:, 1] / 10
    return mesh


def stepper_on(kind: str, degree: int, cells: int) -> tuple[Any, int]:
    """Return a stepper for a stirred ball, and its number of cells."""
    per_box, make, flat = KINDS[kind]
    dimension = 3 if flat else 2
    n = round((cells / per_box) ** (1 / dimension))
    x = fd.SpatialCoordinate(mesh := make(n))
    q = fd.Function(fd.FunctionSpace(mesh, "DG", degree)).interpolate(fd.exp(-20 * sum((c - 0.4) ** 2 for c in x)))
    psi = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(math.prod(sin(pi * c) for c in x))
    velocity = curl(as_vector([psi, psi / 2, -psi]) if flat else psi)
    law = sspfire.Transport(q, velocity, [velocity / 20])
    stepper = sspfire.StochasticStepper(law, sspfire.SSP104(), "safe", sspfire.ThreePoint(0), args.members)
    return stepper, per_box * n**dimension


def nanoseconds(steppers: dict[str, tuple[Any, int]]) -> dict[str, float]:
    """Return the time of one stage, for one cell and one member."""
    calls = {name: stepper.advance for name, (stepper, _) in steppers.items()}
    seconds = seconds_a_call(calls, args.rounds)
    return {name: 1e8 * seconds[name] / cells / args.members for name, (_, cells) in steppers.items()}


for degree in () if args.most_cells else (0, 1):
    times = nanoseconds({kind: stepper_on(kind, degree, args.cells) for kind in KINDS})
    for kind, (*_, flat) in KINDS.items():
        ratio = f", {times[kind] / times[flat]:.2f} times {flat}" if flat else ""
        print(f"DG{degree} {kind}: {times[kind]:.2f} ns{ratio}", flush=True)

for cells in (args.cells, args.most_cells) if args.most_cells else ():
    before = resident_bytes()
    stepper, count = stepper_on("tetrahedra", 0, cells)
    cost = nanoseconds({"": (stepper, count)})[""]
    print(f"{count} tetrahedra: {cost:.2f} ns, and {(resident_bytes() - before) / count:.0f} bytes a cell", flush=True)
    del stepper
