"""All that stays the same during a run."""

from dataclasses import dataclass

from ..engines.engine import Engine
from ..increments import Sampler
from ..methods.method import Method, Recipe
from ..parallel import Team


@dataclass(frozen=True)
class Setup:
    """The parts of a run."""

    engine: Engine
    team: Team
    method: Method
    recipe: Recipe
    noise: Sampler | None  # None for an equation without noise
    substeps: str | None
    has_safe_dt: bool  # whether the user left dt to sspfire

    def largest_increment(self, dt: float) -> float:
        return self.noise.bound(dt) if self.noise else 0.0

    @property
    def why_substeps_cannot_help(self) -> str | None:
        if not self.engine.is_limited:
            return "without a limiter, no step is short enough"
        if not self.recipe.is_convex:
            return "the method's radius is 0, so no step is proved short enough"
        if self.noise and self.method.calculus != "stratonovich":
            return f"substeps would turn this equation ({CALCULUS[self.method.calculus]}) into a Stratonovich one"
        return None


CALCULUS = {"stratonovich": "Stratonovich", "ito": "Itô", None: "neither Itô nor Stratonovich"}
