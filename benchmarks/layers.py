"""What ten layers with vertical mixing cost beside a flat run, in the made-up bay or in another file's flow."""

import tempfile
import time
from pathlib import Path
from typing import Any

from common import flags
from made_up_bay import write

import sspfire

args = flags(__doc__, file="", layers=10, members=16, hours=3.0, rounds=3)


def stepper_in(path: Any, layers: int | None) -> Any:
    flow = sspfire.read_flow(path, layers=layers)
    mixing = {"vertical_diffusion": 1e-3} if layers else {}
    x = flow.mesh.coordinates
    q = flow.tracer().interpolate(1 / (1 + (x[0] ** 2 + x[1] ** 2) / 2000**2))
    law = sspfire.Transport(q, flow, sspfire.Eddies(2, 800), **mixing)
    return sspfire.StochasticStepper(law, sspfire.SSP104(), 300, sspfire.Normal(0), args.members, substeps="auto")


with tempfile.TemporaryDirectory() as folder:
    if not args.file:
        write(Path(folder, "bay.nc"), layers=12)
    steppers = [stepper_in(args.file or Path(folder, "bay.nc"), layers) for layers in (None, args.layers)]
    seconds = [0.0, 0.0]
    for stepper in steppers:
        stepper.advance()
    for turn in range(1, args.rounds + 1):  # They take turns, so that a slow spell of the machine falls on both.
        for k, stepper in enumerate(steppers):
            start = time.perf_counter()
            stepper.run(3600 * args.hours * turn / args.rounds)
            seconds[k] += time.perf_counter() - start

substeps = " and ".join(f"{each.report().substeps:.2f}" for each in steppers)
print(f"flat {seconds[0]:.2f} s, {args.layers} layers {seconds[1]:.2f} s: {seconds[1] / seconds[0]:.1f} flat runs")
print(f"substeps in a step: {substeps}")
