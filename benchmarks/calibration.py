"""Score calibrated noise on times that it was not trained on, and measure the costs of calibration and of multilevel.

--only takes some of forecast,scaling,multilevel. --flow is gyres or islands.
"""

import time
import tracemalloc
import warnings
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from common import flags
from firedrake import cos, pi, sin

import sspfire

args = flags(__doc__, only="forecast,scaling,multilevel", flow="gyres", coloured=False, seeds=20)
warnings.filterwarnings("ignore", "Upwinding the noise")
LEAD, MEMBERS, COARSE_DT = 5.0, 32, 0.125


def model(n: int, noise: Any = (), like: Any = None) -> Any:
    """Return the flow on n by n squares, or on the mesh of another equation."""
    if like:
        mesh = like.q.subfunctions[0].function_space().mesh()
    elif args.flow == "islands":
        mesh = sspfire.read_mesh(Path(__file__).parents[1] / "meshes" / "islands.msh")
        mesh = fd.MeshHierarchy(mesh, 1)[-1] if n > 32 else mesh
    else:
        mesh = fd.UnitSquareMesh(n, n, quadrilateral=True)
    x, y = fd.SpatialCoordinate(mesh)
    space = fd.FunctionSpace(mesh, "DG", 0)
    start = (
        sin(8 * pi * x) * sin(8 * pi * y)
        + 0.4 * cos(6 * pi * x) * cos(6 * pi * y)
        + 0.3 * cos(10 * pi * x + 2 * pi * y)
    )
    q = fd.Function(space).interpolate(start)
    return sspfire.SALTEuler(q, noise, source=0.1 * sin(8 * pi * x) - 0.01 * q, limiter="range")


def forecast() -> None:
    coarse = model(32)
    fine = sspfire.StochasticStepper(model(128), sspfire.SSP33(), COARSE_DT / 4, substeps="auto")
    training, later = sspfire.Unresolved(coarse, every=8), sspfire.Unresolved(coarse, every=160)
    fine.run(50.25)
    fine.run(125, [training])
    fine.run(210, [later])
    start = time.perf_counter()
    noise = training.noise(lead=LEAD, coloured=args.coloured)
    print(f"{noise}, in {time.perf_counter() - start:.0f} s")
    ensemble_model, rows = model(32, noise.modes, coarse), []
    for seed, t in enumerate(range(130, 210, 5)):
        found = []
        for equation, members in ((ensemble_model, MEMBERS), (coarse, 1)):
            equation.q.assign(later.truth.at(t))
            increments = sspfire.OrnsteinUhlenbeck(seed, noise.times) if args.coloured else sspfire.Normal(seed)
            stepper = sspfire.StochasticStepper(
                equation, sspfire.SSP33(), COARSE_DT, increments, members, substeps="auto"
            )
            stepper.run(LEAD, [scores := sspfire.Scores(later.truth, every=40, of="velocity", offset=t)])
            found.append(scores)
        rows.append(
            [found[0].spread[-1] ** 2, found[0].error[-1] ** 2, found[0].outside[-1], *(s.crps[-1] for s in found)]
        )
    variance, square, outside, crps, absolute = np.mean(rows, axis=0)
    print(f"| spread over error | {(variance / square) ** 0.5:.3g} | 0.85 to 1.2 |")
    print(f"| truth outside the ensemble | {outside:.1%} | ≤ 10% |")
    print(f"| CRPS over the deterministic run's mean absolute error | {crps / absolute:.3g} | ≤ 0.85 |")


def scaling() -> None:
    """Gather 40 snapshots, and find the modes, with 1 and 10 times the usual cells."""
    costs = []
    for n in (8, 32, 101):
        coarse, fine = model(n), sspfire.StochasticStepper(model(4 * n), sspfire.SSP33(), 1 / n)
        unresolved, seconds = sspfire.Unresolved(coarse), 0.0
        tracemalloc.start()
        for _ in range(40):
            fine.advance()
            start = time.perf_counter()
            unresolved(fine)
            seconds += time.perf_counter() - start
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            unresolved.noise()
        costs.append([seconds + time.perf_counter() - start, tracemalloc.get_traced_memory()[1] / 1e6])
        tracemalloc.stop()
    for name, unit, (usual, large) in zip(("time", "memory"), ("s", "MB"), np.transpose(costs[1:]), strict=True):
        print(
            f"| {name} at 10 times the cells | {large / usual:.3g} ({large:.3g} against {usual:.3g} {unit}) | about 10 "
            "|"
        )


def wave(level: int, increments: Any, members: int) -> Any:
    mesh = fd.PeriodicUnitSquareMesh(8 * 2**level, 8 * 2**level, quadrilateral=True)
    q = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(cos(2 * pi * fd.SpatialCoordinate(mesh)[0]))
    equation = sspfire.Transport(q, fd.as_vector([4, 0]), [fd.as_vector([0.3, 0])], limiter="range")
    return sspfire.StochasticStepper(
        equation, sspfire.SSP104(), 1 / 16 / 4**level, increments, members, substeps="auto"
    )


def amplitude(stepper: Any) -> Any:
    space = stepper.member(0).function_space()
    profile = fd.Function(space).interpolate(cos(2 * pi * fd.SpatialCoordinate(space.mesh())[0])).dat.data_ro
    return 2 * profile @ stepper.values() / len(profile)


def multilevel() -> None:
    exact = np.exp(-2 * np.pi**2 * 0.3**2 * 0.25)
    estimates = [sspfire.multilevel(wave, amplitude, 0.25, 0.01, seed=seed) for seed in range(args.seeds)]
    hits = sum(abs(each.mean - exact) <= 2 * each.error for each in estimates)
    print(f"| estimates within twice their error | {hits} of {len(estimates)} | ≥ 18 of 20 |")
    start = time.perf_counter()
    estimate = sspfire.multilevel(wave, amplitude, 0.25, 0.002)
    seconds = time.perf_counter() - start
    start = time.perf_counter()
    (plain := wave(len(estimate.levels) - 1, sspfire.Normal(0), 256)).run(0.25)
    needed = amplitude(plain).var(ddof=1) / (estimate.error**2 - estimate.bias**2)
    share = seconds / ((time.perf_counter() - start) * needed / plain.members)
    print(f"| cost over plain Monte Carlo on the finest level | {share:.3g} ({seconds:.3g} s) | ≤ 0.2 |\n{estimate}")


print("| | measured | target |\n|---|---|---|")
for part in args.only.split(","):
    {"forecast": forecast, "scaling": scaling, "multilevel": multilevel}[part]()
