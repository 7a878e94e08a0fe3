"""Print a digest of each of many runs, to compare two commits that should give the same results.

It uses the public interface alone. Run it with each checkout's `run`, and compare what they print:

    diff <(../other/run tools/same_bits.py) <(./run tools/same_bits.py)

An argument chooses the runs whose names hold it.
"""

import hashlib
import itertools
import random
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

sys.path += [str(Path(__file__).resolve().parents[1] / folder) for folder in ("tests", "demos")]

import firedrake as fd
import numpy as np
import random_laws as laws
import scenarios
import waters
from problems import field, ripples, square, stream, swirl, torus

import sspfire
from sspfire import StochasticStepper

Case = Callable[[], StochasticStepper]
DIVISIONS = {"whole": (0.004, None), "guard": (0.1, None), "auto": (0.1, "auto"), "local": (0.1, "local")}
DIVISIONS_BY_FORMS = {"whole": (0.004, None), "guard": (0.05, None), "auto": (0.05, "auto")}


def stepped(equation: Any, dt: Any, substeps: str | None, members: int = 5, method: Any = None, **more: Any) -> Any:
    method = method or sspfire.SSP33()
    stepper = StochasticStepper(equation, method, dt, sspfire.Normal(1), members, substeps=substeps, **more)
    stepper.run(2.5 * stepper.dt)
    return stepper


def law(scheme: tuple[Any, ...], compiled: bool, dt: float, substeps: str | None, members: int) -> StochasticStepper:
    quadrilateral, degree, limiter, riemann = scheme
    mesh = torus(8, quadrilateral)
    q = field(mesh, square(mesh), degree)
    flux = (q**2 if riemann else q) * fd.curl(stream(mesh, swirl(mesh)))
    noise = [q * fd.curl(stream(mesh, ripples(mesh)))]
    equation = sspfire.ConservationLaw(q, flux, noise, riemann or "llf", limiter, compiled=compiled)
    return stepped(equation, dt, substeps, members)


def model(choices: tuple[Any, ...], compiled: bool, substeps: str | None, method: Any) -> StochasticStepper:
    equation = laws.random_model(*choices, laws.UNITS[0], 7, compiled)
    return stepped(equation, 0.004, substeps, 3, method, bounds=(0, 1))


def euler(degree: int, compiled: bool, dt: float, substeps: str | None) -> StochasticStepper:
    mesh = torus(8)
    q, t = field(mesh, square(mesh), degree), fd.Constant(0.0)
    terms = {"source": -q, "diffusion": 1e-3, "background": t * fd.SpatialCoordinate(mesh)[1], "time": t}
    return stepped(sspfire.SALTEuler(q, [ripples(mesh)], compiled=compiled, **terms), dt, substeps)


def sphere(degree: int, compiled: bool) -> StochasticStepper:
    mesh = fd.UnitIcosahedralSphereMesh(1)
    x, y, z = fd.SpatialCoordinate(mesh)
    q, rate = field(mesh, x**2, degree), fd.Constant(1.0)
    flows = [sspfire.stream_velocity(stream(mesh, psi)) for psi in (z, x * y / 5)]
    equation = sspfire.Transport(q, rate * flows[0], flows[1:], compiled=compiled)
    return stepped(equation, 0.2, "auto", 3, parameters={rate: [1, 2, 3]})


def filtered(name: str, make_filter: Callable[[StochasticStepper], Any]) -> StochasticStepper:
    stepper = scenarios.make_stepper(name)
    points = [(0.3, 0.4), (0.7, 0.6)]
    make_filter(stepper).run([sspfire.Observation(k * stepper.dt, points, [0.2, 0.5], 0.2) for k in (2, 3.5)])
    return stepper


def mixed() -> StochasticStepper:
    space = fd.FunctionSpace(fd.UnitIntervalMesh(4), "DG", 0)
    q = fd.Function(space * space).assign(0.5)
    (a, _), (u, v) = fd.split(q), fd.TestFunctions(q.function_space())
    equation = sspfire.WeakForm(q, 30 * a * (v - u) * fd.dx, [a * (v - u) * fd.dx])
    return stepped(equation, 0.1, None, bounds=[(0, 1), (0, None)])


def sde() -> StochasticStepper:
    return stepped(sspfire.SDE([0.3, 0.9], lambda y: -9 * y, [lambda y: y * (1 - y)]), 0.3, None, bounds=(0, 1))


def water(seed: int, compiled: bool) -> StochasticStepper:
    """Run shallow water on random terrain, with random noise, data, members and terms for its tracer."""
    rng = np.random.default_rng(seed)
    mesh = waters.crooked_square(12, quadrilateral=bool(seed % 2))
    bed, q = waters.random_terrain(mesh, rng)
    k, members = fd.Constant(1.0), int(rng.choice([1, 3, 8]))
    options = waters.random_data(mesh, rng, k)
    if seed % 3 == 0:
        options["source"] = -k * fd.split(q)[2] ** 2
    if seed % 4 == 0:
        options["releases"] = [
            sspfire.Release((0.5, 0.5), mass=0.01, radius=0.6),
            sspfire.Release((0.4, 0.5), rate=0.1, radius=0.6),
        ]
    equation = sspfire.ShallowWater(q, bed + k / 100, waters.random_noise(mesh, rng), compiled=compiled, **options)
    method, parameters = laws.METHODS[seed % len(laws.METHODS)], {k: rng.uniform(0.5, 2, members)}
    return stepped(equation, 0.04, "auto" if seed % 5 else None, members, method, parameters=parameters)


def story(seed: int) -> StochasticStepper:
    """Any kind of flow and source, with edits and a restart."""
    pick = random.Random(seed).choice
    equation = pick(list(laws.MESHES)), pick([0, 1]), seed % 6 > 0, laws.FLOWS[seed % 9], laws.SOURCES[seed % 7]
    data = pick(["random", "jagged", "parabola"]), pick([None, (0, 1), (0, None)]), pick(range(len(laws.METHODS)))
    steps = pick(["safe", 0.02] if equation[2] else [0.002]), pick(["auto", "local", None]), "record"
    scene = laws.Scene(laws.Story(*equation, *data, *steps, pick([sspfire.ThreePoint, sspfire.Normal]), (), seed))
    stepper = scene.stepper()
    with tempfile.TemporaryDirectory() as folder:
        stepper.run(2 * stepper.dt, [sspfire.Checkpoint(Path(folder, "run.h5"), 9)])
        stepper.restore(Path(folder, "run.h5"))
    stepper.set_member(1, scene.member("low"))
    scene.rate.assign(2)
    stepper.run(3.5 * stepper.dt)
    return stepper


def cases() -> Iterator[tuple[str, Case]]:
    schemes = [*laws.SCHEMES, (True, 0, None, None), (False, 1, None, None), (True, 1, "vertex", "godunov")]
    for scheme, compiled in itertools.product(schemes, (True, False)):
        for name, division in (DIVISIONS if compiled else DIVISIONS_BY_FORMS).items():
            for members in (1, 4) if compiled else (2,):
                yield f"law {scheme} {compiled} {name} {members}", partial(law, scheme, compiled, *division, members)
    terms = [("decay", "scalar", "remove", True), ("logistic", "tensor", "ignore", False), (None, None, "keep", True)]
    for index, (scheme, rest) in enumerate(itertools.product([laws.SCHEMES[k][:3] for k in (0, 4, 6, 7)], terms)):
        for compiled, substeps in [(True, None), (True, "auto"), (True, "local"), (False, "auto")]:
            case = partial(model, (scheme, *rest), compiled, substeps, laws.METHODS[index % 7])
            yield f"model {scheme} {rest} {compiled} {substeps}", case
    for degree, compiled in itertools.product((0, 1), (True, False)):
        yield f"sphere {degree} {compiled}", partial(sphere, degree, compiled)
        for name, division in DIVISIONS.items():
            yield f"euler {degree} {compiled} {name}", partial(euler, degree, compiled, *division)
    for name in scenarios.SCENARIOS:
        yield f"local filter {name}", partial(filtered, name, partial(sspfire.LocalFilter, radius=0.3, keep_mass=True))
        yield f"tempered {name}", partial(filtered, name, partial(sspfire.TemperedFilter, moves=1))
    yield from {"mixed": mixed, "sde": sde}.items()
    for seed, compiled in itertools.product(range(16), (True, False)):
        yield f"water {seed} {compiled}", partial(water, seed, compiled)
    for seed in range(63 * (fd.COMM_WORLD.size == 1)):
        yield f"story {seed}", partial(story, seed)


def digest(case: Case) -> str:
    with warnings.catch_warnings(record=True, category=UserWarning, action="always") as caught:
        try:
            stepper = case()
        except (ValueError, sspfire.BoundsError) as error:
            return repr(error)
    values = np.concatenate(fd.COMM_WORLD.allgather(stepper.values().ravel()))
    said = [str(each.message) for each in caught or () if each.category is UserWarning]
    return f"{hashlib.sha256(values.tobytes()).hexdigest()[:16]} {stepper.report()!r} {said}\n{stepper.report().text}"


if __name__ == "__main__":
    for name, case in cases():
        if "".join(sys.argv[1:]) in name:
            fd.PETSc.Sys.Print(f"{name}: {digest(case)}")
