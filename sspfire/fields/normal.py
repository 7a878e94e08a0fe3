"""A surface's outward normal as UFL, whether or not Firedrake has been told the cells' orientations."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from ..aliases import Array, Expr, Function, Mesh
from ..mesh import internals
from ..mesh.cells import Cells, check_mesh, discontinuous_family
from ..parallel import anywhere

_ATTRIBUTE = "sspfire_normal"


@dataclass
class _Kept:
    of_planes: Function
    expression: Expr
    coordinates: Array  # for which it holds


def outward_normal(mesh: Mesh) -> Expr:
    """The same expression at every call."""
    kept = getattr(mesh, _ATTRIBUTE, None)
    if kept is None or anywhere(mesh.comm, not np.array_equal(kept.coordinates, internals.data(mesh.coordinates))):
        check_mesh(mesh)
        note_normals(Cells(mesh))
    return getattr(mesh, _ATTRIBUTE).expression


def note_normals(cells: Cells) -> None:
    """Expressions that were made before the mesh last moved are brought up to date too."""
    mesh = cells.mesh
    if not hasattr(mesh, _ATTRIBUTE):
        normal = of_planes = fd.Function(fd.VectorFunctionSpace(mesh, discontinuous_family(mesh), 0), name="normal")
        if cells.is_curved:  # the gradient of the coordinates projects on the tangent plane
            normal = of_planes - ufl.dot(ufl.grad(mesh.coordinates), of_planes)
            normal /= ufl.sqrt(ufl.dot(normal, normal))
        setattr(mesh, _ATTRIBUTE, _Kept(of_planes, normal, np.empty(0)))
    kept = getattr(mesh, _ATTRIBUTE)
    if anywhere(mesh.comm, not np.array_equal(kept.coordinates, internals.data(mesh.coordinates))):
        values, rows = np.empty((cells.owned, 3)), internals.cell_nodes(kept.of_planes.function_space())[:, 0]
        values[cells.from_cells(rows)] = cells.frames[2, :, : cells.owned].T
        internals.set_data(kept.of_planes, values)
        kept.coordinates = internals.data(mesh.coordinates).copy()
