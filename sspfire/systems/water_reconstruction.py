"""The traces of shallow water at the faces of a cell, on ground that may be rougher than the water is deep.

"Rough ground" in docs/schemes.md lists what would go wrong with a plain limited plane, and the remedies.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..codegen.tracing import Value, when
from .balance import NO_MASS, Neighbourhood, Slopes, Survey, Traces, Values
from .system import dot

DEPTH, U, V, LEVEL = range(4)  # the reconstruction variables

SHALLOW = 1 / 32  # Beside less than this share of a cell's depth, its velocity and tracers lose their slopes.
STEEP = 32.0  # The velocity does so too below this, times the greatest step in the bed and the Froude number squared.
BANK = 4.0  # A cell is the bank of a neighbour whose water is more than this times as deep as its own.
IN_TOUCH = 2.0  # A sill parts two cells' water if the depth is more than this times that over the sill.
CALM = 1 / 8  # Water is calm if u^2 / g nearby is less than this share of the bed's rise to a neighbour.
WETTING = 1 / 256  # A cell's level parts from the ground gradually, up to this share of that rise in depth.
BED_SLACK = 0.1  # The bed that a cell's traces imply may pass the highest real bed nearby by this share of the depth.


@dataclass(frozen=True)
class WaterReconstruction:
    """Limited planes of the depth, the velocity and the level. Water up to `film` deep holds no momentum."""

    g: Value
    film: Value

    def survey(self, cell: Neighbourhood) -> Survey:
        """Return the ranges, what to fit planes to, and how far the bed rises to a neighbour, and rises or falls."""

        def lowest_level_in_sight() -> Values:
            """Return the least level nearby. One that lies behind a crest counts as no lower than the crest."""
            seen = map(np.maximum, cell.neighbours[LEVEL], cell.data.at_faces("crests"))
            return [_least([cell.means[LEVEL], *seen])]

        low = list(cell.low)
        (low[LEVEL],) = when(low[LEVEL] < cell.data["highest_crest"], lowest_level_in_sight, [low[LEVEL]])
        bed_steps = _bed_steps(cell)
        rise = _greatest([0.0, *bed_steps])
        fitted = [*cell.neighbours[:LEVEL], self._levels_in_touch(cell, bed_steps, rise)]
        return Survey(low, cell.high, fitted, [rise, np.maximum(rise, -_least(bed_steps))])

    def _levels_in_touch(self, cell: Neighbourhood, bed_steps: Values, rise: Value) -> Values:
        """Return the neighbours' levels for the level's plane, each faded into the cell's own where a sill parts them.

        The plane's slope pushes all the cell's water, although only that above a sill can respond. Fitted to a bank, or
        to water behind one, it would do work that no flux repays: a pond would start to spin, and a cell could fail to
        drain. Runoff that comes down from a neighbour does count, unless it is a mere film on a bank.
        """
        depth, level = cell.means[DEPTH], cell.means[LEVEL]

        def faded() -> Values:
            # Dry ground keeps its slope. If a mere film took that away, the sill would flicker from stage to stage.
            inverse_depth = 1 / np.maximum(depth, self.film + WETTING * rise)
            jumps, parted = [other - level for other in cell.neighbours[LEVEL]], []
            crests = cell.data.at_faces("crests")
            for jump, bed_step, crest in zip(jumps, bed_steps, crests, strict=True):
                over_sill = np.minimum(depth - bed_step, level - crest)
                is_runoff = np.clip(2 * BANK * (over_sill + jump) * inverse_depth - 1, 0, 1)
                in_touch = IN_TOUCH * np.maximum(over_sill, 0) + is_runoff * np.maximum(jump, 0)
                parted.append(np.maximum(depth - in_touch, 0) * inverse_depth)
            # The edge of a wave on a beach is a wedge that slides on the ground, so there the ground's slope is right.
            # That does not hold behind a crest, nor for water too slow to run up the bank, which would drive itself.
            speed_squared = sum(np.maximum(cell.high[k], -cell.low[k]) ** 2 for k in (U, V))
            is_wave = np.clip(speed_squared / (self.g * (CALM * rise + self.film)) - 1, 0, 1)
            joined = (other * (1 - share) for other, share in zip(cell.neighbours[DEPTH], parted, strict=True))
            is_wedge = np.clip(3 * _greatest(joined) * inverse_depth - 3.5, 0, 1)
            sliding = (np.where(crest > level - depth, 0, is_wave * is_wedge) for crest in crests)
            by_face = zip(cell.neighbours[LEVEL], jumps, parted, sliding, strict=True)
            return [other - (1 - slides) * share * jump for other, jump, share, slides in by_face]

        over_highest_sill = np.minimum(depth - rise, level - cell.data["highest_crest"])
        return when(IN_TOUCH * np.maximum(over_highest_sill, 0) < depth, faded, cell.neighbours[LEVEL])

    def traces(self, cell: Slopes) -> Traces:
        means = cell.near.means
        depth = np.maximum(means[DEPTH], NO_MASS)
        inverse_depth = 1 / depth
        low, high = _face_ranges(cell, DEPTH)
        least_depth = _least(low)
        of_depth = cell.limit(means[DEPTH], cell.offsets[DEPTH], _least_depths_at_faces(cell, low), high, 1.0)
        of_level = cell.limit(means[LEVEL], cell.offsets[LEVEL], *self._level_ranges(cell), 1.0)
        factor = _factor_against_false_dams(cell, depth, of_depth, of_level)
        of_depth = [factor * each for each in of_depth]
        traces = {
            DEPTH: [np.maximum(means[DEPTH] + each, 0) for each in of_depth],  # which only rounding can make negative
            LEVEL: [means[LEVEL] + factor * each for each in of_level],
        }
        # With this shift the traces of h u average to the cell's, so the velocity that stays behind is within range.
        excess = [weight * inverse_depth * each for weight, each in zip(cell.shape.weights, of_depth, strict=True)]
        most = self._velocity_slope(cell, depth, least_depth)
        for k in (U, V):
            shift = dot(excess, cell.offsets[k])
            offsets = cell.limit(means[k], [each - shift for each in cell.offsets[k]], *_face_ranges(cell, k), most)
            traces[k] = [means[k] + each for each in offsets]
        tracer_slope = np.minimum(least_depth * inverse_depth / SHALLOW, 1)
        return Traces([traces[k] for k in (DEPTH, U, V, LEVEL)], tracer_slope)

    def _level_ranges(self, cell: Slopes) -> tuple[Values, Values]:
        """Return the limiter's low and high for the level at each face."""
        near, (rise, step) = cell.near, cell.auxiliary
        depth, level = near.means[DEPTH], near.means[LEVEL]
        bed = level - depth

        def with_outside() -> Values:
            """Take in the level behind an open boundary, by up to twice the step in the bed.

            Otherwise the last cell of a slope would be an extremum, and so be flat, and runoff would pile up in it.
            """
            lowest = np.maximum(near.data["lowest_outside"], level - 2 * step)
            highest = np.minimum(near.data["highest_outside"], level + 2 * step)
            return np.minimum(near.low[LEVEL], lowest), np.maximum(near.high[LEVEL], highest)

        near_low, near_high = when(cell.shape.touches_boundary > 0, with_outside, [near.low[LEVEL], near.high[LEVEL]])
        lows = [np.minimum(near_low, each) for each in cell.neighbours_low[LEVEL]]
        blur = SHALLOW * depth + self.film

        def without_ground_behind_banks() -> Values:
            """Leave out lower ground that lies behind a bank.

            Otherwise a pond would take on the slope of its banks and run against them for ever, and a bank would slope
            down under the pond's level and let it out.
            """
            sharpness = 1 / blur
            narrowed = []
            for f, (low, bed_step) in enumerate(zip(lows, _bed_steps(near), strict=True)):
                is_behind_bank = 1 - np.clip((depth - bed_step) * sharpness, 0, 1)
                is_bank = np.clip((near.neighbours[DEPTH][f] - BANK * depth) * sharpness, 0, 1)
                raised = low + is_behind_bank * (near_low - low)
                floor = np.minimum(bed, cell.neighbours_low[LEVEL][f])
                narrowed.append(raised + is_bank * np.maximum(floor - raised, 0))
            return narrowed

        is_near_bank = (depth < 2 * blur + rise) | (_least(lows) < bed)
        highs = [np.maximum(near_high, each) for each in cell.neighbours_high[LEVEL]]
        return when(is_near_bank, without_ground_behind_banks, lows), highs

    def _velocity_slope(self, cell: Slopes, depth: Value, least_depth: Value) -> Value:
        """Return the greatest share of its slope that the velocity may take.

        A film's velocity enters the waves' speeds however thin it is, so the slope fades beside dry ground.
        """
        means, data, (_, step) = cell.near.means, cell.near.data, cell.auxiliary
        froude_squared = (means[U] ** 2 + means[V] ** 2) / self.g * (1 / depth)
        share = np.minimum(least_depth / (SHALLOW * np.maximum(depth, self.film) + STEEP * step * froude_squared), 1)
        # The velocity jumps at a sill, where a slope would make ponds unstable. So the slope is gone beside a crest of
        # half the depth, and beside a step of a quarter.
        over_sill = np.minimum(depth - 2 * step, means[LEVEL] - data["highest_crest"])
        return np.minimum(share, np.maximum(4 * np.maximum(over_sill, 0) * (1 / depth) - 2, 0))


def _face_ranges(cell: Slopes, k: int) -> tuple[Values, Values]:
    """Return the low and the high at each face, which span the means of its two cells and of their neighbours."""
    lows = [np.minimum(cell.near.low[k], each) for each in cell.neighbours_low[k]]
    return lows, [np.maximum(cell.near.high[k], each) for each in cell.neighbours_high[k]]


def _least_depths_at_faces(cell: Slopes, low: Values) -> Values:
    """Return the limiter's lows for the depth, raised at a brink to a third of the head over the neighbour's level.

    Between a deep pond and lower ground the depth's plane would reach zero at the brink, and hold the pond back. On
    level ground `_factor_against_false_dams` prevents that, so the floor is no more than the step in the bed.
    """
    (_, step), means = cell.auxiliary, cell.near.means
    most = np.minimum(means[DEPTH], step)
    heads = (means[LEVEL] - other for other in cell.near.neighbours[LEVEL])
    return [np.maximum(each, np.minimum(head, most) / 3) for each, head in zip(low, heads, strict=True)]


def _factor_against_false_dams(cell: Slopes, depth: Value, of_depth: Values, of_level: Values) -> Value:
    """Return the factor on both slopes under which the bed that the traces imply is no higher than the bed nearby."""
    rise, _ = cell.auxiliary
    allowed = rise + BED_SLACK * depth
    by_face = zip(cell.shape.is_interior, of_level, of_depth, strict=True)
    implied = _greatest(is_interior * (level - own_depth) for is_interior, level, own_depth in by_face)
    return np.where(allowed < implied, allowed / implied, 1)


def _bed_steps(cell: Neighbourhood) -> Values:
    """Return each neighbour's bed, less the cell's."""
    pairs = zip(cell.neighbours[LEVEL], cell.neighbours[DEPTH], strict=True)
    return [(level - cell.means[LEVEL]) - (depth - cell.means[DEPTH]) for level, depth in pairs]


def _least(values: Iterable[Value]) -> Value:
    return reduce(np.minimum, values)


def _greatest(values: Iterable[Value]) -> Value:
    return reduce(np.maximum, values)
