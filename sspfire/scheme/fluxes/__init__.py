"""Numerical fluxes, each a Python file and a header."""

import numpy as np

from ...aliases import Array
from ...loops import WithHeader
from ...systems.system import ConservationSystem, Face


class NumericalFlux(WithHeader):
    """What crosses a face between two traces. Its header gives add_numerical_flux and outflow_rate."""

    name: str
    is_upwind = False  # whether H is linear, and is the whole flux

    def between(self, system: ConservationSystem, face: Face, left: Array, right: Array) -> Array:
        """Return the flux [variable, face] between the traces on the two sides of each face."""
        raise NotImplementedError

    def outflow_rate(self, least: Array, greatest: Array) -> Array:
        """Return the flux's greatest slope in the inner trace, given the waves' outward speeds."""
        return np.maximum(greatest, 0)
