"""Conservation laws, declared in UFL."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd

from ..aliases import BoundaryKey, Constant, Expr, Function
from ..checks import one_of, positive_number
from ..engines.forcing.plan import Problem
from ..fields.eddies.eddies import Eddies, split_noise
from ..fields.expressions import series_in
from ..fields.releases.release import Release
from ..fields.terms import WeightedSum
from ..mesh.cells import is_surface
from ..mesh.elements import parts_of, scalar_element
from ..ocean.flow import Flow, TransportDefaults, drift_of
from ..systems.system import ConservationSystem
from .arguments import (
    NOT_SCALAR,
    LawEquation,
    LimiterName,
    checked_vector,
    checked_weight,
    require_passive,
    scalar_problem,
    with_boundary,
    with_eddies,
    with_releases,
    with_terms,
)
from .drifts import with_drifts
from .layers import with_vertical_terms
from .vanished import warn_of_vanished_terms

_SHOCKS = (
    'limiter="{}" has no local maximum principle, which shocks need, and {}. Use the default limiter, "koren" or "mp5".'
)


class ConservationLaw(LawEquation):
    """A scalar conservation law under noise, whose bounds are proved.

    Equations:
        d(h q) + div(flux) dt + sum of div(noise[p]) dW_p
            = div(h diffusion grad q) dt + h source dt + sum of h source_noise[j] dW_j

    Every equation has `calculus`, and one on a mesh has `q`. Its Constants and Functions may be changed between steps.

    Example:
        burgers = sspfire.ConservationLaw(q, as_vector([q**2 / 2, 0]), noise=[as_vector([q, q]) / 32])

    Args:
        q: a Function in DG0 or DG1 that holds the initial data, and then member 0.
        flux: a UFL vector in q, x, Constants and Functions.
        noise: for each mode, the noise's flux, in the form of `flux`. Eddies may be among them, or stand alone.
        riemann: the numerical flux, "llf" (local Lax-Friedrichs) or "godunov". Both upwind a linear flux.
        limiter: "neighbourhood", "face", "vertex", "koren", "differentiable", "range", "mp5" or None. The default is
            "neighbourhood" in DG0 and "vertex" in DG1.
        inflow: the value that flows in: a number or UFL, or a dict of them by boundary tag or name.
        time: a Constant that is set to each stage's time.
        calculus: "stratonovich" or "ito", so that a method of the other kind is refused.
        compiled: False runs the stages through Firedrake's assembly.
        source: a rate of change of q: a number, or UFL in q, x, Constants and Functions.
        source_noise: one such rate for each further mode, numbered after those of `noise`.
        diffusion: a diffusivity in length^2 / time: a number, or a scalar or symmetric tensor in UFL, without q.
        fixed: for diffusion, a dict of values by boundary tag or name. Nothing diffuses through other boundaries.
        weight: a positive depth, density or porosity h, which may change through a Series. Mass is the integral of h q.
        walls: a boundary tag or name, a list of them, or "on_boundary": nothing flows through there.
        releases: a list of Release.
    """

    _drift_name = "flux"

    def __init__(
        self,
        q: Function,
        flux: Expr,
        noise: Iterable[Expr | Eddies] | Eddies = (),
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
        releases: Iterable[Release] = (),
    ) -> None:
        problem = self._bare(scalar_problem(q, riemann, limiter, compiled, time))
        self.q, q = q, problem.q
        super().__init__(calculus, problem.mesh.comm)
        modes, eddies = split_noise(noise)
        names = [f"The {self._drift_name}", *(f"noise[{p}]" for p in range(len(modes)))]
        vectors = [checked_vector(q, value, name) for value, name in zip([flux, *modes], names, strict=True)]
        h = self._depth_of(checked_weight(q, weight, time))
        fluxes = [self._flux_of(vector, h, q) for vector in vectors]
        if not (problem.limiter.captures_shocks or WeightedSum(q, fluxes).is_linear):
            raise ValueError(_SHOCKS.format(problem.limiter.name, "this flux is not linear in q"))
        if problem.limiter.steepens and riemann == "godunov" and not WeightedSum(q, fluxes).is_quadratic:
            raise ValueError(
                f'With riemann="godunov", limiter={limiter!r} can converge to a wrong shock if the flux is not convex, '
                'and this one is beyond quadratic. Use riemann="llf", or the default limiter.'
            )
        problem = with_boundary(replace(problem, names=names, fluxes=fluxes, weight=h), inflow, walls)
        problem = with_eddies(with_terms(problem, source, source_noise, diffusion, fixed), eddies)
        self._problem = with_releases(problem, releases)
        require_passive(self._problem)
        # A velocity of as_vector([0, 0]) is UFL's zero too, and is common.
        drift = None if self._drift_name == "velocity" else flux
        warn_of_vanished_terms(
            problem.mesh, flux=drift, noise=modes, source=source, source_noise=source_noise, diffusion=diffusion
        )

    def _bare(self, problem: Problem) -> Problem:
        if problem.unknown is not problem.q:
            raise ValueError(NOT_SCALAR)
        return problem

    def _depth_of(self, weight: Expr) -> Expr:
        return weight

    def _flux_of(self, vector: Expr, weight: Expr, q: Function) -> Expr:
        return vector


class Transport(ConservationLaw):
    """The transport of tracers by a flow and its noise.

    It is the ConservationLaw whose flux is h velocity q, and whose noise is h noise[p] q.

    q may hold several tracers, in a mixed space. Then `source`, each mode of `source_noise`, `diffusion`, `inflow`,
    `fixed` and the vertical terms are one value for all of them, or a list with one for each, and a source may hold
    any of split(q).

    Example:
        dye = sspfire.Transport(q, velocity=as_vector([0.3, 0]), noise=sspfire.Eddies(diffusivity=10, length=500))

    Args:
        q: a Function in DG0 or DG1 that holds the initial data, and then member 0.
        velocity: a UFL vector in length / time, such as stream_velocity(psi) with psi in CG1. Or a Flow, which also
            gives the defaults for weight, walls, inflow and divergence.
        noise: for each mode, the noise's velocity as a UFL vector. Eddies may be among them, or stand alone.
        riemann: the numerical flux, "llf" (local Lax-Friedrichs) or "godunov". Both upwind a linear flux.
        limiter: "neighbourhood", "face", "vertex", "koren", "differentiable", "range", "mp5" or None. The default is
            "neighbourhood" in DG0 and "vertex" in DG1.
        inflow: the value that flows in: a number or UFL, or a dict of them by boundary tag or name.
        time: a Constant that is set to each stage's time.
        calculus: "stratonovich" or "ito", so that a method of the other kind is refused.
        compiled: False runs the stages through Firedrake's assembly.
        source: a rate of change of q: a number, or UFL in q, x, Constants and Functions.
        source_noise: one such rate for each further mode, numbered after those of `noise`.
        diffusion: a diffusivity in length^2 / time: a number, or a scalar or symmetric tensor in UFL, without q.
        fixed: for diffusion, a dict of values by boundary tag or name. Nothing diffuses through other boundaries.
        weight: a positive depth, density or porosity h, which may change through a Series. Mass is the integral of h q.
        walls: a boundary tag or name, a list of them, or "on_boundary": nothing flows through there.
        releases: a list of Release.
        divergence: what to do with that of the velocity and the noise: "keep" it, "remove" it, or "ignore" it.
            Under a weight that changes, "remove" fits the fluxes to it. The default is "keep", or a Flow's own.
        dry: under a weight that changes, the least depth that a cell is given when its water has gone.
        vertical_diffusion: on an extruded mesh, a diffusivity between the layers, which never shortens the step. The
            default is that of a Flow's file, if it has one.
        settling: on an extruded mesh, a downward speed, which never shortens the step. A negative one rises.
        deposit: whether what settles on the bed stays there, and leaves the water.
    """

    _drift_name = "velocity"

    def __init__(
        self,
        q: Function,
        velocity: Expr | Flow,
        noise: Iterable[Expr | Eddies] | Eddies = (),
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
        releases: Iterable[Release] = (),
        divergence: str | None = None,
        dry: float = 0.05,
        vertical_diffusion: Expr | None = None,
        settling: Expr | None = None,
        deposit: bool | Sequence[bool] = False,
    ) -> None:
        flow = velocity if isinstance(velocity, Flow) else None
        if flow and vertical_diffusion is None:
            vertical_diffusion = flow.vertical_diffusivity
        velocity, weight, walls, inflow, divergence = TransportDefaults(
            velocity, weight, walls, inflow, divergence
        ).completed(q)
        super().__init__(
            q, velocity, noise, riemann, limiter, inflow, time, calculus=calculus, compiled=compiled, source=source,
            source_noise=source_noise, diffusion=diffusion, fixed=fixed, weight=weight, walls=walls,
            releases=releases,
        )  # fmt: skip
        one_of("divergence", divergence, ("keep", "remove", "ignore"))
        problem = replace(
            self._problem, divergence=divergence, film=positive_number("dry", dry), is_recorded=bool(flow)
        )
        problem = with_drifts(problem, drift_of(flow)) if flow else problem
        self._problem = with_vertical_terms(problem, vertical_diffusion, settling, deposit)

    def _bare(self, problem: Problem) -> Problem:
        return problem

    def _depth_of(self, weight: Expr) -> Expr:
        return fd.max_value(weight, 0) if series_in(weight) else weight  # models give dry land a negative depth

    def _flux_of(self, vector: Expr, weight: Expr, q: Function) -> Expr:
        return weight * vector * q


class SystemEquation(Transport):
    """The equation of a ConservationSystem that a flow carries.

    It takes Transport's options, and q has a component for each variable. Any inflow, source or diffusion acts on each.
    """

    def __init__(
        self, q: Function, system: ConservationSystem, velocity: Expr, noise: Any = (), **options: Any
    ) -> None:
        parts = parts_of(q.function_space())
        if len({scalar_element(part) for part in parts}) > 1 or q.function_space().value_size != len(system.variables):
            raise ValueError(f"q needs {len(system.variables)} components, one for each variable, all in one element.")
        if not system.is_scalar and (is_surface(parts[0].mesh()) or options.get("riemann", "llf") != "llf"):
            raise ValueError('A system with waves of its own needs a flat mesh, and riemann="llf".')
        scalar = fd.Function(fd.FunctionSpace(parts[0].mesh(), scalar_element(parts[0])))
        self._system = system
        super().__init__(scalar, velocity, noise, **options)
        if not (system.is_scalar or self._problem.limiter.captures_shocks):
            raise ValueError(_SHOCKS.format(self._problem.limiter.name, "this system has waves of its own"))
        self.q = q
        self._problem = replace(self._problem, unknown=q)

    def _bare(self, problem: Problem) -> Problem:
        return replace(problem, system=self._system)
