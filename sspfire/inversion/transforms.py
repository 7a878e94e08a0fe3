"""The exact inverse of a stencil on a lattice: by Fourier transforms where it is periodic, and sines between walls."""

import numpy as np
import scipy.fft

from ..aliases import Array
from ..kernels.sweeps import Sweeps


class Transforms:
    def __init__(self, stencil: Array, row_sum: float, shape: tuple[int, int], wraps: tuple[bool, bool]) -> None:
        """`stencil` is 3 by 3. On a torus, a `row_sum` of 0 leaves a constant free, and means are dropped."""
        self._stencil, self._shape, self._wraps = stencil, shape, wraps
        self._drops_mean = all(wraps) and not row_sum
        self._sweeps: Sweeps | None = None
        up = np.fft.fftfreq(shape[0]) if wraps[0] else _between_walls(shape[0])
        self._along = np.fft.rfftfreq(shape[1]) if wraps[1] else _between_walls(shape[1])
        # 1 - cos, as a squared sine: the long waves' eigenvalues would otherwise lose digits.
        symbol, self._level = np.full((len(up), len(self._along)), row_sum), np.full(len(self._along), row_sum)
        for (row, column), entry in np.ndenumerate(stencil):
            symbol -= 2 * entry * np.sin(np.pi * ((row - 1) * up[:, None] + (column - 1) * self._along)) ** 2
            self._level -= 2 * entry * np.sin(np.pi * (column - 1) * self._along) ** 2
        symbol[0, 0] = np.inf if self._drops_mean else symbol[0, 0]
        self._inverse = 1 / symbol

    def use_sweeps(self, width: int) -> None:
        """Once the rows are transformed each column is tridiagonal, which C solves faster than a transform."""
        west, middle, east = self._stencil[0]
        if abs(east - west) <= 1e-12 * abs(self._stencil).max():  # a slanting stencil would make it complex
            coupling = -middle - (east + west) * np.cos(2 * np.pi * self._along)
            level, coupling = np.repeat([self._level, coupling], 1 + self._wraps[1], axis=1)  # real and imaginary
            self._sweeps = Sweeps(level, coupling, self._shape[0], self._wraps[0], width)

    def solve(self, right: Array, result: Array) -> None:
        """Both are [member, vertex]."""
        right, result = right.reshape(-1, *self._shape), result.reshape(-1, *self._shape)
        waves = np.fft.rfft(right) if self._wraps[1] else scipy.fft.dst(right, 1)
        if self._sweeps:
            self._drop_mean(waves)
            self._sweeps.solve(waves.view(float))
            self._drop_mean(waves)
        else:
            waves = self._by_transform(waves)
        if self._wraps[1]:
            np.fft.irfft(waves, self._shape[1], out=result)
        else:
            result[:] = scipy.fft.idst(waves, 1, overwrite_x=True)

    def _drop_mean(self, waves: Array) -> None:
        if self._drops_mean:  # summed in one order, however many members there are
            waves[..., 0] -= waves[..., 0].cumsum(axis=1)[:, -1:] / self._shape[0]

    def _by_transform(self, waves: Array) -> Array:
        if not self._wraps[0]:
            return scipy.fft.idst(scipy.fft.dst(waves, 1, axis=1) * self._inverse, 1, axis=1)
        solved = scipy.fft.ifft(scipy.fft.fft(waves, axis=1) * self._inverse, axis=1)
        return solved if self._wraps[1] else solved.real


def _between_walls(count: int) -> Array:
    """The frequencies of the sines."""
    return np.arange(1, count + 1) / (2 * count + 2)
