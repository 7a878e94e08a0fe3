"""A conservation law as its engines see it: checked, complete, and never changed."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ...aliases import Constant, Expr, Function, Mesh
from ...fields.boundary import Tagged
from ...scheme.fluxes import NumericalFlux
from ...scheme.laws import Law
from ...scheme.limiters.limiter import Limiter


@dataclass(frozen=True, eq=False)
class Problem:
    """What the user declared. Lists go by mode, and mode 0 is the drift."""

    unknown: Function
    q: Function  # a scalar that stands for each variable in the UFL, and is the unknown itself if that is one
    law: Law
    numerical_flux: NumericalFlux
    limiter: Limiter
    compiled: bool
    time: Constant | None
    names: list[str] = field(default_factory=list)  # for messages
    fluxes: list[Expr] = field(default_factory=list)
    flow: Callable[..., Any] | None = None  # makes a StageFlow of another kind than the one that `fluxes` give
    flow_data: dict[str, Expr] = field(default_factory=dict)  # that it reads, by name, alike for all members
    inflow: Tagged = field(default_factory=list)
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
        return [*self.fluxes, *self.sources, *([] if self.diffusion is None else [self.diffusion])]

    @property
    def shared_data(self) -> list[tuple[str, Expr]]:
        """Those that may not, with their names."""
        on_boundary = [("A value on the boundary", value) for _, _, value in self.inflow + self.fixed]
        return [*on_boundary, *self.flow_data.items()]
