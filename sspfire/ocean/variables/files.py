"""Open some files, and give their variables by name, with what their model's layout adds to their metadata."""

import glob
import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import xarray as xr

from ...files import INPUTS
from ..models import completed
from ..notes import Notes
from .classic import require_whole
from .variable import Variable


class Files(Mapping[str, Variable]):
    """The variables of all the files, by name."""

    def __init__(self, source: Any, notes: Notes) -> None:
        listed = list(source) if isinstance(source, list | tuple) else [source]
        opened = [_opened(each) for given in listed for each in matches(given)]
        if not opened:
            raise ValueError("No file is given. Name one, or a pattern such as 'forecast_*.nc'.")
        sources = (each.encoding.get("source") for each in opened)
        self.paths = [os.path.realpath(each) for each in sources if isinstance(each, str)]
        for path in filter(os.path.isfile, self.paths):
            require_whole(path)
        INPUTS.update(self.paths)
        self.notes = notes
        self.opened = [each.copy() for each in opened]  # as they are, before any model's layout has added to them
        self.layout = completed(opened, notes)
        self.datasets = self.layout.datasets
        names = dict.fromkeys(str(name) for each in self.datasets for name in each.variables)
        self._variables = {name: Variable(name, self.datasets, notes) for name in names}

    def __getitem__(self, name: str) -> Variable:
        return self._variables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def __len__(self) -> int:
        return len(self._variables)

    def named(self, *names: str) -> list[Variable]:
        """Return those that there are, in that order and in any letter case."""
        return [each for name in names for each in self.values() if each.name.lower() == name.lower()]


def matches(source: Any) -> Sequence[Any]:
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
    """Return a Dataset whose declared fill values are NaN, and whose attributes may be changed."""
    plain = {"decode_times": False, "decode_timedelta": False}
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        if isinstance(source, xr.Dataset):
            marks = {"_FillValue", "missing_value", "scale_factor"}
            is_raw = any(marks & {*each.attrs} for each in source.variables.values())
            return (xr.decode_cf(source, **plain) if is_raw else source).copy()
        try:
            return xr.open_dataset(source, engine="netcdf4", cache=False, **plain)
        except OSError as error:
            raise OSError(f"{source} cannot be opened as NetCDF ({error}). Check that it is whole.") from None
