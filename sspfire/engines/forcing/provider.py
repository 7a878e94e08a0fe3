"""The one provider of a step's data, whatever their dependence on time.

Data follow the time in three ways, and only this package knows which. Most are found anew at the time of each stage.
A tide, a file's current, eddies and releases hold for a whole step. A balance system's fields are linear through it.
"""

from collections.abc import Sequence

import numpy as np
import ufl

from ...aliases import Array, Expr
from ...bounds import Keeps, by_variable, joined_ranges
from ...fields.eddies.modes import EddyModes
from ...fields.evaluator import Evaluator
from ...fields.expressions import evaluate
from ...fields.inputs import EditWatcher
from ...fields.resolution.pulses import StepCutter
from ...fields.series.timeline import crowded_times, with_held_records
from ...fields.terms.vertical import VerticalField
from ...mesh import internals
from ...parallel import anywhere
from ...scheme.discretisation import Discretisation, FlowData, StageData, StepData
from ...scheme.invariants import Invariants
from ..step import Batch
from .plan import Plan
from .releases import Dose, Dosing
from .system_data import SystemData

_SKEW = (
    "Some cells are so stretched and skewed that diffusion along them is too strong near a peak. "
    "Use rectangles there, or triangles with an aspect ratio under 30."
)


class Forcing:
    """Gives each step and each stage its data. It alone sets the user's `time` and Series.

    What it hands out never changes. `latest` is the StageData that it has made last, for the time `time`.
    """

    latest: StageData
    time = 0.0
    version = 0  # counts the changes to the data that a plain step relies on
    _unchecked: Sequence[object] = ()  # parts whose change was refused, which is repeated until the user mends it

    def __init__(self, plan: Plan, evaluator: Evaluator, own: SystemData, scheme: Discretisation) -> None:
        self.problem = problem = plan.problem
        self.request = request = plan.request
        self.varying = plan.varying
        self.timeline = evaluator.timeline
        self.concerns = evaluator.concerns
        self.own = own
        self.scheme = scheme
        self.bounds = by_variable(request.bounds, scheme.storage.part_of)

        self._diffusions = [*dict.fromkeys(scheme.diffusions.values())]
        self._dosing = Dosing(scheme, self.timeline) if scheme.releases else None
        self._released = {int(each.part) for each in problem.releases if not each.may_be_negative}
        self._sourced = sorted(
            {*scheme.sources, *(scheme.reactions.variables if scheme.reactions else ()), *self._released}
        )
        self._invariants: dict[int, Invariants] = {}
        self._by_parameters = [
            scheme.flux,
            *(each.diffusivity for each in self._diffusions),
            *scheme.eddies,
            scheme.releases,
            *(scheme.vertical.parts if scheme.vertical else ()),
        ]
        sources = [*scheme.sources.values(), scheme.reactions.part if scheme.reactions else None]
        self._parts = [*dict.fromkeys(filter(None, [*self.own.parts, *sources, *self._by_parameters]))]
        self.has_sources = bool(self._sourced)
        self.has_timed_sources = any(each.has_time for each in filter(None, sources))
        self.has_time = any(part.has_time for part in self._parts)  # whether the stages of one step have other data
        held: list[EddyModes | VerticalField] = [*scheme.eddies, *(scheme.vertical.parts if scheme.vertical else ())]
        self.changes_by_step = self.own.changes_by_step or any(each.follows_time for each in held)

        pulses = StepCutter(problem.timed_data, self.varying, request.tableaux.quadrature, self.concerns)
        self._pulses = pulses if pulses.has_signals else None
        self._coordinates = problem.mesh.coordinates
        self._first_coordinates = internals.data(self._coordinates).copy()
        self._coordinate_edits = internals.edit_count(self._coordinates)
        self._weight_inputs = EditWatcher(ufl.as_ufl(problem.weight), None)
        self._weight_inputs.note()
        self.take_up(self._parts)
        self.hold_over(0.0, 0.0, 0.0)

    @property
    def own_parameters(self) -> Array:
        """The parameters [constant, member] of this rank's members."""
        return self.varying.values[:, self.request.first_member :][:, : self.request.members]

    # What a step asks for

    def for_step(self, batch: Batch) -> tuple[StepData | None, list[Dose]]:
        """Return the data of a step that differ between its members, and the masses that are released at its start."""
        self.timeline.read_ahead(batch.ends[1])
        self.hold_over(*batch.ends, batch.dt)
        data = self.own.for_members(self.scheme, batch)
        if not self._dosing:
            return data, []
        if data:
            data = data._replace(fields={**data.fields, **self._dosing.rates(batch)})
        return data, self._dosing.masses(batch, self.latest.flow.volumes.start)

    def for_stage(self, t: float) -> StageData:
        """Return the data of a stage at the time t, within the step that was asked for last."""
        if self.has_time and t != self.time:
            self.move_to(t)
        return self.latest

    def by_member(self, expressions: Sequence[Expr], parameters: Array) -> Array:
        """Return the values [expression, member] of some expressions in Constants, at the time of the latest stage."""
        values = np.empty((len(expressions), parameters.shape[1]))
        for row, expression in zip(values, expressions, strict=True):
            row[:] = evaluate(expression, self.varying.given(parameters))
        return values

    def diffusivities(self, parameters: Array) -> Array:
        """Return the gain of the diffusivity as [variable, member], at the time of the latest stage."""
        gains = np.zeros((self.scheme.storage.variables, parameters.shape[1]))
        for v, diffusion in self.scheme.diffusions.items():
            gains[v] = diffusion.diffusivity.gains(parameters)
        return gains

    def opened(self, ranges: Array) -> Array:
        """Return ranges[low or high, variable, member], widened to the user's bounds if a limiter keeps only those."""
        return ranges if self.scheme.limiter.has_maximum_principle else joined_ranges(ranges, self._open_ends)

    def require(self, start: float, end: float) -> None:
        """Refuse a run between those times that the data do not cover."""
        for part in filter(None, [self.timeline, self.own.tide, self.scheme.releases]):
            part.require(start, end)

    def cuts(self, t: float, dt: float, full_dt: float, gap: float) -> Array | None:
        switches = self._pulses.cuts(t, dt, full_dt, gap) if self._pulses else None
        switches = with_held_records(switches, self.timeline.tracks, t, dt, gap)
        has_noise = self.scheme.listed_modes or self.scheme.eddies
        return self.own.cuts(switches, t, dt, gap, self.request.is_stratonovich or not has_noise)

    def events(self, start: float, end: float, dt: float) -> list[float]:
        of_releases = self.scheme.releases.events(start, end, dt) if self.scheme.releases else []
        return crowded_times(self.timeline.tracks, start, end, dt) + of_releases

    # Following the time, the user's edits and the parameters

    def refresh(self, t: float) -> bool:
        """Move to the time t, take up the user's edits, and return whether there were any."""
        edits, comm = internals.edit_count(self._coordinates), self.scheme.cells.comm
        is_touched = edits != self._coordinate_edits
        has_moved = is_touched and not np.array_equal(internals.data(self._coordinates), self._first_coordinates)
        if anywhere(comm, has_moved or self._weight_inputs.have_changed()):
            what = "mesh has moved" if anywhere(comm, has_moved) else "weight has changed"
            raise ValueError(f"The {what} since the stepper was made. Make a new stepper.")
        self._coordinate_edits = edits
        self.varying.look_for_edits(self.concerns)
        return any([self.move_to(t, look_for_edits=True), self.own.take_edits()])

    def move_to(self, t: float, look_for_edits: bool = False) -> bool:
        """Find the data at the time t, and return whether the user has changed any."""
        self.timeline.set(t)
        changed = list(self._unchecked)
        was_edited = False
        for part in self._parts:
            is_new, is_edited = part.refresh(t != self.time, look_for_edits)
            if is_new:
                self._unchecked = changed = [*changed, part]
            was_edited |= is_edited
        self.time = t
        if changed:
            self.take_up(changed)
        return was_edited

    def hold_over(self, start: float, end: float, dt: float) -> None:
        """Find the data that hold for a whole step between those times. Without a dt, find those of that instant."""
        scheme = self.scheme
        for each in scheme.eddies:
            each.enter(start, end)
        if self._dosing:
            self._dosing.enter(start, end, dt)
        changed = self.own.enter(start, end, dt)
        volumes = scheme.cells.volume
        if tide := self.own.tide:
            first, last = tide.at(start), tide.at(end)
            volumes = first + 0.5 * (last - first)
            for diffusion in self._diffusions:
                diffusion.set_depths(volumes, np.maximum(first, last) > tide.film)
        if scheme.vertical:
            scheme.vertical.enter((start + end) / 2, volumes)
        if changed:
            self.take_up([*self._unchecked, *changed])
        elif scheme.eddies or scheme.releases:
            self.latest = self._stage_data(self.latest.flow)

    def set_parameters(self, parameters: Array) -> None:
        self.varying.values = parameters
        for part in filter(None, self._by_parameters):
            part.take_parameters()
        self.take_up(self._parts)

    def cover(self, ranges: Array) -> None:
        """Get ready for members with those ranges, since a flux that is known by its samples must be probed there."""
        if flux := self.scheme.flux:
            flux.cover(ranges[0].min(), ranges[1].max())
            self.take_up([flux])

    def check_members(self, state: Array, ranges: Array) -> None:
        """Refuse new members that the flux, the sources or the boundary cannot take."""
        self.own.check_ranges(ranges)
        self.cover(ranges)
        for v, source in self.scheme.sources.items():
            source.require_finite(ranges[0, v].min(), ranges[1, v].max())
        self.own.check_members(state, ranges)

    def take_up(self, changed: Sequence[object]) -> None:
        """Make the StageData anew, with whatever follows from the parts that have changed."""
        self.version += 1
        self._unchecked = changed
        flow = self.own.flow_data(changed)
        for diffusion in self._diffusions:
            diffusion.update(new_values=diffusion.fixed in changed)
            if diffusion.is_too_skew:
                self.concerns["skew"] = _SKEW
        for v in self._sourced:
            source, keeps = self.scheme.sources.get(v), min(flow.keeps, self.scheme.system.variables[v].keeps)
            if v not in self._invariants or source in changed or self._invariants[v].flux_keeps != keeps:
                is_signed = v in self.problem.signed
                self._invariants[v] = Invariants(source, v in self._released, keeps, self.bounds[v], is_signed)
        self.latest = self._stage_data(flow)
        if not self.scheme.limiter.has_maximum_principle:
            ends = [self._open_end(v, side) for side, v in np.ndindex(2, len(self.bounds))]
            self._open_ends = np.reshape(ends, (2, -1, 1))
        self._unchecked = []

    def _stage_data(self, flow: FlowData) -> StageData:
        scheme, reactions = self.scheme, self.scheme.reactions
        variables = enumerate(scheme.system.variables)
        source_terms = [each for source in scheme.sources.values() for each in source.terms]
        return StageData(
            flow=flow,
            keeps=[Keeps.NOTHING if v in self._sourced else min(flow.keeps, each.keeps) for v, each in variables],
            invariants=dict(self._invariants),
            source_gains=[each.gain for each in source_terms],
            source_coefficients=[each.coefficients for each in source_terms],
            reaction_gains=reactions.gains if reactions else [],
            reaction_coefficients=reactions.coefficients if reactions else [],
            diffusion_tables=[table for each in self._diffusions for table in each.tables.values()],
            diffusion_rates={v: each.rates for v, each in scheme.diffusions.items()},
            release_tables=self._dosing.tables if self._dosing else [],
            eddy_amplitudes=[each.amplitude for each in scheme.eddies],
        )

    def _open_end(self, v: int, side: int) -> float:
        """Return an end of the user's bounds, or an empty end if values out there would lose what the data keep."""
        end = self.bounds[v][side]
        if not np.isfinite(end) or (v in self._invariants and self._invariants[v].culprit(side, end)):
            return (np.inf, -np.inf)[side]
        return max(end, 0) if not side and self.latest.keeps[v] == Keeps.POSITIVITY else end
