"""A depth, density or porosity h, with which mass is the integral of h q."""

import itertools

import numpy as np

from ...aliases import Expr
from ...parallel import refuse
from ..evaluator import Evaluator
from ..expressions import cell_degree
from ..resolution.narrow import warn_if_narrow

_CURVED_DEGREE = 10  # further, since the Jacobian of a curved cell is no polynomial


def weigh(evaluator: Evaluator, weight: Expr, degree: int) -> None:
    """Have the cells count mass with the weight, for q in DG of that degree."""
    cells = evaluator.faces.cells
    pairs = list(itertools.product(range(cells.corners), repeat=2))

    def integrands(h: Expr, hats: Expr, values: Expr) -> list[Expr]:
        return [h * hats[v] * hats[w] for v, w in pairs] if degree else [h]

    rule = cell_degree(weight, 2 * degree) + _CURVED_DEGREE * cells.is_curved
    moments = evaluator.cell_integrator(weight, rule, integrands)()
    values = np.vstack([moments, evaluator.corner_sampler(weight)()])
    bad = np.flatnonzero(~((values > 0) & np.isfinite(values)).all(axis=0))
    cure = "Give it a least value, as in max_value(depth, 0.1)."
    refuse(cells.comm, f"The weight is not positive at {cells.place(bad[0])}. {cure}" if len(bad) else None)
    warn_if_narrow(evaluator, weight, "The weight")
    cells.has_weight = weight != 1
    cells.weigh(moments.reshape(cells.corners, cells.corners, cells.owned) if degree else moments[0])
