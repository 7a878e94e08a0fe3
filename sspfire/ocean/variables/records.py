"""Join a variable's records from several files into one sequence, and check that sequence."""

import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...aliases import Array
from ...dates import written
from ..notes import Notes
from .times import Times, clock_of, times_in

_GAP = 1.9  # times the intervals on either side, so that one missing record counts
_MOST_UNEVEN = 6  # times the median interval. A forecast's records may thin out that much.
_SAME_PLACE = 2e-7  # as a fraction of a coordinate's size, since files of one grid may differ in their precision
_PLACING = r"lon|lat|projection_[xy]|^[xy]$|_[xy]$"


class Records(NamedTuple):
    """A variable's records in the order of time, each as an array and its index in that. A steady one has no times."""

    times: Times | None
    entries: list[tuple[Any, int]]


def joined(name: str, datasets: Sequence[Any], time_axis: str | None, notes: Notes) -> Records:
    """Return the records of a variable in all files. Where files overlap, the one that starts later wins."""
    for other in datasets[1:]:
        _require_same_grid(name, datasets[0], other, time_axis)
    clocks = [clock_of(each, each[name].dims) for each in datasets]
    if None in clocks:
        if datasets[0][name].sizes.get(time_axis, 1) > 1:
            raise ValueError(f"{name} has records, but no times. Give the dimension {time_axis} its values.")
        return Records(None, [(datasets[0][name], 0)])
    found = [(times_in(each, str(clock), notes), each) for each, clock in zip(datasets, clocks, strict=True)]
    if len({times.calendar for times, _ in found}) > 1:
        raise ValueError(f"The files give {name} times in different calendars. Read them one by one.")
    by_time: dict[float, tuple[Any, int]] = {}
    arrays = {}
    for times, dataset in sorted(found, key=lambda pair: np.nanmin(pair[0].seconds, initial=np.inf)):
        arrays[source_of(dataset, datasets)] = array = dataset[name]
        own = {t: (array, k) for k, t in enumerate(times.seconds.tolist()) if np.isfinite(t)}
        _check_file(name, times.seconds, dataset.variables.get(clocks[0]), notes)
        first, last = min(own, default=np.inf), max(own, default=-np.inf)
        by_time = {t: entry for t, entry in by_time.items() if not first <= t <= last} | own
    if not by_time:
        raise ValueError(f"{name} has no records. Check that the file is whole.")
    used = {id(array) for array, _ in by_time.values()}
    if dropped := [source for source, array in arrays.items() if id(array) not in used]:
        notes.doubt(
            f"{', '.join(dropped[:3])}{' and others' * (len(dropped) > 3)} {'are' if dropped[1:] else 'is'} not used, "
            "since a later file holds the same times",
            "If they are an ensemble's members or parts of one domain, read them one by one.",
        )
    order = sorted(by_time)
    return Records(Times(np.array(order), found[0][0].calendar), [by_time[t] for t in order])


def note_gaps(times: Array, notes: Notes) -> None:
    """Warn of an interval that is much longer than those beside it. `times` are dates or seconds."""
    intervals = np.diff(times) / (np.timedelta64(1, "s") if times.dtype.kind == "M" else 1)
    if len(intervals) < 2:
        return
    beside = np.maximum(np.append(intervals[1:], 0), np.append(0, intervals[:-1]))
    usual = np.minimum(beside, _MOST_UNEVEN * np.median(intervals))
    if len(gaps := np.flatnonzero(intervals > _GAP * usual)):
        k = gaps[intervals[gaps].argmax()]
        notes.doubt(
            f"there is a gap in the records from {written(times[k])} to {written(times[k + 1])}"
            f"{f', and {len(gaps) - 1} more' * (len(gaps) > 1)}, across which the flow is taken as a straight line",
            "Add the missing file, or keep the run clear of the gap.",
        )


def source_of(dataset: Any, datasets: Sequence[Any]) -> str:
    """Return a name for messages: that of its file, or else its place among the datasets."""
    names = [os.path.basename(str(each.encoding.get("source", ""))) for each in datasets]
    index = next(k for k, each in enumerate(datasets) if each is dataset)
    return (
        names[index] if names[index] and names.count(names[index]) == 1 else f"file {index + 1} {names[index]}".strip()
    )


def _check_file(name: str, seconds: Array, clock: Any, notes: Notes) -> None:
    is_written = np.isfinite(seconds)
    if not is_written.all():
        notes.assume("records whose time is a fill value have not been written yet, and are left out")
    if len(np.unique(seconds[is_written])) == is_written.sum():
        return
    if clock is not None and clock.dtype == np.float32:
        raise ValueError(f"Times of {name} repeat, since single precision cannot tell them apart. Mend them.")
    notes.doubt("some times repeat within a file, and the last record for each is taken", "Check the file's times.")


def _require_same_grid(name: str, first: Any, other: Any, time_axis: str | None) -> None:
    axes = [axis for axis in first[name].dims if axis != time_axis]
    is_alike = all(other[name].sizes.get(axis) == first[name].sizes[axis] for axis in axes)
    for key, ours in first.variables.items() if is_alike else ():
        is_axis = ours.dims == (key,) and key in axes
        text = f"{key} {ours.attrs.get('standard_name', '')}".lower()
        is_place = ours.dims and time_axis not in ours.dims and any(re.search(_PLACING, word) for word in text.split())
        if is_axis and key not in other.variables:
            is_alike = False
        elif (is_axis or is_place) and key in other.variables:
            is_alike = is_alike and _agree(ours, other.variables[key])
    if not is_alike:
        raise ValueError(
            f"{name} lies on another grid in {source_of(other, [first, other])} than in "
            f"{source_of(first, [first, other])}. Leave that file out. If they are tiles of one domain, join them "
            "first, with the model's own tool or xarray.concat."
        )


def _agree(ours: Any, theirs: Any) -> bool:
    """Compare two coordinates at a few points along each axis, since there may be hundreds of large files."""
    if ours.sizes != theirs.sizes:
        return False
    few = {axis: slice(None, None, max(size // 16, 1) if ours.ndim > 1 else 1) for axis, size in ours.sizes.items()}
    a, b = ours.isel(few).values, theirs.isel(few).transpose(*ours.dims).values
    if a.dtype.kind != "f":
        return bool(np.array_equal(a, b))
    return not (np.abs(a - b) > _SAME_PLACE * np.abs(a)).any()
