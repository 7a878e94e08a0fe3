"""A few numbers for every step."""

import os
from array import array
from bisect import bisect_left
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..aliases import Array, Numbers
from ..files import write_csv
from ..stepping.monitors import Output
from ..stepping.stepper import StochasticStepper, run_of

_COLUMNS = ("step", "t", "minimum", "maximum", "mass_drift", "retries")


class History(Output):
    """An output that records the ensemble's range at every step.

    The columns are `step`, `t`, `minimum`, `maximum`, `mass_drift` and `retries`. Each is an array, read as
    `history.minimum` or `history["minimum"]`. Its first axis is the step, and any others are those of what its function
    returns.

    Args:
        quantities: further columns by name, each a function of the stepper that gives a number or an array.
    """

    def __init__(self, **quantities: Callable[[StochasticStepper], Numbers]) -> None:
        for name, quantity in quantities.items():
            if name in _COLUMNS or not callable(quantity):
                raise ValueError(f"{name} must be a function of the stepper, under a name other than {_COLUMNS}.")
        self._quantities = quantities
        self._columns = {name: array("d") for name in (*_COLUMNS, *quantities)}
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._writes = True

    def __call__(self, stepper: StochasticStepper) -> None:
        run = run_of(stepper)
        present = np.transpose(run.present).squeeze()  # with an axis of variables, if there are several
        known = {"step": stepper.step, "t": stepper.t, "retries": run.tally.counts.retries}
        known |= dict(zip(run.present[0]._fields, present, strict=True))
        known |= {name: quantity(stepper) for name, quantity in self._quantities.items()}
        row = [self._flattened(name, known[name]) for name in self._columns]
        # A second run starts on a recorded step, and a restored one earlier.
        kept = bisect_left(self._columns["step"], stepper.step)
        for column, values in zip(self._columns.values(), row, strict=True):
            del column[kept * len(values) :]
            column.extend(values)
        self._writes = run.team.speaks

    def __getitem__(self, name: str) -> Array:
        values = np.array(self._columns[name], dtype=int if name in ("step", "retries") else float)
        return values.reshape(len(self._columns["step"]), *self._shapes.get(name, ()))

    def __getattr__(self, name: str) -> Array:
        if name not in vars(self).get("_columns", ()):
            raise AttributeError(f"History has no column {name!r}.")
        return self[name]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a CSV file with a header row, and a column for each entry of an array. The first rank writes.

        Args:
            path: the file.
        """
        if not self._writes:
            return
        columns = {}
        for name in self._columns:
            values = self[name]
            for index in np.ndindex(values.shape[1:]):
                columns[name + "".join(f"[{i}]" for i in index)] = values[:, *index].tolist()
        write_csv(Path(path), columns)

    def _flattened(self, name: str, value: Numbers) -> list[float]:
        try:
            is_listed = isinstance(value, list | tuple | np.ndarray)
            values = np.asarray(value if is_listed else float(value)).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            raise TypeError(
                f"History's {name} must give a real number or an array of them, not {type(value).__name__}. "
                "For a Function f, give assemble(f * dx), or some of its values."
            ) from None
        if self._shapes.setdefault(name, values.shape) != values.shape:
            raise ValueError(
                f"History's {name} had the shape {self._shapes[name]}, and now has {values.shape}. Keep it the same."
            )
        return values.ravel().tolist()
