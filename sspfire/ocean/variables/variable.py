"""One variable of some files, which is read only where it is asked for, with its missing values as NaN."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ...aliases import Array
from ..notes import Notes
from .records import Records, joined
from .times import clock_of

_USUAL_FILLS = np.array([-999, -9999, -99999, -999.9, -9999.9, -999999, 99999, -32767, -32768])
_PACKED_FILLS = np.array([-32767, -32768])
_HUGE = 1e10
_SINGLE = 2e-7  # the rounding of single precision
_MOST_RUNS = 4


class Variable:
    """One name in all the files that have it. `array` and `dataset` are those of the first."""

    def __init__(self, name: str, datasets: list[Any], notes: Notes) -> None:
        self.name = name
        self._notes = notes
        self._datasets = [each for each in datasets if name in each.variables]
        self.dataset = self._datasets[0]
        self._variable = self.dataset.variables[name]
        self.standard_name = self.attribute("standard_name").strip().lower().replace(" ", "_")
        self.units = self.attribute("units").strip()

    @cached_property
    def array(self) -> Any:
        return self.dataset[self.name]

    @property
    def sizes(self) -> Mapping[Any, int]:
        return self._variable.sizes

    @property
    def is_numeric(self) -> bool:
        return self._variable.dtype.kind in "fiub"

    def attribute(self, name: str) -> str:
        return str(self._variable.attrs.get(name, self._variable.encoding.get(name) or ""))

    @property
    def description(self) -> str:
        """Its name, standard name and long name, as words in lower case."""
        return f"{self.name} {self.standard_name} {self.attribute('long_name')}".lower().replace("_", " ")

    @cached_property
    def time_axis(self) -> str | None:
        clock = clock_of(self.dataset, self._variable.dims)
        named = (each for each in self._variable.dims if "time" in each.lower())
        return next(iter(self.dataset.variables[clock].dims if clock else ()), None) or next(named, None)

    @cached_property
    def axes(self) -> list[str]:
        """The names of all its dimensions but that of time."""
        return [each for each in self._variable.dims if each != self.time_axis]

    @cached_property
    def records(self) -> Records:
        return joined(self.name, self._datasets, self.time_axis, self._notes)

    @property
    def is_steady(self) -> bool:
        """Whether it has one record, even if several files repeat that."""
        return not self.time_axis or (self.sizes[self.time_axis] == 1 and len(self._datasets) == 1)

    def read(self, record: int | None, chosen: Mapping[str, Array]) -> Array:
        """Return a record at the `chosen` indices, with those axes in that order, and the first entry of any other.

        A `record` of None is the first in the first file, and needs no times.
        """
        array, index = (self.array, 0) if record is None else self.records.entries[record]
        fixed = {axis: index if axis == self.time_axis else 0 for axis in array.dims if axis not in chosen}
        values = _taken(array.variable.isel(fixed), list(chosen), list(chosen.items())).astype(float)
        low, high = _valid_range(array)
        values[(values < low) | (values > high)] = np.nan
        self._mask_undeclared_fills(values, array)
        return values

    def whole(self) -> Array:
        """Return all of its first record, with its `axes`."""
        return self.read(None, {axis: np.arange(self.sizes[axis]) for axis in self.axes})

    def _mask_undeclared_fills(self, values: Array, array: Any) -> None:
        encoding = array.encoding
        fills = _USUAL_FILLS
        declared = (encoding.get(name, np.nan) for name in ("_FillValue", "missing_value"))
        if any(np.isfinite(np.asarray(each, dtype=float)).any() for each in declared) and not self.time_axis:
            fills = fills[:0]  # A bed may lie at -999 m, but a current or a surface never does.
        if "scale_factor" in encoding and "_FillValue" not in encoding:
            fills = np.append(fills, _PACKED_FILLS * encoding["scale_factor"] + encoding.get("add_offset", 0))
        low, high = np.fmin.reduce(values, None, initial=np.inf), np.fmax.reduce(values, None, initial=-np.inf)
        margins = _SINGLE * np.abs(fills)
        for fill, margin in zip(fills, margins, strict=True):
            if low - margin <= fill <= high + margin and (is_fill := np.abs(values - fill) <= margin).any():
                values[is_fill] = np.nan
                self._notes.assume(f"{fill:g} marks a missing value in {self.name}")
        if max(-low, high) >= _HUGE:
            values[np.abs(values) >= _HUGE] = np.nan
            self._notes.assume(f"numbers beyond {_HUGE:g} mark missing values in {self.name}")


def _valid_range(array: Any) -> tuple[float, float]:
    """Return the least and the greatest valid value, unpacked, with room for rounding."""
    attributes, encoding = array.attrs, array.encoding
    if not {"valid_range", "valid_min", "valid_max"} & attributes.keys():
        return -np.inf, np.inf
    given = np.ravel(attributes.get("valid_range", ()))
    ends = given if len(given) == 2 else [attributes.get("valid_min"), attributes.get("valid_max")]
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    low, high = -np.inf, np.inf
    for end, outward in zip(map(np.ravel, ends), (-1, 1), strict=True):
        if end.dtype.kind not in "fiu":
            continue
        # CF has the range in the packed type. A packer that leaves it in floating point has left it unpacked.
        value, side = (float(end[0]), outward) if end.dtype.kind == "f" else (end[0] * scale + offset, outward * scale)
        slack = 4 * _SINGLE * (abs(value) + abs(offset)) + abs(scale) / 2 * ("scale_factor" in encoding)
        low, high = (low, value + slack) if side > 0 else (value - slack, high)
    return (low, high) if low < high else (-np.inf, np.inf)


def _taken(variable: Any, order: list[str], chosen: list[tuple[str, Array]]) -> Array:
    """Read the chosen indices by whole slices, which a file gives far sooner than single entries."""
    if not chosen:
        return np.transpose(variable.values, [variable.dims.index(axis) for axis in order])
    (axis, indices), *rest = chosen
    runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
    if len(runs) > _MOST_RUNS:
        whole = _taken(variable.isel({axis: slice(indices.min(), indices.max() + 1)}), order, rest)
        return whole.take(indices - indices.min(), order.index(axis))
    parts = [_taken(variable.isel({axis: slice(run[0], run[-1] + 1)}), order, rest) for run in runs]
    return np.concatenate(parts, order.index(axis))
