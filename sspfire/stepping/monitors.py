"""Calls the outputs, shows a progress bar, and stops the loop over steps at a signal."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from signal import SIGINT
from typing import Any, NamedTuple

from tqdm import tqdm

from ..dates import written
from ..host import Interrupted, deferred_signals
from ..parallel import gather, together
from .run import Run

Hook = Callable[[Any], object]  # a function of the stepper


class Hooks(NamedTuple):
    """The calls that one output gets during a run."""

    start: Hook | None
    after_step: Hook
    finish: Hook | None = None  # when a run has reached its end
    interrupt: Hook | None = None  # when a signal stops it
    goes_last: bool = False
    every: int = 1  # `after_step` does nothing unless the step is a multiple of this


class Output(ABC):
    """An output of sspfire's own, which can also be told when a run starts, ends or is interrupted."""

    @abstractmethod
    def __call__(self, stepper: Any) -> None:
        """Take note of the stepper after a step."""

    def _hooks(self) -> Hooks:
        return Hooks(self, self)


class Monitors:
    """Calls the outputs on all ranks together, and stops the loop at a signal."""

    def __init__(self, stepper: object, run: Run, outputs: Hook | Iterable[Hook], is_first_step: bool) -> None:
        """Collect the outputs' hooks.

        A user's function has seen the step that a later run starts from, so it is not called there again.
        """
        self._stepper = stepper
        self._run = run
        self._signals: list[int] = []
        self._hooks: list[Hooks] = []
        for output in [outputs] if callable(outputs) else outputs:
            if not callable(output) or isinstance(output, type):
                kinds = "a function of the stepper, or an object such as sspfire.History()"
                raise TypeError(f"An output must be {kinds}, not {output!r}.")
            plain = Hooks(output if is_first_step else None, output)
            self._hooks.append(output._hooks() if isinstance(output, Output) else plain)  # noqa: SLF001
        self._hooks.sort(key=lambda each: each.goes_last)

    @contextmanager
    def attending(self, total: int, unit: str) -> Iterator[tqdm]:
        interval = 0.2 if sys.stderr.isatty() else 30  # a log file needs few updates
        is_silent = not self._run.team.speaks
        bar = tqdm(total=total, unit=unit, delay=2, mininterval=interval, leave=False, disable=is_silent)
        with deferred_signals() as self._signals, bar:
            with suppress(Interrupted):
                yield bar
            self.stop_if_signalled()  # while signals are still deferred, so that a second cannot cut a checkpoint short
        self.stop_if_signalled()  # one may have come since

    def steps_to_next_output(self) -> int:
        return min((each.every - self._run.clock.step % each.every for each in self._hooks), default=sys.maxsize)

    def advance(self, bar: tqdm, count: int = 1) -> None:
        if (date := self._run.engine.calendar.date(self._run.clock.t)) is not None:
            bar.set_description_str(written(date), refresh=False)
        bar.update(count)

    def start(self) -> None:
        self._tell([each.start for each in self._hooks])

    def after_step(self) -> None:
        self._tell([each.after_step for each in self._hooks])
        self.stop_if_signalled()

    def finish(self) -> None:
        self._tell([each.finish for each in self._hooks])

    def signal(self) -> int:
        """Return a signal that any rank has received, or 0."""
        return int(gather(self._run.team.world, max(self._signals, default=0)).max())

    def stop_if_signalled(self) -> None:
        if number := self.signal():
            self._tell([each.interrupt for each in self._hooks])
            self._run.team.say(f"stopped by a signal at {self._run.when}, after step {self._run.clock.step}.")
            raise KeyboardInterrupt() if number == SIGINT else SystemExit(128 + number)

    def _tell(self, hooks: Iterable[Hook | None]) -> None:
        for hook in (each for each in hooks if each is not None):
            with together(self._run.team.world):
                hook(self._stepper)
        if self._hooks:
            self._run.unknown.free_garbage()
