"""Which cells are water. Land is what a mask says, and without a mask a cell is land only if it is never wet."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from ..aliases import Array
from .grids.structured import StructuredGrid
from .water import FlowVariables

_ENOUGH_RECORDS = 64  # If nothing has dried or flooded in so many records, a long file is taken to have a fixed coast.
_LONG = 2000  # records
_LARGE = 10**8  # values
_GOLDEN = 0.6180339887


def wet_faces(water: FlowVariables) -> Array:
    """Return for each face of the grid whether it is water at any time."""
    grid, notes = water.grid, water.files.notes
    if not isinstance(grid, StructuredGrid):
        if water.depth:  # The depth then says when a face is dry.
            return np.ones(len(grid.is_inside()), dtype=bool)
        return grid.moved(1.0 * _Scan(water, may_be_still=True).has_value[None], water.velocity.at_nodes, False)[0] > 0
    if water.pair.is_wind:
        return _Scan(water, may_be_still=True).has_value
    if water.mask:
        return _by_mask(water, grid)
    scan = _Scan(water, may_be_still=False)
    is_wet = scan.has_value & scan.has_depth
    is_still = (is_wet & ~scan.has_moved).reshape(grid.shape)
    # A current may vanish at a point or along a line, but hardly on all four faces of a cell.
    blocks = ndimage.binary_opening(is_still, np.ones((2, 2)))
    is_land = (is_still if grid.are_apart(water.pair) else ndimage.binary_propagation(blocks, mask=is_still)).ravel()
    if is_land.any() and (is_wet & ~is_land).any():
        notes.assume(f"{is_land.sum()} cells whose current is always exactly zero are land")
        return is_wet & ~is_land
    return is_wet


def _by_mask(water: FlowVariables, grid: StructuredGrid) -> Array:
    assert water.mask
    mask, choice, notes = water.mask, water.choice, water.files.notes
    notes.find(f"land is marked by {mask.variable.name}")
    is_water = mask.is_water(choice.indices, choice.layers.count if choice.layers else 1)[0].any(axis=0)
    is_top = not choice.layers or bool(choice.thickness) or water.layer == "surface" or water.layer is None
    if grid.are_apart(water.pair) and is_top:  # A cell between land on all sides has no value on any face.
        return is_water
    has_value = _Scan(water, may_be_still=True, among=is_water).has_value
    if lacking := np.count_nonzero(is_water & ~has_value):
        notes.assume(f"{lacking} cells that {mask.variable.name} calls water never have a current, and are land")
    return is_water & has_value


class _Scan:
    """Whether each of the velocity's points ever has a value, a current that is not zero, and a positive depth.

    It reads records until no point is in doubt. Evenly spaced ones might all fall at low tide, so they are scattered.
    """

    def __init__(self, water: FlowVariables, may_be_still: bool, among: Array | bool = True) -> None:
        self._water = water
        self.has_value: Array = np.isfinite(water.samples).all(axis=1).any(axis=0)
        self.has_moved: Array = np.nan_to_num(water.samples).any(axis=(0, 1))
        self.has_depth: Array = np.ones(len(self.has_value), dtype=bool)
        if water.depth and not may_be_still:
            self._scan_depth()
        is_settled = self.has_value if may_be_still else self.has_moved
        for record in self._records(water.velocity.records, is_settled, among & self.has_depth):
            values = water.velocity.read(record)
            self.has_value |= np.isfinite(values).all(axis=0)
            self.has_moved |= np.nan_to_num(values).any(axis=0)

    def _scan_depth(self) -> None:
        depth = self._water.depth
        assert depth
        self.has_depth = depth.read(0)[0] > 0
        for record in self._records(depth.records, self.has_depth, self._water.has_bed):
            self.has_depth |= depth.read(record)[0] > 0

    def _records(self, count: int, is_settled: Array, matters: Array | bool) -> Iterator[int]:
        """Yield records while any point that matters is not settled. The caller updates `is_settled` in place."""
        layers = len(self._water.choice.indices)
        is_long = count > _LONG or count * layers * len(is_settled) > _LARGE
        at_first = np.count_nonzero(is_settled)
        for done, record in enumerate(np.argsort(np.arange(count) * _GOLDEN % 1).tolist()):
            if not (matters & ~is_settled).any():
                return
            if is_long and done == _ENOUGH_RECORDS and np.count_nonzero(is_settled) == at_first:
                self._water.files.notes.assume(f"the coast is fixed, as it is in {done} of the {count} records")
                return
            yield record
