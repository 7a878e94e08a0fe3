"""What long steps cost, in plain steps. --errors shows what the choice of a step does to the error instead."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import firedrake as fd
import numpy as np
from common import Rotation, flags, seconds_a_call
from made_up_bay import write as write_bay

import sspfire

args = flags(__doc__, mesh="", cells=52, members=8, rounds=5, errors=False)
METHOD = sspfire.SSP104()


def graded_basin() -> fd.MeshGeometry:
    """Its cells shrink towards the middle of one shore, by a factor of 40 in width."""
    mesh = fd.RectangleMesh(2 * args.cells, args.cells, 1, 1, originX=-1)
    x = mesh.coordinates.dat.data
    x *= 0.035 + 0.965 * np.abs(x).max(axis=1, keepdims=True)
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


def errors() -> None:
    """Along the same Brownian paths, against the shortest step, as shares of the ensemble's spread."""
    mesh, finest = fd.PeriodicUnitSquareMesh(96, 96, quadrilateral=True), 4096
    x, y = fd.SpatialCoordinate(mesh)
    noise, ends = [fd.curl(psi) for psi in sspfire.smooth_modes(mesh, 16, length=0.1, diffusivity=0.001)], {}
    print("\n| steps | substeps in each | error of a member | of the mean |\n|---|---|---|---|")
    for steps in (finest, 256, 64, 16, 4, 1):
        q = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.sin(2 * fd.pi * x) * fd.sin(2 * fd.pi * y))
        equation, paths = sspfire.Transport(q, fd.Constant([0, 0]), noise, limiter="koren"), 1 / finest
        stepper = sspfire.StochasticStepper(
            equation, METHOD, 1 / steps, sspfire.Normal(0, path_dt=paths), 32, substeps="auto"
        )
        stepper.run(1)
        ends[steps] = stepper.values()
        miss, spread = ends[steps] - ends[finest], np.sqrt(ends[finest].var(axis=1).mean())
        member, mean = (np.sqrt(np.mean(each**2)) / spread for each in (miss, miss.mean(axis=1)))
        if steps < finest:
            print(f"| {steps} | {stepper.report().substeps:.1f} | {member:.2g} | {mean:.2g} |", flush=True)


def smearing() -> None:
    """Uniform noise only shifts a wave, so all the variance that it loses is the scheme's doing."""
    mesh = fd.PeriodicUnitIntervalMesh(16)
    wave = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.sin(2 * fd.pi * fd.SpatialCoordinate(mesh)[0]))
    print("\n| cells that a step's noise moves | variance kept, once members are 0.3 wavelengths apart |\n|---|---|")
    for cells in (1 / 2, 1 / 20):
        equation = sspfire.Transport(wave.copy(deepcopy=True), fd.Constant(0), [1])
        stepper = sspfire.StochasticStepper(equation, METHOD, (cells / 16) ** 2, sspfire.TwoPoint(0), args.members)
        stepper.run(0.3**2)
        print(f"| {cells} | {stepper.values().var(axis=0).mean() / wave.dat.data_ro.var():.1%} |", flush=True)


def decay(folder: Path) -> None:
    """The tide brings in fresh tracer, and the least value is that of water which was there from the start."""
    write_bay(folder / "bay.nc")
    sea, lifetime = sspfire.read_flow(folder / "bay.nc", region=(3.03, 3.12, 54.03, 54.07)), 3600
    print("\n| substeps | steps in a lifetime | error of the least value, after two |\n|---|---|---|")
    for way, steps in (("auto", 6), ("local", 6), ("local", 24)):
        q = sea.tracer("decaying").assign(1)
        equation = sspfire.Transport(q, sea, sspfire.Eddies(5, 600), source=-q / lifetime, inflow=1)
        stepper = sspfire.StochasticStepper(
            equation, METHOD, lifetime / steps, sspfire.Normal(0), args.members, substeps=way
        )
        stepper.run(2 * lifetime)
        print(f"| {way} | {steps} | {stepper.values().min() / np.exp(-2) - 1:.3%} |", flush=True)


def checking() -> None:
    """Flows that change have their shares checked at every stage."""
    problem, t = Rotation(128), fd.Constant(0.0)
    equations = {
        "`SALTEuler`": lambda q: sspfire.SALTEuler(q, [problem.noise]),
        "a flow that depends on time": lambda q: sspfire.Transport(q, fd.cos(t) * fd.curl(problem.psi), time=t),
    }
    for name, equation in equations.items():
        steppers = {
            str(way): sspfire.StochasticStepper(
                equation(problem.q.copy(deepcopy=True)), METHOD, 1e-4, sspfire.Normal(0), args.members, substeps=way
            )
            for way in (None, "auto")
        }
        seconds = seconds_a_call({way: each.advance for way, each in steppers.items()}, args.rounds, each=0.4)
        print(f"With {name}, one checked substep costs {seconds['auto'] / seconds['None']:.2f} plain steps.")


if args.errors:
    errors()
    smearing()
    with tempfile.TemporaryDirectory() as name:
        decay(Path(name))
else:
    checking()
    costs(stirred(sspfire.read_mesh(Path(args.mesh)) if args.mesh else graded_basin()))
