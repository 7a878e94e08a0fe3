"""The deterministic order of a tableau, from Butcher's rooted trees."""

from collections.abc import Iterator

import numpy as np

from ..aliases import Array

HIGHEST_ORDER = 10


def deterministic_order(A: Array, b: Array) -> int:
    # Each tree is (its number of nodes, its density, the stage weights that it gives as a subtree).
    trees: list[tuple[int, int, Array]] = []

    def forests(nodes: int, first: int) -> Iterator[tuple[int, Array]]:
        if nodes == 0:
            yield 1, np.ones(len(b))
        for index in range(first, len(trees)):
            size, density, weights = trees[index]
            if size <= nodes:
                for other_density, other_weights in forests(nodes - size, index):
                    yield density * other_density, weights * other_weights

    for order in range(1, HIGHEST_ORDER + 1):
        grown = [(order * density, weights) for density, weights in forests(order - 1, 0)]
        if any(abs(density * (b @ weights) - 1) > 1e-8 for density, weights in grown):
            return order - 1
        trees += [(order, density, A @ weights) for density, weights in grown]
    return HIGHEST_ORDER
