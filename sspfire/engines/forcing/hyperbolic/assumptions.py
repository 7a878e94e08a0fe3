"""Test what the scheme assumes of a system and of its data. Most functions return this rank's complaint, or None."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ....aliases import Array, Comm
from ....mesh.faces import Faces
from ....parallel import extent
from ....scheme.stages.convex import AdmissibleSet
from ....systems.hyperbolic import FaceData, Hyperbolic, name_of_mode

_SLANTING: dict[int, list[tuple[float, ...]]] = {  # unit vectors, by the dimension
    1: [],
    2: [(0.6, 0.8), (0.6, -0.8)],
    3: [(0.48, y, z) for y in (0.64, -0.64) for z in (0.6, -0.6)],
}
_PAIRS = 4096  # of random states, between which each constraint is tested for concavity
_NOT_CONCAVE = 1e-9  # as a fraction of the terms that cancel in a constraint
_NOT_REAL = 1e-9  # as a fraction of the terms that cancel in the trace of the Jacobian's square
_IMAGINARY = 2e-3  # as a fraction of the fastest speed. Rounding splits a multiple eigenvalue by nearly this much.
_TESTED_CELLS = 2048  # the most cells, of a rank and a member, in which a run that has begun tests the traces
_SOLVED_CELLS = 32  # the cells, of a rank and a member, in which the eigenvalues themselves are found
_ALONG_A_JUMP = 17  # the states between two others at which the flux is tested for convexity
_TURNING = 1e-6  # as a fraction of the greatest entry on the Jacobian's diagonal
_LEAK = 1e-9  # as a fraction of the flux on both sides of a wall


class Sample(NamedTuple):
    """One member's means[variable, owned cell], with the data on which its flux depends."""

    system: Hyperbolic
    faces: Faces
    means: Array
    numbers: Array
    fields: Array  # [field, face]

    @property
    def in_cells(self) -> FaceData:
        """The data for a state in each cell, without amounts. The fields are those at its first face."""
        return FaceData((), self.numbers, [*self.fields[:, self.faces.of_cell[0]]])

    def at_walls(self) -> tuple[Array, Array, Array]:
        """Return the wall faces of the owned cells, the means beside them, and the mirror images of those."""
        local, cell = np.nonzero(np.isin(self.faces.of_cell, self.faces.walls))
        face, q = self.faces.of_cell[local, cell], self.means[:, cell]
        return face, q, np.array(self.system.mirrored([*q], [*self.faces.unit_normals[:, face]]))


def inadmissible(
    system: Hyperbolic, admissible: AdmissibleSet, values: Array, place: Callable[[int], str], whose: str
) -> str | None:
    """Complain of the first constraint that values[variable, point, cell or face] do not keep positive."""
    for name, found in zip(system.constraint_names, admissible.constraints(values), strict=True):
        least = np.where(np.isnan(found), -np.inf, found).min(axis=0)
        if (least <= 0).any():
            worst = int(least.argmin())
            return (
                f"{whose} are not admissible: {name!r} is {found[:, worst].min():.3g} at {place(worst)}, but must be "
                "above zero. Change the data there, or check the formula in `positive`."
            )
    return None


@np.errstate(all="ignore")
def require_concave(system: Hyperbolic, admissible: AdmissibleSet, means: Array, comm: Comm) -> None:
    """Refuse a constraint that lies below a chord between two random states, on all ranks alike.

    The states lie at many distances from the range of means[member, variable, owned cell].
    """
    low, high = (each[:, None, None] for each in extent(comm, means, (0, 2)))
    sizes = np.maximum(np.abs(low), np.abs(high))
    random = np.random.default_rng(0)
    shape = len(sizes), 2, _PAIRS
    states = low + (high - low) * random.random(shape)
    typical = np.exp(np.log(sizes[sizes > 0]).mean()) if sizes.any() else 1.0
    states += np.where(sizes > 0, sizes, typical) * random.standard_normal(shape) * 10 ** random.uniform(-2, 1, _PAIRS)
    at_ends, at_middle = admissible.constraints(states), admissible.constraints(states.mean(axis=1))
    rounding = _NOT_CONCAVE * (admissible.rounding_scales(states) + np.abs(at_ends)).sum(axis=1)
    is_inside = np.ones(_PAIRS, dtype=bool)
    for k, name in enumerate(system.constraint_names):
        if len(bad := np.flatnonzero(is_inside & (at_middle[k] < at_ends[k].mean(axis=0) - rounding[k]))):
            first, second = (_written(states[:, end, bad[0]]) for end in (0, 1))
            raise ValueError(
                f"positive[{name!r}] is not concave: it is {at_ends[k, 0, bad[0]]:.3g} at q = {first} and "
                f"{at_ends[k, 1, bad[0]]:.3g} at q = {second}, but only {at_middle[k, bad[0]]:.3g} halfway between. "
                "Give a concave function of the same sign, such as the pressure in place of the temperature, and list "
                "first the constraints that it needs, such as the density."
            )
        is_inside &= (at_ends[k] > 0).all(axis=0)


@np.errstate(all="ignore")
def undefined(sample: Sample) -> str | None:
    """Complain of a flux that has no finite value or slope in some cell."""
    system, cells = sample.system, sample.faces.cells
    for mode, amounts in zip(system.declared.fluxes, np.eye(len(system.declared.fluxes)), strict=True):
        q, normal, data = [*sample.means], np.ones(system.dimension), sample.in_cells._replace(amounts=amounts)
        speeds = system.wave_speeds(q, system.moments(q, data), normal, np.linalg.norm(normal), data)
        total = sum([*system.flux(q, normal, data), *speeds], np.zeros(cells.owned))
        if len(bad := np.flatnonzero(~np.isfinite(total))):
            return (
                f"{name_of_mode(mode)}, or one of its wave speeds, is NaN or infinite at {cells.place(bad[0])}, where "
                f"q = {_written(sample.means[:, bad[0]])}. Change the data, and list in `positive` what it divides by."
            )
        if len(bad := np.flatnonzero(np.broadcast_to(speeds[0] > speeds[1], cells.owned))):
            return f"wave_speeds gives the fastest speed first at {cells.place(bad[0])}. Give (slowest, fastest)."
    return None


@np.errstate(all="ignore")
def not_hyperbolic(sample: Sample, is_quick: bool = False) -> str | None:
    """Complain of a flux whose Jacobian has complex eigenvalues. A quick test looks at only some cells.

    A test on its traces finds most such cells. The eigenvalues themselves are found in a few of the others.
    """
    cells, count = sample.faces.cells, len(sample.means)
    if not cells.owned:
        return None
    extremes = [*sample.means.argmin(axis=1), *sample.means.argmax(axis=1)]
    tested = np.append(extremes, _spread_over(cells.owned, _TESTED_CELLS if is_quick else cells.owned))
    some = np.append(np.arange(len(extremes)), _spread_over(len(tested), _SOLVED_CELLS))
    for mode, direction, entries in _jacobians(sample, tested):
        products = [each * entries[k, v] for (v, k), each in entries.items() if (k, v) in entries]
        trace = sum(entries.get((v, v), 0) for v in range(count))
        spread = sum(products) - trace**2 / count + _NOT_REAL * sum(map(np.abs, products))
        chosen = np.append(np.flatnonzero(np.broadcast_to(spread < 0, len(tested)))[:1], some)
        matrices = np.zeros((len(chosen), count, count))
        for (v, k), each in entries.items():
            matrices[:, v, k] = np.broadcast_to(each, len(tested))[chosen]
        speeds = np.linalg.eigvals(np.where(np.isfinite(matrices).all(axis=(1, 2), keepdims=True), matrices, 0))
        is_complex = np.abs(speeds.imag).max(axis=1) > _IMAGINARY * np.abs(speeds).max(axis=1)
        is_complex[0] |= len(chosen) > len(some)
        if is_complex.any():
            cell, found = tested[chosen[is_complex.argmax()]], speeds[is_complex.argmax()]
            return (
                f"{name_of_mode(mode)} is not hyperbolic at {cells.place(cell)}, where q = "
                f"{_written(sample.means[:, cell])}: along {_written(direction)} it has the wave speed "
                f"{found[found.imag.argmax()]:.3g}, which is not real. Check its signs, or change the data."
            )
    return None


@np.errstate(all="ignore")
def is_nonconvex(sample: Sample, given: Array) -> bool:
    """Return whether the waves' mean speed turns back between two extremes of the means and of given[variable, face].

    That finds the likes of Buckley and Leverett's flux, and never a gas. Collective.
    """
    cells, states = sample.faces.cells, np.hstack([sample.means, given])
    own = states[:, [*states.argmin(axis=1), *states.argmax(axis=1)]] if states.size else states
    ends = np.hstack(cells.comm.allgather(own))
    ends = ends[:, [*ends.argmin(axis=1), *ends.argmax(axis=1)]].reshape(len(ends), 2, -1, 1)
    between = ends[:, 0] + (ends[:, 1] - ends[:, 0]) * np.linspace(0, 1, _ALONG_A_JUMP)
    turns = False
    for cell in _spread_over(cells.owned, 2):
        data = sample.in_cells._replace(fields=[each[cell] for each in sample.in_cells.fields])
        for mode in sample.system.declared.fluxes:
            for rows in sample.system.jacobians([*between], data, mode):
                diagonal = [row.get(v, 0) + np.zeros(between.shape[1:]) for v, row in enumerate(rows)]
                steps, least = np.diff(np.sum(diagonal, axis=0)), _TURNING * np.abs(diagonal).max()
                turns |= bool(((steps.max(axis=1) > least) & (steps.min(axis=1) < -least)).any())
    return any(cells.comm.allgather(turns))


def inadmissible_image(sample: Sample) -> str | None:
    """Complain of a wall behind which the state is not admissible."""
    face, _, image = sample.at_walls()
    faces, admissible = sample.faces, AdmissibleSet(sample.system, sample.numbers)
    whose = "The mirror images behind the walls"
    return inadmissible(
        sample.system, admissible, image[:, None], lambda k: faces.cells.place(*faces.cell_and_face(face[k])), whose
    )


@np.errstate(all="ignore")
def leak(sample: Sample) -> str | None:
    """Warn of a scalar that the flux carries through a wall, although the vectors are reflected there."""
    system, faces = sample.system, sample.faces
    face, q, image = sample.at_walls()
    components = {first + axis for first in system.declared.vectors for axis in range(system.dimension)}
    normal = faces.unit_normals[:, face]
    for mode, amounts in zip(system.declared.fluxes, np.eye(len(system.declared.fluxes)), strict=True):
        data = FaceData(amounts, sample.numbers, [*sample.fields[:, face]])
        inner, outer = (system.flux([*each], [*normal], data) for each in (q, image))
        axes = [system.flux([*q], each, data) for each in np.eye(system.dimension)]
        for v, variable in enumerate(system.variables):
            size = sum(np.abs(each[v]) for each in axes)
            leaks = np.broadcast_to(np.abs(inner[v] + outer[v]) > _LEAK * size, len(face))
            if v not in components and not variable.is_momentum and leaks.any():
                return (
                    f"{name_of_mode(mode)} carries {variable.name} through the wall at "
                    f"{faces.cells.place(*faces.cell_and_face(face[leaks.argmax()]))}, since a wall only reflects the "
                    "parts of q that are vectors. The budget counts that. To close it, make the flux run along it."
                )
    return None


def _spread_over(size: int, count: int) -> Array:
    return np.linspace(0, size - 1, min(size, count)).round().astype(int)


def _jacobians(sample: Sample, cells: Array) -> Iterator[tuple[int, Array, dict[tuple[int, int], Array]]]:
    """Yield each mode's Jacobian along the axes and some slanting directions, by its entries that are not zero."""
    dimension = sample.system.dimension
    slanting = [np.array(each) for each in _SLANTING[dimension]]
    data = sample.in_cells._replace(fields=[each[cells] for each in sample.in_cells.fields])
    for mode in sample.system.declared.fluxes:
        by_axis = sample.system.jacobians([*sample.means[:, cells]], data, mode)
        for direction in [*np.eye(dimension), *slanting]:
            entries: dict[tuple[int, int], Array] = {}
            for axis in np.flatnonzero(direction):
                for v, row in enumerate(by_axis[axis]):
                    entries |= {(v, k): entries.get((v, k), 0) + direction[axis] * each for k, each in row.items()}
            yield mode, direction, entries


def _written(values: Array) -> str:
    return "(" + ", ".join(f"{each:.3g}" for each in values) + ")"
