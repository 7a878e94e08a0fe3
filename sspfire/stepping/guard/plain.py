"""Plain steps: those of a steady law that keeps its range, taken whole and found within their bounds.

Only the increments differ from one to the next, so one Step serves them all, and judging one is a single comparison.
The guard would give the same bits, and it takes any step that turns out not to be plain.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...aliases import Array
from ...bounds import RANGE_ROUNDING
from ...engines.passage import Passage
from ...engines.step import Batch, Register, Step
from ..members import Members
from ..snapshot import Clock
from .trial import Trial, Trials

# The outward signs of the minimum, the maximum and the two masses.
_OUTWARD = np.reshape([-1.0, 1.0, 1.0, 1.0], (4, 1, 1))
_LONGEST_PAUSE = 64  # steps


class Stride(NamedTuple):
    """Some plain steps in a row."""

    last: Trial  # its budget is that of the last step alone
    measures: Array  # [step, as a Store gives them]
    gains: Array  # [step, as a Trial's budget]
    passage: Passage | None  # the members' own or a copy, which takes in these steps unless only one was asked for


class _PreparedStep(NamedTuple):
    """What holds until the equation, the ranges or dt change."""

    key: object
    step: Step
    trial: Trial  # the trial of members that are within their bounds
    limits: Array  # the limits of the measures, with outward signs


class PlainSteps:
    """Takes plain steps. It uses the guard's `spare` states, and leaves the result where the guard's own would lie."""

    def __init__(self, members: Members, trials: Trials, spare: list[Array]) -> None:
        self._members = members
        self._trials = trials
        self._spare = spare
        self._aside: list[Array] = []  # a further state, so that a stride leaves the members as they are
        self._ready: _PreparedStep | None = None
        self._pause, self._next_pause = 0, 1

    def is_worth_trying(self) -> bool:
        """Return whether to try the next step as a plain one.

        A step that fails is taken twice, so after one that does, a few go straight to the guard.
        """
        self._pause -= 1
        return self._pause < 0 and self._trials.engine.repeats_steps

    def pause(self) -> None:
        self._pause, self._next_pause = self._next_pause, min(2 * self._next_pause, _LONGEST_PAUSE)

    def stride(self, dS: Array, parameters: Array, clock: Clock) -> Stride | None:
        """Take the steps of dS[step, member, mode] as far as they are plain. The members' values stay as they are."""
        members, spare, place = self._members, self._spare, self._trials.program.result - 1
        _, step, trial, limits = self._prepared(dS[0], parameters, clock.dt)
        measures, gains = np.empty((len(dS), *limits.shape)), np.zeros((len(dS), *trial.budget.shape))
        origin = state = members.state
        # Only another group of ranks, whose stride was shorter, can make the run drop steps that were plain here.
        passage = members.passage.copy() if len(dS) > 1 and members.team.across.size > 1 else members.passage
        count = 0
        for increments in dS:
            if count:
                self._set_aside(place)
            gains[count] = step.repeat([state, *spare], increments)
            measures[count] = found = members.store.measure(spare[place], members.count, 0.0)
            if np.count_nonzero(_OUTWARD * found <= limits) < limits.size or np.count_nonzero(step.bounds.breach):
                self._ready = None
                self.pause()
                if count:
                    self._set_aside(place)
                break
            origin, state = state, spare[place]
            if len(dS) > 1:
                start, end = (clock.time_of(clock.step + k) for k in (count, count + 1))
                passage.extend(origin, state, parameters, start, end - start)
            count += 1
        else:
            self._next_pause = 1
        if not count:
            return None
        last = replace(trial, state=state, origin=origin, ranges=trial.ranges.copy(), measures=measures[count - 1])
        last.budget = gains[count - 1]
        return Stride(last, measures[:count], gains[:count], passage if len(dS) > 1 else None)

    def _set_aside(self, place: int) -> None:
        self._aside = self._aside or [self._members.store.allocate(self._members.count)]
        self._spare[place], self._aside[0] = self._aside[0], self._spare[place]

    def _prepared(self, dS: Array, parameters: Array, dt: float) -> _PreparedStep:
        members, engine = self._members, self._trials.engine
        key = engine.version, members.records.ranges.tobytes(), dt
        if not self._ready or self._ready.key != key:
            step = engine.begin(Batch(members.state, members.records.ranges, parameters, 0.0, dS, dt))
            trial = self._trials.judge(step, Register(members.state))
            trial.excess[:] = 0
            limits = np.full(trial.measures.shape, np.finfo(float).max)
            limits[:2] = _OUTWARD[:2] * trial.allowed + RANGE_ROUNDING / 2 * step.bounds.scale
            self._ready = _PreparedStep(key, step, trial, limits)
        return self._ready
