"""A file's flow at the points of a mesh: its own wet cells, or one that the user gives."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..aliases import Array, Sparse
from ..arrays import components
from ..checks import warn_user
from ..host import machine_memory
from ..mesh.geography import LONLAT, transformed
from .checks import check_cells, check_coast, require_plausible
from .coast import is_open
from .frames import Frame
from .grids.grid import COAST, SEA, UNKNOWN
from .grids.interpolation import interpolation, is_within
from .grids.tessellation import Tessellation, means, sides_of, twins_of
from .land import wet_faces
from .water import FlowVariables, Quantity

_BYTES = 4000  # the memory for one cell of a mesh, with a stepper's tables
_WIDER = "Give a wind over a wider area, or cut the current down with region=."
Walls = Callable[[Array, Array], Any]


class FlowSource:
    """Gives each record of the velocity and of the depth, and the matrices that carry them to a mesh."""

    must_cover = False  # whether a mesh that reaches beyond the file's values is refused

    def __init__(self, water: FlowVariables, frame: Frame, refine: int, layers: int = 1) -> None:
        cells, memory = water.grid.size * 4**refine * layers, machine_memory()
        if _BYTES * cells > memory:
            raise MemoryError(
                f"A mesh of {cells:,} cells needs about {_BYTES * cells / 2**30:.3g} GiB, on a machine that has "
                f"{memory / 2**30:.3g} GiB. Cut out a part with region=(west, east, south, north)"
                + ", or lower refine" * bool(refine) + ", or use fewer layers" * (layers > 1) + "."
            )  # fmt: skip
        water.find()
        self.water = water
        self._frame = frame
        self._notes = water.files.notes
        self._turning = frame.turning(water)
        self._is_wet = wet_faces(water)
        self._is_kept = self._is_wet & water.grid.is_inside()
        if not self._is_kept.any():
            raise ValueError(f"{water.pair} has no value in any cell of the region. Give a region that holds water.")
        self._is_used = self._at(self._is_kept, water.velocity) & np.isfinite(water.samples).all(axis=1).any(axis=0)
        for record, values in zip(water.velocity.sampled_records, water.samples, strict=True):
            require_plausible(water, record, values, self._is_used)
        self._is_lake = np.zeros(len(self._is_wet), dtype=bool)
        self._has_warned = False

    def tessellation(self, refine: int, walls: Walls | None) -> Tessellation:
        grid = self.water.grid
        nodes, faces = grid.polygons(self._frame.project)
        is_kept = self._is_kept & (np.isfinite(nodes[:, faces]).all(axis=0) | (faces < 0)).all(axis=1)
        if lost := np.count_nonzero(self._is_wet & ~grid.is_placed()) + np.count_nonzero(self._is_kept & ~is_kept):
            self._notes.doubt(f"{lost} wet cells have no coordinates, and are left out", "Check the file's grid.")
        face, sides = sides_of(faces)
        twins = twins_of(sides)
        beyond = np.where(twins < 0, -1, face[twins])
        is_inner = is_kept[face] & (beyond >= 0) & is_kept[beyond]
        piece = components(len(faces), face[is_inner], beyond[is_inner])[1]
        face, edges, beyond = (each[is_kept[face] & ~is_inner] for each in (face, sides, beyond))
        tags = np.where(self._is_wet[beyond] & ~self._is_kept[beyond], SEA, COAST)
        tags[beyond < 0] = grid.outer_tags(edges[beyond < 0])
        if walls:
            middles = nodes[:, edges[beyond < 0]].mean(axis=2)
            places = transformed(self._frame.crs, LONLAT, *middles) if self._frame.crs else middles
            tags[beyond < 0] = np.where(_asked(walls, places), COAST, SEA)
        elif (is_unknown := tags == UNKNOWN).any():
            tags[is_unknown] = np.where(self._is_open(nodes, edges, face, piece[face]), SEA, COAST)[is_unknown]
            self._notes.assume("the sea is where the current crosses the boundary; walls= can say otherwise")
        self._is_lake = is_kept & ~np.isin(piece, [*piece[face[tags == SEA]], np.bincount(piece[is_kept]).argmax()])
        if self._is_lake.any() and self.water.depth:
            self._notes.assume(f"{self._is_lake.sum()} cells that land cuts off keep their first depth")
        made = Tessellation.of(nodes, faces, np.flatnonzero(is_kept), edges, tags)
        check_cells(made, grid.is_structured, self._notes)
        if not self.water.pair.is_wind:
            coast = edges[tags == COAST]
            currents = self._on_edges(self._currents, coast, face[tags == COAST])
            check_coast(nodes[:, coast[:, 1]] - nodes[:, coast[:, 0]], currents, self._notes)
        for _ in range(refine):
            made = made.refined(len(faces))
        return made

    def onto_own_mesh(self, made: Tessellation, quantity: Quantity, is_smooth: bool) -> tuple[bool, Sparse]:
        """Return whether the quantity goes to the points or to the cells, and the matrix that takes it there."""
        if quantity.at_nodes or (is_smooth and made.from_faces is not None):
            return True, made.from_nodes if quantity.at_nodes else made.from_faces
        return False, means(np.arange(len(made.cells)), made.parents, (len(made.cells), len(self._is_wet)))

    def onto_points(self, targets: Array, quantity: Quantity) -> Sparse:
        """Return the matrix that interpolates a quantity to targets[target, axis]."""
        nodes, faces = self.water.grid.polygons(self._frame.project)
        places = self._frame.project(self.water.grid.points(quantity.at_nodes))
        matrix = interpolation(nodes, faces, self._is_wet, places.T, quantity.at_nodes, targets)
        if (outside := int(np.count_nonzero(np.diff(matrix.indptr) == 0))) == len(targets) and not self.must_cover:
            raise ValueError("The mesh lies wholly outside the file's water. Check its units and its crs.")
        if quantity is self.water.velocity:
            self._check_cover(nodes, faces, targets, outside)
        return matrix

    def _check_cover(self, nodes: Array, faces: Array, targets: Array, outside: int) -> None:
        """Note the vertices of the user's mesh that the file does not cover. A sphere always has some, on land."""
        whole, cure = (
            f"of the mesh's {len(targets)} vertices",
            "Check the mesh's place and its crs, or use a wider file.",
        )
        is_flat = targets.shape[1] < 3
        if outside and self.must_cover:
            raise ValueError(f"The wind does not cover the mesh: {outside} {whole} lie beyond it. {_WIDER}")
        if outside:
            text = f"{outside} {whole} lie outside the file's water, and get no current"
            if is_flat:
                self._notes.doubt(text, cure)
            else:
                self._notes.assume(text)
        is_bounded = is_flat and self.water.grid.is_structured
        if is_bounded and (beyond := np.count_nonzero(~is_within(nodes, faces, targets))) > outside:
            self._notes.doubt(f"{beyond} {whole} lie beyond the file's grid, whose edge gives their values", cure)

    def velocity(self, record: int) -> Array:
        """Return one record's velocity, as [point, mesh's axis], or in layers as [point, layer, axis]."""
        water = self.water
        values = water.velocity.read(record)
        require_plausible(water, record, values, self._is_used)
        gaps = np.count_nonzero(np.isnan(values).any(axis=0) & self._is_used)
        what = f"In {water.velocity.record_name(record)} {water.pair} has no value"
        if gaps == self._is_used.sum():
            raise ValueError(f"{what} anywhere. Leave that record out, with xarray's drop_isel.")
        if gaps and not (water.depth or self._has_warned):
            self._has_warned = True
            warn_user(
                f"{what} at {gaps} wet points. They count as dry, with no current, in each record that lacks them."
            )
        if water.profiles:
            in_layers = np.nan_to_num(values) + water.profiles.departures(record)
            return np.pad(np.einsum("acp,lcp->pla", self._turning, in_layers), ((0, 0), (0, 0), (0, 1)))
        return np.einsum("acp,cp->pa", self._turning, np.nan_to_num(values))

    def diffusivity(self, record: int) -> Array:
        """Return one record's vertical diffusivity, as [point, face between layers]."""
        assert self.water.diffusivity
        return self.water.diffusivity.read(record).T

    def depth(self, record: int) -> Array:
        """Return one record's depth, as [point, 1]. Where the file has no surface, the bed is dry."""
        assert self.water.depth
        values = self.water.depth.read(record)
        if np.isnan(values).all():
            raise ValueError(f"In {self.water.depth.record_name(record)} the depth has no value anywhere.")
        if self._is_lake.any():
            values = np.where(*self._lakes, values)
        return np.nan_to_num(values).T

    @cached_property
    def _lakes(self) -> tuple[Array, Array]:
        """Which of the depth's points lie in a lake, and the first depth, which those keep."""
        assert self.water.depth
        return self._at(self._is_lake, self.water.depth), self.water.depth.read(0)

    def _at(self, is_chosen: Array, quantity: Quantity) -> Array:
        """Return which of a quantity's points touch a chosen face."""
        return self.water.grid.moved(1.0 * is_chosen[None], False, quantity.at_nodes)[0] > 0

    def _is_open(self, nodes: Array, edges: Array, face: Array, piece: Array) -> Array:
        depths = self.water.greatest_depth(self.water.velocity.at_nodes)
        return is_open(nodes, edges, piece, *(self._on_edges(each, edges, face) for each in (self._currents, depths)))

    @cached_property
    def _currents(self) -> Array:
        """The sampled records along the mesh's axes, as [record, axis, point]."""
        return np.einsum("acp,rcp->rap", self._turning, np.nan_to_num(self.water.samples))

    def _on_edges(self, values: Array, edges: Array, face: Array) -> Array:
        """Carry values from the velocity's points to some edges, each of which belongs to a `face`."""
        return values[..., edges].mean(axis=-1) if self.water.velocity.at_nodes else values[..., face]


def _asked(walls: Walls, places: Array) -> Array:
    try:
        return np.broadcast_to(walls(*places), places.shape[1:]).astype(bool)
    except (TypeError, ValueError):  # it was written for single numbers
        return np.array([bool(walls(*place)) for place in places.T], dtype=bool)
