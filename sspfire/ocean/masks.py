"""The masks of a structured grid: which cells are water, and which faces the current may cross."""

import re

import numpy as np

from ..aliases import Array
from .grids.structured import StructuredGrid
from .variables.files import Files
from .variables.variable import Variable

_USUAL_NAMES = "mask_rho", "mask", "sea_mask", "tmask", "land_mask", "landmask", "lsm"
_WATER_WORDS = r"water|sea|ocean|wet|lake"
_LAND_WORDS = r"land|dry|inactive"


class Mask:
    """A variable that tells water from land, in each layer or in all at once."""

    def __init__(
        self, grid: StructuredGrid, variable: Variable, water_values: list[float] | None, marks_land: bool
    ) -> None:
        """Read a mask. Water has one of the `water_values`, or else is positive, unless the mask `marks_land`."""
        self.variable = variable
        self.is_declared = bool(water_values or variable.standard_name.endswith("_binary_mask"))
        faces = grid.faces_round_centres(variable)
        assert faces
        layer_axis, read = faces
        values = read(None, np.arange(variable.sizes.get(layer_axis, 1)))
        if water_values:
            self._is_water = np.isin(np.rint(values), water_values)
        else:  # A packed mask is only near 0 and 1, and a share of a cell's height may be small.
            self._is_water = ~(values > 0.5) if marks_land else values > 0.01

    def turn_over(self) -> None:
        self._is_water = ~self._is_water

    def is_water(self, layers: Array | None = None, count: int = 1) -> Array:
        """Return [side, layer, cell] for some of `count` layers. Without those, water in any layer counts."""
        if layers is not None and self._is_water.shape[1] == count:
            return self._is_water[:, layers]
        return self._is_water.any(axis=1, keepdims=True)


def mask_at(files: Files, grid: StructuredGrid, offsets: tuple[float, ...] | None) -> Mask | None:
    """Return the mask at the centres or on one kind of face. A declared one comes before one with a usual name."""
    candidates = [each for each in files.values() if each.is_numeric and 2 <= len(each.axes) <= 3]
    candidates = [each for each in candidates if each.sizes.get(each.time_axis, 1) == 1]
    declared = [each for each in candidates if each.standard_name in ("sea_binary_mask", "land_binary_mask")]
    declared += [each for each in candidates if _water_values(each)]
    named = [each for name in _USUAL_NAMES for each in candidates if each.name.lower() == name]
    for each in (*declared, *named):
        if grid.offsets(each) == offsets:
            marks_land = re.search("^land.?(binary.)?mask|^lsm", each.standard_name or each.name.lower())
            return Mask(grid, each, _water_values(each), bool(marks_land))
    return None


def open_faces(grid: StructuredGrid, component: Variable, is_water: Array) -> Array:
    """Return [lower or upper face, layer, cell]: whether there is water on both sides of a component's faces."""
    offsets = grid.offsets(component)
    assert offsets
    axis = 1 + offsets.index(0.5)
    water = is_water.reshape(len(is_water), *grid.shape)
    along = np.arange(water.shape[axis])
    beside = (water.take(np.clip(along + step, 0, along[-1]), axis) for step in (-1, 1))
    return np.array([water & each for each in beside]).reshape(2, len(water), -1)


def _water_values(variable: Variable) -> list[float] | None:
    """Return the values that a variable's flags call water, if they tell water from land."""
    attributes = variable.dataset.variables[variable.name].attrs
    meanings = {float(key[7:]): str(text) for key, text in attributes.items() if re.fullmatch(r"option_\d", key)}
    words, values = str(attributes.get("flag_meanings", "")).split(), attributes.get("flag_values", ())
    values = re.findall(r"-?[\d.]+", values) if isinstance(values, str) else np.ravel(values)
    if len(words) == len(values):
        meanings |= dict(zip(map(float, values), words, strict=True))
    land = [value for value, word in meanings.items() if re.search(_LAND_WORDS, word.lower())]
    water = [value for value, word in meanings.items() if re.search(_WATER_WORDS, word.lower()) and value not in land]
    return water if land and water else None
