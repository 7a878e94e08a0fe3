"""What a vortical flow may have beside transport: the fields of couplings, and a mean flow, beta and drag."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl

from ....aliases import Array, Expr, Sparse
from ....arrays import mix
from ....fields.evaluator import Evaluator
from ....fields.expressions import evaluate
from ....fields.inputs import EditWatcher, TrackedData
from ....fields.solenoidal import StreamFlux
from ....inversion.matrices import element_derivative, element_mass, projection_matrix
from ....inversion.stream_function import Solution, StreamFunction
from ....scheme.storage import Storage


class CouplingFields(TrackedData):
    """The field of each coupling, which is the curl of a stream function that may vary along the walls."""

    def __init__(self, evaluator: Evaluator, streams: Sequence[tuple[str, Expr]]) -> None:
        self._faces = evaluator.faces
        self._integrals = [StreamFlux(evaluator, stream, name, crosses_walls=True) for name, stream in streams]
        self.fluxes: list[Array] = []  # through each face. They are replaced, and never changed in place.
        self.speeds: list[float] = []  # the greatest of each field
        self._track(evaluator.cells.comm, [EditWatcher(stream, evaluator.time) for _, stream in streams])

    def _update(self, stale: list[bool]) -> None:
        self.fluxes = [integrate()[0] for integrate in self._integrals]
        self.speeds = [self._faces.largest(each / self._faces.sizes) for each in self.fluxes]


class ByLayer(NamedTuple):
    """Numbers for some of the layers, each in UFL without x, so that it may hold a parameter."""

    mean_flows: dict[int, Expr]  # along x
    gradients: dict[int, Expr]  # of the mean potential vorticity, along y
    drags: dict[int, Expr]

    @property
    def expressions(self) -> list[Expr]:
        return [each for numbers in self for each in numbers.values()]


class LayerTerms(TrackedData):
    """The mean flows, and the sources -gradient * v - drag * (relative vorticity), which are linear in psi."""

    def __init__(self, evaluator: Evaluator, storage: Storage, psi: StreamFunction, given: ByLayer) -> None:
        self._storage, self._psi, self._given = storage, psi, given
        self._varying = evaluator.varying
        self._track(evaluator.cells.comm, [EditWatcher(ufl.as_ufl(each), evaluator.time) for each in given.expressions])

    def numbers(self, parameters: Array) -> ByLayer:
        """Return the numbers of the members with parameters[constant, member], each as an array by member."""
        given, shape = self._varying.given(parameters), parameters.shape[1:]
        found = ({k: np.broadcast_to(evaluate(each, given), shape) for k, each in row.items()} for row in self._given)
        return ByLayer(*found)

    def frequencies(self, parameters: Array, reach: float) -> Array:
        """Return a bound of the Rossby waves' frequency and the drag's rate, where a unit gradient gives `reach`."""
        _, gradients, drags = self.numbers(parameters)
        nothing = np.zeros(parameters.shape[1])
        steepest, strongest = (np.max(np.abs([nothing, *each.values()]), axis=0) for each in (gradients, drags))
        return reach * steepest + strongest

    def write_sources(self, numbers: ByLayer, first: int, solution: Solution, state: Array, out: Array) -> None:
        """Write the sources of the solution's members, of which the `first` in the state is one, into a like state."""
        storage, psi = self._storage, self._psi
        layers, shape = {*numbers.gradients, *numbers.drags}, (storage.components, storage.cells.owned)
        for k, layer in ((k, layer) for k in range(solution.psi.shape[1]) for layer in layers):
            member, rate = first + k, np.zeros(shape)
            if layer in numbers.gradients:  # v is -dpsi/dx
                rate += (self._derivative @ (numbers.gradients[layer][member] * solution.psi[layer, k])).reshape(shape)
            if layer in numbers.drags:
                stretched, levels = (mix(psi.modes.stretching[[layer]], each[:, k])[0] for each in solution)
                vorticity = storage.owned(state, member)[:, layer] - storage.owned(psi.background_state, 0)[:, layer]
                vorticity -= (self._projection @ stretched).reshape(shape)
                vorticity[0] -= levels[psi.unknowns.cell_piece]
                rate -= numbers.drags[layer][member] * vorticity
            storage.owned(out, member)[:, layer] = rate

    @cached_property
    def _derivative(self) -> Sparse:
        cells = self._storage.cells
        return self._matrix(element_derivative(cells.reference, cells.flat))

    @cached_property
    def _projection(self) -> Sparse:
        cells = self._storage.cells
        return self._matrix(element_mass(cells.reference, cells.jacobian))

    def _matrix(self, moments: Array) -> Sparse:
        unknowns, cells = self._psi.unknowns, self._storage.cells
        columns = unknowns.column[cells.vertices[:, : cells.owned]]
        return projection_matrix(self._storage, moments, columns, unknowns.rows + unknowns.halo.size)

    def take_parameters(self) -> None:
        self._update([])

    def _update(self, stale: list[bool]) -> None:
        numbers = self.numbers(self._varying.values)
        if not all(np.isfinite(each).all() for each in numbers.expressions):
            raise ValueError("beta, mean_flow or drag is NaN or infinite. Give each a finite value.")
        if any((each < 0).any() for each in numbers.drags.values()):
            raise ValueError("drag is negative, so it would drive the flow. Give a rate of zero or more, in 1 / time.")
