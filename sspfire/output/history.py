"""A few numbers for every step."""

import csv
import os
from array import array
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..checks import Array
from .base import Output, replace_file, unfinished

_COLUMNS = ("step", "t", "minimum", "maximum", "mass_drift", "retries")


class History(Output):
    """Records the ensemble's range at every step. Each keyword adds a column: a function of the stepper.

    A column is an array, read as `history.minimum` or `history["minimum"]`.
    """

    def __init__(self, **quantities: Callable[[Any], float]) -> None:
        for name, quantity in quantities.items():
            if name in _COLUMNS or not callable(quantity):
                raise ValueError(f"{name} must be a function of the stepper, under a name other than {_COLUMNS}.")
        self._quantities = quantities
        self._columns = {name: array("d") for name in (*_COLUMNS, *quantities)}
        self._writes = True

    def __call__(self, stepper: Any) -> None:
        row = [stepper.step, stepper.t, *stepper._present, stepper._tally.retries]
        row += [float(quantity(stepper)) for quantity in self._quantities.values()]
        steps = self._columns["step"]
        while steps and steps[-1] >= stepper.step:  # a second run starts on a recorded step, a restored one earlier
            for column in self._columns.values():
                column.pop()
        for column, value in zip(self._columns.values(), row, strict=True):
            column.append(value)
        self._writes = stepper._team.speaks

    def __getitem__(self, name: str) -> Array:
        return np.array(self._columns[name], dtype=int if name in ("step", "retries") else float)

    def __getattr__(self, name: str) -> Array:
        if name not in vars(self).get("_columns", ()):
            raise AttributeError(f"History has no column {name!r}.")
        return self[name]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a CSV file with a header row. Under MPI only the first rank writes."""
        if self._writes:
            with open(partial := unfinished(Path(path)), "w", newline="", encoding="utf-8") as file:
                writer = csv.writer(file)
                writer.writerow(self._columns)
                writer.writerows(zip(*(self[name].tolist() for name in self._columns), strict=True))
            replace_file(partial, Path(path))
