"""Which layer is the surface, and what share of the water column each holds."""

import re
from collections.abc import Callable

import numpy as np

from ...aliases import Array
from ..variables.files import Files, Variable
from ..variables.units import in_metres
from .grid import Grid, Placed

_WHOLE = 0.9  # of the greatest depth, which fixed levels must reach


class Layers:
    """The layers of one velocity."""

    def __init__(self, files: Files, grid: Grid, variable: Variable, placed: Placed) -> None:
        assert placed.layer_axis
        self._files = files
        self._grid = grid
        self._axis = axis = placed.layer_axis
        self._at_nodes = placed.at_nodes
        self.count = variable.array.sizes[axis]
        along = [each for each in files.values() if axis in each.axes and not each.time_axis]
        marked = [each for each in along if each.attribute("positive") or "coordinate" in each.standard_name]
        self._levels = next(iter([each for each in along if each.name == axis] + marked), None)
        text = f"{axis} {self._levels.description if self._levels else ''}".lower().replace("_", " ")
        self._follows_bed = bool(re.search(r"sig|\bs (rho|coord)", text))
        is_marked = self._levels and (self._levels.attribute("positive") or self._levels.attribute("axis") == "Z")
        self._is_vertical = bool(self._follows_bed or is_marked or re.search(r"depth|lev|height|alti|\bz|pres", text))

    def surface(self) -> int:
        if not self._is_vertical or not (self._levels or self._axis == "s_rho"):
            raise ValueError(
                f"The file does not say which of the {self.count} entries of {self._axis} is the surface. "
                "Give its index, as in layer=0."
            )
        if not self._levels:
            return self.count - 1
        middles = np.abs(np.nanmean(self._values(self._levels), axis=1))
        return int(middles.argmax() if re.search("pa|bar", self._levels.units.lower()) else middles.argmin())

    def thickness(self, bed: Array) -> Callable[[int], Array] | None:
        """What gives [layer, point] in a record, in any unit, or None if the file lacks some of the column."""
        for each in self._files.values():
            is_thickness = each.standard_name == "cell_thickness" or each.name in ("Hz", "e3u", "e3t", "thkcello")
            if is_thickness and self._axis in each.axes and not self._is_cut(bed):
                return lambda record, given=each: self._values(given, record * bool(given.time_axis))  # type: ignore[misc]
        if not (self._levels and self._is_vertical) or self._is_cut(bed):
            return None
        faces = self._stretched(bed) if self._follows_bed else np.minimum(self._fixed(), np.maximum(bed, 1e-3))
        thickness = np.abs(np.diff(faces, axis=0))
        return lambda record: thickness

    def _is_cut(self, bed: Array) -> bool:
        if not self._levels:
            return False
        if not self._follows_bed:
            return bool(self._fixed().max() < _WHOLE * np.nanmax(bed))
        depths = np.sort(np.abs(np.nanmean(self._values(self._levels), axis=1)))
        return bool(depths[-1] + (depths[-1] - depths[-2]) < _WHOLE or depths[0] > 1.5 * (depths[1] - depths[0]))

    def _fixed(self) -> Array:
        """[face between layers, 1], as depths."""
        assert self._levels
        scale = in_metres(self._levels.units, self._levels.name)
        middles = np.abs(self._values(self._levels)) * scale
        if bounds := self._files.get(self._levels.attribute("bounds")):
            faces = np.unique(np.abs(bounds.array.values))[:, None] * scale
            if len(faces) == self.count + 1:
                return faces if middles[0, 0] < middles[-1, 0] else faces[::-1]
        ends = np.sort(middles[:, 0])[-2:]
        return _between(middles, 1.5 * ends[1] - 0.5 * ends[0])

    def _stretched(self, bed: Array) -> Array:
        """[face between layers, point], as shares of the depth. CF's formulas for them do not hold the surface."""
        assert self._levels
        files = self._files
        names = "s_w", "siglev", "mesh2d_interface_sigma", "sigma_w"
        given = [each for each in files.named(*names) if self.count + 1 in each.array.shape]
        levels = given[0] if given else self._levels
        s = -np.abs(self._values(levels))
        terms = dict(re.findall(r"(\w+):\s*(\S+)", levels.attribute("formula_terms")))
        curves = files.named(terms.get("C", "Cs_w" if given else "Cs_r"))
        if curves and (critical := files.named(terms.get("depth_c", "hc"))):
            curve, hc, h = self._values(curves[0]), float(critical[0].array.values.ravel()[0]), np.maximum(bed, 1e-3)
            kinds = [int(each.array.values.ravel()[0]) for each in files.named("Vtransform")]
            is_first_kind = levels.standard_name.endswith("g1") or kinds == [1]
            s = (hc * s + (h - hc) * curve) / h if is_first_kind else (hc * s + h * curve) / (hc + h)
        return -s if given else _between(-s, 1)

    def _values(self, variable: Variable, record: int = 0) -> Array:
        """[layer, point], or [layer, 1]."""
        if len(variable.axes) == 1 or not (placed := self._grid.place(variable)):
            return np.asarray(variable.array.values, dtype=float).reshape(-1, 1)
        layers = np.arange(variable.array.sizes[placed.layer_axis])
        return self._grid.moved(placed.read(record, layers), placed.at_nodes, self._at_nodes)


def _between(middles: Array, bottom: float) -> Array:
    """Halfway between depths[layer, point], with the surface and the bottom."""
    ends = (0, bottom) if np.nanmean(middles[0]) < np.nanmean(middles[-1]) else (bottom, 0)
    return np.pad((middles[1:] + middles[:-1]) / 2, ((1, 1), (0, 0)), constant_values=(ends, (0, 0)))
