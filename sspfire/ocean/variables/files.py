"""The variables of some files, each joined through time, and read only where it is asked for."""

import glob
import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ...aliases import Array
from ...files import INPUTS
from .units import Times, times_in

_USUAL_FILLS = -999, -9999, -99999, -999.9, -9999.9, -999999, 99999, -32767, -32768
_PACKED_FILLS = -32767, -32768
_HUGE = 1e10
_MOST_RUNS = 4


class Variable:
    """One name in all the files that have it. `array` and `dataset` are those of the first."""

    def __init__(self, name: str, datasets: list[Any]) -> None:
        self.name = name
        self._datasets = [each for each in datasets if name in each.variables]
        self.dataset = self._datasets[0]
        self.array = self.dataset[name]
        self.standard_name = self.attribute("standard_name").strip().lower().replace(" ", "_")
        self.units = self.attribute("units").strip()

    def attribute(self, name: str) -> str:
        return str(self.array.attrs.get(name, self.array.encoding.get(name) or ""))

    @property
    def description(self) -> str:
        return f"{self.name} {self.standard_name} {self.attribute('long_name')}".lower().replace("_", " ")

    @cached_property
    def time_axis(self) -> str | None:
        clock = _clock(self.dataset, self.array.dims)
        named = (each for each in self.array.dims if "time" in each.lower())
        return clock.dims[0] if clock is not None and clock.dims else next(named, None)

    @property
    def axes(self) -> list[str]:
        """All but that of time."""
        return [each for each in self.array.dims if each != self.time_axis]

    @cached_property
    def records(self) -> tuple[Times | None, list[tuple[Any, int]]]:
        """In the order of time, each as its array and its index there. Where files overlap, the later one wins."""
        clocks = [_clock(each, each[self.name].dims) for each in self._datasets]
        if any(clock is None for clock in clocks):
            if self.array.sizes.get(self.time_axis, 1) > 1:
                raise ValueError(
                    f"{self.name} has records, but no times. Give the dimension {self.time_axis} its values."
                )
            return None, [(self.array, 0)]
        found = sorted(zip(map(times_in, clocks), self._datasets, strict=True), key=lambda pair: [*pair[0].seconds[:1]])
        if len({times.calendar for times, _ in found}) > 1:
            raise ValueError(f"The files give {self.name} times in different calendars. Read them one by one.")
        by_time: dict[float, tuple[Any, int]] = {}
        for times, dataset in found:
            self._require_same_grid(dataset)
            if len(np.unique(times.seconds)) < len(times.seconds) and clocks[0].dtype == np.float32:
                raise ValueError(
                    f"Times of {self.name} repeat, since single precision cannot tell them apart. Mend them."
                )
            by_time |= {t: (dataset[self.name], k) for k, t in enumerate(times.seconds.tolist()) if abs(t) < 1e12}
        if not by_time:
            raise ValueError(f"{self.name} has no records. Check that the file is whole.")
        return Times(np.array(sorted(by_time)), found[0][0].calendar), [by_time[t] for t in sorted(by_time)]

    def read(self, record: int, chosen: Mapping[str, Array]) -> Array:
        """At the `chosen` indices, with those axes in that order. Any other has one entry. Fill values are NaN."""
        array, index = self.records[1][record]
        fixed = {axis: index if axis == self.time_axis else 0 for axis in array.dims if axis not in chosen}
        values = _taken(array.variable.isel(fixed), list(chosen), list(chosen.items())).astype(float)
        scale, offset = (array.encoding.get(name, none) for name, none in (("scale_factor", 1), ("add_offset", 0)))
        fills = [*_USUAL_FILLS, *(each * scale + offset for each in _PACKED_FILLS if "scale_factor" in array.encoding)]
        is_fill = ~(np.abs(values) < _HUGE)
        for fill in fills:
            is_fill |= np.abs(values - fill) <= 2e-7 * abs(fill)
        return np.where(is_fill, np.nan, values)

    def _require_same_grid(self, dataset: Any) -> None:
        other = dataset[self.name]
        names = (name for name, each in self.array.coords.items() if each.ndim == 1 and self.time_axis not in each.dims)
        is_alike = all(other.sizes.get(axis) == self.array.sizes[axis] for axis in self.axes)
        if not is_alike or not all(
            name in other.coords and self.array[name].variable.equals(other[name].variable) for name in names
        ):
            raise ValueError(
                f"{self.name} lies on another grid in {dataset.encoding.get('source')}. Leave that file out."
            )


class Files(Mapping[str, Variable]):
    """By name."""

    def __init__(self, source: Any) -> None:
        listed = list(source) if isinstance(source, list | tuple) else [source]
        self.datasets = [_opened(each) for given in listed for each in _matches(given)]
        if not self.datasets:
            raise ValueError("No file is given. Name one, or a pattern such as 'forecast_*.nc'.")
        opened = (each.encoding.get("source") for each in self.datasets)
        self.paths = [os.path.realpath(each) for each in opened if isinstance(each, str)]
        INPUTS.update(self.paths)
        names = dict.fromkeys(str(name) for each in self.datasets for name in each.variables)
        self._variables = {name: Variable(name, self.datasets) for name in names}

    def __getitem__(self, name: str) -> Variable:
        return self._variables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def __len__(self) -> int:
        return len(self._variables)

    def named(self, *names: str) -> list[Variable]:
        """Those that there are, in that order and in any letter case."""
        return [each for name in names for each in self.values() if each.name.lower() == name.lower()]


def _matches(source: Any) -> Sequence[Any]:
    if isinstance(source, xr.Dataset):
        return [source]
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"source must be a path, a URL, a list of them or an xarray.Dataset, not {source!r}.")
    if re.match(r"\w+://", path := os.fspath(source)):
        return [path]
    path = os.path.expanduser(path)
    if not (found := [path] if os.path.isfile(path) else sorted(filter(os.path.isfile, glob.glob(path)))):
        raise FileNotFoundError(f"There is no file {path}. Check the path, and the folder that the script runs in.")
    return found


def _opened(source: Any) -> Any:
    plain = {"decode_times": False, "decode_timedelta": False}
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        if isinstance(source, xr.Dataset):
            is_raw = any(
                {"_FillValue", "missing_value", "scale_factor"} & {*v.attrs} for v in source.variables.values()
            )
            return xr.decode_cf(source, **plain) if is_raw else source
        try:
            return xr.open_dataset(source, engine="netcdf4", cache=False, **plain)
        except OSError as error:
            raise OSError(f"{source} cannot be opened as NetCDF ({error}). Check that it is whole.") from None


def _clock(dataset: Any, axes: Sequence[str]) -> Any:
    """The variable that holds the times along one of those axes, or else the single time of a file."""

    def rank(name: str) -> tuple[bool, ...]:
        each = dataset.variables[name]
        has_dates = " since " in str(each.attrs.get("units")) or each.dtype.kind == "M"
        return (
            bool(each.dims),
            has_dates,
            each.dims == (name,),
            each.attrs.get("standard_name") == "time",
            name == "time",
        )

    def is_clock(name: str) -> bool:
        each = dataset.variables[name]
        if each.ndim > 1 or not {*each.dims} <= {*axes} or each.dtype.kind in "SU":
            return False
        is_named = re.fullmatch(r"(\w+_)?time\d*|time_counter", name.lower()) and "ref" not in name
        return bool(is_named or (each.dims and rank(name)[1]))

    return dataset[max(found, key=rank)] if (found := [*filter(is_clock, map(str, dataset.variables))]) else None


def _taken(variable: Any, order: list[str], chosen: list[tuple[str, Array]]) -> Array:
    """By whole slices, which a file gives far sooner than single entries."""
    if not chosen:
        return np.transpose(variable.values, [variable.dims.index(axis) for axis in order])
    (axis, indices), *rest = chosen
    runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
    if len(runs) > _MOST_RUNS:
        whole = _taken(variable.isel({axis: slice(indices.min(), indices.max() + 1)}), order, rest)
        return whole.take(indices - indices.min(), order.index(axis))
    parts = [_taken(variable.isel({axis: slice(run[0], run[-1] + 1)}), order, rest) for run in runs]
    return np.concatenate(parts, order.index(axis))
