"""Surface quasi-geostrophic flow, with transport noise."""

from collections.abc import Sequence
from typing import Any

from ...aliases import Expr, Function
from ...inversion.helmholtz import NOT_A_PERIODIC_GRID
from .base import Model, Noise, VorticalFlow, mesh_of


class SurfaceQG(VorticalFlow):
    """Surface quasi-geostrophic flow on a periodic grid. The surface buoyancy theta keeps its range.

    Equations:
        d(theta) + dX . grad(theta) = 0
        dX = curl(psi) dt + sum of curl(noise[p]) dW_p
        (-laplace)^(1/2) psi = theta

    The model is that of Held, Pierrehumbert, Garner and Swanson (1995), doi:10.1017/S0022112095000012.

    The energy is half the integral of psi theta.

    Example:
        flow = sspfire.SurfaceQG(q, noise=sspfire.smooth_modes(mesh, 20, length=0.1, diffusivity=1e-4))

    Args:
        q: the surface buoyancy, a Function in DG0 or DG1. In a mixed space, the other parts are tracers.
        noise: a stream function for each mode. Eddies may be among them, or stand alone.
        options: SALTEuler's other keywords, such as `limiter`, `source` and `diffusion`.
    """

    def __init__(self, q: Function, noise: Noise = (), **options: Any) -> None:
        if not mesh_of(q).geometric_dimension == mesh_of(q).topological_dimension == 2:
            raise ValueError(NOT_A_PERIODIC_GRID)
        if options.get("solver_parameters"):
            raise ValueError("SurfaceQG is inverted by FFT alone, so it takes no solver_parameters. Leave them out.")
        model = Model(["the surface buoyancy"], is_root=True, settings={"model": "SurfaceQG"})
        super().__init__(q, noise, model, **options)
        _ = self._flow  # which refuses any other mesh now, and not only when a stepper is made

    def _energy_density(self, psi: list[Function], parts: Sequence[Function]) -> Expr:
        return psi[0] * parts[0] / 2
