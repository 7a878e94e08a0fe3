"""The share of a release that each cell takes."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, owens_t
from scipy.stats import qmc

from ...aliases import Array, Shape
from ...arrays import determinant, mix
from ...mesh.cells import Cells, outward_normals
from ...mesh.points import Outside, corner_weights, locate, periods, written_point
from ...mesh.reference import Reference
from ...mesh.shapes.overlay import covered, off_the_mesh
from ...parallel import exact_sum, gather

_REACH = 6  # deviations
_SMOOTH = 4  # deviations. A Gauss rule integrates over a solid that is no wider.
_GAUSS_POINTS, _SAMPLES = 6, 2**14
_MOST_ALONG_LINE = 1000  # Gaussians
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


def shape_footprint(cells: Cells, shape: Shape, radius: float, name: str) -> tuple[Footprint, float]:
    """Return the footprint of some points, lines or polygons, and the share of them that lies in the water."""
    import shapely

    dimension = shapely.get_dimensions(shape)
    if dimension == 0:
        points = shapely.get_coordinates(shape)
        return blended([footprint(cells, each, radius, name) for each in points], np.ones(len(points))), 1.0
    if radius and dimension == 2:
        raise ValueError(f"{name} is a polygon, which has its own extent. Leave out radius, or widen the polygon.")
    if radius:
        count = min(math.ceil(2 * shape.length / radius), _MOST_ALONG_LINE)
        middles = shapely.line_interpolate_point(shape, (np.arange(count) + 0.5) / count, normalized=True)
        sizes = sum(_gaussian(cells, each, radius) for each in shapely.get_coordinates(middles)) * (
            shape.length / count
        )
        touched, sizes = np.flatnonzero(sizes), np.extract(sizes, sizes)
    else:
        touched, sizes = covered(cells, shape)
    whole = shape.area if dimension == 2 else shape.length
    if (total := float(exact_sum(cells.comm, sizes))) <= _LEAST_INSIDE * whole * bool(radius):
        raise off_the_mesh(cells, shape, name)
    return Footprint(touched, sizes / total), total / whole


def blended(footprints: Sequence[Footprint], weights: Array) -> Footprint:
    """Return the weighted mean of some footprints."""
    cells, places = np.unique(np.concatenate([each.cells for each in footprints]), return_inverse=True)
    shares = [weight * each.shares for weight, each in zip(weights / weights.sum(), footprints, strict=True)]
    return Footprint(cells, np.bincount(places, np.concatenate(shares), len(cells)))


def side_by_side(footprints: Sequence[Footprint]) -> Footprint:
    """Return the members' footprints as one, whose shares are [cell, member]."""
    cells = np.unique(np.concatenate([each.cells for each in footprints]))
    shares = np.zeros((len(cells), len(footprints)))
    for column, each in zip(shares.T, footprints, strict=True):
        column[np.searchsorted(cells, each.cells)] = each.shares
    return Footprint(cells, shares)


def _gaussian(cells: Cells, centre: Array, radius: float) -> Array:
    """Return a Gaussian's integral over each owned cell, for a radius of any size. It is exact but in solids."""
    corners = (cells.points[:, :, : cells.owned] - centre[:, None, None]) / radius
    gaps = np.maximum(np.maximum(corners.min(axis=1), -corners.max(axis=1)), 0)
    near = np.flatnonzero(sum(gaps**2) < _REACH**2)
    shares = np.zeros(cells.owned)
    corners = corners[..., near]
    if cells.dimension == 1:
        shares[near] = np.abs(ndtr(corners[0, 1]) - ndtr(corners[0, 0]))
        return shares
    if cells.dimension == 3:
        shares[near] = _in_solids(cells.reference, corners)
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


def _in_solids(cell: Reference, corners: Array) -> Array:
    """Return the standard Gaussian's integral over solids with the corners[axis, corner, cell].

    A small cell takes a Gauss rule. A wide one counts the points of a Sobol sequence that lie within its faces, which
    is right to about 1e-3 of the whole.
    """
    is_wide = np.ptp(corners, axis=1).max(axis=0) > _SMOOTH
    shares = np.zeros(len(is_wide))
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    images, jacobian = cell.from_cube(np.array([*itertools.product((1 + nodes) / 2, repeat=3)]).T)
    weights = jacobian * np.prod([*itertools.product(weights / 2, repeat=3)], axis=1) / (2 * np.pi) ** 1.5
    small = corners[..., ~is_wide].swapaxes(0, 1)
    for weight, basis, gradients in zip(weights, *cell.basis_at(images.T), strict=True):
        (place,), tangents = mix(basis[None], small), mix(gradients.T, small)
        shares[~is_wide] += weight * determinant([*tangents]) * np.exp(-sum(place**2) / 2)
    samples = ndtri(qmc.Sobol(3, scramble=False).random(_SAMPLES).T + 0.5 / _SAMPLES)
    normals = outward_normals(cell, corners[..., is_wide])
    limits = (normals * cell.face_means(corners[..., is_wide].swapaxes(0, 1)).swapaxes(0, 1)).sum(axis=0)
    pairs = zip(normals.T, limits.T, strict=True)
    shares[is_wide] = [(mix(normal, samples) < limit[:, None]).all(axis=0).mean() for normal, limit in pairs]
    return shares
