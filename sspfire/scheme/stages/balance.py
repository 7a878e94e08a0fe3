"""One member's Euler-Maruyama stage of a balance system, in NumPy. balance.h is the compiled twin."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...aliases import Array, Index, Numbers
from ...arrays import mix
from ...bounds import STAGE_ROUNDING
from ...systems.balance import (
    NO_MASS,
    BalanceSystem,
    CellShape,
    CellStage,
    FaceFlux,
    FaceStage,
    Neighbourhood,
    Place,
    Side,
    Slopes,
    Values,
    inflow_of,
    release_of,
)
from ..budget import Budget, through_boundary
from ..discretisation import Discretisation
from ..limiters.limiter import largest_factor, neighbour_ranges
from ..limiters.neighbourhood import trace_ranges


class StageInput(NamedTuple):
    """What one member's stage is given, beside its state. The member's parameters must be in their Constants."""

    dt: float
    noise: float  # the stage's share of the whole step's increments
    fields: Mapping[str, Array]  # the data at the stage's time, each as [place]
    diffusivities: Mapping[int, float]  # by variable, the member's gain
    intervals: Array  # [low or high, variable], which the sources must keep
    source_margin: float


class StageResult(NamedTuple):
    """The new state, the CFL numbers and the mass budget after one stage."""

    q: Array  # [variable, owned cell]
    cfl: Array  # [face]
    share: float  # the share of the CFL limit that the tracers' diffusion and sources take
    budget: Array  # [row of a Budget, variable]
    outflows: Array  # [variable, face of cell, owned cell]: the mass that leaves, or 0 for a momentum
    held: Array  # [variable, owned cell], if there is a reservoir


class _Data:
    """A system's data in some cells, or at some faces."""

    def __init__(self, stage: "BalanceStage", fields: Mapping[str, Array], places: Index) -> None:
        self._stage = stage
        self._fields = fields
        self._places = places

    def __getitem__(self, name: str) -> Numbers:
        datum = self._stage.data[name]
        values = self._fields.get(name, np.array([datum.default]))
        if len(values) == 1:
            return values[0]
        return values if datum.place == Place.BOUNDARY else values[self._places]

    def at_faces(self, name: str) -> Values:
        scheme = self._stage.scheme
        if not self.has(name):
            return [self[name]] * scheme.cells.faces_per_cell
        if self._stage.data[name].place == Place.FACE:
            return [*self._fields[name][scheme.faces.of_cell]]
        return [*self._fields[name].reshape(-1, scheme.storage.slots)[:, self._places]]

    def has(self, name: str) -> bool:
        return name in self._fields


class BalanceStage:
    """Runs the passes of a stage over whole arrays, and calls the system's pointwise methods with those."""

    def __init__(self, scheme: Discretisation) -> None:
        assert isinstance(scheme.system, BalanceSystem)
        self.scheme = scheme
        self.system = scheme.system
        self.data = {each.name: each for each in self.system.all_data}
        self._weights = scheme.stencil.face_weights_with_halo
        self._inverse_subcell_volumes = scheme.stencil.inverse_subcell_volumes(scheme.faces)
        self._normals = scheme.cells.face_normals

    @np.errstate(all="ignore")
    def euler(self, q: Array, held: Array, given: StageInput) -> StageResult:
        """Return the stage of q[variable, cell], whose halo must be filled, and of the masses in any reservoir."""
        faces, cells, first = self.scheme.faces, self.scheme.cells, self.system.first_tracer
        everywhere, owned = slice(cells.count), slice(cells.owned)
        data = partial(_Data, self, given.fields)
        means = np.array(self.system.reconstruction_variables([*q[:first]], data(everywhere)))
        traces, tracer_traces, auxiliary = self._reconstruct(means, q[first:], data(everywhere))
        leaving, swept = self._fluxes(means, traces, given)
        by_cell = np.where(faces.sign > 0, leaving[0][:, faces.of_cell], leaving[1][:, faces.of_cell])
        inverse_volume = 1 / cells.volume[owned]
        update = self.system.update(
            CellStage(
                q=[*q[:first, owned]],
                means=[*means[:, owned]],
                traces=[*traces[..., owned]],
                outflow=[*by_cell[:first].sum(axis=1)],
                auxiliary=[each[owned] for each in auxiliary],
                face_auxiliary=[*by_cell[first:]],
                shape=self._shape(owned),
                inverse_volume=inverse_volume,
                dt=given.dt,
                noise=given.noise,
                data=data(owned),
                stored=held[0] * inverse_volume if self.system.has_reservoir else 0.0,
            )
        )
        budget = np.zeros((len(Budget), len(q)))
        entering = -leaving[0][:first, faces.boundary]
        has_budget = [not each.is_momentum for each in self.system.variables[:first]]
        budget[:, :first] = np.where(has_budget, through_boundary(entering), 0)
        budget[Budget.SOURCES, 0] = (update.mass_source * cells.volume[owned]).sum()

        tracers, upwind = q[first:, owned], self._upwind_values(tracer_traces, leaving[0][0], data(faces.boundary))
        budget[:, first:] = through_boundary(upwind[:, faces.boundary] * entering[0])
        outflows = np.zeros((len(q), *faces.sign.shape))
        outflows[0], outflows[first:] = by_cell[0], by_cell[0] * upwind[:, faces.of_cell]
        added, share = self._tracer_terms(q, given, budget, outflows)
        lost = (by_cell[0] * (upwind[:, faces.of_cell] - tracers[:, None])).sum(axis=1)
        gained = added[first:] - update.mass_source * tracers - inverse_volume * lost
        before_sinks = update.q[0] + (update.pumped + update.stored)
        result = np.vstack([*update.q, tracers + gained / np.maximum(before_sinks, NO_MASS)])
        in_unit_density = np.vstack([np.outer(has_budget, np.ones(cells.owned)), result[first:]]) * cells.volume[owned]
        budget[Budget.RELEASED, 0] += (update.released * cells.volume[owned]).sum()
        budget[[Budget.SOURCES, Budget.RELEASED]] -= (update.pumped * in_unit_density).sum(axis=1)
        budget[Budget.BOUNDARY] -= (update.stored * in_unit_density).sum(axis=1)
        held = held + update.stored * in_unit_density if self.system.has_reservoir else held
        return StageResult(result, swept * self._inverse_subcell_volumes, share, budget, outflows, held)

    def averaged(self, q: Array, terms: Sequence[tuple[float, Array]]) -> Array:
        """Return the average of q[variable, cell] with others of those weights. A tracer's mass is averaged."""
        first = self.system.first_tracer
        own = q[:first] + sum(weight * (other[:first] - q[:first]) for weight, other in terms)
        mass = sum(weight * other[0] * (other[first:] - q[first:]) for weight, other in terms)
        return np.vstack([*self.system.stage_value([*own]), q[first:] + mass / np.maximum(own[0], NO_MASS)])

    def _shape(self, cells: slice) -> CellShape:
        is_boundary = self.scheme.stencil.is_boundary[:, cells]
        normals, weights = [*self._normals[..., cells]], [*self._weights[:, cells]]
        return CellShape(normals, weights, [*(1.0 - is_boundary)], 1.0 * is_boundary.any(axis=0))

    def _plane(self, means: Array, neighbours: Values) -> Array:
        """Return the offsets [face, cell]. The last comes from the others, so that rounding cannot raise them all."""
        offsets = mix(self.scheme.stencil.to_faces, np.asarray(neighbours) - means)
        offsets[-1] = -(self._weights[:-1] / self._weights[-1] * offsets[:-1]).sum(axis=0)
        return offsets

    def _reconstruct(self, means: Array, tracers: Array, data: _Data) -> tuple[Array, Array, Values]:
        """Return the traces [variable, face, cell] of the system and of the tracers, and the survey's auxiliaries."""
        stencil = self.scheme.stencil
        low, high = np.stack([neighbour_ranges(stencil, each) for each in means], axis=1)
        near = Neighbourhood([*means], [*means[:, stencil.neighbour]], [*low], [*high], data)
        found = self.system.survey(near)
        slopes = Slopes(
            near=near._replace(low=found.low, high=found.high),
            offsets=[[*self._plane(*each)] for each in zip(means, found.neighbours, strict=True)],
            neighbours_low=[each[stencil.neighbour] for each in found.low],
            neighbours_high=[each[stencil.neighbour] for each in found.high],
            auxiliary=found.auxiliary,
            shape=self._shape(slice(None)),
            limit=_limited,
        )
        values, tracer_slope = self.system.traces(slopes)
        traces: Array = np.array(values)
        excess = self._weights * (traces[0] - means[0]) / np.maximum(means[0], NO_MASS)
        tracer_traces = np.empty((len(tracers), *excess.shape))
        for tracer, row in zip(tracers, tracer_traces, strict=True):
            offsets = self._plane(tracer, tracer[stencil.neighbour])
            offsets -= (excess * offsets).sum(axis=0)
            lows, highs = trace_ranges(stencil, tracer)
            row[:] = tracer + _limited(tracer, [*offsets], lows, highs, tracer_slope)
        return traces, tracer_traces, found.auxiliary

    def _fluxes(self, means: Array, traces: Array, given: StageInput) -> tuple[Array, Array]:
        """Return what leaves as [inner or outer, variable or auxiliary, face], and the volume swept at each face."""
        faces = self.scheme.faces
        flat = traces.reshape(len(traces), -1)

        def face_stage(chosen: Array) -> FaceStage:
            data = _Data(self, given.fields, chosen)
            return FaceStage([*faces.unit_normals[:, chosen]], faces.sizes[chosen], given.dt, given.noise, data)

        def side(chosen: Array, which: int) -> Side:
            places = (faces.inner, faces.outer)[which][chosen]
            return Side([*flat[:, places]], [*means[:, faces.cells_beside[which, chosen]]])

        interior, boundary = np.flatnonzero(faces.outer >= 0), faces.boundary
        inside = _rows(self.system.interior_flux(face_stage(interior), side(interior, 0), side(interior, 1)))
        rows = np.empty((len(inside), faces.count))
        rows[:, interior] = inside
        rows[:, boundary] = _rows(self.system.boundary_flux(face_stage(boundary), side(boundary, 0)))
        return rows[:-1].reshape(2, len(rows) // 2, faces.count), rows[-1]

    def _upwind_values(self, traces: Array, mass_flux: Array, on_boundary: _Data) -> Array:
        """Return the value of each tracer that crosses each face."""
        faces = self.scheme.faces
        flat = traces.reshape(len(traces), self._weights.size)
        outer = flat[:, faces.outer]
        for row, v in zip(outer, self.system.tracers, strict=True):
            row[faces.boundary] = on_boundary[inflow_of(v)]
        return np.where(mass_flux > 0, flat[:, faces.inner], outer)

    def _tracer_terms(self, q: Array, given: StageInput, budget: Array, outflows: Array) -> tuple[Array, float]:
        """Return the mass that diffusion, sources and releases add to a unit volume, and their share of the limit.

        What the last two add is also entered in the budget, and what diffuses in the outflows.
        """
        scheme = self.scheme
        owned, empty = slice(scheme.cells.owned), self.system.empty
        volumes, density = scheme.cells.volume[owned], np.maximum(q[0], empty)
        diffused, made, shares = np.zeros((3, len(q), scheme.cells.owned))
        inverse = np.where(q[0] > empty, 1 / density, np.inf)
        at_faces = (2 / (inverse + inverse[scheme.stencil.neighbour]))[:, owned]
        for v, diffusion in scheme.diffusions.items():
            amount = given.dt * given.diffusivities[v] / volumes
            entering = at_faces * diffusion.inflows(q[v], q[0] > empty)[0]
            diffused[v] = amount * entering.sum(axis=0)
            outflows[v] -= amount * volumes * entering
            shares[v] = amount * (at_faces * diffusion.load[:, owned]).sum(axis=0) / density[owned]
        if reactions := scheme.reactions:
            low, high = given.intervals
            values = np.clip(np.vstack([density, q[1:]])[:, owned], low[:, None], high[:, None])
            rates = reactions.at([*reactions.changes, reactions.stiffness], {0: given.dt}, values[:, None])[:, 0]
            *changes, stiffness = np.where(q[0, owned] > 0, rates, 0)
            shares[0] = stiffness / given.source_margin
            for v in reactions.variables:
                room = np.where(changes[v] < 0, values[v] - low[v], high[v] - values[v])
                shares[v] += np.abs(changes[v]) / (room + (STAGE_ROUNDING * np.abs(values[v]) + 2.0**-1000))
                made[v] = q[0, owned] * changes[v]
        for v in self.system.tracers:
            released = given.dt * given.fields.get(release_of(v), 0.0)
            budget[Budget.RELEASED, v] = (released * volumes).sum()
            made[v] += released
            budget[Budget.SOURCES, v] = made[v] @ volumes
        return diffused + made, float(np.fmax.reduce(shares, axis=None, initial=0))


def _limited(mean: Array, offsets: Values, low: Values, high: Values, most: Numbers) -> list[Array]:
    factor = np.minimum(largest_factor(np.array(offsets), np.array([low, high]) - mean), most)
    return [factor * each for each in offsets]


def _rows(flux: FaceFlux) -> Array:
    rows = *flux.from_inner, *flux.inner_auxiliary, *flux.from_outer, *flux.outer_auxiliary, flux.swept
    return np.array(np.broadcast_arrays(*rows))
