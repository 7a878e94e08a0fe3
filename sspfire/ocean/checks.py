"""Checks of what was read, by which a wrong reading shows itself before a run depends on it."""

import numpy as np

from ..aliases import Array
from ..mesh.geography import LONLAT, transformed, written_lonlat
from .grids.tessellation import Tessellation, sides_of, twins_of
from .notes import Notes
from .water import FlowVariables

_ABSURD = {False: 15, True: 150}  # m/s, of a current and of a wind
_NO_AREA = 1e-12  # as a fraction of the mean cell's
# As a fraction of the inner edges. Where fewer have their two cells on one side, the mesh is still of use.
_TANGLED = 0.01
_FEWEST_EDGES = 20  # the fewest edges of coast that can tell which way the current runs
_ACROSS = 0.7  # as a fraction of the current's energy. Along a staircase of cells up to half of it crosses the edges.


def require_plausible(water: FlowVariables, record: int, values: Array, is_used: Array) -> None:
    """Refuse a record in which the speed is absurd at a point that is used."""
    speeds = np.nan_to_num(np.hypot(*values)) * is_used
    if speeds.max() > _ABSURD[water.pair.is_wind]:
        grid = water.grid
        x, y = grid.points(water.velocity.at_nodes)[:, speeds.argmax()]
        where = written_lonlat(*transformed(grid.crs, LONLAT, x, y)) if grid.crs else f"({x:g}, {y:g})"
        raise ValueError(
            f"In {water.velocity.record_name(record)} {water.pair} has a speed of {speeds.max():.4g} m/s at "
            f"{where}. Check its units and its _FillValue, and mend them with xarray, or use region."
        )


def signed_areas(made: Tessellation) -> Array:
    x, y = (made.points[made.cells] - made.points[made.cells[:, :1]]).T
    return (x * np.roll(y, -1, axis=0) - y * np.roll(x, -1, axis=0)).sum(axis=0) / 2


def check_cells(made: Tessellation, is_structured: bool, notes: Notes) -> None:
    """Refuse cells without an area, and cells that lie on top of their neighbours."""
    areas = signed_areas(made)
    cure = "Check the coordinates" + ("" if is_structured else ", and the start_index of the table of cells")
    cure += ", or leave that part out with region."

    def place(cell: int) -> str:
        return "({:.7g}, {:.7g})".format(*made.points[made.cells[cell]].mean(axis=0))

    if len(flat := np.flatnonzero(np.abs(areas) <= _NO_AREA * np.abs(areas).mean())):
        raise ValueError(f"{len(flat)} of the file's cells have no area, such as that at {place(flat[0])}. {cure}")
    cell, sides = sides_of(made.cells)
    twins = twins_of(sides)
    turns = np.sign(areas[cell]) * np.sign(sides[:, 1] - sides[:, 0])  # which side of its edge each cell lies on
    if len(folded := np.flatnonzero((twins >= 0) & (turns == turns[twins]))):
        fault = f"cells lie on top of their neighbours across {len(folded) // 2} edges, as at {place(cell[folded[0]])}"
        if len(folded) > _TANGLED * np.count_nonzero(twins >= 0):
            raise ValueError(f"The mesh is tangled: {fault}. {cure}")
        notes.doubt(f"{fault}, and are kept", cure)


def check_coast(along: Array, currents: Array, notes: Notes) -> None:
    """Warn if currents[record, axis, edge] mostly cross the coast, whose edges are the vectors along[axis, edge]."""
    energy = (currents**2).sum(axis=(0, 1))
    across = ((currents[:, 0] * along[1] - currents[:, 1] * along[0]) ** 2).sum(axis=0) / (along**2).sum(axis=0)
    if np.count_nonzero(energy) < _FEWEST_EDGES:
        return
    if (share := np.mean(across[energy > 0] / energy[energy > 0])) > _ACROSS:
        notes.doubt(
            f"the current runs into the coast and not along it, by {share:.0%} of its energy, and is taken as it is",
            "Check that its components are not swapped, and whether they go east and north or along the grid.",
        )
