"""The problem that the benchmarks time, and how they time it."""

import ctypes
import gc
import os
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import curl, pi, sin

import sspfire

sys.path.append(str(Path(__file__).parents[1] / "demos"))
from shared import flags as flags
from shared import leveque as leveque


class Rotation:
    """Example 1c on n x n squares, or on twice as many triangles, with a step that is proved safe."""

    def __init__(self, n: int, quadrilateral: bool = True, degree: int = 0, mesh: Any = None) -> None:
        self.mesh = mesh or fd.PeriodicUnitSquareMesh(n, n, quadrilateral=quadrilateral)
        self.x, self.y = x, y = fd.SpatialCoordinate(self.mesh)
        self.cells = n * n * (1 if quadrilateral else 2)
        self.dt = (128 / n) ** 2 / 512 / (1 if quadrilateral else 8)
        self.q = fd.Function(fd.FunctionSpace(self.mesh, "DQ" if quadrilateral else "DG", degree))
        self.q.interpolate(leveque(self.mesh))
        self.psi = self.stream(-pi * ((x - 0.5) ** 2 + (y - 0.5) ** 2))
        self.noise = self.stream(pi / 5 * x * (x - 1) * y * (y - 1))

    def stream(self, expression: Any) -> Any:
        return fd.Function(fd.FunctionSpace(self.mesh, "CG", 1)).interpolate(expression)

    def waves(self, count: int) -> list[Any]:
        numbers = [(fd.Constant(1 + p % 10), fd.Constant(1 + p // 10)) for p in range(count)]
        return [self.stream(1e-5 * sin(2 * pi * j * self.x) * sin(2 * pi * k * self.y)) for j, k in numbers]

    def stepper(self, members: int, method: Any = None, modes: Any = None, limiter: Any = ..., **options: Any) -> Any:
        method = method or sspfire.SSP104()
        noise = [curl(mode) for mode in ([self.noise] if modes is None else modes)]
        equation = sspfire.Transport(self.q.copy(deepcopy=True), curl(self.psi), noise, limiter=limiter)
        dt = self.dt * method.radius / 6
        return sspfire.StochasticStepper(equation, method, dt, sspfire.ThreePoint(0), members, **options)


def resident_bytes() -> int:
    """Linux only."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def seconds_a_call(calls: Mapping[str, Callable[[], Any]], rounds: int = 7, each: float = 0.15) -> dict[str, float]:
    """The median over rounds in which the calls take turns, so that a slow spell of the machine falls on all."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            call()
            count, start = 0, time.perf_counter()
            while (elapsed := time.perf_counter() - start) < each or not count:
                call()
                count += 1
            times[name].append(elapsed / count)
    return {name: float(np.median(values)) for name, values in times.items()}
