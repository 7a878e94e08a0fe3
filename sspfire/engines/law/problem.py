"""A conservation law as its engines see it: checked, complete, and never changed."""

from dataclasses import dataclass, field

from ...aliases import Constant, Expr, Function, Mesh
from ...fields.boundary import Tagged
from ...inversion.flow import Inversion
from ...scheme.limiters.limiter import Limiter


@dataclass(frozen=True)
class Scheme:
    limiter: Limiter
    riemann: str
    compiled: bool


@dataclass(frozen=True, eq=False)
class Problem:
    """Lists go by mode, and mode 0 is the drift."""

    q: Function
    scheme: Scheme
    time: Constant | None
    names: list[str]  # for messages
    fluxes: list[Expr] = field(default_factory=list)
    inflow: Tagged = field(default_factory=list)
    inversion: Inversion | None = None  # if the drift is the flow that q induces, in place of `fluxes`
    streams: list[Expr] = field(default_factory=list)  # and then those of the noise, from mode 1
    walls: Tagged = field(default_factory=list)
    divergence: str | None = None  # the user's choice, if the equation offers one
    weight: Expr = 1
    sources: list[Expr] = field(default_factory=list)  # their modes follow the fluxes'
    diffusion: Expr | None = None
    fixed: Tagged = field(default_factory=list)

    @property
    def mesh(self) -> Mesh:
        return self.q.function_space().mesh()

    @property
    def expressions(self) -> list[Expr]:
        """Those that may hold a parameter."""
        return [*self.fluxes, *self.streams, *self.sources, *([] if self.diffusion is None else [self.diffusion])]
