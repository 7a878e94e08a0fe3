"""The numerical flux that all others become for linear transport."""

from . import NumericalFlux


class Upwind(NumericalFlux):
    """The speed times the upwind trace. It needs no `between`, since it acts on offsets from a cell's mean."""

    name = "upwind"
    is_upwind = True
