"""Two-dimensional Euler flow with transport noise."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial

import firedrake as fd

from ..aliases import BoundaryKey, Constant, Expr, Function, Options
from ..checks import finite_number, positive_number
from ..engines.forcing.flows import InducedFlow
from ..fields.eddies.eddies import Eddies, split_noise
from ..fields.expressions import as_expression, involves
from ..fields.releases.release import Release
from ..inversion import diagnostics
from ..inversion.stream_function import Inversion, StreamFunction, stream_function_alone
from ..mesh.functions import FunctionUnknown
from ..mesh.tags import boundary_tag
from .arguments import (
    LawEquation,
    LimiterName,
    check_terminals,
    checked_scalar,
    require_passive,
    scalar_problem,
    with_eddies,
    with_releases,
    with_terms,
)
from .conservation import ConservationLaw
from .tracers import is_mixed
from .vanished import warn_of_vanished_terms


@ConservationLaw.register  # for users' isinstance
class SALTEuler(LawEquation):
    """Euler or quasi-geostrophic flow with stochastic advection by Lie transport (SALT).

    q is carried by curl psi and by curl noise[p], where -laplace(psi) + psi / L^2 = q - background.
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
        if inflow is not None:
            raise ValueError("Every boundary of SALTEuler is a wall, so it takes no inflow. Use Transport for that.")
        problem = scalar_problem(q, riemann, limiter, compiled, time)
        mesh = problem.mesh
        if mesh.topological_dimension != 2:
            raise ValueError("SALTEuler needs a two-dimensional mesh, of triangles or quadrilaterals.")
        self.q, q = q, problem.q
        super().__init__(calculus, mesh.comm)
        listed, eddies = split_noise(noise)
        modes = {f"noise[{p}]": mode for p, mode in enumerate(listed)}
        fluxes = [fd.as_vector([q * psi]) for psi in (1, *(_checked_stream(q, modes[name], name) for name in modes))]
        given = (circulation or {}).items()
        islands = [(key, boundary_tag(mesh, key, "circulation"), finite_number("A circulation", c)) for key, c in given]
        if background is not None:
            background = checked_scalar(q, background, "The background", may_hold_q=False)
            problem = replace(problem, flow_data={"The background": background})
        options = dict(solver_parameters or {}), options_prefix
        self._inversion = Inversion(islands, *options, background, _checked_radius(deformation_radius))
        flow = partial(InducedFlow, self._inversion)
        problem = replace(problem, names=["The flux", *modes], fluxes=fluxes, flow=flow, signed=(0,))
        problem = with_eddies(with_terms(problem, source, source_noise, diffusion, fixed), eddies)
        self._problem = with_releases(problem, releases)
        require_passive(self._problem)
        warn_of_vanished_terms(mesh, noise=listed, source=source, source_noise=source_noise, diffusion=diffusion)

    def streamfunction(self, vorticity: Function | None = None) -> Function:
        """Return the stream function psi, in CG1.

        Args:
            vorticity: a member, or None for q.
        """
        self._flow.refresh(time_moved=True, look_for_edits=True)
        return self._flow.as_function(FunctionUnknown(self._problem.q).unwrap(self._vorticity(vorticity)))

    def velocity(self, vorticity: Function | None = None) -> Function:
        """Return the velocity, in vector DG1, which holds it exactly on triangles and parallelograms.

        Args:
            vorticity: a member, or None for q.
        """
        return diagnostics.velocity(self.streamfunction(vorticity))

    def energy(self, vorticity: Function | None = None) -> float:
        """Return the energy, which is half the integral of the squared speed and of (psi / L)^2.

        Args:
            vorticity: a member, or None for q.
        """
        density = diagnostics.energy_density(self.streamfunction(vorticity), self._flow.screening)
        return float(fd.assemble(density * fd.dx(degree=3)))

    def enstrophy(self, vorticity: Function | None = None) -> float:
        """Return the enstrophy, which is half the integral of the squared vorticity.

        Args:
            vorticity: a member, or None for q.
        """
        return float(fd.assemble(self._vorticity(vorticity) ** 2 / 2 * fd.dx))

    def _vorticity(self, member: Function | None) -> Function:
        member = self.q if member is None else member
        if not is_mixed(member):
            return member
        whole = FunctionUnknown(self.q)
        return FunctionUnknown(self._problem.q).wrap(whole.unwrap(member)[whole.parts[0]])

    @cached_property
    def _flow(self) -> StreamFunction:
        return stream_function_alone(self._problem.q.function_space(), self._inversion)


def _checked_radius(radius: float | None) -> float:
    is_infinite = radius is None or (isinstance(radius, float) and radius == math.inf)
    return math.inf if is_infinite else positive_number("deformation_radius", radius)


def _checked_stream(q: Function, value: Expr, name: str) -> Expr:
    stream = as_expression(value, name)
    if stream.ufl_shape or involves(stream, q):
        raise ValueError(f"{name} must be a stream function: a scalar that does not hold q. Pass psi, not curl(psi).")
    check_terminals(q, stream, name)
    return stream
