"""Numerical fluxes in NumPy, for any H. kernels/riemann.h is the compiled twin."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..aliases import Array, Comm
from ..mesh.faces import Faces
from ..parallel import anywhere

SAMPLES, BISECTIONS = 8, 48
Flux = Callable[[Array, int], Array]  # H(u, derivative) on every face


class CellFlux:
    """H as each owned cell sees it: outward, less H(mean), and of offsets from the mean. Results are [face, cell]."""

    def __init__(self, faces: Faces, H: Flux, mean: Array, riemann: str | None) -> None:
        """`riemann` is None for a linear H, which both solvers upwind."""
        self._faces, self._H, self._mean, self._riemann = faces, H, mean, riemann
        if riemann is None:
            self._speed = faces.outward(H(np.zeros(faces.count), 1))

    @cached_property
    def at_mean(self) -> Array:
        return self._outward(self._mean)

    @cached_property
    def speeds(self) -> Array:
        """H'(mean)"""
        return self._speed if self._riemann is None else self._outward(self._mean, 1)

    def rise(self, offset: Array) -> Array:
        return self._speed * offset if self._riemann is None else self._outward(self._mean + offset) - self.at_mean

    def crossing(self, inner: Array, outer: Array) -> Array:
        """The numerical flux between the traces at each [point, face, cell]."""
        if self._riemann is None:
            return self._speed * np.where(self._speed > 0, inner, outer)
        faces = self._faces
        traces = faces.sides(self._mean + np.stack([inner, outer], axis=1))[0]
        fluxes = [_numerical_flux(self._H, left, right, self._riemann, faces.cells.comm) for left, right in traces]
        outward = np.array([faces.outward(flux) for flux in fluxes])
        return np.where(faces.sign > 0, outward, outward[::-1]) - self.at_mean  # the outer cell meets points in reverse

    def _outward(self, u: Array, derivative: int = 0) -> Array:
        faces = self._faces
        inner, outer = (
            self._H(side, derivative)[faces.of_cell] for side in faces.sides(np.tile(u, (len(faces.sign), 1)))
        )
        return np.where(faces.sign > 0, inner, -outer)


def _numerical_flux(H: Flux, left: Array, right: Array, riemann: str, comm: Comm) -> Array:
    low, high = np.minimum(left, right), np.maximum(left, right)
    if riemann == "godunov":
        sign = np.where(left <= right, -1.0, 1.0)
        return sign * _greatest(lambda u: (sign * H(u, 0), sign * H(u, 1)), low, high, comm)

    def magnitude(u: Array) -> tuple[Array, Array]:
        speed = H(u, 1)
        return np.abs(speed), np.where(speed < 0, -1, 1) * H(u, 2)

    return (H(left, 0) + H(right, 0) - _greatest(magnitude, low, high, comm) * (right - left)) / 2


def _greatest(f: Callable[[Array], tuple[Array, Array]], low: Array, high: Array, comm: Comm) -> Array:
    """The maximum of a function, given with its slope: sample it, and bisect wherever it turns down."""
    points = low + np.outer(np.arange(SAMPLES + 1) / SAMPLES, high - low)  # linspace rounds by what else is in it
    points[-1] = high
    values, slopes = np.array([f(point) for point in points]).swapaxes(0, 1)
    best, peaks = values.max(axis=0), (slopes[:-1] >= 0) & (slopes[1:] < 0)
    face = np.arange(len(low))
    while anywhere(comm, peaks.any()):
        first = peaks.argmax(axis=0)
        before, after, pending = points[first, face], points[first + 1, face], peaks[first, face]
        for _ in range(BISECTIONS):
            middle = (before + after) / 2
            value, slope = f(middle)
            best = np.where(pending, np.maximum(best, value), best)
            before, after = np.where(slope > 0, middle, before), np.where(slope > 0, after, middle)
        peaks[first, face] = False
    return best
