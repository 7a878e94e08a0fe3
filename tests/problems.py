"""Meshes, initial data and the paper's examples, for all the tests."""

from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, conditional, curl, max_value, pi, sin
from shared import leveque

import sspfire

ROOT = Path(__file__).parents[1]
ISLANDS = ROOT / "meshes" / "islands.msh"

# For long studies of convergence: each kind of cell and each degree once, and the other pairs before a release.
PAIRS = pytest.mark.parametrize(
    ("quadrilateral", "degree"),
    [pytest.param(*pair, marks=pytest.mark.slow) for pair in [(True, 0), (False, 1)]]
    + [pytest.param(*pair, marks=pytest.mark.release) for pair in [(True, 1), (False, 0)]],
)

# The mean of q^2 and of xq after 15 steps on 32 x 32 cells, as `./run tests/paper_reference.py` prints them.
PAPER_VALUES = {
    "1a": (0.2236582726861, 0.0932975389058),
    "1c": (0.0573159886347, 0.0413895938314),
    "1d": (0.0720983116622, 0.0463078184312),
    "1e": (0.0543793438267, 0.0474767842448),
}


def field(mesh, expression, degree=0, family="DG", **options):
    return fd.Function(fd.FunctionSpace(mesh, family, degree, **options), name="q").interpolate(fd.as_ufl(expression))


def stream(mesh, expression):
    return field(mesh, expression, 1, "CG")


def torus(n, quadrilateral=True, **options):
    return fd.PeriodicUnitSquareMesh(n, n, quadrilateral=quadrilateral, **options)


def distorted(mesh, amount, seed=0):
    """Move each vertex of the unit square by a function of its position, so that seams and ranks agree."""
    x = mesh.coordinates.dat.data
    a, b, c = 2 * np.pi * np.random.default_rng(seed).integers(3, 400, (3, 2))
    phase = np.outer(x[:, 0], a) + np.outer(x[:, 1], b) + 3 * np.sin(np.outer(x[:, 0], c) - np.outer(x[:, 1], a))
    x += amount * np.sin(phase) * (np.abs(np.sin(np.pi * x)) > 1e-9)
    return mesh


def graded(n, quadrilateral=True, ratio=16, **options):
    """A torus whose cells are `ratio` times as wide at its corners as at its middle."""
    mesh = torus(n, quadrilateral, **options)
    x, strength = mesh.coordinates.dat.data, (ratio - 1) / (ratio + 1)
    x += strength * np.sin(2 * np.pi * x) / (2 * np.pi) * (x % 1 > 0)
    return mesh


def with_land(is_wet, quadrilateral=True, comm=fd.COMM_WORLD):
    """The cells is_wet[x, y] of a grid on the unit square, as a file's flow has them."""
    corner = np.arange((len(is_wet) + 1) ** 2).reshape(len(is_wet) + 1, -1)
    cells = np.stack([corner[:-1, :-1], corner[1:, :-1], corner[1:, 1:], corner[:-1, 1:]], axis=-1)[is_wet]
    cells = cells if quadrilateral else cells[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    used, numbers = np.unique(cells, return_inverse=True)
    points = np.indices(corner.shape).reshape(2, -1).T[used] / len(is_wet)
    return fd.Mesh(fd.mesh.plex_from_cell_list(2, numbers.reshape(cells.shape), points, comm), comm=comm)


def behind_a_headland(quadrilateral, comm=fd.COMM_WORLD, n=20):
    """Land, one cell thick, reaches from the south up to y = 0.7, just east of x = 0.5."""
    x, y = np.indices((n, n))
    return with_land((x != n // 2) | (y >= n * 7 // 10), quadrilateral, comm)


def square(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    return conditional(max_value(abs(x - 0.35), abs(y - 0.35)) < 0.25, 1.0, 0.0)


def swirl(mesh):
    """A stream function that is zero on the unit square's sides, so it suits walls and seams alike."""
    x, y = fd.SpatialCoordinate(mesh)
    return (sin(pi * x) * sin(pi * y)) ** 2 / pi


def ripples(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    return sin(2 * pi * x) * sin(4 * pi * y) / 40


def stirred(mesh, degree=0, initial=None, **options):
    q = field(mesh, square(mesh) if initial is None else initial, degree)
    return sspfire.Transport(q, curl(stream(mesh, swirl(mesh))), [curl(stream(mesh, ripples(mesh)))], **options)


def example(name, n=32, substeps=4, **options):
    """The equation and method of one of the paper's examples."""
    mesh = torus(n)
    x, y = fd.SpatialCoordinate(mesh)
    q = field(mesh, square(mesh) if name == "1a" else leveque(mesh))
    burgers = as_vector([q**2 / 2, q**2 / 2])
    if name == "1a":
        return sspfire.ConservationLaw(q, burgers, [as_vector([q, q]) / 32], **options), sspfire.SSP22()
    if name == "1c":
        psi, noise = -pi * ((x - 0.5) ** 2 + (y - 0.5) ** 2), pi / 5 * x * (x - 1) * y * (y - 1)
        return sspfire.Transport(q, curl(stream(mesh, psi)), [curl(stream(mesh, noise))], **options), sspfire.SSP104()
    if name == "1d":
        modes = [1e-4 * sin(2 * p * pi * x) * sin(2 * p * pi * y) for p in range(1, 8)]
        return sspfire.SALTEuler(q, modes, limiter="differentiable", **options), sspfire.SSP33()
    noise = q * curl(stream(mesh, sin(8 * pi * x) * sin(8 * pi * y) / 32))
    law = sspfire.ConservationLaw(q, burgers, [noise], riemann="godunov", **options)
    return law, sspfire.SequentialSplitting(1, substeps)


def paper_moments(name, **options):
    equation, method = example(name, **options)
    dt = {"1a": 1 / 256, "1c": 1 / 128, "1d": 1 / 32, "1e": 1 / 384}[name]
    modes = 7 if name == "1d" else 1
    dS = np.sqrt(dt) * (-1.0) ** np.arange(15)[:, None, None] * np.ones((1, modes))
    stepper = sspfire.StochasticStepper(equation, method, dt, sspfire.Recorded(dS))
    stepper.run(15 * dt)
    q = equation.q
    return fd.assemble(q**2 * fd.dx), fd.assemble(fd.SpatialCoordinate(q.ufl_domain())[0] * q * fd.dx)


def final_values(equation, dt, steps, method=None, increments=None, members=1, **options):
    """Run, and put q back as it was."""
    first = equation.q.copy(deepcopy=True)
    increments = increments or sspfire.ThreePoint(1)
    stepper = sspfire.StochasticStepper(equation, method or sspfire.SSP22(), dt, increments, members, **options)
    stepper.run(steps * dt)
    values, report = stepper.values(), stepper.report()
    equation.q.assign(first)
    return values, report


def projected(mesh, expression, degree):
    """On a crooked quadrilateral, interpolation does not give the mean."""
    space = fd.FunctionSpace(mesh, "DG", degree)
    return fd.Function(space, name="q").project(expression, form_compiler_parameters={"quadrature_degree": 5})


def l1(expression):
    return fd.assemble(abs(expression) * fd.dx(degree=3))


def path_sums(increments, dt, steps, members=1, modes=1):
    """[member, mode]"""
    return sum(increments.draw(step, dt, members, modes) for step in range(steps))


def assert_bounded(report, low=0.0, high=1.0, mass=1e-13):
    slack = 1e-14 * max(abs(low), abs(high))
    assert report.minimum >= low - slack, report.text
    assert report.maximum <= high + slack, report.text
    assert report.violations == 0, report.text
    assert mass is None or report.mass_drift <= mass, report.text
