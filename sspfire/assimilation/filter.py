"""What the filters share: forecast to each observation's time, analyse, record, and show the outputs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from itertools import compress, islice
from typing import NamedTuple

import numpy as np

from ..aliases import Array, Json
from ..checks import Warnings, positive_number
from ..stepping.monitors import Monitors
from ..stepping.snapshot import Steps
from ..stepping.stepper import StochasticStepper, run_of
from .comparison import Comparison
from .diagnostics import Diagnostics, deviations_away, misfits
from .observation import Observation
from .schedule import noted, schedule, slack
from .scoring import scores

Outputs = Iterable[Callable[[StochasticStepper], object]]
_FAR = 5  # deviations


class Forecast(NamedTuple):
    """The members at an observation's time, as an analysis sees them."""

    comparison: Comparison
    predicted: Array  # [value, member]
    log_likelihoods: Array  # [value, member]
    is_usable: Array  # [value]: whether any member is possible
    is_signalled: Callable[[], int]


class Filter(ABC):
    """The cycle of forecast and analysis. A filter gives the analysis."""

    def __init__(self, stepper: StochasticStepper, reject: float | None) -> None:
        if not isinstance(stepper, StochasticStepper):
            raise TypeError(f"A filter needs a StochasticStepper, not {stepper!r}.")
        if stepper.members < 2:
            raise ValueError("A filter chooses among members, and this stepper has one. Give it members=32, say.")
        self._reject = None if reject is None else positive_number("reject", reject)
        self._stepper = stepper
        self._run = run_of(stepper)
        self._warn = Warnings(self._run.team.speaks).warn  # the diagnostics show how it goes on
        self._has_started = False

    @property
    def diagnostics(self) -> Diagnostics:
        """The scores at each time so far."""
        return Diagnostics(self._run)

    def assimilate(self, observation: Observation, outputs: Outputs = ()) -> None:
        """Advance the stepper to an observation's time, and leave the posterior in it.

        Args:
            observation: an Observation. One that this run has used is skipped.
            outputs: as for `run`.
        """
        self.run(observation if isinstance(observation, list | tuple) else [observation], outputs)

    def run(self, observations: Iterable[Observation], outputs: Outputs = ()) -> None:
        """Advance the stepper through the observations' times, and leave the last posterior in it.

        Args:
            observations: Observations in any order. Those that this run has used are skipped.
            outputs: as for the stepper's `run`. They see the forecast, and at an observation's time the posterior.
        """
        monitors = Monitors(self._stepper, self._run, outputs, self._run.clock.step == 0 and not self._has_started)
        comparisons = [Comparison(self._run, each) for each in schedule(self._run, observations, self._warn)]
        for comparison in comparisons:
            self._check(comparison)
        self._run.get_ready(comparisons[-1].t if comparisons else self._run.clock.t)
        with monitors.attending(len(comparisons), "window") as bar:
            if comparisons and not self._steps(comparisons[0]).count:
                self._window(comparisons.pop(0), monitors)
            self._has_started = True
            monitors.start()
            for comparison in comparisons:
                self._window(comparison, monitors)
                monitors.advance(bar)
            monitors.finish()

    def _check(self, comparison: Comparison) -> None:  # noqa: B027 - for a filter that cannot take every observation
        """Refuse, before the first step, any observations that this filter cannot use."""

    def _step(self, dt: float, landing: float | None) -> None:
        self._run.advance(dt, landing)

    @abstractmethod
    def _analyse(self, forecast: Forecast) -> Json:
        """Put the posterior in the run, and return this filter's own entries for the diagnostics."""

    def _window(self, comparison: Comparison, monitors: Monitors) -> None:
        steps = self._steps(comparison)
        for step in islice(steps, max(steps.count - 1, 0)):
            self._step(*step)
            monitors.after_step()
        last_seen = self._run.snapshot()
        try:
            if steps.count:
                self._step(steps.last_dt, steps.until)
            self._analyse_and_note(comparison, monitors)
        except Exception:
            self._run.go_to(last_seen)  # so no proposal is left in the stepper, and the window can be tried again
            raise
        if steps.count:
            monitors.after_step()

    def _screened(self, given: Comparison) -> tuple[Comparison, Array, Json]:
        """Drop dry gauges and rejected readings. Returns the rest, its forecast, and a note of what was dropped."""
        predicted, is_dry = given.predicted(), given.dry()
        note: Json = {"dry": int(is_dry.sum())} if is_dry.any() else {}
        is_left_out = is_dry
        if self._reject:
            is_rejected = ~is_dry & (np.abs(misfits(predicted, given.values, given.sigma)) > self._reject)
            rows = zip(given.points(), given.values.tolist(), predicted.mean(axis=1).tolist(), strict=True)
            note |= {"rejected": [*map(list, compress(rows, is_rejected))]}
            is_left_out = is_dry | is_rejected
        return given.without(is_left_out) if is_left_out.any() else given, predicted[~is_left_out], note

    def _analyse_and_note(self, given: Comparison, monitors: Monitors) -> None:
        comparison, predicted, note = self._screened(given)
        data = (predicted, comparison.values, comparison.sigma)
        log_likelihoods = comparison.log_likelihoods(predicted)
        is_usable = log_likelihoods.max(axis=1) > -np.inf
        if not is_usable.all():
            self._warn(
                "impossible",
                f"At {self._run.when}, log_likelihood rules out every member for {(~is_usable).sum()} of the "
                "values, which are left out. Give it tails that stay finite.",
            )
        if (away := deviations_away(*data)) > _FAR:
            self._warn(
                "far",
                f"At {self._run.when}, the observations are {away:.3g} times further from the forecast than its "
                "spread and sigma explain: the ensemble has collapsed, or cannot reach them. Give the model more noise "
                "or more members, or check the values and sigma.",
            )
        entry = {"t": comparison.t, "filter": type(self).__name__} | note
        entry |= scores(*data, np.random.default_rng([len(self._run.analyses), 0, 0, 1]))
        entry |= self._analyse(Forecast(comparison, predicted, log_likelihoods, is_usable, monitors.signal))
        if len(self._run.parameters):
            entry["parameters"] = self._run.parameters.tolist()
        self._run.analyses = noted(self._run.analyses, entry, given.observations, slack(self._run, comparison.t))
        self._run.window_start = None

    def _steps(self, comparison: Comparison) -> Steps:
        return self._run.clock.steps_to(comparison.t) or Steps(0.0, 0, 0.0, comparison.t)
