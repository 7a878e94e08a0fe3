"""Give a Transport the wind of its Flow, and the currents of that Flow's members."""

from dataclasses import replace

import firedrake as fd
import ufl

from ..aliases import Expr
from ..engines.forcing.plan import Problem
from ..fields.terms.drifts import OFFSHORE, ONSHORE, Drift
from ..ocean.flow import FlowDrift


def with_drifts(problem: Problem, given: FlowDrift) -> Problem:
    """Return the problem with a Drift for each current and each wind, unless it has only one current."""
    currents, winds, windage, is_backward = given
    if len(currents) == 1 and not winds:
        return problem
    if winds and problem.has_tide:
        raise ValueError("A wind drives what floats, whose mass has no depth in it. Leave out the changing weight.")
    choice = fd.Constant(0.0)

    def if_chosen(number: int, count: int) -> Expr:
        return ufl.conditional(ufl.lt(abs(choice - number), 0.5), 1, 0) if count > 1 else ufl.as_ufl(1)

    drifts = [Drift(problem.weight * each, if_chosen(k, len(currents))) for k, each in enumerate(currents)]
    at_coast = OFFSHORE if is_backward else ONSHORE
    drifts += [
        Drift(problem.weight * each, windage * if_chosen(k, len(winds)), at_coast) for k, each in enumerate(winds)
    ]
    return replace(
        problem,
        drifts=drifts,
        coast=problem.walls if winds else [],
        walls=[] if is_backward else problem.walls,  # A wall has no value that could flow in.
        choice_of_current=(choice, len(currents)) if len(currents) > 1 else None,
        flow_data=[*problem.flow_data, *(("The wind", each) for each in winds)],
    )
