"""Check the arguments of Transport that concern layers."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from ufl import classes

from ..aliases import Expr, Function
from ..engines.forcing.plan import Problem
from ..fields.terms.vertical import VerticalTerms
from ..mesh.layers.columns import require_columns
from ..mesh.layers.terrain import follows_terrain
from ..systems.scalar import Scalars
from .arguments import checked_scalar, require_passive
from .tracers import by_part


def with_vertical_terms(problem: Problem, diffusion: Any, settling: Any, deposit: Any) -> Problem:
    """Return the problem with each tracer's vertical diffusivity and settling, if any is given."""
    if follows_terrain(problem.mesh) and not (problem.has_tide and problem.divergence == "remove"):
        raise ValueError(
            "In a Flow's layers the vertical current comes from the changing depth. Give the Flow as the velocity, and "
            'leave out weight and divergence, or else give weight=flow.depth and divergence="remove".'
        )
    each_part = partial(by_part, problem.unknown, len(problem.system.variables))
    kappas = each_part(diffusion, "vertical_diffusion", partial(_checked, problem.q, "vertical_diffusion"))
    speeds = each_part(settling, "settling", partial(_checked, problem.q, "settling"))
    are_kept = each_part(deposit, "deposit", _checked_flag)
    settles = [v for v, speed in enumerate(speeds) if not isinstance(speed, classes.Zero)]
    if settling is None and any(are_kept):
        raise ValueError("deposit=True keeps what settles on the bed, but nothing settles. Give settling= too.")
    terms = {
        v: VerticalTerms(*each)
        for v, each in enumerate(zip(kappas, speeds, are_kept, strict=True))
        if v in settles or each[2] or not isinstance(each[0], classes.Zero)
    }
    if not terms:
        return problem
    require_columns(problem.mesh, "settling" if settles else "vertical_diffusion")
    if type(problem.system) is not Scalars:
        raise ValueError("vertical_diffusion and settling are for passive tracers. Use diffusion= with a tensor.")
    problem = replace(problem, vertical=terms, system=Scalars(*problem.system.names, settling=settles))
    require_passive(problem)
    return problem


def _checked(q: Function, name: str, value: Expr | None) -> Expr:
    return checked_scalar(q, 0 if value is None else value, name, may_hold_q=False)


def _checked_flag(value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"deposit must be True or False, or a list with one for each tracer, not {value!r}.")
    return bool(value)
