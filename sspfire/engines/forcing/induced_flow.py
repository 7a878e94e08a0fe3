"""The flow whose drift is the curl of the stream function that each member's own vorticity induces."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np

from ...aliases import Array, Expr, Function, Json, Numbers
from ...arrays import padded
from ...fields.evaluator import Evaluator
from ...fields.terms.flux import Flux
from ...fields.terms.separated_flux import SeparatedFlux, stream_terms
from ...inversion import diagnostics
from ...inversion.stream_function import Inversion, StreamFunction
from ...kernels.stage import Kernel
from ...mesh import internals
from ...parallel import gather
from ...systems.system import Speeds
from ..engine import Fingerprint, flow_field
from ..observing import ObservationOperator
from ..observing.cells import FlowGauges
from .flows import FlowSetting, OwnFlow, StageFlow
from .induced.terms import ByLayer, CouplingFields, LayerTerms
from .induced.translation import Translation
from .induced.waves import Waves
from .plan import Plan

_MUCH_TORQUE = 0.05  # as a share of the greatest that the variable's range could exert round an island


class Dynamics(NamedTuple):
    """What a vortical model tells its flow."""

    inversion: Inversion
    places: list[tuple[int, int | None]]  # the mode and the layer of each of the problem's fluxes
    coupling_streams: list[tuple[str, Expr]]  # the name and the stream function of each coupling's field
    by_layer: ByLayer
    energy_density: Callable[[list[Function], Sequence[Function]], Expr]  # of the stream functions and q's parts
    settings: dict[str, Json]  # what a checkpoint compares


class InducedFlow(StageFlow):
    """Solves for each layer's stream function before every stage.

    Each of the problem's fluxes is q times a stream function. That of the drift is 1, and only gives it its phi.
    """

    flux: SeparatedFlux
    has_own_drift = is_balanced = True
    why_not_local = "every stage needs a Poisson solve"

    def __init__(self, dynamics: Dynamics, setting: FlowSetting, plan: Plan, evaluator: Evaluator) -> None:
        self._dynamics = dynamics
        super().__init__(setting, plan, evaluator)
        problem, faces = plan.problem, setting.faces
        self._psi = psi = StreamFunction(
            faces, setting.storage, dynamics.inversion, problem.q.function_space(), problem.time
        )
        self._fields = CouplingFields(evaluator, dynamics.coupling_streams)
        self._terms = LayerTerms(evaluator, setting.storage, psi, dynamics.by_layer)
        self.parts += [psi, self._fields, self._terms]
        self.description = f"; stream function by {psi.description}"
        self._gauges = FlowGauges(psi, faces.cells)
        self._varying = plan.varying
        if problem.flow_data or problem.system.couplings or problem.system.induced:
            self.waves = Waves(psi, problem.system.couplings, self._fields, self._terms)
        if self.flux.terms and any(each.carries_difference for each in problem.system.couplings):
            self.translation = Translation(self.flux)

    @property
    def coupling_fields(self) -> Sequence[Array]:
        return self._fields.fluxes

    def own_flow(self, state: Array, parameters: Array) -> OwnFlow:
        numbers = self._terms.numbers(parameters)
        solution = self._psi.solution(state, parameters.shape[1])
        drift, sources = self._psi.face_fluxes(solution), np.zeros(state.shape if self.problem.system.induced else 0)
        for layer, speeds in numbers.mean_flows.items():
            drift[layer] += np.outer(speeds, self.setting.faces.normals[0])
        self._terms.write_sources(numbers, 0, solution, state, sources)
        return OwnFlow(drift, sources)

    def attach(self, kernel: Kernel) -> None:
        order = kernel.face_order
        self._psi.follow(kernel.algebra, order)
        if self._dynamics.by_layer.mean_flows:
            self._eastward = (self.setting.faces.normals[0, order.face] * order.sign)[:, None]

    def write_own_flow(self, state: Array, parameters: Array, drifts: Sequence[Array], sources: Array) -> None:
        numbers, lanes = self._terms.numbers(parameters), self.setting.storage.lanes
        by_block = {layer: padded(each, lanes).reshape(-1, 1, lanes) for layer, each in numbers.mean_flows.items()}
        for blocks, solution in self._psi.write_face_fluxes(state, parameters.shape[1], drifts):
            for layer, speeds in by_block.items():
                drifts[layer][blocks] += speeds[blocks] * self._eastward
            self._terms.write_sources(numbers, blocks.start * lanes, solution, state, sources)

    def drift_speeds(self, state: Array, parameters: Array, low: float, high: float) -> list[Speeds]:
        self.setting.storage.exchange(state)
        return [(each.min(axis=0), each.max(axis=0)) for each in self.own_flow(state, parameters).drift]

    def gauge(self, points: Numbers, of: str) -> ObservationOperator | None:
        return self._gauges(points, *found) if (found := self._own_field(of)) else None

    def derived_field(self, member: Function, name: str) -> Function | None:
        if not (found := self._own_field(name)):
            return None
        psi = self._stream_functions(member.subfunctions)[found[1]]
        return diagnostics.velocity(psi) if found[0] == "velocity" else psi

    def _own_field(self, of: str) -> tuple[str, int] | None:
        found = flow_field(of)
        return found if found and found[0] != "level" and found[1] < self.problem.system.layers else None

    def _stream_functions(self, parts: Sequence[Function]) -> list[Function]:
        return self._psi.as_functions([internals.data(each) for each in parts[: self._psi.modes.layers]])

    def derived_fields(self, member: Callable[[], Function]) -> dict[str, Function]:
        parts = member().subfunctions
        modes, space = self._psi.modes, fd.FunctionSpace(self.problem.mesh, "DG", 0)
        psi = self._stream_functions(parts)
        fields: dict[str, Function] = {}
        for layer, each in enumerate(psi):
            suffix = f"_{layer}" if layer else ""
            fields |= {f"streamfunction{suffix}": each, f"velocity{suffix}": diagnostics.velocity(each)}
        fields["energy"] = fd.Function(space).interpolate(self._dynamics.energy_density(psi, parts))
        fields["enstrophy"] = fd.Function(space).interpolate(diagnostics.enstrophy_density(parts, modes))
        return fields

    def doubt(self, state: Array, members: int) -> str | None:
        """Return a warning if a coupling's flux through an island's coast would change the circulation round it."""
        unknowns, faces, storage = self._psi.unknowns, self.setting.faces, self.setting.storage
        if not unknowns.islands:
            return None
        cells, comm = faces.cells, faces.cells.comm
        cell, local = faces.cell_and_face(faces.boundary)
        island = unknowns.coast[cells.vertices[cells.reference.face_corners[0, local], cell]]
        shore, cell, island = (each[island >= 0] for each in (faces.boundary, cell, island))
        for coupling, field in zip(self.problem.system.couplings, self._fields.fluxes, strict=True):
            means = np.array([storage.owned(state, member)[0, coupling.origin] for member in range(members)])
            ends = gather(comm, [means.max(axis=1, initial=-np.inf), -means.min(axis=1, initial=np.inf)]).max(axis=0)
            average = gather(comm, means @ cells.area[: cells.owned]).sum(axis=0) / unknowns.piece_area.sum()
            carried = [np.abs(field[shore]), *(field[shore] * (means[:, cell] - average[:, None]))]
            size, *torques = gather(comm, [np.bincount(island, each, unknowns.islands) for each in carried]).sum(axis=0)
            span = np.maximum(ends.sum(axis=0), 1e-9 * np.abs(ends).max(axis=0))
            if (np.abs(torques) > _MUCH_TORQUE * np.outer(span, size) / 2).any():
                return (
                    f"{self.problem.system.names[coupling.origin]} exerts a torque round an island, which would change "
                    "the circulation there. This model keeps each island's circulation as it was given, so the flow "
                    "round that island is not that of a free fluid. Join the island to a wall, or use a WeakForm."
                )
        return None

    def fingerprint(self, weights: list[Array]) -> Fingerprint:
        psi, is_first = self._psi, self.problem.mesh.comm.rank == 0
        sums: dict[str, Array] = {"The circulation": psi.circulations * is_first}
        if any(each is not None for each in self._dynamics.inversion.backgrounds):
            sums["The background"] = np.array([[np.abs(each).sum(), each.sum()] for each in psi.background])
        for (name, _), field in zip(self._dynamics.coupling_streams, self._fields.fluxes, strict=True):
            sums[name] = np.array([np.abs(field) @ weights[1], field @ weights[2]])
        present = np.reshape([float(each) for each in self._varying.constants], (-1, 1))
        for name, numbers in zip(("mean_flow", "beta", "drag"), self._terms.numbers(present), strict=True):
            if numbers:
                sums[name] = is_first * np.array([numbers.get(layer, [0.0]) for layer in range(psi.modes.layers)])
        return Fingerprint({"stream function": True} | self._dynamics.settings, sums)

    def _flux(self, plan: Plan, evaluator: Evaluator) -> Flux:
        assert plan.flux
        names = plan.problem.names
        terms = stream_terms(evaluator, plan.flux, names, self._dynamics.places)
        return SeparatedFlux(evaluator, names, plan.flux, terms)
