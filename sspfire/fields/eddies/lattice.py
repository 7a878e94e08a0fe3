"""Bumps (1 - r^2 / R^2)^4 at the points of a lattice that the geometry alone fixes."""

import itertools
import math

import numpy as np
import scipy.sparse
from scipy.linalg import null_space
from scipy.special import beta

from ...aliases import Array, Comm, Sparse
from ...arrays import mix
from ...parallel import extent

_RADIUS = 3  # lengths
_SPACING = {2: 1.2, 3: 1.4}  # lengths, by the number of axes. A surface cuts through a lattice in space.
_FURTHEST = 2**62  # the greatest number of a point in the lattice


def bumps(comm: Comm, places: Array, periods: Array, length: float) -> Sparse:
    """Return the lattice's stream functions [place, mode] at places[axis, place]. Together their diffusivity is 1."""
    axes = len(places)
    radius = _RADIUS * length
    basis, repeats = _basis(axes, periods, length)
    inverse = np.linalg.inv(basis)
    in_lattice = mix(inverse, places)
    reach = radius * np.linalg.norm(inverse, axis=1)
    first = np.ceil(in_lattice - reach[:, None])
    widths = np.floor(2 * reach).astype(int) + 1
    low, high = extent(comm, first, 1)
    sizes = np.where(repeats > 0, repeats, high - low + widths)
    if not math.prod(sizes) < _FURTHEST:
        raise ValueError(f"The mesh cannot resolve Eddies of length {length:g} at all. Give two cells or more.")
    low = np.where(repeats > 0, 0, low)
    nearest = mix(basis, first - in_lattice) / radius
    found = []
    for shift in itertools.product(*map(range, widths)):
        squares = np.square(nearest + (basis @ shift / radius)[:, None]).sum(axis=0)
        place = np.flatnonzero(squares < 1)
        index = (first[:, place] + np.subtract(shift, low)[:, None]).astype(np.int64)
        keys = np.ravel_multi_index(tuple(index), tuple(sizes.astype(np.int64)), mode="wrap")
        found.append((place, keys, np.square(np.square(1 - squares[place]))))
    place, keys, values = (np.concatenate(parts) for parts in zip(*found, strict=True))
    modes = np.unique(np.concatenate(comm.allgather(np.unique(keys))))
    # Half the integral of a bump's squared slope along one axis, over the lattice's cell, is their diffusivity.
    sphere = 2 * math.pi ** (axes / 2) / math.gamma(axes / 2)
    spreading = 16 * sphere * beta(axes / 2 + 1, 7) * radius ** (axes - 2) / axes / abs(np.linalg.det(basis))
    shape = places.shape[1], len(modes)
    return scipy.sparse.csr_matrix((values / math.sqrt(spreading), (place, np.searchsorted(modes, keys))), shape=shape)


def _basis(axes: int, periods: Array, length: float) -> tuple[Array, Array]:
    """Return the lattice's basis [axis, direction], and each direction's period in steps, or 0 if it has none."""
    spacing = _SPACING[axes] * length
    sizes = np.linalg.norm(periods, axis=1)
    if (sizes < 2 * _RADIUS * length * (1 - 1e-6)).any():
        raise ValueError(
            f"Eddies of length {length:g} would meet themselves across the mesh's period of {sizes.min():g}. "
            f"Give a length of {sizes.min() / (2 * _RADIUS):.3g} or less, or use smooth_modes."
        )
    repeats = np.ceil(sizes / spacing - 0.01)
    across = null_space(periods) if len(periods) else np.eye(axes)
    return np.hstack([periods.T / repeats, spacing * across]), np.pad(repeats, (0, axes - len(periods)))
