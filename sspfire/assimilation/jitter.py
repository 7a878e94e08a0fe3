"""New values for the parameters that a particle filter learns, so that copies of a member part again."""

import numpy as np

from ..aliases import Array, Numbers
from ..parallel import exact_sum
from ..stepping.run import Run

# The least share of a parameter's spread that is jittered, even if a member's mass gives the parameter away.
_LEAST_FREE = 0.2
_ROUNDING = 1e-9  # as a fraction of a mass


class Jitter:
    """Liu and West's kernel: a normal law that is fitted to values[parameter, member], and moves that keep it.

    A member's state remembers its parameters, above all in its mass. So the law's centre is each member's own, by
    regression on its masses, and a move does not undo what later readings will say of the two together.
    """

    def __init__(self, values: Array, masses: Array) -> None:
        deviations, features = (each - each.mean(axis=1, keepdims=True) for each in (values, masses))
        features = features[features.std(axis=1) > _ROUNDING * np.abs(masses).max(axis=1)]
        features /= features.std(axis=1, keepdims=True)
        fit = np.linalg.lstsq(features.T, deviations.T, _ROUNDING)[0].T @ features
        free = (deviations - fit).std(axis=1) / np.maximum(deviations.std(axis=1), np.finfo(float).tiny)
        rest = deviations - fit * (1 - np.maximum(_LEAST_FREE - free, 0))[:, None]
        self.centres = values - rest
        sizes = rest.std(axis=1, ddof=1, keepdims=True)
        scaled = rest / np.where(sizes > 0, sizes, 1)
        scales, axes = np.linalg.eigh(scaled @ scaled.T / (values.shape[1] - 1))
        self._root = sizes * (axes * np.sqrt(np.maximum(scales, 0)) @ axes.T)

    def moved(self, values: Array, size: Numbers, random: np.random.Generator) -> Array:
        fresh = self._root @ random.standard_normal(values.shape)
        return self.centres + np.sqrt(1 - size**2) * (values - self.centres) + size * fresh


def masses(run: Run, state: Array, t: float) -> Array:
    """Return the masses [variable, member], summed exactly so that they do not depend on the ranks."""
    store = run.members.store
    terms = np.column_stack([store.weights_at(t) * store.read(state, index) for index in range(run.members.count)])
    return run.team.joined(np.array([exact_sum(run.team.space, terms[each]) for each in store.dofs_of]))
