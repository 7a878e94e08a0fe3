"""Which of a problem's terms separate into a(x) phi(q), and so which engine can run it."""

import ufl

from ...aliases import Expr
from ...fields.expressions import involves
from ...fields.separate import NotSeparable, Separation
from ...fields.varying import Varying
from ...mesh.cells import is_surface
from ..engine import Request
from .problem import Problem

_MOST_PIECES = 8


class Plan:
    """`flux` is None if it is to be assembled, and `source` if it must be. `reason` is why stages run as forms."""

    def __init__(self, problem: Problem, request: Request) -> None:
        self.problem, self.bounds, self.substeps = problem, request.bounds, request.substeps
        self.recipe, self.chooses_steps = request.recipe, request.chooses_steps
        self.varying = varying = Varying(request.constants, request.parameters, problem.time)
        varying.refuse_in(ufl.as_ufl(problem.weight), "The weight")
        for _, _, value in (*problem.inflow, *problem.fixed):
            varying.refuse_in(value, "A value on the boundary")
        if problem.inversion and problem.inversion.background is not None:
            varying.refuse_in(problem.inversion.background, "The background")
        varying.require_in(problem.expressions)

        self.reason = None if problem.scheme.compiled else "compiled=False"
        q, must_separate = problem.q, bool(problem.inversion) or problem.divergence == "remove"
        # A first term in q alone gives the members' own flows their phi.
        self._fluxes = (
            [ufl.as_vector([q * each]) for each in (1, *problem.streams)] if problem.inversion else problem.fluxes
        )
        prefers_terms = is_surface(problem.mesh)  # only those can be rid of the divergence that its creases make
        is_wanted = must_separate or prefers_terms or not self.reason
        self.flux = self._separated(self._fluxes, "flux", must_separate) if is_wanted else None
        rates = [ufl.as_vector([rate]) for rate in problem.sources]
        self.source = self._separated(rates, "source", is_needed=False) if rates else None
        if self.reason and not must_separate and not prefers_terms:
            self.flux = None

    def flux_apart_from_time(self) -> Separation | None:
        """The flux with the time in its gains alone, if that takes only a few more terms."""
        problem = self.problem
        if (
            not self.flux
            or problem.inversion
            or not any(involves(term.field, problem.time) for term in self.flux.terms)
        ):
            return None
        apart = Separation(problem.q, self._fluxes, self.varying.constants, problem.time)
        is_done = not any(involves(term.field, problem.time) for term in apart.terms)
        return apart if is_done and len(apart.terms) <= _MOST_PIECES * len(self.flux.terms) else None

    def _separated(self, vectors: list[Expr], name: str, is_needed: bool) -> Separation | None:
        try:
            time = self.problem.time if name == "source" else None
            return Separation(self.problem.q, vectors, self.varying.constants, time)
        except NotSeparable as cause:
            if is_needed:
                raise ValueError(
                    f"In the {name}, {cause}, which neither a stream function nor divergence='remove' can take. "
                    "Write parameters as factors, as in k * field."
                ) from None
            self.reason = self.reason or f"in the {name}, {cause}"
            return None
