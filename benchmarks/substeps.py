"""What long steps cost, in plain steps, and how their error grows."""

import os
from collections.abc import Callable
from pathlib import Path

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import firedrake as fd
import numpy as np
from common import flags, seconds_a_call

import sspfire

args = flags(__doc__, mesh="", cells=72, members=8, rounds=5)
METHOD = sspfire.SSP104()


def graded_basin() -> fd.MeshGeometry:
    """Its cells shrink towards one corner, by a factor of 40 in width."""
    mesh = fd.UnitSquareMesh(args.cells, args.cells)
    x = mesh.coordinates.dat.data
    x *= 0.05 + 0.95 * x.max(axis=1, keepdims=True)
    return mesh


def stirred(mesh: fd.MeshGeometry) -> Callable[..., sspfire.StochasticStepper]:
    x, size = fd.SpatialCoordinate(mesh), fd.assemble(1 * fd.dx(mesh)) ** 0.5
    first = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.sin(9 * x[0] / size) * fd.sin(7 * x[1] / size))
    noise = [fd.curl(psi) for psi in sspfire.smooth_modes(mesh, 16, length=size / 10, diffusivity=size**2)]

    def make(dt: float | str, increments: object, **options: object) -> sspfire.StochasticStepper:
        equation = sspfire.Transport(first.copy(deepcopy=True), fd.Constant([0, 0]), noise)
        return sspfire.StochasticStepper(equation, METHOD, dt, increments, args.members, **options)

    return make


def costs(make: Callable[..., sspfire.StochasticStepper]) -> None:
    plain = make("safe", sspfire.TwoPoint(0))
    print('| dt over `safe_dt` | the guard alone | `"auto"` | `"local"` |\n|---|---|---|---|')
    for factor in (1, 4, 64, 256, 1024):
        steppers = {way: make(factor * plain.dt, sspfire.Normal(0), substeps=way) for way in (None, "auto", "local")}
        calls = {str(way): stepper.advance for way, stepper in steppers.items()}
        seconds = seconds_a_call(calls | {"plain": plain.advance}, args.rounds, each=0.4)
        cells = (
            f"{seconds[str(way)] / seconds['plain']:.2f} ({each.report().substeps:.1f})"
            for way, each in steppers.items()
        )
        print(f"| {factor:,} | {' | '.join(cells)} |", flush=True)


def errors(make: Callable[..., sspfire.StochasticStepper]) -> None:
    """Along one Brownian path, against steps of safe_dt."""
    safe, ends = make("safe", sspfire.TwoPoint(0)).dt, {}
    print('\n| dt over `safe_dt` | error with `"auto"` | with `"local"` |\n|---|---|---|')
    for factor in (1, 4, 16, 64, 256, 1024):
        for way in ("auto", "local"):
            stepper = make(factor * safe, sspfire.Normal(0, path_dt=safe), substeps=way)
            stepper.run(4096 * safe)
            ends[factor, way] = stepper.values()
        misses = (np.sqrt(np.mean((ends[factor, way] - ends[1, "auto"]) ** 2)) for way in ("auto", "local"))
        if factor > 1:
            print(
                f"| {factor:,} | {' | '.join(f'{miss / ends[1, way].std(axis=1).mean():.2g}' for miss in misses)} |",
                flush=True,
            )


make = stirred(sspfire.read_mesh(Path(args.mesh)) if args.mesh else graded_basin())
costs(make)
errors(make)
