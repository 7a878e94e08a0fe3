"""Structured grids: regular, curvilinear and staggered."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...aliases import Array
from ...mesh.geography import LONLAT
from ..variables.files import Files
from ..variables.names import VectorComponents
from ..variables.region import Region
from ..variables.variable import Variable
from .grid import SEA, Grid, GridVariable, Projector
from .placeholders import continued
from .staggering import Staggering


class StructuredGrid(Grid):
    """Rows and columns of points, each the centre of a quadrilateral. Staggered variables are averaged to those."""

    is_structured = True

    def __init__(self, files: Files, pair: VectorComponents, region: Region) -> None:
        self._staggering = Staggering(files, pair)
        (_, columns_axis), x, y, self.crs = self._staggering.centres
        self._region = region
        self._whole = x, y
        indices = files.get(columns_axis)  # These show whether a curvilinear grid has been turned back to front.
        self._counts_down = bool(indices and len(indices.sizes) == 1 and (np.diff(indices.array.values) < 0).all())
        if x.ndim == 1 and (self.crs is None or self.crs is LONLAT or not region):
            columns, rows = region.sides(self.crs, x, y)
            if not (columns.any() and rows.any()):
                raise region.empty(self.crs, x, y)
        else:
            inside = region.holds(self.crs, *(np.meshgrid(x, y) if x.ndim == 1 else (x, y)))
            rows, columns = inside.sum(axis=1) > 0, inside.sum(axis=0) > 0
        is_ring = x.ndim == 1 and self.crs is LONLAT and len(x) > 2 and np.ptp(x) + 1.5 * abs(x[2] - x[1]) > 360
        self._window = _span(rows), _round_the_seam(columns, x) if is_ring else _span(columns)
        self.shape = len(self._window[0]), len(self._window[1])
        self.size = self.shape[0] * self.shape[1]
        if min(self.shape) < 2:
            raise ValueError("The grid is under two points wide, so its cells have no size. Give a wider region.")
        self.kind = "a regular grid" if x.ndim == 1 else "a curvilinear grid"

    def are_apart(self, pair: VectorComponents) -> bool:
        u, v = map(self._staggering.position, pair[:2])
        return bool(u and v and any((a - b) % 1 for a, b in zip(u.offsets, v.offsets, strict=True)))

    def points(self, at_nodes: bool) -> Array:
        return self._in_rows.reshape(2, -1)

    def is_placed(self) -> Array:
        return np.isfinite(self.points(False)).all(axis=0)

    def outline(self) -> Array:
        if self._whole[0].ndim > 1 or (self._region and self.crs is not LONLAT):
            return super().outline()
        rows, columns = (each[np.linspace(0, len(each) - 1, 41).round().astype(int)] for each in self._window)
        return np.reshape(np.meshgrid(self._whole[0][columns], self._whole[1][rows]), (2, -1))

    def is_inside(self) -> Array:
        return self._region.holds(self.crs, *self.points(False))

    def polygons(self, project: Projector) -> tuple[Array, Array]:
        wide = np.pad(project(self._in_rows), ((0, 0), (1, 1), (1, 1)), "reflect", reflect_type="odd")
        nodes = (wide[:, 1:, 1:] + wide[:, :-1, :-1] + wide[:, 1:, :-1] + wide[:, :-1, 1:]) / 4
        k = np.arange(nodes[0].size).reshape(nodes.shape[1:])
        return nodes.reshape(len(nodes), -1), np.stack(
            [k[:-1, :-1], k[:-1, 1:], k[1:, 1:], k[1:, :-1]], axis=-1
        ).reshape(-1, 4)

    def place(self, variable: Variable) -> GridVariable | None:
        if not (faces := self.faces_round_centres(variable)):
            return None
        layer_axis, read = faces

        def centred(record: int | None, layers: Array) -> Array:
            return mean_of_faces(read(record, layers))

        return GridVariable(False, layer_axis, centred)

    def faces_round_centres(self, variable: Variable) -> tuple[str | None, Callable[[int | None, Array], Array]] | None:
        """Return a variable's layer axis, and what reads it as [side, layer, cell], or None if it lies elsewhere.

        A variable at the centres has one side, one on faces has the lower and the upper, and one at corners has four.
        """
        if not (position := self._staggering.position(variable)):
            return None
        chosen, sides = {}, []
        for axis, window, offset in zip(position.axes, self._window, position.offsets, strict=True):
            ends = [np.floor(window - offset), np.ceil(window - offset)][: 1 + bool(offset % 1)]
            indices = np.clip(ends, 0, variable.sizes[axis] - 1).astype(int)
            needed, where = np.unique(indices, return_inverse=True)
            chosen[axis] = needed if offset % 1 else indices[0]
            sides.append(where.reshape(2, -1) if offset % 1 else None)
        layer_axis, read = self._with_layers(variable, chosen)

        def by_side(record: int | None, layers: Array) -> Array:
            parts = [read(record, layers)]
            for axis, side in enumerate(sides, 1):
                parts = parts if side is None else [part.take(each, axis) for part in parts for each in side]
            return np.reshape(parts, (len(parts), len(parts[0]), -1))

        return layer_axis, by_side

    def offsets(self, variable: Variable) -> tuple[float, ...] | None:
        """Return half a cell or 0 for the rows and for the columns, or None for a variable that lies elsewhere."""
        position = self._staggering.position(variable)
        return position and tuple(offset % 1 for offset in position.offsets)

    def is_centred(self, variable: Variable) -> bool:
        return self.offsets(variable) == (0, 0)

    def outer_tags(self, edges: Array) -> Array:
        return np.full(len(edges), SEA)

    def along_x(self, at_nodes: bool) -> tuple[Array, Array]:
        if self._whole[0].ndim == 1:
            return super().along_x(at_nodes)
        columns = np.arange(self.shape[1])
        before, after = (self._in_rows[..., np.clip(columns + k, 0, columns[-1])].reshape(2, -1) for k in (-1, 1))
        return (after, before) if self._counts_down else (before, after)

    @cached_property
    def _in_rows(self) -> Array:
        """The centres in the window, as [axis, row, column]."""
        x, y = self._whole
        rows, columns = self._window
        if x.ndim == 1:
            return np.array(np.meshgrid(x[columns], y[rows]))
        return continued(np.array([each[np.ix_(rows, columns)] for each in (x, y)]), self.crs is LONLAT)


def mean_of_faces(values: Array) -> Array:
    """Return the mean of [side, layer, cell] over the sides. Nothing crosses a face that has no value."""
    if len(values) == 1:
        return values[0]
    is_missing = np.isnan(values)
    means = np.where(is_missing, 0, values).sum(axis=0) / len(values)
    means[is_missing.all(axis=0)] = np.nan
    return means


def _span(is_wanted: Array) -> Array:
    wanted = np.flatnonzero(is_wanted)
    return np.arange(wanted[0], wanted[-1] + 1)


def _round_the_seam(is_wanted: Array, longitudes: Array) -> Array:
    """Return the columns of a grid that goes round the Earth, from the first after the gap. One may be there twice."""
    wanted = np.flatnonzero(is_wanted & (np.abs(longitudes - longitudes[0]) < 360 - 1e-3))
    return np.roll(wanted, -int(np.argmax(np.diff(wanted, prepend=wanted[0]))) * (np.diff(wanted) > 1).any())
