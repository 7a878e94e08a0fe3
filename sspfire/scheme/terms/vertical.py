"""Vertical mixing and settling, as one backward Euler step in each column. kernels/c/columns.c is the compiled twin.

The mass that goes down through the bottom of the cell k, in unit time, is

    mixing * (q[k] - q[k - 1]) + max(settling, 0) * q[k] + min(settling, 0) * q[k - 1].

The step's matrix is then an M-matrix, so it keeps positivity at any length, and without settling the range.
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from ...aliases import Array, Expr, Numbers
from ...fields.evaluator import Evaluator
from ...fields.terms.vertical import VerticalField, VerticalTerms
from ...mesh.layers.columns import Columns

_STEEPEST = 700  # the Peclet number beyond which the exponential would overflow


class Exchange(NamedTuple):
    """The volumes that pass the bottom of each cell in unit time, as [layer, column, member or 1]."""

    mixing: Array
    settling: Array


class VerticalExchange:
    """The vertical terms of the variables that have any, with the layers' thickness in the present step."""

    def __init__(self, evaluator: Evaluator, columns: Columns, terms: Mapping[int, VerticalTerms]) -> None:
        self.columns = columns
        self.terms = terms
        self._cells = evaluator.cells
        self._volumes = evaluator.cells.volume

        @cache
        def field(value: Expr, is_speed: bool) -> VerticalField:
            return VerticalField(
                evaluator, columns, value, "settling" if is_speed else "vertical diffusivity", is_speed
            )

        self._fields = {v: (field(each.diffusivity, False), field(each.settling, True)) for v, each in terms.items()}
        self.parts = [*dict.fromkeys(each for pair in self._fields.values() for each in pair)]

    def enter(self, middle: float, volumes: Array) -> None:
        """Take on the data of a step's middle, when the cells have those volumes."""
        self._volumes = volumes
        for each in self.parts:
            each.enter(middle)

    def thickness(self) -> Array:
        return self.columns.thickness(self._volumes)

    def rates(self, v: int, parameters: Array) -> Exchange:
        """Return the rates of one variable, for the members that have parameters[constant, member]."""
        diffusivity, speed = self._fields[v]
        thickness = self.thickness()
        areas = self._volumes[self.columns.cells] / thickness  # with any porosity
        areas[1:] = np.minimum(areas[1:], areas[:-1])
        bottoms, tops = np.abs(diffusivity.ends)
        conductance, sinking = np.zeros(areas.shape), speed.ends[0] * areas
        with np.errstate(divide="ignore"):  # The halves of two cells resist in series.
            conductance[1:] = 2 * areas[1:] / (thickness[1:] / bottoms[1:] + thickness[:-1] / tops[:-1])
        sinking[1:] = (speed.ends[0, 1:] + speed.ends[1, :-1]) / 2 * areas[1:]
        mixing, settling = np.broadcast_arrays(
            conductance[..., None] * np.abs(diffusivity.gains(parameters)), sinking[..., None] * speed.gains(parameters)
        )
        settling = settling.copy()
        settling[0] = np.maximum(settling[0], 0) * self.terms[v].is_deposited
        return Exchange(_fitted(mixing, np.abs(settling)) if sinking.any() else mixing, settling)


def _fitted(mixing: Array, speed: Array) -> Array:
    """Return the mixing that is left beside upwinded settling, so that their balance is exact.

    This is the flux of Scharfetter and Gummel (1969), doi:10.1109/T-ED.1969.16566.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        peclet = speed / mixing
        return np.where(peclet > 0, (peclet < _STEEPEST) * speed / np.expm1(np.minimum(peclet, _STEEPEST)), mixing)


def exchanged(q: Array, rates: Exchange, volumes: Array, dt: Array, floor: Numbers = -np.inf) -> tuple[Array, Array]:
    """Return q[layer, ...] after a backward Euler step, and the mass that has gone through the bed.

    The unknowns are the masses that pass each face, so the total is kept to rounding however stiff the step is, and a
    constant that does not settle to the bit. What q has below `floor` stays where it is.
    """
    mixing, falling, rising = dt * rates.mixing, np.maximum(dt * rates.settling, 0), np.minimum(dt * rates.settling, 0)
    inverse, moved = 1 / volumes, np.maximum(q, floor)
    known, share = [np.zeros(())], []  # A face's mass is known + share * (the mass at the face above it).
    rest = np.ones(())  # 1 - share, without the cancellation
    for k in range(len(q)):
        under = max(k - 1, 0)
        down, up = (mixing[k] + falling[k]) * inverse[k], (mixing[k] - rising[k]) * inverse[under]
        explicit = mixing[k] * (moved[k] - moved[under]) + (falling[k] * moved[k] + rising[k] * moved[under])
        excess = 1 + up * rest
        scale = 1 / (excess + down)
        known.append((explicit + up * known[-1]) * scale)
        share.append(down * scale)
        rest = excess * scale
    result, above = np.empty(np.broadcast(q, known[-1]).shape), np.zeros(())
    for k in reversed(range(len(q))):
        below = known[k + 1] + share[k] * above
        result[k] = q[k] + (above - below) * inverse[k]
        above = below
    return result, above


def mixed_offsets(offsets: Array, means: Array, rates: Exchange, volumes: Array, dt: Array, thickness: Array) -> Array:
    """Return DG1's offsets[bottom or top, layer, vertical edge, column, member] after the step that gave `means`.

    What varies across a cell is exchanged as its mean is. The slope up it relaxes to that between its neighbours, at
    the rate at which the exchange would remove a slope within the cell.
    """
    rates, volumes = Exchange(*(each[:, None] for each in rates)), volumes[:, None]
    across = exchanged((offsets[0] + offsets[1]) / 2, rates, volumes, dt)[0]
    lines = np.pad(means[:, None] + across, ((1, 1), (0, 0), (0, 0), (0, 0)), "edge")
    heights = np.pad(thickness, ((1, 1), (0, 0)), "edge")[:, None, :, None]
    between = (lines[2:] - lines[:-2]) * heights[1:-1] / (heights[2:] + 2 * heights[1:-1] + heights[:-2])
    passing = 2 * rates.mixing + np.abs(rates.settling)
    stiffness = 3 * dt * (passing + np.pad(passing[1:], ((0, 1), (0, 0), (0, 0), (0, 0)))) / volumes
    half_rise = ((offsets[1] - offsets[0]) / 2 + stiffness * between) / (1 + stiffness)
    return np.array([across - half_rise, across + half_rise])
