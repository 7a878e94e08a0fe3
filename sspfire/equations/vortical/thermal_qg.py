"""Thermal quasi-geostrophic flow, with transport noise."""

from collections.abc import Sequence
from typing import Any

from ...aliases import Expr, Function
from ...fields.expressions import as_expression
from ...inversion.vertical import one_layer
from ...systems.system import Coupling
from .base import Model, Noise, VorticalFlow
from .salt import screening_of


class ThermalQG(VorticalFlow):
    """One quasi-geostrophic layer whose buoyancy b varies from place to place. The buoyancy keeps its range.

    Equations:
        dq + dX . grad(q - b) + u_h . grad(b) dt = 0, where u_h = (-dh/dy, dh/dx) / 2
        db + dX . grad(b) = 0
        dX = curl(psi) dt + sum of curl(noise[p]) dW_p
        -laplace(psi) + psi / L^2 = q - background

    The model is that of Holm, Luesink and Pan (2021), doi:10.1063/5.0040026. But on a torus or in a straight channel,
    the noise's mean velocity carries q in place of q - b, so that a uniform noise only shifts the solution.

    The energy is half the integral of |u|^2 + (psi / L)^2 - h b.

    Example:
        flow = sspfire.ThermalQG(q, deformation_radius=1, bathymetry=cos(2 * pi * x))

    Args:
        q: a mixed Function in DG0 or DG1: the potential vorticity, the buoyancy, and any further tracers.
        noise: a stream function for each mode, constant along each wall. Eddies may be among them, or stand alone.
        deformation_radius: L, a positive number.
        background: the part of the potential vorticity that induces no flow, such as beta * y.
        bathymetry: h, which must be continuous: UFL in x, or a Function in CG1.
        options: SALTEuler's other keywords, such as `limiter`, `source` and `diffusion`.
    """

    def __init__(
        self,
        q: Function,
        noise: Noise = (),
        *,
        deformation_radius: float | None = 1,
        background: Expr | None = None,
        bathymetry: Expr | None = None,
        **options: Any,
    ) -> None:
        screening = screening_of(deformation_radius)
        self._bathymetry = as_expression(0 if bathymetry is None else bathymetry, "The bathymetry")
        coupling = Coupling(target=0, origin=1, carries_difference=True)
        model = Model(
            parts=["the potential vorticity", "the buoyancy"],
            modes=one_layer(screening),
            background=background,
            couplings={coupling: ("The bathymetry", -self._bathymetry / 2)},  # u_h is curl(-h / 2)
            why_unbounded={0: "the buoyancy's gradient makes potential vorticity"},
            settings={"model": "ThermalQG", "stretching": [[screening]]},
        )
        super().__init__(q, noise, model, **options)

    def _energy_density(self, psi: list[Function], parts: Sequence[Function]) -> Expr:
        return super()._energy_density(psi, parts) - self._bathymetry * parts[1] / 2
