"""The Monai valley tsunami in sspfire and in ANUGA's DE0, each on one core and the same mesh, against the gauges.

The folder has the benchmark's bed.txt, wave.csv and gauges.csv. Times are those of the run, without its set-up.
"""

import argparse
from pathlib import Path

import firedrake as fd
import numpy as np
from anuga_rival import IS_INSTALLED, RIVAL, Run, domain_on, race
from scipy.interpolate import RegularGridInterpolator

import sspfire

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--rounds", type=int, default=3)
args = parser.parse_args()

LENGTH, WIDTH, SPACING, MANNING, END, DT = 5.488, 3.402, 0.014, 0.0025, 22.5, 0.05
GAUGES = [(4.521, y) for y in (1.196, 1.696, 2.196)]
heights = np.loadtxt(args.folder / "bed.txt").T
axes = [SPACING * np.arange(count) for count in heights.shape]
height_at = RegularGridInterpolator(axes, heights, bounds_error=False, fill_value=None)
times, levels = np.loadtxt(args.folder / "wave.csv", delimiter=",", skiprows=1).T
measured = np.loadtxt(args.folder / "gauges.csv", delimiter=",", skiprows=1)[: round(END / DT) + 1, 1:]
mesh = fd.RectangleMesh(98, 61, LENGTH, WIDTH)
nodes, triangles = mesh.coordinates.dat.data_ro, mesh.coordinates.cell_node_map().values


def ours(members: int, substeps: str) -> Run:
    """Return what gives the levels at [time, gauge]."""
    bed, friction = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), fd.Constant(MANNING)
    bed.dat.data[:] = height_at(nodes)
    wave = {1: sspfire.Series(times, levels)}
    water = sspfire.ShallowWater(sspfire.still_water(mesh, bed), bed, manning=friction, level=wave)
    parameters = {friction: MANNING * np.linspace(1, 2, members)}
    stepper = sspfire.StochasticStepper(
        water, sspfire.SSPs2(4), DT, members=members, substeps=substeps, parameters=parameters
    )
    beneath = fd.PointEvaluator(mesh, GAUGES).evaluate(water.level()) - stepper.at(GAUGES)[:, 0, 0]

    def run() -> np.ndarray:
        found = []
        stepper.run(END, [lambda _: found.append(beneath + stepper.at(GAUGES)[:, 0, 0])])
        assert stepper.report().guaranteed
        return np.array(found)

    return run


def theirs() -> Run:
    import anuga

    domain = domain_on(nodes, triangles, lambda point: "wave" if point[0] < 1e-9 else "wall")
    domain.set_quantity("elevation", height_at(nodes)[triangles].mean(axis=1), location="centroids")
    domain.set_quantity("stage", np.maximum(domain.quantities["elevation"].centroid_values, 0), location="centroids")
    domain.set_quantity("friction", MANNING)
    wave = anuga.Transmissive_n_momentum_zero_t_momentum_set_stage_boundary(
        domain, lambda t: np.interp(t, times, levels)
    )
    domain.set_boundary({"wave": wave, "wall": anuga.Reflective_boundary(domain)})
    cells = [mesh.locate_cell(point) for point in GAUGES]
    stage = domain.quantities["stage"].centroid_values
    return lambda: np.array([stage[cells] for _ in domain.evolve(yieldstep=DT, finaltime=END)])


jobs = {RIVAL: (1, theirs)} if IS_INSTALLED else {}
jobs |= {f"{way}, {n} at once": (n, lambda n=n, way=way: ours(n, way)) for way in ("auto", "local") for n in (1, 8)}
print(f"{'':32} {'s a member':>10} {'speed-up':>8}   root mean square errors and peaks, in mm")
for row, found in race(jobs, args.rounds).values():
    errors, peaks = 1000 * np.sqrt(((found - measured) ** 2).mean(axis=0)), 1000 * found.max(axis=0)
    print(f"{row}   {errors.round(2)} {peaks.round(1)}")
print(f"{'measured':74} {(1000 * measured.max(axis=0)).round(1)}")
print("The targets are 5 for one member and 8 for each of 8, at errors within 10% of ANUGA's.")
