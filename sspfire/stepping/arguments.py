"""The stepper's step, bounds and parameters, checked."""

from collections.abc import Mapping

import numpy as np

from ..aliases import Array, Constant, Numbers
from ..checks import finite_array, finite_number, positive_number


def checked_dt(dt: object) -> float | None:
    """None for the safe one."""
    if isinstance(dt, str) and dt != "safe":
        raise ValueError(f'dt must be a positive number or "safe", not {dt!r}.')
    return None if isinstance(dt, str) else positive_number("dt", dt)


def checked_bounds(bounds: object) -> list[tuple[float, float]]:
    """One pair for all of q, or one for each of its parts."""
    if isinstance(bounds, tuple | list) and any(isinstance(entry, tuple | list | np.ndarray) for entry in bounds):
        return [_checked_pair(entry) for entry in bounds]
    return [
        _checked_pair(
            None if isinstance(bounds, list) and bounds and not any(b is not None for b in bounds) else bounds
        )
    ]


def _checked_pair(bounds: object) -> tuple[float, float]:
    if bounds is None:
        return -np.inf, np.inf
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), either of which may be None, not {bounds!r}.")
    low, high = (
        absent if value is None or (isinstance(value, float) and value == absent) else finite_number("A bound", value)
        for value, absent in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if low > high:
        raise ValueError(f"bounds must be (low, high) with low <= high, not {bounds!r}. Swap them.")
    return low, high


def checked_parameters(parameters: Mapping[Constant, Numbers] | None, members: int) -> Array:
    """[constant, member]"""
    if parameters is not None and not isinstance(parameters, Mapping):
        raise TypeError(f"parameters must be a dict, such as {{rate: [0.1, 0.2]}}, not {parameters!r}.")
    rows = [finite_array("A value of parameters", values) for values in (parameters or {}).values()]
    for row in rows:
        if row.shape != (members,):
            raise ValueError(
                f"parameters needs {members} values for each Constant, one for each member, "
                f"but has the shape {row.shape}."
            )
    return np.reshape(rows, (len(rows), members))
