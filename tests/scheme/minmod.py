"""A limiter that the package does not have, to show what adding one takes."""

import numpy as np

from sspfire.scheme.limiters.line import LineLimiter


class Minmod(LineLimiter):
    name = "minmod"
    safe_cfl = 2 / 3

    def phi(self, r):
        return np.clip(r, 0, 1)
