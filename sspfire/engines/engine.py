"""What a run needs from an equation: an engine, which starts steps and says what they keep."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..aliases import Array, Constant, Function, Json, Member, Numbers
from ..bounds import Interval, InvariantSet, Keeps, StageCondition
from ..dates import Calendar
from ..methods.method import Tableaux
from .observing import ObservationOperator, Sites
from .step import Batch, Step
from .store import Store

FLOW_FIELDS = {"velocity": "SALTEuler or ShallowWater", "streamfunction": "SALTEuler", "level": "ShallowWater"}


@dataclass(frozen=True)
class StepperOptions:
    """What a stepper asks of an engine."""

    members: int  # on this rank; the engine may allocate nothing of that size yet
    constants: Sequence[Constant]
    parameters: Array  # [constant, member], for the members of all groups
    bounds: list[Interval]  # for all of q, or by part
    tableaux: Tableaux
    substeps: str | None
    chooses_steps: bool  # with substeps, or for dt="safe"
    start: np.datetime64 | None = None  # the date of t = 0, if the user has given it
    first_member: int = 0  # the number of this rank's first
    is_stratonovich: bool = True  # whether the method is, so that cutting a step does not change its calculus


class Fingerprint(NamedTuple):
    """What tells an equation from another, whatever the ranks. Checkpoints store it."""

    settings: dict[str, Json]
    samples: dict[str, Array]


class Sliver(NamedTuple):
    """The narrowest cell of a mesh. A width is a cell's size over that of its largest face."""

    place: str
    width: float
    ratio: float  # of the width that all but a twentieth of the cells have, to this one's

    def __str__(self) -> str:
        return (
            f"the cell at {self.place} is only {self.width:.2g} wide, and most cells are at least {self.ratio:.0f} "
            "times as wide, so it can shorten every substep that much"
        )


class Engine(ABC):
    """Runs one equation's stages for one stepper. The defaults suit an equation of which nothing is known."""

    store: Store
    calendar: Calendar
    modes: int
    description: str  # how stages run, and why
    concerns: dict[str, str]  # what the user is to be warned of, by its kind
    work = 0  # values a member that a stage needs, beside the state
    is_law = False  # a conservation law, whose steps give budgets and CFL numbers
    is_limited = True  # whether short enough stages keep what the equation keeps
    is_range_only = False  # whether they keep that without a local maximum principle
    has_sources = False  # whose stiffness can overflow where nothing is bounded
    has_time = False  # whether a law's data differ between the stages of a step
    follows_time = False  # or only from step to step
    is_sampled = False  # whether its slopes come from samples, so that its stages find their exact shares too
    why_not_local: str | None = None  # why its steps cannot go cell by cell
    conventions: Mapping[str, Mapping[str, str]] = {}  # CF's attributes for a member's fields, by their long names
    sliver: Sliver | None = None  # a cell that is far narrower than the rest
    breach = "left the range of its neighbours by {:.3g}"  # what a stage that fails its own check has done

    @abstractmethod
    def begin(self, batch: Batch) -> Step: ...

    @property
    def keeps(self) -> Sequence[Keeps]:
        """What the equation itself keeps of each variable."""
        return [Keeps.NOTHING] * len(self.store.variables)

    @property
    def is_open(self) -> bool:
        """Whether mass may come and go."""
        return True

    @property
    def version(self) -> int:
        """A count of the changes to the equation's data."""
        return 0

    @property
    def flow_note(self) -> str | None:
        """For the report: what was done to the user's flow."""
        return None

    @property
    def serves_substeps(self) -> bool:
        """Whether one Step can run many substeps, and be judged at their end alone."""
        return min(self.keeps) == Keeps.RANGE and not self.has_time

    @property
    def repeats_steps(self) -> bool:
        """Whether a Step, until the version or the ranges change, can `repeat` itself, and keeps those ranges."""
        return False

    def set_parameters(self, parameters: Array) -> None:  # noqa: B027 - for engines that keep them
        """In place of the request's."""

    def accept(self, batch: Batch) -> Array:
        """Check new members, and limit them in place. Returns their ranges."""
        return batch.ranges

    def cover(self, ranges: Array) -> None:  # noqa: B027 - for engines whose stages depend on them
        """Get ready for members from elsewhere, which have been accepted there."""

    def refresh(self, t: float) -> bool:
        """Take up the user's changes to the equation's data, and say whether there were any."""
        return False

    def set_time(self, t: float) -> None:  # noqa: B027 - for engines whose equation has a time
        """Set the user's `time`, and every Series."""

    def require_data(self, start: float, end: float) -> None:  # noqa: B027 - for engines whose data can run out
        """Refuse a run between those times that the data do not cover."""

    def enter(self, batch: Batch) -> Batch:
        """Get ready for a step, however it is then divided. Returns the batch with what is released at its start."""
        return batch

    def condition(self, state: Array, ranges: Array) -> StageCondition:
        return StageCondition((InvariantSet("nothing is known of this equation's stage beforehand"),) * len(self.keeps))

    def cuts(self, t: float, dt: float, full_dt: float, gap: float) -> Array | None:
        """The times, to within `gap`, at which a step must be cut for its data's sake, with its two ends."""
        return None

    def events(self, start: float, end: float, dt: float) -> list[float]:
        """Further such times, which are known exactly. Records that steps of `dt` resolve need no cut."""
        return []

    def smearing(self, state: Array, parameters: Array, dt: float) -> str | None:
        """A warning, if steps of dt smear the first member more than the noise spreads it."""
        return None

    def fading(self, state: Array, parameters: Array) -> str | None:
        """Return a warning if the first member's tracers lie near a coast at which Eddies fade."""
        return None

    @abstractmethod
    def fingerprint(self, marked: int | None = None) -> Fingerprint:
        """The parameter that is `marked` takes another value than the rest, which shows its role."""

    @abstractmethod
    def gauge(self, points: Numbers) -> ObservationOperator:
        """What reads q at those points."""

    def flow_gauge(self, points: Numbers, of: str) -> ObservationOperator:
        """The same for one of `FLOW_FIELDS`."""
        raise ValueError(f"of={of!r} needs {FLOW_FIELDS[of]}. For another equation, give of= a function of a member.")

    @abstractmethod
    def sites(self) -> Sites: ...

    def mark_ground(self, member: Member, t: float, parameters: Array, water: Callable[[], Member]) -> None:  # noqa: B027
        """Note on a result of some members where it is dry. It is so wherever `water` is."""

    def derived_fields(self, member: Callable[[], Member]) -> dict[str, Function]:
        """Further fields that are worth drawing, of the member that the call gives."""
        return {}
