"""Write the names of points on a map, each where it covers no other name and no point."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Bbox

from ...aliases import Array

_HALO = [withStroke(linewidth=2.5, foreground="white")]
_DISTANCES = 7, 20, 35, 52, 72, 95  # in points. From the second on, a line leads to the name.
_ANGLES = np.radians([45, 135, -45, -135, 0, 180, 90, -90, 22, 158, -22, -158, 68, 112, -68, -112])
_MARKER = 4  # pixels


def write_names(axes: Axes, names: Sequence[str], places: Array) -> None:
    """Name the places[axis, point]. The figure's layout must be final."""
    frame, per_point = axes.get_window_extent(), axes.figure.dpi / 72
    pixels = axes.transData.transform(places.T)
    taken = [Bbox([each - _MARKER, each + _MARKER]) for each in pixels] + [
        each.get_window_extent() for each in axes.artists
    ]
    for name, place, pixel in zip(names, places.T, pixels, strict=False):
        if not frame.contains(*pixel):
            continue
        style = {"fontsize": 9, "path_effects": _HALO, "parse_math": False, "ha": "center", "va": "center"}
        text = axes.annotate(name, tuple(place), (0, 0), textcoords="offset points", in_layout=False, **style)
        half = text.get_window_extent().size / 2 + 1
        ways = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
        tries = [
            (far, way, far * per_point * way + half * np.clip(2 * way, -1, 1)) for far in _DISTANCES for way in ways
        ]
        boxes = [Bbox([pixel + offset - half, pixel + offset + half]) for *_, offset in tries]
        faults = [box.count_overlaps(taken) + 2 * (frame.count_contains(box.corners()) < 4) for box in boxes]
        (far, way, offset), box = tries[best := int(np.argmin(faults))], boxes[best]
        text.xyann = tuple(offset / per_point)
        taken.append(box)
        if far > _DISTANCES[0]:
            ends = axes.transData.inverted().transform([pixel, pixel + far * per_point * way])
            axes.plot(*ends.T, color="0.15", linewidth=0.6, scalex=False, scaley=False, zorder=1.9)
