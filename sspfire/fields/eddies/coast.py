"""How eddies fade towards a boundary, and the diffusion that makes up for that."""

from collections.abc import Iterable, Sequence

import firedrake as fd
import numpy as np
import ufl

from ...aliases import Array, Expr, Mesh
from ...mesh import internals
from ...mesh.cells import Cells
from ...mesh.elements import discontinuous_space
from ...mesh.faces import Faces
from ...parallel import anywhere
from .eddies import EddyParameters
from .vertices import Vertices


def taper(vertices: Vertices, is_marked: Array, length: float) -> Array:
    """Return min(d / length, 1) at each vertex, where d is its distance along edges from the marked ones."""
    return vertices.envelope(length * (2.0 - is_marked)) / length - 1


def lost_share(vertices: Vertices, is_marked: Array, length: float) -> Array:
    """Return the share of the diffusivity that each owned cell loses as eddies fade towards the marked vertices."""
    return np.maximum(1 - taper(vertices, is_marked, length)[vertices.corners].mean(axis=0) ** 2, 0)


def with_filling(
    mesh: Mesh, diffusions: dict[int, Expr], tracers: Iterable[int], eddies: Sequence[EddyParameters]
) -> dict[int, Expr]:
    """Return the diffusivities by variable, with that added to each tracer's which Eddies with fill=True have lost."""
    filled = [each for each in eddies if each.is_filled]
    if not filled:
        return diffusions
    cells = Cells(mesh)
    vertices = Vertices(Faces(cells))
    if not anywhere(cells.comm, vertices.on_boundary.any()):
        return diffusions
    space = discontinuous_space(mesh, 0)
    filling = 0
    for each in filled:
        lost = np.zeros(cells.owned)
        lost[cells.from_cells(internals.cell_nodes(space)[:, 0])] = lost_share(
            vertices, vertices.on_boundary, each.length
        )
        internals.set_data(pattern := fd.Function(space), lost)
        filling += each.diffusivity * pattern
    if cells.is_upright:
        filling *= ufl.diag(ufl.as_vector([1, 1, 0]))
    return {v: _added(diffusions.get(v, ufl.as_ufl(0)), filling) for v in tracers}


def _added(first: Expr, second: Expr) -> Expr:
    """Return the sum of two diffusivities, each of which is a scalar or a tensor."""
    if not (shape := first.ufl_shape or second.ufl_shape):
        return first + second
    first, second = (each if each.ufl_shape else each * ufl.Identity(shape[0]) for each in (first, second))
    return first + second
