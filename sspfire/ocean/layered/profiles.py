"""Bring a file's layers, whatever their kind, on to layers that take equal shares of the depth."""

import re
from collections.abc import Callable

import numpy as np

from ...aliases import Array
from ..grids.grid import Grid
from ..variables.files import Files
from ..variables.units import factor
from ..variables.variable import Variable
from ..velocity import VelocityChoice

_DECLARED = r"ocean_vertical_(tracer_|salt_|heat_)?diffusivity"
_NAMES = "aks", "akt", "kh", "avs", "avt", "votkeavt", "mesh2d_difwws", "difwws", "dicww", "diffusivity"
ByLayer = Callable[[int], tuple[Array, Array]]  # gives a record's values and weights, as [component, layer, point]


class Profiles:
    """Reads records in `count` layers, from the bed up, at the velocity's points."""

    def __init__(self, choice: VelocityChoice, by_layer: ByLayer, count: int) -> None:
        self.count = count
        self._by_layer = by_layer
        layers = choice.layers if choice.thickness else None
        self._upward = slice(None, None, -1 if layers and 2 * layers.surface() < layers.count - 1 else 1)
        self._file_count = layers.count if layers else 0

    def departures(self, record: int) -> Array:
        """Return how each layer's mean velocity differs from that over the depth, as [layer, component, point]."""
        values, weights = self._by_layer(record)
        values, shares = np.nan_to_num(values[:, self._upward]), _shares(weights[:, self._upward])
        departures = values - (shares * values).sum(axis=1, keepdims=True)
        bottoms = np.cumsum(shares, axis=1) - shares
        below = [(departures * np.clip(level - bottoms, 0, shares)).sum(axis=1) for level in self._levels]
        return np.diff(below, axis=0) * self.count

    def diffusivity(self, files: Files, grid: Grid, like: Variable, at_nodes: bool) -> Callable[[int], Array] | None:
        """Return what reads the file's vertical diffusivity as [face between layers, point], if it has one.

        It must have the times of the velocity's component `like`.
        """
        if not (variable := self._find_diffusivity(files, grid, like)):
            return None
        placed = grid.place(variable)
        assert placed
        count, scale = variable.sizes[str(placed.layer_axis)], factor(variable.units or "m2/s", "m**2/s")
        if scale is None:
            raise ValueError(f"{variable.name} has the units {variable.units!r}, which no diffusivity has. Drop it.")
        files.notes.find(f"the vertical diffusivity is {variable.name}")

        def read(record: int) -> Array:
            values = grid.moved(placed.read(record, np.arange(count)), placed.at_nodes, at_nodes)[self._upward]
            shares = _shares(self._by_layer(record)[1][:1, self._upward])[0]
            heights = np.pad(np.cumsum(shares, axis=0), ((1, 0), (0, 0)))
            heights = heights if count > len(shares) else heights[1:] - shares / 2
            return scale * np.array([_at(level, heights, values) for level in self._levels]).clip(0)

        return read

    @property
    def _levels(self) -> Array:
        return np.arange(self.count + 1) / self.count

    def _find_diffusivity(self, files: Files, grid: Grid, like: Variable) -> Variable | None:
        def fits(variable: Variable) -> bool:
            placed, ours, theirs = grid.place(variable), like.records.times, variable.records.times
            has_layers = placed and placed.layer_axis and variable.sizes[placed.layer_axis] - self._file_count in (0, 1)
            return bool(has_layers and (not theirs or (ours and np.array_equal(ours.seconds, theirs.seconds))))

        declared = [each for each in files.values() if re.fullmatch(_DECLARED, each.standard_name)]
        named = [each for name in _NAMES for each in files.values() if each.name.lower() == name]
        candidates = declared + named if self._file_count else []
        if not (found := next(filter(fits, candidates), None)) and candidates:
            files.notes.doubt(
                f"{candidates[0].name} has other layers or times than the current, and is not used",
                "Give Transport its vertical_diffusion=.",
            )
        if found and found not in declared:
            files.notes.assume(f"{found.name} is the vertical diffusivity, by its name")
        return found


def _shares(weights: Array) -> Array:
    """Return weights[component, layer, point] as shares of their columns, or as zeros where there is no water."""
    totals = weights.sum(axis=1, keepdims=True)
    return weights / np.where(totals > 0, totals, 1)


def _at(level: float, heights: Array, values: Array) -> Array:
    """Interpolate values[layer, point] linearly to one height. Beyond the last that is known, that one serves."""
    distances = np.where(np.isfinite(values), heights - level, np.nan)
    ways = [np.where(distances <= 0, -distances, np.inf), np.where(distances > 0, distances, np.inf)]
    (under, below), (over, above) = (
        (way.min(axis=0), np.take_along_axis(np.nan_to_num(values), way.argmin(axis=0)[None], axis=0)[0])
        for way in ways
    )
    with np.errstate(invalid="ignore"):
        share = np.where(np.isinf(under), 1, np.nan_to_num(under / (under + over)))
    return below + share * (above - below)
