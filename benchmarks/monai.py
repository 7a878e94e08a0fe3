"""The Monai valley tsunami in sspfire and in ANUGA's DE0, each on one core and the same mesh, against the gauges.

The folder has the benchmark's bed.txt, wave.csv and gauges.csv. Times are those of the run, without its set-up.
"""

import argparse
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import firedrake as fd
import numpy as np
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
Run = Callable[[], np.ndarray]  # gives the levels at [time, gauge]


def ours(members: int, method: sspfire.RungeKutta) -> Run:
    bed, friction = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), fd.Constant(MANNING)
    bed.dat.data[:] = height_at(nodes)
    wave = {1: sspfire.Series(times, levels)}
    water = sspfire.ShallowWater(sspfire.still_water(mesh, bed), bed, manning=friction, level=wave)
    parameters = {friction: MANNING * np.linspace(1, 2, members)}
    stepper = sspfire.StochasticStepper(water, method, DT, members=members, substeps="auto", parameters=parameters)
    beneath = fd.PointEvaluator(mesh, GAUGES).evaluate(water.level()) - stepper.at(GAUGES)[:, 0, 0]

    def run() -> np.ndarray:
        found = []
        stepper.run(END, [lambda _: found.append(beneath + stepper.at(GAUGES)[:, 0, 0])])
        assert stepper.report().guaranteed
        return np.array(found)

    return run


def theirs() -> Run:
    import anuga

    a, b = (nodes[triangles[:, k]] - nodes[triangles[:, 0]] for k in (1, 2))
    anticlockwise = np.where((a[:, 0] * b[:, 1] > a[:, 1] * b[:, 0])[:, None], triangles, triangles[:, ::-1])
    domain = anuga.Domain(nodes, anticlockwise)
    sides = {key: "wave" if domain.get_edge_midpoint_coordinate(*key)[0] < 1e-9 else "wall" for key in domain.boundary}
    domain = anuga.Domain(nodes, anticlockwise, sides)
    domain.set_flow_algorithm("DE0")
    domain.set_store(False)
    domain.set_quantity("elevation", height_at(nodes)[anticlockwise].mean(axis=1), location="centroids")
    domain.set_quantity("stage", np.maximum(domain.quantities["elevation"].centroid_values, 0), location="centroids")
    domain.set_quantity("friction", MANNING)
    wave = anuga.Transmissive_n_momentum_zero_t_momentum_set_stage_boundary(
        domain, lambda t: np.interp(t, times, levels)
    )
    domain.set_boundary({"wave": wave, "wall": anuga.Reflective_boundary(domain)})
    cells = [mesh.locate_cell(point) for point in GAUGES]
    stage = domain.quantities["stage"].centroid_values
    return lambda: np.array([stage[cells] for _ in domain.evolve(yieldstep=DT, finaltime=END)])


jobs = {"ANUGA, DE0": (1, theirs)} if find_spec("anuga") else {}
for method in sspfire.SSP22(), sspfire.SSPs2(4):
    jobs |= {f"{method!r}, {n} member{'s' * (n > 1)}": (n, lambda n=n, m=method: ours(n, m)) for n in (1, 8)}
seconds: dict[str, list[float]] = {name: [] for name in jobs}
results = {}
for _ in range(args.rounds):  # in turns, so that a slow spell of the machine falls on all
    for name, (members, prepare) in jobs.items():
        run = prepare()
        start = time.perf_counter()
        results[name] = run()
        seconds[name].append((time.perf_counter() - start) / members)
print(f"{'':24} {'s a member':>10} {'speed-up':>8}   root mean square errors and peaks, in mm")
for name, found in results.items():
    taken = np.median(seconds[name])
    gain = f"{np.median(seconds['ANUGA, DE0']) / taken:.1f}" if find_spec("anuga") else ""
    errors, peaks = 1000 * np.sqrt(((found - measured) ** 2).mean(axis=0)), 1000 * found.max(axis=0)
    print(f"{name:24} {taken:10.2f} {gain:>8}   {errors.round(2)} {peaks.round(1)}")
print(f"{'measured':66} {(1000 * measured.max(axis=0)).round(1)}")
print("The targets are 2 for one member and 5 for each of 8, at errors within 10% of ANUGA's.")
