"""The rows of a mass budget."""

from enum import IntEnum

import numpy as np

from ..aliases import Array


class Budget(IntEnum):
    """The ways in which a variable gains mass. The first two add up to its change, and the others are parts of those.

    loops/work.h and checkpoints have the rows in this order.
    """

    BOUNDARY = 0  # what has come in through the boundary, less what has gone out
    SOURCES = 1  # from sources, sinks, rain, releases and analyses
    INFLOW = 2  # the part of BOUNDARY that has come in, counted for each face and stage
    RELEASED = 3  # the part of SOURCES from releases
    ANALYSED = 4  # the part of SOURCES from a filter's analyses


def through_boundary(entering: Array) -> Array:
    """Return the budget [row, ...] of the masses [..., face] that enter, which are negative where they leave."""
    budget = np.zeros((len(Budget), *entering.shape[:-1]))
    budget[Budget.BOUNDARY] = entering.sum(axis=-1)
    budget[Budget.INFLOW] = np.maximum(entering, 0).sum(axis=-1)
    return budget
