"""A flat mesh and its fields on the first rank, with the cells in an order that does not depend on the ranks."""

import firedrake as fd
import numpy as np

from ...aliases import Array, Function, Mesh
from ...mesh.cells import Cells, check_mesh
from ...mesh.faces import Faces
from ...mesh.functions import GROUND
from ...mesh.tags import boundary_names


def mesh_of_scalar(function: Function, caller: str) -> Mesh:
    mesh = function.function_space().mesh() if isinstance(function, fd.Function) else None
    if mesh is None or function.ufl_shape or mesh.topological_dimension != 2 or mesh.extruded:
        raise ValueError(
            f"{caller} takes one scalar Function on a two-dimensional mesh, such as stepper.mean(), or "
            "stepper.mean().sub(0) for one of several tracers. For layers, give flow.surface(f), .bottom(f) or "
            ".depth_mean(f), and for any solid use ParaView."
        )
    check_mesh(mesh)
    return mesh


class Sheet:
    """Gathers arrays [..., cell] on the first rank. `corners` is [axis, corner, cell]. All of it is collective."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self._cells = cells = Cells(mesh)
        corners = self._joined(cells.points[..., : cells.owned])
        self._order = np.lexsort(corners.mean(axis=1))
        self.corners = corners[..., self._order]

    def values(self, function: Function) -> Array:
        """Return a Function's values as [corner or 1, cell]. Those on dry ground are minus infinity."""
        values = self._cells.nodal_values(function)
        if ground := getattr(function, GROUND, None):
            values = np.where(self._cells.nodal_values(ground.depth)[0] <= ground.dry, -np.inf, values)
        return self._joined(values)[..., self._order]

    def slopes(self, function: Function) -> Array:
        """Return the gradient [axis, cell] of a Function's cell means, on a flat mesh."""
        cells = self._cells
        means = cells.halo.extend(cells.nodal_values(function).mean(axis=0))
        jumps = np.where(cells.neighbour < 0, 0, means[cells.neighbour] - means)
        slopes = (cells.face_normals * jumps).sum(axis=1) / (2 * cells.area)
        return self._joined(slopes[:, : cells.owned])[..., self._order]

    def boundary(self, function: Function) -> tuple[Array, Array]:
        """Return the coast and the open boundary under a Function, each as [axis, end, face]."""
        cells, faces = self._cells, Faces(self._cells)
        is_boundary = cells.neighbour[:, : cells.owned] < 0
        ground = getattr(function, GROUND, None)
        of_sea = [tag for name, tag in boundary_names(self.mesh).items() if name == "sea"]
        is_sea = np.zeros_like(is_boundary)
        for tag in ground.open_tags if ground else of_sea:
            is_sea |= is_boundary if tag is None else faces.tagged(tag)
        ends = cells.points[..., : cells.owned][:, cells.reference.face_corners]
        coast, sea = (self._joined(ends[..., chosen]) for chosen in (is_boundary & ~is_sea, is_sea))
        return coast[..., np.lexsort(coast.mean(axis=1))], sea[..., np.lexsort(sea.mean(axis=1))]

    def _joined(self, mine: Array) -> Array:
        return np.concatenate(self.mesh.comm.gather(mine) or [mine], axis=-1)
