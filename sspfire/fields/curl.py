"""The velocity of a stream function, which on a surface needs the outward normal.

With psi in CG1, its flux through a face is psi's difference along it.
"""

from dataclasses import dataclass
from typing import Self

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains

from ..aliases import Array, Expr, Function, Mesh
from ..mesh import internals
from ..mesh.cells import Cells, check_mesh, has_corner_nodes, is_surface
from ..mesh.faces import Faces
from ..parallel import anywhere
from .expressions import as_expression, scalar_form

_ATTRIBUTE = "sspfire_normal"


def stream_velocity(psi: Expr) -> Expr:
    """Return the flow along a stream function's contours, as UFL.

    That is curl(psi) in the plane, and grad(psi) x the outward normal on a surface.

    Args:
        psi: a continuous scalar Function, or a UFL expression in x. A Function in CG1 is the quickest.
    """
    stream = as_expression(psi, "A stream function")
    meshes = extract_domains(stream)
    if stream.ufl_shape or len(meshes) != 1 or meshes[0].topological_dimension != 2:
        raise ValueError(
            "stream_velocity needs a scalar that varies over one two-dimensional mesh, such as a Function in CG1. "
            "For a list of modes, call it for each. In a solid, use curl(A) of a vector potential."
        )
    return ufl.cross(ufl.grad(stream), outward_normal(meshes[0])) if is_surface(meshes[0]) else ufl.curl(stream)


class Curl:
    """The face fluxes of a multiple of a stream function's velocity, which need no integrals."""

    def __init__(self, faces: Faces, psi: Function, factor: float) -> None:
        self.psi = psi
        self._factor = factor
        start = faces.cells.from_corners(internals.cell_nodes(psi.function_space()))
        end = np.roll(start, -1, axis=0)
        self._ends = np.empty((2, faces.count), dtype=np.int32)
        self._ends[:, faces.of_cell] = np.where(faces.sign > 0, [start, end], [end, start])

    @classmethod
    def find(cls, faces: Faces, field: Expr) -> Self | None:
        """Recognise a vector of scalar forms as a multiple of a Function's curl, or return None."""
        fields = (each for each in traverse_unique_terminals(field) if isinstance(each, fd.Function))
        scalars = [each for each in fields if not each.ufl_shape]
        if faces.cells.dimension != 2 or len(scalars) != 1:
            return None
        (psi,) = scalars
        if not has_corner_nodes(psi) or psi.ufl_element() not in fd.H1:
            return None
        if faces.cells.is_surface:
            velocity = stream_velocity(psi)
            factors = {_multiple(field[axis], scalar_form(velocity[axis])) for axis in range(3)}
        else:
            factors = {_multiple(field[0], ufl.grad(psi)[1]), -(_multiple(field[1], ufl.grad(psi)[0]) or 0)}
        return cls(faces, psi, factor) if len(factors) == 1 and (factor := factors.pop()) else None

    def __call__(self) -> Array:
        start, end = internals.data_with_halos(self.psi).take(self._ends)
        return (end - start) * self._factor


def _multiple(node: Expr, of: Expr) -> float | None:
    """Return k if the node is a literal number k times `of`, and otherwise None."""
    if node == of:
        return 1.0
    if isinstance(node, classes.Product):
        for number, rest in (node.ufl_operands, node.ufl_operands[::-1]):
            if isinstance(number, classes.RealValue) and (factor := _multiple(rest, of)):
                return float(number) * factor
    return None


@dataclass
class _KnownNormals:
    """A surface's outward normal, as it is kept on its mesh."""

    of_planes: Function
    expression: Expr
    coordinates: Array  # the coordinates for which the normals hold


def outward_normal(mesh: Mesh) -> Expr:
    """Return a surface's outward unit normal in UFL. It is the same expression at every call."""
    kept = getattr(mesh, _ATTRIBUTE, None)
    if kept is None or anywhere(mesh.comm, not np.array_equal(kept.coordinates, internals.data(mesh.coordinates))):
        check_mesh(mesh)
        note_normals(Cells(mesh))
    return getattr(mesh, _ATTRIBUTE).expression


def note_normals(cells: Cells) -> None:
    """Store a surface's normals on its mesh, which also updates expressions that were made before it moved."""
    mesh = cells.mesh
    if not hasattr(mesh, _ATTRIBUTE):
        normal = of_planes = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0), name="normal")
        if cells.is_curved:  # the gradient of the coordinates projects on the tangent plane
            normal = of_planes - ufl.dot(ufl.grad(mesh.coordinates), of_planes)
            normal /= ufl.sqrt(ufl.dot(normal, normal))
        setattr(mesh, _ATTRIBUTE, _KnownNormals(of_planes, normal, np.empty(0)))
    kept = getattr(mesh, _ATTRIBUTE)
    if anywhere(mesh.comm, not np.array_equal(kept.coordinates, internals.data(mesh.coordinates))):
        values = np.empty((cells.owned, 3))
        rows = internals.cell_nodes(kept.of_planes.function_space())[:, 0]
        values[cells.from_cells(rows)] = cells.frames[2, :, : cells.owned].T
        internals.set_data(kept.of_planes, values)
        kept.coordinates = internals.data(mesh.coordinates).copy()
