"""One member's Euler-Maruyama stage of shallow water in NumPy, frozen as it was before the physics was traced to C.

It is the independent oracle of `ShallowWaterSystem`, and takes only a mesh's tables from the package.
Change it only if the scheme itself is meant to change.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from sspfire.aliases import Array, Numbers
from sspfire.mesh.faces import Faces
from sspfire.scheme.budget import Budget, through_boundary

FIRST_TRACER = 3  # among the variables, after the depth and the discharge
NO_WATER = 1e-280  # a floor under divisors, far enough from underflow to keep its digits
SHALLOW = 1 / 32  # of a cell's depth. Where a depth nearby is less, its velocity and tracers lose their slopes.
STEEP = 32.0  # times the greatest step in the bed and the Froude number squared. The velocity does so under that too.
PASSABLE = 2.0  # Fast water is held back if its depth is more than this times that over the sills ahead,
REFILLED = 32.0  # or more than this times that which arrives from behind.
BANK = 4.0  # A cell is the bank of a neighbour whose water is more than this times as deep as its own.
IN_TOUCH = 2.0  # A sill parts two cells' water if the depth is more than this times that over the sill.
CALM = 1 / 8  # Water is calm if u^2 / g nearby is less than this share of the bed's rise to a neighbour.
WETTING = 1 / 256  # A cell's level parts from the ground gradually, up to this share of that rise in depth.
BED_SLACK = 0.1  # The bed that a cell's traces imply may pass the highest real bed nearby by this share of the depth.


class Edge(IntEnum):
    """What lies behind a boundary face."""

    WALL = 0
    LEVEL = 1
    FAR_WATER = 2
    RIVER = 3


class Forcing(NamedTuple):
    """The data of one step, through which they are linear in time. A term that is absent is None.

    Each array is [start or end, place, member], and an axis along which it does not change has the length 1.
    """

    bed: Array  # on cells, with the halo
    lowest_outside: Array | None  # likewise: the least level behind a cell's open faces, or FAR
    highest_outside: Array | None  # the greatest, or -FAR
    crests_of_cell: Array | None  # `crest` in a row of slots for each face of a cell, and then their greatest
    crest: Array | None  # on faces: the height of a ridge between the two cells' centres, or -FAR
    coriolis: Array | None  # this and the next four are on the owned cells
    friction: Array | None  # g n^2
    stress_x: Array | None
    stress_y: Array | None
    rain: Array | None
    swept: Array | None  # on faces: the area that the whole step's noise moves through each
    noise_x: Array | None  # its displacement there, with that of the eddies
    noise_y: Array | None
    stirred: Array | None  # the volume that the eddies move through each
    least_stirred: Array | None  # a floor under the depth over which that is spread
    edge: Array  # on boundary faces: an Edge
    outside: Array  # the level behind each, or a river's discharge through a unit length
    outside_normal: Array  # the velocity of far water
    outside_along: Array
    inflow: tuple[Array, ...]  # by tracer


class WaterScheme:
    """A mesh as the stage sees it. The variables are h, hu, hv and the tracers' concentrations."""

    def __init__(self, faces, stencil, storage, g, film):
        self.cells, self.faces, self.stencil, self.storage = faces.cells, faces, stencil, storage
        self.g, self.film = g, film
        self.lengths = np.hypot(*faces.normals)
        self.units = faces.normals / self.lengths
        self.weights = stencil.face_weights
        self.crowding = 1 / np.minimum(*faces.sides(self.weights * self.cells.area))

    def least_nearby(self, depths: Array) -> Array:
        """[cell, ...]: the least depth that the limiter reads for each."""
        for _ in range(2):
            depths = np.minimum(depths, depths[self.stencil.neighbour].min(axis=0))
        return depths

    def velocity(self, depths: Array, discharges: Array) -> Array:
        return discharges / np.maximum(depths, self.film)


def mix(weights, rows):
    return np.einsum("fkc,kc->fc", weights, rows)


def differences(stencil, means):
    return means[stencil.neighbour] - means


def trace_ranges(stencil, means):
    around = np.vstack([means, means[stencil.neighbour]])
    low, high = around.min(axis=0), around.max(axis=0)
    return np.array([np.minimum(low, low[stencil.neighbour]), np.maximum(high, high[stencil.neighbour])])


def largest_factor(offsets: Array, room: Array) -> Array:
    """The largest factor in [0, 1] that keeps all of a cell's offsets within room[0] to room[1]."""
    ratios = np.divide(np.where(offsets > 0, room[1], room[0]), offsets, out=np.ones_like(offsets), where=offsets != 0)
    return np.clip(ratios.min(axis=0), 0, 1)


class Side(NamedTuple):
    """The water on one side of each face. Velocities are along the face's normal, and to the left of that."""

    depth: Array
    normal: Array
    along: Array
    tracers: Array


class Crossing(NamedTuple):
    """What passes each face along its normal."""

    water: Array
    inner: Array  # the normal momentum that leaves the inner cell, less its own pressure
    outer: Array  # the same that enters the outer one
    along: Array
    tracers: Array  # their upwind concentrations
    passing: tuple[Array, Array]  # the depths over the sill
    reach: Array  # the area that counts in the CFL number


class Outcome(NamedTuple):
    """Of a stage."""

    values: Array  # [variable, owned cell]
    cfl: Array  # [face]
    budget: Array  # [through the boundary or from rain, variable]


def euler(scheme: WaterScheme, q: Array, now: Forcing, dt: float, noise: float, added: Numbers) -> Outcome:
    """q is [variable, cell], the arrays of `now` are [place], and `added` is [tracer, owned cell] of h c."""
    faces, owned = scheme.faces, scheme.cells.owned
    area = scheme.cells.area[:owned]
    step = np.abs(differences(scheme.stencil, now.bed)).max(axis=0)
    traces = _traces(scheme, q, now, step)
    crossing = _crossing(scheme, traces, q[0] + now.bed, now, dt, noise)
    h, discharge, c = q[0, :owned], q[1:FIRST_TRACER, :owned], q[FIRST_TRACER:, :owned]
    leaving = faces.outward(crossing.water)
    rain = np.zeros(owned) + (0 if now.rain is None else dt * now.rain)
    depth = h - leaving.sum(axis=0) / area + rain

    normal = _own_side(faces, crossing.inner, crossing.outer)
    (x, y), along = faces.outward(scheme.units), crossing.along[faces.of_cell]
    normals = faces.outward(faces.normals)
    depths, levels = traces[:2, :, :owned]
    blocked = 2 * (depths - IN_TOUCH * _own_side(faces, *crossing.passing)) / np.maximum(h, scheme.film)
    pushing = np.clip(1 - blocked, 0, 1) * (depths + h) / 2
    pushed = dt * scheme.g * (normals * pushing * (levels - (h + now.bed[:owned]))).sum(axis=1)
    pushed += _held_back(scheme, q[:, :owned], step[:owned], now, crossing.passing, pushed)
    momentum = discharge - (np.array([x * normal - y * along, y * normal + x * along]).sum(axis=1) + pushed) / area
    moved = dt * discharge
    if now.noise_x is not None:
        displacement = noise * np.array([now.noise_x, now.noise_y])[:, faces.of_cell]
        moved = moved + h * (scheme.weights[:, :owned] * displacement).sum(axis=1)
        momentum -= (normals * (discharge[:, None] * displacement).sum(axis=0)).sum(axis=1) / area
    if now.coriolis is not None:
        momentum += now.coriolis * np.array([moved[1], -moved[0]])
    for row, stress in zip(momentum, (now.stress_x, now.stress_y), strict=True):
        row += 0 if stress is None else dt * stress
    if now.friction is not None:
        drag = dt * now.friction * np.hypot(*momentum) / np.maximum(depth, scheme.film) ** (7 / 3)
        momentum *= 2 / (1 + np.sqrt(1 + 4 * drag))
    momentum *= np.clip(depth / scheme.film - 1, 0, 1) ** 2

    gained = added - rain * c - (leaving * (crossing.tracers[:, faces.of_cell] - c[:, None])).sum(axis=1) / area
    budget = np.zeros((len(Budget), len(q)))
    entering = -crossing.water[faces.boundary]
    budget[:, 0] = through_boundary(entering)
    budget[:, FIRST_TRACER:] = through_boundary(crossing.tracers[:, faces.boundary] * entering)
    budget[Budget.SOURCES, 0] = rain @ area
    values = np.vstack([depth, momentum, c + gained / np.maximum(depth, NO_WATER)])
    return Outcome(values, crossing.reach * scheme.crowding, budget)


def averaged(scheme: WaterScheme, x: Array, terms: list[tuple[float, Array]]) -> Array:
    """Of values [variable, owned cell] with others of those weights. It is h c that is averaged."""
    mean = x + sum(weight * (other - x) for weight, other in terms)
    mass = sum(weight * other[0] * (other - x) for weight, other in terms)
    mean[FIRST_TRACER:] = (x + mass / np.maximum(mean[0], NO_WATER))[FIRST_TRACER:]
    mean[1:FIRST_TRACER, mean[0] <= scheme.film] = 0
    return mean


def _own_side(faces: Faces, inner: Array, outer: Array) -> Array:
    """[face of cell, owned cell]"""
    return np.where(faces.sign > 0, inner[faces.of_cell], outer[faces.of_cell])


def _traces(scheme: WaterScheme, q: Array, now: Forcing, step: Array) -> Array:
    """Reconstruct the water at each face of each cell, as [depth, level, u, v or tracer; face; cell]."""
    stencil, h = scheme.stencil, q[0]

    def offsets_of(means, ranges, weights=0.0, most=1.0, heeded=1.0):
        offsets = mix(stencil.to_faces, heeded * differences(stencil, means))
        offsets -= (weights * offsets).sum(axis=0)
        return offsets * np.minimum(largest_factor(offsets, ranges - means), most)

    def limited(means: Array, weights: Numbers, most: Numbers) -> Array:
        return means + offsets_of(means, trace_ranges(stencil, means), weights, most)

    level, velocity = h + now.bed, scheme.velocity(h, q[1:FIRST_TRACER])
    rise = np.maximum(differences(stencil, now.bed).max(axis=0), 0)
    depth_ranges = trace_ranges(stencil, h)
    depth_ranges[0] = np.maximum(depth_ranges[0], np.minimum(-differences(stencil, level), np.minimum(h, step)) / 3)
    of_depth = offsets_of(h, depth_ranges)
    of_level = offsets_of(level, _level_ranges(scheme, h, now, step), heeded=_heeded(scheme, h, velocity, now, rise))
    # The level's trace less the depth's implies a bed. Both slopes shrink until that is no false dam.
    allowed = rise + BED_SLACK * np.maximum(h, NO_WATER)
    factor = allowed / np.maximum(np.where(stencil.is_boundary, 0, of_level - of_depth).max(axis=0), allowed)
    depths = np.clip(h + factor * of_depth, 0, h / scheme.weights)  # which only rounding can pass
    # With this shift the traces of h u and of h c average to the cell's, so what stays behind is within range.
    wet, lowest = np.maximum(h, NO_WATER), scheme.least_nearby(h)
    excess = scheme.weights * (depths - h) / wet
    froude_squared = (velocity**2).sum(axis=0) / (scheme.g * wet)
    # A film's velocity enters the waves' speeds however thin it is, so its slope must fade with it.
    offshore = lowest / (SHALLOW * np.maximum(h, scheme.film) + STEEP * step * froude_squared)
    # The velocity has no slope beside a crest of half the depth, or a step of a quarter.
    over_sill = h - 2 * step
    if now.crests_of_cell is not None:
        over_sill = np.minimum(over_sill, level - _crest_rows(scheme, now.crests_of_cell)[-1])
    offshore = np.minimum(offshore, np.maximum(4 * np.maximum(over_sill, 0) / wet - 2, 0))
    velocities = (limited(each, excess, offshore) for each in velocity)
    tracers = (limited(each, excess, lowest / (SHALLOW * wet)) for each in q[FIRST_TRACER:])
    return np.array([depths, level + factor * of_level, *velocities, *tracers])


def _heeded(scheme: WaterScheme, h: Array, velocity: Array, now: Forcing, rise: Array) -> Array:
    """Return the share [face, cell] of each difference in the level that the level's plane is fitted to."""
    stencil, level, wet = scheme.stencil, h + now.bed, np.maximum(h, scheme.film + WETTING * rise)
    sill = now.bed[stencil.neighbour]
    if now.crests_of_cell is not None:
        sill = np.maximum(sill, _crest_rows(scheme, now.crests_of_cell)[:-1])
    own, theirs = np.maximum(level - sill, 0), np.maximum(level[stencil.neighbour] - sill, 0)
    jumps = differences(stencil, level)
    runoff = np.clip(2 * BANK * theirs / wet - 1, 0, 1) * np.maximum(jumps, 0)
    ignored = np.maximum(h - IN_TOUCH * own - runoff, 0) / wet
    fastest = [np.abs(np.vstack([each, each[stencil.neighbour]])).max(axis=0) for each in velocity]
    is_wave = np.clip(np.hypot(*fastest) ** 2 / scheme.g / (CALM * rise + scheme.film) - 1, 0, 1)
    is_wedge = np.clip(3 * ((1 - ignored) * h[stencil.neighbour]).max(axis=0) / wet - 3.5, 0, 1)
    has_crest = now.crests_of_cell is not None and _crest_rows(scheme, now.crests_of_cell)[:-1] > now.bed
    return 1 - ignored * np.where(has_crest, 1, 1 - is_wave * is_wedge)


def _crest_rows(scheme: WaterScheme, crests_of_cell: Array) -> Array:
    """Return the crest at each face of each cell, and in a last row the highest of those."""
    return crests_of_cell.reshape(-1, scheme.storage.slots)[:, : scheme.cells.count]


def _level_ranges(scheme: WaterScheme, depth: Array, now: Forcing, step: Array) -> Array:
    """Return the limiter's ranges for the level, as [low or high, face, cell].

    They leave out lower ground that lies behind a bank or a crest, and take in the level behind an open boundary.
    """
    stencil, level = scheme.stencil, depth + now.bed
    in_sight = level[stencil.neighbour]
    if now.crests_of_cell is not None:
        in_sight = np.maximum(in_sight, _crest_rows(scheme, now.crests_of_cell)[:-1])
    near_low, high = np.minimum(level, in_sight.min(axis=0)), trace_ranges(stencil, level)[1]
    their_low = near_low[stencil.neighbour]
    if now.lowest_outside is not None and now.highest_outside is not None:
        near_low = np.minimum(near_low, np.maximum(now.lowest_outside, level - 2 * step))
        high = np.maximum(high, np.minimum(now.highest_outside, level + 2 * step))
    low = np.minimum(near_low, their_low)
    blur = SHALLOW * depth + scheme.film
    is_behind_bank = 1 - np.clip((depth - differences(stencil, now.bed)) / blur, 0, 1)
    low += is_behind_bank * (near_low - low)
    is_bank = np.clip((depth[stencil.neighbour] - BANK * depth) / blur, 0, 1)
    low += is_bank * np.maximum(np.minimum(now.bed, their_low) - low, 0)
    return np.array([low, high])


def _held_back(
    scheme: WaterScheme, q: Array, step: Array, now: Forcing, sides: tuple[Array, Array], lost: Array
) -> Array:
    """Oppose the slope's force, `lost`, on fast water that does not flow through its cell.

    Such water cannot pass the sills ahead, or is the last of a cell that drains, and the slope would speed it up for
    ever. `sides` are the depths over the sill on the inner and the outer side of each face.
    """
    faces = scheme.faces
    h, u = q[0], scheme.velocity(q[0], q[1:FIRST_TRACER])
    square, falling = (u**2).sum(axis=0), scheme.g * (step + h) + NO_WATER
    inner, outer = sides
    from_outside = outer.copy()
    from_outside[faces.boundary[now.edge == Edge.WALL]] = 0
    outward = (u[:, None] * faces.outward(faces.normals)).sum(axis=0)
    passing = (np.maximum(outward, 0) * _own_side(faces, inner, outer)).sum(axis=0)
    arriving = (np.maximum(-outward, 0) * _own_side(faces, from_outside, inner)).sum(axis=0)
    through = np.minimum(PASSABLE * passing, REFILLED * arriving) / (np.maximum(outward, 0).sum(axis=0) + NO_WATER)
    held = np.clip(h - through, 0, step) / np.maximum(h, NO_WATER) * np.clip(square / falling - 1, 0, 1)
    return 2 * held * np.maximum(-(u * lost).sum(axis=0), 0) * u / np.maximum(square, falling)


def _crossing(scheme: WaterScheme, traces: Array, levels: Array, now: Forcing, dt: float, noise: float) -> Crossing:
    faces = scheme.faces
    flat = traces.reshape(len(traces), -1)
    both = flat[:, faces.inner], flat[:, np.where(faces.outer < 0, faces.inner, faces.outer)]
    sill = ground = np.maximum(*(side[1] - side[0] for side in both))
    means = levels[faces.cells_beside]
    if now.crest is not None:
        sill, means = np.maximum(sill, now.crest), np.maximum(means, now.crest)
    heads = means - means[::-1]  # The higher side passes at least this, whatever sill the traces imply.
    x, y = scheme.units

    def side(traces: Array, head: Array) -> Side:
        depth, level, u, v = traces[:4]
        return Side(np.clip(np.maximum(level - sill, head), 0, depth), x * u + y * v, x * v - y * u, traces[4:].copy())

    inner, outer = map(side, both, heads)
    edge = faces.boundary
    behind = _behind(scheme.g, Side(*(each[..., edge] for each in inner)), sill[edge], now)
    for values, given in zip(outer, behind, strict=True):
        values[..., edge] = given
    swept: Array = np.zeros(faces.count) if now.swept is None else noise * now.swept
    if now.stirred is not None and now.least_stirred is not None:
        swept = swept + noise * now.stirred / np.maximum((inner.depth + outer.depth) / 2, now.least_stirred)
    given = np.full(faces.count, np.nan)
    given[edge] = np.select([now.edge == Edge.WALL, now.edge == Edge.RIVER], [0, -dt * now.outside], np.nan)
    rest = dt * scheme.lengths, swept, given * scheme.lengths
    return _with_weirs(scheme, inner, outer, sill - ground, rest)


def _with_weirs(scheme: WaterScheme, inner: Side, outer: Side, height: Array, rest: tuple) -> Crossing:
    """Blend the HLL flux with critical flow, where water falls freely over a crest of that height."""
    g, forwards = scheme.g, inner.depth > outer.depth
    head = np.maximum(np.maximum(inner.depth, outer.depth), scheme.film)
    approach, wave = np.where(forwards, inner.normal, -outer.normal), np.sqrt(g * head)
    discharge = np.sqrt(g) * (2 / 3 * (head + np.maximum(approach, 0) ** 2 / (2 * g))) ** 1.5
    normal = np.where(forwards, 1, -1) * np.where(approach < wave, 2 * discharge / head - wave, approach)
    plain = _hll(g, inner, outer, *rest)
    weir = _hll(g, inner._replace(normal=normal), outer._replace(normal=normal), *rest)
    share = np.clip(2 - 3 * np.minimum(inner.depth, outer.depth) / head, 0, 1) * np.minimum(height / head, 1)
    share *= np.maximum(inner.depth, outer.depth) / head

    def blended(without: Array, over: Array) -> Array:
        return (1 - share) * without + share * over

    water = blended(plain.water, weir.water)
    along, tracers = (np.where(water > 0, a, b) for a, b in zip(inner[2:], outer[2:], strict=True))
    from_inner = blended(plain.inner, np.where(forwards, weir.water * inner.normal, weir.inner))
    into_outer = blended(plain.outer, np.where(forwards, weir.outer, weir.water * outer.normal))
    reach = blended(plain.reach, weir.reach)
    return Crossing(water, from_inner, into_outer, water * along, tracers, plain.passing, reach)


def _behind(g: float, inner: Side, bed: Array, now: Forcing) -> Side:
    """The water that a boundary face meets."""
    under_level = np.maximum(now.outside - bed, 0)
    wave, outer_wave = np.sqrt(g * inner.depth), np.sqrt(g * under_level)
    flowing = np.where(now.edge == Edge.RIVER, now.outside, 0)
    river = np.maximum(inner.depth, np.cbrt(flowing**2 / g))
    kinds = [now.edge == Edge.LEVEL, now.edge == Edge.FAR_WATER, flowing > 0]
    # Behind a given level, the outgoing invariant is kept, and water enters no faster than its waves.
    drawn = np.maximum(inner.normal + 2 * (wave - outer_wave), -outer_wave)
    return Side(
        np.select(kinds, [under_level, under_level, river], inner.depth),
        np.select(kinds, [drawn, now.outside_normal, -flowing / np.maximum(river, NO_WATER)], -inner.normal),
        now.outside_along,
        np.reshape(now.inflow, inner.tracers.shape),
    )


def _hll(g: float, inner: Side, outer: Side, span: Array, swept: Array, given: Array) -> Crossing:
    """In areas swept. `span` is dt times the face's length, and `given` the water that passes, or NaN."""
    moves = [span * side.normal + swept for side in (inner, outer)]
    waves = [span * np.sqrt(g * side.depth) for side in (inner, outer)]
    ahead = np.maximum(np.maximum(moves[0] + waves[0], moves[1] + waves[1]), 0)
    back = np.maximum(np.maximum(waves[0] - moves[0], waves[1] - moves[1]), 0)
    fan = np.maximum(ahead + back, NO_WATER)
    forth, home = ahead / fan * (back + moves[0]), back / fan * (ahead - moves[1])
    water = np.where(np.isnan(given), forth * inner.depth - home * outer.depth, given)
    momentum = forth * inner.depth * inner.normal - home * outer.depth * outer.normal
    jump = span * g * (outer.depth**2 - inner.depth**2) / 2
    # Noise on dry land does not count. A current always does, since rounding decides whether its trace is dry.
    counts = inner.depth + outer.depth + np.abs(inner.normal) + np.abs(outer.normal) > 0
    reach = np.maximum(np.maximum(forth, home), np.maximum(ahead, back) / 2) * counts
    along, tracers = (np.where(water > 0, a, b) for a, b in zip(inner[2:], outer[2:], strict=True))
    normal = momentum + back / fan * jump, momentum - ahead / fan * jump
    return Crossing(water, *normal, water * along, tracers, (inner.depth, outer.depth), reach)
