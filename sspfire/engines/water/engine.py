"""What both ways of running shallow water's stage share."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ...aliases import Array, Function, Numbers
from ...bounds import StageCondition, joined_ranges
from ...mesh.functions import GROUND, Ground
from ...parallel import gather
from ...scheme.storage import dofs_of
from ...scheme.water import FIRST_TRACER, Edge
from ..engine import Fingerprint
from ..fading import Fading
from ..observing import Gauge, Sites
from ..observing import cells as observing
from ..step import Batch
from .fingerprint import fingerprint
from .model import WaterModel
from .observing import gauge, level_of, velocity_of, with_velocities
from .proof import kept_by_variable, limits
from .smearing import smearing
from .step import WaterStep


class WaterEngine(WaterModel):
    """The engine of shallow water, apart from how it runs a stage."""

    @abstractmethod
    def begin(self, batch: Batch) -> WaterStep: ...

    def accept(self, batch: Batch) -> Array:
        self.begin(batch).limit(batch.state, batch.t)
        return batch.ranges

    def condition(self, state: Array, ranges: Array) -> StageCondition:
        t, members, parameters = self.timeline.now, ranges.shape[2], self.own_parameters
        batch = Batch(state, ranges, parameters, t, np.zeros((members, self.modes)), 1.0, indices=np.arange(members))
        self.take_on(batch, [])
        step = self.begin(batch)
        drift, place = step.fastest()
        swept = self.data.noise.greatest(t, parameters) * self.scheme.crowding
        noise = gather(self.scheme.cells.comm, swept.max(initial=0)).max()
        low, high = joined_ranges(ranges, self.entered.entering)
        spans = np.column_stack([low.min(axis=1), high.max(axis=1)])
        return StageCondition(
            kept_by_variable(spans, self.bounds, self.invariants, self.data.boundary.timed_tracers),
            limits(drift, noise, place),
            limits(drift / step.margin, noise / step.margin, place),
            evolves=True,
            evolves_in_step=True,
            proved_afterwards="sources are proved from each stage's own change" if self.terms.reactions else None,
        )

    def smearing(self, state: Array, parameters: Array, dt: float) -> str | None:
        return smearing(self, state, parameters, dt)

    def fading(self, state: Array, parameters: Array) -> str | None:
        storage = self.scheme.storage
        if not self.data.noise.eddies or storage.variables == FIRST_TRACER:
            return None
        q = storage.owned(state, 0)[0]
        volumes = q[0] * storage.cells.area[: storage.cells.owned]
        masses = {v: volumes * q[v] for v in range(FIRST_TRACER, len(q))}
        return self._fading.concern(masses, self.terms.diffusions, parameters)

    @cached_property
    def _fading(self) -> Fading:
        faces = self.scheme.faces
        return Fading(faces, self.data.noise.eddies, faces.boundary[self.data.boundary.edge == Edge.WALL])

    def fingerprint(self, marked: int | None = None) -> Fingerprint:
        return fingerprint(self, marked)

    def gauge(self, points: Numbers) -> Gauge:
        return observing.gauge(self.scheme.storage, self.problem.unknown.ufl_shape, points, None)

    def flow_gauge(self, points: Numbers, of: str) -> Gauge:
        if of not in ("level", "velocity"):
            return super().flow_gauge(points, of)
        return gauge(self.scheme, points, of, lambda: self.data.bed.at(self.timeline.now, self.own_parameters))

    def sites(self) -> Sites:
        storage = self.scheme.storage
        return with_velocities(self.scheme, observing.sites(storage, lambda t: storage.cells.area, *self.store.means))

    def mark_ground(self, member: Function, t: float, parameters: Array, water: Callable[[], Function]) -> None:
        bed = partial(self._mean_bed, t, parameters)
        ground = Ground(water().subfunctions[0], self.scheme.dry, self.scheme.film, bed, self.problem.open_tags)
        for each in (member, *member.subfunctions):
            setattr(each, GROUND, ground)

    def derived_fields(self, member: Callable[[], Function]) -> dict[str, Function]:
        ground = getattr(q := member(), GROUND)
        return {"level": level_of(q, ground, np.nan), "velocity": velocity_of(q, ground)}

    @cached_property
    def _cell_of_dof(self) -> Array:
        return np.argsort(dofs_of(self.problem.scalar.function_space(), self.scheme.cells).ravel())

    def _mean_bed(self, t: float, parameters: Array) -> Array:
        bed = self.data.bed.at(t, parameters).mean(axis=1)
        return np.broadcast_to(bed, self.scheme.cells.count)[self._cell_of_dof]
