"""Which of a checkpoint's rows of parameters belongs to which Constant, whatever order the script names them in."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...aliases import Array, Json
from ..run import Run

_ROUNDING = 1e-9


def saved_rows(run: Run, header: Json) -> Array:
    """[constant]: by its role in the equation. Where that does not tell, by its values, and last by its place."""
    given, saved = run.parameters, np.array(header["parameters"])
    if len(given) == 1:
        return np.zeros(1, dtype=int)
    # A filter only ever copies the values that were given.
    misfit = 1e-4 * np.array([[not np.isin(row, mine).all() for row in saved] for mine in given])
    misfit += 1e-7 * (1 - np.eye(len(given)))
    if roles := header.get("roles"):  # since format 3
        for name in set(roles[0]) & set(run.roles[0]):
            ours, theirs = (_contrasts([role[name] for role in each]) for each in (run.roles, roles))
            if ours.shape == theirs.shape:
                misfit += ((ours[:, None] - theirs) ** 2).sum(axis=2)
    return linear_sum_assignment(misfit)[1]


def _contrasts(samples: list[list[float]]) -> Array:
    """[constant, sample]: how each one's mark shows, on a scale of 1."""
    values = np.nan_to_num(np.array(samples), posinf=0, neginf=0)
    contrasts = values - values.mean(axis=0)
    largest = np.abs(contrasts).max(initial=0)
    return contrasts / largest if largest > _ROUNDING * np.abs(values).max(initial=0) else 0 * contrasts
