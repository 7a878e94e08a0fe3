"""Conservation laws, declared in UFL."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import firedrake as fd

from ..aliases import BoundaryKey, Constant, Expr, Function
from ..checks import mode_list, one_of
from ..fields.boundary import checked_values, checked_walls
from ..mesh.cells import is_surface
from ..mesh.elements import parts_of, scalar_element
from ..scheme.laws import Law
from .arguments import LawEquation, LimiterName, checked_vector, checked_weight, scalar_problem, with_terms


class ConservationLaw(LawEquation):
    """d(h q) + div flux dt + sum of div noise[p] dW_p = div(h diffusion grad q) dt + h source dt + h source_noise dW.

    Args:
        q: a Function in DG0 or DG1 that holds the initial data, and then shows the first member.
        flux: a UFL vector in q, x, Constants and Functions.
        noise: one such vector for each mode.
        riemann: the numerical flux, "llf" (local Lax-Friedrichs) or "godunov". Both upwind a linear flux.
        limiter: "neighbourhood", "face", "vertex", "koren", "differentiable" or None. The default is "neighbourhood" in
            DG0 and "vertex" in DG1.
        inflow: the value that flows in: a number or UFL, or a dict of them by boundary tag or name.
        time: a Constant that is set to each stage's time.
        calculus: "stratonovich" or "ito", so that a method of the other kind is refused.
        compiled: False runs the stages through Firedrake's assembly.
        source: a rate of change of q: a number, or UFL in q, x, Constants and Functions.
        source_noise: one such rate for each further mode, numbered after those of `noise`.
        diffusion: a diffusivity: a number, or a scalar or symmetric tensor in UFL that does not depend on q.
        fixed: for diffusion, a dict of values by boundary tag or name. Nothing diffuses through other boundaries.
        weight: a positive depth, density or porosity h, constant in time. Mass is the integral of h q.
        walls: a boundary tag or name, a list of them, or "on_boundary": nothing flows through there.
    """

    _drift_name = "flux"

    def __init__(
        self,
        q: Function,
        flux: Expr,
        noise: Iterable[Expr] = (),
        riemann: str = "llf",
        limiter: LimiterName = ...,
        inflow: Expr | Mapping[BoundaryKey, Expr] | None = None,
        time: Constant | None = None,
        *,
        calculus: str | None = None,
        compiled: bool = True,
        source: Expr | None = None,
        source_noise: Iterable[Expr] = (),
        diffusion: Expr | None = None,
        fixed: Mapping[BoundaryKey, Expr] | None = None,
        weight: Expr | None = None,
        walls: BoundaryKey | Iterable[BoundaryKey] | None = None,
    ) -> None:
        problem = scalar_problem(q, riemann, limiter, compiled, time)
        self.q = q
        super().__init__(calculus, problem.mesh.comm)
        modes = mode_list(noise, "UFL expressions")
        names = [f"The {self._drift_name}", *(f"noise[{p}]" for p in range(len(modes)))]
        vectors = [checked_vector(q, value, name) for value, name in zip([flux, *modes], names, strict=True)]
        h = checked_weight(q, weight, time)
        given = checked_values(q, inflow, "inflow")
        fluxes = [self._flux_of(vector, h) for vector in vectors]
        closed = checked_walls(q, walls, given)
        problem = replace(problem, names=names, fluxes=fluxes, inflow=given, walls=closed, weight=h)
        self._problem = with_terms(problem, source, source_noise, diffusion, fixed)

    def _flux_of(self, vector: Expr, weight: Expr) -> Expr:
        return vector


class Transport(ConservationLaw):
    """The ConservationLaw whose flux is h velocity q, and whose noise is h noise[p] q.

    Args:
        q: a Function in DG0 or DG1 that holds the initial data, and then shows the first member.
        velocity: a UFL vector, such as stream_velocity(psi) with psi in CG1.
        noise: one such vector for each mode.
        riemann: the numerical flux, "llf" (local Lax-Friedrichs) or "godunov". Both upwind a linear flux.
        limiter: "neighbourhood", "face", "vertex", "koren", "differentiable" or None. The default is "neighbourhood" in
            DG0 and "vertex" in DG1.
        inflow: the value that flows in: a number or UFL, or a dict of them by boundary tag or name.
        time: a Constant that is set to each stage's time.
        calculus: "stratonovich" or "ito", so that a method of the other kind is refused.
        compiled: False runs the stages through Firedrake's assembly.
        source: a rate of change of q: a number, or UFL in q, x, Constants and Functions.
        source_noise: one such rate for each further mode, numbered after those of `noise`.
        diffusion: a diffusivity: a number, or a scalar or symmetric tensor in UFL that does not depend on q.
        fixed: for diffusion, a dict of values by boundary tag or name. Nothing diffuses through other boundaries.
        weight: a positive depth, density or porosity h, constant in time. Mass is the integral of h q.
        walls: a boundary tag or name, a list of them, or "on_boundary": nothing flows through there.
        divergence: what to do with that of the velocity and the noise: "keep" it, "remove" it, or "ignore" it.
    """

    _drift_name = "velocity"

    def __init__(
        self,
        q: Function,
        velocity: Expr,
        noise: Iterable[Expr] = (),
        riemann: str = "llf",
        limiter: LimiterName = ...,
        inflow: Expr | Mapping[BoundaryKey, Expr] | None = None,
        time: Constant | None = None,
        *,
        calculus: str | None = None,
        compiled: bool = True,
        source: Expr | None = None,
        source_noise: Iterable[Expr] = (),
        diffusion: Expr | None = None,
        fixed: Mapping[BoundaryKey, Expr] | None = None,
        weight: Expr | None = None,
        walls: BoundaryKey | Iterable[BoundaryKey] | None = None,
        divergence: str = "keep",
    ) -> None:
        super().__init__(
            q, velocity, noise, riemann, limiter, inflow, time, calculus=calculus, compiled=compiled, source=source,
            source_noise=source_noise, diffusion=diffusion, fixed=fixed, weight=weight, walls=walls,
        )  # fmt: skip
        one_of("divergence", divergence, ("keep", "remove", "ignore"))
        self._problem = replace(self._problem, divergence=divergence)

    def _flux_of(self, vector: Expr, weight: Expr) -> Expr:
        return weight * vector * self.q


class System(Transport):
    """As Transport, for a q whose components are the law's variables. Any inflow, source or diffusion acts on each."""

    def __init__(self, q: Function, law: Law, velocity: Expr, noise: Any = (), **options: Any) -> None:
        parts = parts_of(q.function_space())
        if len({scalar_element(part) for part in parts}) > 1 or q.function_space().value_size != len(law.variables):
            raise ValueError(f"q needs {len(law.variables)} components, one for each variable, all in one element.")
        if not law.is_scalar and (is_surface(parts[0].mesh()) or options.get("riemann", "llf") != "llf"):
            raise ValueError('A law with waves of its own needs a flat mesh, and riemann="llf".')
        scalar = fd.Function(fd.FunctionSpace(parts[0].mesh(), scalar_element(parts[0])))
        super().__init__(scalar, velocity, noise, **options)
        self.q = q
        self._problem = replace(self._problem, unknown=q, law=law)
