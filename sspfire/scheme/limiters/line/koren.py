"""Koren's limiter, which is third order where the data are smooth and monotone."""

import numpy as np

from ....aliases import Array
from . import LineLimiter


class Koren(LineLimiter):
    """The line limiter "koren"."""

    name = "koren"
    safe_cfl = 0.5

    def phi(self, r: Array) -> Array:
        return np.clip(np.minimum(2 * r, (r + 2) / 3), 0, 2)
