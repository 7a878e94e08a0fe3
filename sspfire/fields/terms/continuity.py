"""The fluxes in terrain-following layers: those through the sides are fitted to the depth, and the rest follow."""

from functools import reduce

import numpy as np

from ...aliases import Array
from ...mesh.faces import Faces
from ...mesh.layers.columns import Columns
from ..balance import DivergenceRemoval


class LayeredBalance:
    """Fits the fluxes of whole columns on the flat mesh, and finds those between layers from each cell's balance."""

    def __init__(self, faces: Faces) -> None:
        columns = Columns(faces.cells, "A layered flow")
        self._flat = Faces(columns.flat)
        self._balance = DivergenceRemoval(self._flat)
        self._cells = cells = columns.cells[:, columns.of_flat]
        # A side is that face of a cell which points most nearly as a face of the flat cell under it does.
        normals = faces.cells.face_normals[:2][:, :, cells]
        directions = normals / np.linalg.norm(normals, axis=0).clip(1e-300)
        flat_normals = columns.flat.face_normals[..., : columns.flat.owned]
        sides = np.einsum("aflc,asc->flsc", directions, flat_normals).argmax(axis=0), cells[:, None]
        self._sides, self._side_signs = faces.of_cell[sides], faces.sign[sides]  # [layer, side, column]
        tops = columns.above[:, columns.of_flat], cells
        self._tops, self._top_signs = faces.of_cell[tops][:-1], faces.sign[tops][:-1]

    def fitted(self, flux: Array, outflow: Array | int, ease: Array, is_closed: Array) -> Array | None:
        """Return what DivergenceRemoval.fitted would, but with every change shared equally by a column's layers.

        Any given fluxes between the layers are replaced, and nothing crosses the bed or the surface.
        """
        flat, layers = self._flat, len(self._cells)
        sideways = self._side_signs * flux[self._sides]
        wanted = np.broadcast_to(outflow, self._cells.size)[self._cells]
        whole, flat_ease = flat.mean_flux(_total(sideways)), flat.sides(ease[self._sides].max(axis=0))[0]
        if (fitted := self._balance.fitted(whole, _total(wanted), flat_ease, is_closed[self._cells[0]])) is None:
            return None
        sideways = sideways + flat.outward(fitted - whole) / layers
        excess = _total(sideways.swapaxes(0, 1)) - wanted
        rising = -np.cumsum(excess - _total(excess) / layers, axis=0)  # The rounding of the fit is shared too.
        result = np.zeros(len(flux))
        result[self._sides], result[self._tops] = self._side_signs * sideways, self._top_signs * rising[:-1]
        return result


def _total(values: Array) -> Array:
    """Return the sum along the first axis, in an order that the other axes' lengths do not change."""
    return np.asarray(reduce(np.add, values))
