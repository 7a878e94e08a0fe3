"""Any hyperbolic system, declared by its flux and by what must stay positive."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import ufl

from ..aliases import BoundaryKey, Constant, Expr, Function
from ..checks import mode_list
from ..engines.engine import Engine, StepperOptions
from ..engines.forcing.hyperbolic.data import HyperbolicData
from ..fields.boundary import checked_walls
from ..fields.eddies.eddies import split_noise
from ..fields.terms.reactions import ReactionNetwork
from ..systems.hyperbolic import Declaration, Hyperbolic, name_of_mode
from .arguments import LawEquation, LimiterName, scalar_problem, with_eddies
from .hyperbolic_arguments import SystemChecks
from .vanished import warn_of_vanished_terms


class HyperbolicSystem(LawEquation):
    """A system of conservation laws under noise, whose states are proved to stay admissible.

    Equations:
        dq + div(flux) dt + sum of div(G_p) dW_p
            = div(diffusion grad q) dt + source dt + sum of source_noise[j] dW_j

    G_p is noise[p] if that is a flux, and outer(q, noise[p]) if it is a vector. Use substeps="auto". The method is
    the convex limiting of Kuzmin (2020), doi:10.1016/j.cma.2019.112804.

    Example:
        rho, m, E = split(q)
        u, p = m / rho, 0.4 * (E - dot(m, m) / (2 * rho))
        flux = [m, outer(m, u) + p * Identity(2), (E + p) * u]
        gas = sspfire.HyperbolicSystem(q, flux, positive={"density": rho, "pressure": p}, walls="on_boundary")

    Args:
        q: a Function in a vector or mixed space with up to 16 components, all in DG0 or all in DG1. It holds the
            initial data, and then member 0.
        flux: a list with the UFL flux of each part, or one matrix [variable, axis]. It may also hold x, Constants,
            Functions and Series.
        noise: for each mode, a UFL vector that transports every variable, or a flux in the same form as `flux`. Eddies
            may be among them, or stand alone.
        positive: a dict of named UFL scalars in q that must stay above zero. Each must be concave in q wherever the
            earlier ones are positive. The names also serve as `of=` and `part=`.
        source: the rates of change, as a list by part. They may hold q, x, Constants, Functions and Series.
        source_noise: one such list for each further mode, numbered after those of `noise`.
        diffusion: a diffusivity in length^2 / time for all parts, or a list with one or None for each.
        inflow: a dict by boundary tag or name of the state outside, as a list by part. Other boundaries let waves out.
        walls: a boundary tag or name, a list of them, or "on_boundary". They reflect each part that is a vector.
        limiter: "neighbourhood", "face", "vertex", "koren", "differentiable", "mp5" or None. The default is
            "neighbourhood" in DG0 and "vertex" in DG1. The states stay admissible with any of them.
        wave_speeds: a function of the unit normal that gives the slowest and the fastest speed of `flux`, in UFL. By
            default they are bounded from the flux's Jacobian.
        time: a Constant that is set to each stage's time.
        calculus: "stratonovich" or "ito", so that a method of the other kind is refused.
        compiled: False runs the stages in NumPy.
    """

    def __init__(
        self,
        q: Function,
        flux: Any,
        noise: Any = (),
        *,
        positive: Mapping[str, Expr] | None = None,
        source: Any = None,
        source_noise: Iterable[Any] = (),
        diffusion: Any = None,
        inflow: Any = None,
        walls: BoundaryKey | Iterable[BoundaryKey] | None = None,
        limiter: LimiterName = ...,
        wave_speeds: Callable[[Expr], tuple[Expr, Expr]] | None = None,
        time: Constant | None = None,
        calculus: str | None = None,
        compiled: bool = True,
    ) -> None:
        check = SystemChecks(q)
        problem = scalar_problem(check.scalar, "llf", limiter, compiled, time)
        super().__init__(calculus, problem.mesh.comm)
        self.q = q
        if not problem.limiter.captures_shocks:
            raise ValueError(
                f'limiter={limiter!r} serves only linear scalar laws. On a grid, use "mp5" for high order.'
            )
        modes, eddies = split_noise(noise)
        names = [*map(name_of_mode, range(len(modes) + 1))]
        fluxes, carriers = {0: check.flux(flux, names[0])}, [ufl.zero(check.dimension)]
        for mode, given in enumerate(modes, 1):
            carrier, matrix = check.noise_mode(given, names[mode])
            carriers.append(carrier)
            fluxes |= {mode: matrix} if matrix else {}
        constraints = check.constraints(positive, time)
        speeds = check.wave_speeds(wave_speeds)
        declared = Declaration(check.variables, check.symbols, fluxes, constraints, check.vectors, check.normal, speeds)
        source_modes = mode_list(source_noise, "sources", "source_noise")
        rates = check.sources(source, source_modes)
        inflows = check.inflows(inflow)
        problem = replace(
            problem,
            unknown=q,
            system=Hyperbolic(declared),
            system_data=HyperbolicData,
            own_expressions=[*chain(*declared.expressions.values())],
            names=names,
            fluxes=[carrier * check.scalar for carrier in carriers],
            inflows=inflows,
            walls=checked_walls(check.scalar, walls, [*chain(*inflows)]),
            reactions=ReactionNetwork(check.symbols, rates) if rates else None,
            signed=tuple(range(len(check.variables))),
            source_modes=len(source_modes),
            diffusions=check.diffusions(diffusion),
        )
        if problem.walls:
            check.require_vector()
        self._problem = with_eddies(problem, eddies)
        warn_of_vanished_terms(problem.mesh, noise=[each for each in modes if hasattr(each, "ufl_shape")])

    def _engine(self, request: StepperOptions) -> Engine:
        if request.substeps == "local":
            raise ValueError(
                'HyperbolicSystem has no substeps="local": its waves speed up within a step, so no cell\'s count can '
                'be proved beforehand. Use substeps="auto".'
            )
        return super()._engine(request)
