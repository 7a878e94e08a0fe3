"""A problem's data on its faces and cells, kept up to date with the time and with the user's edits."""

import numpy as np

from ...aliases import Array
from ...bounds import Property
from ...fields.assembled_flux import AssembledFlux
from ...fields.evaluator import Evaluator
from ...fields.flux import Flux
from ...fields.inflow import Inflow
from ...fields.separated_flux import SeparatedFlux, field_terms, stream_terms
from ...inversion.flow import Flow
from ...mesh import internals
from ...mesh.cells import Cells
from ...mesh.faces import NEGLIGIBLE, Faces
from ...parallel import anywhere
from ...scheme.stencil import Stencil
from ...scheme.storage import Storage
from .problem import Problem


class Model:
    keeps: Property

    def __init__(self, problem: Problem, tile: tuple[int, float], lanes: int) -> None:
        """`tile` is the number of cells in one, and its aspect."""
        self.problem, self.limiter = problem, problem.scheme.limiter
        self.time, self.is_open = 0.0, False
        self.set_time(0.0)
        self.cells = Cells(problem.mesh, *tile)
        self.faces = Faces(self.cells)
        evaluator = Evaluator(self.faces)
        self.flux = _flux(problem, evaluator)
        self.inflow = Inflow(evaluator, problem.inflow, problem.time)
        self.stencil = Stencil(self.cells, self.inflow.is_given)
        self.storage = Storage(problem.q.function_space(), self.cells, self.stencil.slots, lanes)
        self.flow = Flow(self.faces, self.storage, problem.inversion) if problem.inversion else None
        self._first_coordinates = internals.data(problem.mesh.coordinates).copy()
        self._coordinate_edits = internals.edit_count(problem.mesh.coordinates)
        self._take_flux()
        self.inflow.activate(self._enters)

    @property
    def has_time(self) -> bool:
        return self.flux.has_time or self.inflow.has_time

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
        if anywhere(self.cells.comm, moved):
            raise ValueError("The mesh has moved since the stepper was made. Make a new stepper on the moved mesh.")
        self._coordinate_edits = edits
        return self.move_to(t, look_for_edits=True)

    def move_to(self, t: float, look_for_edits: bool = False) -> bool:
        self.set_time(t)
        moved = t != self.time
        new_flux, edited_flux = self.flux.refresh(moved, look_for_edits)
        new_inflow, edited_inflow = self.inflow.refresh(moved, look_for_edits)
        self.time = t
        if new_flux or self._unchecked:
            self._take_flux()
        if new_flux or new_inflow:
            self.inflow.activate(self._enters)
        return edited_flux or edited_inflow

    def admit(self, state: Array, ranges: Array) -> None:
        """Refuse members that the flux or the boundary cannot take."""
        low, high = ranges[0].min(), ranges[1].max()
        self.flux.require_defined(ranges)
        self.flux.cover(low, high)
        self._take_flux()
        if self.flux.is_linear or not self.is_open:
            return
        # Where a nonlinear flux points in depends on q, so look at the values that the boundary has now.
        faces, flux = self.faces, self.flux
        cell, _ = faces.cell_and_face(faces.boundary)
        means = np.array([self.storage.member(state, member)[0, cell] for member in range(ranges.shape[1])])
        for mode, name in enumerate(flux.names):
            small = NEGLIGIBLE * faces.largest(np.nan_to_num(flux.speeds(mode, low, high), posinf=0, neginf=0))
            speeds = np.array([flux.at({mode: 1}, u, 1, faces.boundary) for u in (means.min(0), means.max(0))])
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

    def _take_flux(self) -> None:
        self._unchecked = True  # so that a refusal is repeated until the user mends the cause
        crossed, self._enters = self.flux.crossings()
        self.keeps, self.is_open = self.flux.keeps, self.is_open or anywhere(self.cells.comm, crossed.any())
        if self.flux.is_linear and self.is_open:
            self.inflow.require(self._enters, "The velocity or the noise")
        self._unchecked = False


def _flux(problem: Problem, evaluator: Evaluator) -> Flux:
    separation, names, time = problem.separation, problem.names, problem.time
    if isinstance(separation, str):
        return AssembledFlux(evaluator, names, problem.q, problem.fluxes, time)
    terms = field_terms(evaluator, separation, names, time) + stream_terms(evaluator, problem.streams, names, time)
    return SeparatedFlux(evaluator.faces, names, separation, terms, time)
