"""Choose the velocity that is wanted among a file's, and read it at the grid's own points."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..aliases import Array
from .depth import Depth, placed_on
from .grids.grid import Grid
from .grids.layers import WHOLE, Layers, Thickness
from .grids.structured import StructuredGrid, mean_of_faces
from .masks import Mask, mask_at, open_faces
from .variables import names
from .variables.files import Files
from .variables.names import VectorComponents
from .variables.units import in_metres_a_second
from .variables.variable import Variable

_VERTICAL = r"depth|lev|lay|sig|^z|^s_|height"


class VelocityChoice(NamedTuple):
    """A velocity, and which part of the water column it is to stand for."""

    pair: VectorComponents
    layers: Layers | None
    indices: Array  # of the layers that are read
    thickness: Thickness | None  # by which those are averaged
    is_mean: bool  # whether it goes with the depth

    @property
    def description(self) -> str:
        what = "the mean over the depth" if self.is_mean or self.pair.is_called_mean else "the surface"
        if self.layers and self.thickness:
            what += f", from {self.layers.count} layers"
        elif self.layers:
            what = (
                f"{'ensemble member' if self.layers.is_ensemble else 'layer'} {self.indices[0]} of {self.layers.count}"
            )
            what += self.layers.where(int(self.indices[0]))
        return f"the {'wind' if self.pair.is_wind else 'current'} is {self.pair}, {what}"


def layers_of(files: Files, grid: Grid, pairs: list[VectorComponents]) -> dict[VectorComponents, Layers | None]:
    """Return the pairs that lie on the grid, each with its layers if it has any."""
    placed = {pair: grid.place(pair.u) for pair in pairs}
    if not any(placed.values()):
        placed_on(grid, pairs[0].u)
    return {pair: Layers(files, grid, pair, at) if at.layer_axis else None for pair, at in placed.items() if at}


def choose(
    files: Files, grid: Grid, known: dict[VectorComponents, Layers | None], layer: str | int | None,
    depth: Depth | None, wants_layers: bool = False,
) -> VelocityChoice:  # fmt: skip
    """Return, of the pairs that can give what is wanted, the one that does so most directly."""
    layered = {pair: layers for pair, layers in known.items() if layers}
    flat = [pair for pair in known if pair not in layered]
    deepest = float(np.nanmax(depth.bed_and_surface(depth.at_nodes)[0])) if depth else np.inf
    means = [pair for pair in flat if pair.is_called_mean or _is_declared_mean(files, pair.u, deepest)]
    tops = [pair for pair in flat if pair not in means and (pair.is_surface or _has_one_level(pair.u))]
    plain = [pair for pair in flat if pair not in tops and pair not in means]

    columns = {}
    for pair, layers in layered.items() if depth and (wants_layers or not means) else ():
        assert depth
        if thickness := layers.thickness(*depth.bed_and_surface(placed_on(grid, pair.u).at_nodes)):
            columns[pair] = thickness
    means = [] if wants_layers and columns else means
    by_mean = (means or list(columns) or (plain if not layered else []) or flat * (layer == "mean")) if depth else []
    if layer == "mean" and not by_mean:
        raise ValueError(
            f'{next(iter(known))} does not cover the whole water column. Use layer="surface", or an index.'
        )
    is_index = not isinstance(layer, str | None)
    candidates = by_mean or (list(layered) or flat if is_index else tops or list(layered) or plain or means)
    candidates = [each for each in candidates if each.is_eastward] or candidates
    candidates = [each for each in candidates if not each.is_guessed] or candidates
    names.only(candidates, "velocity")
    pair = candidates[0]
    if pair.is_guessed:
        files.notes.assume(f"{pair} are the velocity, by their names")
    if by_mean and pair in plain:
        files.notes.assume(f"{pair} have no layers, and are the mean over the depth")
    thickness = columns.get(pair) if by_mean else None
    return VelocityChoice(
        pair, known[pair], _indices(pair, known[pair], layer, bool(thickness)), thickness, bool(by_mean)
    )


def reader(files: Files, grid: Grid, choice: VelocityChoice, mask: Mask | None) -> Callable[[int], tuple[Array, Array]]:
    """Return what reads a record in m/s, with NaN where the file has nothing, and the weight of each value in a mean.

    Both are [component, layer, point].
    """
    pair, layers, indices, thickness, _ = choice
    if not pair.u.units:
        files.notes.assume("the velocity has no units, and is in m/s")
    scales = [in_metres_a_second(each.units, each.name) for each in pair[:2]]
    count = layers.count if layers else 1
    is_water = mask.is_water(indices, count)[0] if mask else None
    parts = [_component(files, grid, each, is_water, indices, count) for each in pair[:2]]
    is_staggered = grid.are_apart(pair)

    def read(record: int) -> tuple[Array, Array]:
        values = np.array([scale * part(record) for part, scale in zip(parts, scales, strict=True)])
        if is_staggered:  # A channel one cell wide has no value on the faces along its banks.
            is_missing = np.isnan(values)
            values[is_missing & ~is_missing.all(axis=0)] = 0
        if not thickness:
            return values[:, :1], 1.0 * np.isfinite(values[:, :1])
        return values, np.nan_to_num(thickness(record)) * np.isfinite(values) * (1 if is_water is None else is_water)

    return read


def over_layers(values: Array, weights: Array) -> Array:
    """Return the mean [component, point] of what a `reader` gives."""
    if values.shape[1] == 1:
        return values[:, 0]
    with np.errstate(invalid="ignore"):
        return (weights * np.nan_to_num(values)).sum(axis=1) / weights.sum(axis=1)


def _component(
    files: Files, grid: Grid, variable: Variable, is_water: Array | None, indices: Array, count: int
) -> Callable[[int], Array]:
    """Return what reads one component as [layer, point]. What lies under a mask on a C grid's faces is no current."""
    placed = placed_on(grid, variable)
    if not isinstance(grid, StructuredGrid) or sorted(grid.offsets(variable) or ()) != [0, 0.5]:
        return lambda record: placed.read(record, indices)
    is_open: Array = np.ones((1, 1, 1), dtype=bool) if is_water is None else open_faces(grid, variable, is_water)
    if own_mask := mask_at(files, grid, grid.offsets(variable)):
        is_open = is_open & own_mask.is_water(indices, count)
    faces = grid.faces_round_centres(variable)
    assert faces
    return lambda record: mean_of_faces(np.where(is_open, faces[1](record, indices), np.nan))


def _indices(pair: VectorComponents, layers: Layers | None, layer: str | int | None, takes_all: bool) -> Array:
    count = layers.count if layers else 1
    if isinstance(layer, str | None):
        return np.arange(count) if takes_all or not layers else np.array([layers.surface()])
    if not -count <= layer < count:
        raise ValueError(f"layer={layer} is beyond the {count} of {pair.u.name}. Give one from 0 to {count - 1}.")
    return np.array([layer % count])


def _has_one_level(variable: Variable) -> bool:
    single = [axis for axis in variable.axes if variable.sizes[axis] == 1]
    single += [str(name) for name, each in variable.array.coords.items() if not each.ndim]
    return any(re.search(_VERTICAL, name.lower()) for name in single)


def _is_declared_mean(files: Files, variable: Variable, deepest: float) -> bool:
    """Return whether its cell_methods make it a mean along a vertical axis whose one cell reaches down to the bed."""
    for names_before, method in re.findall(r"((?:\w+:\s*)+)(\w+)", variable.attribute("cell_methods")):
        for axis in re.findall(r"\w+", names_before) if method == "mean" else ():
            if not re.search(_VERTICAL, axis.lower()):
                continue
            if axis not in files:
                return axis == "depth"  # a standard name stands for the whole of its axis
            bounds = files.get(files[axis].attribute("bounds"))
            return bool(bounds and np.ptp(bounds.array.values) >= WHOLE * deepest)
    return False
