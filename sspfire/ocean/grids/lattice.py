"""Structured grids: regular, curvilinear and staggered."""

import re

import numpy as np

from ...aliases import Array
from ...mesh.geography import LONLAT
from ..variables.coordinates import Coordinates, Region, coordinates
from ..variables.files import Files, Variable
from ..variables.names import Pair
from .grid import SEA, Grid, Placed, Projector


class Lattice(Grid):
    """Rows and columns of points, each the centre of a quadrilateral. Staggered variables are averaged to those."""

    is_structured = True

    def __init__(self, files: Files, pair: Pair, region: Region) -> None:
        self._centres = centres = _centres(files, pair)
        self.crs = centres.crs
        self._axes = _axes_of(centres)
        self._region = region
        self._whole = x, y = centres.values(self._axes)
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
        self.is_staggered = any(any(self._offsets(each) or ()) for each in pair[:2])
        self.kind += ", staggered" * self.is_staggered

    def points(self, at_nodes: bool) -> Array:
        return self._in_rows().reshape(2, -1)

    def outline(self) -> Array:
        if self._whole[0].ndim > 1 or (self._region and self.crs is not LONLAT):
            return super().outline()
        rows, columns = (each[np.linspace(0, len(each) - 1, 41).round().astype(int)] for each in self._window)
        return np.reshape(np.meshgrid(self._whole[0][columns], self._whole[1][rows]), (2, -1))

    def is_inside(self) -> Array:
        return self._region.holds(self.crs, *self.points(False))

    def polygons(self, project: Projector) -> tuple[Array, Array]:
        wide = np.pad(project(self._in_rows()), ((0, 0), (1, 1), (1, 1)), "reflect", reflect_type="odd")
        nodes = (wide[:, 1:, 1:] + wide[:, :-1, :-1] + wide[:, 1:, :-1] + wide[:, :-1, 1:]) / 4
        k = np.arange(nodes[0].size).reshape(nodes.shape[1:])
        return nodes.reshape(len(nodes), -1), np.stack(
            [k[:-1, :-1], k[:-1, 1:], k[1:, 1:], k[1:, :-1]], axis=-1
        ).reshape(-1, 4)

    def place(self, variable: Variable) -> Placed | None:
        if (offsets := self._offsets(variable)) is None:
            return None
        chosen, sides = {}, []
        for axis, window, offset in zip(self._own_axes(variable), self._window, offsets, strict=True):
            ends = np.clip([np.floor(window - offset), np.ceil(window - offset)], 0, variable.array.sizes[axis] - 1)
            needed, where = np.unique(ends.astype(int), return_inverse=True)
            chosen[axis] = needed if offset else window
            sides.append(where.reshape(2, -1) if offset else None)
        layer_axis, read = self._with_layers(variable, chosen)

        def centred(record: int, layers: Array) -> Array:
            values = read(record, layers)
            for axis, side in enumerate(sides, 1):
                if side is not None:  # nothing crosses a face that has no value
                    both = np.array([values.take(each, axis) for each in side])
                    values = np.where(np.isnan(both).all(axis=0), np.nan, np.nansum(both, axis=0) / 2)
            return values.reshape(len(values), -1)

        return Placed(False, layer_axis, centred)

    def is_centred(self, variable: Variable) -> bool:
        return self._offsets(variable) == [0, 0]

    def outer_tags(self, edges: Array) -> Array:
        return np.full(len(edges), SEA)

    def along_x(self, at_nodes: bool) -> tuple[Array, Array]:
        if self._centres.x.ndim == 1:
            return super().along_x(at_nodes)
        points = self._in_rows()
        columns = np.arange(points.shape[2])
        before, after = (points[..., np.clip(columns + k, 0, columns[-1])].reshape(2, -1) for k in (-1, 1))
        dataset = self._centres.x.coords
        counts_down = self._axes[1] in dataset and np.diff(dataset[self._axes[1]].values[:2])[0] < 0
        return (after, before) if counts_down else (before, after)

    def _in_rows(self) -> Array:
        x, y = self._whole
        rows, columns = self._window
        if x.ndim == 1:
            return np.array(np.meshgrid(x[columns], y[rows]))
        return np.array([each[np.ix_(rows, columns)] for each in (x, y)])

    def _own_axes(self, variable: Variable) -> list[str]:
        """Those that go with the rows and the columns, such as eta_u for eta_rho."""
        own = coordinates(variable, variable.axes)
        if own and {*own.x.dims, *own.y.dims} != {*self._axes} and own.x.ndim == self._centres.x.ndim:
            return list(_axes_of(own))
        stems = [_stem(axis) for axis in self._axes]
        alike = ([each for each in variable.axes if _stem(each) == stem] for stem in stems)
        return [
            axis if axis in variable.axes else like[0] for axis, like in zip(self._axes, alike, strict=True) if like
        ]

    def _offsets(self, variable: Variable) -> list[float] | None:
        """Where its first point lies among the centres, along the rows and the columns."""
        if len(axes := self._own_axes(variable)) != 2:
            return None
        own = coordinates(variable, axes)
        if own and own.crs == self.crs and own.x.ndim == self._centres.x.ndim:
            is_same = own.x.name == self._centres.x.name and own.x.variable is self._centres.x.variable
            return [0, 0] if is_same and own.y.name == self._centres.y.name else self._measured_offsets(own, axes)
        # Subsets of ROMS cut u and v to the size of the centres. They then lie half a cell further on.
        stem = re.sub(r"bar|_?sur\w*", "", variable.name.lower())
        shape = [len(each) for each in self._whole[::-1]] if self._whole[0].ndim == 1 else self._whole[0].shape
        sizes = [variable.array.sizes[axis] - size for axis, size in zip(axes, shape, strict=True)]
        is_ahead = [
            own != axis and stem == component for own, axis, component in zip(axes, self._axes, "vu", strict=True)
        ]
        return [-size / 2 if size else ahead / 2 for size, ahead in zip(sizes, is_ahead, strict=True)]

    def _measured_offsets(self, own: Coordinates, axes: list[str]) -> list[float]:
        x, y = self._whole
        a, b = own.values(axes)
        if x.ndim == 1:
            here, steps = np.array([a[0] - x[0], b[0] - y[0]]), np.array([[0, x[1] - x[0]], [y[1] - y[0], 0]])
        else:
            j, i = (min(ours, theirs) // 2 - 1 for ours, theirs in zip(x.shape, a.shape, strict=True))
            here = np.array([a[j, i] - x[j, i], b[j, i] - y[j, i]])
            steps = np.array([[each[j + 1, i] - each[j, i], each[j, i + 1] - each[j, i]] for each in (x, y)])
        if self.crs is LONLAT:
            here[0], steps[0] = (here[0] + 180) % 360 - 180, (steps[0] + 180) % 360 - 180
        return (np.rint(2 * np.nan_to_num(np.linalg.solve(steps, here))) / 2).tolist()


def _centres(files: Files, pair: Pair) -> Coordinates:
    """Those of a scalar, if the components have points of their own."""
    own, other = (coordinates(each, each.axes) for each in (pair.u, pair.v))
    if own and len({*own.x.dims, *own.y.dims}) == 1:
        raise ValueError(f"{pair.u.name} lies at points that no cells join. List the model's grid file with this one.")
    if (
        own
        and other
        and all(a.name == b.name and a.variable.equals(b.variable) for a, b in zip(own[:2], other[:2], strict=True))
    ):
        return own
    for scalar in files.named("lon_rho", "x_rho", "mask_rho", "zeta", "zos", "ssh", "sossheig", "h", "deptho"):
        if found := coordinates(scalar, scalar.axes):
            return found
    if not own:
        raise ValueError(
            f"{pair.u.name} has no coordinates that are known. Give the file longitudes and latitudes, or x and y, "
            "or list the model's grid file with the others."
        )
    return own


def _axes_of(given: Coordinates) -> tuple[str, str]:
    """Of the rows, and of the columns, along which x goes."""
    if given.x.ndim == 1:
        return given.y.dims[0], given.x.dims[0]
    first, second = given.x.dims
    return (second, first) if re.fullmatch(r"n?(x|xi|i|r?lon\w*|west)", _stem(first)) else (first, second)


def _stem(axis: str) -> str:
    return axis.lower().split("_")[0]


def _span(is_wanted: Array) -> Array:
    wanted = np.flatnonzero(is_wanted)
    return np.arange(wanted[0], wanted[-1] + 1)


def _round_the_seam(is_wanted: Array, longitudes: Array) -> Array:
    """The columns of a grid that goes round the Earth, from the first after the gap. One may be there twice."""
    wanted = np.flatnonzero(is_wanted & (np.abs(longitudes - longitudes[0]) < 360 - 1e-3))
    return np.roll(wanted, -int(np.argmax(np.diff(wanted, prepend=wanted[0]))) * (np.diff(wanted) > 1).any())
