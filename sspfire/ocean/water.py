"""The current and the depth in a file, record by record, at the grid's own points."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..aliases import Array
from ..dates import written
from .depth import Depth, find_depth, placed_on
from .grids.grid import Grid
from .grids.layers import Layers
from .grids.structured import StructuredGrid
from .grids.unstructured import unstructured_grid_in
from .layered.profiles import Profiles
from .masks import Mask, mask_at
from .variables import names
from .variables.files import Files
from .variables.names import VectorComponents
from .variables.records import note_gaps
from .variables.region import Region
from .variables.variable import Variable
from .velocity import choose, layers_of, over_layers, reader

_SAMPLED = 6  # records, which tell the coast from the sea, and check the mask and the bed's sign


class FlowOptions(NamedTuple):
    """The arguments of read_flow that concern the file."""

    velocity: Sequence[str] | None
    depth: str | None
    elevation: str | None
    layer: str | int | None
    layers: int | None = None
    wind: str | None = None  # if the wind is wanted: "own" in a file of its own, and "beside" in that of a current


class Quantity(NamedTuple):
    """A velocity or a depth that can be read record by record.

    `read(record)` gives [component, point] in metres and seconds, with NaN where the file has nothing.
    """

    at_nodes: bool
    times: Array | None  # dates or seconds
    read: Callable[[int], Array]

    @property
    def records(self) -> int:
        return 1 if self.times is None else len(self.times)

    @property
    def sampled_records(self) -> list[int]:
        return np.unique(np.rint(np.linspace(0, self.records - 1, _SAMPLED)).astype(int)).tolist()

    def record_name(self, record: int) -> str:
        return f"record {record}" + ("" if self.times is None else f", for {written(self.times[record])},")


class FlowVariables:
    """A file's grid, and once `find` has been called, the velocity and the depth on it."""

    profiles: Profiles | None = None  # if layers are wanted
    diffusivity: Quantity | None = None  # between them

    def __init__(self, files: Files, choices: FlowOptions, region: Region) -> None:
        self.files = files
        self.layer = choices.layer
        self._choices = choices
        is_own = choices.wind == "own"
        self._pairs = names.winds(files, is_own) if choices.wind else names.velocities(files, choices.velocity)
        self.grid: Grid = unstructured_grid_in(files, region) or StructuredGrid(files, self._pairs[0], region)

    def find(self) -> None:
        """Choose the variables. This is the first step that reads any field."""
        files, grid, notes = self.files, self.grid, self.files.notes
        known = layers_of(files, grid, self._pairs)
        depth = self._find_depth(next(filter(None, known.values()), None))
        if depth:
            first = next(iter(known))
            depth.check_sign(self._has_current(first, known[first]), placed_on(grid, first.u).at_nodes)
        self.choice = choose(files, grid, known, self.layer, depth, bool(self._choices.layers))
        self.pair = pair = self.choice.pair
        notes.find(self.choice.description)
        self._depth = depth if self.choice.is_mean else None
        self.mask = self._find_mask()
        self._origin = self._first_time()
        times = self._times(pair.u)
        by_layer = lru_cache(bool(self._choices.layers))(reader(files, grid, self.choice, self.mask))
        self.velocity = Quantity(placed_on(grid, pair.u).at_nodes, times, lambda record: over_layers(*by_layer(record)))
        if self._choices.layers:
            self._find_profiles(Profiles(self.choice, by_layer, self._choices.layers), any(known.values()))
        self.depth = None
        if self._depth:
            notes.find(self._depth.description)
            own = self._times(self._depth.clock)
            own = times[:1] if own is None and times is not None else own
            self.depth = Quantity(self._depth.at_nodes, own, self._depth.read)

    @cached_property
    def samples(self) -> Array:
        """The velocity in a few records, as [record, component, point]."""
        return np.array([self.velocity.read(k) for k in self.velocity.sampled_records])

    @property
    def has_bed(self) -> Array:
        """Whether the bed is given at each of the depth's points."""
        assert self._depth
        return np.isfinite(self._depth.bed_and_surface(self._depth.at_nodes)[0][0]) | self._depth.bed_moves

    def greatest_depth(self, at_nodes: bool) -> Array:
        """Return the greatest depth in a few records, or 1 if there is no depth."""
        if not self.depth:
            return np.ones(self.grid.points(at_nodes).shape[1])
        deepest = np.fmax.reduce([self.depth.read(k) for k in self.depth.sampled_records])
        return np.nan_to_num(self.grid.moved(deepest, self.depth.at_nodes, at_nodes)[0])

    def _find_profiles(self, profiles: Profiles, has_layers: bool) -> None:
        notes, velocity = self.files.notes, self.velocity
        if not self._depth:
            raise ValueError(
                f"{self.pair} does not cover the whole water column, so it cannot fill layers. Leave them out."
            )
        if not self.choice.thickness and has_layers:
            guess = "the file's layers do not cover the water column, so every layer has the mean current"
            notes.doubt(guess, "Use a file with all its layers.")
        elif not self.choice.thickness:
            notes.assume("the file has no layers, so every layer has the mean current")
        self.profiles = profiles
        if read := profiles.diffusivity(self.files, self.grid, self.pair.u, velocity.at_nodes):
            self.diffusivity = velocity._replace(read=read)

    def _find_depth(self, layers: Layers | None) -> Depth | None:
        _, bed, surface, layer, count, _ = self._choices
        if layer not in (None, "mean") or self._pairs[0].is_wind:
            return None
        grid = self.grid
        scalars = [each for each in self.files.values() if each.is_numeric and _may_be_scalar(each, grid)]
        depth = find_depth(self.files, grid, [*filter(grid.is_centred, scalars)], (bed, surface), layers)
        if not depth and count:
            raise ValueError('layers needs a depth, and none is found. Name it, as in depth="h".')
        if not depth and (layer == "mean" or surface):
            raise ValueError('The mean over the depth needs a depth, and none is found. Name it, as in depth="h".')
        return depth

    def _has_current(self, pair: VectorComponents, layers: Layers | None) -> Array:
        """Return the points at which a pair is not zero in its last record, or if there are none, has a value."""
        ends = np.unique([0, layers.count - 1 if layers else 0])
        values = placed_on(self.grid, pair.u).read(len(pair.u.records.entries) - 1, ends)
        has_current = np.nan_to_num(values).any(axis=0)
        return has_current if has_current.any() else np.isfinite(values).any(axis=0)

    def _find_mask(self) -> Mask | None:
        """Return the mask at the centres, which is turned over if its water is still and its land is not."""
        if self.pair.is_wind or not isinstance(self.grid, StructuredGrid):
            return None
        if not (mask := mask_at(self.files, self.grid, (0, 0))):
            return None
        has_current, is_water = self._has_current(self.pair, self.choice.layers), mask.is_water()[0, 0]
        name, notes = mask.variable.name, self.files.notes
        if has_current[~is_water].any() and not has_current[is_water].any():
            mask.turn_over()
            guess = f"{name} is turned over, since there is a current only where it would mark land"
            if mask.is_declared:
                notes.doubt(guess, "Its attributes say otherwise, so check them.")
            else:
                notes.assume(guess)
        elif not mask.is_declared:
            notes.assume(f"{name} tells land from water, by its name")
        return mask

    def _first_time(self) -> float:
        """Return the earliest time of the velocity and the depth, once their times are seen to go together."""
        times, other = (each.records.times for each in self.pair[:2])
        if times and other and not np.array_equal(times.seconds, other.seconds):
            raise ValueError(f"The two components {self.pair} have different times. Give the same files for both.")
        if times and times.is_modelled:
            self.files.notes.assume(f"the calendar is {times.calendar}, so only the first record keeps its date")
        clock = self._depth.clock if self._depth else None
        return min((each.seconds[0] for each in (times, clock and clock.records.times) if each), default=0.0)

    def _times(self, variable: Variable | None) -> Array | None:
        if not (variable and variable.records.times):
            return None
        times = variable.records.times.as_series_takes(self._origin)
        note_gaps(times, self.files.notes)
        return times


def _may_be_scalar(variable: Variable, grid: Grid) -> bool:
    return len(variable.axes) == 1 + grid.is_structured
