"""Quantiles and probabilities over the members, at each degree of freedom."""

import math

import numpy as np

from ...aliases import Member
from ...checks import finite_number
from ...engines.store import Reading
from ..members import Members
from .transposition import Transposition


def quantile(members: Members, p: float) -> Member:
    if not 0 <= finite_number("p", p) <= 1:
        raise ValueError(f"p must be a share from 0 to 1, not {p!r}. For a percentage, divide it by 100.")
    unknown, read = _point_values(members)
    values = np.stack([read(members.state, index) for index in range(members.count)], axis=-1)
    transposition = Transposition(members.team, unknown, np.arange(len(values)))
    return unknown.wrap(transposition.back_to_all(np.quantile(transposition.forth(values), float(p), axis=1)))


def probability(members: Members, above: float | None, below: float | None) -> Member:
    if above is None and below is None:
        raise ValueError("probability needs a threshold: give above=, below=, or both.")
    low = -math.inf if above is None else finite_number("above", above)
    high = math.inf if below is None else finite_number("below", below)
    if low >= high:
        raise ValueError(f"No value is both above {low:g} and below {high:g}. Swap them, or add two probabilities.")
    unknown, read = _point_values(members)
    is_between = Reading(unknown, lambda state, index: 1.0 * ((low < (q := read(state, index))) & (q < high)))
    return unknown.wrap(members.mean(is_between))


def _point_values(members: Members) -> Reading:
    store = members.store
    return store.as_q if store.unknown.is_nodal else store.as_drawn
