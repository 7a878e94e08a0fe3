"""The coordinates in which a map is drawn, with its frame and its scale bar."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from ...aliases import Array, Mesh
from ...checks import finite_array
from ...mesh.geography import EARTH_RADIUS, crs_of, lonlat_of
from ...mesh.shapes.vectors import is_shape, read_shape

_POLAR = 85  # degrees
_WIDEST_WITH_SCALE = 30  # degrees of latitude, beyond which no one scale holds for the whole map
_CORNERS = {"lower left": (0, 0), "lower right": (1, 0), "upper left": (0, 1), "upper right": (1, 1)}


class Page:
    """Longitude and latitude, unless the mesh has none or lies round a pole. `shape` is its height over its width."""

    def __init__(self, mesh: Mesh, corners: Array, region: Any) -> None:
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
        if region is not None:
            self._zoom(region)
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

    def _zoom(self, region: Any) -> None:
        """Show a shape, or (west, east, south, north): in degrees, or in the mesh's coordinates if those fit better."""
        if is_shape(region):
            west, south, east, north = read_shape(region, crs_of(self._mesh), "region").bounds
            choices, box = [], np.array([[west, east], [south, north]])
        elif (box := finite_array("region", region)).shape == (4,):
            box = box.reshape(2, 2)
            west = (box[0, 0] - self._middle + 180) % 360 - 180 + self._middle
            is_degrees = self._has_degrees and (np.abs(box) <= [[360], [90]]).all()
            choices = [np.array([[west, west + (np.diff(box[0])[0] % 360 or 360)], box[1]])] * bool(is_degrees)
        else:
            raise ValueError(f"region must be (west, east, south, north) or a shape, not {region!r}.")
        if len(self._corners) == 2 and (np.diff(box) > 0).all():
            points = self(np.reshape(np.meshgrid(*box), (2, 4, 1)))[..., 0]
            choices.append(np.array([points.min(axis=1), points.max(axis=1)]).T)
        for limits in choices:
            if (np.maximum(limits, self.limits)[:, 0] < np.minimum(limits, self.limits)[:, 1]).all():
                self.limits = limits
                return
        spans = ", ".join(f"{each:.7g}" for each in self.limits.ravel())
        raise ValueError(f"region holds none of the mesh. Give (west, east, south, north) within ({spans}).")

    def add_scale_bar(self, axes: Axes, busy: Array) -> None:
        """Draw a scale bar, if lengths are known, in the corner that has the fewest of the points busy[axis, point]."""
        (west, east), (south, north) = self.limits
        if not crs_of(self._mesh) or (self._has_degrees and north - south > _WIDEST_WITH_SCALE):
            return
        metres = np.radians(EARTH_RADIUS) / self.stretch if self._has_degrees else 1.0  # in a unit of x
        longest = metres * (east - west) / 4
        decade = 10 ** np.floor(np.log10(longest))
        length = decade * max(each for each in (1, 2, 5) if each * decade <= longest * (1 + 1e-9))
        x, y = (busy - self.limits[:, :1]) / np.diff(self.limits)
        corner = min(
            _CORNERS, key=lambda k: np.sum((abs(x - _CORNERS[k][0]) < 0.33) & (abs(y - _CORNERS[k][1]) < 0.14))
        )
        text = f"{length / 1000:g} km" if length >= 1000 else f"{length:g} m"
        style = {
            "pad": 0.4,
            "borderpad": 0.6,
            "sep": 3,
            "size_vertical": (north - south) / 200,
            "fontproperties": {"size": 9},
        }
        bar = AnchoredSizeBar(axes.transData, length / metres, text, corner, **style)
        bar.patch.set(alpha=0.75, edgecolor="none")
        axes.add_artist(bar)

    def frame(self, axes: Axes) -> None:
        x, y = self.limits
        if len(self._corners) == 3:
            x, y = x.clip(self._middle - 180, self._middle + 180), y.clip(-90, 90)
        axes.set(xlim=x, ylim=y, aspect=self.stretch)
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


def _degrees(value: float, ways: str) -> str:
    value = round((value + 180) % 360 - 180, 6)
    return f"{abs(value):.7g}°{ways[int(value > 0)] * (abs(value) not in (0, 180))}"
