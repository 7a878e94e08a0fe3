"""Maps the file's coordinates and components to those of the mesh."""

import numpy as np
import pyproj

from ..aliases import Array
from ..mesh.geography import EARTH_RADIUS, LONLAT, Crs, from_sphere, on_unit_sphere, transformed
from ..mesh.surface.shape import Sphere
from .grids.grid import Grid
from .water import FlowVariables

_WIDEST = 30  # degrees from the middle, where an equal-area map has bent angles by 4 degrees
_TURNED = np.radians(2)
_AGREES = np.radians(10)  # how near a stated angle of the grid must be to that of its coordinates
_STRETCHED = 0.02
_STEP = 10.0  # metres
_GEOD = pyproj.Geod(ellps="WGS84")


def default_crs(grid: Grid) -> Crs | None:
    """Return the file's own projection, or else Lambert's equal-area one about the region's middle."""
    if grid.crs is None:
        return None
    if grid.crs is not LONLAT and grid.crs.is_projected and grid.crs.axis_info[0].unit_conversion_factor == 1:
        return grid.crs
    points = on_unit_sphere(*transformed(grid.crs, LONLAT, *grid.outline()))
    middle = np.nanmean(points, axis=1)
    if np.nanmin(middle @ points) <= np.cos(np.radians(_WIDEST)) * np.linalg.norm(middle):
        raise ValueError(
            f"The region reaches over {_WIDEST}° from its middle, which is too wide for a plane. Cut out a part with "
            "region=(west, east, south, north), or pass a sphere, as in mesh=IcosahedralSphereMesh(6.371e6, 6)."
        )
    lon, lat = from_sphere(middle).round(2)
    return pyproj.CRS(proj="laea", lon_0=lon, lat_0=lat, datum="WGS84", units="m")


def local_axes(crs: Crs, lon: Array, lat: Array) -> Array:
    """Return the steps [axis, east or north, point] in a projection that stand for one metre on the ground."""
    ends = [[_GEOD.fwd(lon, lat, 0 * lon + way, 0 * lon + s * _STEP)[:2] for s in (1, -1)] for way in (90, 0)]
    ends = [[transformed(LONLAT, crs, *end) for end in pair] for pair in ends]
    return np.stack([(ahead - behind) / (2 * _STEP) for ahead, behind in ends], axis=1)


def axes_on_sphere(sphere: Sphere, lon: Array, lat: Array) -> Array:
    """Return what `local_axes` does, for a mesh that is a sphere."""
    east, north = on_unit_sphere(lon + 90, 0 * lat), on_unit_sphere(lon, lat + 90)
    return np.stack([east, north], axis=1) * sphere.radius / EARTH_RADIUS


class Frame:
    """A mesh's coordinates: a projection, a sphere, or with neither the file's own metres."""

    def __init__(self, grid: Grid, crs: Crs | None, sphere: Sphere | None = None) -> None:
        self._grid = grid
        self.crs = crs
        self._sphere = sphere
        self._source = grid.crs or crs  # a file in plain metres is taken to be in the projection that is given
        if sphere and not grid.crs:
            raise ValueError(
                "The file has no longitudes and latitudes, so it has no place on a sphere. Use a flat mesh."
            )

    def project(self, points: Array) -> Array:
        if self._sphere:
            return (self._sphere.radius * on_unit_sphere(*self._lonlat(points)).T + self._sphere.centre).T
        return transformed(self._source, self.crs, *points) if self.crs else points

    def turning(self, water: FlowVariables) -> Array:
        """Return the matrices [mesh's axis, component, point] that take the file's velocity to the mesh's."""
        grid, at_nodes = self._grid, water.velocity.at_nodes
        angles = self._angles(water)
        turned = np.array([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]])
        if not grid.crs:
            return turned
        lon, lat = self._lonlat(grid.points(at_nodes))
        if self._sphere:
            steps = axes_on_sphere(self._sphere, lon, lat)
        else:
            steps = local_axes(self.crs, lon, lat)
            scales = np.sqrt(np.abs(steps[0, 0] * steps[1, 1] - steps[0, 1] * steps[1, 0]))
            if np.nanmax(np.abs(scales - 1)) > _STRETCHED:
                water.files.notes.assume(
                    f"the projection stretches lengths by {np.nanmin(scales):.3g} to {np.nanmax(scales):.3g}, and "
                    "speeds with them; for true areas, give an equal-area crs"
                )
        return np.nan_to_num(np.einsum("abp,bcp->acp", steps, turned), posinf=0, neginf=0)

    def _lonlat(self, points: Array) -> Array:
        return transformed(self._source, LONLAT, *points)

    def _angles(self, water: FlowVariables) -> Array:
        """Return the angle of the first component, anticlockwise from the east, or without a place on Earth from x."""
        angles = self._angles_of_grid(water)
        is_turned = bool(np.nanmax(np.abs(angles), initial=0) > _TURNED)
        if self._goes_east(water, is_turned):
            return np.zeros(len(angles))
        if is_turned:
            water.files.notes.find("its components go along the grid, and are turned")
        return np.nan_to_num(angles)

    def _angles_of_grid(self, water: FlowVariables) -> Array:
        grid = self._grid
        before, after = grid.along_x(water.velocity.at_nodes)
        if grid.crs:
            onward, back, _ = _GEOD.inv(*self._lonlat(before), *self._lonlat(after))
            angles = np.angle(np.exp(1j * np.radians(90 - onward)) - np.exp(1j * np.radians(90 - back)))
        else:
            angles = np.arctan2(*(after - before)[::-1])
        for stated in water.files.named("angle") if grid.is_structured else ():
            if grid.is_centred(stated) and (placed := grid.place(stated)):
                values = placed.read(None, np.zeros(1, dtype=int))[0]
                values = np.radians(values) if "deg" in stated.units else values
                if np.nanmedian(np.abs(np.angle(np.exp(1j * (values - angles))))) <= _AGREES:
                    return np.where(np.isnan(values), angles, values)
                water.files.notes.assume(f"{stated.name} does not fit the coordinates, which give the grid's direction")
        return angles

    def _goes_east(self, water: FlowVariables, is_turned: bool) -> bool:
        """Return whether the components go east and north, and note any guess that matters."""
        pair, grid, notes = water.pair, self._grid, water.files.notes
        if grid.are_apart(pair):  # each is then normal to its face, whatever it is called
            if is_turned and pair.is_eastward:
                notes.assume(f"{pair} lie on the cells' faces, so they go along the grid in spite of their names")
            return False
        if pair.is_declared_eastward is not None:
            return pair.is_declared_eastward
        goes_east = (grid.crs is LONLAT or not grid.crs) if pair.is_eastward is None else pair.is_eastward
        guess = f"{pair} go {'east and north' if goes_east else 'along the grid'}"
        if is_turned and pair.is_eastward is None:
            notes.doubt(
                f"the file does not say which way its components go on its turned grid, and {guess}",
                "To settle it, give the first the standard_name eastward_sea_water_velocity or sea_water_x_velocity.",
            )
        elif is_turned:
            notes.assume(f"{guess}, by their names")
        return goes_east
