"""Surfaces, and rotations on the sphere, for the tests."""

import firedrake as fd
import numpy as np
from problems import distorted
from scipy.spatial.transform import Rotation

EARTH = 6.371e6


def mapped(flat, formula):
    """The unit square, bent into three dimensions."""
    space = fd.VectorFunctionSpace(flat, "CG", 1, dim=3)
    points = fd.Function(space)
    places = fd.Function(fd.VectorFunctionSpace(flat, "CG", 1)).interpolate(fd.SpatialCoordinate(flat))
    points.dat.data[:] = np.transpose(formula(*places.dat.data_ro.T))
    return fd.Mesh(points)


def doughnut(n=8, quadrilateral=False, **options):
    return fd.TorusMesh(3 * n, n, 1, 0.4, quadrilateral=quadrilateral, **options)


def crooked_sheet(formula, quadrilateral, n=8):
    return mapped(distorted(fd.UnitSquareMesh(n, n, quadrilateral=quadrilateral), 0.15 / n), formula)


SURFACES = {
    "icosahedral": lambda level, **options: fd.IcosahedralSphereMesh(options.pop("radius", 1), level, **options),
    "cubed": lambda level, **options: fd.CubedSphereMesh(options.pop("radius", 1), level + 1, **options),
    "octahedral": lambda level, **options: fd.UnitOctahedralSphereMesh(level + 1, **options),
    "curved triangles": lambda level, **options: fd.UnitIcosahedralSphereMesh(level, degree=3, **options),
    "curved quadrilaterals": lambda level, **options: fd.UnitCubedSphereMesh(level + 1, degree=2, **options),
    "north": lambda level, **options: fd.UnitOctahedralSphereMesh(level + 1, hemisphere="north", **options),
    "south": lambda level, **options: fd.UnitOctahedralSphereMesh(level + 1, hemisphere="south", **options),
}


def direction(mesh):
    x = fd.SpatialCoordinate(mesh)
    return x / fd.sqrt(fd.dot(x, x))


def hill(mesh, centre):
    offset = direction(mesh) - fd.Constant(centre)
    return fd.exp(-5 * fd.dot(offset, offset))


def turned(point, spin, axes, increments, dt, steps):
    """Where the rotations of member 0's steps take a point."""
    for step in range(steps):
        point = Rotation.from_rotvec(dt * spin + increments.draw(step, dt, 1, len(axes))[0] @ axes).apply(point)
    return point
