"""A problem's data on its faces and cells, kept up to date with the time and with the user's edits."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import ufl

from ...aliases import Array
from ...bounds import Property
from ...fields.boundary import BoundaryValues, Inflow
from ...fields.evaluator import Evaluator
from ...fields.expressions import Inputs, at_value
from ...fields.resolution.narrow import warn_if_flow_is_narrow
from ...fields.resolution.pulses import Pulses
from ...fields.separate import Separation
from ...fields.terms.assembled_flux import AssembledFlux
from ...fields.terms.diffusivity import Diffusivity
from ...fields.terms.flux import Flux
from ...fields.terms.separated_flux import FaceTerm, SeparatedFlux, field_terms, stream_terms
from ...fields.terms.source import AssembledSource, SeparatedSource, Source, SourceSpec
from ...fields.terms.weight import weigh
from ...inversion.flow import Flow
from ...mesh import internals
from ...mesh.cells import Cells
from ...mesh.faces import NEGLIGIBLE, Faces
from ...methods.method import Recipe
from ...methods.stability import Margins
from ...parallel import anywhere
from ...scheme.diffusion import Diffusion
from ...scheme.invariants import Invariants
from ...scheme.stencil import Stencil
from ...scheme.storage import Storage
from .plan import Plan

_MUCH_REMOVED = 0.2  # of the velocity
_SKEW = (
    "Some cells are so stretched and skewed that diffusion along them is too strong near a peak. "
    "Use rectangles there, or triangles with an aspect ratio under 30."
)


class Model:
    version = 0  # counts the changes to its data
    keeps: Property  # by the fluxes and the diffusion
    _unchecked: Sequence[object] = ()
    invariants: Invariants | None = None  # of the sources

    def __init__(self, plan: Plan, cells: Cells, lanes: int) -> None:
        self.problem = problem = plan.problem
        self.limiter, self.varying, self.bounds = problem.scheme.limiter, plan.varying, plan.bounds
        self.time, self.is_crossed, self.ignores_divergence = 0.0, False, problem.divergence == "ignore"
        self.set_time(0.0)
        self.cells = cells
        self.faces = Faces(self.cells)
        evaluator, space, weight = Evaluator(self.faces), problem.q.function_space(), ufl.as_ufl(problem.weight)
        self.concerns, self.chooses_steps = evaluator.concerns, plan.chooses_steps
        self.margins = self.margins_of(plan.recipe) if plan.chooses_steps else Margins()
        if weight != 1 or self.cells.is_curved:
            weigh(evaluator, weight, self.limiter.degree)
        self.inflow = Inflow(evaluator, problem.inflow + problem.walls, problem.time, "inflow")
        self.fixed = BoundaryValues(evaluator, problem.fixed, problem.time, "fixed")
        self.faces.walls = self.inflow.walls
        self.flux, self.source = _flux(plan, evaluator), _source(plan, evaluator)
        self.stencil = Stencil(self.cells, self.inflow.is_given)
        self.storage = Storage(space, self.cells, self.stencil.slots, lanes)
        self.flow = (
            Flow(self.faces, self.storage, problem.inversion, space, problem.time) if problem.inversion else None
        )
        self.diffusion, diffusivity = None, None
        if problem.diffusion is not None:
            diffusivity = Diffusivity(evaluator, problem.q, problem.diffusion, weight, problem.time, self.varying)
            self.diffusion = Diffusion(self.stencil, diffusivity, self.fixed, self.limiter.degree)
        self.modes = self.flux.modes + (self.source.modes if self.source else 0)
        given = self.inflow if problem.inflow else None, self.fixed if problem.fixed else None
        self._parts = [part for part in (self.flux, *given, self.source, diffusivity, self.flow) if part is not None]
        self.has_time = any(part.has_time for part in self._parts)
        self.boundary_has_time = self.inflow.has_time or self.fixed.has_time
        self.is_sampled = not (self.flux.is_quadratic and (not self.source or self.source.is_quadratic))
        timed = [*problem.expressions, *(value for _, _, value in problem.inflow + problem.fixed)]
        timed += [problem.inversion.background] if self.flow and self.flow.has_time and problem.inversion else []
        self.pulses = Pulses(timed, problem.time, self.varying, plan.recipe.quadrature, self.concerns)
        if problem.fluxes:
            drift = at_value(problem.fluxes[0], problem.q, 1.0)
            warn_if_flow_is_narrow(evaluator, drift, problem.names[0], any(self.inflow.is_refined))
        self._first_coordinates = internals.data(problem.mesh.coordinates).copy()
        self._coordinate_edits = internals.edit_count(problem.mesh.coordinates)
        self._weight_inputs = Inputs(weight, None)
        self._weight_inputs.note()
        self.take_up(self._parts)

    @property
    def is_open(self) -> bool:
        """Whether mass may come and go."""
        return self.is_crossed or self.ignores_divergence or bool(self.source or self.problem.fixed)

    @property
    def boundary_range(self) -> tuple[float, float]:
        return min(self.inflow.range[0], self.fixed.range[0]), max(self.inflow.range[1], self.fixed.range[1])

    def margins_of(self, recipe: Recipe) -> Margins:
        return recipe.margins if self.limiter.degree else recipe.margins._replace(transport=1.0)

    def set_time(self, t: float) -> None:
        """Set the user's Constant, and leave the data as they are."""
        if self.problem.time is not None:
            internals.set_data(self.problem.time, t)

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
        changed, edited = list(self._unchecked), False
        for part in self._parts:
            is_new, is_edited = part.refresh(t != self.time, look_for_edits)
            if is_new:
                self._unchecked = changed = [*changed, part]
            edited |= is_edited
        self.time = t
        if changed:
            self.take_up(changed)
        return edited

    def set_parameters(self, parameters: Array) -> None:
        self.varying.values = parameters
        for part in (self.flux, self.diffusion.diffusivity if self.diffusion else None):
            if part:
                part.take_parameters()
        self.take_up(self._parts)

    def take_up(self, changed: Sequence[object]) -> None:
        """Bring what follows from those parts up to date."""
        self.version += 1
        self._unchecked = changed  # so that a refusal is repeated until the user mends the cause
        if self.flux in changed:
            crossed, self._enters = self.flux.crossings()
            if (removed := self.flux.removed[0]) > _MUCH_REMOVED:
                self.concerns["removed"] = (
                    f"Removing the divergence has changed the velocity by {removed:.0%}, so it is another flow. If the "
                    'depth explains the divergence, give it as weight. If not, use divergence="keep" or "ignore".'
                )
            self.keeps = "range" if self.ignores_divergence else self.flux.keeps
            self.is_crossed = self.is_crossed or anywhere(self.cells.comm, crossed.any())
            if self.flux.is_linear and self.is_crossed:
                self.inflow.require(self._enters, "The velocity or the noise")
        if self.flux in changed or self.inflow in changed:
            self.inflow.activate(self._enters)
        if self.diffusion:
            self.diffusion.update(new_values=self.fixed in changed)
            if self.diffusion.is_too_skew:
                self.concerns["skew"] = _SKEW
        if self.source and (self.source in changed or not self.invariants or self.invariants.flux_keeps != self.keeps):
            self.invariants = Invariants(self.source, self.keeps, self.bounds)
        self._unchecked = []

    def cover(self, ranges: Array) -> None:
        self.flux.cover(ranges[0].min(), ranges[1].max())
        self.take_up([self.flux])

    def admit(self, state: Array, ranges: Array) -> None:
        """Refuse members that the flux or the boundary cannot take."""
        low, high = ranges[0].min(), ranges[1].max()
        self.flux.require_defined(ranges)
        self.cover(ranges)
        if self.source:
            self.source.require_finite(low, high)
        if self.flux.is_linear or not self.is_crossed:
            return
        # Where a nonlinear flux points in depends on q, so look at the values that the boundary has now.
        faces, flux = self.faces, self.flux
        cell, _ = faces.cell_and_face(faces.boundary)
        means = np.array([self.storage.member(state, member)[0, cell] for member in range(ranges.shape[1])])
        for mode, name in enumerate(flux.names):
            small = NEGLIGIBLE * faces.largest(np.nan_to_num(flux.speeds(mode, low, high), posinf=0, neginf=0))
            ends = (partial(flux.at, {mode: 1}, u, 1, faces.boundary) for u in (means.min(0), means.max(0)))
            speeds = np.array([speed for at_end in ends for speed in flux.for_each_member(at_end)])
            self.inflow.require((np.abs(speeds) if mode else -speeds).max(axis=0) > small, name)

    def surround(self, state: Array) -> None:
        """Fill the halo and the ghosts."""
        self.storage.exchange(state)
        stencil, inflow = self.stencil, self.inflow
        if len(stencil.ghost_cell):
            ghosts, ends = np.arange(self.cells.count, stencil.slots), self.cells.reference.ends[:, stencil.ghost_face]
            active, mean = inflow.is_active[:, None], inflow.values.mean(axis=0)
            state[:, 0, ghosts] = np.where(active, mean[:, None], state[:, 0, stencil.ghost_cell])
            for end in range(len(ends) * self.storage.degree):
                inner = state[:, 1 + ends[end], stencil.ghost_cell]
                state[:, 1 + ends[end], ghosts] = np.where(active, (inflow.values[end] - mean)[:, None], inner)


def _flux(plan: Plan, evaluator: Evaluator) -> Flux:
    problem, separation = plan.problem, plan.flux
    names, time, treatment = problem.names, problem.time, problem.divergence or "keep"
    if not separation:
        return AssembledFlux(evaluator, names, problem.q, problem.fluxes, time, plan.varying)

    def separated(separation: Separation, terms: list[FaceTerm]) -> SeparatedFlux:
        return SeparatedFlux(evaluator.faces, names, separation, terms, time, plan.varying)

    if problem.inversion:
        return separated(separation, stream_terms(evaluator, separation, names, time))
    if apart := plan.flux_apart_from_time():
        # Its pieces may diverge, or cross a wall or a seam, where their sum does not.
        with suppress(ValueError):
            flux = separated(apart, field_terms(evaluator, apart, names, time, "keep"))
            crosses = any(term.integral[evaluator.faces.boundary].any() for term in flux.terms)
            if flux.keeps == "range" and not anywhere(evaluator.faces.cells.comm, crosses):
                for term in flux.terms:  # an edit may give a piece a divergence
                    term.integrate.treatment = treatment
                return flux
    return separated(separation, field_terms(evaluator, separation, names, time, treatment))


def _source(plan: Plan, evaluator: Evaluator) -> Source | None:
    problem = plan.problem
    if not problem.sources:
        return None
    nodes = evaluator.faces.cells.corners if problem.scheme.limiter.degree else 1
    spec = SourceSpec(problem.q, problem.sources, ufl.as_ufl(problem.weight), nodes, problem.time)
    if plan.source and not plan.reason:
        return SeparatedSource(evaluator, spec, plan.varying, plan.source)
    return AssembledSource(evaluator, spec, plan.varying, plan.source)
