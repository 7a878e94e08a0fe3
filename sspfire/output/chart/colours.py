"""The colours of a map's values."""

from typing import Any, Literal, NamedTuple

import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, LinearSegmentedColormap, ListedColormap, LogNorm, Normalize

from ...aliases import Array
from ...checks import finite_array

WATER, LAND, DRY, CLEAR = "#dcebf5", "#e8e1d0", "#faf8f2", (0.0, 0.0, 0.0, 0.0)
_FROM_NOTHING = LinearSegmentedColormap.from_list(
    "sspfire", [WATER, "#ffe9a0", "#fda745", "#e8402a", "#8a0f2f", "#2d0a24"]
)
_DEPTHS = LinearSegmentedColormap.from_list(
    "depths", ["#d6f0f7", "#8fd3ea", "#3f9fd6", "#1c5fb0", "#12296f", "#2b0a3d"]
)
_DECADES = 4


class Colours(NamedTuple):
    """The options of a map that decide its colours."""

    log: bool
    limits: Array | None
    levels: Array | None

    @classmethod
    def checked(cls, log: bool, limits: Any, levels: Any) -> "Colours":
        if limits is not None and levels is not None:
            raise ValueError("limits gives a range of colours, and levels gives classes. Leave out one of them.")
        if limits is not None and ((limits := finite_array("limits", limits)).shape != (2,) or limits[0] >= limits[1]):
            raise ValueError(f"limits must be (low, high) with low below high, not {limits.tolist()}.")
        if log and limits is not None and limits[0] <= 0:
            raise ValueError("With log=True, both limits must be positive.")
        return cls(log, limits, None if levels is None else checked_levels(levels))

    def scale(
        self, values: Array, is_depth: bool, nothing: Any
    ) -> tuple[ScalarMappable, Literal["neither", "min", "max", "both"]]:
        """Return the colours for some values, and the ends of the colour bar that those may pass.

        Zero has the colour of `nothing`, and so has infinity, which stands for never.
        """
        finite = values[np.isfinite(values)]
        least, greatest = (finite.min(), finite.max()) if len(finite) else (0, 0)
        low, high = (least, greatest) if self.limits is None else self.limits
        colours, norm = _DEPTHS if is_depth else _FROM_NOTHING, Normalize(0, high or 1)
        has_never = bool(np.isposinf(values).any())
        if self.levels is not None:
            count = len(self.levels)
            palette = matplotlib.colormaps["viridis"] if has_never else colours
            classes = ListedColormap([nothing, *palette(np.linspace(0.2, 0.9, count) if count > 1 else [0.55])])
            edges = (
                self.levels
                if count > 1
                else np.append(self.levels, max(greatest, np.nextafter(self.levels, np.inf)[0]))
            )
            ends: Literal["min", "both"] = "both" if count > 1 else "min"
            return ScalarMappable(BoundaryNorm(edges, count + 1, extend=ends), classes.with_extremes(bad=nothing)), ends
        if self.log:
            if high <= 0:
                raise ValueError("log=True needs a field that is positive somewhere. Leave it out.")
            norm = LogNorm(max(high / 10**_DECADES, low * (low < high)) if self.limits is None else low, high)
        elif low < -1e-9 * high:
            reach = max(-low, high)
            colours, norm = (
                matplotlib.colormaps["RdBu_r"],
                Normalize(*((-reach, reach) if self.limits is None else (low, high))),
            )
        elif low > high / 2 or has_never:
            colours, norm = matplotlib.colormaps["viridis"], Normalize(low, high)
        elif self.limits is not None:
            norm = Normalize(low, high)
        is_under, is_over = self.log or least < low - 1e-9 * abs(high), greatest > high
        colours = colours.with_extremes(bad=nothing, **({"under": nothing} if self.log else {}))
        return ScalarMappable(norm, colours), (
            "both" if is_over else "min"
        ) if is_under else "max" if is_over else "neither"


def checked_levels(levels: Any) -> Array:
    array = np.atleast_1d(finite_array("levels", levels))
    if array.ndim != 1 or not len(array) or (np.diff(array) <= 0).any():
        raise ValueError(f"levels must be a list of values in rising order, such as [0.1, 0.5, 1], not {levels!r}.")
    return array
