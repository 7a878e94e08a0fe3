"""A problem's data on its faces and cells, kept up to date with the time and with the user's edits."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
import ufl

from ...aliases import Array, Expr
from ...bounds import Interval, Keeps, by_variable, hull, joined_ranges
from ...fields.boundary import BoundaryValues, Inflow, Tagged
from ...fields.eddies.modes import EddyModes
from ...fields.evaluator import Evaluator
from ...fields.inputs import Inputs
from ...fields.releases.schedule import Releases
from ...fields.resolution.pulses import Pulses
from ...fields.series.timeline import Timeline
from ...fields.terms.coefficients import Diffusivity, weigh
from ...fields.terms.reactions import Reactions
from ...fields.terms.source import AssembledSource, SeparatedSource, Source
from ...mesh import internals
from ...mesh.cells import Cells
from ...mesh.faces import NEGLIGIBLE, Faces
from ...methods.method import Recipe
from ...methods.stability import Margins
from ...parallel import anywhere
from ...scheme.discretisation import Discretisation, Volumes
from ...scheme.fluxes.upwind import Upwind
from ...scheme.invariants import Invariants
from ...scheme.stencil import Stencil
from ...scheme.storage import Storage
from ...scheme.terms.diffusion import Diffusion
from ..engine import Engine
from ..slivers import find_sliver
from .flows import flow_of
from .plan import Plan

Given = TypeVar("Given")
Made = TypeVar("Made")
_SKEW = (
    "Some cells are so stretched and skewed that diffusion along them is too strong near a peak. "
    "Use rectangles there, or triangles with an aspect ratio under 30."
)


class Model(Discretisation, Engine):
    """The part of a law's engine that builds its discretisation, and follows its data."""

    time = 0.0
    _unchecked: Sequence[object] = ()

    def __init__(self, plan: Plan, cells: Cells, lanes: int) -> None:
        self.problem = problem = plan.problem
        self.request = plan.request
        self.varying = plan.varying
        self.law = problem.law
        self.limiter = problem.limiter
        self.ignores_divergence = problem.divergence == "ignore"
        self.margins = self.margins_of(plan.request.recipe) if plan.request.chooses_steps else Margins()
        timed = [*problem.expressions, *(value for _, value in problem.shared_data)]
        data = [*timed, ufl.as_ufl(problem.weight), *(each.diffusivity for each in problem.eddies)]
        rates = [each.value for each in problem.releases]
        self.calendar = self.timeline = Timeline(problem.time, data, plan.request.start, rates)
        self.set_time(0.0)

        self.cells = cells
        self.faces = Faces(cells)
        self.sliver = find_sliver(self.faces)
        evaluator = Evaluator(self.faces, problem.q, plan.varying, self.timeline)
        self.concerns = evaluator.concerns
        self.changes_volume = problem.has_tide
        weight = ufl.as_ufl(1 if self.changes_volume else problem.weight)  # a tide's is constant in each cell
        if weight != 1 or cells.is_curved:
            weigh(evaluator, weight, self.limiter.degree)
        self.volumes = Volumes(cells.volume)
        nothing: list[Tagged] = [[]] * len(self.law.variables)
        self.inflows = _shared(
            lambda each: Inflow(evaluator, each + problem.walls, "inflow"), problem.inflows or nothing
        )
        self.fixed = _shared(lambda each: BoundaryValues(evaluator, each, "fixed"), problem.fixed or nothing)
        self.faces.walls = np.unique(np.concatenate([each.walls for each in self.inflows]))
        self.stencil = Stencil(cells, np.any([each.is_given for each in self.inflows], axis=0))
        self.storage = Storage(problem.unknown.function_space(), cells, self.stencil.slots, lanes)
        self.bounds = by_variable(plan.request.bounds, self.storage.part_of)
        self.finite_bounds = np.clip(np.transpose(self.bounds), -1e300, 1e300)[..., None]  # so that 0 times it is 0

        self.flow = flow_of(self, plan, evaluator)
        self.flux = self.flow.flux
        self.has_own_drift = self.flow.has_own_drift
        self.numerical_flux = Upwind() if self.flux.is_linear and self.law.is_scalar else problem.numerical_flux
        self.face_data = np.empty((0, 0)) if self.law.is_scalar else self.law.face_data(self.faces.normals)
        self.is_crossed = not self.law.is_scalar and anywhere(cells.comm, len(self.faces.boundary))
        nodes = cells.corners if self.limiter.degree else 1
        self.sources = {v: _source(plan, v, evaluator, weight, nodes) for v in problem.sources}
        self.reactions = Reactions(evaluator, problem.reactions, weight, nodes) if problem.reactions else None
        self.has_sources = bool(self.sources or self.reactions)
        self.invariants: dict[int, Invariants] = {}  # of the variables that have a source or react
        self.diffusions = self._diffusions(evaluator, weight)
        self._distinct_diffusions = [*dict.fromkeys(self.diffusions.values())]
        self._diffusivities = [each.diffusivity for each in self._distinct_diffusions]

        self.modes = self.listed_modes = self.flux.modes + problem.source_modes
        self.eddies = []
        for each in problem.eddies:
            self.eddies.append(EddyModes(evaluator, each, self.flow.tide, self.modes, plan.request.members))
            self.modes += self.eddies[-1].count
        self.releases = Releases(evaluator, problem.releases) if problem.releases else None

        given = [*self.inflows * bool(problem.inflows), *self.fixed * bool(problem.fixed)]
        rates = [*self.sources.values(), self.reactions and self.reactions.part, *self._diffusivities]
        parts = *self.flow.parts, *given, *rates, *self.eddies, self.releases
        self._parts = [part for part in dict.fromkeys(parts) if part is not None]
        self.has_time = any(part.has_time for part in self._parts)
        self.changes_by_step = self.flow.changes_by_step or any(each.follows_time for each in self.eddies)
        self.follows_time = self.has_time or self.changes_by_step
        self.boundary_has_time = any(each.has_time for each in given)
        self.is_sampled = bool(self.reactions) or not all(
            each.is_quadratic for each in (self.flux, *self.sources.values())
        )
        self.is_linear = all(each.is_linear for each in (self.flux, *self.sources.values()))
        self.pulses = Pulses(timed, self.varying, plan.request.recipe.quadrature, self.concerns)
        self._first_coordinates = internals.data(problem.mesh.coordinates).copy()
        self._coordinate_edits = internals.edit_count(problem.mesh.coordinates)
        self._weight_inputs = Inputs(ufl.as_ufl(problem.weight), None)
        self._weight_inputs.note()
        self.take_up(self._parts)
        self.move_over(0.0, 0.0, 0.0)

    def foreseen_boundary_range(self, v: int) -> Interval:
        """Return the range of a variable's values on the boundary. A flow that can turn may bring in any of them."""
        inflow = self.inflows[v]
        may_turn = self.flow.changes_by_step or any(part.has_time for part in self.flow.parts)
        return hull(inflow.whole_range if may_turn else inflow.range, self.fixed[v].range)

    def opened(self, ranges: Array) -> Array:
        """[low or high, variable, member]. Without a maximum principle, values may go on to the user's bounds."""
        return ranges if self.limiter.has_maximum_principle else joined_ranges(ranges, self._open_ends)

    def margins_of(self, recipe: Recipe) -> Margins:
        return recipe.margins(self.limiter.stability)

    def set_time(self, t: float) -> None:
        """Set the user's Constant and Series, and leave the data as they are."""
        self.timeline.set(t)

    def refresh(self, t: float) -> bool:
        """As `move_to`, and take up the user's edits. Returns whether there were any."""
        coordinates = self.problem.mesh.coordinates
        edits = internals.edit_count(coordinates)
        touched = edits != self._coordinate_edits
        moved = touched and not np.array_equal(internals.data(coordinates), self._first_coordinates)
        if anywhere(self.cells.comm, moved or self._weight_inputs.have_changed()):
            what = "mesh has moved" if anywhere(self.cells.comm, moved) else "weight has changed"
            raise ValueError(f"The {what} since the stepper was made. Make a new stepper.")
        self._coordinate_edits = edits
        self.varying.look_for_edits(self.concerns)
        return self.move_to(t, look_for_edits=True)

    def move_to(self, t: float, look_for_edits: bool = False) -> bool:
        self.set_time(t)
        changed = list(self._unchecked)
        edited = False
        for part in self._parts:
            is_new, is_edited = part.refresh(t != self.time, look_for_edits)
            if is_new:
                self._unchecked = changed = [*changed, part]
            edited |= is_edited
        self.time = t
        if changed:
            self.take_up(changed)
        return edited

    def move_over(self, start: float, end: float, dt: float) -> None:
        """Take on the data that hold for a whole step between those times. Without a dt, those of that instant."""
        for each in self.eddies:
            each.enter(start, end)
        if self.releases:
            self.releases.enter(start, end, dt)
        self.volumes = self.flow.enter(start, end, dt)
        for diffusion in self._distinct_diffusions if (tide := self.flow.tide) else ():
            assert tide
            diffusion.set_depths(self.volumes.at(0.5), np.maximum(tide.at(start), tide.at(end)) > tide.film)
        if self.flow.changes_by_step:
            self.take_up([*self._unchecked, self.flux])

    def set_parameters(self, parameters: Array) -> None:
        self.varying.values = parameters
        for part in (self.flux, *self._diffusivities, *self.eddies, self.releases):
            if part:
                part.take_parameters()
        self.take_up(self._parts)

    def take_up(self, changed: Sequence[object]) -> None:
        """Bring what follows from those parts up to date."""
        self.version += 1
        self._unchecked = changed  # so that a refusal is repeated until the user mends the cause
        if self.flux in changed:
            crossed, self._enters = self.flux.crossings()
            if concern := self.flow.concern:
                self.concerns["removed"] = concern
            self.flow_keeps = Keeps.RANGE if self.ignores_divergence else self.flux.keeps
            self._fluxes_keep = [min(self.flow_keeps, each.keeps) for each in self.law.variables]
            self.keeps = [Keeps.NOTHING if v in self._sourced else each for v, each in enumerate(self._fluxes_keep)]
            self.is_crossed = self.is_crossed or anywhere(self.cells.comm, crossed.any())
            self.is_open = self.is_crossed or self.ignores_divergence or self.has_sources or bool(self.problem.fixed)
            if self.flux.is_linear and self.is_crossed:
                self._require_inflow(self._enters, "The velocity or the noise")
        if stale := [each for each in dict.fromkeys(self.inflows) if self.flux in changed or each in changed]:
            for inflow in stale:
                inflow.activate(self._enters)
            self.ghost_values = np.array(_shared(self._ghost_values, self.inflows))
        ranges = [hull(inflow.range, fixed.range) for inflow, fixed in zip(self.inflows, self.fixed, strict=True)]
        self.boundary_ranges = np.transpose(ranges)[..., None]  # [low or high, variable, 1]
        for diffusion in self._distinct_diffusions:
            diffusion.update(new_values=diffusion.fixed in changed)
            if diffusion.is_too_skew:
                self.concerns["skew"] = _SKEW
        for v in self._sourced:
            source, keeps = self.sources.get(v), self._fluxes_keep[v]
            if v not in self.invariants or source in changed or self.invariants[v].flux_keeps != keeps:
                has_releases = any(each.part == v for each in self.problem.releases)
                self.invariants[v] = Invariants(source, has_releases, keeps, self.bounds[v], v in self.problem.signed)
        if not self.limiter.has_maximum_principle:
            ends = [self._open_end(v, side) for side, v in np.ndindex(2, len(self.bounds))]
            self._open_ends = np.reshape(ends, (2, -1, 1))
        self._unchecked = []

    def _open_end(self, v: int, side: int) -> float:
        """That of the user's bounds, unless values out there would lose what the data keep: then an empty end."""
        end = self.bounds[v][side]
        if not np.isfinite(end) or (v in self.invariants and self.invariants[v].culprit(side, end)):
            return (np.inf, -np.inf)[side]
        return max(end, 0) if not side and self.keeps[v] == Keeps.POSITIVITY else end

    def cover(self, ranges: Array) -> None:
        self.flux.cover(ranges[0].min(), ranges[1].max())
        self.take_up([self.flux])

    def check_members(self, state: Array, ranges: Array) -> None:
        """Refuse members that the flux or the boundary cannot take."""
        low, high = ranges[0].min(), ranges[1].max()
        self.flux.require_defined(ranges)
        self.cover(ranges)
        for v, source in self.sources.items():
            source.require_finite(ranges[0, v].min(), ranges[1, v].max())
        if self.flux.is_linear or not self.is_crossed:
            return
        # Where a nonlinear flux points in depends on q, so look at the values that the boundary has now.
        flux = self.flux
        cell, _ = self.faces.cell_and_face(self.faces.boundary)
        means = np.vstack([self.storage.member(state, member)[0][:, cell] for member in range(ranges.shape[2])])
        for mode, name in enumerate(flux.names):
            small = NEGLIGIBLE * self.faces.largest(np.nan_to_num(flux.speeds(mode, low, high), posinf=0, neginf=0))
            ends = (partial(flux.at, {mode: 1}, u, 1, self.faces.boundary) for u in (means.min(0), means.max(0)))
            speeds = np.array([speed for at_end in ends for speed in flux.for_each_member(at_end)])
            self._require_inflow((np.abs(speeds) if mode else -speeds).max(axis=0) > small, name)

    def whose(self, v: int) -> str:
        """For a message that would name nothing if there were one variable."""
        return f" of {self.law.variables[v].name}" * (len(self.law.variables) > 1)

    @property
    def _sourced(self) -> list[int]:
        return [*self.sources, *(self.reactions.variables if self.reactions else ())]

    def _require_inflow(self, enters: Array, name: str) -> None:
        for inflow in (distinct := dict.fromkeys(self.inflows)):
            inflow.require(enters, name, self.whose(self.inflows.index(inflow)) * (len(distinct) > 1))

    def _ghost_values(self, inflow: Inflow) -> Array:
        is_its = inflow.is_given[self.stencil.ghost_face, self.stencil.ghost_cell]
        values = np.zeros((self.storage.components, is_its.sum()))
        values[0] = inflow.values.mean(axis=0)
        if self.storage.degree:
            corners = 1 + self.cells.reference.ends[:, self.stencil.ghost_face[is_its]]
            np.put_along_axis(values, corners, inflow.values - values[0], axis=0)
        ghosts = np.full((len(values), len(is_its)), np.nan)
        ghosts[:, is_its] = np.where(inflow.is_active, values, np.nan)
        return ghosts

    def _diffusions(self, evaluator: Evaluator, weight: Expr) -> dict[int, Diffusion]:
        given = self.problem.diffusions
        has_tensor = any(each.ufl_shape for each in given.values())
        has_fixed = anywhere(self.cells.comm, any(self.fixed[v].is_given.any() for v in given))
        made: dict[object, Diffusion] = {}
        for v, kappa in given.items():
            if (kappa, self.fixed[v]) not in made:
                diffusivity = Diffusivity(evaluator, kappa, weight, f"The diffusivity{self.whose(v)}")
                options = self.limiter.degree, has_tensor, has_fixed
                made[kappa, self.fixed[v]] = Diffusion(self.stencil, diffusivity, self.fixed[v], *options)
        return {v: made[kappa, self.fixed[v]] for v, kappa in given.items()}


def _shared(make: Callable[[Given], Made], given: Sequence[Given]) -> list[Made]:
    """Variables that are given one object share what is made of it."""
    made = {key: make(each) for key, each in {id(each): each for each in given}.items()}
    return [made[id(each)] for each in given]


def _source(plan: Plan, v: int, evaluator: Evaluator, weight: Expr, nodes: int) -> Source:
    if (separation := plan.sources[v]) and not plan.reason:
        return SeparatedSource(evaluator, plan.problem.sources[v], weight, nodes, separation)
    return AssembledSource(evaluator, plan.problem.sources[v], weight, nodes, separation)
