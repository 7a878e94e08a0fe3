"""Constants that have a value for each member."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from ..aliases import Array, Constant, Expr
from ..mesh import internals
from .expressions import involves, is_parameter

Result = TypeVar("Result")


class Varying:
    """`values` is [constant, member], for the members of all groups of ranks, so that all groups decide alike."""

    def __init__(self, constants: Sequence[Constant], values: Array, time: Constant | None) -> None:
        for constant in constants:
            if not is_parameter(constant) or constant.ufl_shape or constant is time:
                raise ValueError(
                    f"A key of parameters must be a scalar Constant other than the time, not {constant!r}."
                )
        self.constants = constants
        self.values = values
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

    def refuse_in(self, expression: Expr, name: str) -> None:
        if self.is_in(expression):
            raise ValueError(f"{name} must be the same for all members, but it holds one of the stepper's parameters.")

    def probe(self, marked: int | None) -> Array:
        """The values at which checkpoints sample an equation."""
        return np.where(np.arange(len(self.constants)) == marked, 0.3, 0.7)

    def given(self, columns: Array) -> dict[int, Array]:
        """For `evaluate`, with the member as the last axis."""
        return {id(constant): row for constant, row in zip(self.constants, columns, strict=True)}

    @contextmanager
    def set_to(self, column: Array) -> Iterator[None]:
        """The user's Constants hold one member's values for the time being."""
        before = [internals.data(constant).copy() for constant in self.constants]
        try:
            for constant, value in zip(self.constants, column, strict=True):
                internals.set_data(constant, value)
            yield
        finally:
            for constant, value in zip(self.constants, before, strict=True):
                internals.set_data(constant, value)

    def for_each(self, compute: Callable[[], Result]) -> list[Result]:
        """Its results for each distinct set of values."""
        results = []
        for column in np.unique(self.values, axis=1).T:
            with self.set_to(column):
                results.append(compute())
        return results
