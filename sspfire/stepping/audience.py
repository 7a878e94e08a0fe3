"""Those who watch a loop over steps: the outputs, a progress bar, and whoever sends a signal to stop it."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Generic

from tqdm import tqdm

from ..host import deferred_signals, stop_for
from ..parallel import gather, together
from .outputs import Hook, Hooks, Stepper
from .run import Run


class Audience(Generic[Stepper]):
    def __init__(self, stepper: Stepper, run: Run, hooks: list[Hooks[Stepper]]) -> None:
        self._stepper, self._run, self._hooks = stepper, run, hooks
        self._signals: list[int] = []

    @contextmanager
    def attending(self, total: int, unit: str) -> Iterator[tqdm]:
        interval = 0.2 if sys.stderr.isatty() else 30  # a log file needs few updates
        is_silent = not self._run.team.speaks
        bar = tqdm(total=total, unit=unit, delay=2, mininterval=interval, leave=False, disable=is_silent)
        with deferred_signals() as self._signals, bar:
            yield bar
        self.stop_if_signalled()  # one may have come during the last outputs

    def start(self) -> None:
        self._tell([each.start for each in self._hooks])

    def after_step(self) -> None:
        self._tell([each.after_step for each in self._hooks])
        self.stop_if_signalled()

    def finish(self) -> None:
        self._tell([each.finish for each in self._hooks])

    def signal(self) -> int:
        """One that any rank has received, or 0."""
        return int(gather(self._run.team.world, max(self._signals, default=0)).max())

    def stop_if_signalled(self) -> None:
        if number := self.signal():
            self._tell([each.interrupt for each in self._hooks])
            clock = self._run.clock
            self._run.team.say(f"stopped by a signal at t = {clock.t:g}, after step {clock.step}.")
            raise stop_for(number)

    def _tell(self, hooks: Iterable[Hook[Stepper] | None]) -> None:
        for hook in hooks:
            if hook is not None:
                with together(self._run.team.world):
                    hook(self._stepper)
        if self._hooks:
            self._run.members.store.unknown.free_garbage()
