"""The shallow-water equations with wetting and drying, under transport noise. docs/schemes.md describes the scheme.

It is the hydrostatic reconstruction of Audusse et al. (2004), doi:10.1137/S1064827503431090, with the HLL flux of
Harten, Lax and van Leer (1983), doi:10.1137/1025002. It is well-balanced, and keeps the depth non-negative.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..bounds import Keeps
from ..codegen.tracing import Value, when
from .balance import (
    NO_MASS,
    PUMPED,
    BalanceSystem,
    CellStage,
    Data,
    Datum,
    FaceFlux,
    FaceStage,
    Neighbourhood,
    Place,
    Side,
    Slopes,
    Survey,
    Traces,
    Update,
    Values,
    release_of,
)
from .system import Variable, dot
from .water_reconstruction import DEPTH, IN_TOUCH, LEVEL, U, V, WaterReconstruction

FIRST_TRACER = 3  # among the variables, after the depth and the two components of the discharge
FAR = 1e300  # a height beyond any terrain, which can still be interpolated in time

PASSABLE = 2.0  # Fast water is held back if its depth is more than this times the depth over the sills ahead.
REFILLED = 32.0  # It is also held back if its depth is more than this times the depth that arrives from behind.


class BoundaryKind(IntEnum):
    """What lies behind a boundary face."""

    WALL = 0
    LEVEL = 1
    FAR_WATER = 2
    RIVER = 3
    NORMAL_DEPTH = 4


class FaceState(NamedTuple):
    """The water on one side of a face: its depth over the sill, and its velocity across and along the face."""

    depth: Value
    normal: Value
    tangential: Value


class ShallowWaterSystem(BalanceSystem):
    """The depth h, the discharge (hu, hv), and the concentrations of any tracers."""

    first_tracer = FIRST_TRACER
    parameters = "g", "film"
    density = "depth"
    if_negative = "Use sspfire.still_water, or max_value(level - bed, 0)."
    if_waves_are_fast = "Shorten dt, and check the bed, the data and the mesh there."
    if_terms_are_stiff = (
        "the rotation, or the tracers' diffusion or sources. Shorten dt. If a source takes a tracer below zero or "
        "beyond its bounds, make it vanish there."
    )
    data = (
        Datum("bed", Place.CELL),
        Datum("crest", Place.FACE, -FAR),  # the height of a ridge between the two cells' centres
        Datum("crests", Place.FACE_OF_CELL, -FAR),  # the same, as each cell sees it
        Datum("highest_crest", Place.CELL, -FAR),
        Datum("lowest_outside", Place.CELL, FAR),  # the least level behind a cell's open faces
        Datum("highest_outside", Place.CELL, -FAR),
        Datum("coriolis", Place.CELL),
        Datum("friction", Place.CELL),  # g n^2, with Manning's n
        Datum("stress_x", Place.CELL),
        Datum("stress_y", Place.CELL),
        Datum("rain", Place.CELL, adds_mass=True),
        Datum(release_of(DEPTH), Place.CELL, adds_mass=True),  # from inlets
        Datum(PUMPED, Place.CELL),
        Datum("infiltration", Place.CELL),
        Datum("soil", Place.CELL, FAR),  # the depth that the ground can take in all
        Datum("noise_area", Place.FACE),  # the area that the whole step's noise moves through the face
        Datum("noise_x", Place.FACE),  # the displacement there, by the noise and the eddies
        Datum("noise_y", Place.FACE),
        Datum("eddy_volume", Place.FACE),  # the volume that the eddies move through the face
        Datum("eddy_depth", Place.FACE),  # the least depth over which that is spread
        Datum("boundary_kind", Place.BOUNDARY, adds_mass=True),
        # The level behind the face, a river's discharge through a unit length, or at an outlet sqrt(slope) / n.
        Datum("outside", Place.BOUNDARY),
        Datum("outside_normal", Place.BOUNDARY),  # the velocity of far water
        Datum("outside_tangential", Place.BOUNDARY),
    )

    def __init__(self, part_names: Sequence[str], g: float, dry: float, film: float) -> None:
        """Name the variables after the parts of q.

        Ground counts as dry under water up to `dry` deep, and water up to `film` deep holds no momentum.
        """
        depth, discharge, *tracers = part_names
        self.variables = (
            Variable(depth, Keeps.POSITIVITY),
            *(Variable(f"{discharge}_{axis}", is_momentum=True) for axis in "xy"),
            *(Variable(name, Keeps.RANGE) for name in tracers),
        )
        self.g = g
        self.empty = dry
        self.film = film

    def velocity(self, depth: Value, discharge: Value) -> Value:
        return discharge / np.maximum(depth, self.film)

    def stage_value(self, q: Values) -> Values:
        return _without_momentum_up_to(self.film, q)

    def initial_value(self, q: Values) -> Values:
        return _without_momentum_up_to(self.empty, q)

    # The reconstruction

    def reconstruction_variables(self, q: Values, data: Data) -> Values:
        depth, discharge_x, discharge_y = q
        inverse_depth = self.velocity(depth, 1.0)
        return depth, inverse_depth * discharge_x, inverse_depth * discharge_y, depth + data["bed"]

    def survey(self, cell: Neighbourhood) -> Survey:
        return WaterReconstruction(self.g, self.film).survey(cell)

    def traces(self, cell: Slopes) -> Traces:
        return WaterReconstruction(self.g, self.film).traces(cell)

    # The fluxes

    def interior_flux(self, face: FaceStage, inner: Side, outer: Side) -> FaceFlux:
        ground = np.maximum(*(side.traces[LEVEL] - side.traces[DEPTH] for side in (inner, outer)))
        heights = ground, inner.means[LEVEL], outer.means[LEVEL]
        sill, inner_level, outer_level = when(
            face.data.has("crest"), lambda: [np.maximum(each, face.data["crest"]) for each in heights], heights
        )
        # The higher side passes at least the difference of the mean levels, whatever sill the traces imply.
        head = inner_level - outer_level
        left, right = (
            _state(face, side, np.clip(np.maximum(side.traces[LEVEL] - sill, least), 0, side.traces[DEPTH]))
            for side, least in ((inner, head), (outer, -head))
        )
        plain = self._hll(face, left, right)
        water, *rest = when(
            face.data["crest"] > ground, lambda: self._over_weir(face, left, right, sill - ground, plain), plain
        )
        return _flux(face, left, right, water, *rest, arriving=right.depth)

    def _over_weir(self, face: FaceStage, left: FaceState, right: FaceState, height: Value, plain: Values) -> Values:
        """Return what `_hll` does, for the critical flow over a broad crest of that height.

        It fades into the `plain` flux as the weir drowns, or as its height vanishes.
        """
        is_outward = left.depth > right.depth
        head = np.maximum(np.maximum(left.depth, right.depth), self.film)
        inverse, wave = 1 / head, np.sqrt(self.g * head)
        approach = np.where(is_outward, left.normal, -right.normal)
        critical = 2 / 3 + np.maximum(approach, 0) ** 2 * inverse / (3 * self.g)  # that depth, over the head
        # On to dry ground HLL passes (u + c) h / 2, which at this u is the critical discharge.
        speed = np.where(approach < wave, wave * (2 * critical * np.sqrt(critical) - 1), approach)
        normal = np.where(is_outward, speed, -speed)
        water, from_left, into_right, swept = self._hll(face, *(each._replace(normal=normal) for each in (left, right)))
        # The crest bears the rest of the thrust, so the water that is left behind keeps its speed.
        from_left = np.where(is_outward, water * left.normal, from_left)
        into_right = np.where(is_outward, into_right, water * right.normal)
        is_free = np.clip(2 - 3 * inverse * np.minimum(left.depth, right.depth), 0, 1)
        # On a dry crest rounding decides which side is upstream, so the weir must not count there.
        is_wet = np.maximum(left.depth, right.depth) * inverse
        share = is_wet * is_free * np.minimum(height * inverse, 1)
        return [(1 - share) * a + share * b for a, b in zip(plain, (water, from_left, into_right, swept), strict=True)]

    def boundary_flux(self, face: FaceStage, inner: Side) -> FaceFlux:
        left = _state(face, inner, inner.traces[DEPTH])
        right = self._boundary_state(left, inner.traces[LEVEL] - inner.traces[DEPTH], face.data)
        water, *rest = self._hll(face, left, right)
        is_wall, is_river = (face.data["boundary_kind"] == kind for kind in (BoundaryKind.WALL, BoundaryKind.RIVER))
        water = np.where(is_wall, 0, np.where(is_river, -face.dt * face.size * face.data["outside"], water))
        return _flux(face, left, right, water, *rest, arriving=np.where(is_wall, 0, right.depth))

    def _boundary_state(self, inner: FaceState, bed: Value, data: Data) -> FaceState:
        """Return the water that a boundary face meets. At a wall it is the mirror image of the water inside."""
        kind, outside = data["boundary_kind"], data["outside"]
        discharge = np.where(kind == BoundaryKind.RIVER, outside, 0)
        critical_cubed = np.maximum(discharge**2 / self.g, NO_MASS)
        river_depth = np.maximum(inner.depth, critical_cubed * (critical_cubed ** (-1 / 3)) ** 2)
        depth = np.where(discharge > 0, river_depth, inner.depth)
        normal = np.where(discharge > 0, -discharge / river_depth, -inner.normal)

        def at_outlet() -> Values:
            """Mirror the velocity about Manning's. Water that is faster than its waves leaves as it comes."""
            manning = outside * inner.depth * np.maximum(inner.depth, NO_MASS) ** (-1 / 3)
            is_fast = inner.normal > np.sqrt(self.g * inner.depth)
            return [2 * np.where(is_fast, np.maximum(manning, inner.normal), manning) - inner.normal]

        (normal,) = when(kind == BoundaryKind.NORMAL_DEPTH, at_outlet, [normal])
        # Behind a given level the outgoing Riemann invariant is kept, and water enters no faster than its waves.
        under_level = np.maximum(outside - bed, 0)
        outer_wave = np.sqrt(self.g * under_level)
        drawn = np.maximum(inner.normal + 2 * (np.sqrt(self.g * inner.depth) - outer_wave), -outer_wave)
        is_level, is_far = kind == BoundaryKind.LEVEL, kind == BoundaryKind.FAR_WATER
        return FaceState(
            np.where(is_level | is_far, under_level, depth),
            np.where(is_level, drawn, np.where(is_far, data["outside_normal"], normal)),
            data["outside_tangential"],
        )

    def _hll(self, face: FaceStage, left: FaceState, right: FaceState) -> Values:
        """Return the HLL flux, integrated over the face and over the stage, so that speeds are areas swept.

        The four results are the volume of water, the normal momentum that leaves the left cell and that which enters
        the right one, each less its own pressure, and the area that counts in the CFL number.
        """
        span, data, both_depths = face.dt * face.size, face.data, left.depth + right.depth

        def with_eddies() -> Values:
            return [data["noise_area"] + data["eddy_volume"] / np.maximum(both_depths / 2, data["eddy_depth"])]

        by_noise = face.noise * when(data.has("eddy_volume"), with_eddies, [data["noise_area"]])[0]
        u_left, u_right = span * left.normal + by_noise, span * right.normal + by_noise
        c_left, c_right = span * np.sqrt(self.g * left.depth), span * np.sqrt(self.g * right.depth)
        s_right = np.maximum(np.maximum(u_left + c_left, u_right + c_right), 0)
        s_left = np.maximum(np.maximum(c_left - u_left, c_right - u_right), 0)  # counted towards the left
        inverse_fan = 1 / np.maximum(s_right + s_left, NO_MASS)
        left_weight, right_weight = s_right * inverse_fan, s_left * inverse_fan
        left_area, right_area = left_weight * (s_left + u_left), right_weight * (s_right - u_right)
        from_left, from_right = left_area * left.depth, right_area * right.depth
        momentum = from_left * left.normal - from_right * right.normal
        pressure_jump = span * (self.g / 2) * both_depths * (right.depth - left.depth)
        swept = np.maximum(np.maximum(left_area, right_area), np.maximum(s_right, s_left) / 2)
        # Noise on dry land does not count. A current always does, since rounding decides whether its trace is dry.
        counts = both_depths + np.abs(left.normal) + np.abs(right.normal) > 0
        return (
            from_left - from_right,
            momentum + right_weight * pressure_jump,
            momentum - left_weight * pressure_jump,
            np.where(counts, swept, 0),
        )

    # The sources

    def update(self, cell: CellStage) -> Update:
        released = cell.dt * cell.data[release_of(DEPTH)]
        added = cell.dt * cell.data["rain"] + released
        depth = cell.q[0] - cell.inverse_volume * cell.outflow[0] + added
        by_slope = self._held_back(cell, self._loss_to_slope(cell))
        carried = [cell.q[1 + k] - cell.inverse_volume * (by_slope[k] + cell.outflow[1 + k]) for k in range(2)]
        discharge = _with_forces(cell, carried)
        # A film holds no momentum, and one up to twice as deep holds a part of it.
        kept = np.clip(depth / self.film - 1, 0, 1) ** 2

        def after_friction() -> Values:
            """Apply Manning's friction implicitly, so that it slows the flow at any dt and never reverses it."""
            inverse_root = np.maximum(depth, self.film) ** (-1 / 3)
            drag = cell.dt * cell.data["friction"] * np.hypot(*discharge) * inverse_root**7
            return [kept * (2 / (1 + np.sqrt(1 + 4 * drag)))]

        (factor,) = when(cell.data.has("friction"), after_friction, [kept])

        def with_sinks() -> Values:
            """Let each sink take at most the water that is there. What is left keeps its velocity."""
            pumped = np.minimum(cell.dt * cell.data[PUMPED], np.maximum(depth, 0))
            room = np.clip(cell.data["soil"] - cell.stored, 0, cell.dt * cell.data["infiltration"])
            infiltrated = np.minimum(room, np.maximum(depth - pumped, 0))
            left = depth - pumped - infiltrated
            return left, factor * (left / np.maximum(depth, NO_MASS)), pumped, infiltrated

        has_sinks = cell.data[PUMPED] + cell.data["infiltration"] > 0
        left, share, *taken = when(has_sinks, with_sinks, [depth, factor, 0.0, 0.0])
        return Update([left, share * discharge[0], share * discharge[1]], added, released, *taken)

    def _loss_to_slope(self, cell: CellStage) -> Values:
        """Return the integral of g h grad(level) over the cell and the stage, which vanishes in a lake at rest.

        A face's part fades where a sill blocks its water. No flux would repay the work done there, so a current
        against a bank or a crest could sustain itself.
        """
        inverse_half_depth = 2 / np.maximum(cell.q[0], self.film)
        over_sills, _ = cell.face_auxiliary
        heads = []
        for depth, level, over_sill in zip(cell.traces[DEPTH], cell.traces[LEVEL], over_sills, strict=True):
            blocked = np.clip((depth - IN_TOUCH * over_sill) * inverse_half_depth, 0, 1)
            heads.append((1 - blocked) * (depth + cell.q[0]) * (level - cell.means[LEVEL]))
        return [dot(normals, heads) * (cell.dt * (self.g / 2)) for normals in cell.shape.normals]

    def _held_back(self, cell: CellStage, loss: Values) -> Values:
        """Return the loss to the slope, turned against fast water that does not flow through its cell.

        Such water cannot pass the sills ahead, or is the last of a cell that drains. The slope would otherwise speed it
        up for ever.
        """
        depth, velocity, (_, step) = cell.q[0], (cell.means[U], cell.means[V]), cell.auxiliary
        speed_squared = dot(velocity, velocity)
        fall_squared = self.g * (step + depth) + NO_MASS

        def opposed() -> Values:
            outward = [dot(velocity, normal) for normal in zip(*cell.shape.normals, strict=True)]
            leaving, entering = ([np.maximum(sign * each, 0) for each in outward] for sign in (1, -1))
            passing, arriving = map(dot, (leaving, entering), cell.face_auxiliary)
            through = np.minimum(PASSABLE * passing, REFILLED * arriving) / (sum(leaving) + NO_MASS)
            held = np.clip(depth - through, 0, step) * np.clip(speed_squared - fall_squared, 0, fall_squared)
            work = np.maximum(-dot(velocity, loss), 0)
            against = 2 * held / np.maximum(depth * fall_squared, NO_MASS) * (work / speed_squared)
            return [each + against * component for each, component in zip(loss, velocity, strict=True)]

        return when(fall_squared < speed_squared, opposed, loss)


def _with_forces(cell: CellStage, discharge: Values) -> Values:
    """Add the Coriolis force, the wind, and the term in the noise's gradient that keeps Kelvin's theorem."""
    data, shape = cell.data, cell.shape
    depth, *old = cell.q
    moved = [cell.dt * each for each in old]  # h dX

    def with_noise() -> Values:
        shifts = [[cell.noise * each for each in data.at_faces(name)] for name in ("noise_x", "noise_y")]
        along_shift = [cell.inverse_volume * dot(old, shift) for shift in zip(*shifts, strict=True)]
        turned = [discharge[k] - dot(shape.normals[k], along_shift) for k in range(2)]
        return *turned, *(moved[k] + depth * dot(shape.weights, shifts[k]) for k in range(2))

    x, y, moved_x, moved_y = when(data.has("noise_x"), with_noise, [*discharge, *moved])
    return (
        x + data["coriolis"] * moved_y + cell.dt * data["stress_x"],
        y - data["coriolis"] * moved_x + cell.dt * data["stress_y"],
    )


def _state(face: FaceStage, side: Side, depth: Value) -> FaceState:
    (x, y), u, v = face.normal, side.traces[U], side.traces[V]
    return FaceState(depth, x * u + y * v, x * v - y * u)


def _flux(face: FaceStage, left: FaceState, right: FaceState, water: Value, *rest: Value, arriving: Value) -> FaceFlux:
    """Turn the HLL flux back to x and y. Each side is also told its own depth over the sill, and that which arrives."""
    (x, y), (from_left, into_right, swept) = face.normal, rest
    tangential = water * np.where(water > 0, left.tangential, right.tangential)
    return FaceFlux(
        [water, x * from_left - y * tangential, y * from_left + x * tangential],
        [-water, y * tangential - x * into_right, -(y * into_right + x * tangential)],
        swept,
        [left.depth, arriving],
        [right.depth, left.depth],
    )


def _without_momentum_up_to(least_depth: Value, q: Values) -> Values:
    depth, *discharge = q
    return depth, *(np.where(depth > least_depth, each, 0) for each in discharge)
