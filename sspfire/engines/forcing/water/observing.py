"""Shallow water as observers and pictures see it: by its level and its velocity."""

from collections.abc import Callable

import firedrake as fd
import numpy as np

from ....aliases import Array, Function, Numbers
from ....labels.caption import Units, set_units
from ....mesh import internals
from ....mesh.functions import GROUND, Ground
from ....mesh.points import corner_weights, locate
from ....parallel import extent
from ....systems.shallow_water import FIRST_TRACER
from ...observing import ObservationOperator, Sites
from ...observing.cells import by_member
from ...store import Formula
from .arguments import Basin


def gauge(basin: Basin, points: Numbers, of: str, bed: Callable[[], Array]) -> ObservationOperator:
    """Return the operator that reads the level or the velocity.

    `bed` gives the present bed, as [cell or 1, member or 1].
    """
    located = locate(basin.cells.mesh, points)
    cell, _ = corner_weights(basin.cells, located)

    def read(state: Array, members: int) -> Array:
        q = by_member(state[..., cell, :], members)[:, :, 0]
        if of == "level":
            return q[0] + np.broadcast_to(bed(), (basin.cells.count, members))[cell]
        return basin.system.velocity(q[0], q[1:FIRST_TRACER]).swapaxes(0, 1)

    return ObservationOperator(len(located.points), located.mine, read)


def formula(basin: Basin, name: str, bed: Callable[[Array], Array]) -> Formula:
    """Return what finds the "level", the "speed" or the "hazard" in every cell.

    `bed` gives the bed[cell or 1, member or 1] for some parameters. Dry ground has the lowest level of the whole bed,
    so that a hill does not count as flooded.
    """
    system, cells = basin.system, basin.cells

    def level(state: Array, parameters: Array) -> Array:
        depth, heights = (
            state[:, 0, 0, : cells.owned],
            np.broadcast_to(bed(parameters), (cells.count, parameters.shape[1])),
        )
        surface = depth + basin.storage.in_blocks(heights[: cells.owned, None])[:, 0]
        return np.where(depth > system.empty, surface, extent(cells.comm, heights)[0])

    def hazard(state: Array, parameters: Array) -> Array:
        depth, x, y = state[:, :FIRST_TRACER, 0, : cells.owned].swapaxes(0, 1)
        return np.sqrt(x * x + y * y) * (depth > system.empty)

    def speed(state: Array, parameters: Array) -> Array:
        return system.velocity(state[:, 0, 0, : cells.owned], hazard(state, parameters))

    return {"level": level, "speed": speed, "hazard": hazard}[name]


def with_velocities(basin: Basin, sites: Sites) -> Sites:
    """Return the sites with u in place of h u.

    Water that a filter makes thin then gets no great speed, and dry ground none.
    """
    owned = basin.cells.owned
    depths, momenta = slice(owned), slice(owned, FIRST_TRACER * owned)

    def read(state: Array, members: int) -> Array:
        values = sites.read(state, members).copy()
        values[momenta] = basin.system.velocity(np.tile(values[depths], (2, 1, 1)), values[momenta])
        return values

    def write(state: Array, values: Array) -> None:
        old, seen = sites.read(state, values.shape[2]), read(state, values.shape[2])
        new, h = values.copy(), np.tile(values[depths], (2, 1, 1))
        is_same = np.tile(values[depths] == seen[depths], (2, 1, 1)) & (values[momenta] == seen[momenta])
        new[momenta] = np.where(h > basin.system.film, np.where(is_same, old[momenta], h * values[momenta]), 0)
        sites.write(state, new)

    return sites._replace(read=read, write=write, with_mass=None if basin.storage.variables > FIRST_TRACER else [0])


def conventions(depth: str, g: float) -> dict[str, dict[str, str]]:
    """Return the CF attributes by which other programs know the fields. Only the Earth's gravity tells their units."""
    names = {depth: "sea_floor_depth_below_sea_surface", "level": "water_surface_height_above_reference_datum"}
    names |= {f"velocity, {axis}-component": f"barotropic_sea_water_{axis}_velocity" for axis in "xy"}
    units = {title: "m s-1" if title.startswith("velocity, ") else "m" for title in names if 9.7 < g < 9.9}
    return {title: {"standard_name": names[title]} | ({"units": units[title]} if units else {}) for title in names}


def give_units(q: Function, g: float) -> None:
    """Note the units of the depth and the discharge, if gravity shows them to be metres and seconds."""
    if 9.7 < g < 9.9:
        set_units(q.subfunctions[0], Units("m", "m"))
        set_units(q.subfunctions[1], Units("m2 s-1"))


def level_of(member: Function, ground: Ground, on_land: float | None = None) -> Function:
    """Return the height of the surface. Dry ground gets `on_land`, or else its own height with any film on it."""
    depths = internals.data(member.subfunctions[0])
    levels = depths + ground.bed()
    return _field(
        member, 0, "level", levels if on_land is None else np.where(depths > ground.dry, levels, on_land), ground
    )


def velocity_of(member: Function, ground: Ground) -> Function:
    depths, discharges = (internals.data(each) for each in member.subfunctions[:2])
    is_wet = depths[:, None] > ground.film
    return _field(member, 1, "velocity", is_wet * discharges / np.maximum(depths, ground.film)[:, None], ground)


def _field(member: Function, part: int, name: str, values: Array, ground: Ground) -> Function:
    field = fd.Function(member.subfunctions[part].function_space().collapse(), name=name)
    internals.set_data(field, values)
    setattr(field, GROUND, ground._replace(depth=member.subfunctions[0].copy(deepcopy=True)))
    return field
