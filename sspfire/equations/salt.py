"""Two-dimensional Euler flow with transport noise."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import firedrake as fd

from ..aliases import BoundaryKey, Constant, Expr, Function, Options
from ..checks import finite_number, mode_list, stated_calculus
from ..engines.law.problem import Problem
from ..fields.expressions import as_expression, check_time, involves
from ..inversion import diagnostics
from ..inversion.flow import Flow, Inversion, flow_alone
from ..mesh.functions import FunctionUnknown
from ..mesh.tags import boundary_tag
from .arguments import LimiterName, blueprint, check_terminals, checked_scheme
from .conservation import ConservationLaw
from .equation import Blueprint, Equation


@ConservationLaw.register  # for users' isinstance
class SALTEuler(Equation):
    """dq + div(q curl psi) dt + sum of div(q curl noise[p]) dW_p = 0, with -laplace(psi) = q.

    Args:
        q: the vorticity, a Function in DG0 or DG1 that holds the initial data, and then shows the first member.
        noise: a stream function for each mode, constant along each wall.
        solver_parameters: PETSc's options for the stream function's solver.
        circulation: the anticlockwise circulation round islands, by boundary tag or name. It is zero round the others.
        options_prefix: that solver's prefix on the command line.
        riemann: the numerical flux, "llf" (local Lax-Friedrichs) or "godunov". Both upwind a linear flux.
        limiter: "neighbourhood", "face", "vertex", "koren", "differentiable" or None. The default is "neighbourhood" in
            DG0 and "vertex" in DG1.
        inflow: None, since every boundary is a wall.
        time: a Constant that is set to each stage's time.
        calculus: "stratonovich" or "ito", so that a method of the other kind is refused.
        compiled: False runs the stages through Firedrake's assembly.
    """

    def __init__(
        self,
        q: Function,
        noise: Iterable[Expr] = (),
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
    ) -> None:
        if inflow is not None:
            raise ValueError("Every boundary of SALTEuler is a wall, so it takes no inflow. Use Transport for that.")
        scheme, mesh = checked_scheme(q, riemann, limiter, compiled), q.function_space().mesh()
        if mesh.topological_dimension != 2:
            raise ValueError("SALTEuler needs a two-dimensional mesh, of triangles or quadrilaterals.")
        self.q, self.calculus = q, stated_calculus(calculus)
        modes = {f"noise[{p}]": mode for p, mode in enumerate(mode_list(noise, "UFL expressions"))}
        streams = [_checked_stream(q, mode, name) for name, mode in modes.items()]
        islands = [
            (key, boundary_tag(mesh, key, "circulation"), finite_number("A circulation", value))
            for key, value in (circulation or {}).items()
        ]
        self._inversion = Inversion(islands, dict(solver_parameters or {}), options_prefix)
        names = ["The flux", *modes]
        self._problem = Problem(q, scheme, check_time(time), names, inversion=self._inversion, streams=streams)

    def streamfunction(self, vorticity: Function | None = None) -> Function:
        """psi, in CG1.

        Args:
            vorticity: a member, or None for q.
        """
        return self._flow.stream_function(FunctionUnknown(self.q).unwrap(self.q if vorticity is None else vorticity))

    def velocity(self, vorticity: Function | None = None) -> Function:
        """curl(psi), which vector DG1 holds exactly on triangles and parallelograms.

        Args:
            vorticity: a member, or None for q.
        """
        return diagnostics.velocity(self.streamfunction(vorticity))

    def energy(self, vorticity: Function | None = None) -> float:
        """Half the integral of the squared speed.

        Args:
            vorticity: a member, or None for q.
        """
        return float(fd.assemble(diagnostics.energy_density(self.streamfunction(vorticity)) * fd.dx(degree=3)))

    def enstrophy(self, vorticity: Function | None = None) -> float:
        """Half the integral of the squared vorticity.

        Args:
            vorticity: a member, or None for q.
        """
        return float(fd.assemble((self.q if vorticity is None else vorticity) ** 2 / 2 * fd.dx))

    @cached_property
    def _flow(self) -> Flow:
        return flow_alone(self.q.function_space(), self._inversion)

    def _blueprint(self) -> Blueprint:
        return blueprint(self._problem)


def _checked_stream(q: Function, value: Expr, name: str) -> Expr:
    stream = as_expression(value, name)
    if stream.ufl_shape or involves(stream, q):
        raise ValueError(
            f"{name} must be a stream function: a scalar that does not depend on q. Pass psi, not curl(psi)."
        )
    check_terminals(q, stream, name)
    return stream
