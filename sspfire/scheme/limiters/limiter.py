"""What a limiter must know about itself. Its C form is the .h file beside its Python file."""

from itertools import product
from typing import NamedTuple

import numpy as np

from ...aliases import Array
from ...arrays import mix
from ...bounds import joined_ranges
from ...loops import WithHeader
from ...mesh.reference import SHAPES
from ...methods.stability import Stability, damps_dg1
from ..stencil import Stencil


class TraceLimits(NamedTuple):
    """What a limiter without a maximum principle needs to know of a stage."""

    interval: Array  # [low or high, variable], which traces must keep
    upwinding: Array  # [face, owned cell]: 1 for the upwind trace, and 0 for the mean of both


class Limiter(WithHeader):
    """A reconstruction and its slope limiter. The defaults suit a plane in DG0. `means` is one variable's [slot]."""

    name: str | None
    degree = 0
    cells: tuple[str, ...] = SHAPES
    is_limited = True
    has_maximum_principle = True  # whether it has a local one. Without that, it limits traces only to an interval.
    captures_shocks = True  # whether it can serve a flux that is not linear
    steepens = False  # whether it can keep a jump that should open, where the flux is not convex
    centres_noise = False  # whether it takes the upwind trace only as far as the drift, or stability, needs it
    overshoot = 0.0  # how far its traces can pass the range, as a share of it
    counts_inflow = False  # whether inflow counts in the CFL number, unless the flux is linear and free of divergence
    reads_corners = False  # whether it reads the cells round each vertex, beside the face neighbours
    reads_second_ring = False  # whether it reads the face neighbours' face neighbours
    reads_lines = False  # whether it reads those of them that lie straight ahead, by `second_neighbour`

    @property
    def acts_on_stages(self) -> bool:
        return self.degree > 0 and self.is_limited

    @property
    def stability(self) -> Stability | None:
        """The test of stability that keeps chosen steps short of the proved limit. Planes in DG0 need none."""
        return damps_dg1 if self.degree else None

    def c_defines(self, stencil: Stencil) -> dict[str, float]:
        """Return the macros that its C needs."""
        return {}

    def c_geometry(self, stencil: Stencil) -> dict[str, Array]:
        """Return the arrays [..., cell] that its C reads.

        Each name says where that array starts in a cell's row of `geometry`.
        """
        return {} if self.degree else {"TO_FACES": stencil.to_faces}

    def reconstruct(self, stencil: Stencil, means: Array) -> Array:
        """Return DG0's reconstruction at each face's midpoint, less the mean, as [face, cell]."""
        raise NotImplementedError

    def at_faces(self, traces: Array, means: Array, limits: TraceLimits) -> Array:
        """Return the limited offsets of a limiter without a maximum principle.

        Arrays are [own or other, variable, face, cell].
        """
        raise NotImplementedError

    def limited(self, stencil: Stencil, means: Array, offsets: Array, reachable: Array) -> Array:
        """Return the limited offsets [corner, owned cell] of a stage value in DG1."""
        raise NotImplementedError

    def local_range(self, stencil: Stencil, means: Array, reachable: Array) -> Array:
        """Return where its maximum principle puts each mean after a stage, as [low or high, owned cell]."""
        return neighbour_ranges(stencil, means)[:, : stencil.cells.owned]

    def conditions(self, stencil: Stencil) -> tuple[Array, Array]:
        """Return counts[condition, face] and room[condition, owned cell]: CFL = counts @ rates / (room * volume)."""
        # Weight can be moved from one group of faces to another, so only the worst face of each group counts.
        groups = stencil.cells.reference.face_groups
        sizes = np.array([*map(len, groups)])
        counts = np.array([sizes / sizes.min() @ np.eye(sizes.sum())[[*chosen]] for chosen in product(*groups)])
        return counts, np.maximum(mix(counts, stencil.face_weights), 1e-300)


def differences(stencil: Stencil, means: Array) -> Array:
    """Return each neighbour's mean less the cell's, as [face, cell]."""
    return means[stencil.neighbour[:, : stencil.cells.count]] - means[: stencil.cells.count]


def neighbour_ranges(stencil: Stencil, means: Array) -> Array:
    """Return the range of each mean and its face neighbours', as [low or high, slot]."""
    neighbours = means[stencil.neighbour]
    return joined_ranges(means[None], np.array([neighbours.min(axis=0), neighbours.max(axis=0)]))


def corner_ranges(stencil: Stencil, means: Array, count: int) -> Array:
    """Return the range of the means round each corner of the first `count` cells, as [low or high, corner, cell]."""
    around = means[stencil.cells.around]
    return np.array([around.min(axis=0), around.max(axis=0)])[:, stencil.cells.vertices[:, :count]]


def widened(ranges: Array, further: Array) -> Array:
    """Return ranges[low or high, cell], widened to take in further[low or high, k, cell]."""
    return joined_ranges(ranges, np.array([further[0].min(axis=0), further[1].max(axis=0)]))


def largest_factor(offsets: Array, room: Array) -> Array:
    """Return the largest factor in [0, 1] that keeps all of a cell's offsets within room[0] to room[1]."""
    ratios = np.divide(np.where(offsets > 0, room[1], room[0]), offsets, out=np.ones_like(offsets), where=offsets != 0)
    return np.clip(ratios.min(axis=0), 0, 1)
