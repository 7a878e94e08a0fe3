"""Write a field for a GIS: as a GeoTIFF, or as the polygons above some levels."""

import os
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.ticker import MaxNLocator

from ...aliases import Array, Function, Shape
from ...checks import positive_number, warn_user
from ...files import INPUTS, replace_file
from ...labels.caption import label_of
from ...mesh.geography import LONLAT, Crs, as_crs, crs_of, transformed
from ...mesh.shapes.overlay import require_plane
from ...parallel import is_first_rank, together
from ..maps import triangles_of
from .colours import checked_levels
from .plot import date_of
from .sheet import Sheet, mesh_of_scalar

_RASTERS = ".tif", ".tiff"
_DRIVERS = {".geojson": "GeoJSON", ".json": "GeoJSON", ".gpkg": "GPKG", ".shp": "ESRI Shapefile"}
_USUAL_PIXELS, _MOST_PIXELS = 2**24, 2**29
_EVEN = 1e-6  # as a fraction of a cell's width


def export_map(
    function: Function,
    path: str | os.PathLike[str],
    *,
    cell: float | None = None,
    levels: Sequence[float] | None = None,
) -> None:
    """Write a field with its projection, its units and its date, for a GIS. The first rank writes.

    Each pixel of a GeoTIFF has the value at its centre. Land, dry ground and, on a map of times, the places that are
    never reached have no data. A vector file has a feature for each level, with all the ground on which the field is
    above it. GeoJSON is in degrees, and the other formats are in the mesh's projection. Values keep the Function's
    units, so times are in seconds.

    Example:
        sspfire.export_map(reached.probability(), "risk.geojson", levels=[0.05, 0.5])

    Args:
        function: a scalar Function on a flat mesh.
        path: a .tif file, or a .geojson, .gpkg or .shp file.
        cell: for a GeoTIFF, the width of a pixel. By default a mesh of equal squares has one for each, and any other
            has pixels half as wide as its smaller cells.
        levels: for a vector file, the values to outline. The default is a few round numbers.
    """
    mesh, path = mesh_of_scalar(function, "export_map"), Path(path)
    require_plane(mesh, "export_map")
    suffix, crs = path.suffix.lower(), crs_of(mesh)
    if suffix not in (*_RASTERS, *_DRIVERS):
        raise ValueError(
            f"export_map writes .tif, .geojson, .gpkg or .shp, not {path.name}. For a picture, use plot_map."
        )
    if (levels if suffix in _RASTERS else cell) is not None:
        raise ValueError("cell is for a GeoTIFF, and levels for a vector file. Leave out the one that does not fit.")
    if not crs and _DRIVERS.get(suffix) == "GeoJSON":
        raise ValueError(
            "GeoJSON is in degrees, and the mesh's projection is not known. Set mesh.crs, or write a .gpkg."
        )
    width = None if cell is None else positive_number("cell", cell)
    edges = None if levels is None else checked_levels(levels)
    sheet = Sheet(mesh)
    values, label = sheet.values(function), label_of(function)
    with together(mesh.comm):
        if not is_first_rank(mesh.comm):
            return
        if os.path.realpath(path) in INPUTS:
            raise ValueError(f"export_map would overwrite {path}, which this script has read. Give it another path.")
        if not crs:
            warn_user(
                f"The mesh's projection is not known, so {path} has none. Set it first, as in mesh.crs = 'EPSG:32610'."
            )
        notes = {"title": label.title, "units": label.units or "", "date": date_of(function)}
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            if suffix in _RASTERS:
                _write_raster(Path(folder, path.name), sheet.corners, values, crs and as_crs(crs), width, notes)
            else:
                _write_contours(Path(folder, path.name), sheet.corners, values, crs and as_crs(crs), edges, notes)
            for written in Path(folder).iterdir():  # A shapefile is several files.
                replace_file(written, path.with_name(written.name))


def _write_raster(
    path: Path, corners: Array, values: Array, crs: Crs | None, width: float | None, notes: dict[str, str]
) -> None:
    import rasterio
    import rasterio.features

    low, high = corners.min(axis=(1, 2)), corners.max(axis=(1, 2))
    width = width or _pixel_width(corners, high - low)
    columns, rows = np.maximum(np.ceil((high - low) / width - _EVEN), 1)
    if columns * rows > _MOST_PIXELS:
        raise ValueError(
            f"cell={width:g} would make {columns * rows:.3g} pixels. Give a wider one, in the mesh's units."
        )
    transform = rasterio.Affine(width, 0, low[0], 0, -width, high[1])
    is_linear = len(values) > 1
    if is_linear:
        corners, values = _in_triangles(corners, values)
    rings = np.concatenate([corners, corners[:, :1]], axis=1).T.tolist()
    shapes = (({"type": "Polygon", "coordinates": [ring]}, k) for k, ring in enumerate(rings))
    cells = rasterio.features.rasterize(shapes, (int(rows), int(columns)), fill=-1, transform=transform, dtype="int32")
    row, column = np.nonzero(cells >= 0)
    found = values[:, cells[row, column]]
    if is_linear:
        a, b, c = (
            corners[..., cells[row, column]] - np.array(transform * (column + 0.5, row + 0.5))[:, None]
        ).swapaxes(0, 1)
        weights = np.array([_cross(b, c), _cross(c, a), _cross(a, b)]).clip(0)
        found = (weights / weights.sum(axis=0) * found).sum(axis=0, keepdims=True)
    pixels = np.full(cells.shape, np.nan)
    pixels[row, column] = np.where(np.isfinite(found[0]), found[0], np.nan)
    profile = {
        "width": columns,
        "height": rows,
        "count": 1,
        "dtype": "float64",
        "nodata": np.nan,
        "compress": "deflate",
    }
    with rasterio.open(
        path, "w", "GTiff", transform=transform, crs=crs and crs.to_wkt(), BIGTIFF="IF_SAFER", **profile
    ) as file:
        file.write(pixels, 1)
        file.descriptions, file.units = [notes["title"]], [notes["units"]]
        file.update_tags(**notes)


def _pixel_width(corners: Array, extent: Array) -> float:
    """Return the side of a mesh's squares if they are all alike and upright, and otherwise a round number."""
    sides = np.abs(np.roll(corners, -1, axis=1) - corners)
    side = float(np.median(sides.max(axis=0)))
    if corners.shape[1] == 4 and np.abs([sides.max(axis=0) - side, sides.min(axis=0)]).max() < _EVEN * side:
        return float(extent[0] / round(extent[0] / side))
    areas = _cross(corners - corners[:, :1], np.roll(corners, -1, axis=1) - corners[:, :1]).sum(axis=0) / 2
    return float(f"{max(np.quantile(areas, 0.1) ** 0.5 / 2, (extent.prod() / _USUAL_PIXELS) ** 0.5):.1g}")


def _write_contours(
    path: Path, corners: Array, values: Array, crs: Crs | None, levels: Array | None, notes: dict[str, str]
) -> None:
    import pyogrio
    import shapely

    if levels is None:
        finite = values[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if len(finite) else (0, 0)
        levels = np.array([each for each in MaxNLocator(5).tick_values(low, high) if low < each < high])
    shapes = np.array([_above(corners, values, level) for level in levels], dtype=object)
    is_kept = ~shapely.is_empty(shapes)
    shapes, driver, options = shapes[is_kept], _DRIVERS[path.suffix.lower()], {}
    wkt = crs and crs.to_wkt()
    if driver == "GeoJSON":
        shapes, wkt = shapely.transform(shapes, lambda points: transformed(crs, LONLAT, *points.T).T), LONLAT
        options = {"RFC7946": "YES", "COORDINATE_PRECISION": "9"}
    fields = {"level": levels[is_kept]} | {
        name: np.full(len(shapes), text, dtype=object) for name, text in notes.items()
    }
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of a missing projection, once more
        pyogrio.raw.write(
            os.fspath(path), shapely.to_wkb(shapes), [*fields.values()], [*fields], driver=driver, crs=wkt,
            geometry_type="MultiPolygon", promote_to_multi=True, layer_options=options, encoding="UTF-8",
        )  # fmt: skip


def _above(corners: Array, values: Array, level: float) -> Shape:
    """Return the ground on which a field is finite and above a level. In DG1 it is linear on each triangle."""
    import shapely

    if len(values) > 1:
        corners, values = _in_triangles(corners, values)
    is_above = (values > level) & np.isfinite(values).all(axis=0)
    pieces = [*shapely.polygons(corners[..., is_above.all(axis=0)].T)]
    for cell in np.flatnonzero(is_above.any(axis=0) & ~is_above.all(axis=0)):
        points, excess, ring = corners[..., cell].T, values[:, cell] - level, []
        for k, later in enumerate((1, 2, 0)):
            ring += [points[k]] * bool(excess[k] > 0)
            if (excess[k] > 0) != (excess[later] > 0):
                ring.append(points[k] + excess[k] / (excess[k] - excess[later]) * (points[later] - points[k]))
        pieces.append(shapely.Polygon(ring))
    return shapely.union_all([each for each in pieces if each.is_valid], grid_size=1e-10 * np.ptp(corners[0]))


def _in_triangles(corners: Array, values: Array) -> tuple[Array, Array]:
    triangles = triangles_of(*values.T.shape).T
    return corners.swapaxes(1, 2).reshape(2, -1)[:, triangles], values.T.ravel()[triangles]


def _cross(a: Array, b: Array) -> Array:
    return a[0] * b[1] - a[1] * b[0]
