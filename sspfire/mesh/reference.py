"""The reference cells in one, two and three dimensions, each with its faces, its basis and a quadrature rule.

Each is a product of simplices: a hexahedron of three intervals, and a prism of a triangle and an interval.
"""

import math
from dataclasses import dataclass
from functools import cache, reduce
from itertools import permutations, product

import FIAT
import numpy as np

from ..aliases import Array

GAUSS = (1 - 3**-0.5) / 2  # the first of the two Gauss points on [0, 1]
_TRIANGLE = [(0, 0), (1, 0), (0, 1)]
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
# The dimensions of each cell's factors, its corners, and the corners of each of its faces. Those run anticlockwise: in
# the plane round the cell, and in space round the face as it is seen from outside. A box lists its faces so that
# opposite ones are half a list apart. A prism's triangles repeat their last corner, so that all its faces have four.
_SHAPES: dict[str, tuple[tuple[int, ...], list[tuple[int, ...]], list[tuple[int, ...]]]] = {
    "interval": ((1,), [(0,), (1,)], [(0,), (1,)]),
    "triangle": ((2,), [*_TRIANGLE], [(0, 1), (1, 2), (2, 0)]),
    "quadrilateral": ((1, 1), [*_SQUARE], [(0, 1), (1, 2), (2, 3), (3, 0)]),
    "tetrahedron": ((3,), [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)], [(0, 1, 3), (1, 2, 3), (2, 0, 3), (0, 2, 1)]),
    "prism": (
        (2, 1),
        [(x, y, z) for z in (0, 1) for x, y in _TRIANGLE],
        [(0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5), (3, 4, 5, 5), (0, 2, 1, 1)],
    ),
    "hexahedron": (
        (1, 1, 1),
        [(x, y, z) for z in (0, 1) for x, y in _SQUARE],
        [(0, 1, 5, 4), (1, 2, 6, 5), (4, 5, 6, 7), (2, 3, 7, 6), (3, 0, 4, 7), (0, 3, 2, 1)],
    ),
}
SHAPES = tuple(_SHAPES)


@dataclass(frozen=True)
class Reference:
    """A reference cell. Its quadrature rules have the degree 2, equal weights, and one point for each corner."""

    factors: tuple[slice, ...]  # the axes of each simplex whose product it is
    corners: Array  # [corner, axis]
    face_corners: Array  # [corner of the face, face]
    face_shares: Array  # likewise: the weights of those corners in a face's mean, with 0 for a repeated one
    face_groups: list[list[int]]  # the faces that bound each factor. Their midpoints have the cell's as their mean.
    firedrake_corner: Array  # Firedrake's number of each corner
    # The number of a face in Firedrake's order of the corners, at the sum of 2 to the power of those. In the plane it
    # is Firedrake's own number for the face.
    firedrake_face: Array
    symmetries: Array  # [symmetry, corner]: each way to number the corners anew, mirror images included
    face_basis: Array  # [point, corner of the face, face]: the weights of a face's corners at its quadrature points
    weight: float  # of each of the cell's quadrature points
    basis: Array  # [point, corner]: the linear or multilinear basis
    gradients: Array  # [point, corner, axis]
    corner_gradients: Array  # the same at the corners
    face_fields: Array  # [point, face, axis]: weight * the field with a unit flux through one face
    transport: Array  # [point, face, corner]: that, times the gradient

    @property
    def is_simplex(self) -> bool:
        return len(self.factors) == 1

    @property
    def has_mixed_faces(self) -> bool:
        return not self.face_shares.all()

    @property
    def face_mass(self) -> Array:
        """The mass matrix of each face over its size, as [face, corner of the face, corner of the face]."""
        return np.einsum("pef,pjf->fej", self.face_basis, self.face_basis) / len(self.face_basis)

    @property
    def facing(self) -> tuple[Array, Array]:
        """The face that is opposite each face, and the corner that is opposite each [corner of the face, face].

        A face that has no opposite one has itself.
        """
        faces, corners = np.arange(self.face_corners.shape[1]), self.face_corners.copy()
        for axes, pair in zip(self.factors, self.face_groups, strict=True):
            if len(pair) == 2:
                mirrored = self.corners.copy()
                mirrored[:, axes] = 1 - mirrored[:, axes]
                images = (mirrored[:, None] == self.corners).all(axis=2).argmax(axis=1)
                faces[pair], corners[:, pair] = pair[::-1], images[corners[:, pair]]
        return faces, corners

    def face_means(self, values: Array) -> Array:
        """Return the mean over each face of values[corner, ...], as [face, ...]."""
        on_faces = values[self.face_corners]
        if not self.has_mixed_faces:
            return on_faces.mean(axis=0)
        shares = self.face_shares.reshape(*self.face_shares.shape, *[1] * (values.ndim - 1))
        return on_faces[0] + (shares * (on_faces - on_faces[0])).sum(axis=0)

    def basis_at(self, points: Array) -> tuple[Array, Array]:
        """Return the basis [point, corner] at points[point, axis], and its gradients [point, corner, axis]."""
        return _basis(self.factors, self.corners, points)

    def from_cube(self, points: Array) -> tuple[Array, Array]:
        """Return the images of points[axis, point] when the unit cube is collapsed on to the cell, and the Jacobian."""
        images, jacobian = points.copy(), np.ones(points.shape[1])
        for axes in self.factors:
            for axis in range(axes.start + 1, axes.stop):
                images[axes.start : axis] *= 1 - points[axis]
                jacobian *= (1 - points[axis]) ** (axis - axes.start)
        return images, jacobian

    def face_rule(self, face: int, degree: int) -> tuple[Array, Array]:
        """Return the points [point, axis] of a Gauss rule on one face, and weights that add up to 1."""
        corners = self.corners[self.face_corners[self.face_shares[:, face] > 0, face]]
        if len(corners) == 1:
            return corners, np.ones(1)
        nodes, weights = np.polynomial.legendre.leggauss((degree + (len(corners) == 3)) // 2 + 1)
        if len(corners) == 2:
            return corners[0] + np.outer((1 + nodes) / 2, corners[1] - corners[0]), weights / 2
        flat = reference("triangle" if len(corners) == 3 else "quadrilateral")
        images, jacobian = flat.from_cube(np.array([*product((1 + nodes) / 2, repeat=2)]).T)
        weights = np.outer(weights, weights).ravel() * jacobian
        return flat.basis_at(images.T)[0] @ corners, weights / weights.sum()


@cache
def reference(name: str) -> Reference:
    """Return the reference cell of one of the SHAPES."""
    sizes, corners, faces = _SHAPES[name][0], np.array(_SHAPES[name][1], dtype=float), np.array(_SHAPES[name][2])
    factors = tuple(slice(sum(sizes[:k]), sum(sizes[: k + 1])) for k in range(len(sizes)))
    count, dimension = corners.shape
    points = np.hstack([_towards_corners(corners[:, axes]) for axes in factors])
    weight = 1 / math.prod(map(math.factorial, sizes)) / count
    basis, gradients = _basis(factors, corners, points)
    groups = [[f for f, face in enumerate(faces) if _bounds(corners[face][:, axes])] for axes in factors]
    fields = np.zeros((len(faces), *points.shape))
    for axes, group in zip(factors, groups, strict=True):
        for f in group:  # the lowest-order Raviart-Thomas field, which points away from the opposite corner
            apex = next(each for each in corners[:, axes] if not (corners[faces[f], axes] == each).all(axis=1).any())
            fields[f, :, axes] = (points[:, axes] - apex) * (math.prod(map(math.factorial, sizes)) // len(apex))
    is_new = np.diff(faces, axis=1, prepend=-1) != 0
    firedrake_corner, firedrake_face = _firedrake_numbers(name, corners, faces)
    return Reference(
        factors=factors,
        corners=corners,
        face_corners=faces.T,
        face_shares=(is_new / is_new.sum(axis=1, keepdims=True)).T,
        face_groups=groups,
        firedrake_corner=firedrake_corner,
        firedrake_face=firedrake_face,
        symmetries=_symmetries(corners, sizes),
        face_basis=np.stack([_face_basis(faces.shape[1], each) for each in is_new.sum(axis=1)], axis=2),
        weight=weight,
        basis=basis,
        gradients=gradients,
        corner_gradients=_basis(factors, corners, corners)[1],
        face_fields=weight * fields.swapaxes(0, 1),
        transport=weight * np.einsum("fpa,pca->pfc", fields, gradients),
    )


def _bounds(corners: Array) -> bool:
    """Return whether a face, given by its corners in one factor, lacks one of that simplex's corners."""
    return len(np.unique(corners, axis=0)) == corners.shape[1]


def _towards_corners(corners: Array) -> Array:
    """Return the quadrature point of a simplex that lies towards each of some of its corners."""
    if (dimension := corners.shape[1]) == 1:
        return GAUSS + (1 - 2 * GAUSS) * corners
    spread = (dimension + 2) ** -0.5
    return (1 - spread) / (dimension + 1) + spread * corners


def _firedrake_numbers(name: str, corners: Array, faces: Array) -> tuple[Array, Array]:
    count, dimension = corners.shape
    theirs = (
        [(x, y, z) for x, y in _TRIANGLE for z in (0, 1)] if name == "prism" else FIAT.ufc_cell(name).get_vertices()
    )
    numbers = np.array([theirs.index(tuple(each)) for each in corners.tolist()])
    listed = dict(enumerate(numbers[faces])) if dimension == 3 else FIAT.ufc_cell(name).get_topology()[dimension - 1]
    face_numbers = np.full(2**count, -1)
    for number, vertices in listed.items():
        face_numbers[sum(2**each for each in set(vertices))] = number
    return numbers, face_numbers


def _face_basis(points: int, corners: int) -> Array:
    if corners <= 2:
        return np.array([[1.0]] if corners == 1 else [[1 - GAUSS, GAUSS], [GAUSS, 1 - GAUSS]])
    if corners == points:
        return reference("triangle" if corners == 3 else "quadrilateral").basis
    # A prism's triangle has its centre as a fourth point. The others then lie further out, which keeps the degree 2.
    towards_corners = 1 / 3 + 3**-0.5 * (np.eye(3) - 1 / 3)
    return np.pad(np.vstack([towards_corners, np.full(3, 1 / 3)]), ((0, 0), (0, 1)))


def _basis(factors: tuple[slice, ...], corners: Array, points: Array) -> tuple[Array, Array]:
    """Return the products of the factors' barycentric coordinates [point, corner], and their gradients [..., axis]."""
    values, slopes = [], []
    for axes in factors:
        is_origin = ~corners[:, axes].any(axis=1)
        at_origin = reduce(np.subtract, points[:, axes].T, np.ones(len(points)))
        values.append(np.where(is_origin, at_origin[:, None], points[:, axes][:, corners[:, axes].argmax(axis=1)]))
        slopes.append(corners[:, axes] - is_origin[:, None])
    ones = np.ones(values[0].shape)
    others = [reduce(np.multiply, values[:k] + values[k + 1 :], ones) for k in range(len(factors))]
    gradients = [rest[..., None] * slope for rest, slope in zip(others, slopes, strict=True)]
    return reduce(np.multiply, values), np.concatenate(gradients, axis=2)


def _symmetries(corners: Array, sizes: tuple[int, ...]) -> Array:
    if len(sizes) == 1 and len(corners) > 2:
        return np.array([*permutations(range(len(corners)))])
    if max(sizes) == 2:
        turns = product(permutations(range(3)), ((0, 3), (3, 0)))
        return np.array([[level + corner for level in levels for corner in turn] for turn, levels in turns])
    listed, dimension = corners.tolist(), corners.shape[1]
    ways = product(permutations(range(dimension)), product((0, 1), repeat=dimension))
    return np.array([[*map(listed.index, np.abs(corners[:, axes] - flips).tolist())] for axes, flips in ways])
