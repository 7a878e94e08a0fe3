"""Write a method as it is printed, in EM stages and averages, and read off its tableaux."""

import numpy as np

from ..aliases import Array


class Composition:
    """A value is an array [part, stage] of Butcher weights, so values can be averaged like the fields they mean."""

    def __init__(self, stages: int, parts: int = 1) -> None:
        self.q = np.zeros((parts, stages))
        self._stages: list[Array] = []

    def euler(self, value: Array, size: float, times: int = 1, part: int = 0) -> Array:
        for _ in range(times):
            self._stages.append(value)
            value = value.copy()
            value[part, len(self._stages) - 1] = size
        return value

    def heun(self, value: Array, size: float, steps: int, part: int = 0) -> Array:
        """`steps` steps of SSP22 that together cover `size`."""
        for _ in range(steps):
            value = (value + self.euler(value, size / steps, 2, part)) / 2
        return value

    def tableaux(self, result: Array) -> list[tuple[Array, Array]]:
        return list(zip(np.stack(self._stages, axis=1), result, strict=True))
