"""When outputs write to their files."""

import os
from abc import abstractmethod
from pathlib import Path

from ..checks import whole_number
from ..stepping.monitors import Hooks, Output
from ..stepping.run import Run
from ..stepping.stepper import StochasticStepper, run_of


class Scheduled(Output):
    """An output that writes every so many steps and at the end of a run, and never twice for one step."""

    def __init__(self, path: str | os.PathLike[str], every: int) -> None:
        self._path = Path(path).absolute()
        self._every = whole_number("every", every)
        self._written_step: int | None = None

    def __call__(self, stepper: StochasticStepper) -> None:
        if stepper.step % self._every == 0:
            self._write_once(stepper)

    def _hooks(self) -> Hooks:
        return Hooks(self._start, self, finish=self._write_once)

    def _start(self, stepper: StochasticStepper) -> None:
        """Before each run."""
        self._written_step = None

    def _write_once(self, stepper: StochasticStepper) -> None:
        if self._written_step != stepper.step:
            self._write(run_of(stepper))
            self._written_step = stepper.step

    @abstractmethod
    def _write(self, run: Run) -> None: ...
