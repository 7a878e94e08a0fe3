"""The water's depth in a file: from a variable that holds it, or from the bed and the surface."""

import re
from collections.abc import Callable

import numpy as np

from ..aliases import Array
from .grids.grid import Grid, GridVariable
from .grids.layers import Layers
from .variables import names
from .variables.files import Files
from .variables.units import in_metres
from .variables.variable import Variable

FIRST_LAYER = np.zeros(1, dtype=int)
_MOSTLY, _NEARLY_ALL = 0.5, 0.9  # shares of the points with a current, which tell against a bed's sign
Reader = Callable[[int | None], Array]  # gives [1, point] in metres


class Depth:
    """Reads the depth at the nodes or at the centres. `clock` is the variable whose records it follows, if any."""

    def __init__(self, files: Files, grid: Grid, bed: Variable, surface: Variable | None, is_whole: bool) -> None:
        """Prepare to read the water's depth. `bed` holds the bed's depth or height, or if `is_whole` the water's."""
        self._files = files
        self._grid = grid
        self._bed, self._surface, self._is_whole = bed, surface, is_whole
        self.at_nodes = placed_on(grid, surface or bed).at_nodes
        self.clock = surface or (None if bed.is_steady and not is_whole else bed)
        self._sign = -1.0 if not is_whole and _is_height(bed) else 1.0
        self._read_bed = self._reader(bed)
        self._read_surface = self._reader(surface) if surface else lambda record: np.zeros((1, 1))
        self._first_bed = self._read_bed(None)
        self.bed_moves = self.clock is bed or (surface is not None and not bed.is_steady and _share_times(bed, surface))

    @property
    def description(self) -> str:
        return f"the depth is {self._bed.name}" + (f", below the surface {self._surface.name}" if self._surface else "")

    def read(self, record: int) -> Array:
        """Return the depth as [1, point]."""
        return self._sign * (self._read_bed(record) if self.bed_moves else self._first_bed) + self._read_surface(record)

    def bed_and_surface(self, at_nodes: bool) -> tuple[Array, Array]:
        """Return the bed's depth below the datum and the surface's height above it, in the first record."""
        bed, surface = np.broadcast_arrays(self._sign * self._first_bed, self._read_surface(None))
        return self._grid.moved(bed, self.at_nodes, at_nodes), self._grid.moved(surface, self.at_nodes, at_nodes)

    def check_sign(self, has_current: Array, at_nodes: bool) -> None:
        """Turn the bed over if most of the points with a current would lie above the water, and then would not."""
        last = len(self._surface.records.entries) - 1 if self._surface else None
        surface = np.fmax(self._read_surface(None), self._read_surface(last))
        at_points = np.broadcast_arrays(self._sign * self._first_bed, surface)
        bed, surface = (self._grid.moved(each, self.at_nodes, at_nodes)[0, has_current] for each in at_points)
        if not (is_known := np.isfinite(bed + surface)).any():
            return
        # On dry ground a model puts the surface at the bed, or a little under it.
        above, above_if_turned = (np.mean((sign * bed + surface < -0.01 * np.abs(bed))[is_known]) for sign in (1, -1))
        name, notes = self._bed.name, self._files.notes
        is_declared = bool(self._bed.attribute("positive") or self._bed.standard_name)
        guess = f"the sign of {name} is turned, since the depth would be negative in {above:.0%} of the current"
        if is_declared and above > _NEARLY_ALL and above_if_turned < 1 - _NEARLY_ALL:
            self._sign = -self._sign
            notes.doubt(guess, "Its attributes say otherwise, so check them.")
        elif is_declared and above > _MOSTLY:
            cure = "Check its sign and its datum, or name the surface as elevation=."
            notes.doubt(f"the depth by {name} is negative in {above:.0%} of the current, which counts as dry", cure)
        elif above > max(_MOSTLY, above_if_turned):
            self._sign = -self._sign
            notes.assume(guess)
        elif not is_declared and not self._is_whole and above_if_turned <= _MOSTLY:
            notes.assume(f"{name} is positive {'downward' if self._sign > 0 else 'upward'}")

    def _reader(self, variable: Variable) -> Reader:
        placed, scale = placed_on(self._grid, variable), in_metres(variable.units, variable.name)
        if placed.layer_axis:
            raise ValueError(f"{variable.name} has layers along {placed.layer_axis}. Name a variable without them.")
        if not variable.units:
            self._files.notes.assume(f"{variable.name} has no units, and is in metres")
        return lambda record: scale * self._grid.moved(placed.read(record, FIRST_LAYER), placed.at_nodes, self.at_nodes)


def find_depth(
    files: Files, grid: Grid, scalars: list[Variable], given: tuple[str | None, str | None], layers: Layers | None
) -> Depth | None:
    """Return the depth, from the user's names for the bed and the surface, or else from the `scalars` on the grid."""
    bed_name, surface_name = given
    timed = [each for each in scalars if each.time_axis]
    whole = None if bed_name or surface_name else names.scalar(files, timed, names.WHOLE_DEPTH)
    term = layers.term if layers else lambda name: None
    bed = names.variable(files, bed_name, "depth") if bed_name else whole
    if not (bed := bed or names.scalar(files, scalars, names.BED, term("depth"))):
        return None
    if surface_name:
        return Depth(files, grid, bed, names.variable(files, surface_name, "elevation"), False)
    if whole or _is_whole(files, bed):
        return Depth(files, grid, bed, None, True)
    present = [each for each in scalars if "max" not in each.name and each is not bed]
    return Depth(files, grid, bed, names.scalar(files, present, names.ELEVATION, term("eta")), False)


def placed_on(grid: Grid, variable: Variable) -> GridVariable:
    if not (placed := grid.place(variable)):
        raise ValueError(f"{variable.name} lies neither at the grid's centres nor at its nodes. Name another.")
    return placed


def _is_whole(files: Files, depth: Variable) -> bool:
    """Return whether a depth with records is measured from the moving surface, and not from a datum."""
    if not depth.time_axis:
        return False
    if depth.standard_name or depth.name.lower() in names.WHOLE_DEPTH.names:
        return depth.standard_name in (names.WHOLE_DEPTH.standard_name, "")
    if is_whole := not depth.is_steady and bool(re.search(r"(water|total|flow) depth|column", depth.description)):
        files.notes.assume(f"{depth.name} is the depth below the moving surface, by its description")
    return is_whole


def _is_height(bed: Variable) -> bool:
    """Return whether a bed counts upward."""
    if positive := bed.attribute("positive").lower():
        return positive == "up"
    words = r"altitude|height|elevation|bed level|\bbl\b"
    return "depth" not in bed.standard_name and bool(re.search(words, bed.description))


def _share_times(first: Variable, second: Variable) -> bool:
    ours, theirs = first.records.times, second.records.times
    return bool(ours and theirs and np.array_equal(ours.seconds, theirs.seconds))
