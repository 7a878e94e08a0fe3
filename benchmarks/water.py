"""What a source and diffusion cost a tracer in shallow water, on one core."""

import os
from collections.abc import Callable
from typing import Any

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import firedrake as fd
from common import flags, seconds_a_call

import sspfire

args = flags(__doc__, cells=100, members=8, rounds=7)
mesh = fd.SquareMesh(args.cells, args.cells, args.cells)
x, y = fd.SpatialCoordinate(mesh) / args.cells


def sloshing(decay: float = 0, **terms: Any) -> Callable[[], None]:
    """A step of a basin that stays wet, short enough for one substep."""
    q = sspfire.still_water(mesh, -1, fd.cos(fd.pi * x) / 10, tracers=["dye"])
    q.sub(2).interpolate(y)
    water = sspfire.ShallowWater(q, -1, source=-decay * fd.split(q)[2] if decay else None, **terms)
    return sspfire.StochasticStepper(water, sspfire.SSP22(), 0.02, members=args.members, substeps="auto").advance


steps = {"passive": sloshing(), "a source": sloshing(decay=1e-3), "diffusion": sloshing(diffusion=1e-3)}
seconds = seconds_a_call(steps, args.rounds)
print("| a tracer with | over a passive one | for a step |\n|---|---|---|")
for name in ("a source", "diffusion"):
    print(f"| {name} | {seconds[name] / seconds['passive']:.2f} | {1e3 * seconds[name]:.3g} ms |")
