"""Read the shapes that users give, as Shapely geometries or as vector files, in the coordinates of a mesh."""

import os
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...aliases import Array, Shape
from ...checks import finite_points
from ..geography import Crs, as_crs, transformed

_PIECES = 64  # into which a shape's extent is cut before it is projected, since its straight edges become curves
_KINDS = "points", "lines", "polygons"
_GEOJSON = ".geojson", ".json"


class Features(NamedTuple):
    """Some shapes in the plane, each with its name, and with its row in the `columns` of a file."""

    shapes: Array
    names: list[str]
    columns: dict[str, Array]


def is_path(given: object) -> bool:
    return isinstance(given, str | os.PathLike)


def is_shape(given: object) -> bool:
    """Return whether something is a path or a Shapely geometry, without importing Shapely."""
    return is_path(given) or hasattr(given, "geom_type")


def read_features(given: Any, crs: Crs | None, option: str, dimension: int | None = None) -> Features:
    """Return the features of a file, a geometry or a dict of those by name, in the projection `crs` if there is one.

    `option` is where the user gave them. With a `dimension`, they must be points (0), lines (1) or polygons (2).
    """
    import shapely

    if isinstance(given, Mapping):
        shapes = [read_shape(each, crs, f"{option}[{name!r}]", dimension) for name, each in given.items()]
        return Features(np.array(shapes, dtype=object), _distinct([*map(str, given)]), {})
    if is_path(given):
        option, features = f"{option} ({os.fspath(given)})", _from_file(os.fspath(given), crs, option)
    else:
        features = Features(np.array([_as_geometry(given, option, dimension)], dtype=object), ["0"], {})
    shapes = shapely.force_2d(features.shapes)
    for shape, name in zip(shapes, features.names, strict=True):
        _check(shape, f"The shape {name!r} in {option}" if len(shapes) > 1 else option, dimension)
    return features._replace(shapes=shapes)


def read_shape(given: Any, crs: Crs | None, option: str, dimension: int | None = None) -> Shape:
    """Return all that `read_features` finds as one geometry, whose parts must be of one kind."""
    import shapely

    parts = shapely.get_parts(shapely.get_parts(read_features(given, crs, option, dimension).shapes))
    if len(kinds := set(shapely.get_dimensions(parts).tolist())) > 1:
        raise ValueError(f"{option} mixes {' and '.join(_KINDS[k] for k in sorted(kinds))}. Give one kind alone.")
    if len(parts) == 1:
        return parts[0]
    return (
        shapely.union_all(parts) if kinds == {2} else (shapely.multipoints, shapely.multilinestrings)[min(kinds)](parts)
    )


def _as_geometry(given: Any, option: str, dimension: int | None) -> Shape:
    """Return a geometry as it is, or make one of that dimension from its coordinates."""
    import shapely

    if isinstance(given, shapely.Geometry):
        return given
    try:
        if dimension is not None and not hasattr(given, "geom_type"):
            points = finite_points(option, given)
            return (shapely.Point, shapely.LineString, shapely.Polygon)[dimension](points)
    except (TypeError, ValueError, shapely.errors.ShapelyError):
        pass
    kind = "" if dimension is None else f", or the coordinates of one of the {_KINDS[dimension]}"
    raise TypeError(f"{option} must be a Shapely geometry or the path of a vector file{kind}, not {given!r}.")


def _check(shape: Shape, name: str, dimension: int | None) -> None:
    import shapely

    if shape.is_empty or not np.isfinite(shapely.get_coordinates(shape)).all():
        raise ValueError(f"{name} is empty, or has coordinates that are not finite. Check it, and its projection.")
    if not shape.is_valid:
        raise ValueError(
            f"{name} is not a valid shape: {shapely.is_valid_reason(shape)}. Mend it with shapely.make_valid, or with "
            "Fix Geometries in QGIS."
        )
    found = int(shapely.get_dimensions(shape))
    if dimension is not None and found != dimension and (found, dimension) != (2, 1):  # A polygon has an outline.
        raise ValueError(f"{name} holds {_KINDS[found]}, but {_KINDS[dimension]} are needed.")


def _from_file(path: str, crs: Crs | None, option: str) -> Features:
    import pyogrio
    import shapely

    if not os.path.exists(path := os.path.expanduser(path)):
        raise FileNotFoundError(f"{option} names the file {path}, which is not there. Check the path.")
    try:
        if len(layers := [name for name, kind in pyogrio.list_layers(path) if kind]) > 1:
            raise ValueError(
                f"{path} has the layers {', '.join(layers)}, and {option} needs one. Save that one in its own file."
            )
        with warnings.catch_warnings(action="ignore"):  # It warns of measures, which are dropped with the heights.
            meta, _, binary, fields = pyogrio.raw.read(path, layer=next(iter(layers), None), force_2d=True)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise OSError(
            f"{path} cannot be read as a vector file ({error}). Use GeoJSON, a GeoPackage, or a shapefile with its "
            ".shx and .prj files beside it."
        ) from None
    shapes = shapely.from_wkb([] if binary is None else binary, on_invalid="fix")
    is_kept = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    if not is_kept.any():
        raise ValueError(f"{path} holds no shapes, and {option} needs some. Check the file.")
    columns = {str(name): values[is_kept] for name, values in zip(meta["fields"], fields, strict=True)}
    return Features(_projected(shapes[is_kept], meta["crs"], crs, path), _names(columns, int(is_kept.sum())), columns)


def _projected(shapes: Array, stated: str | None, crs: Crs | None, path: str) -> Array:
    import shapely

    source: Any = stated and as_crs(stated)
    low, high = np.reshape(shapely.total_bounds(shapes), (2, 2))
    is_presumed = path.lower().endswith(_GEOJSON) and source and source.is_geographic  # GeoJSON's own default
    if is_presumed and (crs is None or (np.abs([low, high]) > [360, 90]).any()):
        source = None
    if not crs and source and source.is_geographic:
        raise ValueError(f"{path} is in degrees, and the mesh's projection is not known. Give the mesh's as crs=.")
    if crs and not source:
        raise ValueError(
            f"{path} does not say which projection its coordinates are in. Put its .prj file beside it, or assign the "
            "projection in a GIS and save it again."
        )
    if not crs or source.equals(crs, ignore_axis_order=True):
        return shapes
    shapes = shapely.segmentize(shapes, max((high - low).max(), 1e-300) / _PIECES)
    return shapely.transform(shapes, lambda points: transformed(source, crs, *points.T).T)


def _names(columns: dict[str, Array], count: int) -> list[str]:
    """Return the features' names: from a column that is called so, or else from the first one of text or an id."""
    preferred = [key for key in columns if key.lower() == "name"] + [key for key in columns if "name" in key.lower()]
    preferred += [key for key in columns if columns[key].dtype == object] + [k for k in columns if k.lower() == "id"]
    given = columns[preferred[0]] if preferred else [None] * count
    return _distinct([str(k if name is None or name == "" else name) for k, name in enumerate(given)])


def _distinct(names: list[str]) -> list[str]:
    chosen: dict[str, None] = {}
    for name in names:
        numbered = (f"{name} ({k})" if k > 1 else name for k in range(1, len(names) + 2))
        chosen[next(each for each in numbered if each not in chosen)] = None
    return list(chosen)
