"""How far a step's noise moves the water at each face."""

from collections.abc import Callable

import numpy as np
import ufl

from ....aliases import Array, Expr
from ....arrays import mix
from ....fields.eddies.modes import EddyModes
from ....fields.evaluator import Evaluator
from ....fields.expressions import quadrature_degree, with_constants
from ....fields.sampled import SampledField
from ....scheme.discretisation import LinearFields
from ....systems.balance import NO_MASS
from ...step import Batch
from .arguments import Basin


class Noise:
    """The displacements of the user's noise modes, and of any Eddies, in one step."""

    def __init__(self, basin: Basin, evaluator: Evaluator, modes: list[Expr], shut: Array) -> None:
        """Get ready to sample the modes. Nothing passes the faces that are `shut`."""
        self._basin = basin
        self._evaluator = evaluator
        self._shut = shut
        faces = basin.faces

        def place(k: int) -> str:
            return basin.cells.place(*faces.cell_and_face(k % faces.count))

        self.modes = [
            SampledField(evaluator, f"noise[{p}]", mode, self._integrator, place) for p, mode in enumerate(modes)
        ]

    def of_step(
        self,
        sample: Callable[[SampledField], Array],
        eddies: list[EddyModes],
        batch: Batch,
        depths: Callable[[], Array],
    ) -> LinearFields:
        """Return the fields of the noise and of the eddies. `depths` gives the members' as [cell, member]."""
        faces, dS = self._basin.faces, batch.dS
        total = sum((sample(mode) * dS[:, p] for p, mode in enumerate(self.modes)), np.zeros((1, 1, 1)))
        across, along = np.split(np.broadcast_to(total, (len(total), 2 * faces.count, len(dS))), 2, axis=1)
        fields = {}
        if self.modes:
            fields["noise_area"] = across.copy()
            fields["noise_area"][:, self._shut] = 0
        if eddies:
            volumes, least = self._eddy_volumes(eddies, dS, batch.parameters, depths())
            by_eddies = volumes / np.maximum(depths()[faces.cells_beside].mean(axis=0), least)
            across, along = across + by_eddies, along + self._along(by_eddies)
            fields |= {"eddy_volume": volumes[None], "eddy_depth": least[None]}
        x, y = (faces.unit_normals / faces.sizes)[..., None]
        return fields | {"noise_x": x * across - y * along, "noise_y": y * across + x * along}

    def greatest(self, t: float, parameters: Array) -> Array:
        """Return the area that unit increments of the listed modes sweep through each face, with the worst signs."""
        count = self._basin.faces.count
        sizes = sum((np.abs(mode.at(t, parameters)[:count]).max(axis=1) for mode in self.modes), np.zeros(count))
        sizes[self._shut] = 0
        return sizes

    def variance(self, t: float, parameters: Array) -> Array:
        """Return the variance of the area that the listed modes sweep through each face in unit time."""
        count = self._basin.faces.count
        return sum((mode.at(t, parameters)[:count, 0] ** 2 for mode in self.modes), np.zeros(count))

    def _integrator(self, mode: Expr) -> Callable[[], Array]:
        """Return the integrators of a mode's normal and tangential components. The tangent points to the left."""
        faces = self._basin.faces
        field, degree = with_constants(mode), quadrature_degree(mode)
        across, along = (self._evaluator.face_integrator(f, degree) for f in (field, -ufl.perp(field)))
        return lambda: np.concatenate([faces.mean_flux(across()), faces.mean_flux(along())])

    def _eddy_volumes(
        self, eddies: list[EddyModes], dS: Array, parameters: Array, depths: Array
    ) -> tuple[Array, Array]:
        """Return the volume that the eddies move through each face, and the least depth over which that is spread.

        The stream function is scaled by the least depth nearby, so that still water stays still.
        """
        vertices = eddies[0].vertices
        wet = np.maximum(
            self._basin.stencil.least_nearby(depths)[vertices.around].min(axis=0) - self._basin.system.empty, 0
        )
        first, last = (wet * sum(each.streams(dS, parameters) for each in eddies))[vertices.ends]
        return last - first, np.maximum(wet[vertices.ends].max(axis=0) / 2, NO_MASS)

    def _along(self, across: Array) -> Array:
        """Return the tangential component [face, member] of the vectors whose normal components are `across`."""
        basin = self._basin
        faces, owned = basin.faces, basin.cells.owned
        arms = basin.stencil.midpoints[:, :, None, :owned] / basin.cells.area[:owned]
        vectors = basin.cells.halo.extend(mix(arms, faces.outward(across.T).swapaxes(0, 1)))
        u, v = (vectors[..., faces.cells_beside[0]] + vectors[..., faces.cells_beside[1]]) / 2
        return (faces.normals[0] * v - faces.normals[1] * u).T
