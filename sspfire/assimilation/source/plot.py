"""Draw where and when a source may have been."""

import os
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from ...aliases import Array, Function
from ...mesh import internals
from ...output.chart.plot import plot_map
from ...output.plots import saved

_CHANCES = 0.99, 0.9, 0.5


def draw_estimate(
    region: Function, times: Any, points: Array, title: str, path: str | os.PathLike[str] | None
) -> Figure | None:
    """Return a map of the regions, above the chance of each time. `region` is overwritten."""
    internals.set_data(region, 1 - internals.data(region))
    levels = [1 - each for each in _CHANCES]
    if not (figure := plot_map(region, title=title, points=points, levels=levels)):
        return None
    axes, bar = figure.axes
    bar.set_yticks(levels, [f"{each:.0%}" for each in _CHANCES])
    bar.set_ylabel("the region holds the source with this chance")
    below = axes.inset_axes((0, -0.3, 1, 0.18))
    below.fill_between(times.time.values, np.cumsum(times.values), color="#e8402a", alpha=0.6, linewidth=0)
    below.set(ylim=(0, 1), ylabel="released by", xlim=times.time.values[[0, -1]])
    below.tick_params(labelsize=9)
    if times.time.dtype.kind == "M":
        below.xaxis.set_major_locator(locator := AutoDateLocator())
        below.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    figure.set_figheight(1.3 * figure.get_figheight())
    return saved(figure, path)
