"""Draw the time series of a Probes."""

import os
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from ...labels.units import typeset
from ..plots import saved

_TITLES = {
    "value": "{} at the stations",
    "crossed": "{} that has crossed",
    "inside": "{} inside",
    "deposited": "{} ashore",
}
_MOST_LINES = 10  # in a panel, so that each has a colour of its own
_BAND = 0.05, 0.95
_HOURS = 3 * 3600  # A run that is longer is drawn in hours.


def draw_series(dataset: Any, is_in_seconds: bool, path: str | os.PathLike[str] | None) -> Figure:
    """Return a figure with a panel for each quantity and variable. Sections also get one for the rate."""
    times, label = dataset.time.values, "UTC"
    if times.dtype.kind != "M":
        is_long = is_in_seconds and np.ptp(times) > _HOURS
        times, label = (times / 3600, "t (hours)") if is_long else (times, "t (s)" if is_in_seconds else "t")
    panels = []
    for key, array in dataset.data_vars.items():
        parts = (
            {str(k): array.sel(variable=k) for k in array["variable"].values} if array.ndim > 3 else {array.of: array}
        )
        for name, part in parts.items() if key != "deposited" or array.values.any() else ():
            units = array.attrs.get("units")
            what = "water" if units == "m3" else name
            panels.append((_TITLES[key].format(what), units, times, part))
            if key == "crossed" and len(times) > 1:
                rates = part.diff("time") / np.diff(dataset.t.values)[:, None, None]
                middles = times[:-1] + np.diff(times) / 2
                panels.append((f"flux of {what}", f"{units} s-1" if units and is_in_seconds else None, middles, rates))
    figure = Figure(figsize=(8.5, 0.7 + 2.5 * len(panels)), layout="constrained")
    rows = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (title, units, when, array) in zip(rows, panels, strict=True):
        _draw(axes, when, array)
        axes.set_title(title, fontsize=10, loc="left", parse_math=False)
        axes.set_ylabel(typeset(units or ""), parse_math=False)
    rows[-1].set_xlabel(label)
    if times.dtype.kind == "M":
        rows[-1].xaxis.set_major_locator(locator := AutoDateLocator())
        rows[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator))
    if (members := dataset.sizes["member"]) > 1:
        figure.suptitle(f"Means of {members} members, with bands from 5% to 95% of them", fontsize=10)
    return saved(figure, path)


def _draw(axes: Axes, times: Any, array: Any) -> None:
    """Draw the series of the places that have the greatest values."""
    names, values = array[array.dims[2]].values, array.values
    chosen = np.sort(np.argsort(-np.abs(values.mean(axis=1)).max(axis=0), kind="stable")[:_MOST_LINES])
    lines = []
    for k, colour in zip(chosen, matplotlib.colormaps["tab10"].colors, strict=False):
        axes.fill_between(times, *np.quantile(values[..., k], _BAND, axis=1), color=colour, alpha=0.2, linewidth=0)
        lines += axes.plot(times, values[..., k].mean(axis=1), color=colour)
    title = f"the greatest of {len(names)}" if len(names) > len(chosen) else None
    legend = axes.legend(
        lines, names[chosen], title=title, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    axes.grid(True, alpha=0.3)
    axes.margins(x=0)
