"""The coordinates of a variable's points, the system that they are in, and the region that the user wants."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyproj

from ...aliases import Array
from ...checks import finite_array
from ...mesh.geography import LONLAT, Crs, transformed
from .files import Variable
from .units import in_metres

_SUFFIX = r"(_?(rho|u|v|t|c|psi))?"
# For each axis: patterns of the standard name, the units and the name.
_DEGREES = (
    ("longitude", r"degrees?_?e(ast)?", rf"(nav_|grid|[tuv]|x|geo)?lon(g|gitude)?{_SUFFIX}"),
    ("latitude", r"degrees?_?n(orth)?", rf"(nav_|grid|[tuv]|x|geo)?lat(itude)?{_SUFFIX}"),
)
_PLANE = (
    ("projection_x_coordinate|grid_longitude", "$^", rf"(\w*_)?x{_SUFFIX}|easting|rlon"),
    ("projection_y_coordinate|grid_latitude", "$^", rf"(\w*_)?y{_SUFFIX}|northing|rlat"),
)
_MARGINS = 15, 1.5  # degrees of longitude and latitude beyond a projection's area of use


class Coordinates(NamedTuple):
    """Two variables, and what turns their values into those of `crs`. Without one they are metres."""

    x: Any
    y: Any
    crs: Crs | None
    scale: float = 1.0

    def values(self, axes: Sequence[str] = ()) -> list[Array]:
        """With their `axes` in that order."""
        ordered = (each.transpose(*axes, ..., missing_dims="ignore") for each in (self.x, self.y))
        return [self.scale * np.asarray(each.values, dtype=float) for each in ordered]


def coordinates(variable: Variable, axes: Sequence[str], preferred: Sequence[str] = ()) -> Coordinates | None:
    """Along some of those axes. A projection that the file defines comes first, then degrees, then plain metres."""
    dataset = variable.dataset
    listed = [*preferred, *variable.attribute("coordinates").split()]
    names = sorted(dataset.variables, key=lambda name: name not in listed)
    arrays = [dataset[name] for name in names if dataset[name].dims and {*dataset[name].dims} <= {*axes}]
    lon, lat = (_first(arrays, *patterns) for patterns in _DEGREES)
    x, y = (_first([each for each in arrays if each.name not in _names(lon, lat)], *patterns) for patterns in _PLANE)
    plane = None
    if x is not None and y is not None:
        units = str(x.attrs.get("units", ""))
        crs = _stated_crs(variable, x)
        if crs and crs.is_geographic:  # a rotated pole
            plane = Coordinates(x, y, crs) if crs.is_derived or "degree" in units else None
        elif "degree" in units or (units.lower() == "rad" and crs):
            plane = None
        elif lon is None or crs:
            unit = crs.axis_info[0].unit_conversion_factor if crs else 1
            plane = Coordinates(x, y, crs, in_metres(units, x.name) / unit if units else 1)
            plane = plane if crs is None or _is_in_its_area(plane) else Coordinates(x, y, None, plane.scale * unit)
    has_degrees = lon is not None and lat is not None and np.nanmax(np.abs(np.nan_to_num(lat.values))) > 0
    if has_degrees and not (plane and plane.crs):
        return Coordinates(lon, lat, LONLAT, np.degrees(1) if "rad" in str(lon.attrs.get("units", "")) else 1.0)
    if plane is None and x is not None and y is not None:
        return Coordinates(x, y, None, in_metres(str(x.attrs.get("units", "")), x.name))
    return plane


def _names(*arrays: Any) -> list[str]:
    return [each.name for each in arrays if each is not None]


def _first(arrays: list[Any], *patterns: str) -> Any:
    for key, pattern in zip(("standard_name", "units", None), patterns, strict=True):
        for each in arrays:
            if re.fullmatch(pattern, str(each.attrs.get(key, "") if key else each.name).lower()):
                return each
    return None


def _stated_crs(variable: Variable, x: Any) -> Crs | None:
    dataset = variable.dataset
    named = [variable.attribute("grid_mapping").split(":")[0], x.attrs.get("grid_mapping")]
    marks = {"grid_mapping_name", "crs_wkt", "spatial_ref", "epsg"}
    named += [name for name, each in dataset.variables.items() if marks & {*each.attrs}]
    for attributes in (dataset[name].attrs for name in named if name in dataset.variables):
        texts = (
            attributes.get(key) for key in ("crs_wkt", "wkt", "spatial_ref", "proj4", "proj4_string", "proj4_params")
        )
        for given in (*filter(None, texts), attributes, attributes.get("epsg"), attributes.get("epsg_code")):
            with suppress(pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
                if isinstance(given, dict):
                    return pyproj.CRS.from_cf(given)
                return pyproj.CRS.from_user_input(given if isinstance(given, str) else int(given))
    return None


def _is_in_its_area(plane: Coordinates) -> bool:
    """Models write a default projection for a mesh that has none."""
    assert plane.crs
    if not (area := plane.crs.area_of_use):
        return True
    lon, lat = transformed(plane.crs, LONLAT, *map(np.nanmean, plane.values()))
    is_along = (lon - area.west + _MARGINS[0]) % 360 <= ((area.east - area.west) % 360 or 360) + 2 * _MARGINS[0]
    is_polar = max(area.north, -area.south) == 90  # such projections are used far beyond their areas
    return is_polar or bool(is_along and area.south - _MARGINS[1] <= lat <= area.north + _MARGINS[1])


class Region:
    """West, east, south and north: in degrees if they can be, and otherwise in the file's own coordinates."""

    def __init__(self, edges: Any) -> None:
        self._edges = None if edges is None else finite_array("region", edges)
        if self._edges is not None and (self._edges.shape != (4,) or self._edges[2] >= self._edges[3]):
            raise ValueError(f"region must be (west, east, south, north), with south below north, not {edges!r}.")

    def __bool__(self) -> bool:
        return self._edges is not None

    def sides(self, crs: Crs | None, x: Array, y: Array) -> tuple[Array, Array]:
        """Whether each x lies between west and east, and each y between south and north."""
        if self._edges is None:
            return np.isfinite(x), np.isfinite(y)
        west, east, south, north = self._edges
        if crs is None or (np.abs(self._edges) > [720, 720, 90, 90]).any():
            return (west <= x) & (x <= east), (south <= y) & (y <= north)
        lon, lat = (x, y) if crs is LONLAT else transformed(crs, LONLAT, x, y)
        return (lon - west) % 360 <= ((east - west) % 360 or 360), (south <= lat) & (lat <= north)

    def holds(self, crs: Crs | None, x: Array, y: Array) -> Array:
        inside = np.logical_and(*self.sides(crs, x, y))
        if not inside.any():
            raise self.empty(crs, x, y)
        return inside

    def empty(self, crs: Crs | None, x: Array, y: Array) -> ValueError:
        x, y = transformed(crs, LONLAT, x, y) if crs and crs is not LONLAT else (x, y)
        whole = ", ".join(f"{bound(each):.6g}" for each in (x, y) for bound in (np.nanmin, np.nanmax))
        return ValueError(f"region holds none of the file's cells. Give (west, east, south, north) within ({whole}).")
