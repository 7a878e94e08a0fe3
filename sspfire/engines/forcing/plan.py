"""A conservation law as its engines see it: checked, and with its terms separated into a(x) phi(q) if they can be."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import ufl

from ...aliases import Constant, Expr, Function, Mesh
from ...fields.boundary import Tagged
from ...fields.eddies.eddies import EddyParameters
from ...fields.expressions import involves, series_in
from ...fields.inputs import MemberParameters
from ...fields.releases.release import ReleaseParameters
from ...fields.separate import NotSeparable, Separation
from ...fields.terms.drifts import ONSHORE, Drift
from ...fields.terms.reactions import ReactionNetwork
from ...fields.terms.vertical import VerticalTerms
from ...mesh.cells import is_surface
from ...scheme.fluxes import NumericalFlux
from ...scheme.limiters.limiter import Limiter
from ...systems.system import System
from ..engine import StepperOptions

_MOST_PIECES = 8


@dataclass(frozen=True, eq=False)
class Problem:
    """What the user declared. Lists go by mode, and mode 0 is the drift."""

    unknown: Function
    q: Function  # a scalar that stands for each variable in the UFL, and is the unknown itself if that is one
    system: System
    numerical_flux: NumericalFlux
    limiter: Limiter
    compiled: bool
    time: Constant | None
    system_data: Callable[..., Any]  # makes the SystemData, from a Plan, an Evaluator and the lanes of a vector
    own_expressions: list[Expr] = field(default_factory=list)  # what the system's own data read, beside those below
    names: list[str] = field(default_factory=list)  # for messages
    fluxes: list[Expr] = field(default_factory=list)
    flow: Callable[..., Any] | None = None  # makes a StageFlow of another kind than the one that `fluxes` give
    # The data that the flow reads, by name, alike for all members.
    flow_data: list[tuple[str, Expr]] = field(default_factory=list)
    inflows: list[Tagged] = field(default_factory=list)  # by variable, if there are any
    walls: Tagged = field(default_factory=list)
    divergence: str | None = None  # the user's choice, if the equation offers one
    weight: Expr = 1
    # The sources that depend on their own variable alone, by variable.
    sources: dict[int, list[Expr]] = field(default_factory=dict)
    reactions: ReactionNetwork | None = None
    signed: tuple[int, ...] = ()  # the variables that may react into either sign, as a vorticity does
    source_modes: int = 0  # the noise modes of sources and reactions, which follow those of the fluxes
    diffusions: dict[int, Expr] = field(default_factory=dict)  # by variable
    fixed: list[Tagged] = field(default_factory=list)  # the boundary values for diffusion, by variable
    film: float | None = None  # the depth that a dry cell keeps under a tide, if cells may dry
    is_recorded: bool = False  # whether the flow is read from a file, so that a step may take that of its middle
    eddies: list[EddyParameters] = field(default_factory=list)  # their modes come last
    releases: list[ReleaseParameters] = field(default_factory=list)
    vertical: dict[int, VerticalTerms] = field(default_factory=dict)  # by variable
    drifts: list[Drift] = field(default_factory=list)  # if there are any, they take the place of the flux's mode 0
    coast: Tagged = field(default_factory=list)  # where those cross the boundary only as far as they may
    # A parameter of the equation's own, which numbers the members' currents, and the number of those.
    choice_of_current: tuple[Constant, int] | None = None

    @property
    def mesh(self) -> Mesh:
        return self.q.function_space().mesh()

    @property
    def has_tide(self) -> bool:
        return bool(series_in(ufl.as_ufl(self.weight)))

    @property
    def settles_on_bed(self) -> bool:
        return any(each.is_deposited for each in self.vertical.values())

    @property
    def strands(self) -> bool:
        return bool(self.coast) and any(each.at_coast == ONSHORE for each in self.drifts)

    @property
    def deposits(self) -> bool:
        return self.settles_on_bed or self.strands

    @property
    def held_data(self) -> list[Expr]:
        """The expressions that are read once for a whole step, and that may hold a parameter."""
        vertical = (value for each in self.vertical.values() for value in (each.diffusivity, each.settling))
        return [*(each.diffusivity for each in self.eddies), *vertical]

    @property
    def expressions(self) -> list[Expr]:
        """The expressions that stages read, and that may hold a parameter."""
        rates = self.sources | (self.reactions.rates if self.reactions else {})
        drifts = (each.factor * each.field for each in self.drifts)
        return [*self.fluxes, *drifts, *chain(*rates.values()), *self.diffusions.values(), *self.own_expressions]

    @property
    def of_releases(self) -> list[Expr]:
        """The releases' amounts, and those of their coordinates that can change."""
        return [value for each in self.releases for value in (each.value, *each.coordinates)]

    @property
    def shared_data(self) -> list[tuple[str, Expr]]:
        """The expressions that must be alike for all members, each with its name."""
        on_boundary = [("A value on the boundary", value) for _, _, value in chain(*self.inflows, *self.fixed)]
        return [*on_boundary, *self.flow_data]

    @property
    def timed_data(self) -> list[Expr]:
        """The expressions that are read at the time of each stage."""
        return [*self.expressions, *(value for _, value in self.shared_data)]


class Plan:
    """A problem with its terms separated into a(x) phi(q), as far as they can be.

    `flux` is None if it is to be assembled, and so is a source that must be. `reason` says why the stages are not
    compiled.
    """

    def __init__(self, problem: Problem, request: StepperOptions) -> None:
        self.problem = problem
        self.request = replace(request, tableaux=request.tableaux.unfused) if problem.vertical else request
        self.varying = MemberParameters(request.constants, request.parameters, problem.time)
        for name, value in [("The weight", ufl.as_ufl(problem.weight)), *problem.shared_data]:
            if self.varying.is_in(value):
                raise ValueError(f"{name} must be the same for all members, but holds one of the stepper's parameters.")
        self.varying.require_in([*problem.expressions, *problem.held_data, *problem.of_releases])
        self.reason = None if problem.compiled else "compiled=False"
        must_separate = bool(problem.flow or problem.drifts) or problem.divergence == "remove" or problem.has_tide
        self._carries_q = problem.has_tide or bool(problem.eddies or problem.drifts)
        # On a surface, only terms can be rid of the divergence that its creases make.
        wants_terms = must_separate or problem.is_recorded or is_surface(problem.mesh)
        self.flux = None
        if problem.fluxes and (wants_terms or problem.compiled):
            self.flux = self._separated(problem.fluxes, "flux", must_separate, None, self._carries_q)
        vectors = {v: [ufl.as_vector([rate]) for rate in rates] for v, rates in problem.sources.items()}
        self.sources = {v: self._separated(each, "source", False, problem.time) for v, each in vectors.items()}
        if self.reason and not wants_terms:
            self.flux = None

    def flux_apart_from_time(self) -> Separation | None:
        """Return the flux with the time in its gains alone, or None if that would take many more terms."""
        if not self.flux or not any(involves(term.field, self.problem.time) for term in self.flux.terms):
            return None
        apart = Separation(
            self.problem.q, self.problem.fluxes, self.varying.constants, self.problem.time, self._carries_q
        )
        is_done = not any(involves(term.field, self.problem.time) for term in apart.terms)
        return apart if is_done and len(apart.terms) <= _MOST_PIECES * len(self.flux.terms) else None

    def _separated(
        self, vectors: list[Expr], name: str, is_needed: bool, time: Constant = None, carries_q: bool = False
    ) -> Separation | None:
        try:
            return Separation(self.problem.q, vectors, self.varying.constants, time, carries_q)
        except NotSeparable as cause:
            if is_needed:
                raise ValueError(
                    f"In the {name}, {cause}, which a stream function, a changing depth and divergence='remove' "
                    "cannot take. Write parameters as factors, as in k * field."
                ) from None
            self.reason = self.reason or f"in the {name}, {cause}"
            return None
