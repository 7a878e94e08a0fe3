"""Carry a file's records, which the first rank reads, to a mesh that all ranks share."""

from types import EllipsisType
from typing import Any

import firedrake as fd
import numpy as np

from ..aliases import Array, Element, Function, Mesh, Sparse
from ..arrays import nearest
from ..fields.series.series import Series, records_of
from ..mesh import internals
from ..mesh.elements import discontinuous_space
from ..mesh.geography import LONLAT, Crs, transformed
from ..mesh.surface.shape import Sphere
from ..parallel import extent, together
from .grids.tessellation import Tessellation
from .source import FlowSource
from .water import Quantity

_FOR_EVER = 1e13  # seconds: the period of a single record
_AROUND = 0.25  # as a fraction of a given mesh's width, which is read beyond it


class RecordScatter:
    """Makes each record on the first rank, and hands the others their parts. So its bits do not depend on the ranks."""

    def __init__(self, mesh: Mesh, source: FlowSource | None, made: Tessellation | None, sphere: Sphere | None) -> None:
        self._mesh = mesh
        self._source = source
        self.made = made
        self._sphere = sphere

    def series(self, name: str) -> Series:
        mesh, comm, source, made = self._mesh, self._mesh.comm, self._source, self.made
        quantity: Any = source and getattr(source.water, name)
        at_points, matrix = source.onto_own_mesh(made, quantity, name != "depth") if source and made else (True, None)
        at_points, times = comm.bcast((at_points, source and quantity.times))
        shape = (mesh.geometric_dimension,) if name == "velocity" else ()
        element = _element(mesh, at_points, name)
        places = internals.data(
            fd.Function(fd.VectorFunctionSpace(mesh, element)).interpolate(fd.SpatialCoordinate(mesh))
        )
        nodes: tuple[Array, ...] | EllipsisType = ...
        if mesh.extruded:  # A record comes as [place, level, ...], with one level if all layers share it.
            levels = np.floor((1 + places[:, 2]) * (mesh.layers - 1) + 0.25).astype(int) * (name != "depth")
            places, columns = np.unique(places[:, :2], axis=0, return_inverse=True)
            nodes = columns, levels
        gathered = comm.gather(places)
        with together(comm):
            matrix = self._onto(np.vstack(gathered), quantity, at_points, matrix) if source else None
        record = fd.Function((fd.VectorFunctionSpace if shape else fd.FunctionSpace)(mesh, element), name=name)
        ends = np.cumsum([len(each) for each in gathered or ()])

        def read(index: int) -> Function:
            with together(comm):
                parts = np.split(_carried(matrix, getattr(source, name)(index)), ends[:-1]) if source else None
            values = comm.scatter(parts)[nodes].reshape(internals.data(record).shape)
            internals.set_data(record, self._tangent(values, places) if shape and self._sphere else values)
            return record

        times = [0.0] if times is None else times
        series = Series(times, read, period=_FOR_EVER if len(times) == 1 else None)
        records_of(series).files = comm.bcast(source.water.files.paths if source else None)
        return series

    def _onto(self, targets: Array, quantity: Quantity, at_points: bool, matrix: Sparse) -> Sparse:
        assert self._source
        if not (made := self.made):
            return self._source.onto_points(targets, quantity)
        return matrix[nearest(made.points if at_points else made.points[made.cells].mean(axis=1), targets)[1][:, 0]]

    def _tangent(self, vectors: Array, places: Array) -> Array:
        assert self._sphere
        up = (places - self._sphere.centre) / self._sphere.radius
        return vectors - up * (vectors * up).sum(axis=1, keepdims=True)


def _element(mesh: Mesh, at_points: bool, name: str) -> Element:
    """Return the scalar element of a quantity. In layers a diffusivity lies on the faces between them."""
    flat = internals.base_mesh(mesh) if mesh.extruded else mesh
    element = fd.FiniteElement("CG", flat.ufl_cell(), 1) if at_points else discontinuous_space(flat, 0).ufl_element()
    upward = fd.FiniteElement("CG", "interval", 1) if name == "diffusivity" else fd.FiniteElement("DG", "interval", 0)
    return fd.TensorProductElement(element, upward) if mesh.extruded else element


def _carried(matrix: Sparse, values: Array) -> Array:
    return np.reshape(matrix @ values.reshape(len(values), -1), (matrix.shape[0], *values.shape[1:]))


def region_around(mesh: Mesh, crs: Crs) -> list[float] | None:
    """Return a region that holds the mesh, and the file's points beside it."""
    low, high = extent(mesh.comm, internals.data(mesh.coordinates), 0)
    reach = max(_AROUND * (high - low).max(), 1e5)
    lon, lat = transformed(crs, LONLAT, *np.meshgrid(*np.linspace(low - reach, high + reach, 21).T))
    lon = (lon - lon[10, 10] + 180) % 360 - 180 + lon[10, 10]
    return [lon.min(), lon.max(), lat.min(), lat.max()] if np.ptp(lon) < 180 else None
