"""Shallow water as its engines see it."""

from dataclasses import dataclass
from itertools import chain

from ...aliases import Constant, Expr, Function, Mesh
from ...fields.boundary import Tagged
from ...fields.eddies.eddies import Stirring
from ...fields.releases.release import Amount
from ...fields.terms.reactions import Network


@dataclass(frozen=True, eq=False)
class WaterProblem:
    """What the user declared, once it is checked. A term that is absent is None, or empty."""

    unknown: Function
    scalar: Function  # in the depth's space
    compiled: bool
    time: Constant | None
    g: float
    dry: float | None
    bed: Expr
    coriolis: Expr | None
    manning: Expr | None
    stress: Expr | None
    rain: Expr | None
    noise: list[Expr]
    eddies: list[Stirring]
    levels: Tagged  # a value of None lets waves out
    discharges: Tagged
    inflows: list[Tagged]  # by tracer
    sources: Network | None
    diffusions: dict[int, Expr]  # by variable
    releases: list[Amount]  # whose parts are variables

    @property
    def mesh(self) -> Mesh:
        return self.scalar.function_space().mesh()

    @property
    def open_tags(self) -> list[int | None]:
        return [tag for _, tag, _ in (*self.levels, *self.discharges)]

    @property
    def expressions(self) -> list[Expr]:
        """All but the releases' amounts."""
        on_boundary = (value for _, _, value in chain(self.levels, self.discharges, *self.inflows))
        rates = chain(*self.sources.rates.values()) if self.sources else ()
        fields = self.bed, self.coriolis, self.manning, self.stress, self.rain
        listed = chain(fields, self.noise, (each.diffusivity for each in self.eddies), on_boundary, rates)
        return [each for each in (*listed, *self.diffusions.values()) if each is not None]
