"""The output that saves a run."""

import os
from pathlib import Path

from ..checks import whole_number
from ..stepping.checkpoint.file import check_writable, save
from ..stepping.outputs import Hooks, Output
from ..stepping.stepper import StochasticStepper, view_of


class Checkpoint(Output[StochasticStepper]):
    """Keeps the latest state in one file, for `stepper.restore`.

    Args:
        path: the file, such as "run.h5".
        every: the steps between saves. It also saves at the end of a run, and when a signal stops it.
    """

    def __init__(self, path: str | os.PathLike[str], every: int = 1) -> None:
        self._path, self._every = Path(path).absolute(), whole_number("every", every)
        self._saved_step: int | None = None

    def __call__(self, stepper: StochasticStepper) -> None:
        if stepper.step % self._every == 0:
            self._save(stepper)

    def _hooks(self) -> Hooks[StochasticStepper]:
        # Last, so that other outputs are complete up to the saved step.
        return Hooks(self._start, self, finish=self._save, interrupt=self._save, goes_last=True)

    def _start(self, stepper: StochasticStepper) -> None:
        self._saved_step = None
        check_writable(view_of(stepper), self._path)

    def _save(self, stepper: StochasticStepper) -> None:
        if self._saved_step != stepper.step:
            save(view_of(stepper), self._path)
            self._saved_step = stepper.step
