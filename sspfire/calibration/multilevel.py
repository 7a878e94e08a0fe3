"""Multilevel Monte Carlo, which chooses its levels and its samples for a tolerance."""

import math
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from tqdm import tqdm

from ..aliases import Array
from ..checks import Warnings, positive_number, whole_number
from ..dates import Time
from ..parallel import ranks_in_job
from .levels import Job, Level, MakeStepper, Quantity, Sampling

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIRST_LEVELS, _FIRST_SAMPLES = 3, 64
_BIAS_SHARE = 0.25  # of the squared tolerance. The sampling error has the rest.
_RATES = 0.5, 2.0  # the least and the greatest rate at which the differences' means are taken to fall, in powers of 2
_NO_FALL = 0.8  # a level's variance over that of the level before
_SPARE = 1.05  # times the samples that the variances ask for, so that their noise does not call for many small batches
_MOST_GROWTH = 32  # of a level's samples in one round, since its first variance is rough


@dataclass(frozen=True)
class Estimate:
    """A multilevel estimate of a mean. It is the same on every rank.

    Attributes:
        mean: the sum of the levels' means.
        error: its estimated root mean square error, from the sampling and the bias together.
        bias: the part of that error which finer levels would remove.
        levels: for each level, its `samples`, the `mean` and the `variance` of their differences from the level below,
            the `cost` of one in updates of a value, and its `dt`.
    """

    mean: float
    error: float
    bias: float
    levels: tuple[Level, ...]
    _speaks: bool = field(repr=False, compare=False)

    def __str__(self) -> str:
        rows = [f"{self.mean:.6g} ± {self.error:.2g}, with a bias of about {self.bias:.2g}"]
        rows += [f"{'level':>7}" + "".join(f"{name:>11}" for name in Level._fields)]
        rows += [
            f"{k:7}{each.samples:11}" + "".join(f"{x:11.3g}" for x in each[1:]) for k, each in enumerate(self.levels)
        ]
        return "\n".join(rows) if self._speaks else ""

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure | None":
        """Draw each level's mean, variance and samples. The first rank saves and returns it.

        Args:
            path: a file to save it in.
        """
        if not self._speaks:
            return None
        from matplotlib.figure import Figure

        from ..output.plots import saved

        figure = Figure(figsize=(11, 3.2), layout="constrained")
        samples, means, variances, *_ = np.transpose(self.levels)
        panels = {"size of the mean": np.abs(means), "variance": variances, "samples": samples}
        for axes, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
            axes.plot(values, "o-")
            axes.set(title=title, xlabel="level", xticks=range(len(values)), yscale="log" if values.any() else "linear")
        figure.suptitle(f"{self.mean:.6g} ± {self.error:.2g}")
        return saved(figure, path)


def multilevel(
    stepper: MakeStepper, quantity: Quantity, until: Time, tolerance: float, *, seed: int = 0, most_levels: int = 8
) -> Estimate:
    """Estimate the mean of a quantity by multilevel Monte Carlo, to a root mean square error.

    Many cheap runs on level 0 give the bulk of the mean. Each finer level corrects that with a few pairs of runs that
    follow one Brownian path. Levels are added until the bias is small. The method is that of Giles (2008),
    doi:10.1287/opre.1070.0496.

    Example:
        estimate = sspfire.multilevel(make_stepper, lambda s: s.at([(0.5, 0.5)])[0], until=0.25, tolerance=1e-3)

    Args:
        stepper: a function of (level, increments, members) that makes a new StochasticStepper with those increments and
            members. Level 0 is the coarsest, and each dt should divide the one before. With `ensemble=` in it, the
            groups of ranks share each batch.
        quantity: a function of a stepper that gives a number for each member. In an Ensemble it may give those of
            this group's members alone.
        until: the time at which it is taken, or its date.
        tolerance: the root mean square error that is wanted, in the quantity's units.
        seed: a whole number that picks the paths.
        most_levels: the number of levels at which to stop with a warning, if the bias is still too large.
    """
    if not (callable(stepper) and callable(quantity)):
        raise TypeError("stepper and quantity must be functions: of (level, increments, members), and of a stepper.")
    tolerance, most_levels = positive_number("tolerance", tolerance), whole_number("most_levels", most_levels, 2)
    job = Job(stepper, quantity, until, whole_number("seed", seed, 0))
    first_count = max(_FIRST_SAMPLES, ranks_in_job())
    levels = [Sampling(job, 0, first_count, None)]
    speaks = levels[0].team.speaks
    warn = Warnings(speaks).warn
    interval = 0.2 if sys.stderr.isatty() else 30  # a log file needs few updates
    with tqdm(unit="sample", delay=2, mininterval=interval, leave=False, disable=not speaks) as bar:
        wanted = [first_count]
        while True:
            _draw(levels, wanted, bar)
            found = [each.summary for each in levels]
            if not levels[-1].took_increments:
                warn(
                    "increments",
                    f"The levels' variances cannot fall, and the error is unknown: {levels[-1].why_uncoupled}",
                )
            wanted = _samples_wanted(found, tolerance)
            is_sampled = _sampling_variance(found) <= (1 - _BIAS_SHARE) * tolerance**2
            is_started = len(levels) >= min(_FIRST_LEVELS, most_levels)
            if is_started and not is_sampled:
                continue
            is_hopeless = is_started and len(levels) > _FIRST_LEVELS and _stalls(found) and _stalls(found[:-1])
            if is_started and (_error(found) <= tolerance or len(levels) == most_levels or is_hopeless):
                break
            levels.append(Sampling(job, len(levels), first_count, levels[-1].dt))
            wanted = [*(each.samples for each in found), first_count]
    _warn_of_doubts(levels, tolerance, warn)
    return Estimate(math.fsum(each.mean for each in found), _error(found), _bias(found), tuple(found), speaks)


def _draw(levels: list[Sampling], wanted: list[int], bar: tqdm) -> None:
    bar.total = sum(max(count, len(each.differences)) for count, each in zip(wanted, levels, strict=True))
    for number, (level, count) in enumerate(zip(levels, wanted, strict=True)):
        while (missing := count - len(level.differences)) > 0:
            bar.set_description_str(f"level {number}", refresh=False)
            level.draw(members := max(min(missing, level.most), level.fewest))
            bar.update(members)


def _variances(levels: list[Level]) -> Array:
    return np.array([each.variance for each in levels])


def _samples_wanted(levels: list[Level], tolerance: float) -> list[int]:
    """Return the samples that reach the tolerance most cheaply, in proportion to the root of variance over cost."""
    variances, costs = _variances(levels), np.array([each.cost for each in levels])
    best = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / ((1 - _BIAS_SHARE) * tolerance**2)
    return [
        min(math.ceil(_SPARE * count), _MOST_GROWTH * each.samples) for count, each in zip(best, levels, strict=True)
    ]


def _sampling_variance(levels: list[Level]) -> float:
    return sum(each.variance / each.samples for each in levels)


def _bias(levels: list[Level]) -> float:
    """Return the sum of the corrections that finer levels would add, if those go on falling as the last ones do."""
    sizes = np.abs([each.mean for each in levels[1:]])[-3:]
    rate = _RATES[0]
    if len(sizes) > 1:
        rate = float(np.clip(-np.polyfit(np.arange(len(sizes)), np.log2(sizes + 1e-300), 1)[0], *_RATES))
    # One mean may be small by chance, so the one before it counts too.
    return float(np.max(sizes[-2:] * [2**-rate, 1][-len(sizes) :])) / (2**rate - 1)


def _error(levels: list[Level]) -> float:
    return math.sqrt(_sampling_variance(levels) + _bias(levels) ** 2)


def _stalls(levels: list[Level]) -> bool:
    """Return whether the last level's variance is no real fall from that before, and is more than rounding."""
    variances = _variances(levels)
    return bool(variances[-1] > max(_NO_FALL * variances[-2], 1e-12 * variances.max()))


def _warn_of_doubts(levels: list[Sampling], tolerance: float, warn: Callable[[str, str], None]) -> None:
    found = [each.summary for each in levels]
    variances = ", ".join(f"{each.variance:.2g}" for each in found)
    if _stalls(found):
        warn(
            "variances",
            f"The levels' variances do not fall ({variances}), so the estimate costs as much as plain Monte Carlo or "
            f"more. The likely cause is that {levels[-1].why_uncoupled}",
        )
    if _error(found) > tolerance:
        warn(
            "bias",
            f"After {len(found)} levels the bias is still about {_bias(found):.2g}, so the error is above the "
            f"tolerance of {tolerance:g}. Raise most_levels, refine more from level to level, or ask for a larger "
            "tolerance.",
        )
    if levels[0].has_noise and not _variances(found).any():
        warn(
            "constant",
            f"The quantity was the same in all {found[0].samples} samples, so its sampling error shows as 0. If it "
            "counts a rare event, the estimate has missed that: use a large ensemble instead.",
        )
