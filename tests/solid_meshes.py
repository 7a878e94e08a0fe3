"""The unit cube in each kind of solid cell, and flows in it."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, conditional, curl, pi, sin
from problems import field

import sspfire

KINDS = "tetrahedra", "hexahedra", "prisms", "layered boxes"


def pairs(slow=(), quick=()):
    """Each kind of cell with each degree. Those that are not listed wait for a release."""
    marks = dict.fromkeys(slow, pytest.mark.slow) | dict.fromkeys(quick, ())
    cases = [(kind, degree) for kind in KINDS for degree in (0, 1)]
    return pytest.mark.parametrize(
        ("kind", "degree"), [pytest.param(*case, marks=marks.get(case, pytest.mark.release)) for case in cases]
    )


def cube(kind, n, **options):
    if kind in ("tetrahedra", "hexahedra"):
        return fd.UnitCubeMesh(n, n, n, hexahedral=kind == "hexahedra", **options)
    return fd.ExtrudedMesh(fd.UnitSquareMesh(n, n, quadrilateral=kind == "layered boxes", **options), n)


def crooked(kind, n, amount=0.12, axes=(0, 1, 2), **options):
    """Each vertex moves by up to that share of a cell, along those axes, and stays on the cube's faces.

    If it moves along the first two alone, so do all above it, and the layers stay upright.
    """
    mesh = cube(kind, n, **options)
    x = mesh.coordinates.dat.data
    whole = np.rint(n * x)
    waves = whole * [1, 1, 2 in axes]
    shifts = np.sin(waves @ [[12.9, 7.2, 3.1], [4.7, 9.4, 17.3], [8.3, 2.6, 5.9]]) * (whole % n > 0)
    x[:] = (whole + amount * shifts * np.isin(range(3), axes)) / n
    return mesh


def ball(mesh, radius=0.3):
    return field(mesh, conditional(sum((each - 0.37) ** 2 for each in fd.SpatialCoordinate(mesh)) < radius**2, 1, 0))


def potential(mesh):
    """A vector potential that is zero on the cube's faces, so that its curl runs along them."""
    x, y, z = fd.SpatialCoordinate(mesh)
    return sin(pi * x) * sin(pi * y) * sin(pi * z) / 4 * as_vector([1, -0.5, 2 * x])


def stirred(mesh, degree, noise=None, **options):
    noise = [curl(potential(mesh)) / 10] if noise is None else noise
    return sspfire.Transport(field(mesh, ball(mesh), degree), curl(potential(mesh)), noise, **options)
