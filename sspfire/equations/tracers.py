"""Several tracers in one mixed Function: the arguments that go by part, and which of their sources react."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes

from ..aliases import Expr, Function
from ..fields.expressions import involves, scalar_form, symbol
from ..fields.terms.reactions import ReactionNetwork
from ..mesh.elements import element_name, parts_of

MOST_TRACERS = 64


def scalar_like(q: Function) -> Function:
    """Return q itself, or for a mixed space a scalar Function that stands for any one part."""
    if not is_mixed(q):
        return q
    parts = parts_of(q.function_space())
    if len({(part.mesh(), part.ufl_element()) for part in parts}) > 1 or parts[0].value_shape:
        raise ValueError(
            f"The parts of q are in {element_name(q.function_space())}, but tracers must be scalars in one space. "
            "Make them all DG0 or all DG1, as in MixedFunctionSpace([V, V]), or use a WeakForm."
        )
    if len(parts) > MOST_TRACERS:
        raise ValueError(f"q has {len(parts)} parts, and the limit is {MOST_TRACERS} tracers. Run them in groups.")
    return fd.Function(parts[0])


def is_mixed(q: object) -> bool:
    return isinstance(q, fd.Function) and q.subfunctions[0] is not q and type(q.ufl_element()) is fd.MixedElement


def holds(expression: Expr, q: Function) -> bool:
    return any(involves(expression, each) for each in (q, *q.subfunctions))


def with_parts(expression: Expr, q: Function, parts: list[Expr]) -> Expr:
    """Substitute `parts` for the parts of q, whether those were written as split(q) or as q.sub(k)."""
    whole = ufl.as_vector([part[index] if index else part for part in parts for index in np.ndindex(part.ufl_shape)])
    return ufl.replace(expression, {q: whole, **dict(zip(q.subfunctions, parts, strict=True))})


def by_part(q: Function, count: int, given: Any, name: str, check: Callable[[Any], Any]) -> list[Any]:
    """Return a checked option for each part, given one value for all parts or a list with one for each.

    A dict by boundary may hold such lists.
    """
    is_listed = [
        isinstance(each, list | tuple | np.ndarray) for each in (given.values() if isinstance(given, dict) else [given])
    ]
    if not is_mixed(q) or not any(is_listed):
        return [check(given)] * count
    if isinstance(given, dict):
        lists = {key: by_part(q, count, value, f"{name}[{key!r}]", lambda each: each) for key, value in given.items()}
        given = [{key: each[v] for key, each in lists.items() if each[v] is not None} for v in range(count)]
    if len(given) != count:
        raise ValueError(
            f"{name} has {len(given)} entries, but q has {count} parts. Give one for each, or one for all."
        )
    return [*map(check, given)]


def split_sources(
    q: Function, scalar: Function, rates: list[list[Expr]]
) -> tuple[dict[int, list[Expr]], ReactionNetwork | None]:
    """Split rates[variable][mode] into independent sources, written in `scalar`, and coupled reactions."""
    tracers = [symbol(scalar) for _ in rates]
    if is_mixed(q):
        rates = [
            [scalar_form(with_parts(rate, q, tracers)) if holds(rate, q) else rate for rate in row] for row in rates
        ]
    given = {v: row for v, row in enumerate(rates) if not all(isinstance(rate, classes.Zero) for rate in row)}
    others = {
        v: {w for w, each in enumerate(tracers) if w != v and any(involves(r, each) for r in given[v])} for v in given
    }
    network = {v: row for v, row in given.items() if others[v] or any(v in each for each in others.values())}
    alone = {v: row for v, row in given.items() if v not in network}
    if is_mixed(q):
        alone = {v: [ufl.replace(rate, {tracers[v]: scalar}) for rate in row] for v, row in alone.items()}
    return alone, ReactionNetwork(tracers, network) if network else None
