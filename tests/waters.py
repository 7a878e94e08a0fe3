"""Shallow water's cases with exact solutions, and random terrain."""

import firedrake as fd
import numpy as np
import shapely
from scipy.linalg import expm
from scipy.optimize import brentq

import sspfire

G = 9.81


def centres(mesh):
    return fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro.T


def part(q, k=0):
    return q.sub(k).dat.data_ro.copy()


def relative_error(values, exact):
    return np.abs(values - exact).sum() / np.abs(exact).sum()


def auto(equation, dt, increments=None, members=1, method=None, substeps="auto", **options):
    method = method or sspfire.SSP22()
    return sspfire.StochasticStepper(equation, method, dt, increments, members, substeps=substeps, **options)


def channel(squares, length, rows=4, quadrilateral=False):
    return fd.RectangleMesh(squares, rows, length, rows * length / squares, quadrilateral=quadrilateral)


def ritter(x, t):
    """A dam at 0 holds water 1 deep, beside a dry bed."""
    return np.clip((2 * G**0.5 - x / t) / 3, 0, G**0.5) ** 2 / G


def stoker(x, t, shallow):
    """The same beside shallow water."""

    def speed_behind_bore(h):
        return (h - shallow) * np.sqrt(G * (h + shallow) / (2 * h * shallow))

    middle = brentq(lambda h: 2 * (G**0.5 - np.sqrt(G * h)) - speed_behind_bore(h), shallow, 1)
    bore = middle * speed_behind_bore(middle) / (middle - shallow)
    return np.where(x < bore * t, np.maximum(ritter(x, t), middle), shallow)


def dam_break(squares, shallow=0.0, quadrilateral=False, substeps="auto", **options):
    """The relative error at 0.6 s, and the stepper."""
    mesh = channel(squares, 10, 10, quadrilateral)
    q = sspfire.still_water(mesh, 0, fd.conditional(fd.SpatialCoordinate(mesh)[0] < 5, 1, shallow))
    stepper = auto(sspfire.ShallowWater(q, 0, **options), 0.02, substeps=substeps)
    stepper.run(0.6)
    x = centres(mesh)[0] - 5
    return relative_error(part(q), stoker(x, 0.6, shallow) if shallow else ritter(x, 0.6)), stepper


def bowl(squares, method=None, members=1, quadrilateral=False, substeps="auto", **options):
    """Thacker's, with rotation and noise: the mean relative error after one period, and the stepper."""
    depth, f, xi, steps = 0.1, 0.5, np.array([0.15, 0]), 64
    omega = np.sqrt(2 * G * depth)
    dt = 2 * np.pi / omega / steps
    mesh = fd.RectangleMesh(squares, squares, 2, 2, -2, -2, quadrilateral=quadrilateral)
    x, y = fd.SpatialCoordinate(mesh)
    bed = depth * (x**2 + y**2)
    q = sspfire.still_water(mesh, bed, bed + depth * (1 - (x - 0.5) ** 2 - y**2))
    q.sub(1).dat.data[:, 1] = part(q) * omega / 2
    path = np.random.default_rng(0).choice([-1.0, 1.0], (members, steps, 1)).swapaxes(0, 1) * np.sqrt(dt)
    equation = sspfire.ShallowWater(q, bed, [xi], coriolis=f, **options)
    stepper = auto(equation, dt, sspfire.Recorded(path), members, method, substeps)
    stepper.run(steps * dt)
    turned = -f * np.array([[0, -1], [1, 0]])
    errors = []
    for k in range(members):
        state = np.array([0.5, 0, 0, omega / 2, 1])  # X, U, and 1 for the noise
        for (dW,) in path[:, k]:
            rates = np.zeros((5, 5))
            rates[:4, :4] = dt * np.block([[np.zeros((2, 2)), np.eye(2)], [-(omega**2) * np.eye(2), turned]])
            rates[:4, 4] = dW * np.append(xi, turned @ xi)
            state = expm(rates) @ state
        exact = np.maximum(depth * (1 - ((centres(mesh).T - state[:2]) ** 2).sum(axis=1)), 0)
        errors.append(relative_error(part(stepper.member(k)), exact))
    return np.array(errors), stepper


def crooked_square(cells, quadrilateral, comm=fd.COMM_WORLD):
    mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=quadrilateral, comm=comm)
    x, y = mesh.coordinates.dat.data.T.copy()
    inside = (x * (1 - x) * y * (1 - y) > 1e-12) * 0.18 / cells
    mesh.coordinates.dat.data[:] += (inside * [np.sin(97 * x + 31 * y), np.cos(53 * x - 71 * y)]).T
    return mesh


def random_terrain(mesh, rng, tracers=("dye",)):
    """A bed of hills and steps, and a q with patches of water at their own levels, whose tracers lie in [1, 2]."""
    x, y = centres(mesh)
    bed = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    hills = sum(np.cos(rng.normal(0, 8) * x + rng.normal(0, 8) * y + rng.uniform(0, 7)) for _ in range(4))
    bed.dat.data[:] = rng.uniform(0, 0.15) * hills + rng.choice([0, 0.02, 0.3]) * rng.random(len(x))
    q = sspfire.still_water(mesh, bed, -10, tracers=tracers)
    for _ in range(3):
        is_wet = np.hypot(x - rng.random(), y - rng.random()) < rng.uniform(0.15, 0.35)
        level = bed.dat.data[is_wet].min() + rng.uniform(0.01, 0.5)
        q.sub(0).dat.data[is_wet] = np.maximum(level - bed.dat.data[is_wet], 0)
    for each in q.subfunctions[2:]:
        each.dat.data[:] = 1 + rng.integers(0, 3, len(x)) / 2
    return bed, q


def random_noise(mesh, rng):
    x, y = fd.SpatialCoordinate(mesh)
    a, b, c = (fd.Constant(each) for each in rng.normal(size=3))
    mode = 0.03 * fd.as_vector([a * fd.sin(3 * y + c), b * fd.cos(4 * x + c * y)])
    return [[], [mode], [mode, sspfire.Eddies(0.002, 0.2)]][rng.integers(3)]


def random_data(mesh, rng, k):
    """Each option is there or not, and `k` is a parameter."""
    x = fd.SpatialCoordinate(mesh)[0]
    tide = sspfire.Series([0, 0.07, 9], rng.uniform(0, 0.4, 3))
    options = {
        "coriolis": 2 * k,
        "manning": 0.03 * k * (1 + x),
        "stress": fd.as_vector([tide * k, x]) / 1000,
        "rain": 0.01 * k * tide * x,
        "level": {1: tide + k / 10, 3: None},
        "discharge": {2: 0.02 * k * tide},
        "diffusion": 0.003 * k,
    }
    chosen = {name: value for name, value in options.items() if rng.random() < 0.5}
    return chosen | ({"inflow": {1: 1 + k / 4}} if "level" in chosen else {})


def random_works(rng, k):
    """Sinks and structures, of which each is there or not."""
    flow = sspfire.Series([0, 0.03, 0.05, 9], rng.uniform(-0.3, 0.3, 4), hold=bool(rng.integers(2)))
    ends = rng.uniform(0.1, 0.9, 2)
    options = {
        "infiltration": rng.choice([0.01, 5]) * k,
        "levees": [(shapely.LineString([(ends[0], -1), (ends[1], 2)]), rng.uniform(0, 0.5) * k)],
        "releases": [
            sspfire.Release(rng.uniform(0.2, 0.8, 2), rate=rate, radius=0.1, part="depth") for rate in (flow * k, -k)
        ],
    }
    chosen = {name: value for name, value in options.items() if rng.random() < 0.5}
    return chosen | ({"soil": 0.02 * k} if "infiltration" in chosen and rng.random() < 0.5 else {})
