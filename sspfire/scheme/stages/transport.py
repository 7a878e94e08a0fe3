"""What the fluxes change in one member, in NumPy. fv2.h and dg1.h are the compiled twins."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...aliases import Array
from ...arrays import mix
from ...mesh.faces import Faces
from ...systems.system import ConservationSystem, Face
from ..fluxes import NumericalFlux
from ..limiters.limiter import Limiter, TraceLimits
from ..stencil import Stencil


class CellFlux:
    """The face flux as each owned cell sees it: outward, less that of its mean, and of offsets from that mean.

    The means are [variable, cell], and results [variable, face, cell].
    """

    def __init__(
        self, faces: Faces, system: ConservationSystem, numerical_flux: NumericalFlux, face: Face, mean: Array
    ) -> None:
        self._faces = faces
        self._face = face
        self._mean = mean[:, None]
        self._flux = lambda q: np.array(system.face_flux(face, q))
        self._between = partial(numerical_flux.between, system, face)
        self._speed = faces.outward(face.H(np.zeros(faces.count), 1)) if numerical_flux.is_upwind else None

    @cached_property
    def at_mean(self) -> Array:
        return self._outward(self._flux, self._mean)

    @cached_property
    def speeds(self) -> Array:
        """The slope H'(mean) of the outward flux at each face."""
        return self._outward(lambda q: np.array([self._face.H(u, 1) for u in q]), self._mean)

    def change(self, offset: Array) -> Array:
        if self._speed is not None:
            return self._speed * offset[:, None]
        return self._outward(self._flux, self._mean + offset[:, None]) - self.at_mean

    def numerical_flux(self, inner: Array, outer: Array) -> Array:
        """Return the numerical flux between the traces at each [point, variable, face, cell]."""
        if self._speed is not None:
            return self._speed * np.where(self._speed > 0, inner, outer)
        traces = self._faces.sides(self._mean + np.stack([inner, outer], axis=1))[0]
        at_points = np.array([self._between(left, right) for left, right in traces])
        return self._faces.outward_at_points(at_points) - self.at_mean

    def _outward(self, function: Callable[[Array], Array], q: Array) -> Array:
        sides = self._faces.sides(np.repeat(q, len(self._faces.sign), axis=1))
        inner, outer = (function(side)[:, self._faces.of_cell] for side in sides)
        return np.where(self._faces.sign > 0, inner, -outer)


class CentredFlux(NamedTuple):
    """The flux of a coupling, in the terms of a CellFlux: a field carries the mean of the two traces."""

    speed: Array  # outward, as [face, owned cell]

    def change(self, offset: Array) -> Array:
        return self.speed * offset[:, None]

    def numerical_flux(self, inner: Array, outer: Array) -> Array:
        return self.speed * (inner + outer) / 2


def transport(
    stencil: Stencil, limiter: Limiter, flux: CellFlux | CentredFlux, spread: Array, values: Array,
    at_faces: TraceLimits | None,
) -> tuple[Array, Array]:  # fmt: skip
    """Return the change of values[component, variable, slot] in owned cells times their volumes, and the outflows.

    `spread` is the sum of the flux of the mean round each cell.
    """
    cells = stencil.cells
    neighbour = stencil.neighbour[:, : cells.owned]
    jumps = values[0][:, neighbour] - values[0, :, None, : cells.owned]
    if not limiter.degree:
        offsets = np.zeros((len(jumps), cells.faces_per_cell, stencil.slots))
        offsets[..., : cells.count] = [limiter.reconstruct(stencil, means[: stencil.slots]) for means in values[0]]
        traces = np.array([offsets[..., : cells.owned], offsets[:, stencil.opposite[:, : cells.owned], neighbour]])
        if at_faces:
            means = np.broadcast_arrays(values[0, :, None, : cells.owned], values[0][:, neighbour])
            traces = limiter.at_faces(traces, np.array(means), at_faces)
        leaving = flux.numerical_flux(traces[:1], jumps + traces[1:])
        return -(leaving.sum(axis=2) + spread), leaving[0]

    reference = cells.reference
    offsets = values[1:, :, : cells.owned]
    carried = [each for inside in mix(reference.basis, offsets) for each in flux.change(inside).swapaxes(0, 1)]
    face_basis = reference.face_basis[..., None]
    inner = mix(face_basis, offsets[reference.face_corners].swapaxes(1, 2))
    outer = np.moveaxis(values[1:][stencil.matching_corners[..., : cells.owned], :, neighbour], -1, 1)
    outflows = flux.numerical_flux(inner, jumps + mix(face_basis, outer)) / len(inner)
    residual = mix(reference.transport.reshape(len(carried), -1).T, carried) - spread / cells.corners
    for corners, part in zip(reference.face_corners, mix(face_basis.swapaxes(0, 1), outflows), strict=True):
        np.subtract.at(residual, corners, part.swapaxes(0, 1))
    outflow = outflows.sum(axis=0).sum(axis=1) + spread
    return np.concatenate([-outflow[None], mix(stencil.slope_response, residual)]), outflows.sum(axis=0)
