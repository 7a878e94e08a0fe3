"""The part of the noise that only translates the whole flow, on a torus or in a straight channel.

A flow that carries q - b in place of q adds dX . grad(b) to q. For a uniform noise that term would be no shift of the
solution, so the coupling's field takes the noise's mean velocity back out of it.
"""

import numpy as np

from ....aliases import Array
from ....fields.terms.separated_flux import SeparatedFlux
from ....mesh.faces import NEGLIGIBLE
from ....parallel import gather


class Translation:
    """Finds each noise mode's mean velocity, in the directions along which the mesh can slide."""

    def __init__(self, flux: SeparatedFlux) -> None:
        self._flux = flux
        faces, cells = flux.faces, flux.cells
        walls = faces.unit_normals[:, faces.boundary]
        resistance, axes = np.linalg.eigh(gather(cells.comm, walls @ walls.T).sum(axis=0))
        directions = axes.T[(resistance <= NEGLIGIBLE * resistance.max()) & (not cells.is_surface)]
        self.fields = [direction @ faces.normals for direction in directions]  # the face fluxes of unit speeds
        # A velocity without divergence has the integral sum(outward flux * position) over each cell's faces.
        points = cells.points[..., : cells.owned] - cells.points[:, :1, : cells.owned]
        midpoints = np.tensordot(directions, points[:, cells.reference.face_corners].mean(axis=1), 1)
        area = gather(cells.comm, cells.area[: cells.owned].sum()).sum()
        moments = [np.bincount(faces.of_cell.ravel(), (faces.sign * each).ravel(), faces.count) for each in midpoints]
        self._weights = np.reshape(moments, (len(directions), faces.count)) / area
        self._version = -1

    def distances(self, dS: Array, parameters: Array) -> Array:
        """Return how far increments dS[member, mode] move the flow, as [direction, member]. Collective."""
        flux = self._flux
        if self._version != flux.noise_version:
            mine = np.reshape([self._weights @ term.values for term in flux.terms], (len(flux.terms), len(self.fields)))
            self._speeds, self._version = gather(flux.cells.comm, mine).sum(axis=0), flux.noise_version
        given, anywhere = flux.varying.given(parameters), np.zeros(len(dS))
        slopes = [flux.separation.phi(shape, anywhere, 1, given) for shape in range(len(flux.separation.shapes))]
        total = np.zeros((len(self.fields), len(dS)))
        for term, speeds in zip(flux.terms, self._speeds, strict=True):
            total += speeds[:, None] * (slopes[term.shape] * dS[:, term.mode - 1])
        return total
