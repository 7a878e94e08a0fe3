"""What a run needs from an equation: an engine that starts steps, and steps that run Euler-Maruyama stages."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..aliases import Array, Constant, Function, Json, Numbers
from ..bounds import Property, StageCondition
from ..methods.method import Recipe
from ..methods.program import Program
from .observing.access import Gauge, Sites
from .store import Store
from .watch import Watch

Terms = Sequence[tuple[float, Array]]


class Step(ABC):
    """The stages of one step of some members, whose increments are dS[member, mode]."""

    def __init__(self, dS: Array, watch: Watch) -> None:
        self.dS, self.watch = dS, watch

    @abstractmethod
    def euler(self, out: Array, source: Array, terms: Terms, dt: float, noise: float, t: float) -> None:
        """out = combine(EM(source, dt, noise * dS), terms)."""

    def combine(self, out: Array, source: Array, terms: Terms) -> None:
        """out = source + sum of weight * (term - source). `out` may be one of the terms."""
        out[...] = source + sum(weight * (term - source) for weight, term in terms)

    def limit(self, state: Array, t: float) -> None:  # noqa: B027 - most steps have nothing to do
        """Finish a stage value, in place."""

    @property
    def is_uninterrupted(self) -> bool:
        """Whether nothing has to happen between its stages, so that `run` can take them all."""
        return False

    def run(self, program: Program, registers: list[Array], dt: float) -> None:
        raise NotImplementedError

    def budget(self, state: Array) -> Array | None:
        """[through the boundary or from sources, member]: the mass that a stage value has gained on this rank."""
        return None

    def shares(self, source: Array, dt: float, noise: float, t: float) -> Array:
        """For each member, the largest share of its limit that this stage would take, over all ranks."""
        raise NotImplementedError

    def cell_by_cell(self, out: Array, source: Array, t: float) -> Array:
        """The whole step, in SSP22 substeps as short as each cell needs. Returns each member's mean number."""
        raise NotImplementedError


@dataclass(frozen=True)
class Request:
    """What a stepper asks of an engine."""

    members: int  # on this rank; the engine may allocate nothing of that size yet
    constants: Sequence[Constant]
    parameters: Array  # [constant, member], for the members of all groups
    bounds: tuple[float, float]
    recipe: Recipe
    substeps: str | None
    chooses_steps: bool  # with substeps, or for dt="safe"


class Fingerprint(NamedTuple):
    """What tells an equation from another, whatever the ranks. Checkpoints store it."""

    settings: dict[str, Json]
    samples: dict[str, Array]


class Engine(ABC):
    store: Store
    modes: int
    work = 0  # values a member that a stage needs, beside the state
    description: str  # how stages run, and why
    has_budget = False  # whether its steps give one
    is_limited = True  # whether short enough stages keep what the equation keeps
    has_sources = False  # whose stiffness can overflow where nothing is bounded
    has_shares = False  # whether its steps give them
    has_time = False  # whether its stages, if they give shares, depend on the time
    is_sampled = False  # whether its slopes come from samples, so that its stages find their exact shares too
    concerns: dict[str, str] = {}  # what the user is to be warned of, by its kind
    why_not_local: str | None = None  # why its steps cannot go cell by cell

    @property
    def keeps(self) -> Property:
        """What the equation itself keeps."""
        return None

    @property
    def is_open(self) -> bool:
        """Whether mass may come and go."""
        return True

    @property
    def notes(self) -> list[tuple[str, str]]:
        """Further rows for the report."""
        return []

    def set_parameters(self, parameters: Array) -> None:  # noqa: B027 - for engines that keep them
        """In place of the request's."""

    @abstractmethod
    def begin(self, dS: Array, watch: Watch) -> Step: ...

    def admit(self, state: Array, watch: Watch, t: float) -> Array:
        """Check new members, and return them as stages may take them."""
        return state

    def cover(self, ranges: Array) -> None:  # noqa: B027 - for engines whose stages depend on them
        """Get ready for members from elsewhere, which have been admitted there."""

    def refresh(self, t: float) -> bool:
        """Take up the user's changes to the equation's data, and say whether there were any."""
        return False

    def set_time(self, t: float) -> None:  # noqa: B027 - for engines whose equation has a time
        """Set the user's `time`."""

    def condition(self, state: Array, ranges: Array) -> StageCondition:
        return StageCondition("nothing is known of this equation's stage beforehand")

    def cuts(self, t: float, dt: float, full_dt: float, gap: float) -> Array | None:
        """The times, to within `gap`, at which a step must be cut for its data's sake, with its two ends."""
        return None

    def smearing(self, state: Array, parameters: Array, dt: float) -> str | None:
        """A warning, if steps of dt smear the first member more than the noise spreads it."""
        return None

    @abstractmethod
    def fingerprint(self, marked: int | None = None) -> Fingerprint:
        """The parameter that is `marked` takes another value than the rest, which shows its role."""

    @abstractmethod
    def gauge(self, points: Numbers) -> Gauge:
        """What reads q at those points."""

    def flow_gauge(self, points: Numbers, of: str) -> Gauge:
        """The same for the "velocity" or the "streamfunction"."""
        raise ValueError(f"of={of!r} needs SALTEuler. For another equation, give of= a function of a member.")

    def sites(self) -> Sites:
        raise ValueError("LocalFilter needs an equation on a mesh. For an SDE, use TemperedFilter.")

    @property
    def derived(self) -> Callable[[Array], dict[str, Function]] | None:
        """If a member has further fields worth drawing, what makes them from its degrees of freedom."""
        return None
