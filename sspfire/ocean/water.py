"""The current and the depth in a file, record by record, at the grid's own points."""

import re
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ..aliases import Array
from ..dates import written
from ..mesh.geography import LONLAT, transformed, written_lonlat
from .grids.grid import Grid, Placed
from .grids.lattice import Lattice
from .grids.layers import Layers
from .grids.network import network_in
from .variables import names
from .variables.coordinates import Region
from .variables.files import Files, Variable
from .variables.names import Pair
from .variables.units import in_metres, in_metres_a_second

_ABSURD = {False: 15, True: 150}  # m/s, of a current and of a wind
_SAMPLED = 6  # records, which tell land from water and coast from sea
_FIRST = np.zeros(1, dtype=int)


class Choices(NamedTuple):
    """The arguments of read_flow that concern the file."""

    velocity: Sequence[str] | None
    depth: str | None
    elevation: str | None
    layer: str | int | None


class Quantity(NamedTuple):
    """`read(record)` gives [component, point] in metres and seconds, with NaN where the file has nothing."""

    at_nodes: bool
    times: Array | None  # dates or seconds
    read: Callable[[int], Array]


class Water:
    """`found` and `assumed` are lines for the summary."""

    def __init__(self, files: Files, choices: Choices, region: Region) -> None:
        self.files = files
        self.found: list[str] = []
        self.assumed: list[str] = []
        self._choices = choices
        self._pairs = names.velocities(files, choices.velocity)
        self.grid: Grid = network_in(files, region) or Lattice(files, self._pairs[0], region)

    def find(self) -> None:
        """The first step that reads any field."""
        grid = self.grid
        self._scalars = [each for each in self.files.values() if 0 < len(each.axes) <= 1 + grid.is_structured]
        self._scalars = [each for each in self._scalars if each.array.dtype.kind in "fiub" and grid.is_centred(each)]
        wants_mean = self._choices.layer in (None, "mean") and not self._pairs[0].is_wind
        depth = self._depth() if wants_mean else None
        self.pair, reader = self._chosen(depth)
        self.depth = depth if self._is_mean else None
        self._origin = min((each.records[0].seconds[0] for each in self._timed if each.records[0]), default=0.0)
        times, other = (each.records[0] for each in self.pair[:2])
        if times and other and not np.array_equal(times.seconds, other.seconds):
            raise ValueError(f"The two components {self.pair} have different times. Give the same files for both.")
        if times and times.is_modelled:
            self.assumed.append(f"the calendar is {times.calendar}, so only the first record keeps its date")
        self.velocity = Quantity(self._placed(self.pair.u).at_nodes, self._times(self.pair.u), reader)
        if self.depth:
            own, first = self._times(self._depth_clock), self.velocity.times
            self.depth = self.depth._replace(times=first[:1] if own is None and first is not None else own)
            self.found += self._depth_notes

    @property
    def sampled_records(self) -> list[int]:
        return self._sampled(self.velocity)

    @cached_property
    def samples(self) -> Array:
        """[record, component, point] of the velocity."""
        return np.array([self.velocity.read(k) for k in self.sampled_records])

    def greatest_depth(self, at_nodes: bool) -> Array:
        """In some records, or 1."""
        if not self.depth:
            return np.ones(self.grid.points(at_nodes).shape[1])
        deepest = np.fmax.reduce([self.depth.read(k) for k in self._sampled(self.depth)])
        return np.nan_to_num(self.grid.moved(deepest, self.depth.at_nodes, at_nodes)[0])

    def is_wet(self) -> Array:
        """[face], at any time."""
        has_value: Array = np.isfinite(self.samples).all(axis=1).sum(axis=0) > 0
        if not isinstance(self.grid, Lattice):
            faces = self.grid.moved(1.0 * has_value[None], self.velocity.at_nodes, False)[0]
            return (faces > 0) | bool(self.depth)
        if self.pair.is_wind:
            return has_value
        if self.depth:
            has_value &= self.greatest_depth(False) > 0
        if mask := names.mask(self._scalars):
            values = np.nan_to_num(self._placed(mask).read(0, _FIRST)[0]) > 0.5
            is_still = ~np.nan_to_num(self.samples).any(axis=(0, 1))
            marks_land = bool(re.search("^land.?(binary.)?mask|^lsm", mask.standard_name or mask.name.lower()))
            if is_still.any() and not is_still.all():  # names mislead, but land lies still
                marks_land = bool(np.mean(values == is_still) > 0.5)
            self.found.append(f"land is marked by {mask.name}")
            return has_value & (values != marks_land)
        is_zero = ((self.samples == 0).all(axis=(0, 1)) & has_value).reshape(self.grid.shape)
        blocks = ndimage.binary_opening(is_zero, np.ones((2, 2)))  # a current may vanish at a point, or along a line
        is_land = ndimage.binary_propagation(blocks, mask=is_zero).ravel()
        if is_land.any() and (has_value & ~is_land).any():
            self.assumed.append(f"{is_land.sum()} cells whose current is exactly zero are land")
            return has_value & ~is_land
        return has_value

    def record_name(self, quantity: Quantity, record: int) -> str:
        return f"record {record}" + ("" if quantity.times is None else f", for {written(quantity.times[record])},")

    def require_plausible(self, record: int, values: Array, is_used: Array) -> None:
        speeds = np.nan_to_num(np.hypot(*values)) * is_used
        if speeds.max() > _ABSURD[self.pair.is_wind]:
            x, y = self.grid.points(self.velocity.at_nodes)[:, speeds.argmax()]
            where = written_lonlat(*transformed(self.grid.crs, LONLAT, x, y)) if self.grid.crs else f"({x:g}, {y:g})"
            raise ValueError(
                f"In {self.record_name(self.velocity, record)} {self.pair} has a speed of {speeds.max():.4g} m/s at "
                f"{where}. Check its units and its _FillValue, and mend them with xarray, or use region."
            )

    @property
    def _timed(self) -> list[Variable]:
        return [self.pair.u, *([self._depth_clock] if self.depth and self._depth_clock else [])]

    def _times(self, variable: Variable | None) -> Array | None:
        times = variable.records[0] if variable else None
        return times.as_series_takes(self._origin) if times else None

    def _sampled(self, quantity: Quantity) -> list[int]:
        count = 1 if quantity.times is None else len(quantity.times)
        return np.unique(np.rint(np.linspace(0, count - 1, _SAMPLED)).astype(int)).tolist()

    def _placed(self, variable: Variable) -> Placed:
        if not (placed := self.grid.place(variable)):
            raise ValueError(f"{variable.name} lies neither at the grid's centres nor at its nodes. Name another.")
        return placed

    def _depth(self) -> Quantity | None:
        depth, level = self._choices.depth, self._choices.elevation
        whole = None if depth or level else names.whole_depth(self._scalars)
        bed = whole or (names.variable(self.files, depth, "depth") if depth else names.bed(self._scalars))
        if not bed:
            if self._choices.layer == "mean" or level:
                raise ValueError('The mean over the depth needs a depth, and none is found. Name it, as in depth="h".')
            return None
        is_whole = bool(whole) or (not level and bed is names.whole_depth([bed]))
        surface = names.variable(self.files, level, "elevation") if level else None
        surface = surface or (None if is_whole else names.elevation(self._scalars))
        at_nodes = self._placed(surface or bed).at_nodes

        def in_place(variable: Variable) -> Callable[[int], Array]:
            placed, scale = self._placed(variable), in_metres(variable.units, variable.name)
            return lambda record: scale * self.grid.moved(placed.read(record, _FIRST), placed.at_nodes, at_nodes)

        self._depth_clock = bed if is_whole else surface
        below = in_place(bed)
        first = below(0)
        is_unmarked = not (bed.attribute("positive") or bed.standard_name) and np.nanmedian(first) < 0
        first *= -1 if not is_whole and (names.is_height(bed) or is_unmarked) else 1
        self._bed = Quantity(at_nodes, None, lambda record: first)
        self._depth_notes = [f"the depth is {bed.name}" + (f", below the surface {surface.name}" if surface else "")]
        above = in_place(surface) if surface else lambda record: 0
        return Quantity(at_nodes, None, below if is_whole else lambda record: first + above(record))

    def _chosen(self, depth: Quantity | None) -> tuple[Pair, Callable[[int], Array]]:
        """Of the pairs that can give what is wanted, those that do so most directly."""
        layer = self._choices.layer
        placed = {pair: self.grid.place(pair.u) for pair in self._pairs}
        layers = {p: Layers(self.files, self.grid, p.u, at) for p, at in placed.items() if at and at.layer_axis}
        flat = [pair for pair, at in placed.items() if at and pair not in layers]
        if not flat and not layers:
            self._placed(self._pairs[0].u)
        tops = [pair for pair in flat if pair.is_surface or self._is_one_level(pair)]
        plain = [pair for pair in flat if pair not in tops and not pair.is_mean]
        means = [pair for pair in flat if pair.is_mean]
        columns: dict[Pair, Callable[[int], Array]] = {}
        for pair, each in layers.items() if depth else ():
            bed = self.grid.moved(self._bed.read(0), self._bed.at_nodes, self._placed(pair.u).at_nodes)
            columns |= {pair: thickness} if (thickness := each.thickness(bed)) else {}
        by_mean = (means or list(columns) or (plain if not layers else []) or flat * (layer == "mean")) if depth else []
        self._is_mean = bool(by_mean)
        if layer == "mean" and not by_mean:
            raise ValueError(
                f'{self._pairs[0]} does not cover the whole water column. Use layer="surface", or an index.'
            )
        is_index = not isinstance(layer, str | None)
        candidates = by_mean or (list(layers) or flat if is_index else tops or list(layers) or plain or means)
        candidates = [each for each in candidates if each.is_eastward] or candidates
        names.only(candidates, "velocity")
        pair = candidates[0]
        return pair, self._reader(pair, layers.get(pair), columns.get(pair) if by_mean else None)

    def _is_one_level(self, pair: Pair) -> bool:
        single = [
            *(axis for axis in pair.u.axes if pair.u.array.sizes[axis] == 1),
            *(name for name, each in pair.u.array.coords.items() if not each.ndim),
        ]
        return not pair.is_mean and any(re.search(r"depth|lev|lay|sig|^z|^s_", str(name).lower()) for name in single)

    def _reader(self, pair: Pair, layers: Layers | None, thickness: Any) -> Callable[[int], Array]:
        layer, count = self._choices.layer, layers.count if layers else 1
        if isinstance(layer, str | None):
            chosen = np.arange(count) if thickness or not layers else np.array([layers.surface()])
        elif -count <= layer < count:
            chosen = np.array([layer % count])
        else:
            raise ValueError(f"layer={layer} is beyond the {count} of {pair.u.name}. Give one from 0 to {count - 1}.")
        what = "the mean over the depth" if self._is_mean or pair.is_mean else "the surface"
        what = f"layer {chosen[0]} of {count}" if layers and not thickness else what
        self.found.append(
            f"the {'wind' if pair.is_wind else 'current'} is {pair}, {what}"
            + f", from {count} layers" * bool(thickness)
        )
        if not pair.u.units:
            self.assumed.append("the velocity has no units, and is in m/s")
        parts = [(self._placed(each), in_metres_a_second(each.units, each.name)) for each in pair[:2]]

        def read(record: int) -> Array:
            values = np.array([scale * placed.read(record, chosen) for placed, scale in parts])
            if not thickness:
                return values[:, 0]
            weights = np.nan_to_num(thickness(record)) * np.isfinite(values)
            with np.errstate(invalid="ignore"):
                return (weights * np.nan_to_num(values)).sum(axis=1) / weights.sum(axis=1)

        return read
