"""What both ways of running a conservation law's stage share: its data, its boundaries and its guarantee."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np

from ..checks import Array
from ..parallel import anywhere, gather
from ..protocol import RANGE_ROUNDING, Engine, StageCondition, Unknown, Watch
from ..space import internals
from ..space.cells import Cells, discontinuous_family
from ..space.courant import stage_limits
from ..space.faces import NEGLIGIBLE, Faces
from ..space.inflow import Inflow
from ..space.limiters import LINE_LIMITERS, LINE_OVERSHOOT
from ..space.stencil import Stencil
from ..space.storage import Storage
from ..space.unknown import FunctionUnknown

if TYPE_CHECKING:
    from .conservation import ConservationLaw

_PROBES = (0.3, 0.7)  # values of q at which checkpoints sample the flux


class MeshEngine(Engine):
    def __init__(self, law: "ConservationLaw", tile: tuple[int, float], lanes: int) -> None:
        self.law, self.unknown, self.modes = law, law._unknown, len(law._names) - 1
        self.limiter, self.is_limited = law._limiter, law._limiter is not None
        self._data_time = 0.0
        self.set_time(0.0)
        self.cells = Cells(law._mesh, *tile)
        self.faces = Faces(self.cells)
        self.flux = law._face_flux(self.faces)
        self.inflow = Inflow(self.faces, law._inflow, law._time)
        self.stencil = Stencil(self.cells, self.inflow.is_given)
        self.storage = storage = Storage(law.q.function_space(), self.cells, self.stencil.slots, lanes)
        self.size, self.weights = storage.components * storage.slots, storage.weights
        self.flow = law._flow(self)  # the drift's face fluxes, if they follow from q
        self._coordinates = law._mesh.coordinates
        self._first_coordinates = internals.data(self._coordinates).copy()
        self._coordinate_edits = internals.edit_count(self._coordinates)
        self._take_flux()
        self.inflow.activate(self._enters)

    def allocate(self, members: int) -> Array:
        return self.storage.allocate(members)

    def take(self, state: Array, members: Array) -> Array:
        return self.storage.take(state, members)

    def put(self, state: Array, members: Array, values: Array) -> None:
        self.storage.put(state, members, values)

    def read(self, state: Array, member: int) -> Array:
        return self.storage.read(state, member)

    def write(self, state: Array, member: int, dofs: Array) -> Array:
        return self.storage.write(state, member, dofs)

    def set_time(self, t: float) -> None:
        if self.law._time is not None:
            internals.set_data(self.law._time, t)

    def refresh(self, t: float) -> bool:
        edits = internals.edit_count(self._coordinates)
        touched = edits != self._coordinate_edits
        moved = touched and not np.array_equal(internals.data(self._coordinates), self._first_coordinates)
        if anywhere(self.cells.comm, moved):
            raise ValueError("The mesh has moved since the stepper was made. Make a new stepper on the moved mesh.")
        self._coordinate_edits = edits
        return self._take_data(t, look_for_edits=True)

    def begin(self, dS: Array, watch: Watch) -> None:
        super().begin(dS, watch)
        watch.growth[:] = 0
        self._admit_data()

    def admit(self, state: Array, watch: Watch, t: float) -> Array:
        members = watch.ranges.shape[1]
        watch.admit(self.keeps, self.inflow.range)
        self.flux.require_defined(watch.ranges)
        self.flux.cover(watch.ranges[0].min(), watch.ranges[1].max())
        self._take_flux()
        if not self.flux.is_linear:
            self._require_inflow(state, members, watch.ranges[0].min(), watch.ranges[1].max())
        self.begin(np.zeros((members, self.modes)), watch)
        self.limit(state, t)
        return state

    def condition(self, state: Array, ranges: Array) -> StageCondition:
        flux = self.flux
        if not self.is_limited or not flux.keeps:
            return StageCondition(None, np.empty((0, 2)), flux.remark if self.is_limited else "there is no limiter")
        low, high = min(ranges[0].min(), self.inflow.range[0]), max(ranges[1].max(), self.inflow.range[1])
        if flux.keeps == "positivity":
            if low < -RANGE_ROUNDING * abs(high):
                return StageCondition(None, np.empty((0, 2)), f"{flux.remark}, and the data are not positive")
            low = 0.0
        margin = LINE_OVERSHOOT * (high - low) * (self.limiter == "differentiable")
        low, high = low - margin, high + margin
        drift = self.flow.speeds(state, ranges.shape[1]) if self.flow else flux.speeds(0, low, high)
        noise = (flux.speeds(mode, low, high) for mode in range(1, self.modes + 1))
        plain = flux.is_linear and (flux.keeps == "range" or self.limiter not in LINE_LIMITERS)
        scheme = self.storage.degree, self.limiter, None if plain else self.law._riemann
        grows = not flux.is_linear and (flux.keeps != "range" or self.inflow.has_time)
        evolves = bool(self.flow) or flux.has_time or grows
        limits = stage_limits(self.faces, self.stencil, drift, noise, *scheme)
        return StageCondition(flux.keeps, limits, flux.remark, evolves)

    def identity(self) -> tuple[dict[str, Any], dict[str, Array]]:
        law, cells, now = self.law, self.cells, self._data_time
        self._take_data(0.0)
        samples = {}
        for mode, name in enumerate(law._names):
            values = [self.flux.at({mode: 1}, u) for u in _PROBES]
            sums = [[np.abs(H) @ self._probe_weights[0], H @ self._probe_weights[1]] for H in values]
            samples[name if mode else "The drift"] = gather(cells.comm, np.ravel(sums)).sum(axis=0)
        if law._inflow:
            mine = self.inflow.values[:, self.stencil.ghost_cell < cells.owned]
            samples["The inflow"] = gather(cells.comm, [np.abs(mine).sum(), mine.sum()]).sum(axis=0)
        self._take_data(now)
        settings = {"limiter": self.limiter, "Riemann solver": law._riemann, "stream function": bool(self.flow)}
        if self.flow:
            samples["The circulation"] = self.flow.circulations
        return {"space": f"DG{self.storage.degree}", **settings}, samples

    def exact_parts(self) -> dict[str, Unknown]:
        if not self.storage.degree:
            return {"member": self.unknown}
        return {"cell_means": self._mean_unknown, "corner_offsets": self._corner_unknown}

    def read_exact(self, state: Array, member: int) -> list[Array]:
        if not self.storage.degree:
            return [self.read(state, member)]
        values = self.storage.owned(state, member)
        return [_scatter(values[0], self._mean_dofs), _scatter(values[1:], self.storage.corner_dofs)]

    def write_exact(self, state: Array, member: int, parts: Sequence[Array]) -> None:
        if not self.storage.degree:
            self.write(state, member, parts[0])
            return
        values = self.storage.owned(state, member)
        values[0], values[1:] = parts[0][self._mean_dofs], parts[1][self.storage.corner_dofs]

    def drawable(self) -> tuple[Unknown, Callable[[Array, int], Array]]:
        def read_corners(state: Array, member: int) -> Array:
            values = self.storage.owned(state, member)
            return _scatter(values[0] + values[1:], self.storage.corner_dofs)

        return (self._corner_unknown, read_corners) if self.storage.degree else super().drawable()

    def _prepare_stage(self, source: Array, t: float) -> bool:
        """Bring the data to time t, and fill the halo and the ghosts of `source`. Returns whether data changed."""
        changed = t != self._data_time and (self.flux.has_time or self.inflow.has_time)
        if changed:
            self._take_data(t)
            self._admit_data()
        self.storage.exchange(source)
        stencil, inflow = self.stencil, self.inflow
        if len(stencil.ghost_cell):
            ghosts, ends = np.arange(self.cells.count, stencil.slots), self.cells.reference.ends[:, stencil.ghost_face]
            active, mean = inflow.is_active[:, None], inflow.values.mean(axis=0)
            source[:, 0, ghosts] = np.where(active, mean[:, None], source[:, 0, stencil.ghost_cell])
            for end in range(len(ends) * self.storage.degree):
                inner = source[:, 1 + ends[end], stencil.ghost_cell]
                source[:, 1 + ends[end], ghosts] = np.where(active, (inflow.values[end] - mean)[:, None], inner)
        return changed

    def _admit_data(self) -> None:
        watch, flux = self.watch, self.flux
        watch.admit(self.keeps, self.inflow.range)
        flux.require_defined(watch.ranges)
        if self.keeps != "range" and self.is_limited and watch.dt:
            changes = np.zeros((2, *watch.samples.shape))
            for mode in flux.divergent_modes:
                amounts = self.dS[:, mode - 1] if mode else watch.dt
                changes += np.sort(amounts * flux.sources(mode, watch.samples), axis=0)
            watch.admit_divergence(changes)

    def _take_data(self, t: float, look_for_edits: bool = False) -> bool:
        """Returns whether the user has changed any."""
        self.set_time(t)
        moved = t != self._data_time
        new_flux, edited_flux = self.flux.refresh(moved, look_for_edits)
        new_inflow, edited_inflow = self.inflow.refresh(moved, look_for_edits)
        self._data_time = t
        if new_flux or self._unchecked:
            self._take_flux()
        if new_flux or new_inflow:
            self.inflow.activate(self._enters)
        return edited_flux or edited_inflow

    def _take_flux(self) -> None:
        self._unchecked = True
        crossed, self._enters = self.flux.crossings()
        self.keeps, self.is_open = self.flux.keeps, self.is_open or anywhere(self.cells.comm, crossed.any())
        if self.flux.is_linear and self.is_open:
            self.inflow.require(self._enters, "The velocity or the noise")
        self._unchecked = False

    def _require_inflow(self, state: Array, members: int, low: float, high: float) -> None:
        """Where a nonlinear flux points in depends on q, so look at the values that the boundary has now."""
        faces = self.faces
        cell, _ = faces.cell_and_face(faces.boundary)
        means = np.array([self.storage.member(state, member)[0, cell] for member in range(members)])
        for mode, name in enumerate(self.law._names if self.is_open else ()):
            small = NEGLIGIBLE * faces.largest(np.nan_to_num(self.flux.speeds(mode, low, high), posinf=0, neginf=0))
            speeds = np.array([self.flux.at({mode: 1}, u, 1, faces.boundary) for u in (means.min(0), means.max(0))])
            self.inflow.require((np.abs(speeds) if mode else -speeds).max(axis=0) > small, name)

    @cached_property
    def _probe_weights(self) -> Array:
        """Smooth weights that count each face once over all ranks, and do not depend on which way it faces."""
        cells, faces = self.cells, self.faces
        points = cells.points[:, :, : cells.owned]
        box = gather(cells.comm, [points.min(axis=(1, 2), initial=np.inf), points.max(axis=(1, 2), initial=-np.inf)])
        low, high = box[:, 0].min(axis=0), box[:, 1].max(axis=0)
        x = (points.mean(axis=1) - low[:, None]) / (high - low)[:, None]
        weight = 1 + np.sin(2.3 * x[0] + 3.7 * x[-1] ** 2) / 2
        sides = np.ones_like(faces.sign), faces.sign * (1 + np.arange(cells.corners))[:, None] / cells.corners
        return np.array([np.bincount(faces.of_cell.ravel(), (weight * s).ravel(), faces.count) for s in sides])

    @cached_property
    def _corner_unknown(self) -> FunctionUnknown:
        return FunctionUnknown(fd.Function(self.storage.corner_space, name=self.law.q.name()))

    @cached_property
    def _mean_unknown(self) -> FunctionUnknown:
        mesh = self.cells.mesh
        return FunctionUnknown(fd.Function(fd.FunctionSpace(mesh, discontinuous_family(mesh), 0)))

    @cached_property
    def _mean_dofs(self) -> Array:
        return self.cells.from_cells(internals.cell_nodes(self._mean_unknown.space)[:, 0])


def _scatter(values: Array, dofs: Array) -> Array:
    result = np.empty(dofs.size)
    result[dofs] = values
    return result
