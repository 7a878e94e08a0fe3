"""How a stepper calls its outputs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, TypeVar

Stepper = TypeVar("Stepper")
Hook = Callable[[Stepper], object]


class Hooks(NamedTuple, Generic[Stepper]):
    start: Hook[Stepper] | None
    after_step: Hook[Stepper]
    finish: Hook[Stepper] | None = None  # when a run has reached its end
    interrupt: Hook[Stepper] | None = None  # when a signal stops it
    goes_last: bool = False


class Output(ABC, Generic[Stepper]):
    @abstractmethod
    def __call__(self, stepper: Stepper) -> None:
        """Called after every step."""

    def _hooks(self) -> Hooks[Stepper]:
        return Hooks(self, self)


def hooks_of(outputs: Hook[Stepper] | Iterable[Hook[Stepper]], is_first_step: bool) -> list[Hooks[Stepper]]:
    """A user's function has seen the step that a later run starts from, so it is not called there again."""
    hooks: list[Hooks[Stepper]] = []
    for output in [outputs] if callable(outputs) else outputs:
        if not callable(output) or isinstance(output, type):
            raise TypeError(
                f"An output must be a function of the stepper, or an object such as sspfire.History(), not {output!r}."
            )
        plain = Hooks(output if is_first_step else None, output)
        hooks.append(output._hooks() if isinstance(output, Output) else plain)  # noqa: SLF001
    return sorted(hooks, key=lambda each: each.goes_last)
