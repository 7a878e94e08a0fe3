"""Hyperbolic systems for the tests, beside the gas and the MHD of demos/gas.py."""

import firedrake as fd
import numpy as np
from gas import conserved, ideal_gas, state

import sspfire


def auto(equation, dt, members=1, method=None, increments=None, **options):
    increments = increments or sspfire.Normal(0)
    return sspfire.StochasticStepper(
        equation, method or sspfire.SSP104(), dt, increments, members, **({"substeps": "auto"} | options)
    )


def centres(mesh):
    """[axis, cell]"""
    points = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh))
    return points.dat.data_ro.reshape(len(points.dat.data_ro), -1).T.copy()


def table(q):
    """[variable, degree of freedom]"""
    return np.column_stack([each.dat.data_ro for each in q.subfunctions]).T


def pressure(q, gamma=1.4):
    rho, *m, energy = table(q)
    return (gamma - 1) * (energy - np.square(m).sum(axis=0) / (2 * rho))


def totals(q):
    parts = (part[index] if index else part for part in q.subfunctions for index in np.ndindex(part.ufl_shape))
    return np.array([fd.assemble(each * fd.dx) for each in parts])


def stirring(mesh, size=0.05):
    """Three noise modes without divergence, which suit the unit square's walls and its seams alike."""
    x, y = fd.SpatialCoordinate(mesh)
    space = fd.FunctionSpace(mesh, "CG", 1)
    streams = (size * fd.sin(2 * j * fd.pi * x) * fd.sin(2 * k * fd.pi * y) / 6 for j, k in [(1, 1), (1, 2), (2, 1)])
    return [fd.curl(fd.Function(space).interpolate(each)) for each in streams]


def bubble(mesh, degree=0, outside=0.1):
    """A gas with a dense, hot and moving bubble. Its values are rounded, since their last bits depend on the ranks."""
    x = fd.SpatialCoordinate(mesh)
    inside = fd.conditional(sum((each - 0.42) ** 2 for each in x) < 0.06, 1.0, 0.0)
    q = state(mesh, conserved(0.2 + inside, [0.3 * inside] * len(x), outside + inside), degree)
    for part in q.subfunctions:
        part.dat.data[:] = part.dat.data_ro.round(9)
    return q


def bubbling(mesh, degree=0, members=3, dt=0.02, **options):
    return auto(ideal_gas(bubble(mesh, degree), sspfire.Eddies(1e-3, 0.165)), dt, members, **options)
