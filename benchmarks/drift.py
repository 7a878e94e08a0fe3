"""A patch drifts for five days on a file's surface current, in sspfire and as OpenDrift's particles, each on one core.

Each job is a process of its own, timed from its start to its result, once its compiled code is in the caches.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from datetime import timedelta

import numpy as np
import pyproj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", help="a regular grid with water_u and water_v, as RTOFS has them")
parser.add_argument("--rival", default=sys.executable, help="a Python that has OpenDrift")
parser.add_argument("--at", default="-125.2,48.2", help="the patch's longitude and latitude")
parser.add_argument("--rounds", type=int, default=3)
parser.add_argument("--job", choices=["sspfire", "opendrift"], help=argparse.SUPPRESS)
args = parser.parse_args()
LON, LAT = map(float, args.at.split(","))
DEVIATION, DIFFUSIVITY, STEP, DURATION = 4000, 50, 1800, 5 * 86400
Cloud = tuple[np.ndarray, np.ndarray, np.ndarray]  # longitudes, latitudes and masses


def ours() -> Cloud:
    import firedrake as fd

    import sspfire

    sea = sspfire.read_flow(args.file, refine=2)
    patch = sspfire.Release(sea.xy(LON, LAT), mass=1, radius=DEVIATION)
    equation = sspfire.Transport(q := sea.tracer(), sea, sspfire.Eddies(DIFFUSIVITY, 4000), releases=[patch])
    stepper = sspfire.StochasticStepper(equation, sspfire.SSPs2(6), STEP, sspfire.Normal(0), 32, substeps="auto")
    stepper.run(DURATION)
    assert stepper.report().guaranteed
    masses = fd.assemble(stepper.mean() * fd.TestFunction(q.function_space()) * fd.dx).dat.data_ro
    centres = fd.Function(fd.VectorFunctionSpace(sea.mesh, q.ufl_element())).interpolate(sea.mesh.coordinates)
    return *sea.lonlat(*centres.dat.data_ro.T), masses


def particles() -> Cloud:
    from opendrift.models.oceandrift import OceanDrift
    from opendrift.readers.reader_netCDF_CF_generic import Reader

    names = {"water_u": "x_sea_water_velocity", "water_v": "y_sea_water_velocity"}
    model, reader = OceanDrift(loglevel=50), Reader(args.file, standard_name_mapping=names)
    model.add_reader(reader)
    model.set_config("general:coastline_action", "previous")
    model.set_config("environment:constant:horizontal_diffusivity", DIFFUSIVITY)
    model.seed_elements(LON, LAT, radius=DEVIATION, number=50_000, time=reader.start_time)
    model.run(duration=timedelta(seconds=DURATION), time_step=STEP, time_step_output=DURATION)
    return model.elements.lon, model.elements.lat, np.ones(len(model.elements.lon))


if args.job:
    lon, lat, masses = ours() if args.job == "sspfire" else particles()
    places = np.array(pyproj.Proj(proj="aeqd", lon_0=LON, lat_0=LAT)(lon, lat)) / 1000
    centre = places @ masses / masses.sum()
    print(json.dumps([*centre, *np.sqrt((places.T - centre).T ** 2 @ masses / masses.sum())]))
    sys.exit()

os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
jobs = {"sspfire": sys.executable, "opendrift": args.rival}
if subprocess.run([args.rival, "-c", "import opendrift"], capture_output=True).returncode:
    print("OpenDrift is not installed, and is left out.")
    del jobs["opendrift"]
seconds, results = {job: [] for job in jobs}, {}
for _ in range(args.rounds + 1):
    for job, python in jobs.items():
        start = time.perf_counter()
        printed = subprocess.check_output([python, __file__, args.file, f"--at={args.at}", "--job", job], text=True)
        seconds[job].append(time.perf_counter() - start)
        results[job] = json.loads(next(line for line in printed.splitlines() if line.startswith("[")))
print("| | time | the centre, km east and north | the deviations, km |\n|---|---|---|---|")
for job, (east, north, across, along) in results.items():
    print(f"| {job} | {np.median(seconds[job][1:]):.1f} s | {east:.1f}, {north:.1f} | {across:.1f}, {along:.1f} |")
