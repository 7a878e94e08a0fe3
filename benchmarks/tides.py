"""Time a tide from records, eddies and a release, each as a ratio to steady transport with one mode. Linux only."""

import os
import time
from collections.abc import Callable
from typing import Any

os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import firedrake as fd
import numpy as np
from common import flags, resident_bytes, seconds_a_call
from firedrake import as_vector, curl, pi, sin

import sspfire

args = flags(__doc__, cells=122, members=16, rounds=9)
HOUR, STEPS, FREQUENCY = 3600, 6, 2 * np.pi / 44712  # steps to a record, and the tide M2


class Sea:
    """A square bay that is open to the east, with cells of 500 m and a tide that one substep can take."""

    def __init__(self, n: int, records: int = 10**4) -> None:
        self.size = size = 500 * n
        self.mesh = fd.SquareMesh(n, n, size)
        x, y = fd.SpatialCoordinate(self.mesh) / size
        scalars = fd.FunctionSpace(self.mesh, "CG", 1)
        self.q = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0)).interpolate(fd.exp(-50 * (x - y) ** 2))
        self.bed = fd.Function(scalars).interpolate(20 + 5 * sin(3 * x) * sin(5 * y))
        self.gyre = fd.Function(scalars).interpolate(size / 30 * sin(pi * x) * sin(pi * y))
        self.mode = curl(fd.Function(scalars).interpolate(size / 30 * sin(2 * pi * x) * sin(2 * pi * y)))
        vectors = fd.VectorFunctionSpace(self.mesh, "CG", 1)
        self.flood = fd.Function(vectors).interpolate(as_vector([-x * size / self.bed, 0]))
        times = HOUR * np.arange(records)
        self.depth = sspfire.Series(times, self.reader(self.bed, lambda values, t: values + np.sin(FREQUENCY * t)))
        rate = self.reader(self.flood, lambda values, t: values * FREQUENCY * np.cos(FREQUENCY * t))
        self.current = sspfire.Series(times, rate)

    def reader(self, pattern: fd.Function, values: Callable[[Any, float], Any]) -> Callable[[int], fd.Function]:
        record = pattern.copy(deepcopy=True)

        def read(index: int) -> fd.Function:
            record.dat.data_wo[:] = values(pattern.dat.data_ro, HOUR * index)
            return record

        return read

    def stepper(self, has_tide: bool, noise: Any, decay: float = 0, **options: Any) -> sspfire.StochasticStepper:
        if has_tide:
            options |= {"weight": self.depth, "divergence": "remove", "inflow": {2: 0}, "walls": [1, 3, 4]}
        velocity = self.current if has_tide else curl(self.gyre)
        q = self.q.copy(deepcopy=True)
        equation = sspfire.Transport(q, velocity, noise, source=-decay * q if decay else None, **options)
        method, increments = sspfire.SSP104(), sspfire.ThreePoint(0)
        return sspfire.StochasticStepper(equation, method, HOUR / STEPS, increments, args.members, substeps="auto")

    def with_everything(self) -> sspfire.StochasticStepper:
        leak = sspfire.Release((self.size / 2, self.size / 3), rate=2)
        return self.stepper(True, sspfire.Eddies(1, 1000), decay=1e-5, diffusion=1, releases=[leak])


def hour_of(stepper: sspfire.StochasticStepper) -> Callable[[], None]:
    return lambda: stepper.run(stepper.t + HOUR)


sea = Sea(args.cells)
steppers = {
    "steady": sea.stepper(False, [sea.mode]),
    "a current and a depth from hourly records": sea.stepper(True, []),
    "the same, with one mode that is fitted too": sea.stepper(True, [sea.mode]),
    "`Eddies` with a length of two cells": sea.stepper(False, sspfire.Eddies(1, 1000)),
    "records and `Eddies`, with a release, decay and diffusion": sea.with_everything(),
}
seconds = seconds_a_call({name: hour_of(each) for name, each in steppers.items()}, args.rounds)
print(
    f"| {2 * args.cells**2} triangles, {args.members} members | measured | target | for a step | substeps |\n"
    + "|---" * 5
    + "|"
)
for (name, stepper), target in zip(steppers.items(), ["", "≤ 1.7", "≤ 1.7", "≤ 1.7", "≤ 3"], strict=True):
    ratio, report = seconds[name] / seconds["steady"], stepper.report()
    assert report.guaranteed
    print(f"| {name} | {ratio:.2f} | {target} | {1e3 * seconds[name] / STEPS:.1f} ms | {report.substeps:.3g} |")

small = Sea(args.cells // 2).with_everything()
for records in (10, 1000):
    small.run(records * HOUR)
    print(f"Memory after {records} records: {resident_bytes() / 2**20:.1f} MiB")
for n in (args.cells, 2 * args.cells, 4 * args.cells):
    sea, start = Sea(n), time.perf_counter()
    sea.with_everything()
    print(f"Set-up on {2 * n * n} triangles: {1e6 * (time.perf_counter() - start) / (2 * n * n):.0f} µs a cell")
