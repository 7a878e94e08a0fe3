"""One field as a map for a report."""

import os
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LinearSegmentedColormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike

from ..aliases import Array, Function, Mesh
from ..arrays import nearest
from ..dates import written
from ..mesh.cells import Cells, check_mesh
from ..mesh.faces import Faces
from ..mesh.functions import DATE, GROUND
from ..mesh.geography import crs_of, lonlat_of
from ..mesh.points import checked_points
from ..mesh.tags import boundary_names
from ..parallel import is_first_rank, together
from .maps import triangles_of
from .plots import saved

_WATER, _LAND, _DRY = "#dcebf5", "#e8e1d0", "#faf8f2"
_FROM_NOTHING = LinearSegmentedColormap.from_list(
    "sspfire", [_WATER, "#ffe9a0", "#fda745", "#e8402a", "#8a0f2f", "#2d0a24"]
)
_HALO = [withStroke(linewidth=2.5, foreground="white")]
_PLAIN = {"antialiaseds": False, "rasterized": True}
_DECADES = 4
_PIXELS = 500
_SIZE = 7.0  # inches
_POLAR = 85  # degrees


def plot_map(
    function: Function,
    path: str | os.PathLike[str] | None = None,
    *,
    title: str | None = None,
    log: bool = False,
    points: ArrayLike | Mapping[str, ArrayLike] | None = None,
) -> Figure | None:
    """Draw a field with the coast, a colour bar and its date. Dry ground is blank.

    The first rank saves and returns the figure.

    Args:
        function: a scalar Function on a two-dimensional mesh. The axes are in degrees if its projection is known.
        path: a file to save it in.
        title: the default is the Function's name.
        log: whether the colours span four decades below the greatest value.
        points: places to mark, in the mesh's coordinates, or a dict of them by label.
    """
    mesh = function.function_space().mesh() if isinstance(function, fd.Function) else None
    if mesh is None or function.ufl_shape or mesh.topological_dimension != 2 or mesh.extruded:
        raise ValueError(
            "plot_map draws one scalar Function on a two-dimensional mesh, such as stepper.mean(), or "
            "stepper.mean().sub(0) for one of several tracers. For layers, draw flow.surface(f), .bottom(f) or "
            ".depth_mean(f), and for any solid use ParaView."
        )
    check_mesh(mesh)
    labels = list(points) if isinstance(points, Mapping) else []
    given: Any = [*points.values()] if isinstance(points, Mapping) else [] if points is None else points
    marks = checked_points(given, mesh.geometric_dimension).T
    corners, values, is_dry, coast, sea = _gathered(mesh, function)
    with together(mesh.comm):
        if not is_first_rank(mesh.comm):
            return None
        page = _Page(mesh, corners)
        figure = Figure(
            figsize=(_SIZE * min(1 / page.shape, 1.4) + 2, _SIZE * min(1.4 * page.shape, 1) + 1), layout="compressed"
        )
        axes = figure.subplots()
        scale = _fill(axes, page(corners)[..., ~is_dry], values[:, ~is_dry], log)
        if is_dry.any():
            axes.add_collection(PolyCollection(page(corners)[..., is_dry].T, facecolors=_DRY, **_PLAIN))
        _shade_land(axes, page, page(coast).mean(axis=1), page(sea).mean(axis=1))
        axes.add_collection(LineCollection(page(coast).T, colors="0.15", linewidths=0.8))
        axes.add_collection(LineCollection(page(sea).T, colors="steelblue", linewidths=0.8, linestyles=(0, (1, 2))))
        x, y = page(marks[:, None])[:, 0]
        axes.plot(x, y, "o", markerfacecolor="white", markeredgecolor="black", markersize=5)
        for label, *place in zip(labels, x, y, strict=False):
            axes.annotate(
                str(label),
                tuple(place),
                (5, 5),
                textcoords="offset points",
                fontsize=9,
                path_effects=_HALO,
                parse_math=False,
            )
        page.frame(axes)
        date = getattr(function, DATE, lambda: None)()
        heading = function.name() if title is None else str(title)
        axes.set_title(heading + ("" if date is None else f"\n{written(date)} UTC"), fontsize=11, parse_math=False)
        bar = figure.colorbar(scale, ax=axes, shrink=0.8, extend="min" if log else "neither")
        bar.set_label("" if title is None else function.name(), parse_math=False)
        return saved(figure, path)


class _Page:
    """Longitude and latitude, unless the mesh has none or lies round a pole. `shape` is its height over its width."""

    def __init__(self, mesh: Mesh, corners: Array) -> None:
        self._mesh = mesh
        self._corners = corners
        degrees = lonlat_of(mesh, corners, corners.reshape(len(corners), -1))
        if degrees is None and len(corners) == 3:
            raise ValueError("plot_map draws a plane or a sphere. For another surface, use plot_members.")
        self._has_degrees = degrees is not None and (len(corners) == 3 or np.abs(degrees[1]).max() < _POLAR)
        self._middle = 0.0
        if degrees is not None and abs(mean := np.exp(1j * np.radians(degrees[0])).mean()) > 0.3:
            self._middle = np.degrees(np.angle(mean))
        flat = self(corners).reshape(2, -1)
        self.limits = np.array([flat.min(axis=1), flat.max(axis=1)]).T
        self.limits += 0.02 * np.ptp(self.limits, axis=1, keepdims=True) * [-1, 1]
        self.stretch = 1 / np.cos(np.radians(self.limits[1].mean())) if self._has_degrees else 1.0
        width, height = np.ptp(self.limits, axis=1)
        self.shape = float(np.clip(self.stretch * height / width, 0.2, 3))

    def __call__(self, points: Array) -> Array:
        """Return the page's coordinates of points[axis, corner, shape]. No shape is torn at the date line."""
        if not self._has_degrees:
            return points
        degrees = lonlat_of(self._mesh, self._corners, points.reshape(len(points), -1))
        assert degrees is not None
        lon, lat = degrees.reshape(2, *points.shape[1:])
        first = (lon[0] - self._middle + 180) % 360 - 180 + self._middle
        return np.array([first + (lon - first + 180) % 360 - 180, lat])

    def frame(self, axes: Axes) -> None:
        x, y = self.limits
        if len(self._corners) == 3:
            x, y = x.clip(self._middle - 180, self._middle + 180), y.clip(-90, 90)
        axes.set(xlim=x, ylim=y, aspect=self.stretch, facecolor=_LAND)
        axes.grid(True, color="0.4", alpha=0.25, linewidth=0.5)
        axes.tick_params(labelsize=9)
        for axis, ways, count in (
            (axes.xaxis, "WE", 5 / max(self.shape, 1)),
            (axes.yaxis, "SN", 6 * min(1.4 * self.shape, 1)),
        ):
            axis.set_major_locator(MaxNLocator(max(round(count), 3), steps=[1, 2, 5, 10]))
            if self._has_degrees:
                axis.set_major_formatter(FuncFormatter(lambda value, _, ways=ways: _degrees(value, ways)))
        if not self._has_degrees:
            axes.set(**{f"{name}label": name + " (m)" * bool(crs_of(self._mesh)) for name in "xy"})


def _shade_land(axes: Axes, page: _Page, coast: Array, sea: Array) -> None:
    """Shade the land. What is nearer to the open sea than to the coast is not land, but lies beyond the mesh."""
    if sea.size:
        scale = np.array([1, page.stretch])
        pixels = np.stack(np.meshgrid(*np.linspace(page.limits[:, 0], page.limits[:, 1], _PIXELS).T), axis=-1).reshape(
            -1, 2
        )
        is_sea = nearest(np.hstack([coast, sea]).T * scale, pixels * scale)[1] >= coast.shape[1]
        style = {"cmap": ListedColormap([_LAND, "white"]), "vmin": 0, "vmax": 1, "origin": "lower", "zorder": 0}
        axes.imshow(is_sea.reshape(_PIXELS, _PIXELS), extent=page.limits.ravel(), **style)


def _degrees(value: float, ways: str) -> str:
    value = round((value + 180) % 360 - 180, 6)
    return f"{abs(value):.7g}°{ways[int(value > 0)] * (abs(value) not in (0, 180))}"


def _gathered(mesh: Mesh, function: Function) -> list[Array]:
    """Gather on the first rank the corners [axis, corner, cell], their values, the dry cells, the coast and the sea."""
    cells = Cells(mesh)
    points = cells.points[..., : cells.owned]
    is_boundary = cells.neighbour[:, : cells.owned] < 0
    ground = getattr(function, GROUND, None)
    open_tags = ground.open_tags if ground else [tag for name, tag in boundary_names(mesh).items() if name == "sea"]
    is_sea = np.zeros_like(is_boundary)
    faces = Faces(cells)
    for tag in open_tags:
        is_sea |= is_boundary if tag is None else faces.tagged(tag)
    ends = points[:, cells.reference.face_corners]
    is_dry = cells.nodal_values(ground.depth)[0] <= ground.dry if ground else np.zeros(cells.owned, dtype=bool)
    mine = points, cells.nodal_values(function), is_dry, ends[..., is_boundary & ~is_sea], ends[..., is_sea]
    return [np.concatenate(parts, axis=-1) for parts in zip(*(mesh.comm.gather(mine) or [mine]), strict=True)]


def _fill(axes: Axes, corners: Array, values: Array, log: bool) -> ScalarMappable:
    """Colour the cells. Zero has the colour of clean water, and so has infinity, which stands for never."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0, 0)
    colours, norm = _FROM_NOTHING, Normalize(0, high or 1)
    if log:
        if high <= 0:
            raise ValueError("log=True needs a field that is positive somewhere. Leave it out.")
        norm = LogNorm(max(high / 10**_DECADES, low * (low < high)), high)
    elif low < -1e-9 * high:
        colours, norm = matplotlib.colormaps["RdBu_r"], Normalize(-max(-low, high), max(-low, high))
    elif low > high / 2 or len(finite) < values.size:
        colours, norm = matplotlib.colormaps["viridis"], Normalize(low, high)
    scale = ScalarMappable(norm, colours.with_extremes(bad=_WATER, **({"under": _WATER} if log else {})))
    values = np.where(np.isfinite(values), values, np.nan)
    if len(values) == 1:
        cells = PolyCollection(corners.T, facecolors=scale.to_rgba(values[0]), **_PLAIN)
        axes.add_collection(cells)
    else:
        x, y = (each.T.ravel() for each in corners)
        style = {"shading": "gouraud", "cmap": scale.cmap, "norm": norm, "rasterized": True}
        axes.tripcolor(x, y, triangles_of(*values.T.shape), values.T.ravel(), **style)
    return scale
