"""Open a raster, and average it over a grid of squares in any projection."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..aliases import Array
from ..checks import warn_user
from ..files import INPUTS
from ..mesh.geography import LONLAT, Crs, as_crs, transformed

_ANYWHERE = "EPSG:3857"  # stands for both projections if there is none, since GDAL needs one
_STRETCHED = 0.01  # Lengths on the web's Mercator maps, for one, are far further from the truth.
_USUAL_FILLS = -9999, -99999, -32768, -32767
_METRES_IN = {"m": 1.0, "metre": 1.0, "meter": 1.0, "metres": 1.0, "meters": 1.0, "cm": 0.01, "mm": 0.001}
_METRES_IN |= dict.fromkeys(("ft", "foot", "feet"), 0.3048) | dict.fromkeys(("us survey foot", "ftus"), 1200 / 3937)


class Grid(NamedTuple):
    """Equal squares in rows from the north, as a raster has them."""

    west: float
    north: float
    width: float
    shape: tuple[int, int]
    crs: Crs | None

    @property
    def transform(self) -> Any:
        import rasterio

        return rasterio.Affine(self.width, 0, self.west, 0, -self.width, self.north)

    def holds(self, polygons: Any) -> Array:
        """Return whether the centre of each square lies in some polygons."""
        import rasterio.features

        return np.asarray(rasterio.features.geometry_mask([polygons], self.shape, self.transform, invert=True))


@contextmanager
def opened(path: Any) -> Iterator[Any]:
    import rasterio

    name = os.path.expanduser(os.fspath(path))
    try:
        with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
            raster = rasterio.open(name)
    except rasterio.errors.RasterioIOError as error:
        if not os.path.exists(name) and ":" not in name and not name.startswith("/vsi"):
            raise FileNotFoundError(f"There is no file {name}. Check the path, and the script's folder.") from None
        raise OSError(f"{name} cannot be read as a raster ({error}). Use a format that GDAL reads.") from None
    with raster:
        if not raster.count:
            raise ValueError(f"{name} holds several rasters. Name one of {', '.join(raster.subdatasets[:5])}.")
        if raster.transform.is_identity:
            raise ValueError(f"{name} does not say where it lies. Georeference it, or put its world file beside it.")
        INPUTS.add(os.path.realpath(name))
        yield raster


def horizontal_crs(raster: Any) -> Crs | None:
    """Return a raster's projection, as its EPSG code if it has one, since an old .prj file gives it no name."""
    if not raster.crs or (crs := as_crs(raster.crs.to_wkt())).is_engineering:
        return None
    crs = crs.sub_crs_list[0] if crs.is_compound else crs
    return as_crs(code) if (code := crs.to_epsg()) else crs


def in_metres(raster: Any) -> Crs | None:
    """Return a raster's projection if that is in true metres, and otherwise the UTM zone of its middle."""
    import pyproj

    crs = horizontal_crs(raster)
    if not crs:
        if max(raster.res) < 0.01 and np.abs(raster.bounds).max() <= 360:
            raise ValueError(
                f"{raster.name} has no projection, but seems to be in degrees. Put its .prj file beside it."
            )
        return None
    lon, lat = transformed(crs, LONLAT, *raster.transform * (raster.width / 2, raster.height / 2))
    if crs.is_projected and crs.axis_info[0].unit_conversion_factor == 1:
        scale = pyproj.Proj(crs).get_factors(float(lon), float(lat))
        if max(abs(scale.meridional_scale - 1), abs(scale.parallel_scale - 1)) < _STRETCHED:
            return crs
    return as_crs((32601 if lat >= 0 else 32701) + int((lon + 180) % 360 // 6))


def metres_of_height(raster: Any) -> float:
    """Return the metres in a raster's unit of height."""
    crs = raster.crs and as_crs(raster.crs.to_wkt())
    if (stated := (raster.units[0] or "").strip().lower()) in _METRES_IN:
        return _METRES_IN[stated]
    if crs and len(crs.axis_info) == 3:
        return float(crs.axis_info[2].unit_conversion_factor)
    if crs and crs.is_projected and (factor := crs.axis_info[0].unit_conversion_factor) != 1:
        warn_user(
            f"{raster.name} does not give the unit of its heights, so they are taken to be in "
            f"{crs.axis_info[0].unit_name} as its coordinates are. If they are metres, say so in the file, as with "
            '"gdal_edit -units m".'
        )
        return float(factor)
    return 1.0


def footprint(raster: Any, crs: Crs | None) -> tuple[Array, float]:
    """Return a raster's bounds [low or high, axis] in a projection, and the width of a pixel there."""
    along = np.linspace(0, 1, 21)
    columns, rows = np.meshgrid(along * raster.width, along * raster.height)
    points = np.array(raster.transform * (columns, rows))
    points = transformed(own, crs, *points) if crs and (own := horizontal_crs(raster)) else points
    (a, b), (c, d) = (
        (points[:, 10, 11] - points[:, 10, 9]) * 10 / raster.width,
        (points[:, 11, 10] - points[:, 9, 10]) * 10 / raster.height,
    )
    return np.array([points.min(axis=(1, 2)), points.max(axis=(1, 2))]), float(f"{abs(a * d - b * c) ** 0.5:.11g}")


def averaged(raster: Any, grid: Grid) -> Array:
    """Return the mean of a raster's valid pixels over each square, or NaN where its centre has no value.

    Squares that are narrower than the pixels are interpolated. GDAL reads only the window that it needs.
    """
    import rasterio
    from rasterio.warp import Resampling, reproject

    source, target = (each.to_wkt() if each else _ANYWHERE for each in (horizontal_crs(raster) or grid.crs, grid.crs))
    source = source if grid.crs else _ANYWHERE

    def resampled(method: Any, fill: float | None) -> Array:
        values = np.full(grid.shape, np.nan)
        places = {"src_crs": source, "dst_crs": target, "dst_transform": grid.transform}
        reproject(rasterio.band(raster, 1), values, src_nodata=fill, dst_nodata=np.nan, resampling=method, **places)
        return values

    at_centres, fill = resampled(Resampling.nearest, raster.nodata), raster.nodata
    method = Resampling.average if grid.width > 0.9 * footprint(raster, grid.crs)[1] else Resampling.bilinear
    if fill is None:  # Many files do not declare their mark for no data.
        least = np.nanmin(resampled(Resampling.min, None), initial=0)
        fill = least if least in _USUAL_FILLS or least < -1e30 else np.nan if raster.dtypes[0][0] == "f" else None
    means = np.where(np.isfinite(at_centres) & (at_centres != fill), resampled(method, fill), np.nan)
    return means * raster.scales[0] + raster.offsets[0]
