"""A face's flux as the circulation of a potential round its edges, so that no cell gains or loses anything."""

from functools import reduce

import numpy as np
import scipy.sparse

from ...aliases import Array, Sparse
from ...mesh.faces import Faces
from .vertices import Vertices


class Circulation:
    """Takes a potential [component * vertex] to the faces' fluxes, as the sum of `weights` * potential[`slots`].

    Both are [term, face]. The potential is a stream function in the plane and in upright layers, and a vector in other
    solids. `sizes` holds the area of each face, and `widths` its extent in the directions in which eddies vary.
    """

    def __init__(self, faces: Faces, vertices: Vertices) -> None:
        cells, points = faces.cells, vertices.face_points
        self.components = 1
        self.slots = vertices.ends
        if cells.dimension == 2:
            self.weights = np.broadcast_to([[-1.0], [1.0]], self.slots.shape)
            self.sizes = self.widths = np.sqrt(sum((points[:, 1] - points[:, 0]) ** 2))
            return
        _, local = faces.cell_and_face(np.arange(faces.count))
        self.sizes = faces.sizes
        edges = np.roll(points, -1, axis=1) - points
        self.widths = np.linalg.norm(edges[:2], axis=0).max(axis=0) if cells.is_upright else np.sqrt(self.sizes)
        if cells.is_upright:  # Only the vertical edges count, so that nothing passes between layers that slope.
            lower_half = cells.reference.face_corners[:, local] < cells.corners // 2
            edges = edges[2:] * (lower_half != np.roll(lower_half, -1, axis=0))
        self.components = len(edges)
        self.slots = np.vstack([vertices.ends + axis * vertices.count for axis in range(self.components)])
        self.weights = np.vstack(edges + np.roll(edges, 1, axis=1)) / 2

    def __call__(self, potential: Array) -> Array:
        """Return the fluxes [face, member] of potential[component * vertex, member]."""
        terms = zip(self.slots, self.weights, strict=True)
        return reduce(np.add, (weights[:, None] * potential[slots] for slots, weights in terms))

    def of_modes(self, potentials: Sparse) -> Sparse:
        """Return the fluxes [face, mode] of potentials[component * vertex, mode]."""
        rows = potentials.tocsr().sorted_indices()
        terms = zip(self.slots, self.weights, strict=True)
        return sum((scipy.sparse.diags(weights) @ rows[slots]).sorted_indices() for slots, weights in terms)

    def spread(self, bumps: Sparse) -> Sparse:
        """Return modes of the potential with a diffusivity of 1, from such modes of a stream function."""
        if self.components == 1:
            return bumps
        # Two of the potential's three components stir along each axis.
        return scipy.sparse.block_diag([bumps / np.sqrt(2)] * self.components, format="csr")
