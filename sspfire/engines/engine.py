"""What a run needs from an equation: an engine, which starts steps and says what they keep."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..aliases import Array, Constant, Expr, Function, Json, Member, Numbers, Shape
from ..bounds import Interval, InvariantSet, Keeps, StageCondition
from ..dates import Calendar
from ..methods.method import Tableaux
from .observing import ObservationOperator, Sites
from .step import Batch, Step
from .store import Formula, Store

_VORTICAL = "SALTEuler or a flow with active tracers"
FLOW_FIELDS = {"velocity": f"{_VORTICAL}, or ShallowWater", "streamfunction": _VORTICAL, "level": "ShallowWater"}


def flow_field(of: object) -> tuple[str, int] | None:
    """Return the one of the FLOW_FIELDS that `of` names and its layer, as in "velocity_1", or None."""
    found = re.fullmatch(r"(level)|(velocity|streamfunction)(?:_(\d+))?", of) if isinstance(of, str) else None
    return (found[1] or found[2], int(found[3] or 0)) if found else None


@dataclass(frozen=True)
class StepperOptions:
    """What a stepper asks of an engine."""

    members: int  # on this rank. The engine must not allocate for them yet, since they may not fit in memory.
    constants: Sequence[Constant]
    parameters: Array  # [constant, member], for the members of all groups
    bounds: list[Interval]  # for all of q, or by part
    tableaux: Tableaux
    substeps: str | None
    chooses_steps: bool  # whether sspfire chooses the length of a stage, as with substeps or dt="safe"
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
    ratio: float  # the width that 95% of the cells exceed, divided by this cell's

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
    work = 0  # the values that a stage needs for each member, beside the state
    tableaux: Tableaux | None = None  # if it needs the method's in another form than it was given
    is_law = False  # whether it is a conservation law, whose steps give budgets and CFL numbers
    is_limited = True  # whether short enough stages keep what the equation keeps
    is_range_only = False  # whether they keep that without a local maximum principle
    has_sources = False  # whether it has sources, which can overflow where nothing is bounded
    has_time = False  # whether a law's data differ between the stages of a step
    follows_time = False  # whether they differ within a step or from step to step
    is_sampled = False  # whether its slopes come from samples, so that its stages find their exact shares too
    measures_cfl = False  # whether its stages find their CFL number as they go
    has_doubts = False  # whether the members can reach states for which its system's assumptions do not hold
    sections = 0  # the number of lines through which its steps add up the flux
    cell_faces = 0  # the faces of all cells, with those between two cells counted twice
    why_not_local: str | None = None  # why its steps cannot go cell by cell
    conventions: Mapping[str, Mapping[str, str]] = {}  # CF's attributes for a member's fields, by their long names
    sliver: Sliver | None = None  # a cell that is far narrower than the rest
    breach = "left the range of its neighbours by {:.3g}"  # what a stage that fails its own check has done

    @abstractmethod
    def begin(self, batch: Batch) -> Step:
        """Return a Step for some members."""

    @property
    def keeps(self) -> Sequence[Keeps]:
        """The admissible set that the equation itself keeps, for each variable."""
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
        """A note for the report on what was done to the user's flow, or None."""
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
        """Replace the members' parameters."""

    def check_data(self, dofs: Array, parameters: Array) -> None:  # noqa: B027 - for engines with constraints
        """Refuse data that are not admissible for members with those parameters, before they replace any member."""

    def watch_sections(self, lines: Sequence[Shape]) -> None:
        """Have all further steps add up what crosses those lines."""
        raise ValueError(
            "Sections add up the fluxes of a conservation law, and a WeakForm has none that sspfire knows. Leave them "
            "out, or assemble the flux in a History."
        )

    def cell_formula(self, of: Expr | str) -> Formula:
        """Return what finds a quantity in every cell. `of` is UFL in q, or one of the system's own names."""
        raise ValueError(f"of={of} needs a conservation law or ShallowWater. For a WeakForm, use a History.")

    @property
    def first_release(self) -> float | None:
        """The time at which the earliest release starts, if there is any."""
        return None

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
        """Return what a short stage is proved to keep of these members, and how short it must be."""
        return StageCondition((InvariantSet("nothing is known of this equation's stage beforehand"),) * len(self.keeps))

    def cuts(self, t: float, dt: float, full_dt: float, gap: float) -> Array | None:
        """Return the times at which a step must be cut because its data switch, with its two ends.

        They are right to within `gap`.
        """
        return None

    def events(self, start: float, end: float, dt: float) -> list[float]:
        """Return further times at which to cut a step, which are known exactly.

        Records that steps of `dt` resolve need no cut.
        """
        return []

    def smearing(self, state: Array, parameters: Array, dt: float) -> str | None:
        """Return a warning if steps of dt smear the first member more than the noise spreads it."""
        return None

    def fading(self, state: Array, parameters: Array) -> str | None:
        """Return a warning if the first member's tracers lie near a coast at which Eddies fade."""
        return None

    def doubt(self, state: Array, parameters: Array) -> str | None:
        """Return a warning if some members have reached states in which the equation has no meaning."""
        return None

    @abstractmethod
    def fingerprint(self, marked: int | None = None) -> Fingerprint:
        """Return what tells this equation from another.

        The parameter that is `marked` takes a value of its own, which shows its role.
        """

    @abstractmethod
    def gauge(self, points: Numbers) -> ObservationOperator:
        """Return the operator that reads q at those points."""

    def flow_gauge(self, points: Numbers, of: str) -> ObservationOperator:
        """Return the operator that reads one of the `FLOW_FIELDS` at those points."""
        needs = FLOW_FIELDS.get(of, "a LayeredQG with that layer, where the top one is 0")
        raise ValueError(f"of={of!r} needs {needs}. For another equation, give of= a function of a member.")

    def constraint_gauge(self, points: Numbers, constraint: int) -> ObservationOperator:
        """Return the operator that reads one of the store's constraints at those points."""
        raise NotImplementedError

    @abstractmethod
    def sites(self) -> Sites:
        """Return the cells or nodes that a local filter analyses one by one."""

    def mark_ground(self, member: Member, t: float, parameters: Array, water: Callable[[], Member]) -> None:  # noqa: B027
        """Note on a result of some members where it is dry. It is so wherever `water` is."""

    def derived_field(self, member: Member, name: str) -> Function | None:
        """Return one of the `derived_fields`, or None if there is none of that name."""
        return self.derived_fields(lambda: member).get(name)

    def derived_fields(self, member: Callable[[], Member]) -> dict[str, Function]:
        """Return further fields that are worth drawing, of the member that the call gives."""
        return {}
