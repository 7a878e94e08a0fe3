"""Tides for the tests: a basin whose solution is known, and a bay whose flats dry."""

import firedrake as fd
import numpy as np
from firedrake import Constant, as_vector
from problems import distorted, field, stream

import sspfire

TIMES = np.arange(12) / 12


def level(t):
    return 3 + 1.5 * np.sin(2 * np.pi * t)


def bump(x):
    return fd.exp(-(((x - 0.25) / 0.08) ** 2))


def basin(cells, degree=0, quadrilateral=False, rows=4, **options):
    """It is closed at x = 0 and has a level tide, so q = q0(x h(t) / h(0))."""
    mesh = fd.RectangleMesh(cells, rows, 1, rows / cells, quadrilateral=quadrilateral)
    points = mesh.coordinates.dat.data
    is_inside = (points > 1e-9) & (points < [1 - 1e-9, rows / cells - 1e-9])
    points += 0.2 / cells * np.random.default_rng(0).uniform(-1, 1, points.shape) * is_inside
    x, _ = fd.SpatialCoordinate(mesh)
    depth = sspfire.Series(TIMES, level(TIMES), period=1)
    rate = sspfire.Series(TIMES, -3 * np.pi * np.cos(2 * np.pi * TIMES) / level(TIMES), period=1)
    options = {"divergence": "remove", "inflow": {2: 0}} | options
    return sspfire.Transport(field(mesh, bump(x), degree), as_vector([rate * x, 0]), weight=depth, **options)


class Bay:
    """The unit square with the sea at x = 1. Its bed rises to the west, and the current is only roughly right."""

    def __init__(self, cells=8, quadrilateral=False, comm=fd.COMM_WORLD, crooked=True):
        self.mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=quadrilateral, comm=comm)
        distorted(self.mesh, 0.15 * crooked / cells)
        self.x, self.y = fd.SpatialCoordinate(self.mesh)
        self.reads = []
        self.depth = sspfire.Series(TIMES, self.depth_record, period=1)
        self.velocity = sspfire.Series(TIMES, self.velocity_record, period=1)

    def depth_record(self, k):
        self.reads.append(k)
        bed = 2 * self.x - 0.3 + 0.2 * fd.sin(2 * np.pi * self.y)
        return stream(self.mesh, bed + Constant(0.6 * np.sin(2 * np.pi * TIMES[k])))

    def velocity_record(self, k):
        speed = Constant(-0.6 * np.pi * np.cos(2 * np.pi * TIMES[k]))
        return fd.Function(fd.VectorFunctionSpace(self.mesh, "CG", 1)).interpolate(speed * as_vector([1, self.y / 9]))

    def transport(self, initial=None, degree=0, noise=None, **options):
        initial = fd.conditional(abs(self.x - 0.5) + abs(self.y - 0.5) < 0.3, 1, 0) if initial is None else initial
        noise = sspfire.Eddies(0.005, 0.25) if noise is None else noise
        options = {"weight": self.depth, "divergence": "remove", "inflow": {2: 0}, "walls": [1, 3, 4]} | options
        return sspfire.Transport(field(self.mesh, initial, degree), self.velocity, noise, **options)


def stepper_of(equation, dt=1 / 60, members=3, method=None, substeps="auto", **options):
    increments = sspfire.ThreePoint(1)
    method = method or sspfire.SSP22()
    return sspfire.StochasticStepper(equation, method, dt, increments, members, substeps=substeps, **options)


def ran(equation, until, *arguments, **options):
    stepper = stepper_of(equation, *arguments, **options)
    stepper.run(until)
    return stepper
