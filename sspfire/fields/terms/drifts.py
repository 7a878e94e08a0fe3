"""The parts of a Flow's velocity: its members' currents, and what the wind adds, which may cross the coast."""

from typing import NamedTuple

import numpy as np

from ...aliases import Array, Expr
from ..evaluator import Evaluator
from ..solenoidal import FieldFlux, relative_divergence

# The least and the greatest flux that may leave through the coast.
CLOSED, ONSHORE, OFFSHORE = (0.0, 0.0), (0.0, np.inf), (-np.inf, 0.0)


class Drift(NamedTuple):
    """A field that carries q, times a factor that may differ between the members."""

    field: Expr  # with the equation's weight
    factor: Expr  # in Constants, and never negative
    at_coast: tuple[float, float] = CLOSED


class CoastalFlux(FieldFlux):
    """The face fluxes of a Drift, of which only the part that is allowed crosses the `coast`."""

    def __init__(self, evaluator: Evaluator, drift: Drift, name: str, treatment: str, coast: Array) -> None:
        super().__init__(evaluator, drift.field, name, treatment if drift.at_coast == CLOSED else "keep")
        self._coast, self._allowed = coast, drift.at_coast

    def __call__(self, sense: int = 0) -> tuple[Array, float]:
        if self.treatment == "remove":
            return super().__call__(sense)
        faces = self._evaluator.faces
        given = faces.mean_flux(self._integrator(self._degree)())
        flux = faces.closed_at_walls(given.copy(), self._name)
        flux[self._coast] = given[self._coast]
        return flux, relative_divergence(faces, self.as_it_acts(flux))

    def as_it_acts(self, flux: Array) -> Array:
        flux = flux.copy()
        flux[self._coast] = np.clip(flux[self._coast], *self._allowed)
        return flux
