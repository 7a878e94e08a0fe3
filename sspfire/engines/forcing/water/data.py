"""Shallow water's data, step by step. They are linear in time through a step, which is cut until that holds."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, partial
from itertools import pairwise

import numpy as np

from ....aliases import Array, Expr, Function, Numbers
from ....bounds import Interval
from ....fields.boundary import BoundaryValues
from ....fields.evaluator import Evaluator
from ....fields.expressions import varies_within_cells
from ....fields.resolution.narrow import cell_mean_sampler, warn_if_narrow
from ....fields.sampled import SampledField
from ....fields.series.records import between
from ....fields.series.timeline import record_times
from ....mesh.functions import GROUND, FunctionUnknown, Ground, part_names
from ....parallel import gather
from ....scheme.discretisation import Discretisation, FlowData, LinearFields, StepData, Volumes
from ....scheme.stencil import Stencil
from ....scheme.storage import Storage, dofs_of
from ....systems.balance import inflow_of
from ....systems.shallow_water import FIRST_TRACER, BoundaryKind, ShallowWaterSystem
from ...engine import Fingerprint
from ...observing import ObservationOperator, Sites
from ...step import Batch
from ...store import Formula
from ..plan import Plan
from ..system_data import MeasuredData, SmearedField
from . import observing
from .arguments import Basin, WaterArguments
from .bed import Bed
from .boundary import Boundary
from .chords import CurvedData
from .noise import Noise
from .river import River

# As a fraction of the greatest depth. A surface that is flatter than this has nothing to lose by smearing.
_ROUNDING = 1e-9
_CURES = {
    "manning": "Give Manning's n as zero or more.",
    "rain": "Rain only adds water. Give a loss as infiltration, or use max_value(rain - loss, 0).",
    "infiltration": "Infiltration only takes water. To add some, use rain.",
    "soil": "Give the depth of water that the ground can take, as zero or more.",
}


class WaterData(MeasuredData):
    """The bed, the fields in the cells, the noise and the boundary of ShallowWater."""

    system: ShallowWaterSystem
    what_enters = "rain, an inlet or an inflow"

    def __init__(self, given: WaterArguments, plan: Plan, evaluator: Evaluator, lanes: int) -> None:
        problem, cells, q = plan.problem, evaluator.cells, plan.problem.unknown
        self._given, self._evaluator, self._open_tags = given, evaluator, given.open_tags
        self._request = plan.request
        self.system = system = ShallowWaterSystem(part_names(q), given.g, *given.thin_depths(cells, q))
        self.stencil = Stencil(cells, np.zeros(cells.neighbour.shape, dtype=bool))
        system.has_reservoir = given.infiltration is not None
        self.storage = Storage(q.function_space(), cells, cells.count, lanes, cells.owned * system.has_reservoir)
        self.numerical_flux = problem.numerical_flux
        self.fixed = [BoundaryValues(evaluator, [], "fixed")] * len(system.variables)
        self.conventions = observing.conventions(system.names[0], given.g)
        observing.give_units(q, given.g)
        self._basin = basin = Basin(system, cells, evaluator.faces, self.stencil, self.storage)

        self._terrain = Bed(basin, evaluator, given.bed, given.levees)
        self._bed = self._terrain.heights
        self._refined: list[SampledField] = []  # the data that are averaged, which earlier releases took at points
        self._in_cells = self._cell_data()
        self._friction: tuple[Array | None, Array] = None, np.empty(0)  # the latest n, and g n^2
        self._boundary = boundary = Boundary(basin, evaluator, given, FunctionUnknown(q).get()[self.storage.dofs[0]])
        self._refined += boundary.refined
        shut = evaluator.faces.boundary[np.isin(boundary.edge, (BoundaryKind.WALL, BoundaryKind.RIVER))]
        self._noise = Noise(basin, evaluator, given.noise, shut)
        self.listed_modes = len(given.noise)

        self._others = [
            *self._terrain.levee_crests,
            *self._in_cells.values(),
            *(each for _, each in boundary.given),
            *self._noise.modes,
        ]
        everything = [self._bed, *self._others]
        self.changes_by_step = any(each.has_time for each in everything)
        curved = [each for each in everything if not each.is_linear_between_records]
        self._curved = CurvedData(evaluator, curved, [self._bed, *boundary.heights], system.empty) if curved else None
        self._nothing = np.tile(np.reshape([np.inf, -np.inf], (2, 1, 1)), (len(system.variables), 1))
        is_open = boundary.is_crossed or given.rain is not None or system.has_reservoir or bool(problem.releases)
        self._flow = FlowData(Volumes(cells.volume), self._nothing, boundary.is_crossed, is_open)

    def flow_data(self, changed: Sequence[object]) -> FlowData:
        return self._flow

    def for_members(self, scheme: Discretisation, batch: Batch) -> StepData:
        members, boundary = len(batch.dS), self._boundary

        @cache
        def depths() -> Array:
            self.storage.exchange(batch.state)
            return np.concatenate(batch.state[:, 0, 0, : scheme.cells.count], axis=1)[:, :members]

        def sample(datum: SampledField) -> Array:
            return datum.between(batch.t, batch.t + batch.span, batch.parameters)

        bed = sample(self._bed)
        fields = {"bed": bed, **self._terrain.crests(sample), **boundary.steady, **boundary.outside_range(sample, bed)}
        fields |= {name: sample(each) for name, each in self._in_cells.items()}
        if (manning := fields.pop("manning", None)) is not None:
            if manning is not self._friction[0]:
                self._friction = manning, self.system.g * manning**2
            fields["friction"] = self._friction[1]
        fields["outside"] = boundary.outside(sample, bed, manning, depths)
        inflows = boundary.entering(sample)
        fields |= {inflow_of(v): values for v, values in enumerate(inflows, FIRST_TRACER)}
        if self._noise.modes or scheme.eddies:
            fields |= self._noise.of_step(sample, scheme.eddies, batch, depths)
        rotation = np.zeros(members)
        if "coriolis" in fields:
            rotation += gather(scheme.cells.comm, np.abs(fields["coriolis"]).max(axis=(0, 1), initial=0)).max(axis=0)
        rivers = [(each, sample(each.discharge)) for each in boundary.rivers if each.has_uneven_bed(bed)]
        follow_rivers = partial(_with_rivers_shared_out, rivers, members) if rivers else None
        return StepData(fields, self._entering(inflows, members), rotation, follow_rivers)

    def foreseen_ranges(self, parameters: Array) -> list[Interval]:
        t = self._evaluator.timeline.now
        inflows = self._boundary.entering(lambda datum: datum.between(t, t, parameters))
        lows, highs = self._entering(inflows, parameters.shape[1])
        return [*zip(lows.min(axis=1).tolist(), highs.max(axis=1).tolist(), strict=True)]

    def boundary_has_time(self, v: int) -> bool:
        return v >= FIRST_TRACER and self._boundary.timed_tracers[v - FIRST_TRACER]

    def greatest_noise(self, state: Array, parameters: Array) -> Array:
        return self._noise.greatest(self._evaluator.timeline.now, parameters)

    def take_edits(self) -> bool:
        if has_new_bed := self._bed.take_edits():
            self._terrain.follow_edit()
        return any([has_new_bed, *(each.take_edits() for each in self._others)])

    def cuts(self, switches: Array | None, t: float, dt: float, gap: float, may_cut_often: bool) -> Array | None:
        """Return the times at which to cut a step: where the data switch, at every record, and wherever they bend."""
        tracks = self._evaluator.timeline.tracks
        records = record_times(tracks, t + 4 * gap, t + dt - 4 * gap) if may_cut_often else []
        times = np.sort([*([t, t + dt] if switches is None else switches), *records])
        times = np.append(times[:-1][np.diff(times) > 4 * gap], t + dt)
        if may_cut_often and self._curved:
            times = np.sort([*times, *(each for piece in pairwise(times) for each in self._curved.cuts(*piece, gap))])
        return None if switches is None and len(times) <= 2 else times

    def coast(self) -> Array:
        return self._basin.faces.boundary[self._boundary.edge == BoundaryKind.WALL]

    def gauge(self, points: Numbers, of: str) -> ObservationOperator | None:
        def present_bed() -> Array:
            parameters = self._evaluator.varying.values[:, self._request.first_member :][:, : self._request.members]
            return self._bed.at(self._evaluator.timeline.now, parameters)

        return observing.gauge(self._basin, points, of, present_bed) if of in ("level", "velocity") else None

    def cell_formula(self, name: str) -> Formula:
        return observing.formula(self._basin, name, lambda given: self._bed.at(self._evaluator.timeline.now, given))

    def sites(self, sites: Sites) -> Sites:
        return observing.with_velocities(self._basin, sites)

    def mark_ground(self, member: Function, t: float, parameters: Array, water: Callable[[], Function]) -> None:
        bed = partial(self._mean_bed, t, parameters)
        ground = Ground(water().subfunctions[0], self.system.empty, self.system.film, bed, self._open_tags)
        for each in (member, *member.subfunctions):
            setattr(each, GROUND, ground)

    def derived_fields(self, member: Callable[[], Function]) -> dict[str, Function]:
        ground = getattr(q := member(), GROUND)
        return {"level": observing.level_of(q, ground, np.nan), "velocity": observing.velocity_of(q, ground)}

    def smeared_fields(
        self, scheme: Discretisation, state: Array, parameters: Array, dt: float
    ) -> Iterator[SmearedField]:
        """Yield the level, which the waves smear too, and the tracers."""
        faces, t, column = scheme.faces, self._evaluator.timeline.now, parameters[:, None]
        q = self.storage.member(state, 0)[0, :, : scheme.cells.count]
        level = q[0] + self._bed.at(t, column)[:, 0]
        is_wet = self.stencil.least_nearby(q[0]) > self.system.empty  # At a shore, the level follows the ground.
        velocities = self.system.velocity(q[0], q[1:FIRST_TRACER])[:, faces.cells_beside].mean(axis=1)
        by_current = dt * np.abs((velocities * faces.normals).sum(axis=0))
        by_waves = dt * faces.sizes * np.sqrt(self.system.g * np.maximum(q[0, faces.cells_beside].max(axis=0), 0))
        variance = dt * (self._noise.variance(t, column) + sum(each.sums(2, column) for each in scheme.eddies))
        yield SmearedField(level[None], by_current + by_waves, variance, is_wet, _ROUNDING * faces.largest(q[0]))
        for tracer in q[FIRST_TRACER:]:
            yield SmearedField(tracer[None], by_current, variance, is_wet, _ROUNDING * faces.largest(tracer))

    def fingerprint(self, scheme: Discretisation, column: Array, weights: list[Array]) -> Fingerprint:
        in_cells, on_faces, signed = weights
        on_boundary, boundary, owned = on_faces[scheme.faces.boundary], self._boundary, scheme.cells.owned
        sums: dict[str, Array] = {}
        for faces, crest in self._terrain.levees:
            sums[crest.name] = np.broadcast_to(crest.at(0.0, column[:, None])[:, 0], len(faces)) @ on_faces[faces]
        for datum in [self._bed, *self._in_cells.values()]:
            values = np.broadcast_to(datum.at(0.0, column[:, None])[:owned, 0], owned)
            sums[datum.name] = np.append(sums.get(datum.name, []), [np.abs(values) @ in_cells, values @ in_cells])
        for mode in self._noise.modes:
            values = mode.at(0.0, column[:, None]).reshape(2, -1)
            sums[mode.name] = np.append(np.abs(values) @ on_faces, values @ signed)
        sums["The kind of boundary"] = boundary.edge @ on_boundary
        sums["The water beyond the boundary"] = boundary.first @ on_boundary
        for chosen, datum in boundary.given:
            values = np.broadcast_to(datum.at(0.0, column[:, None])[:, 0], len(chosen))
            sums[datum.name] = np.append(sums.get(datum.name, []), values @ on_boundary[chosen])
        sums["The depth that counts as dry"] = np.array([self.system.empty if scheme.cells.comm.rank == 0 else 0])
        return Fingerprint({"law": "shallow water", "gravity": self.system.g}, sums)

    def corrected_samples(self, scheme: Discretisation) -> list[str]:
        return [each.name for each in self._refined]

    def _entering(self, inflows: Sequence[Array], members: int) -> Array:
        """Return the tracers' values in rain and behind the boundary, as [low or high, variable, member]."""
        entering, is_diluted = np.tile(self._nothing, members), self._given.rain is not None or self._given.has_inlets
        for v, values in enumerate(inflows, FIRST_TRACER):
            low, high = self._boundary.span(values)
            entering[:, v] = (np.minimum(low, 0), np.maximum(high, 0)) if is_diluted else (low, high)
        return entering

    def _cell_data(self) -> dict[str, SampledField]:
        """Return those that the equation has, by their names in the system, and Manning's n as "manning"."""
        given, evaluator = self._given, self._evaluator
        stress = [None, None] if given.stress is None else given.stress
        listed = {"coriolis": given.coriolis, "manning": given.manning, "stress_x": stress[0], "stress_y": stress[1]}
        listed |= {"infiltration": given.infiltration, "soil": given.soil}
        data = {name: self._at_centres(name.split("_")[0], each) for name, each in listed.items() if each is not None}
        if given.rain is not None and varies_within_cells(given.rain):
            # The mean over each cell gives the exact volume, even on a patch that is smaller than a cell.
            means = partial(cell_mean_sampler, evaluator)
            data["rain"] = SampledField(evaluator, "rain", given.rain, means, evaluator.cells.place, _CURES["rain"])
            self._refined.append(data["rain"])
        elif given.rain is not None:
            data["rain"] = self._at_centres("rain", given.rain)
        return data

    def _at_centres(self, name: str, value: Expr) -> SampledField:
        evaluator = self._evaluator
        warn_if_narrow(evaluator, value, name)
        return SampledField(evaluator, name, value, evaluator.centre_sampler, evaluator.cells.place, _CURES.get(name))

    @cached_property
    def _cell_of_dof(self) -> Array:
        return np.argsort(dofs_of(self._evaluator.q.function_space(), self._basin.cells).ravel())

    def _mean_bed(self, t: float, parameters: Array) -> Array:
        bed = self._bed.at(t, parameters).mean(axis=1)
        return np.broadcast_to(bed, self._basin.cells.count)[self._cell_of_dof]


def _with_rivers_shared_out(
    rivers: list[tuple[River, Array]], members: int, fields: LinearFields, state: Array, indices: Array, times: Array
) -> LinearFields:
    """Return the fields with each river's discharge shared out to suit the water at the start of a substep.

    The state holds those of the fields' `members` that have the `indices`. `times` has the shares of the step at which
    the substep starts and ends for each.
    """

    def own(values: Array) -> Array:
        return values[..., indices] if values.shape[-1] > 1 else values

    outside = np.array(np.broadcast_to(fields["outside"], (2, fields["outside"].shape[1], members)))
    for river, whole in rivers:
        discharges, beds = own(whole), own(river.beds(fields["bed"]))
        greatest = np.maximum(*(between(discharges[0], discharges[-1], share) for share in times))
        depths = np.concatenate(state[:, 0, 0, river.cells], axis=1)[:, : len(indices)]
        shares = river.shares(greatest[0], between(beds[0], beds[-1], times[0]), depths)
        outside[:, river.chosen[:, None], indices] = discharges * shares
    return {**fields, "outside": outside}
