"""What lies behind the boundary: walls, given levels, rivers, and far water that lets waves out."""

from collections.abc import Callable
from itertools import chain

import numpy as np

from ....aliases import Array, BoundaryKey, Expr
from ....fields.boundary import Tagged
from ....fields.evaluator import Evaluator
from ....fields.sampled import Sampled
from ....mesh.tags import largest_first
from ....parallel import anywhere, extent, gather
from ....scheme.water import FIRST_TRACER, NO_WATER, Edge, WaterScheme
from ..problem import WaterProblem

_FAR_BELOW = -1e300  # the level of far water that is dry
_NEWTON_STEPS = 16
_ONLY_IN = "A discharge is what enters. To let water out, give that boundary a level, or a level of None."


class River:
    """Shares out a discharge along its boundary: by length times depth^1.5, as critical flow over a weir does."""

    def __init__(self, scheme: WaterScheme, chosen: Array, discharge: Sampled) -> None:
        """`chosen` are some of the boundary faces."""
        self.chosen = chosen
        self.discharge = discharge
        self._g = scheme.g
        self._comm = scheme.cells.comm
        faces = scheme.faces.boundary[chosen]
        self._cell, local = scheme.faces.cell_and_face(faces)
        middles = scheme.cells.points[:, scheme.cells.reference.ends[:, local], self._cell].mean(axis=1)
        self._order = np.lexsort(np.hstack(self._comm.allgather(middles)))  # so that sums do not depend on the ranks
        self._lengths = self._whole(scheme.lengths[faces, None])

    def per_length(self, discharges: Array, bed: Array, depths: Array) -> Array:
        """[start or end, chosen face, member], from the bed and the depths at [cell, member] when the step starts."""
        mine = np.broadcast_to(bed, depths.shape)[self._cell]
        beds, wetted = self._whole(mine), self._lengths * self._whole(depths[self._cell])
        lowest = beds.min(axis=0)
        heights = beds - lowest
        present = _total(wetted * (heights + wetted / self._lengths)) / np.maximum(_total(wetted), NO_WATER)
        needed = discharges.max(axis=0)[0] / np.sqrt(self._g)
        critical = np.cbrt(needed / self._lengths.min()) ** 2 + 0 * lowest
        for _ in range(_NEWTON_STEPS):  # from above, on a convex function
            roots = np.sqrt(over := np.maximum(critical - heights, 0))
            slope = np.maximum(1.5 * _total(self._lengths * roots), NO_WATER)
            critical = critical - (_total(self._lengths * over * roots) - needed) / slope
        everyone, own = (np.maximum(np.maximum(critical, present) - each, 0) for each in (heights, mine - lowest))
        total = _total(self._lengths * everyone * np.sqrt(everyone))
        return discharges * (own * np.sqrt(own) / np.maximum(total, NO_WATER))

    def _whole(self, mine: Array) -> Array:
        return np.concatenate(self._comm.allgather(mine))[self._order]


class Boundary:
    """Arrays are by boundary face. Where no value is given, the water outside stays as the cell's was at first."""

    def __init__(self, scheme: WaterScheme, evaluator: Evaluator, problem: WaterProblem, first: Array) -> None:
        """`first` is q at [variable, owned cell]."""
        self._evaluator = evaluator
        self._faces = faces = scheme.faces
        self._comm = scheme.cells.comm
        self._cell, self._local = faces.cell_and_face(faces.boundary)
        self.edge = np.full(len(self._cell), float(Edge.WALL))
        self._levels: list[tuple[Array, Sampled]] = []
        self._rivers: list[River] = []
        listed = [
            (Edge.FAR_WATER if value is None else Edge.LEVEL, key, tag, value) for key, tag, value in problem.levels
        ]
        listed += [(Edge.RIVER, *each) for each in problem.discharges]
        for kind, key, tag, value in sorted(listed, key=lambda each: each[2] is None):  # "on_boundary" is the rest
            chosen = self._free_faces(key, tag)
            self.edge[chosen] = kind
            if kind == Edge.LEVEL:
                self._levels.append((chosen, self._sampled(f"The level on {key or 'the boundary'!r}", value, chosen)))
            elif kind == Edge.RIVER:
                name = f"The discharge through {key or 'the boundary'!r}"
                self._rivers.append(River(scheme, chosen, self._sampled(name, value, chosen, _ONLY_IN)))
        self._is_open = self.edge != Edge.WALL
        self.is_crossed = bool(listed)
        self._inflows = [self._inflow(each) for each in problem.inflows]
        self.first = first[:, self._cell] * np.where(self.edge == Edge.FAR_WATER, 1.0, 0.0)
        self.first[FIRST_TRACER:] = first[FIRST_TRACER:, self._cell] * self._is_open
        (u, v), (x, y) = scheme.velocity(self.first[0], self.first[1:FIRST_TRACER]), scheme.units[:, faces.boundary]
        self.steady = [each.reshape(1, -1, 1) for each in (self.edge, x * u + y * v, x * v - y * u)]

    @property
    def heights(self) -> list[Sampled]:
        return [each for _, each in self._levels]

    @property
    def inflows(self) -> list[Sampled]:
        return [each for given in self._inflows for _, each in given]

    @property
    def given(self) -> list[tuple[Array, Sampled]]:
        """All the user's data, each with its faces."""
        return [*self._levels, *((each.chosen, each.discharge) for each in self._rivers), *chain(*self._inflows)]

    def outside(self, sample: Callable[[Sampled], Array], bed: Array, depths: Callable[[], Array]) -> Array:
        """As a Forcing has it. `depths` gives the members' at [cell, member]."""
        far = np.flatnonzero(self.edge == Edge.FAR_WATER)
        depth = self.first[0, far, None]
        pieces = [(far, np.where(depth > 0, depth + bed[:, self._cell[far] * (bed.shape[1] > 1)], _FAR_BELOW))]
        pieces += [(chosen, sample(level)) for chosen, level in self._levels]
        pieces += [(each.chosen, each.per_length(sample(each.discharge), bed[0], depths())) for each in self._rivers]
        return _assembled(np.zeros(len(self.edge)), pieces)

    def entering(self, sample: Callable[[Sampled], Array]) -> tuple[Array, ...]:
        """The tracers' values, as a Forcing has them."""
        given = ([(chosen, sample(value)) for chosen, value in each] for each in self._inflows)
        return tuple(map(_assembled, self.first[FIRST_TRACER:], given))

    def span(self, entering: Array) -> tuple[Array, Array]:
        """The least and the greatest of one of those, by member."""
        return extent(self._comm, entering[:, self._is_open], (0, 1))

    def _tagged(self, tag: int | None) -> Array:
        return np.ones(len(self.edge), dtype=bool) if tag is None else self._faces.tagged(tag)[self._local, self._cell]

    def _free_faces(self, key: BoundaryKey | None, tag: int | None) -> Array:
        is_its, is_free = self._tagged(tag), self.edge == Edge.WALL
        if tag is not None and anywhere(self._comm, (is_its & ~is_free).any()):
            raise ValueError(f"The boundary {key!r} overlaps another in level or discharge. Name each part once.")
        if not anywhere(self._comm, (is_its & is_free).any()):
            raise ValueError('No boundary is left for "on_boundary" in level or discharge. Leave it out.')
        return np.flatnonzero(is_its & is_free)

    def _inflow(self, tagged: Tagged) -> list[tuple[Array, Sampled]]:
        groups = [(key, self._tagged(tag) & self._is_open, value) for key, tag, value in tagged]
        for key, faces, _ in groups:
            if not gather(self._comm, faces.sum()).any():
                raise ValueError(
                    f"inflow gives a value on {key or 'the boundary'!r}, which is a wall. Open it, or leave that out."
                )
        ordered = ((np.flatnonzero(faces), groups[k][2]) for k, faces in largest_first(self._comm, groups, "inflow"))
        return [(chosen, self._sampled("An inflow value", value, chosen)) for chosen, value in ordered]

    def _sampled(self, name: str, value: Expr, chosen: Array, cure: str | None = None) -> Sampled:
        cells, cell, local = self._faces.cells, self._cell[chosen], self._local[chosen]

        def sampler(expression: Expr) -> Callable[[], Array]:
            at_corners = self._evaluator.corner_sampler(expression)
            return lambda: at_corners()[cells.reference.ends[:, local], cell].mean(axis=0)

        return Sampled(self._evaluator, name, value, sampler, lambda k: cells.place(cell[k], local[k]), cure)


def _total(terms: Array) -> Array:
    """Over the first axis, in an order that the other does not change."""
    return np.cumsum(terms, axis=0)[-1]


def _assembled(elsewhere: Array, pieces: list[tuple[Array, Array]]) -> Array:
    ends, members = (max((values.shape[axis] for _, values in pieces), default=1) for axis in (0, 2))
    whole = np.tile(elsewhere[:, None], (ends, 1, members))
    for chosen, values in pieces:
        whole[:, chosen] = values
    return whole
