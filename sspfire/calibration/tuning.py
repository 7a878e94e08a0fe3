"""Scale calibrated noise until forecasts from the training data have a spread that equals their error."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import firedrake as fd
import numpy as np
from tqdm import tqdm

from ..aliases import Array, Function
from ..checks import warn_user
from ..equations.vortical.base import VorticalFlow, shape_of, with_further_noise
from ..increments.base import Increments
from ..increments.coloured import OrnsteinUhlenbeck
from ..increments.white import Normal
from ..mesh import internals
from ..mesh.functions import FunctionUnknown
from ..methods.runge_kutta import SSP33
from ..stepping.snapshot import Clock
from ..stepping.stepper import StochasticStepper, run_of
from .eofs import spacing_of
from .noise import CalibratedNoise
from .streams import Streams

_STARTS, _MEMBERS = 12, 16
_MOST_TRIALS = 8
_CLOSE = 0.03  # the logarithm of spread over error that will do
_MOST_CHANGE = math.log(3)  # of the factor, in one trial
_MOST_FACTOR = 100.0
_FLAT = 0.05  # the slope of the one logarithm in the other, below which stronger noise only damps the flow
_STEPS_APART = 2**32  # so that the forecasts have independent increments


class Training(NamedTuple):
    """The coarse-grained states of a fine run."""

    times: Array
    states: Sequence[Array]  # the degrees of freedom of each


def tuned_factor(
    equation: VorticalFlow, streams: Streams, noise: CalibratedNoise, training: Training, lead: float, dt: float,
    is_coloured: bool,
) -> float:  # fmt: skip
    """Return the factor for the modes that makes the velocity's spread equal its error, at the lead time.

    The user's q and time are left as they were.
    """
    windows = _windows(training.times, lead)
    unknown, time = FunctionUnknown(equation.q), shape_of(equation).time
    first_q, first_time = unknown.get().copy(), None if time is None else internals.data(time).copy()
    try:
        unknown.set(training.states[0])
        forecasts = _Forecasts(equation, streams, noise, dt, is_coloured)
        return _root(lambda factor: forecasts.spread_over_error(factor, training, windows), unknown.comm.rank == 0)
    finally:
        unknown.set(first_q)
        if time is not None:
            internals.set_data(time, first_time)


def _windows(times: Array, lead: float) -> list[tuple[int, int]]:
    """Return the first and the last snapshot of some forecasts, spread over the whole record."""
    spacing = spacing_of(times)
    ends = np.clip(np.searchsorted(times, times + lead - spacing / 2), 0, len(times) - 1)
    fits = np.flatnonzero(np.abs(times[ends] - times - lead) <= min(spacing / 2, lead / 4) * (1 + 1e-9))
    if lead > np.ptp(times) / 2 * (1 + 1e-9) or not len(fits):
        raise ValueError(
            f"lead={lead:g} cannot be tuned on snapshots that are {spacing:g} apart and span {np.ptp(times):g}. Give a "
            "multiple of their spacing, of at most half their span, or run the fine model for longer."
        )
    starts = np.unique(fits[np.rint(np.linspace(0, len(fits) - 1, _STARTS)).astype(int)])
    return [*zip(starts.tolist(), ends[starts].tolist(), strict=True)]


def _root(ratio_for: Callable[[float], float], speaks: bool) -> float:
    """Return the factor whose ratio is 1, by the secant method on the logarithms of both."""
    trials: list[tuple[float, float]] = []
    x, slope = 0.0, 0.8
    with tqdm(desc="tuning the noise", unit="trial", delay=2, leave=False, disable=not speaks) as bar:
        while len(trials) < _MOST_TRIALS and abs(x) <= math.log(_MOST_FACTOR):
            y = math.log(max(ratio_for(math.exp(x)), 1e-300))
            bar.update()
            if trials:
                slope = (y - trials[-1][1]) / (x - trials[-1][0])
            trials.append((x, y))
            x -= min(max(y / max(slope, 0.2), -_MOST_CHANGE), _MOST_CHANGE)
            if abs(y) <= _CLOSE:
                return math.exp(x)
            if slope < _FLAT:
                break
    x, y = min(trials, key=lambda each: abs(each[1]))
    if speaks:
        warn_user(
            f"No strength of these modes makes the spread equal the error: the best, a factor of {math.exp(x):.3g}, "
            f"gives {math.exp(y):.2g} of it. Check that the coarse equation has the fine one's terms, ask for more "
            "variance, refine the coarse mesh, or choose a shorter lead."
        )
    return math.exp(x)


class _Forecasts:
    """Runs the coarse model with the modes times a factor. Every factor gets the same random numbers."""

    def __init__(
        self, equation: VorticalFlow, streams: Streams, noise: CalibratedNoise, dt: float, is_coloured: bool
    ) -> None:
        self._equation, self._streams = equation, streams
        self._factor = factor = fd.Constant(1.0)
        shape = shape_of(equation)
        self._thicknesses = shape.thicknesses
        modes = [[factor * each for each in mode] if isinstance(mode, list) else factor * mode for mode in noise.modes]
        increments: Increments = Normal(seed=0)
        if is_coloured:
            if shape.has_noise:
                raise ValueError("coloured=True needs a coarse equation without noise of its own. Leave that out.")
            increments = OrnsteinUhlenbeck(0, noise.times)
        substeps = "auto" if shape.is_limited else None
        self._stepper = StochasticStepper(
            with_further_noise(equation, modes), SSP33(), dt, increments, _MEMBERS, substeps=substeps
        )

    def spread_over_error(self, factor: float, training: Training, windows: list[tuple[int, int]]) -> float:
        stepper, run = self._stepper, run_of(self._stepper)
        self._factor.assign(factor)
        variance = square = 0.0
        for number, (start, end) in enumerate(windows):
            step = number * _STEPS_APART
            clock = Clock(stepper.dt, step, (float(training.times[start]), step))
            run.go_to(replace(run.snapshot(copy=False), clock=clock, noise_memory=None))
            run.set_members(training.states[start])
            stepper.run(training.times[end])
            psi = np.array([self._psi(each) for each in map(stepper.member, range(_MEMBERS))])
            truth = self._psi(run.unknown.wrap(training.states[end]))
            energies = self._streams.products(np.array([truth, *psi]) - psi.mean(axis=0), self._thicknesses).diagonal()
            variance, square = variance + energies[1:].mean(), square + energies[0]
        # If the truth is like one more member, a small ensemble's variance falls this far short of its squared error.
        return math.sqrt(variance / square * (_MEMBERS + 1) / (_MEMBERS - 1))

    def _psi(self, member: Function) -> Array:
        return np.array([internals.data(each) for each in self._equation.streamfunction(member).subfunctions])
