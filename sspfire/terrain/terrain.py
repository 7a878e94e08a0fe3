"""What read_terrain gives."""

import os
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from ..aliases import Array, Function, Mesh
from ..checks import finite_number
from ..labels.caption import Units, set_units
from ..mesh import internals
from ..mesh.cells import Cells
from ..mesh.elements import discontinuous_space
from ..mesh.geography import LONLAT, Crs, by_axis, require_latitudes, transformed
from ..mesh.shapes.overlay import covered, off_the_mesh
from ..mesh.shapes.vectors import is_path, read_features
from ..mesh.tags import boundary_names
from ..parallel import anywhere, is_first_rank, refuse, together
from .rasters import Grid, averaged, horizontal_crs, opened

_VECTORS = ".geojson", ".json", ".gpkg", ".shp", ".kml", ".fgb", ".gml"
_WHOLLY = 1 - 1e-9


class Terrain:
    """A mesh of squares with the ground's height on it. print() says what was read.

    Attributes:
        mesh: its boundaries are "north", "east", "south" and "west", any that were named, "buildings", and "gaps"
            round missing data.
        bed: the mean height of the ground in each cell, as a DG0 Function in m.
        crs: the mesh's projection as a pyproj.CRS, or None.
    """

    def __init__(self, mesh: Mesh, grid: Grid, heights: Array | None) -> None:
        """Take a mesh of some of a grid's squares. Only the first rank has the `heights`."""
        self.mesh, self.crs = mesh, grid.crs
        self._grid, self._cells = grid, Cells(mesh)
        self.bed = self._function(self._scattered(heights), "bed")
        set_units(self.bed, Units("m"))
        self._count = sum(mesh.comm.allgather(self._cells.owned))

    def __str__(self) -> str:
        text = f"A terrain of {self._count:,} squares {self._grid.width:.4g} m wide, "
        text += f"in {self.crs.name}" if self.crs else "without a projection"
        return f"{text}\n  its boundaries are {', '.join(boundary_names(self.mesh))}" * is_first_rank(self.mesh.comm)

    def xy(self, lon: ArrayLike, lat: ArrayLike) -> tuple[Any, ...]:
        """Return the mesh's coordinates (x, y) of a point, or an array for each.

        Args:
            lon: degrees east.
            lat: degrees north.
        """
        require_latitudes(lat)
        return self._transformed(LONLAT, self.crs, lon, lat)

    def lonlat(self, x: ArrayLike, y: ArrayLike) -> tuple[Any, ...]:
        """Return the longitude and the latitude of a point, or arrays of them.

        Args:
            x: the mesh's first coordinate.
            y: its second.
        """
        return self._transformed(self.crs, LONLAT, x, y)

    def field(self, source: Any, *, inside: float | str | None = None, default: float | None = None) -> Function:
        """Return a DG0 Function of another raster's means over the cells, or of some polygons' values.

        A cell that polygons cover in part takes the mean over its area.

        Args:
            source: the path of a raster, or polygons as a Shapely geometry or the path of a vector file.
            inside: for polygons, their value, or the name of the file's column that holds one for each.
            default: the value wherever the source has none.
        """
        fallback = np.nan if default is None else finite_number("default", default)
        is_raster = is_path(source) and Path(source).suffix.lower() not in _VECTORS
        if is_raster == (inside is not None):
            raise ValueError(
                "Polygons need their value as inside=, and a raster has values of its own, so it takes none."
            )
        values = self._of_raster(source, fallback) if is_raster else self._of_polygons(source, inside, fallback)
        name = Path(source).stem if is_path(source) else "field"
        bad = np.flatnonzero(np.isnan(values))
        where = self._cells.place(bad[0]) if len(bad) else None
        refuse(
            self.mesh.comm, where and f"The source of {name!r} has no value at {where}. Give default= for such places."
        )
        return self._function(values, name)

    def _of_raster(self, path: Any, fallback: float) -> Array:
        means = None
        with together(self.mesh.comm):
            if self.mesh.comm.rank == 0:
                with opened(path) as raster:
                    if self.crs and not horizontal_crs(raster):
                        raise ValueError(
                            f"{os.fspath(path)} does not say which projection it is in. Give it a .prj file."
                        )
                    if np.isnan(means := averaged(raster, self._grid)).all():
                        raise ValueError(
                            f"{os.fspath(path)} has no value on the terrain. Check its place and projection."
                        )
        return np.nan_to_num(self._scattered(means), nan=fallback)

    def _of_polygons(self, source: Any, inside: Any, fallback: float) -> Array:
        import shapely

        cells = self._cells
        with together(cells.comm):
            shapes, _, columns = read_features(source, self.crs, "source", dimension=2)
            if isinstance(inside, str) and inside not in columns:
                raise ValueError(
                    f"inside names the column {inside!r}, but the columns are {', '.join(columns) or 'none'}."
                )
            given = columns[inside].tolist() if isinstance(inside, str) else [inside] * len(shapes)
            values = np.array([finite_number(f"Each value of inside={inside!r}", each) for each in given])
        shares, sums = np.zeros((2, cells.owned))
        for value in np.unique(values):
            touched, areas = covered(cells, shapely.union_all(shapes[values == value]))
            shares[touched] += areas / cells.area[touched]
            sums[touched] += value * (areas / cells.area[touched])
        if not anywhere(cells.comm, shares.any()):
            raise off_the_mesh(cells, shapely.union_all(shapes), "source")
        return np.where(shares > _WHOLLY, sums / np.maximum(shares, _WHOLLY), sums + (1 - shares) * fallback)

    def _scattered(self, values: Array | None) -> Array:
        """Return the first rank's values[row, column] for this rank's cells."""
        (x, y), grid, comm = self._cells.points[..., : self._cells.owned].mean(axis=1), self._grid, self.mesh.comm
        wanted = comm.gather((np.array([grid.north - y, x - grid.west]) // grid.width).astype(int))
        return np.asarray(comm.scatter(None if values is None else [values[tuple(each)] for each in wanted]))

    def _function(self, values: Array, name: str) -> Function:
        function = fd.Function(space := discontinuous_space(self.mesh, 0), name=name)
        internals.set_data(function, values[np.argsort(self._cells.from_cells(internals.cell_nodes(space)[:, 0]))])
        return function

    def _transformed(self, source: Crs, target: Crs, x: ArrayLike, y: ArrayLike) -> tuple[Any, ...]:
        if not self.crs:
            raise ValueError(
                "The raster does not say where on the Earth it lies. Give read_terrain its projection as crs=."
            )
        return by_axis(transformed(source, target, x, y))
