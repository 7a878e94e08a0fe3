"""The mesh of terrain-following layers, and the way from its fields to the flat mesh under it.

Its third coordinate, sigma, runs from -1 at the bed to 0 at the surface. The depth is the weight of an equation on it.
"""

import firedrake as fd
import numpy as np

from ...aliases import Array, Function, Mesh
from ...labels.caption import label_of, set_label
from .. import internals
from ..cells import at_corners, corner_space
from ..elements import dg_degree, discontinuous_space
from ..functions import DATE
from ..geography import crs_of

PLACES = "surface", "bottom", "mean"
WHERE = {"surface": "at the surface", "bottom": "at the bottom", "mean": "over the depth"}
_MARK = "_sspfire_follows_terrain"


def terrain_following(flat: Mesh, layers: int) -> Mesh:
    """Return a mesh of that many layers, each of which takes an equal share of the depth."""
    mesh = fd.ExtrudedMesh(flat, layers)
    points = internals.data(mesh.coordinates).copy()
    points[:, 2] = np.rint(points[:, 2] * layers) / layers - 1
    internals.set_data(mesh.coordinates, points)
    mesh.crs = crs_of(flat)
    setattr(mesh, _MARK, True)
    return mesh


def follows_terrain(mesh: Mesh) -> bool:
    return hasattr(mesh, _MARK)


def on_flat_mesh(function: Function, place: str) -> Function:
    """Return a field's mean over the top layer, the bottom layer or all layers, as one of the PLACES says."""
    space = function.function_space()
    mesh, shape = space.mesh(), function.ufl_shape
    flat = internals.base_mesh(mesh)
    if dg_degree(space) == 0:  # Its values may be infinite, which interpolation would turn into NaN.
        values = internals.data(function)[internals.cell_nodes(space)]
        result = fd.Function(discontinuous_space(flat, 0, shape), name=function.name())
    else:
        corners = at_corners(mesh, function)
        values = corners.reshape(len(corners), corners.shape[1] // 2, 2, *shape).mean(axis=2)
        result = fd.Function(corner_space(flat, shape), name=function.name())
    by_layer = values.reshape(internals.owned_cells(flat), mesh.layers - 1, *values.shape[1:])
    dofs = np.empty(internals.data(result).shape)
    dofs[internals.cell_nodes(result.function_space())] = _chosen(by_layer, place)
    internals.set_data(result, dofs)
    if date := getattr(function, DATE, None):
        setattr(result, DATE, date)
    label = label_of(function)
    set_label(result, label._replace(title=f"{label.title} {WHERE[place]}"))
    return result


def _chosen(by_layer: Array, place: str) -> Array:
    return by_layer.mean(axis=1) if place == "mean" else by_layer[:, -1 if place == "surface" else 0]
