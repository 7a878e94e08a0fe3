"""What every equation offers to a stepper."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from ..aliases import Comm
from ..engines.engine import Engine, Request


class Blueprint(NamedTuple):
    comm: Comm
    engine: Callable[[Request], Engine]


class Equation(ABC):
    calculus: str | None

    @abstractmethod
    def _blueprint(self) -> Blueprint: ...


def blueprint_of(equation: Equation) -> Blueprint:
    return equation._blueprint()  # noqa: SLF001
