"""Scalar conservation laws, declared in UFL."""

from collections.abc import Iterable, Mapping

from ..aliases import BoundaryKey, Constant, Expr, Function
from ..checks import mode_list, stated_calculus
from ..engines.law.problem import Problem
from ..fields.expressions import check_time
from ..fields.inflow import checked_inflow
from .arguments import LimiterName, blueprint, checked_scheme, checked_vector
from .equation import Blueprint, Equation


class ConservationLaw(Equation):
    """dq + div flux dt + sum of div noise[p] dW_p = 0.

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
    ) -> None:
        scheme = checked_scheme(q, riemann, limiter, compiled)
        self.q, self.calculus = q, stated_calculus(calculus)
        modes = mode_list(noise, "UFL expressions")
        names = [f"The {self._drift_name}", *(f"noise[{p}]" for p in range(len(modes)))]
        vectors = [checked_vector(q, value, name) for value, name in zip([flux, *modes], names, strict=True)]
        fluxes = [self._flux_of(vector) for vector in vectors]
        self._problem = Problem(q, scheme, check_time(time), names, fluxes, checked_inflow(q, inflow))

    def _flux_of(self, vector: Expr) -> Expr:
        return vector

    def _blueprint(self) -> Blueprint:
        return blueprint(self._problem)


class Transport(ConservationLaw):
    """dq + div(velocity q) dt + sum of div(noise[p] q) dW_p = 0.

    Args:
        q: a Function in DG0 or DG1 that holds the initial data, and then shows the first member.
        velocity: a UFL vector, such as curl(psi) with psi in CG1.
        noise: one such vector for each mode.
        riemann: the numerical flux, "llf" (local Lax-Friedrichs) or "godunov". Both upwind a linear flux.
        limiter: "neighbourhood", "face", "vertex", "koren", "differentiable" or None. The default is "neighbourhood" in
            DG0 and "vertex" in DG1.
        inflow: the value that flows in: a number or UFL, or a dict of them by boundary tag or name.
        time: a Constant that is set to each stage's time.
        calculus: "stratonovich" or "ito", so that a method of the other kind is refused.
        compiled: False runs the stages through Firedrake's assembly.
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
    ) -> None:
        super().__init__(q, velocity, noise, riemann, limiter, inflow, time, calculus=calculus, compiled=compiled)

    def _flux_of(self, vector: Expr) -> Expr:
        return vector * self.q
