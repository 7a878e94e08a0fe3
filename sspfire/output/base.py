"""How the stepper calls outputs."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any


class Output(ABC):
    _goes_last = False

    @abstractmethod
    def __call__(self, stepper: Any) -> None:
        """Called after every step."""

    def _start(self, stepper: Any) -> None:
        self(stepper)

    def _finish(self, stepper: Any) -> None:  # noqa: B027 - optional
        """Called when a run has reached its end."""

    def _interrupt(self, stepper: Any) -> None:  # noqa: B027 - optional
        """Called when a signal stops a run."""


class _UsersOutput(Output):
    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def __call__(self, stepper: Any) -> None:
        self._function(stepper)

    def _start(self, stepper: Any) -> None:
        if stepper.step == 0:
            self(stepper)


def as_outputs(outputs: Any) -> list[Output]:
    listed = [outputs] if callable(outputs) else list(outputs)
    for output in listed:
        if not callable(output) or isinstance(output, type):
            raise TypeError(
                f"An output must be a function of the stepper, or an object such as sspfire.History(), not {output!r}."
            )
    wrapped = [output if isinstance(output, Output) else _UsersOutput(output) for output in listed]
    return sorted(wrapped, key=lambda output: output._goes_last)


def replace_file(finished: Path, path: Path) -> None:
    """Move a finished file into place, so that a crash at any moment leaves the old one or the new one."""
    with open(finished, "rb") as file:
        os.fsync(file.fileno())
    os.replace(finished, path)


def unfinished(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(path.name + ".partial")
