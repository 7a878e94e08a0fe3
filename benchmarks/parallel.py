"""Time a step on all ranks against one. Run it as ./run -n 2 benchmarks/parallel.py"""

import time
from typing import Any

import firedrake as fd
import numpy as np
from common import Rotation, flags
from mpi4py import MPI

args = flags(__doc__, cells=512, members=16, rounds=9, steps=3)
world = MPI.COMM_WORLD


def stepper_on(comm: Any, **options: Any) -> Any:
    mesh = fd.PeriodicUnitSquareMesh(args.cells, args.cells, quadrilateral=True, comm=comm)
    stepper = Rotation(args.cells, mesh=mesh).stepper(args.members, **options)
    stepper.advance()
    return stepper


def seconds_a_step(stepper: Any) -> float:
    world.barrier()
    start = time.perf_counter()
    for _ in range(args.steps if stepper else 0):
        stepper.advance()
    elapsed, everyone = time.perf_counter() - start, world.Ibarrier()
    while not everyone.Test():  # asleep, so that waiting ranks do not slow the one that works
        time.sleep(0.01)
    return world.allreduce(elapsed, MPI.MAX) / args.steps


ensemble = fd.Ensemble(world, 1)
steppers = {
    "one rank": None if world.rank else stepper_on(MPI.COMM_SELF),
    "in space": stepper_on(world),
    "over members": stepper_on(ensemble.comm, ensemble=ensemble),
}
times = np.array([[seconds_a_step(stepper) for stepper in steppers.values()] for _ in range(args.rounds)])
norms = [fd.norm(stepper.mean()) for stepper in steppers.values() if stepper]
assert np.ptp(norms) < 1e-12, f"the layouts give different results: {norms}"

fd.PETSc.Sys.Print(f"| {world.size} ranks | times as fast as one | seconds a step |\n|---|---|---|")
for name, column in zip(steppers, times.T, strict=True):
    fd.PETSc.Sys.Print(f"| {name} | {np.median(times[:, 0] / column):.3g} | {np.median(column):.3g} |")
