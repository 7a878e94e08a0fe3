"""The projections that a file's grid mapping may stand for."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import pyproj

from ...mesh.geography import LONLAT, Crs, transformed
from .variable import Variable

_MARKS = {"grid_mapping_name", "crs_wkt", "spatial_ref", "epsg"}
_TEXTS = "crs_wkt", "wkt", "spatial_ref", "proj4", "proj4_string", "proj4_params", "proj_params"
_OFFSETS = "false_easting", "false_northing"
_FURTHEST = 5e7  # metres, beyond which no projection has its false origin
_MARGINS = 15, 1.5  # degrees of longitude and latitude beyond a projection's area of use


class Georeference(NamedTuple):
    """One way to read a grid mapping, with the guess that it makes, if any."""

    crs: Crs
    guess: str | None = None


def readings(variable: Variable, x: Variable, metres: float) -> Iterator[Georeference]:
    """Yield the ways to read a variable's grid mapping, the likeliest first. One unit of x is so many `metres`."""
    for attributes in _mappings(variable, x):
        for text in filter(None, (attributes.get(key) for key in _TEXTS)):
            yield from _parsed(text)
        offsets = {key: float(attributes[key]) for key in _OFFSETS if key in attributes}
        is_scaled = metres != 1 and any(offsets.values())
        if is_scaled and max(map(abs, offsets.values())) * metres < _FURTHEST:  # CF gives them the units of the axes
            yield from _parsed({**attributes, **{key: value * metres for key, value in offsets.items()}})
        guess = f"the false easting and northing are in metres, though {x.name} is not" if is_scaled else None
        yield from (each._replace(guess=guess) for each in _parsed(attributes))
        for key in ("epsg", "epsg_code", "EPSG_code"):
            yield from _parsed(attributes.get(key))


def is_in_its_area(crs: Crs, x: float, y: float) -> bool:
    """Return whether a point lies where a projection is meant for. Models write a default one for a mesh with none."""
    if not (area := crs.area_of_use):
        return True
    lon, lat = transformed(crs, LONLAT, x, y)
    is_along = (lon - area.west + _MARGINS[0]) % 360 <= ((area.east - area.west) % 360 or 360) + 2 * _MARGINS[0]
    is_polar = max(area.north, -area.south) == 90  # such projections are used far beyond their areas
    return is_polar or bool(is_along and area.south - _MARGINS[1] <= lat <= area.north + _MARGINS[1])


def _mappings(variable: Variable, x: Variable) -> list[Mapping[str, Any]]:
    """Return the attributes of the grid mapping that the variable or x names, or else of any in their files."""
    known = {**x.dataset.variables, **variable.dataset.variables}
    named = [each.attribute("grid_mapping").split(":")[0].strip() for each in (variable, x)]
    named += [name for name, each in known.items() if _MARKS & {*each.attrs}]
    return [known[name].attrs for name in dict.fromkeys(named) if name in known]


def _parsed(given: Any) -> Iterator[Georeference]:
    crs = None
    with suppress(pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
        if isinstance(given, Mapping):
            crs = pyproj.CRS.from_cf({key: value for key, value in given.items() if key not in _TEXTS})
        else:
            crs = pyproj.CRS.from_user_input(given if isinstance(given, str) else int(given))
    if crs:
        yield Georeference(crs)
