"""What each system tells the provider of its own data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import ufl

from ...aliases import Array, Expr, Function, Numbers
from ...bounds import Interval
from ...fields.boundary import BoundaryValues
from ...fields.inputs import TrackedData
from ...fields.terms.flux import Flux
from ...fields.terms.tide import Tide
from ...kernels.stage import Kernel
from ...scheme.discretisation import Discretisation, FlowData, StepData
from ...scheme.fluxes import NumericalFlux
from ...scheme.stencil import Stencil
from ...scheme.storage import Storage
from ...scheme.watched import Sides
from ...systems.system import System
from ..engine import Fingerprint
from ..observing import ObservationOperator, Sites
from ..step import Batch
from ..store import Formula
from .induced.translation import Translation
from .induced.waves import Waves


class SmearedField(NamedTuple):
    """One field of a member, and the volumes that a step moves through each face, for the warning about smearing."""

    values: Array  # [component, slot]
    drift: Array
    variance: Array  # of the volume that the noise moves
    is_counted: Array | bool = True  # by cell
    rounding: float = 0.0  # the greatest difference between cells that does not count


class SystemData(ABC):
    """The data that belong to one kind of system, such as a flow or a bed. The defaults suit a system that has none.

    Sources, diffusion, eddies and releases are not among them, since the provider gives those to every system.
    """

    system: System
    stencil: Stencil
    storage: Storage
    numerical_flux: NumericalFlux
    fixed: list[BoundaryValues]  # by variable, for diffusion
    listed_modes: int
    flux: Flux | None = None
    weight: Expr = ufl.as_ufl(1)  # the weight with which mass is counted, unless that follows a tide
    tide: Tide | None = None
    # The data that the provider keeps up to date with each stage's time and the user's edits.
    parts: Sequence[TrackedData] = ()
    has_own_drift = False
    shore: Sides | None = None  # the faces on which what leaves the water strands
    waves: Waves | None = None  # those of a flow that is solved from the state
    translation: Translation | None = None  # that part of the noise, if a coupling has to know it
    changes_by_step = False  # whether each step has other data
    what_enters = "a value on the boundary"  # for messages
    description = ""  # for the report
    why_not_local: str | None = None
    conventions: Mapping[str, Mapping[str, str]] = {}

    @abstractmethod
    def flow_data(self, changed: Sequence[object]) -> FlowData:
        """Return the present data, after bringing up to date whatever follows from the parts that have changed."""

    @abstractmethod
    def foreseen_ranges(self, parameters: Array) -> list[Interval]:
        """Return for each variable the range of the values that can enter now, or once the flow has turned."""

    @abstractmethod
    def boundary_has_time(self, v: int) -> bool:
        """Return whether a variable's values on the boundary depend on time."""

    @abstractmethod
    def coast(self) -> Array:
        """Return this rank's faces through which nothing flows."""

    @abstractmethod
    def smeared_fields(
        self, scheme: Discretisation, state: Array, parameters: Array, dt: float
    ) -> Iterator[SmearedField]:
        """Yield the fields of the state's first member that upwinding the noise could smear."""

    @abstractmethod
    def fingerprint(self, scheme: Discretisation, column: Array, weights: list[Array]) -> Fingerprint:
        """Return its settings, and this rank's sums with `smooth_weights` for one column of parameters."""

    def corrected_samples(self, scheme: Discretisation) -> list[str]:
        """Return the names of the fingerprint's samples that earlier releases took wrongly."""
        return []

    def enter(self, start: float, end: float, dt: float) -> Sequence[object]:
        """Take on the data that hold for a whole step, and return the parts that this has changed."""
        return ()

    def for_members(self, scheme: Discretisation, batch: Batch) -> StepData | None:
        """Return the data of a step that differ between its members, if the system has such."""
        return None

    def take_edits(self) -> bool:
        """Take up the user's changes to any data that are not among the `parts`, and return whether there were any."""
        return False

    def cuts(self, switches: Array | None, t: float, dt: float, gap: float, may_cut_often: bool) -> Array | None:
        """Return the times at which to cut a step, with its two ends, given those at which the data switch."""
        return switches

    def attach(self, kernel: Kernel) -> None:  # noqa: B027 - only a drift that is solved for needs it
        """Get ready to write into a kernel's tables."""

    def check_ranges(self, ranges: Array) -> None:  # noqa: B027 - only a flux can be undefined
        """Refuse members whose values[low or high, variable, member] the system cannot take."""

    def check_members(self, state: Array, ranges: Array) -> None:  # noqa: B027 - only a flow needs inflow values
        """Refuse new members that would flow in where the boundary gives no value."""

    def check_data(self, dofs: Array, parameters: Array) -> None:  # noqa: B027 - only constraints need it
        """Refuse new degrees of freedom that are not admissible for members with those parameters."""

    def check_state(self, state: Array, parameters: Array) -> None:  # noqa: B027 - only constraints need it
        """Refuse members that are not admissible, or for which the system's assumptions do not hold."""

    def doubt(self, state: Array, parameters: Array) -> str | None:
        """Return a warning if the members have reached states for which the system's assumptions do not hold."""
        return None

    @property
    def note(self) -> str | None:
        """A note for the report on what was done to the user's flow, or None."""
        return None

    def gauge(self, points: Numbers, of: str) -> ObservationOperator | None:
        """Return a gauge of one of the fields that are derived from q, or None if the system has no such field."""
        return None

    def cell_formula(self, name: str) -> Formula:
        """Return what finds one of the system's own quantities in every cell."""
        raise ValueError(f"of={name!r} needs ShallowWater. For another equation, give of= a UFL expression in q.")

    def sites(self, sites: Sites) -> Sites:
        """Return the sites as filters are to analyse them."""
        return sites

    def derived_field(self, member: Function, name: str) -> Function | None:
        return self.derived_fields(lambda: member).get(name)

    def derived_fields(self, member: Callable[[], Function]) -> dict[str, Function]:
        return {}

    def mark_ground(self, member: Function, t: float, parameters: Array, water: Callable[[], Function]) -> None:  # noqa: B027
        """Note on a result where it is dry."""


class MeasuredData(SystemData):
    """The data of a system whose stages measure their CFL number."""

    @abstractmethod
    def for_members(self, scheme: Discretisation, batch: Batch) -> StepData: ...

    @abstractmethod
    def greatest_noise(self, state: Array, parameters: Array) -> Array:
        """Return the volume that unit increments of the listed modes sweep through each face, with the worst signs."""
