"""What lies behind the boundary: walls, given levels, rivers, and far water that lets waves out."""

from collections.abc import Callable
from functools import partial
from itertools import chain

import numpy as np

from ....aliases import Array, BoundaryKey, Expr
from ....fields.boundary import Tagged
from ....fields.evaluator import Evaluator
from ....fields.resolution.narrow import NarrowFaces
from ....fields.resolution.subcell import may_be_narrow
from ....fields.sampled import SampledField
from ....mesh.tags import largest_first
from ....parallel import anywhere, extent, gather
from ....scheme.discretisation import LinearFields
from ....systems.shallow_water import FAR, FIRST_TRACER, BoundaryKind
from .arguments import Basin, WaterArguments
from .outlet import Outlet
from .river import River

_ONLY_IN = "A discharge is what enters. To let water out, give that boundary a level, or a level of None."


class Boundary:
    """The water behind each boundary face. Where no value is given, it stays as the cell's was at first."""

    def __init__(self, basin: Basin, evaluator: Evaluator, given: WaterArguments, first: Array) -> None:
        """Sort the boundary's faces by kind. `first` is the initial q, as [variable, owned cell]."""
        self._evaluator = evaluator
        self._faces = faces = basin.faces
        self._comm = basin.cells.comm
        self._cell, self._local = faces.cell_and_face(faces.boundary)
        self.edge = np.full(len(self._cell), float(BoundaryKind.WALL))
        self._levels: list[tuple[Array, SampledField]] = []
        self.rivers: list[River] = []
        self._outlets: list[Outlet] = []
        listed = [
            (BoundaryKind.FAR_WATER if value is None else BoundaryKind.LEVEL, key, tag, value)
            for key, tag, value in given.levels
        ]
        listed += [(BoundaryKind.RIVER, *each) for each in given.discharges]
        listed += [(BoundaryKind.NORMAL_DEPTH, *each) for each in given.outlets]
        for kind, key, tag, value in sorted(listed, key=lambda each: each[2] is None):  # "on_boundary" is the rest
            chosen = self._free_faces(key, tag)
            self.edge[chosen] = kind
            if kind == BoundaryKind.LEVEL:
                self._levels.append((chosen, self._sampled(f"The level on {key or 'the boundary'!r}", value, chosen)))
            elif kind == BoundaryKind.NORMAL_DEPTH:
                self._outlets.append(Outlet(basin, chosen, str(key or "on_boundary")))
            elif kind == BoundaryKind.RIVER:
                name = f"The discharge through {key or 'the boundary'!r}"
                self.rivers.append(River(basin, chosen, self._sampled(name, value, chosen, _ONLY_IN)))
        self._is_open = self.edge != BoundaryKind.WALL
        self.is_crossed = bool(listed)
        self.refined: list[SampledField] = []  # the inflow values that are averaged over each face
        self._latest_range: tuple[Array | None, LinearFields] = None, {}
        self._inflows = [self._inflow(each) for each in given.inflows]
        self.first = first[:, self._cell] * np.where(self.edge == BoundaryKind.FAR_WATER, 1.0, 0.0)
        self.first[FIRST_TRACER:] = first[FIRST_TRACER:, self._cell] * self._is_open
        (u, v), (x, y) = (
            basin.system.velocity(self.first[0], self.first[1:FIRST_TRACER]),
            basin.faces.unit_normals[:, faces.boundary],
        )
        steady = {"boundary_kind": self.edge, "outside_normal": x * u + y * v, "outside_tangential": x * v - y * u}
        self.steady = {name: each.reshape(1, -1, 1) for name, each in steady.items()}

    @property
    def heights(self) -> list[SampledField]:
        return [each for _, each in self._levels]

    @property
    def timed_tracers(self) -> list[bool]:
        """Whether each tracer's values on the boundary depend on time."""
        return [any(each.has_time for _, each in given) for given in self._inflows]

    @property
    def given(self) -> list[tuple[Array, SampledField]]:
        """The data that the user has given on the boundary, each with its faces."""
        return [*self._levels, *((each.chosen, each.discharge) for each in self.rivers), *chain(*self._inflows)]

    def outside(
        self, sample: Callable[[SampledField], Array], bed: Array, manning: Array | None, depths: Callable[[], Array]
    ) -> Array:
        """Return the levels and the discharges behind the boundary, as LinearFields hold them.

        `depths` gives the members' depths at the step's start, as [cell, member].
        """
        pieces = self._outside_levels(sample, bed)
        pieces += [(each.chosen, each.conveyance(bed, manning)) for each in self._outlets]
        for river in self.rivers:
            discharges = sample(river.discharge)
            shares = river.shares(discharges.max(axis=0)[0], river.beds(bed)[0], depths()[river.cells])
            pieces.append((river.chosen, discharges * shares))
        return _assembled(np.zeros(len(self.edge)), pieces)

    def outside_range(self, sample: Callable[[SampledField], Array], bed: Array) -> LinearFields:
        """Return the least and the greatest level behind each cell's open faces, as LinearFields hold them.

        A river that flows counts as coming from any height, and an outlet as falling to any.
        """
        if not self.is_crossed:
            return {}
        levels = self._outside_levels(sample, bed)
        rivers = [(each.chosen, np.where(sample(each.discharge).any(axis=0), FAR, -FAR)[None]) for each in self.rivers]
        lowest = _assembled(np.where(self.edge == BoundaryKind.NORMAL_DEPTH, -FAR, FAR), levels)
        by_face = np.array(np.broadcast_arrays(lowest, _assembled(np.full(len(self.edge), -FAR), levels + rivers)))
        known = self._latest_range[0]
        if anywhere(self._comm, known is None or not np.array_equal(by_face, known)):
            low, high = self._by_cell(np.minimum, by_face[0], FAR), self._by_cell(np.maximum, by_face[1], -FAR)
            self._latest_range = by_face, {"lowest_outside": low, "highest_outside": high}
        return self._latest_range[1]

    def _outside_levels(self, sample: Callable[[SampledField], Array], bed: Array) -> list[tuple[Array, Array]]:
        far = np.flatnonzero(self.edge == BoundaryKind.FAR_WATER)
        depth = self.first[0, far, None]
        far_levels = np.where(depth > 0, depth + bed[:, self._cell[far] * (bed.shape[1] > 1)], -FAR)
        return [(far, far_levels), *((chosen, sample(level)) for chosen, level in self._levels)]

    def _by_cell(self, join: np.ufunc, by_face: Array, elsewhere: float) -> Array:
        """Join values [start or end, boundary face, member] over the faces of each cell, and add the halo."""
        cells = self._faces.cells
        values = np.full((len(by_face), cells.owned, by_face.shape[2]), elsewhere)
        join.at(values.swapaxes(0, 1), self._cell, by_face.swapaxes(0, 1))
        return cells.halo.extend(values.swapaxes(1, 2)).swapaxes(1, 2) if cells.comm.size > 1 else values

    def entering(self, sample: Callable[[SampledField], Array]) -> tuple[Array, ...]:
        """Return each tracer's values behind the boundary, as LinearFields hold them."""
        given = ([(chosen, sample(value)) for chosen, value in each] for each in self._inflows)
        return tuple(map(_assembled, self.first[FIRST_TRACER:], given))

    def span(self, entering: Array) -> tuple[Array, Array]:
        """Return for each member the least and the greatest of one tracer's values behind the open faces."""
        return extent(self._comm, entering[:, self._is_open], (0, 1))

    def _tagged(self, tag: int | None) -> Array:
        return np.ones(len(self.edge), dtype=bool) if tag is None else self._faces.tagged(tag)[self._local, self._cell]

    def _free_faces(self, key: BoundaryKey | None, tag: int | None) -> Array:
        is_its, is_free = self._tagged(tag), self.edge == BoundaryKind.WALL
        if tag is not None and anywhere(self._comm, (is_its & ~is_free).any()):
            raise ValueError(f"The boundary {key!r} overlaps another in level or discharge. Name each part once.")
        if not anywhere(self._comm, (is_its & is_free).any()):
            raise ValueError('No boundary is left for "on_boundary" in level or discharge. Leave it out.')
        return np.flatnonzero(is_its & is_free)

    def _inflow(self, tagged: Tagged) -> list[tuple[Array, SampledField]]:
        groups = [(key, self._tagged(tag) & self._is_open, value) for key, tag, value in tagged]
        for key, faces, _ in groups:
            if not gather(self._comm, faces.sum()).any():
                raise ValueError(
                    f"inflow gives a value on {key or 'the boundary'!r}, which is a wall. Open it, or leave that out."
                )
        ordered = ((np.flatnonzero(faces), groups[k][2]) for k, faces in largest_first(self._comm, groups, "inflow"))
        return [(chosen, self._inflow_value(value, chosen)) for chosen, value in ordered]

    def _inflow_value(self, value: Expr, chosen: Array) -> SampledField:
        """Sample a tracer's value at the ends of each face, or take its mean there if it is narrower than a face."""
        if not may_be_narrow(self._evaluator, value):
            return self._sampled("An inflow value", value, chosen)
        cells, cell, local = self._faces.cells, self._cell[chosen], self._local[chosen]
        is_chosen = np.zeros((cells.faces_per_cell, cells.owned), dtype=bool)
        is_chosen[local, cell] = True
        narrow, at_ends = NarrowFaces(self._evaluator, value, is_chosen), self._end_sampler(chosen, value)

        def means() -> Array:
            ends = narrow.end_values()
            return at_ends() if ends is None else ends[:, local, cell].mean(axis=0)

        self.refined.append(
            SampledField(self._evaluator, "An inflow value", value, lambda _: means, self._place(chosen))
        )
        return self.refined[-1]

    def _sampled(self, name: str, value: Expr, chosen: Array, cure: str | None = None) -> SampledField:
        return SampledField(self._evaluator, name, value, partial(self._end_sampler, chosen), self._place(chosen), cure)

    def _end_sampler(self, chosen: Array, expression: Expr) -> Callable[[], Array]:
        at_corners = self._evaluator.corner_sampler(expression)
        ends = self._faces.cells.reference.face_corners[:, self._local[chosen]]
        return lambda: at_corners()[ends, self._cell[chosen]].mean(axis=0)

    def _place(self, chosen: Array) -> Callable[[int], str]:
        return lambda k: self._faces.cells.place(self._cell[chosen[k]], self._local[chosen[k]])


def _assembled(elsewhere: Array, pieces: list[tuple[Array, Array]]) -> Array:
    ends, members = (max((values.shape[axis] for _, values in pieces), default=1) for axis in (0, 2))
    whole = np.tile(elsewhere[:, None], (ends, 1, members))
    for chosen, values in pieces:
        whole[:, chosen] = values
    return whole
