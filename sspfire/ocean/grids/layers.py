"""Which layer is the surface, and what share of the water column each holds."""

import re
from collections.abc import Callable

import numpy as np

from ...aliases import Array, Numbers
from ..variables.files import Files
from ..variables.names import VectorComponents
from ..variables.units import factor, in_metres
from ..variables.variable import Variable
from .formulas import FORMULAS, formula_of, terms_of
from .grid import Grid, GridVariable, is_ensemble

WHOLE = 0.9  # as a fraction of the greatest depth, which levels must reach to cover the water column
_THINNEST = 1e-3  # metres of water, so that a dry column still has shares
_PRESSURE = r"h?pa|m?bars?|millibars?|d(eci)?bars?"
Thickness = Callable[[int], Array]  # gives [layer, point] in a record, in any unit


class Layers:
    """The layers of one velocity."""

    def __init__(self, files: Files, grid: Grid, pair: VectorComponents, placed: GridVariable) -> None:
        assert placed.layer_axis
        self._files = files
        self._grid = grid
        self._pair = pair
        self.axis = axis = placed.layer_axis
        self._at_nodes = placed.at_nodes
        self.count = pair.u.sizes[axis]
        self.is_ensemble = is_ensemble(pair.u, axis)
        along = [each for each in files.values() if axis in each.axes and each.is_numeric and each not in pair]
        listed = pair.u.attribute("coordinates").split()
        declared = [each for each in along if _is_declared_vertical(each)]
        declared.sort(key=lambda each: (not formula_of(each), each.name != axis, each.name not in listed))
        words = r"depth|lev|height|alti|\bz|pres|sig|\bs (rho|coord)"
        named = [each for each in along if each.name == axis and re.search(words, each.description)]
        self.levels = next(iter(declared + named), None)

    def term(self, name: str) -> str | None:
        """Return the variable that the levels' formula names for a term."""
        return terms_of(self.levels).get(name) if self.levels else None

    def surface(self) -> int:
        """Return the index of the highest layer of water, or of the lowest layer of air."""
        if self.is_ensemble:
            raise ValueError(
                f"The dimension {self.axis} counts the {self.count} members of an ensemble. Choose one member, as in "
                f"read_flow(xarray.open_dataset(path).isel({self.axis}=0))."
            )
        if self.levels:
            # A level that lies below the bed everywhere has no height.
            heights = np.ma.masked_invalid(self._upward(self.levels)).mean(axis=1).filled(np.nan)
        elif self.axis in self._files.layout.highest_last:
            heights = np.arange(self.count, dtype=float)
        else:
            raise ValueError(
                f"The file does not say which of the {self.count} entries of {self.axis} is the surface. "
                "Give its index, as in layer=0."
            )
        is_sigma = self.levels and formula_of(self.levels) not in (None, "ocean_sigma_z_coordinate")
        if is_sigma and (share := -np.nanmax(heights)) > 1 / 3:
            self._files.notes.doubt(
                f"the highest layer lies {share:.0%} of the way down to the bed, and is taken for the surface",
                "Give its index as layer= if that is meant.",
            )
        return int(np.nanargmin(heights) if self._pair.is_wind else np.nanargmax(heights))

    def where(self, index: int) -> str:
        """Return the words that say at what level a layer lies, if that is known."""
        if not self.levels or self.is_ensemble:
            return ""
        return (
            f", at {self.levels.name} = {np.nanmean(self._values(self.levels)[index]):.3g} {self.levels.units}".rstrip()
        )

    def stated_thickness(self) -> Variable | None:
        """Return the variable that holds the layers' thickness, if there is one. One with records is preferred."""
        found = []
        for each in (each for each in self._files.values() if each.standard_name == "cell_thickness"):
            placed = self._grid.place(each)
            if placed and placed.layer_axis and each.sizes[placed.layer_axis] == self.count:
                found.append(each)
        return min(found, key=lambda each: (not each.time_axis, not self._grid.is_centred(each)), default=None)

    def thickness(self, bed: Array, surface: Array) -> Thickness | None:
        """Return the layers' thickness, or None if the file lacks some of the column.

        `bed` is the depth below the datum, and `surface` the height above it in the first record, each as [1, point].
        """
        if self.is_ensemble:
            return None
        if stated := self.stated_thickness():
            read = self._by_record(stated)
            is_whole = np.nanmax(np.nansum(read(0), axis=0)) * in_metres(
                stated.units, stated.name
            ) >= WHOLE * np.nanmax(bed)
            return read if is_whole else None
        if not self.levels:
            return None
        if formula_of(self.levels) or self._is_sigma_by_name(self.levels):
            faces = self._parametric_faces(self.levels, np.maximum(bed, _THINNEST))
        elif len(self.levels.axes) > 1:
            return self._between_heights(self.levels, bed)
        else:
            faces = self._fixed_faces(self.levels, bed, surface)
        if faces is None:
            return None
        thickness = np.abs(np.diff(faces, axis=0))
        return lambda record: thickness

    def _upward(self, levels: Variable, record: int | None = None) -> Array:
        """Return the values of a vertical coordinate with the sign that makes them grow upward."""
        values = self._values(levels, record)
        if formula_of(levels) == "ocean_sigma_z_coordinate":
            return self._heights(levels, np.full((1, 1), 1e4))
        if formula_of(levels) or self._is_sigma_by_name(levels):
            return -np.abs(values)
        if re.fullmatch(_PRESSURE, levels.units.lower()):
            return -values
        positive = levels.attribute("positive").lower()
        if not positive and levels.standard_name in ("depth", "altitude", "height"):
            positive = "down" if levels.standard_name == "depth" else "up"
        # No water lies wholly above the level from which its depth is measured.
        is_called_depth = "depth" in levels.description
        is_at_odds = np.nanmax(values) <= 0 if positive == "down" else is_called_depth and np.nanmin(values) >= 0
        if positive and not is_at_odds:
            return values if positive == "up" else -values
        self._files.notes.assume(f"the entry of {levels.name} that is nearest to zero is the surface")
        return np.abs(values) if self._pair.is_wind else -np.abs(values)

    def _is_sigma_by_name(self, levels: Variable) -> bool:
        if formula_of(levels) or not re.search(r"sig|\bs (rho|coord)", levels.description):
            return False
        # A density is also called sigma, but is greater.
        if is_sigma := bool(np.nanmax(np.abs(self._values(levels))) <= 1):
            self._files.notes.assume(f"{levels.name} holds shares of the depth, by its name")
        return is_sigma

    def _parametric_faces(self, levels: Variable, bed: Array) -> Array | None:
        """Return the heights of the faces between layers, or None if the levels do not span the column."""
        if formula_of(levels) == "ocean_sigma_z_coordinate":
            shares = np.sort(np.nanmean(-self._heights(levels, bed) / bed, axis=1))
        else:
            shares = np.sort(np.abs(np.nanmean(self._values(levels), axis=1)))
        if 2 * shares[-1] - shares[-2] < WHOLE or shares[0] > 1.5 * (shares[1] - shares[0]):
            return None
        for other in self._files.values():
            is_alike = formula_of(other) == formula_of(levels) and (formula_of(levels) or "sig" in other.name)
            if is_alike and other.axes and self.count + 1 == len(self._values(other)):
                return self._heights(other, bed)
        if formula_of(levels) == "ocean_s_coordinate":  # whose curve is known between the levels too
            return self._heights(levels, bed, at_faces=True)
        return _between(self._heights(levels, bed), 0.0, -bed)

    def _heights(self, levels: Variable, bed: Array, at_faces: bool = False) -> Array:
        """Return the heights by the levels' formula, at the levels themselves or at the faces halfway between them."""
        own = self._values(levels)
        own = _between(-np.abs(own), 0.0, -1.0) if at_faces else own
        terms = {"s": -np.abs(own), "sigma": own, "depth": bed}
        for term, name in terms_of(levels).items():
            if name in self._files and term not in ("depth", "eta") and name != levels.name:
                terms[term] = self._values(self._files[name])
        try:
            return FORMULAS[formula_of(levels) or "ocean_sigma_coordinate"](terms)
        except KeyError as missing:
            self._files.notes.doubt(
                f"the term {missing} of the formula for {levels.name} is missing, so the layers are not stretched",
                "List the file that has it with the others.",
            )
            return FORMULAS["ocean_sigma_coordinate"](terms)

    def _fixed_faces(self, levels: Variable, bed: Array, surface: Array) -> Array | None:
        """Return the heights of the faces between fixed levels, or None if those stop short of the bed."""
        if not (factor(levels.units, "m") or (not levels.units and re.search(r"depth|^z\b", levels.description))):
            return None  # it counts the layers, or gives their density
        scale = in_metres(levels.units, levels.name)
        middles = self._upward(levels) * scale
        top = np.nan_to_num(surface) if middles.max() > 0 else 0.0
        second, lowest = np.sort(middles[:, 0])[1::-1]
        faces = _between(middles, np.inf, 1.5 * lowest - 0.5 * second)
        if bounds := self._files.get(levels.attribute("bounds")):
            sign = np.sign(middles[:, 0] @ self._values(levels)[:, 0])
            stated = np.unique(sign * scale * bounds.array.values)[:, None]
            if len(stated) == self.count + 1:
                faces = stated if middles[0, 0] < middles[-1, 0] else stated[::-1]
        if np.max(top) - faces.min() < WHOLE * np.nanmax(top + bed):
            return None
        return np.clip(faces, np.minimum(-bed, top - _THINNEST), top)

    def _between_heights(self, levels: Variable, bed: Array) -> Thickness | None:
        """Return the thickness round levels whose heights are given at each point. Any below the bed are missing."""
        scale = in_metres(levels.units, levels.name)
        read = self._by_record(levels)
        sign = np.sign(np.nansum(self._upward(levels) * self._values(levels))) or 1.0
        above_bed = np.fmin.reduce(sign * scale * read(0)) + bed[0]
        if np.nanmedian(above_bed / np.maximum(np.abs(bed[0]), _THINNEST)) > 0.5:
            return None
        are_faces = np.nanmedian(np.abs(above_bed)) < 0.01  # the lowest lies on the bed, and the highest on the surface

        def thickness(record: int) -> Array:
            heights = sign * scale * read(record)
            lowest, highest = np.fmin.reduce(heights), np.fmax.reduce(heights)
            heights = np.where(np.isnan(heights), lowest, heights)
            top = highest if are_faces else 1.5 * highest - 0.5 * np.sort(heights, axis=0)[-2]
            faces = _between(heights, top, lowest if are_faces else np.minimum(-bed[0], lowest))
            return np.abs(np.diff(faces, axis=0)) + _THINNEST**3

        return thickness

    def _by_record(self, variable: Variable) -> Thickness:
        """Return what reads a variable in the velocity's records. If it has other times, its first record serves."""
        ours, theirs = self._pair.u.records.times, variable.records.times if variable.time_axis else None
        if ours and theirs and np.array_equal(ours.seconds, theirs.seconds):
            return lambda record: self._values(variable, record)
        first = self._values(variable)
        return lambda record: first

    def _values(self, variable: Variable, record: int | None = None) -> Array:
        """Return a variable as [layer or 1, point or 1]."""
        if len(variable.axes) <= 1 and not (variable.axes and self._grid.place(variable)):
            first = variable.array.isel({variable.time_axis: 0} if variable.time_axis else {})
            return np.asarray(first.values, dtype=float).reshape(-1, 1)
        if not (placed := self._grid.place(variable)):
            return np.nanmean(variable.whole().reshape(variable.sizes[variable.axes[0]], -1), axis=1, keepdims=True)
        layers = np.arange(variable.sizes.get(placed.layer_axis, 1))
        return self._grid.moved(placed.read(record, layers), placed.at_nodes, self._at_nodes)


def _is_declared_vertical(variable: Variable) -> bool:
    is_marked = variable.attribute("positive").lower() in ("up", "down") or variable.attribute("axis") == "Z"
    is_named = re.fullmatch(r"depth|altitude|height|air_pressure|ocean_\w+_coordinate\w*", variable.standard_name)
    return bool(is_marked or is_named) and "velocity" not in variable.description and "bounds" not in variable.name


def _between(middles: Array, top: Numbers, bottom: Numbers) -> Array:
    """Return the heights halfway between those of levels[layer, point], with the top and the bottom at their ends."""
    ends = (bottom, top) if np.nanmean(middles[0]) < np.nanmean(middles[-1]) else (top, bottom)
    first, inner, last = np.ravel(ends[0]), (middles[1:] + middles[:-1]) / 2, np.ravel(ends[1])
    return np.array(np.broadcast_arrays(first, *inner, last))
