"""Score the filters in two twin experiments, beside a plain LETKF, and time what they add to the steps.

--only takes some of plume,front,cost.
"""

import os
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import firedrake as fd
import numpy as np
from common import flags, seconds_a_call

import sspfire
from sspfire.stepping.run import Run

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from twins import Plume, Tracer, follow, grid

args = flags(__doc__, plumes=16, truths=6, members=32, cells=128, rounds=5, only="")
RADIUS = 0.15
Assimilate = Callable[[sspfire.Observation], object]
warnings.filterwarnings("ignore", "At t =|Upwinding the noise")


class Letkf:
    """Hunt's filter, with the same taper and no inflation. It tracks the mass itself, as set_member resets that."""

    def __init__(self, stepper: sspfire.StochasticStepper) -> None:
        self.stepper, self.member, self.first_mass = stepper, stepper.member(0), stepper.values().mean()
        mesh = self.member.function_space().mesh()
        self.places = fd.Function(fd.VectorFunctionSpace(mesh, "DQ", 0)).interpolate(mesh.coordinates).dat.data_ro
        self.mass_drift = 0.0

    def assimilate(self, observation: sspfire.Observation) -> None:
        self.stepper.run(observation.t)
        values, predicted, count = self.stepper.values(), self.stepper.at(observation.points), self.stepper.members
        ratios = np.linalg.norm((self.places[:, None] - observation.points + 0.5) % 1 - 0.5, axis=-1) / RADIUS
        mean, seen = values.mean(axis=1, keepdims=True), predicted - predicted.mean(axis=1, keepdims=True)
        gain = seen.T * (np.exp(-2 * ratios**2) * (ratios <= 1.5) / observation.sigma**2)[:, None]
        scales, axes = np.linalg.eigh((count - 1) * np.eye(count) + gain @ seen)
        shift = axes / scales[:, None] @ axes.mT @ (gain @ (observation.values - predicted.mean(axis=1)))[..., None]
        transform = shift + axes * np.sqrt((count - 1) / scales)[:, None] @ axes.mT
        values = mean + ((values - mean)[:, None] @ transform)[:, 0]
        self.mass_drift = max(self.mass_drift, np.abs(values.mean(axis=0) / self.first_mass - 1).max())
        for k in range(count):
            self.member.dat.data[:] = values[:, k]
            self.stepper.set_member(k, self.member)


class NoData:
    def __init__(self, stepper: sspfire.StochasticStepper) -> None:
        self.assimilate: Assimilate = lambda observation: stepper.run(observation.t)


FILTERS = {
    "no data": NoData,
    "`TemperedFilter(moves=0)`": lambda stepper: sspfire.TemperedFilter(stepper, moves=0),
    "`TemperedFilter()`": sspfire.TemperedFilter,
    f"`LocalFilter({RADIUS})`": lambda stepper: sspfire.LocalFilter(stepper, RADIUS),
    "the same with `keep_mass`": lambda stepper: sspfire.LocalFilter(stepper, RADIUS, keep_mass=True),
    f"`KalmanFilter({RADIUS})`": lambda stepper: sspfire.KalmanFilter(stepper, RADIUS),
    "the same with `relax=0`": lambda stepper: sspfire.KalmanFilter(stepper, RADIUS, relax=0),
    "an unbounded LETKF": Letkf,
}


def twin_table(tracer: Tracer) -> None:
    truths = [tracer.truth(seed) for seed in range(args.truths)]
    print(
        "| | error of the mean | spread | outside [0, 1] | change of mass | runs of a window |"
        + "\n"
        + "|---" * 6
        + "|"
    )
    for name, make in FILTERS.items():
        rows = []
        for seed, truth in enumerate(truths):
            tracker = make(stepper := tracer.stepper(args.members, seed))
            scores, report = follow(stepper, tracker.assimilate, *truth), stepper.report()
            runs = tracker.diagnostics.runs.mean() if hasattr(tracker, "diagnostics") else 1
            outside = max(0, -report.minimum, report.maximum - 1)
            rows.append([*scores, runs, outside, getattr(tracker, "mass_drift", report.mass_drift)])
        (error, spread, runs), (outside, mass) = np.mean(rows, axis=0)[:3], np.max(rows, axis=0)[3:]
        print(f"| {name} | {error:.4f} | {spread:.3f} | {outside:.1g} | {mass:.1g} | {runs:.0f} |", flush=True)


def share_outside_steps(tracer: Tracer) -> float:
    advance, stepping = Run.advance, []

    def timed(*arguments: object) -> None:
        start = time.perf_counter()
        advance(*arguments)
        stepping.append(time.perf_counter() - start)

    observations, tracker = tracer.truth(0, windows=5)[1], sspfire.TemperedFilter(tracer.stepper(args.members, 0))
    Run.advance, start = timed, time.perf_counter()
    tracker.run(observations)
    Run.advance = advance
    return 1 - sum(stepping) / (time.perf_counter() - start)


def plume_table() -> None:
    plume = Plume()
    truths, free = plume.truths(args.plumes), None
    for name, make in {
        "no data": None,
        "`LocalFilter(0.3)`": lambda stepper: sspfire.LocalFilter(stepper, 0.3),
        "the same with `ess=0.3`": lambda stepper: sspfire.LocalFilter(stepper, 0.3, ess=0.3),
        "`KalmanFilter(0.3)`": lambda stepper: sspfire.KalmanFilter(stepper, 0.3),
        "the same with `learn`": lambda stepper: sspfire.KalmanFilter(stepper, 0.3, learn=[plume.rate]),
    }.items():
        scores = plume.scores(make, truths, args.members)
        if not free:
            free = scores["CRPS"]
            print("| |", *(f"{each} |" for each in scores), "CRPS over that of no data |\n" + "|---" * 9 + "|")
        print(f"| {name} |", *(f"{each:.3g} |" for each in (*scores.values(), scores["CRPS"] / free)), flush=True)


def analysis_and_step(name: str, cells: int, gauges: int) -> tuple[Callable[[], None], Callable[[], None]]:
    """Every analysis has new values, and the spread of ten steps from smooth data to work on."""
    tracer = Tracer(cells)
    x, y = fd.SpatialCoordinate(tracer.mesh)
    tracer.first.interpolate((1 + fd.sin(2 * fd.pi * x) * fd.sin(2 * fd.pi * y)) / 2)
    tracer.dt = 16 / cells**2
    stepper, points, random = tracer.stepper(args.members, 0), grid(gauges), np.random.default_rng(0)
    stepper.run(10 * stepper.dt)
    tracker, seen = TIMED[name][1](stepper, 1 / gauges), stepper.at(points)[:, 0]

    def analyse() -> None:
        tracker.assimilate(sspfire.Observation(stepper.t, points, seen + random.normal(0, 0.2, len(seen)), 0.2))

    return analyse, stepper.advance


TIMED = {  # gauges along a side, and the filter for their spacing
    "`KalmanFilter`": (10, sspfire.KalmanFilter),
    "`LocalFilter` with `keep_mass`": (32, lambda stepper, gap: sspfire.LocalFilter(stepper, 2 * gap, keep_mass=True)),
}


def cost_table() -> None:
    print("| | measured | target | time |\n|---|---|---|---|")
    for name, (gauges, _) in TIMED.items():
        analyse, step = analysis_and_step(name, args.cells, gauges)
        larger = analysis_and_step(name, round(args.cells * 10**0.5), round(gauges * 10**0.5))[0]
        small, one, large = seconds_a_call({"small": analyse, "step": step, "large": larger}, args.rounds).values()
        what = f"{name} at {args.cells}², with {gauges**2:,} gauges, in SSP104 steps"
        print(f"| {what} | {small / one:.1f} | ≤ 20 | {small:.3g} against {one:.3g} s |")
        what = "ten times the cells and gauges, over that"
        print(f"| {what} | {large / small:.1f} | ≤ 13 | {large:.3g} against {small:.3g} s |", flush=True)
    print(f"| `TemperedFilter`'s share of time outside the steps | {share_outside_steps(Tracer()):.2f} | < 0.2 | |")


parts = {"plume": plume_table, "front": lambda: twin_table(Tracer()), "cost": cost_table}
for part in args.only.split(",") if args.only else parts:
    parts[part]()
    print()
