"""The posterior of one sudden release's place, time and mass, given some readings."""

import os
from collections.abc import Iterable
from typing import Any

import firedrake as fd
import numpy as np
from scipy.special import log_ndtr

from ...aliases import Array, Expr, Function
from ...checks import warn_user
from ...dates import Calendar, Time, written
from ...fields.expressions import as_expression
from ...fields.series.timeline import Timeline
from ...labels.caption import Label, set_label
from ...mesh import internals
from ...mesh.elements import discontinuous_space
from ...ocean.flow import Flow, drift_of
from ...parallel import extent, gather, is_first_rank, together
from ..observation import Observation
from .backward import sensitivities

_TIMES = 120  # the release times that are tried, beside those of the readings
_MODEL_ERROR = 0.05  # as a fraction of a reading: about how far a backward run differs from a forward one
_FAINTEST = 1e-4  # A place is ruled out if it needs over 1 / this times the mass that the readings' best one needs.
_DETECTED = 3  # deviations
_POOR_FIT = 9  # the mean square of the best fit's errors, in deviations
_BINS_A_DECADE = 200


def locate_source(flow: Flow, observations: Iterable[Observation], *, diffusion: Expr, since: Time) -> "SourceEstimate":
    """Find where and when one sudden release happened, from readings of what it has become.

    It runs a tracer backward from each reading. The prior is uniform over places, over the times after `since`, over
    the logarithm of the mass, and over the currents of an ensemble.

    Example:
        found = sspfire.locate_source(sea, readings, diffusion=20, since="2026-03-01")  # m^2/s
        found.plot("source.png")

    Args:
        flow: a Flow without layers, with any wind.
        observations: a list of Observation of the tracer at points. Readings of zero help to rule places out.
        diffusion: the diffusivity of all the mixing that the current lacks, as for Transport. It must be positive.
        since: the earliest time or date at which the release may have happened.
    """
    if not isinstance(flow, Flow) or flow.mesh.extruded:
        raise ValueError('locate_source needs a Flow from read_flow without layers, such as one with layer="surface".')
    if isinstance(diffusion, int | float) and not diffusion > 0:
        raise ValueError("diffusion must be positive, or a reading could come only from the line that leads to it.")
    drift = drift_of(flow)
    data = [
        *drift.currents,
        *drift.winds,
        as_expression(diffusion, "diffusion"),
        *([] if flow.depth is None else [flow.depth]),
    ]
    timeline = Timeline(None, data, None)
    seen, points, values, sigma = _readings(observations, timeline)
    start = timeline.seconds("since", since)
    if start >= (first := seen[values > _DETECTED * sigma].min()):
        raise ValueError(f"since must lie before the first reading that finds anything, at {timeline.named(first)}.")
    timeline.require(start, seen.max())
    seen = np.maximum(seen, start)
    times = np.unique([*np.linspace(start, first, _TIMES + 1), *np.linspace(start, seen.max(), _TIMES + 1), *seen])
    times = times[np.isin(times, [start, *seen]) | (np.abs(times[:, None] - seen).min(axis=1) > 1e-6 * np.ptp(times))]
    sigma = np.hypot(sigma, _MODEL_ERROR * values)
    sums = np.zeros((2, len(drift.currents), len(times), internals.owned_cells(flow.mesh)))
    for current in range(len(drift.currents)):
        for k, made in enumerate(sensitivities(flow, current, diffusion, timeline, seen, points, times[::-1]), 1):
            sums[:, current, -k] = (made**2 / sigma**2).sum(axis=1), (made * (values / sigma**2)).sum(axis=1)
    is_before = times <= first
    squares, products = sums[:, :, is_before]
    return SourceEstimate(flow, timeline, times[is_before], squares, products, values / sigma, points)


def _readings(observations: Iterable[Observation], calendar: Calendar) -> tuple[Array, Array, Array, Array]:
    """Return the time, the point, the value and the deviation of each reading that has a value."""
    listed = [observations] if isinstance(observations, Observation) else list(observations)
    if not listed or not all(isinstance(each, Observation) for each in listed):
        raise TypeError("observations must be a list of sspfire.Observation, as read_observations gives.")
    rows = []
    for each in listed:
        if (
            each.points is None
            or each.sigma is None
            or each.log_likelihood
            or callable(each.of)
            or each.values.ndim > 1
            or each.depth is not None
        ):
            raise ValueError(
                "locate_source takes plain readings of one tracer, each with a point and a sigma, and no depth."
            )
        times = np.full(len(each.values), calendar.seconds("An observation's time", each.t))
        rows.append([column[~np.isnan(each.values)] for column in (times, each.points, each.values, each.sigma)])
    seen, points, values, sigma = map(np.concatenate, zip(*rows, strict=True))
    if not (values > _DETECTED * sigma).any():
        raise ValueError(
            f"No reading is above {_DETECTED} times its sigma, so nothing has been found that has a source."
        )
    return seen, points, values, sigma


class SourceEstimate:
    """What locate_source has found.

    Attributes:
        times: the chance of each time of release, as an xarray DataArray by date, or by time if there are no dates.
        time: the median of those times.
        mass: the median of the mass that was released.
    """

    def __init__(
        self,
        flow: Flow,
        calendar: Calendar,
        times: Array,
        squares: Array,
        products: Array,
        readings: Array,
        points: Array,
    ) -> None:
        """Weigh each [current, time, cell], from the sums of g^2 and g y over the readings y and sensitivities g."""
        import xarray as xr

        comm, self._points = flow.mesh.comm, points
        self._space = discontinuous_space(flow.mesh, 0)
        self._areas = internals.data(fd.assemble(fd.TestFunction(self._space) * fd.dx)).copy()
        is_possible = squares > _FAINTEST**2 * extent(comm, np.where(products > 0, squares, 0))[1]
        roots = np.sqrt(np.where(is_possible, squares, 1))
        scores = np.where(is_possible, products / roots, 0)  # the best mass over its deviation
        best = extent(comm, scores)[1]
        # Where even the best fit misses, the errors are wider than was said.
        misfit = max((readings @ readings - best**2) / max(len(readings) - 4, 1), 1)
        if misfit > _POOR_FIT and is_first_rank(comm):
            warn_user(
                f"No one sudden release explains the readings: the best misses them by {misfit**0.5:.1f} times their "
                "sigma, so the result is widened to suit. Check since, diffusion and the wind, and whether it leaks."
            )
        z = scores / misfit**0.5
        logs = (z**2 - best**2 / misfit) / 2 + log_ndtr(z) - np.log(np.maximum(z, 1))  # with the mass integrated out
        spans = np.diff(times, prepend=times[0]) + np.diff(times, append=times[-1])
        weights = is_possible * np.exp(logs) * spans[:, None] * self._areas
        by_time = gather(comm, weights.sum(axis=(0, 2))).sum(axis=0)
        self._by_cell = self._blurred(weights.sum(axis=(0, 1)) / by_time.sum())
        dates = [calendar.date(t) for t in times]
        coordinate = times if dates[0] is None else np.array(dates, dtype="datetime64[ns]")
        self.times = xr.DataArray(by_time / by_time.sum(), {"time": coordinate}, ("time",), name="chance")
        median = int(np.searchsorted(np.cumsum(by_time), by_time.sum() / 2))
        self.time: Any = float(times[median]) if dates[0] is None else dates[median]
        self.mass = _median(comm, (scores / roots)[scores > 0], weights[scores > 0])

    def probability(self) -> Function:
        """Return the chance that the release was in each cell, as a DG0 Function whose values add up to 1."""
        return self._field(self._by_cell, Label("chance that the source lies in each cell", "1"))

    def region(self) -> Function:
        """Return for each cell the chance that the source lies in a likelier one. Below 0.9 is the 90% region."""
        comm, density = self._space.mesh().comm, self._by_cell / self._areas
        densities, chances = (np.concatenate(comm.allgather(each)) for each in (density, self._by_cell))
        order = np.argsort(-densities)
        likelier = np.append(0, np.cumsum(chances[order]))[np.searchsorted(-densities[order], -density)]
        return self._field(likelier, Label("chance that the source lies in a likelier cell", "1"))

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the regions that hold the source with a chance of 50%, 90% and 99%, the readings, and the times.

        The first rank saves and returns the figure.

        Args:
            path: a file to save it in.
        """
        from .plot import draw_estimate

        title = f"Where the source lies. Its median time is {written(self.time)}, and its median mass {self.mass:.3g}."
        with together(self._space.mesh().comm):
            return draw_estimate(self.region(), self.times, np.unique(self._points, axis=0), title, path)

    def _blurred(self, chances: Array) -> Array:
        """Share each cell's chance with the cells round its corners, since a place is known only to within a cell."""
        test = fd.TestFunction(vertices := fd.FunctionSpace(self._space.mesh(), "CG", 1))
        density = self._field(chances / self._areas, Label("density"))
        held, sizes = (internals.data(fd.assemble(each * test * fd.dx)) for each in (density, fd.Constant(1)))
        internals.set_data(smooth := fd.Function(vertices), held / sizes)
        return internals.data(fd.assemble(smooth * fd.TestFunction(self._space) * fd.dx)).copy()

    def _field(self, values: Array, label: Label) -> Function:
        internals.set_data(function := fd.Function(self._space, name=label.title), values)
        set_label(function, label)
        return function


def _median(comm: Any, masses: Array, weights: Array) -> float:
    """Return the weighted median over all ranks, to about 1%."""
    bins = np.rint(_BINS_A_DECADE * np.log10(masses)).astype(int)
    low, high = map(int, extent(comm, 1.0 * bins))
    totals = np.cumsum(gather(comm, np.bincount(bins - low, weights, high - low + 1)).sum(axis=0))
    return float(10 ** ((low + np.searchsorted(totals, totals[-1] / 2)) / _BINS_A_DECADE))
