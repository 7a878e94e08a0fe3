"""The part of a file that the user wants."""

from typing import Any

import numpy as np

from ...aliases import Array
from ...checks import finite_array
from ...mesh.geography import LONLAT, Crs, transformed


class Region:
    """West, east, south and north: in degrees if they can be, and otherwise in the file's own coordinates."""

    def __init__(self, edges: Any) -> None:
        self._edges = None if edges is None else finite_array("region", edges)
        if self._edges is not None and (self._edges.shape != (4,) or self._edges[2] >= self._edges[3]):
            raise ValueError(f"region must be (west, east, south, north), with south below north, not {edges!r}.")

    def __bool__(self) -> bool:
        return self._edges is not None

    def sides(self, crs: Crs | None, x: Array, y: Array) -> tuple[Array, Array]:
        """Return whether each x lies between west and east, and each y between south and north."""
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
