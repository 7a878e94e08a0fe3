"""A limiter with a continuous slope."""

import numpy as np

from ....aliases import Array
from . import LineLimiter


class Differentiable(LineLimiter):
    """The line limiter "differentiable"."""

    name = "differentiable"
    safe_cfl = 0.477
    overshoot = 0.16

    def phi(self, r: Array) -> Array:
        pieces = [np.tanh(r) * np.exp(np.minimum(r, 0)), -8 * r**3 + 16 * r**2 / 3 + r, (r + 2) / 3]
        return np.select([r <= 0, r <= 0.5, r <= 3], pieces, np.tanh(r - 3) / 3 + 5 / 3)
