"""The user's q, as the rest of the package sees it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from .aliases import Array, Comm, Member
from .labels.caption import Caption


class Unknown(ABC):
    """The user's q. Everything else sees it as a flat array of this rank's degrees of freedom."""

    comm: Comm
    shape: tuple[int, ...]
    has_mesh = True
    is_nodal = True  # whether its degrees of freedom are point values, which mean the same on every copy of a mesh
    parts: Sequence[slice] = (slice(None),)  # where each part of a mixed space lies among the degrees of freedom

    @property
    def part_sizes(self) -> dict[str, int]:
        """The number of components that each part has at a point, by its name."""
        return {"y": 1}

    @abstractmethod
    def get(self) -> Array: ...

    @abstractmethod
    def set(self, dofs: Array) -> None: ...

    def show(self, dofs: Array) -> None:
        """Set q, as a stepper's doing and not the user's."""
        self.set(dofs)

    def is_edited(self) -> bool:
        """Return whether q differs, on this rank, from what any stepper last showed in it."""
        return False

    @abstractmethod
    def wrap(self, dofs: Array) -> Member:
        """Return the degrees of freedom as a new object of the user's kind."""

    @abstractmethod
    def unwrap(self, value: Member) -> Array: ...

    @abstractmethod
    def place(self, dof: int) -> str:
        """Return in words where a degree of freedom is. Collective."""

    def dated(self, member: Member, date: Callable[[], object]) -> Member:
        """Return the member, which keeps the function that gives its date if it is a Function."""
        return member

    def labelled(self, member: Member, caption: Caption) -> Member:
        """Return a result with q's parts, each of which keeps its title and its units if it is a Function."""
        return member

    def free_garbage(self) -> None:  # noqa: B027 - only PETSc has any
        """Free what outputs have dropped. Collective."""

    def prepare_exit(self, world: Comm) -> None:  # noqa: B027 - only PETSc needs it
        """Make sure that the job can end, however its ranks drop their objects. This is collective on all ranks."""

    def to_common(self, dofs: Array) -> Array:
        """Return the degrees of freedom in an order that every group of an Ensemble shares, however it divided the
        mesh.
        """
        return dofs

    def from_common(self, common: Array) -> Array:
        return common
