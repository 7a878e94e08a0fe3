"""Where the points of a structured grid's variables lie among the centres of its cells."""

import re
from typing import NamedTuple

import numpy as np

from ...aliases import Array
from ...mesh.geography import LONLAT, Crs
from ..variables.coordinates import Coordinates, coordinates
from ..variables.files import Files
from ..variables.names import VectorComponents
from ..variables.variable import Variable
from .placeholders import without_placeholders

_FIRST_NODE = {"none": -0.5, "high": -0.5, "low": 0.5, "both": 0.5}  # after the first centre, by SGRID's padding
_SGRID_AXIS = re.compile(r"(\w+)\s*:\s*(\w+)(?:\s*\(\s*padding\s*:\s*(\w+)\s*\))?")


class Points(NamedTuple):
    """Rows and columns of points. `x` and `y` are each one axis, or both [row, column]."""

    axes: tuple[str, str]  # the dimensions of the rows and of the columns. The first component runs along the columns.
    x: Array
    y: Array
    crs: Crs | None

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.y), len(self.x)) if self.x.ndim == 1 else self.x.shape


class Position(NamedTuple):
    """A variable's axes for the rows and the columns, and how far its first point lies from the first centre."""

    axes: tuple[str, str]
    offsets: tuple[float, float]


class Staggering:
    """Finds the centres of the cells for a velocity, and each variable's position among them.

    A variable's own coordinates say most, since they stay true when a file is cut. Then come SGRID's topology and the
    model's layout, and last the names of the dimensions.
    """

    def __init__(self, files: Files, pair: VectorComponents) -> None:
        self._files = files
        self._pair = pair
        self._centre_of = dict(files.layout.centre_of)
        self._stated_offsets: dict[str, float] = {}
        self._first_axis: str | None = None
        self._read_sgrid()
        self._coordinates: dict[object, Coordinates | None] = {}
        self._positions: dict[object, Position | None] = {}
        self.centres = self._find_centres()

    def position(self, variable: Variable) -> Position | None:
        """Return where a variable lies, or None if that is not on this grid."""
        key = self._key(variable)
        if key not in self._positions:
            own = self._own(variable)
            measured = own and _measured(self.centres, own)
            self._positions[key] = measured or self._by_dimensions(variable, self.centres)
        return self._positions[key]

    def _read_sgrid(self) -> None:
        for topology in (each for each in self._files.values() if each.attribute("cf_role") == "grid_topology"):
            faces = _SGRID_AXIS.findall(topology.attribute("face_dimensions"))
            self._first_axis = faces[0][0] if faces else None
            for centre, node, padding in faces:
                self._centre_of[node], self._stated_offsets[node] = centre, _FIRST_NODE.get(padding, 0.5)
            edges = " ".join(topology.attribute(f"edge{k}_dimensions") for k in (1, 2))
            for axis, node, padding in _SGRID_AXIS.findall(edges):
                if node in self._stated_offsets and axis != node and axis not in self._centre_of.values():
                    self._centre_of[axis] = self._centre_of[node]
                    self._stated_offsets[axis] = self._stated_offsets[node] - _FIRST_NODE.get(padding, 0)

    def _key(self, variable: Variable) -> object:
        return id(variable.dataset), tuple(variable.axes), variable.attribute("coordinates")

    def _own(self, variable: Variable) -> Coordinates | None:
        """Return a variable's coordinates, if they span two of its axes."""
        key = self._key(variable)
        if key not in self._coordinates:
            self._coordinates[key] = coordinates(self._files, variable) if len(variable.axes) > 1 else None
        found = self._coordinates[key]
        return found if found and len(found.axes) == 2 else None

    def _find_centres(self) -> Points:
        u, v = self._pair.u, self._pair.v
        of_u, of_v = self._own(u), self._own(v)
        if of_u and of_v and of_u.is_same(of_v):
            return self._adopted(of_u)
        others = {self._key(each): each for each in self._files.values() if len(each.axes) > 1 and each.is_numeric}
        candidates = [(own, self._points(own)) for own in filter(None, map(self._own, others.values()))]
        # The corners lie between the faces too, with the axes exchanged. So only known centres are tried both ways.
        known = [(own, points) for own, points in candidates if {*points.axes} <= {*self._centre_of.values()}]
        exchanged = [(own, Points(at.axes[::-1], at.x.T, at.y.T, at.crs)) for own, at in known if at.x.ndim == 2]
        for own, points in (*known, *exchanged, *candidates):
            if self._lies_between(points, of_u, of_v):
                own.adopt(self._files)
                return points
        if of_u and of_v and (between := _between(self._points(of_u), of_v)):
            of_u.adopt(self._files)
            return between
        if of_u:
            return self._adopted(of_u)
        if coordinates(self._files, u) or len(u.axes) == 1:
            raise ValueError(
                f"{u.name} lies at points that no cells join. List the model's grid file with this one, or add a table "
                "of each cell's corners with the attribute cf_role='face_node_connectivity', as UGRID has it."
            )
        raise ValueError(
            f"{u.name} has no coordinates that are known. Give the file longitudes and latitudes, or x and y, "
            "or list the model's grid file with the others."
        )

    def _lies_between(self, points: Points, of_u: Coordinates | None, of_v: Coordinates | None) -> bool:
        """Return whether both components lie on the faces round those points, or at them."""
        offsets = []
        for variable, own in ((self._pair.u, of_u), (self._pair.v, of_v)):
            position = (own and _measured(points, own)) or self._by_dimensions(variable, points)
            if not position:
                return False
            offsets.append([offset % 1 != 0 for offset in position.offsets])
        is_bare = not (of_u or of_v)
        return offsets == [[False, True], [True, False]] or (is_bare and not np.any(offsets))

    def _adopted(self, found: Coordinates) -> Points:
        found.adopt(self._files)
        return self._points(found)

    def _points(self, given: Coordinates) -> Points:
        rows, columns = given.axes
        if len(given.x.axes) > 1 and self._is_first_axis(given.x, rows):
            rows, columns = columns, rows
        return Points((rows, columns), *_values(given, (rows, columns)), given.crs)

    def _is_first_axis(self, x: Variable, axis: str) -> bool:
        """Return whether the first component goes along a dimension of a curvilinear grid."""
        if self._first_axis in x.axes:
            return axis == self._first_axis
        stated = x.dataset.variables[axis].attrs.get("axis") if axis in x.dataset.variables else None
        return stated == "X" if stated else bool(re.fullmatch(r"n?(x|xi|i|r?lon\w*|west)", _stem(axis)))

    def _by_dimensions(self, variable: Variable, centres: Points) -> Position | None:
        axes, offsets = [], []
        for centre, size, component in zip(centres.axes, centres.shape, (self._pair.v, self._pair.u), strict=True):
            known = [each for each in variable.axes if centre in (each, self._centre_of.get(each))]
            alike = [each for each in variable.axes if _stem(each) == _stem(centre) and each not in self._centre_of]
            if not (found := known or alike) or abs(excess := variable.sizes[found[0]] - size) > 1:
                return None
            axis = found[0]
            axes.append(axis)
            if excess or axis == centre:
                offsets.append(-excess / 2)
            else:  # the sizes do not tell, as where a subset of ROMS cuts u and v to the size of the centres
                offsets.append(self._offset_of_equal_size(variable, axis, component))
        return Position((axes[0], axes[1]), (offsets[0], offsets[1]))

    def _offset_of_equal_size(self, variable: Variable, axis: str, component: Variable) -> float:
        """Return a variable's offset in cells, along an axis that has as many faces as centres.

        `component` is the one that crosses the faces along this axis.
        """
        if axis in self._stated_offsets:
            return self._stated_offsets[axis]
        attributes = variable.dataset.variables[axis].attrs if axis in variable.dataset.variables else {}
        return float(attributes.get("c_grid_axis_shift", 0.5 if axis in component.axes else 0.0))


def _values(given: Coordinates, axes: tuple[str, str]) -> tuple[Array, Array]:
    x, y = given.values(axes)
    return (x, y) if x.ndim == 1 else without_placeholders(x, y)


def _measured(centres: Points, own: Coordinates) -> Position | None:
    """Return the position of points with their own coordinates, unless those cannot be compared with the centres'."""
    if own.crs != centres.crs or len(own.x.axes) != centres.x.ndim:
        return None
    rows, columns = own.axes
    orders = [(rows, columns)] if centres.x.ndim == 1 else [(rows, columns), (columns, rows)]
    for axes in orders:
        x, y = _values(own, axes)
        if np.abs(np.subtract(Points(axes, x, y, own.crs).shape, centres.shape)).max() > 2:
            continue
        shifts = _shifts(centres, x, y)
        offsets = np.rint(2 * np.median(shifts, axis=0)) / 2 if len(shifts) else np.full(2, np.inf)
        if np.abs(offsets).max() <= 1.5 and np.median(np.abs(shifts - offsets).max(axis=1)) < 0.2:
            return Position(axes, (float(offsets[0]), float(offsets[1])))
    return None


def _shifts(centres: Points, x: Array, y: Array) -> Array:
    """Return [sample, row or column]: how many cells some points lie from the centres that have their indices."""
    ours, theirs = (
        (*np.meshgrid(a[:9], b[:9]),) if a.ndim == 1 else (a, b) for a, b in ((centres.x, centres.y), (x, y))
    )
    rows, columns = (np.arange(size - 1)[:: max(size // 9, 1)] for size in np.minimum(ours[0].shape, theirs[0].shape))

    def at(points: tuple[Array, ...], down: int = 0, right: int = 0) -> Array:
        return np.stack([each[np.ix_(rows + down, columns + right)].ravel() for each in points], axis=-1)

    ways = np.stack([at(ours, down=1), at(ours, right=1), at(theirs)], axis=-1) - at(ours)[..., None]
    if centres.crs is LONLAT:
        ways[:, 0] = (ways[:, 0] + 180) % 360 - 180
    ways = ways[np.isfinite(ways).all(axis=(1, 2))]
    ways = ways[np.linalg.det(ways[..., :2]) != 0]
    return np.linalg.solve(ways[..., :2], ways[..., 2:])[..., 0]


def _between(of_u: Points, of_v: Coordinates) -> Points | None:
    """Return the centres of a C grid that a file does not give: they lie in the rows of u and the columns of v."""
    position = _measured(of_u, of_v)
    if not position or not all(offset % 1 for offset in position.offsets):
        return None
    places = np.arange(of_v.x.sizes[position.axes[1]]) + position.offsets[1]
    before = np.clip(np.floor(places).astype(int), 0, of_u.shape[1] - 2)

    def moved(values: Array, period: float | None = None) -> Array:
        step = values[..., before + 1] - values[..., before]
        step = (step + period / 2) % period - period / 2 if period else step
        return values[..., before] + (places - before) * step

    x = moved(of_u.x, 360 if of_u.crs is LONLAT else None)
    return Points((of_u.axes[0], position.axes[1]), x, of_u.y if x.ndim == 1 else moved(of_u.y), of_u.crs)


def _stem(axis: str) -> str:
    return axis.lower().split("_")[0]
