"""The share of a release that each cell takes."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, owens_t

from ...aliases import Array
from ...arrays import mix
from ...mesh.cells import Cells
from ...mesh.points import Outside, corner_weights, locate, periods, written_point
from ...parallel import exact_sum, gather

_REACH = 6  # deviations
_LEAST_INSIDE = 1e-8  # as a fraction of a Gaussian. Rounding would show in the shares of less.


class Footprint(NamedTuple):
    """The share of a release that each cell takes. The shares add up to 1 over all ranks."""

    cells: Array  # owned ones
    shares: Array


def footprint(cells: Cells, point: Array, radius: float, name: str) -> Footprint:
    written = f"{name} at {written_point(point)}"
    if len(point) != len(cells.points):
        raise ValueError(f"{written} needs as many coordinates as the mesh has, which is {len(cells.points)}.")
    try:
        located = locate(cells.mesh, point[None])
    except Outside as outside:
        raise ValueError(f"{written} lies outside the mesh, {outside.remedy}.") from None
    cell, weights = corner_weights(cells, located)
    if not radius:
        return Footprint(cell, np.ones(len(cell)))
    centre = gather(cells.comm, (cells.points[:, :, cell] * weights).sum(axis=(1, 2))).sum(axis=0)  # within its cell
    shifts = periods(cells.mesh)
    images = (centre + np.dot(k, shifts) for k in itertools.product(range(-2, 3), repeat=len(shifts)))
    shares = sum(_gaussian(cells, image, radius) for image in images)
    if (total := exact_sum(cells.comm, np.asarray(shares))) < _LEAST_INSIDE:
        raise ValueError(f"{written} has a radius of {radius:g}, which dwarfs the mesh. Give it in the mesh's units.")
    return Footprint(np.flatnonzero(shares), np.extract(shares, shares) / total)


def _gaussian(cells: Cells, centre: Array, radius: float) -> Array:
    """Return a Gaussian's exact integral over each owned cell, so that its radius may have any size."""
    corners = (cells.points[:, :, : cells.owned] - centre[:, None, None]) / radius
    gaps = np.maximum(np.maximum(corners.min(axis=1), -corners.max(axis=1)), 0)
    near = np.flatnonzero(sum(gaps**2) < _REACH**2)
    shares = np.zeros(cells.owned)
    corners = corners[..., near]
    if cells.dimension == 1:
        shares[near] = np.abs(ndtr(corners[0, 1]) - ndtr(corners[0, 0]))
        return shares
    x, y, *above = mix(cells.frames[:, :, None, near], corners) if cells.is_surface else corners
    # Each edge makes a triangle with the centre, whose integral Owen's function gives.
    dx, dy = np.roll(x, -1, axis=0) - x, np.roll(y, -1, axis=0) - y
    length = np.hypot(dx, dy)
    height, along = (x * dy - y * dx) / length, (x * dx + y * dy) / length
    slopes = np.divide([along, along + length], height, out=np.zeros((2, *x.shape)), where=height != 0)
    first, last = np.arctan(slopes) / (2 * np.pi) - owens_t(height, slopes)
    shares[near] = np.maximum(sum(last - first), 0) * (np.exp(-np.square(above[0]).min(axis=0) / 2) if above else 1)
    return shares
