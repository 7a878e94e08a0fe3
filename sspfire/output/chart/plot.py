"""One field as a map for a report."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ...aliases import Array, Function
from ...arrays import nearest
from ...checks import warn_user
from ...dates import written
from ...labels.caption import label_of
from ...labels.units import typeset
from ...mesh.functions import DATE, GROUND
from ...mesh.points import checked_points
from ...parallel import is_first_rank, together
from ..maps import triangles_of
from ..plots import saved
from .colours import CLEAR, DRY, LAND, WATER, Colours
from .names import write_names
from .page import Page
from .sheet import Sheet, mesh_of_scalar

_PLAIN = {"antialiaseds": False, "rasterized": True}
_PIXELS = 500
_SIZE = 7.0  # inches
_LONGEST_IN_MINUTES = 7200  # seconds
_SUN = np.array([-0.5, 0.5, 0.5**0.5])  # in the north-west, as maps have it
_RELIEF = 0.35  # the slope to which a terrain's steeper ground is exaggerated


def plot_map(
    function: Function,
    path: str | os.PathLike[str] | None = None,
    *,
    title: str | None = None,
    log: bool = False,
    points: ArrayLike | Mapping[str, ArrayLike] | None = None,
    limits: tuple[float, float] | None = None,
    region: Any = None,
    levels: Sequence[float] | None = None,
    background: Any = None,
) -> Figure | None:
    """Draw a field with the coast, a colour bar with its units, a scale bar and its date. Dry ground is blank.

    The times of an Exposure are shown in hours since the first release, or in minutes if they are under two hours. The
    first rank saves and returns the figure.

    Args:
        function: a scalar Function on a two-dimensional mesh. The axes are in degrees if its projection is known.
        path: a file to save it in.
        title: the default says which statistic a stepper's result is, and is otherwise the Function's name.
        log: whether the colours span four decades below the greatest value, or the limits.
        points: places to mark, in the mesh's coordinates, or a dict of them by label.
        limits: the values (low, high) at the ends of the colour bar. For times they are in hours.
        region: the part to show: (west, east, south, north) in degrees or in the mesh's coordinates, or a shape.
        levels: the lower edges of classes, each of which gets one colour. For times they are in hours.
        background: the ground's height, as a Function on the same mesh or a Terrain, to be shaded beneath the field.
    """
    options = {"title": title, "log": log, "points": points, "limits": limits, "region": region, "levels": levels}
    chart = Chart(function, background=background, **options)
    values = chart.sheet.values(function)
    with together(comm := chart.sheet.mesh.comm):
        if not is_first_rank(comm):
            return None
        if path is not None and Path(path).suffix.lower() in (".tif", ".tiff"):
            warn_user(f"{path} will be a picture, which a GIS cannot place. For a GeoTIFF, use sspfire.export_map.")
        figure = chart.begin(values)
        chart.show(values, date_of(function))
        return saved(figure, path)


def date_of(function: Function) -> str:
    date = getattr(function, DATE, lambda: None)()
    return "" if date is None else f"{written(date)} UTC"


class Chart:
    """A map of fields like one Function. Making it is collective, and the first rank then draws."""

    def __init__(
        self, function: Function, *, title: str | None = None, log: bool = False, points: Any = None,
        limits: Any = None, region: Any = None, levels: Any = None, background: Any = None,
    ) -> None:  # fmt: skip
        mesh = mesh_of_scalar(function, "plot_map")
        self._colours = Colours.checked(log, limits, levels)
        self._names = [*map(str, points)] if isinstance(points, Mapping) else []
        given: Any = [*points.values()] if isinstance(points, Mapping) else [] if points is None else points
        self._marks = checked_points(given, mesh.geometric_dimension).T
        self._label, self._title, self._name = label_of(function), title, function.name()
        self._is_depth = hasattr(function, GROUND) and self._label.units == "m"
        self.sheet = sheet = Sheet(mesh)
        self._coast, self._sea = sheet.boundary(function)
        self._slopes = None
        if background is not None:
            ground = getattr(background, "bed", background)
            if mesh_of_scalar(ground, "background") is not mesh or mesh.geometric_dimension != 2:
                raise ValueError("background must be a height on the same flat mesh as the field. Use sspfire.remap.")
            self._slopes = sheet.slopes(ground)
        with together(mesh.comm):
            if is_first_rank(mesh.comm):
                self._page = Page(mesh, sheet.corners, region)

    def begin(self, values: Array) -> Figure:
        """Return a figure with all but the field, whose colours suit all values[..., corner or 1, cell]."""
        page = self._page
        size = _SIZE * min(1 / page.shape, 1.4) + 2, _SIZE * min(1.4 * page.shape, 1) + 1
        figure = Figure(figsize=size, layout="compressed", dpi=110)
        self._axes = axes = figure.subplots()
        self._corners, self._drawn = page(self.sheet.corners), list[Any]()
        self._origin, self._unit, units = self._shown_units(values)
        nothing = WATER if self._slopes is None else CLEAR
        self._scale, ends = self._colours.scale((values - self._origin) / self._unit, self._is_depth, nothing)
        self._draw_ground()
        axes.add_collection(LineCollection(page(self._coast).T, colors="0.15", linewidths=0.8))
        axes.add_collection(
            LineCollection(page(self._sea).T, colors="steelblue", linewidths=0.8, linestyles=(0, (1, 2)))
        )
        marks = page(self._marks[:, None])[:, 0]
        axes.plot(*marks, "o", markerfacecolor="white", markeredgecolor="black", markersize=5)
        page.frame(axes)
        sizes = np.where(np.isfinite(values), np.abs(values), 0).reshape(-1, values.shape[-1]).max(axis=0)
        busy = self._corners.mean(axis=1)[:, sizes > 0.01 * sizes.max()]
        page.add_scale_bar(axes, np.hstack([busy, marks.repeat(1 + busy.shape[1] // 20, axis=1)]))
        bar = figure.colorbar(self._scale, ax=axes, shrink=0.8, extend=ends)
        bar.set_label(units or ("" if self._title is None else self._name), parse_math=False)
        if self._colours.levels is not None:
            bar.set_ticks(self._colours.levels, labels=[f"{each:g}" for each in self._colours.levels])
        return figure

    def show(self, values: Array, when: str) -> None:
        """Draw the field in place of the last, and fix the layout if it is the first."""
        axes, is_first = self._axes, not self._drawn
        for artist in self._drawn:
            artist.remove()
        is_wet = ~np.isneginf(values).all(axis=0)
        corners, shown = self._corners[..., is_wet], (values[:, is_wet] - self._origin) / self._unit
        shown = np.ma.masked_invalid(shown)
        if len(values) == 1 or not is_wet.any():
            cells = PolyCollection(corners.T, facecolors=self._scale.to_rgba(shown[0]), **_PLAIN)
            self._drawn = [axes.add_collection(cells, autolim=False)]
        else:
            x, y = (each.T.ravel() for each in corners)
            style = {"shading": "gouraud", "cmap": self._scale.cmap, "norm": self._scale.norm, "rasterized": True}
            self._drawn = [axes.tripcolor(x, y, triangles_of(*shown.T.shape), shown.filled(np.nan).T.ravel(), **style)]
            axes.grid(True)
        heading = self._label.title if self._title is None else str(self._title)
        axes.set_title(heading + f"\n{when}" * bool(when), fontsize=11, parse_math=False)
        if is_first and self._names:
            axes.figure.draw_without_rendering()
            axes.figure.set_layout_engine("none")
            write_names(axes, self._names, self._page(self._marks[:, None])[:, 0])

    def _shown_units(self, values: Array) -> tuple[float, float, str]:
        """Return the value that is shown as 0, the difference that is shown as 1, and the name of that."""
        _, units, since, is_duration = self._label
        if not (since or is_duration):
            return 0.0, 1.0, "" if units in (None, "1") else typeset(units or "")
        origin, event = since or (0.0, "")
        is_chosen = self._colours.limits is not None or self._colours.levels is not None
        is_short = not is_chosen and values[np.isfinite(values)].max(initial=0) - origin < _LONGEST_IN_MINUTES
        return (
            origin,
            60.0 if is_short else 3600.0,
            ("minutes" if is_short else "hours") + f" since {event}" * bool(event),
        )

    def _draw_ground(self) -> None:
        """Shade the land and the cells. What is nearer to the open sea than to the coast lies beyond the mesh."""
        axes, page = self._axes, self._page
        axes.set_facecolor(LAND)
        coast, sea = (page(each).mean(axis=1) for each in (self._coast, self._sea))
        if sea.size and self._slopes is None:
            scale = np.array([1, page.stretch])
            pixels = np.reshape(np.meshgrid(*(np.linspace(low, high, _PIXELS) for low, high in page.limits)), (2, -1)).T
            is_sea = nearest(np.hstack([coast, sea]).T * scale, pixels * scale)[1] >= coast.shape[1]
            style = {"cmap": ListedColormap([LAND, "white"]), "vmin": 0, "vmax": 1, "origin": "lower", "zorder": 0}
            axes.imshow(is_sea.reshape(_PIXELS, _PIXELS), extent=page.limits.ravel(), **style)
        colours = DRY if self._slopes is None else _shaded(self._slopes)
        axes.add_collection(PolyCollection(self._corners.T, facecolors=colours, zorder=0.5, **_PLAIN))


def _shaded(slopes: Array) -> Array:
    """Return the greys [cell, colour] of ground with those slopes, as the sun lights it."""
    slopes = slopes * _RELIEF / max(np.quantile(np.hypot(*slopes), 0.75), 1e-12)
    light = (_SUN[2] - _SUN[:2] @ slopes) / np.sqrt(1 + (slopes**2).sum(axis=0))
    return np.clip(0.45 + 0.55 * light, 0.3, 1)[:, None] * [1, 0.99, 0.96]
