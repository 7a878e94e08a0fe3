"""A conservation law as its engines see it: checked, complete, and never changed."""

from dataclasses import dataclass, field
from functools import cached_property

from ...aliases import Constant, Expr, Function, Mesh
from ...fields.inflow import Tagged
from ...fields.separate import NotSeparable, Separation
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

    @property
    def mesh(self) -> Mesh:
        return self.q.function_space().mesh()

    @cached_property
    def separation(self) -> Separation | str:
        """The fluxes as terms a(x) phi(q), or why they are not taken as such."""
        if self.fluxes and not self.scheme.compiled:
            return "compiled=False"
        try:
            return Separation(self.q, self.fluxes)
        except NotSeparable as reason:
            return str(reason)
