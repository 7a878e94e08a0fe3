"""Shallow water on one stepper's mesh and clock: its scheme and its data, and how a step takes those on."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...aliases import Array, Function
from ...bounds import EVERYTHING, Keeps, by_variable
from ...fields.evaluator import Evaluator
from ...fields.inputs import Varying
from ...fields.resolution.pulses import Pulses
from ...fields.series.timeline import Timeline, record_times
from ...kernels.algebra import Algebra
from ...mesh import internals
from ...mesh.cells import Cells
from ...parallel import anywhere, exact_sum, gather
from ...scheme.invariants import Invariants
from ...scheme.water import FIRST_TRACER, Forcing, WaterScheme
from ..engine import Engine, Request
from ..slivers import find_sliver
from ..step import Batch
from .data.forcing import WaterData
from .data.river import River
from .observing import conventions
from .problem import WaterProblem
from .store import WaterStore
from .tracers import Dose, TracerTerms

_OF_A_CELL, _OF_THE_DEPTH, _THICKEST = 1e-4, 1e-3, 1e-3  # the default of `dry` is the least of these
_FILM = 1e-5  # By default, films keep their momentum down to this depth, at which a drizzle runs off a pavement.


class Entered(NamedTuple):
    """What holds for some members through one step, however it is divided."""

    forcing: Forcing
    entering: Array  # [low or high, variable, member]: the tracers' values in rain and behind the boundary
    doses: list[Dose]  # in unit time
    rivers: list[tuple[River, Array]]  # those whose shares follow the water, each with its whole discharge
    members: int


class WaterModel(Engine):
    """The part of shallow water's engine that builds its scheme, and follows its data."""

    is_law = True
    breach = "had a CFL number of {:.3g}, where the limit is 1,"
    store: WaterStore
    entered: Entered

    def __init__(self, problem: WaterProblem, request: Request, cells: Cells, lanes: int, width: int | None) -> None:
        """With the `width` of a vector, compiled loops measure the members."""
        self.problem = problem
        self.request = request
        q = problem.unknown
        self.varying = Varying(request.constants, request.parameters, problem.time)
        amounts = [each.value for each in problem.releases]
        self.varying.require_in([*problem.expressions, *amounts])
        self.calendar = self.timeline = Timeline(problem.time, problem.expressions, request.start, amounts)
        self.set_time(0.0)
        self.scheme = scheme = WaterScheme(q.function_space(), cells, lanes, problem.g, *thin_depths(problem, cells, q))
        self.sliver = find_sliver(scheme.faces)
        self.store = WaterStore(scheme, q, Algebra(scheme.storage, width) if width else None)
        self.bounds = by_variable(_checked(request), scheme.storage.part_of)
        evaluator = Evaluator(scheme.faces, problem.scalar, self.varying, self.timeline)
        self.concerns = evaluator.concerns
        self.conventions = conventions(self.store.variables[0], problem.g)
        first = self.store.unknown.get()[scheme.storage.dofs[0]]
        self.data = WaterData(scheme, evaluator, problem, first, request.members)
        self.margins = request.recipe.margins(None)
        self.terms = terms = TracerTerms(scheme, evaluator, problem, self.margins)
        self.modes = self.data.noise.count
        self.work = 8 * scheme.faces.count * bool(self.modes)
        released = {int(each.part) for each in problem.releases}
        sourced = released | {*(terms.reactions.variables if terms.reactions else ())}
        self.invariants = {
            v: Invariants(None, v in released, Keeps.RANGE, self.bounds[v], False) for v in sorted(sourced)
        }
        tracers = range(FIRST_TRACER, scheme.storage.variables)
        self.keeps = [Keeps.POSITIVITY, Keeps.NOTHING, Keeps.NOTHING]
        self.keeps += [Keeps.NOTHING if v in sourced else Keeps.RANGE for v in tracers]
        self.has_sources = bool(sourced)
        self.is_open = self.data.boundary.is_crossed or problem.rain is not None or self.has_sources
        self.has_time = terms.has_time
        self.follows_time = self.has_time or any(each.has_time for each in self.data.all)
        self._pulses = Pulses(problem.expressions, self.varying, request.recipe.quadrature, self.concerns)
        self._coordinates = internals.data(problem.mesh.coordinates).copy()

    @property
    def own_parameters(self) -> Array:
        """Of this rank's members."""
        return self.varying.values[:, self.request.first_member :][:, : self.request.members]

    @property
    def serves_substeps(self) -> bool:
        return True

    def set_time(self, t: float) -> None:
        self.timeline.set(t)

    def set_parameters(self, parameters: Array) -> None:
        self.varying.values = parameters
        diffusivities = (each.diffusivity for each in self.terms.diffusions.values())
        for part in filter(None, [*diffusivities, *self.data.noise.eddies, self.terms.releases]):
            part.take_parameters()

    def refresh(self, t: float) -> bool:
        moved = not np.array_equal(internals.data(self.problem.mesh.coordinates), self._coordinates)
        if anywhere(self.scheme.cells.comm, moved):
            raise ValueError("The mesh has moved since the stepper was made. Make a new stepper.")
        self.varying.look_for_edits(self.concerns)
        edits = [self.terms.move_to(t, look_for_edits=True), self.data.take_edits()]
        return any([*edits, *(each.refresh(False, True)[1] for each in self.data.noise.eddies)])

    def require_data(self, start: float, end: float) -> None:
        for part in filter(None, [self.timeline, self.terms.releases]):
            part.require(start, end)

    def cuts(self, t: float, dt: float, full_dt: float, gap: float) -> Array | None:
        """At every record, where the data switch, and wherever else they are not straight."""
        may_cut = self.request.is_stratonovich or not self.modes
        switches = self._pulses.cuts(t, dt, full_dt, gap)
        records = record_times(self.timeline.tracks, t + 4 * gap, t + dt - 4 * gap) if may_cut else []
        times = np.sort([*([t, t + dt] if switches is None else switches), *records])
        times = np.append(times[:-1][np.diff(times) > 4 * gap], t + dt)
        if may_cut:
            times = np.sort(
                [*times, *(each for piece in pairwise(times) for each in self.data.straight_pieces(*piece, gap))]
            )
        return None if switches is None and len(times) <= 2 else times

    def events(self, start: float, end: float, dt: float) -> list[float]:
        return self.terms.releases.events(start, end, dt) if self.terms.releases else []

    def enter(self, batch: Batch) -> Batch:
        masses, rates = self.terms.doses(batch.ends, batch.state, batch.parameters)
        self.take_on(batch, rates)
        batch = replace(batch, indices=np.arange(members := len(batch.dS)))
        if not masses:
            return batch
        storage = self.scheme.storage
        state = self.store.take(batch.state, np.arange(members))
        released = np.zeros(batch.ranges.shape[1:])
        for v, cells, amounts in masses:
            released[v] += gather(storage.cells.comm, storage.cells.area[cells] @ amounts).sum(axis=0)
            for member in range(members):
                q = storage.member(state, member)[0]
                q[v, cells] += amounts[:, member] / np.maximum(q[0, cells], self.scheme.dry)
        ranges = self.store.reached(state, batch.ranges, self.store.measure(state, members, batch.t))
        return replace(batch, state=state, ranges=ranges, released=released)

    def take_on(self, batch: Batch, doses: list[Dose]) -> None:
        """The data of a step, for the batch's members."""
        ends = batch.t, batch.t + batch.span
        forcing = self.data.forcing(ends, batch.state, batch.dS, batch.parameters)
        entering = np.full(batch.ranges.shape, np.reshape([np.inf, -np.inf], (2, 1, 1)))
        for v, values in enumerate(forcing.inflow, FIRST_TRACER):
            low, high = self.data.boundary.span(values)
            entering[:, v] = (low, high) if forcing.rain is None else (np.minimum(low, 0), np.maximum(high, 0))
        uneven = (each for each in self.data.boundary.rivers if each.has_uneven_bed(forcing.bed))
        rivers = [(each, each.discharge.between(*ends, batch.parameters)) for each in uneven]
        self.entered = Entered(forcing, entering, doses, rivers, len(batch.dS))


def thin_depths(problem: WaterProblem, cells: Cells, q: Function) -> tuple[float, float]:
    """Return the depth up to which ground counts as dry, and that up to which water holds no momentum."""
    if problem.dry:
        return problem.dry, problem.dry
    dry = _usual_dry(cells, q)
    return dry, min(dry, _FILM)


def _usual_dry(cells: Cells, q: Function) -> float:
    """A ten-thousandth of a cell's width, but no more than a thousandth of the greatest depth, or a millimetre."""
    area, count = exact_sum(cells.comm, np.column_stack([cells.area[: cells.owned], np.ones(cells.owned)]))
    deepest = gather(cells.comm, np.nan_to_num(internals.data(q.subfunctions[0])).max(initial=0)).max()
    return float(min(_OF_A_CELL * np.sqrt(area / count), _OF_THE_DEPTH * (deepest or np.inf), _THICKEST))


def _checked(request: Request) -> list[tuple[float, float]]:
    if request.substeps == "local":
        raise ValueError(
            'ShallowWater has no substeps="local": its waves speed up within a step, so no cell\'s count can be proved '
            'beforehand. Use substeps="auto".'
        )
    if len(request.bounds) == 1 and request.bounds[0] != EVERYTHING:
        raise ValueError(
            "For ShallowWater, bounds must be a list with an entry for each part, such as [None, None, (0, 1)] for a "
            "tracer. The depth needs none to stay at zero or more."
        )
    return request.bounds
