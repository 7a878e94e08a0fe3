"""The three reference cells. Corners run anticlockwise, and in 2D face f joins corners f and f + 1."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..aliases import Array

GAUSS = (1 - 3**-0.5) / 2  # the first of the two Gauss points on [0, 1]


@dataclass(frozen=True)
class Reference:
    """A reference cell, with its basis and its quadrature rule."""

    corners: Array  # [corner, axis]
    firedrake_corner: Array  # Firedrake's number of each corner
    firedrake_face: Array  # Firedrake's number of the face between two of its corners
    ends: Array  # [end, face]: the corners of each face
    face_basis: Array  # [point, end]: the weights of a face's ends at its quadrature points
    weight: float  # of each of the cell's quadrature points
    basis: Array  # [point, corner]: the linear or bilinear basis
    gradients: Array  # [point, corner, axis]
    transport: Array  # [point, face, corner]: weight * (the field with unit flux through one face) . gradient


@cache
def reference(name: str) -> Reference:
    """Tabulated for a rule of degree 2 that has one point for each corner."""
    if name == "interval":
        corners, numbers = np.array([[0.0], [1.0]]), [0, 1]
        faces = [[0, -1], [-1, 1]]
        (x,) = (GAUSS + (1 - 2 * GAUSS) * corners).T
        basis = [1 - x, x]
        gradients = [[-(x**0)], [x**0]]
        fields = [[x - 1], [x]]
    elif name == "triangle":
        corners, numbers = np.array([[0.0, 0], [1, 0], [0, 1]]), [0, 1, 2]
        faces = [[-1, 2, 1], [2, -1, 0], [1, 0, -1]]
        x, y = (1 / 6 + corners / 2).T
        one, zero = x**0, 0 * x
        basis = [1 - x - y, x, y]
        gradients = [[-one, -one], [one, zero], [zero, one]]
        fields = [[x, y - 1], [x, y], [x - 1, y]]
    else:
        corners, numbers = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]]), [0, 2, 3, 1]
        faces = [[-1, 0, 2, -1], [0, -1, -1, 3], [2, -1, -1, 1], [-1, 3, 1, -1]]
        x, y = (GAUSS + (1 - 2 * GAUSS) * corners).T
        basis = [(1 - x) * (1 - y), x * (1 - y), x * y, (1 - x) * y]
        gradients = [[y - 1, x - 1], [1 - y, -x], [y, x], [-y, 1 - x]]
        fields = [[0 * x, y - 1], [x, 0 * x], [0 * x, y], [x - 1, 0 * x]]
    count, dimension = corners.shape
    weight = (0.5 if name == "triangle" else 1.0) / count
    return Reference(
        corners=corners,
        firedrake_corner=np.array(numbers),
        firedrake_face=np.array(faces),
        ends=np.array([(np.arange(count) + end) % count for end in range(dimension)]),
        face_basis=np.array([[1.0]] if dimension == 1 else [[1 - GAUSS, GAUSS], [GAUSS, 1 - GAUSS]]),
        weight=weight,
        basis=np.array(basis).T,
        gradients=np.moveaxis(np.array(gradients), -1, 0),
        transport=weight * np.einsum("fap,cap->pfc", fields, gradients),
    )
