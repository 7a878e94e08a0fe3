"""What the fluxes change in one member, in NumPy. kernels/fv2.h and dg1.h are the compiled twins."""

import numpy as np

from ..aliases import Array
from ..mesh.ordered import mix
from .limiters.limiter import Limiter
from .riemann import CellFlux
from .stencil import Stencil


def transport(stencil: Stencil, limiter: Limiter, flux: CellFlux, spread: Array, values: Array) -> tuple[Array, Array]:
    """[component, owned cell] times the capacity, and what leaves through each [face, owned cell], less H(mean).

    `values` is [component, slot], and `spread` is the sum of H(mean).
    """
    cells, owned = stencil.cells, stencil.cells.owned
    neighbour = stencil.neighbour[:, :owned]
    ahead = values[0, neighbour] - values[0, :owned]
    if not limiter.degree:
        offsets = np.zeros((cells.corners, stencil.slots))
        offsets[:, : cells.count] = limiter.face_offsets(stencil, values[0, : stencil.slots])
        outer = ahead + offsets[stencil.opposite[:, :owned], neighbour]
        leaving = flux.crossing(offsets[None, :, :owned], outer[None])
        return -(leaving.sum(axis=1) + spread), leaving[0]

    reference, offsets = cells.reference, values[1:, :owned]
    carried = [rise for inside in mix(reference.basis, offsets) for rise in flux.rise(inside)]
    inner = mix(reference.face_basis, offsets[reference.ends])
    outer = mix(reference.face_basis, values[1:][stencil.opposite_ends[..., :owned], neighbour])
    crossing = flux.crossing(inner, ahead + outer) / len(inner)
    residual = mix(reference.transport.reshape(len(carried), -1).T, carried) - spread / cells.corners
    for corners, part in zip(reference.ends, mix(reference.face_basis.T, crossing), strict=True):
        residual[corners] -= part
    outflow = crossing.sum(axis=0).sum(axis=0) + spread
    return np.vstack([-outflow, mix(stencil.slope_response, residual)]), crossing.sum(axis=0)
