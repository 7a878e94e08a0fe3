"""Which of a problem's terms separate into a(x) phi(q), and so which engine can run it."""

import ufl

from ...aliases import Constant, Expr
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
        self.problem = problem
        self.request = request
        self.varying = Varying(request.constants, request.parameters, problem.time)
        for name, value in [("The weight", ufl.as_ufl(problem.weight)), *problem.shared_data]:
            self.varying.refuse_in(value, name)
        self.varying.require_in(problem.expressions)
        self.reason = None if problem.compiled else "compiled=False"
        must_separate = bool(problem.flow) or problem.divergence == "remove"
        # On a surface, only terms can be rid of the divergence that its creases make.
        wants_terms = must_separate or is_surface(problem.mesh)
        self.flux = self.source = None
        if wants_terms or problem.compiled:
            self.flux = self._separated(problem.fluxes, "flux", must_separate)
        if problem.sources:
            self.source = self._separated(
                [ufl.as_vector([rate]) for rate in problem.sources], "source", False, problem.time
            )
        if self.reason and not wants_terms:
            self.flux = None

    def flux_apart_from_time(self) -> Separation | None:
        """The flux with the time in its gains alone, if that takes only a few more terms."""
        if not self.flux or not any(involves(term.field, self.problem.time) for term in self.flux.terms):
            return None
        apart = Separation(self.problem.q, self.problem.fluxes, self.varying.constants, self.problem.time)
        is_done = not any(involves(term.field, self.problem.time) for term in apart.terms)
        return apart if is_done and len(apart.terms) <= _MOST_PIECES * len(self.flux.terms) else None

    def _separated(self, vectors: list[Expr], name: str, is_needed: bool, time: Constant = None) -> Separation | None:
        try:
            return Separation(self.problem.q, vectors, self.varying.constants, time)
        except NotSeparable as cause:
            if is_needed:
                raise ValueError(
                    f"In the {name}, {cause}, which neither a stream function nor divergence='remove' can take. "
                    "Write parameters as factors, as in k * field."
                ) from None
            self.reason = self.reason or f"in the {name}, {cause}"
            return None
