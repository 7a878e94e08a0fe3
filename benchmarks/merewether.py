"""The Merewether flood in sspfire and in ANUGA's DE0, each on one core and the same triangles, against the survey.

The folder has terrain.asc, area.geojson, houses.geojson, road.geojson and survey.csv. Times leave out the set-up.
"""

import argparse
from pathlib import Path

import firedrake as fd
import numpy as np
from anuga_rival import IS_INSTALLED, RIVAL, Run, domain_on, race

import sspfire
from sspfire.mesh.internals import mesh_from_cells

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--cell", type=float, default=3, help="the width of the squares, which are cut in two")
parser.add_argument("--rounds", type=int, default=1)
args = parser.parse_args()

FLOW, RADIUS, END = 19.7, 10, 1000
folder = args.folder
shapes = {"area": folder / "area.geojson", "buildings": folder / "houses.geojson"}
land = sspfire.read_terrain(folder / "terrain.asc", cell=args.cell, **shapes)
survey = np.loadtxt(folder / "survey.csv", delimiter=",", skiprows=1)
origin = land.mesh.coordinates.dat.data_ro.min(axis=0)
inlet, gauges = (382265, 6354280) - origin, survey[:, :2] - origin

squares = land.mesh.coordinates.cell_node_map().values
corners = land.mesh.coordinates.dat.data_ro - origin
halves = np.vstack([squares[:, [0, 1, 3]], squares[:, [0, 3, 2]]])
edges = np.unique(np.sort(halves[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)), axis=0)
outlet = edges[(corners[edges].mean(axis=1) > corners.max(axis=0) - 1e-6).any(axis=1)]  # the north and the east
mesh = mesh_from_cells(fd.COMM_WORLD, halves, corners, outlet, np.ones(len(outlet), dtype=int))
nodes, triangles = mesh.coordinates.dat.data_ro, mesh.coordinates.cell_node_map().values
centres = nodes[triangles].mean(axis=1)


def on_triangles(field: fd.Function) -> fd.Function:
    result = fd.Function(space := fd.FunctionSpace(mesh, "DG", 0))
    result.dat.data[space.cell_node_map().values[:, 0]] = fd.PointEvaluator(land.mesh, centres + origin).evaluate(field)
    return result


bed, manning = map(on_triangles, (land.bed, land.field(folder / "road.geojson", inside=0.02, default=0.04)))
cells = [np.hypot(*(centres - point).T).argmin() for point in gauges]


def ours(members: int, substeps: str) -> Run:
    """Return what gives the first member's last levels. The others have up to 50% more flow and friction."""
    size = fd.Constant(1.0)
    river = sspfire.Release(inlet, rate=FLOW * size, radius=RADIUS / 2, part="depth")
    q = sspfire.still_water(mesh, bed, None)
    water = sspfire.ShallowWater(q, bed, manning=size * manning, level={1: None}, releases=[river])
    parameters = {size: np.linspace(1, 1.5, members)}
    stepper = sspfire.StochasticStepper(
        water, sspfire.SSPs2(4), 20, members=members, substeps=substeps, parameters=parameters
    )

    def run() -> np.ndarray:
        stepper.run(END)
        assert stepper.report().guaranteed
        return water.level(stepper.member(0)).dat.data_ro[cells]

    return run


def theirs() -> Run:
    import anuga

    domain = domain_on(nodes, triangles, lambda point: "out" if (point > nodes.max(axis=0) - 1e-6).any() else "wall")
    for name, field in ("elevation", bed), ("stage", bed), ("friction", manning):
        domain.set_quantity(name, field.dat.data_ro, location="centroids")
    domain.set_boundary({"out": anuga.Transmissive_boundary(domain), "wall": anuga.Reflective_boundary(domain)})
    anuga.Inlet_operator(domain, anuga.Region(domain, center=inlet, radius=RADIUS), FLOW)
    return lambda: [domain.quantities["stage"].centroid_values[cells] for _ in domain.evolve(20, finaltime=END)][-1]


jobs = {RIVAL: (1, theirs)} if IS_INSTALLED else {}
jobs |= {f"{way}, {n} at once": (n, lambda n=n, way=way: ours(n, way)) for way in ("auto", "local") for n in (1, 8)}
print(f"{len(triangles):,} triangles\n{'':32} {'s a member':>10} {'speed-up':>8}   root mean square error, in m")
for row, levels in race(jobs, args.rounds).values():
    print(f"{row}   {np.sqrt(((levels - survey[:, 4]) ** 2).mean()):.3f}")


def levels_on_squares() -> np.ndarray:
    """Return the steady levels at the surveyed points, from the files as a user would run them."""
    land = sspfire.read_terrain(folder / "terrain.asc", cell=2, **shapes)
    river = sspfire.Release((382265, 6354280), rate=FLOW, radius=RADIUS / 2, part="depth")
    manning = land.field(folder / "road.geojson", inside=0.02, default=0.04)
    q, outlets = sspfire.still_water(land.mesh, land.bed, None), {"north": "normal", "east": "normal"}
    water = sspfire.ShallowWater(q, land.bed, manning=manning, level=outlets, releases=[river])
    probes = sspfire.Probes(points={str(k): point for k, point in enumerate(survey[:, :2])}, of="level")
    sspfire.StochasticStepper(water, sspfire.SSPs2(4), 20, substeps="local").run(END, [probes])
    return np.asarray(probes.dataset().value[-1, 0])


print(f"{'squares of 2 m':52}   {np.sqrt(((levels_on_squares() - survey[:, 4]) ** 2).mean()):.3f}")
print("The targets are 5 for one member and 8 for each of 8.")
