"""The output that saves a run."""

from ..stepping.checkpoint.file import check_writable, save
from ..stepping.monitors import Hooks
from ..stepping.run import Run
from ..stepping.stepper import StochasticStepper, run_of
from .writer import Scheduled


class Checkpoint(Scheduled):
    """An output that keeps the latest state in one file, for `stepper.restore`.

    Example:
        stepper.run(until=3600, outputs=[sspfire.Checkpoint("run.h5", every=100)])

    Args:
        path: the file, such as "run.h5".
        every: the steps between saves. It also saves at the end of a run, and when a signal stops it.
    """

    _kind = "Checkpoint"

    def _hooks(self) -> Hooks:
        # Last, so that other outputs are complete up to the saved step.
        return super()._hooks()._replace(interrupt=self._write_once, goes_last=True)

    def _start(self, stepper: StochasticStepper) -> None:
        super()._start(stepper)
        check_writable(run_of(stepper), self._path)

    def _write(self, run: Run) -> None:
        save(run, self._path)
