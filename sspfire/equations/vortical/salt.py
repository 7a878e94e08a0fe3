"""Two-dimensional Euler flow with transport noise."""

import math
from collections.abc import Iterable, Mapping

from ...aliases import BoundaryKey, Constant, Expr, Function, Json, Options
from ...checks import positive_number
from ...fields.eddies.eddies import Eddies
from ...fields.releases.release import Release
from ...inversion.vertical import one_layer
from ..arguments import LimiterName
from ..conservation import ConservationLaw
from .base import Model, VorticalFlow


@ConservationLaw.register  # for users' isinstance
class SALTEuler(VorticalFlow):
    """Euler or quasi-geostrophic flow with stochastic advection by Lie transport (SALT).

    Equations:
        dq + dX . grad(q) = 0
        dX = curl(psi) dt + sum of curl(noise[p]) dW_p
        -laplace(psi) + psi / L^2 = q - background

    In a mixed space, the first part is the vorticity, and the others are tracers as in Transport.
    The noise is that of Holm (2015), doi:10.1098/rspa.2014.0963.

    Example:
        flow = sspfire.SALTEuler(q, noise=sspfire.smooth_modes(mesh, 20, length=0.1, diffusivity=1e-4))

    Args:
        q: the vorticity, a Function in DG0 or DG1 that holds the initial data, and then member 0.
        noise: a stream function for each mode, constant along each wall. Eddies may be among them, or stand alone.
        solver_parameters: PETSc's options for the stream function's solver.
        circulation: the anticlockwise circulation round islands, by boundary tag or name. It is zero round the others.
        options_prefix: that solver's prefix on the command line.
        riemann: the numerical flux, "llf" (local Lax-Friedrichs) or "godunov". Both upwind a linear flux.
        limiter: "neighbourhood", "face", "vertex", "koren", "differentiable", "range", "mp5" or None. The default is
            "neighbourhood" in DG0 and "vertex" in DG1.
        inflow: None, since every boundary is a wall.
        time: a Constant that is set to each stage's time.
        calculus: "stratonovich" or "ito", so that a method of the other kind is refused.
        compiled: False runs the stages through Firedrake's assembly.
        source: a rate of change of q: a number, or UFL in q, x, Constants and Functions.
        source_noise: one such rate for each further mode, numbered after those of `noise`.
        diffusion: a diffusivity in length^2 / time: a number, or a scalar or symmetric tensor in UFL, without q.
        fixed: for diffusion, a dict of values by boundary tag or name. Nothing diffuses through other boundaries.
        background: the part of q that induces no flow, such as beta * y.
        deformation_radius: L, a positive number. The default is infinite.
        releases: a list of Release.
    """

    def __init__(
        self,
        q: Function,
        noise: Iterable[Expr | Eddies] | Eddies = (),
        solver_parameters: Options | None = None,
        *,
        circulation: Mapping[BoundaryKey, float] | None = None,
        options_prefix: str = "salt_",
        riemann: str = "llf",
        limiter: LimiterName = ...,
        inflow: None = None,
        time: Constant | None = None,
        calculus: str | None = None,
        compiled: bool = True,
        source: Expr | None = None,
        source_noise: Iterable[Expr] = (),
        diffusion: Expr | None = None,
        fixed: Mapping[BoundaryKey, Expr] | None = None,
        background: Expr | None = None,
        deformation_radius: float | None = None,
        releases: Iterable[Release] = (),
    ) -> None:
        screening = screening_of(deformation_radius)
        settings: dict[str, Json] = {"deformation radius": screening**-0.5} if screening else {}
        model = Model(["the vorticity"], one_layer(screening), background, keeps_mass=False, settings=settings)
        super().__init__(
            q, noise, model, solver_parameters=solver_parameters, circulation=circulation,
            options_prefix=options_prefix, riemann=riemann, limiter=limiter, inflow=inflow, time=time,
            calculus=calculus, compiled=compiled, source=source, source_noise=source_noise, diffusion=diffusion,
            fixed=fixed, releases=releases,
        )  # fmt: skip


def screening_of(radius: float | None) -> float:
    """Return 1 / radius^2, where None is an infinite radius."""
    is_infinite = radius is None or (isinstance(radius, float) and radius == math.inf)
    return 0.0 if is_infinite else positive_number("deformation_radius", radius) ** -2
