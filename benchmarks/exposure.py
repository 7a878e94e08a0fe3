"""What an Exposure adds to the time of a step, on one core."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
from common import Rotation, flags, seconds_a_call

import sspfire

args = flags(__doc__, cells=128, members=16, rounds=15)
warnings.filterwarnings("ignore", "Upwinding the noise")
STEPS = 4  # in each timed call


def carried(problem: Rotation, method: Any, substeps: str | None) -> Any:
    """Return a stepper whose steps are safe, or else eight times as long as that."""
    equation = sspfire.Transport(problem.q.copy(deepcopy=True), fd.curl(problem.psi), [fd.curl(problem.noise)])
    dt = problem.dt * method.radius / 6 * (8 if substeps else 1)
    return sspfire.StochasticStepper(equation, method, dt, sspfire.ThreePoint(0), args.members, substeps=substeps)


def wave() -> Any:
    mesh = fd.SquareMesh(args.cells // 2, args.cells // 2, 1000)
    x, y = fd.SpatialCoordinate(mesh)
    q = sspfire.still_water(mesh, -2, level=fd.exp(-((x - 500) ** 2 + (y - 500) ** 2) / 1e4))
    water = sspfire.ShallowWater(q, -2, manning=0.03)
    return sspfire.StochasticStepper(water, sspfire.SSPs2(4), 10, members=args.members // 2, substeps="auto")


def go_on(stepper: Any, outputs: list[Any]) -> None:
    stepper.run(stepper.t + STEPS * stepper.dt, outputs)


def show(name: str, make: Callable[[], Any]) -> None:
    outputs = {"without": [], "with": [sspfire.Exposure(above=0.5, part=0)]}
    seconds = seconds_a_call({key: partial(go_on, make(), each) for key, each in outputs.items()}, args.rounds)
    print(f"{name:45} {seconds['with'] / seconds['without']:.2f} times the step without it")


for kind, problem in {"squares": Rotation(args.cells), "triangles": Rotation(args.cells * 3 // 4, False)}.items():
    for method in (sspfire.SSP22(), sspfire.SSP104()):
        for substeps in (None, "auto", "local"):
            show(f"{kind}, {method!r}, substeps={substeps!r}", partial(carried, problem, method, substeps))
show("shallow water", wave)
