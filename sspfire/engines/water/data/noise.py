"""How far a step's noise moves the water at each face."""

from collections.abc import Callable

import numpy as np
import ufl

from ....aliases import Array, Expr
from ....arrays import mix
from ....fields.eddies.modes import EddyModes
from ....fields.evaluator import Evaluator
from ....fields.expressions import quadrature_degree, with_constants
from ....fields.sampled import Sampled
from ....scheme.water import NO_WATER, WaterScheme
from ..problem import WaterProblem


class Noise:
    """The listed modes come first among the increments, and then those of each Eddies."""

    def __init__(self, scheme: WaterScheme, evaluator: Evaluator, problem: WaterProblem, shut: Array, members: int):
        """Nothing passes the faces that are `shut`."""
        self._scheme = scheme
        self._evaluator = evaluator
        self._shut = shut
        faces = scheme.faces

        def place(k: int) -> str:
            return scheme.cells.place(*faces.cell_and_face(k % faces.count))

        self.modes = [
            Sampled(evaluator, f"noise[{p}]", mode, self._integrator, place) for p, mode in enumerate(problem.noise)
        ]
        self.count = len(self.modes)
        self.eddies: list[EddyModes] = []
        for each in problem.eddies:
            self.eddies.append(EddyModes(evaluator, each, None, self.count, members))
            self.count += self.eddies[-1].count

    def of_step(
        self, sample: Callable[[Sampled], Array], dS: Array, parameters: Array, depths: Callable[[], Array]
    ) -> list[Array | None]:
        """The five arrays of a Forcing. `depths` gives the members' at [cell, member]."""
        if not self.count:
            return [None] * 5
        scheme = self._scheme
        total = sum((sample(mode) * dS[:, p] for p, mode in enumerate(self.modes)), np.zeros((1, 1, 1)))
        across, along = np.split(np.broadcast_to(total, (len(total), 2 * scheme.faces.count, len(dS))), 2, axis=1)
        swept = across.copy()
        swept[:, self._shut] = 0
        stirred = least = None
        if self.eddies:
            stirred, least = self._stirred(dS, parameters, depths())
            by_eddies = stirred / np.maximum(depths()[scheme.faces.cells_beside].mean(axis=0), least)
            across, along = across + by_eddies, along + self._along(by_eddies)
            stirred, least = stirred[None], least[None]
        x, y = (scheme.units / scheme.lengths)[..., None]
        return [swept if self.modes else None, x * across - y * along, y * across + x * along, stirred, least]

    def greatest(self, t: float, parameters: Array) -> Array:
        """[face]: the area that unit increments of the worst signs sweep. For eddies it is that over a flat bed."""
        count = self._scheme.faces.count
        sizes = sum((np.abs(mode.at(t, parameters)[:count]).max(axis=1) for mode in self.modes), np.zeros(count))
        sizes[self._shut] = 0
        return sizes + sum(each.sums(1, parameters) for each in self.eddies)

    def variance(self, t: float, parameters: Array) -> Array:
        """Return the variance of the area that the noise sweeps through each face in unit time, for one member."""
        count = self._scheme.faces.count
        squares = sum((mode.at(t, parameters)[:count, 0] ** 2 for mode in self.modes), np.zeros(count))
        return squares + sum(each.sums(2, parameters) for each in self.eddies)

    def _integrator(self, mode: Expr) -> Callable[[], Array]:
        """Of its components along each face's normal, and then of those to the left of that."""
        faces = self._scheme.faces
        field, degree = with_constants(mode), quadrature_degree(mode)
        across, along = (self._evaluator.face_integrator(f, degree) for f in (field, -ufl.perp(field)))
        return lambda: np.concatenate([faces.mean_flux(across()), faces.mean_flux(along())])

    def _stirred(self, dS: Array, parameters: Array, depths: Array) -> tuple[Array, Array]:
        """The stream function is scaled by the least depth nearby, so that still water stays still."""
        vertices = self.eddies[0].vertices
        wet = np.maximum(self._scheme.least_nearby(depths)[vertices.around].min(axis=0) - self._scheme.dry, 0)
        first, last = (wet * sum(each.streams(dS, parameters) for each in self.eddies))[vertices.ends]
        return last - first, np.maximum(wet[vertices.ends].max(axis=0) / 2, NO_WATER)

    def _along(self, across: Array) -> Array:
        """[face, member], from the vector in each cell that has those components across its faces."""
        scheme = self._scheme
        faces, owned = scheme.faces, scheme.cells.owned
        arms = scheme.stencil.midpoints[:, :, None, :owned] / scheme.cells.area[:owned]
        vectors = scheme.cells.halo.extend(mix(arms, faces.outward(across.T).swapaxes(0, 1)))
        u, v = (vectors[..., faces.cells_beside[0]] + vectors[..., faces.cells_beside[1]]) / 2
        return (faces.normals[0] * v - faces.normals[1] * u).T
