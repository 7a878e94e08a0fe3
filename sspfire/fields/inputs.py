"""What may change in the user's UFL: the time, edited fields, and Constants that have a value for each member."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from typing import TypeVar

import firedrake as fd
import numpy as np
from ufl.corealg.traversal import traverse_unique_terminals

from ..aliases import Array, Comm, Constant, Expr
from ..checks import RECORDS
from ..mesh import internals
from ..parallel import gather
from .expressions import involves, is_parameter

Result = TypeVar("Result")


class EditWatcher:
    """Notices changes to the Constants and Functions in an expression, apart from the time and its Series."""

    edits = 0  # how many have been taken up

    def __init__(self, expression: Expr, time: Constant, ignore: Expr = None, by_value: bool = True) -> None:
        """Watch an expression's Constants and Functions.

        Without `by_value`, Functions are trusted to count their edits, which misses writes to a kept array.
        """
        terminals = [t for t in traverse_unique_terminals(expression) if isinstance(t, fd.Constant | fd.Function)]
        self.expression = expression
        untimed = [each for each in terminals if each is not time and not hasattr(each, RECORDS)]
        self.has_time = len(untimed) < len(terminals)
        others = (each for each in untimed if each is not ignore)
        parts = (part for each in others for part in (each.subfunctions if isinstance(each, fd.Function) else [each]))
        self._watched = [(part, by_value or is_parameter(part)) for part in parts]
        self._seen: list[Array | int] = []

    def note(self) -> None:
        self._seen = [internals.data(t).copy() if whole else internals.edit_count(t) for t, whole in self._watched]

    def have_changed(self) -> bool:
        """Return whether any of them has changed on this rank since `note`."""
        return bool(self._watched) and any(
            np.count_nonzero(internals.data(terminal) != seen) if whole else internals.edit_count(terminal) != seen
            for (terminal, whole), seen in zip(self._watched, self._seen, strict=True)
        )

    def take_edit(self) -> None:
        """Count an edit, on all ranks, and refresh the halos that a write to a kept array has left stale."""
        self.edits += 1
        for terminal, whole in self._watched:
            if whole and not is_parameter(terminal):
                internals.set_data(terminal, internals.data(terminal))


class TrackedData:
    """Numbers that come from the user's UFL, and that follow the time and the user's edits."""

    _is_held = False

    def _track(self, comm: Comm, inputs: list[EditWatcher]) -> None:
        """Find the numbers for the first time."""
        self._comm = comm
        self._inputs = inputs
        self.has_time = any(each.has_time for each in inputs)
        self._renew([True] * len(inputs))

    def refresh(self, time_moved: bool, look_for_edits: bool) -> tuple[bool, bool]:
        """Bring the numbers up to date.

        Return whether they changed, and whether the user changed them, alike on every rank.
        """
        edited = [look_for_edits and each.have_changed() for each in self._inputs]
        if look_for_edits and edited and self._comm.size > 1:
            edited = [bool(flags.any()) for flags in gather(self._comm, edited).T]
        time_moved = time_moved and not self._is_held
        if not (any(edited) or (time_moved and any(each.has_time for each in self._inputs))):
            return False, False
        for each in compress(self._inputs, edited):
            each.take_edit()
        stale = [flag or (time_moved and each.has_time) for each, flag in zip(self._inputs, edited, strict=True)]
        self._renew(stale)
        return True, any(edited)

    def hold(self) -> None:
        """Keep the numbers through each step from now on, so that only `catch_up` moves them in time."""
        self._is_held = True
        self.has_time = False

    def catch_up(self) -> None:
        self._renew([each.has_time for each in self._inputs])

    def take_parameters(self) -> None:
        """Take up new values for the members. They belong to the first of the inputs."""
        self._renew([index == 0 for index in range(len(self._inputs))])

    def _renew(self, stale: list[bool]) -> None:
        self._update(stale)
        for each in compress(self._inputs, stale):
            each.note()

    def _update(self, stale: list[bool]) -> None:
        """Find again what follows from the inputs that are stale."""
        raise NotImplementedError


class MemberParameters:
    """The stepper's parameters. `values` is [constant, member] for all groups of ranks, so that they decide alike."""

    def __init__(self, constants: Sequence[Constant], values: Array, time: Constant | None) -> None:
        for constant in constants:
            if not is_parameter(constant) or constant.ufl_shape or constant is time:
                raise ValueError(f"A key of parameters must be a scalar Constant other than time, not {constant!r}.")
        self.constants = constants
        self.values = values
        self.time = time
        self._own_values = [internals.data(constant).item() for constant in constants]

    def look_for_edits(self, concerns: dict[str, str]) -> None:
        if any(internals.data(each).item() != own for each, own in zip(self.constants, self._own_values, strict=True)):
            concerns["parameters"] = (
                "A Constant in parameters has been assigned to. That changes nothing, since each member has its own "
                "value. Make a new stepper with other parameters, or multiply it by a second Constant."
            )

    def is_in(self, expression: Expr) -> bool:
        return any(involves(expression, constant) for constant in self.constants)

    def require_in(self, expressions: Sequence[Expr]) -> None:
        for constant in self.constants:
            if not any(involves(expression, constant) for expression in expressions):
                raise ValueError(
                    f"parameters names the Constant {float(constant):g}, which the equation does not hold. "
                    "Use that very object in the equation."
                )

    def probe(self, marked: int | None) -> Array:
        """Return the values at which checkpoints sample an equation."""
        return np.where(np.arange(len(self.constants)) == marked, 0.3, 0.7)

    def given(self, columns: Array) -> dict[int, Array]:
        """Return the Constants' values as `evaluate` takes them, with the member as the last axis."""
        return {id(constant): row for constant, row in zip(self.constants, columns, strict=True)}

    @contextmanager
    def set_to(self, column: Array) -> Iterator[None]:
        """Put one member's values in the user's Constants, for the duration of a block."""
        before = [internals.data(constant).copy() for constant in self.constants]
        try:
            for constant, value in zip(self.constants, column, strict=True):
                internals.set_data(constant, value)
            yield
        finally:
            for constant, value in zip(self.constants, before, strict=True):
                internals.set_data(constant, value)

    def for_each(self, compute: Callable[[], Result]) -> list[Result]:
        """Return a function's results for each distinct set of the members' values."""
        results = []
        for column in np.unique(self.values, axis=1).T:
            with self.set_to(column):
                results.append(compute())
        return results
