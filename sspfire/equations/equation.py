"""What every equation offers to a stepper."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from ..aliases import Array, Comm, Constant
from ..checks import one_of
from ..engines.engine import Engine, StepperOptions


class Equation(ABC):
    """What a stepper advances."""

    def __init__(self, calculus: str | None, comm: Comm) -> None:
        self.calculus: str | None = one_of("calculus", calculus, ("stratonovich", "ito", None))
        self._comm = comm

    def _own_parameters(self, members: int) -> dict[Constant, Array]:
        """Return the parameters that the equation itself gives the members, and that users do not see."""
        return {}

    @abstractmethod
    def _engine(self, request: StepperOptions) -> Engine: ...


def engine_maker(equation: Equation) -> tuple[Comm, Callable[[StepperOptions], Engine]]:
    """Return the communicator that an equation lives on, and the function that makes its engine."""
    return equation._comm, equation._engine  # noqa: SLF001


def own_parameters(equation: Equation, members: int) -> dict[Constant, Array]:
    return equation._own_parameters(members)  # noqa: SLF001
