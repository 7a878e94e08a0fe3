"""Points of a curvilinear grid that have no coordinates, as where a model has skipped land."""

import numpy as np

from ...aliases import Array
from ...mesh.geography import from_sphere, on_unit_sphere

_PLACEHOLDERS = 0, -1, -999, -9999
# The rings of missing points that are filled round the given ones. A cell's corners need its eight neighbours.
_RINGS = 3


def without_placeholders(x: Array, y: Array) -> tuple[Array, Array]:
    """Return coordinates [row, column] with NaN wherever several points share a place such as (0, 0)."""
    for value in _PLACEHOLDERS:
        if np.count_nonzero(is_missing := (x == value) & (y == value)) > 1:
            x, y = np.where(is_missing, np.nan, x), np.where(is_missing, np.nan, y)
    return x, y


def continued(points: Array, in_degrees: bool) -> Array:
    """Return points [axis, row, column] with the rows and the columns continued a little way into the missing ones."""
    is_missing = ~np.isfinite(points).all(axis=0)
    if not is_missing.any():
        return points
    places = np.where(is_missing, np.nan, on_unit_sphere(*points) if in_degrees else points)
    for _ in range(_RINGS):
        wide = np.pad(places, ((0, 0), (2, 2), (2, 2)), constant_values=np.nan)
        ways = ((step, axis) for step in (-1, 1) for axis in (1, 2))
        guesses = np.array([2 * np.roll(wide, k, axis) - np.roll(wide, 2 * k, axis) for k, axis in ways])[
            ..., 2:-2, 2:-2
        ]
        with np.errstate(invalid="ignore"):
            means = np.nansum(guesses, axis=0) / np.isfinite(guesses).sum(axis=0)
        places = np.where(np.isnan(places), means, places)
    return np.where(is_missing, from_sphere(places) if in_degrees else places, points)
