"""A surface on a flat page: a sphere as a map, and any other as seen from afar."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, Normalize

from ..aliases import Array
from ..arrays import nearest
from ..mesh.surface.shape import area_vectors, find_sphere, unit
from ..parallel import ONE_RANK

_ROWS = 300  # the rows of pixels in a map
_CANDIDATES = 12  # triangles for a pixel
_REGIONAL = 0.2  # as a fraction of the sphere
_OBLIQUE = np.array([0.35, -0.6, 0.72])


def triangles_of(cells: int, corners: int) -> Array:
    """Return the indices [triangle, corner] that split cells into triangles, in a flattened array [cell, corner]."""
    numbers = np.arange(cells * corners).reshape(cells, corners)
    return np.vstack([numbers[:, [0, k, k + 1]] for k in range(1, corners - 1)])


class Drawing:
    """Draws fields on the cells points[cell, corner, axis], in two or three dimensions."""

    def __init__(self, points: Array) -> None:
        self._triangles = triangles_of(*points.shape[:2])
        self._pixels = None
        self._page = flat = points.reshape(-1, points.shape[2])
        if points.shape[2] == 3:
            sphere = find_sphere(ONE_RANK, points.T)
            area = np.linalg.norm(area_vectors(points.T), axis=0).sum()
            if sphere and area > _REGIONAL * 4 * np.pi * sphere.radius**2:
                self._pixels = _pixels((flat - sphere.centre)[self._triangles] / sphere.radius)
            else:
                self._look_from(flat.mean(axis=0) - sphere.centre if sphere else _OBLIQUE)
        width, height = (2, 1) if self._pixels else np.ptp(self._page, axis=0)
        self.aspect = height / width

    def draw(self, axes: Axes, values: Array, colours: Colormap, bounds: Normalize) -> None:
        if self._pixels:
            is_covered, triangle, weights = self._pixels
            image = np.zeros((*is_covered.shape, 4))
            image[is_covered] = colours(bounds((values.ravel()[self._triangles[triangle]] * weights).sum(axis=1)))
            axes.imshow(image, origin="lower", extent=(-2, 2, -1, 1))
            _draw_graticule(axes)
            return
        x, y = self._page.T
        style = {"shading": "gouraud", "cmap": colours, "norm": bounds, "rasterized": True}
        axes.tripcolor(x, y, self._triangles, values.ravel(), **style)
        axes.set(aspect="equal", xticks=[], yticks=[], facecolor="tan")
        axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))

    def _look_from(self, direction: Array) -> None:
        towards = unit(direction)
        right = unit(np.cross([0, 1e-6, 1], towards))
        self._triangles = self._triangles[np.argsort((self._page @ towards)[self._triangles].sum(axis=1))]
        self._page = self._page @ np.array([right, np.cross(towards, right)]).T


def _pixels(corners: Array) -> tuple[Array, Array, Array]:
    """Return the pixels of Hammer's map that lie on a triangle[corner, axis], with their triangles and weights."""
    across, up = np.meshgrid(*((np.arange(n) + 0.5) / n * 2 - 1 for n in (2 * _ROWS, _ROWS)))
    is_covered = across**2 + up**2 < 1
    x, y = across[is_covered], up[is_covered]
    z = np.sqrt(1 - (x**2 + y**2) / 2)
    longitude, latitude = 2 * np.arctan2(2**0.5 * z * x, 2 * z**2 - 1), np.arcsin(2**0.5 * z * y)
    rays = np.array([np.cos(longitude) * np.cos(latitude), np.sin(longitude) * np.cos(latitude), np.sin(latitude)]).T
    inverses = np.linalg.pinv(corners)
    triangle = np.full(len(rays), -1)
    weights = np.zeros(rays.shape)
    for candidates in nearest(corners.mean(axis=1), rays, min(_CANDIDATES, len(corners)))[1].T:
        open_ = np.flatnonzero(triangle < 0)
        shares = np.einsum("pa,pac->pc", rays[open_], inverses[candidates[open_]])
        hits = shares.min(axis=1) > -1e-9
        triangle[open_[hits]] = candidates[open_[hits]]
        weights[open_[hits]] = np.abs(shares[hits])
    is_covered[is_covered] = is_hit = triangle >= 0
    return is_covered, triangle[is_hit], weights[is_hit] / weights[is_hit].sum(axis=1, keepdims=True)


def _draw_graticule(axes: Axes) -> None:
    along = np.linspace(-np.pi, np.pi, 91)
    lines = [(np.radians(degrees), along / 2) for degrees in range(-180, 181, 60)]
    for longitude, latitude in lines + [(along, np.radians(degrees)) for degrees in range(-60, 61, 30)]:
        scale = np.sqrt(1 + np.cos(latitude) * np.cos(longitude / 2))
        x, y = 2 * np.cos(latitude) * np.sin(longitude / 2) / scale, np.sin(latitude) / scale
        axes.plot(x, y, color="tan", linewidth=0.4, clip_on=False)
    axes.set(xlim=(-2, 2), ylim=(-1, 1))
    axes.set_axis_off()
