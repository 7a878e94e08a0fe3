"""Where a mesh lies on the Earth. Arrays of points have the axis first."""

from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from ..aliases import Array, Mesh
from ..checks import ByAxis
from ..parallel import ONE_RANK
from .surface.shape import find_sphere

Crs: TypeAlias = Any  # a pyproj.CRS. pyproj is imported only for a mesh that has one.
LONLAT = "EPSG:4326"
EARTH_RADIUS = 6.371e6


def as_crs(crs: Any) -> Crs:
    import pyproj

    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(f'crs must be a projection that pyproj knows, such as "EPSG:32610", not {crs!r}.') from None


def checked_projection(crs: Any) -> Crs:
    found = as_crs(crs)
    if not found.is_projected or found.axis_info[0].unit_conversion_factor != 1:
        raise ValueError(
            f'crs must be a projection in metres, such as the UTM zone "EPSG:32610", but {found.name} is in '
            f"{found.axis_info[0].unit_name}."
        )
    return found


def crs_of(mesh: Mesh) -> Crs | None:
    return getattr(mesh, "crs", None)


def transformed(source: Crs, target: Crs, x: Any, y: Any) -> Array:
    """Transform coordinates between two systems. Longitude comes first, whatever order a system states."""
    x, y = np.broadcast_arrays(np.asarray(x, dtype=float), np.asarray(y, dtype=float))
    if source == target:
        return np.array([x, y])
    return np.reshape(_transformer(source, target).transform(x.ravel().tolist(), y.ravel().tolist()), (2, *x.shape))


@lru_cache(16)
def _transformer(source: Crs, target: Crs) -> Any:
    import pyproj

    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def on_unit_sphere(lon: Any, lat: Any) -> Array:
    lon, lat = np.radians(np.broadcast_arrays(lon, lat))
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def from_sphere(points: Array) -> Array:
    x, y, z = points
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def lonlat_of(mesh: Mesh, corners: Array, points: Array) -> Array | None:
    """Return some points' longitudes and latitudes, or None if the mesh has no place on the Earth.

    `corners` is [axis, corner, cell] of the whole mesh.
    """
    if len(points) == 2:
        return transformed(crs_of(mesh), LONLAT, *points) if crs_of(mesh) else None
    sphere = find_sphere(ONE_RANK, corners)
    return from_sphere((points.T - sphere.centre).T) if sphere else None


def written_lonlat(lon: float, lat: float) -> str:
    lon = (lon + 180) % 360 - 180
    return f"{abs(lon):.7g}° {'WE'[int(lon >= 0)]}, {abs(lat):.7g}° {'SN'[int(lat >= 0)]}"


def require_latitudes(lat: Any) -> None:
    """Refuse latitudes beyond the poles, which most likely are longitudes."""
    if (np.abs(np.asarray(lat, dtype=float)) > 90).any():
        raise ValueError("A latitude lies beyond 90°. Give the longitude first, as in xy(-125.2, 48.2).")


def by_axis(points: Array) -> tuple[Any, ...]:
    """Return points[axis, ...] as users get them: a number or an array for each axis."""
    return ByAxis(points.tolist() if points.ndim == 1 else points)
