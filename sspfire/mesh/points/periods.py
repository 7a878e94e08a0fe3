"""The translations by which a mesh is periodic."""

import firedrake as fd
import numpy as np

from ...aliases import Array, Mesh
from ...parallel import gather
from .. import internals
from ..cells import at_corners


def periods(mesh: Mesh) -> Array:
    """[period, axis]: the shortest that are independent. A vertex on a seam has another place in each of its cells."""
    axes = mesh.geometric_dimension
    if mesh.coordinates.ufl_element() in fd.H1:
        return np.empty((0, axes))
    places = at_corners(mesh, mesh.coordinates).reshape(-1, axes)
    one_place = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(mesh.coordinates)
    nodes = internals.cell_nodes(one_place.function_space()).ravel()
    shifts = places - internals.data_with_halos(one_place).reshape(-1, axes)[nodes]
    size = gather(mesh.comm, np.abs(shifts).max(initial=0)).max()
    if size <= 1e-9 * gather(mesh.comm, np.abs(places).max(initial=0)).max():
        return np.empty((0, axes))
    grid = 2.0 ** (np.frexp(size)[1] - 30)  # so that the ranks, which may see other vertices, find the same bits
    found = np.unique(np.concatenate(mesh.comm.allgather(np.unique(np.rint(shifts / grid), axis=0))), axis=0)
    found = np.unique((found[:, None] - found).reshape(-1, axes), axis=0)
    basis: list[Array] = []
    for shift in found[np.argsort(np.linalg.norm(found, axis=1), kind="stable")]:
        if np.linalg.matrix_rank([*basis, shift], tol=2**10) > len(basis):
            basis.append(shift)
    return np.array(basis) * grid
