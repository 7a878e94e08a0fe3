"""The coordinates of a variable's points, and the system that they are in."""

import re
from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ...aliases import Array
from ...mesh.geography import EARTH_RADIUS, LONLAT, Crs, on_unit_sphere, transformed
from .files import Files
from .projections import is_in_its_area, readings
from .units import factor, in_metres
from .variable import Variable

_SUFFIX = r"(_?(rho|u|v|t|c|m|psi))?"
_SAMPLES = 9  # along each axis, at which a projection is compared with the file's own degrees
_DISAGREES = 0.5  # as a fraction of a cell's width


class _Kind(NamedTuple):
    """Patterns for what declares one kind of coordinate, and for the names by which it may be guessed."""

    standard_name: str
    units: str | None
    name: str


_DEGREES = (
    _Kind(r"longitude(_at_\w+)?", r"degrees?[_ ]?e(ast)?", rf"(nav_|node_|grid|[tuv]|x|geo)?lon(g|gitude)?{_SUFFIX}"),
    _Kind(r"latitude(_at_\w+)?", r"degrees?[_ ]?n(orth)?", rf"(nav_|node_|grid|[tuv]|x|geo)?lat(itude)?{_SUFFIX}"),
)
_PLANE = (
    _Kind("projection_x_coordinate|grid_longitude", None, rf"(\w*_)?x{_SUFFIX}|easting|rlon"),
    _Kind("projection_y_coordinate|grid_latitude", None, rf"(\w*_)?y{_SUFFIX}|northing|rlat"),
)


class Coordinates(NamedTuple):
    """Two variables, and what turns their values into those of `crs`. Without one they are metres."""

    x: Variable
    y: Variable
    crs: Crs | None
    scale: float = 1.0
    assumed: str | None = None  # what was guessed of them
    doubted: str | None = None  # what is amiss with them, if anything

    @property
    def axes(self) -> list[str]:
        """The dimensions that they span, that of y first if each has its own."""
        return list(dict.fromkeys([*self.y.axes, *self.x.axes]))

    def values(self, axes: Sequence[str] = ()) -> list[Array]:
        """Return x and y, with their `axes` in that order. If they have records, these are the first."""
        arrays = (each.array.isel({each.time_axis: 0} if each.time_axis else {}) for each in (self.x, self.y))
        ordered = (each.transpose(*axes, ..., missing_dims="ignore").values.astype(float) for each in arrays)
        return [self.scale * np.where(np.abs(each) < 1e10, each, np.nan) for each in ordered]

    def is_same(self, other: "Coordinates") -> bool:
        if self.axes != other.axes or self.crs != other.crs:
            return False
        pairs = zip(self.values(self.axes), other.values(self.axes), strict=True)
        return all(np.array_equal(ours, theirs, equal_nan=True) for ours, theirs in pairs)

    def adopt(self, files: Files) -> None:
        """Note what was assumed of them, since they are the ones that place the mesh. Refuse any that move."""
        if self.assumed:
            files.notes.assume(self.assumed)
        if self.doubted:
            files.notes.doubt(self.doubted, "Mend the file's grid mapping, or drop whichever of the two is wrong.")
        for each in (self.x, self.y):
            if each.time_axis and not each.array[{each.time_axis: 0}].variable.equals(
                each.array[{each.time_axis: -1}].variable
            ):
                raise ValueError(
                    f"The grid moves, since {each.name} differs between records. Read a domain that stays in place, or "
                    f"one record, as in xarray.open_dataset(path).isel({each.time_axis}=[0])."
                )


def coordinates(files: Files, variable: Variable, preferred: Sequence[str] = ()) -> Coordinates | None:
    """Return the coordinates along some of a variable's axes, from its own file or else from any other.

    A projection that the file defines comes first, then degrees, then plain metres.
    """
    listed = [*preferred, *variable.attribute("coordinates").split()]
    own = [Variable(str(name), [variable.dataset], files.notes) for name in variable.dataset.variables]
    others = [each for each in files.values() if each.name not in variable.dataset.variables]
    fitting = [each for each in (*own, *others) if each.is_numeric and _lies_along(each, variable)]
    fitting.sort(key=lambda each: each.name not in listed)
    degrees = _in_degrees(fitting)
    taken = degrees[:2] if degrees else ()
    plane = _pair([each for each in fitting if not any(each is other for other in taken)], _PLANE, _may_be_plane)
    if not plane:
        return degrees
    if projected := _projected(variable, *plane, degrees):
        return projected
    if degrees or any("degree" in each.units.lower() for each in plane):
        return degrees
    x, y = plane
    guess = None if x.units else f"{x.name} and {y.name} have no units, and are in metres"
    return Coordinates(x, y, None, in_metres(x.units, x.name), guess)


def _lies_along(candidate: Variable, variable: Variable) -> bool:
    if not candidate.sizes or len(candidate.sizes) > 3:
        return False
    if not {*candidate.sizes} & {*variable.axes}:
        return False
    return all(variable.sizes.get(axis) == candidate.sizes[axis] for axis in candidate.axes)


def _in_degrees(candidates: list[Variable]) -> Coordinates | None:
    def may_be_degrees(each: Variable) -> bool:
        return not factor(each.units, "m") and each.standard_name not in ("grid_longitude", "grid_latitude")

    if not (pair := _pair(candidates, _DEGREES, may_be_degrees)):
        return None
    lon, lat = pair
    is_declared = all(each.units or each.standard_name for each in pair)
    guess = None if is_declared else f"{lon.name} and {lat.name} are the longitude and the latitude, by their names"
    found = Coordinates(lon, lat, LONLAT, np.degrees(1) if "rad" in lon.units.lower() else 1.0, guess)
    latitudes = np.abs(np.nan_to_num(found.values()[1]))
    # FVCOM fills the pair that it lacks with zeros, and some files put metres under the names of degrees.
    return found if latitudes.any() and np.median(latitudes) <= 90 else None


def _may_be_plane(each: Variable) -> bool:
    is_angle = re.search("degree|rad", each.units.lower())
    return bool(each.standard_name or not each.units or is_angle or factor(each.units, "m"))


def _pair(
    candidates: list[Variable], kinds: Sequence[_Kind], is_possible: Callable[[Variable], bool]
) -> tuple[Variable, Variable] | None:
    """Return the first two that span the same points. Declared ones come before those that are known by name."""
    ranked = []
    for kind in kinds:
        declared = [each for each in candidates if _is_declared(each, kind)]
        named = [each for each in candidates if re.fullmatch(kind.name, each.name.lower())]
        ranked.append([each for each in (*declared, *named) if is_possible(each)])
    for x, y in product(*ranked):
        are_axes = len(x.axes) == len(y.axes) == 1
        if x is not y and x.axes and (are_axes or {*x.axes} == {*y.axes}):
            return x, y
    return None


def _is_declared(candidate: Variable, kind: _Kind) -> bool:
    has_units = kind.units and re.fullmatch(kind.units, candidate.units.lower())
    return bool(has_units or re.fullmatch(kind.standard_name, candidate.standard_name))


def _projected(variable: Variable, x: Variable, y: Variable, degrees: Coordinates | None) -> Coordinates | None:
    """Return the coordinates in the first reading of the grid mapping that the file's own degrees bear out."""
    metres = factor(x.units, "m")
    misses = []
    for crs, guess in readings(variable, x, metres or 1.0):
        if crs.is_geographic and (crs.is_derived or "degree" in x.units) and not metres:  # as about a rotated pole
            found = Coordinates(x, y, crs)
        elif crs.is_projected and (metres or not x.units):
            found = Coordinates(x, y, crs, metres / crs.axis_info[0].unit_conversion_factor if metres else 1.0, guess)
            if not is_in_its_area(crs, *map(np.nanmean, found.values())):
                return None
        else:
            continue
        if not degrees or (miss := _disagreement(found, degrees)) is None:
            return found
        misses.append(miss)
    if degrees and misses:
        return degrees._replace(
            doubted=f"the file's projection puts {x.name} and {y.name} up to {min(misses) / 1e3:.3g} km from its own "
            f"{degrees.x.name} and {degrees.y.name}, so those are taken"
        )
    return None


def _disagreement(plane: Coordinates, degrees: Coordinates) -> float | None:
    """Return the greatest distance in metres between where the two put a point, unless it is small beside a cell."""
    axes = plane.axes
    if {*axes} != {*degrees.axes}:
        return None
    places = []
    for each in (plane, degrees):
        x, y = each.values(axes)
        if x.ndim < len(axes):
            x, y = np.meshgrid(x, y) if each.x.axes == axes[1:] else np.meshgrid(x, y, indexing="ij")
        few = tuple(slice(None, None, max(size // _SAMPLES, 1)) for size in x.shape)
        places.append(EARTH_RADIUS * on_unit_sphere(*transformed(each.crs, LONLAT, x[few], y[few])).reshape(3, -1))
    ours, theirs = places
    is_given = np.isfinite(theirs).all(axis=0) & (theirs[1:] != 0).any(axis=0)
    if not is_given.any():
        return None
    width = np.linalg.norm(np.ptp(theirs[:, is_given], axis=1)) / np.sqrt(2 * x.size)
    miss = float(np.nan_to_num(np.linalg.norm(ours - theirs, axis=0)[is_given], nan=np.inf).max())
    return miss if miss > _DISAGREES * width + 2 else None  # single precision holds a degree to about a metre
