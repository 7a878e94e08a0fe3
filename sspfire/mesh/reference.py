"""The reference cells in one, two and three dimensions, each with its faces, its basis and a quadrature rule."""

from dataclasses import dataclass
from functools import cache, reduce
from itertools import permutations, product

import FIAT
import numpy as np

from ..aliases import Array

GAUSS = (1 - 3**-0.5) / 2  # the first of the two Gauss points on [0, 1]
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
# Each cell's corners, and the corners of each of its faces. Those run anticlockwise: in the plane round the cell, and
# in space round the face as it is seen from outside. A box lists its faces so that opposite ones are half a list apart.
_SHAPES: dict[str, tuple[list[tuple[int, ...]], list[tuple[int, ...]]]] = {
    "interval": ([(0,), (1,)], [(0,), (1,)]),
    "triangle": ([(0, 0), (1, 0), (0, 1)], [(0, 1), (1, 2), (2, 0)]),
    "quadrilateral": ([*_SQUARE], [(0, 1), (1, 2), (2, 3), (3, 0)]),
    "tetrahedron": ([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)], [(0, 1, 3), (1, 2, 3), (2, 0, 3), (0, 2, 1)]),
    "hexahedron": (
        [(x, y, z) for z in (0, 1) for x, y in _SQUARE],
        [(0, 1, 5, 4), (1, 2, 6, 5), (4, 5, 6, 7), (2, 3, 7, 6), (3, 0, 4, 7), (0, 3, 2, 1)],
    ),
}


@dataclass(frozen=True)
class Reference:
    """A reference cell. Its quadrature rule has the degree 2, and one point for each corner."""

    corners: Array  # [corner, axis]
    face_corners: Array  # [corner of the face, face]
    firedrake_corner: Array  # Firedrake's number of each corner
    firedrake_face: Array  # Firedrake's number of a face, at the sum of 2 to the power of its Firedrake corners
    symmetries: Array  # [symmetry, corner]: each way to number the corners anew, mirror images included
    face_basis: Array  # [point, corner of the face]: the weights of a face's corners at its quadrature points
    weight: float  # of each of the cell's quadrature points
    basis: Array  # [point, corner]: the linear or multilinear basis
    gradients: Array  # [point, corner, axis]
    corner_gradients: Array  # the same at the corners
    transport: Array  # [point, face, corner]: weight * (the field with unit flux through one face) . gradient

    @property
    def is_simplex(self) -> bool:
        return len(self.corners) == self.corners.shape[1] + 1


@cache
def reference(name: str) -> Reference:
    """Return the reference cell of that name, as UFL names it."""
    corners, faces = np.array(_SHAPES[name][0], dtype=float), np.array(_SHAPES[name][1])
    count, dimension = corners.shape
    is_box = count == 2**dimension
    if is_box:
        points, weight = GAUSS + (1 - 2 * GAUSS) * corners, 1 / count
    else:
        spread = (dimension + 2) ** -0.5
        points, weight = (1 - spread) / count + spread * corners, 1 / np.prod(range(1, dimension + 1)) / count
    tabulate = _box_basis if is_box else _simplex_basis
    basis, gradients = tabulate(corners, points)
    fields = np.array([(_box_field if is_box else _simplex_field)(corners, face, points) for face in faces])
    theirs = FIAT.ufc_cell(name)
    firedrake_face = np.full(2**count, -1)
    for number, vertices in theirs.get_topology()[dimension - 1].items():
        firedrake_face[sum(2**each for each in vertices)] = number
    return Reference(
        corners=corners,
        face_corners=faces.T,
        firedrake_corner=np.array([theirs.get_vertices().index(tuple(each)) for each in corners.tolist()]),
        firedrake_face=firedrake_face,
        symmetries=_box_symmetries(corners) if is_box else np.array([*permutations(range(count))]),
        face_basis=_face_basis(faces.shape[1]),
        weight=weight,
        basis=basis,
        gradients=gradients,
        corner_gradients=tabulate(corners, corners)[1],
        transport=weight * np.einsum("fpa,pca->pfc", fields, gradients),
    )


def _face_basis(corners: int) -> Array:
    if corners <= 2:
        return np.array([[1.0]] if corners == 1 else [[1 - GAUSS, GAUSS], [GAUSS, 1 - GAUSS]])
    return reference("triangle" if corners == 3 else "quadrilateral").basis


def _simplex_basis(corners: Array, points: Array) -> tuple[Array, Array]:
    """Return the barycentric coordinates as [point, corner], and their gradients as [point, corner, axis]."""
    basis = np.column_stack([reduce(np.subtract, points.T, np.ones(len(points))), points])
    gradients = np.vstack([-np.ones(corners.shape[1]), corners[1:]])
    return basis, np.tile(gradients, (len(points), 1, 1))


def _box_basis(corners: Array, points: Array) -> tuple[Array, Array]:
    """Return the multilinear basis as [point, corner], and its gradients as [point, corner, axis]."""
    factors = np.where(corners > 0, points[:, None], 1 - points[:, None])
    others = [np.delete(factors, axis, axis=2).prod(axis=2) for axis in range(corners.shape[1])]
    return factors.prod(axis=2), (2 * corners - 1) * np.stack(others, axis=2)


def _simplex_field(corners: Array, face: Array, points: Array) -> Array:
    """Return the lowest-order Raviart-Thomas field with a unit flux through one face, as [point, axis]."""
    (apex,) = np.delete(corners, face, axis=0)
    return (points - apex) * np.prod(range(1, corners.shape[1]))


def _box_field(corners: Array, face: Array, points: Array) -> Array:
    """Return the same for a box, in which the field runs along the face's normal."""
    is_normal = np.ptp(corners[face], axis=0) == 0
    return np.where(is_normal, points - (1 - corners[face[0]]), 0)


def _box_symmetries(corners: Array) -> Array:
    listed, dimension = corners.tolist(), corners.shape[1]
    ways = product(permutations(range(dimension)), product((0, 1), repeat=dimension))
    return np.array([[*map(listed.index, np.abs(corners[:, axes] - flips).tolist())] for axes, flips in ways])
