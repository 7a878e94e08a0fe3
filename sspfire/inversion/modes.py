"""Noise modes from the Laplacian's lowest eigenfunctions, in a basis that the geometry fixes.

The first rank finds them, with the cells sorted by position, so they do not depend on how the mesh was divided.
"""

from itertools import pairwise

import firedrake as fd
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import linalg

from ..aliases import Array, Function, Mesh, Sparse
from ..arrays import components
from ..checks import finite_number, warn_user, whole_number
from ..host import machine_memory
from ..mesh import internals
from ..mesh.cells import Cells, check_mesh
from ..mesh.reference import Reference
from ..parallel import together
from .matrices import element_mass, element_stiffness

_LONG = 120  # seconds
_EQUAL = 1e-6  # eigenvalues closer than this share are one, since rounding would mix their vectors
_DENSE = 400  # rows
_SPARE = 12  # further eigenpairs, to see where the last set of equal ones ends. A square torus has sets of eight.


def smooth_modes(mesh: Mesh, count: int, *, length: float, diffusivity: float) -> list[Function]:
    """Return stream functions in CG1 for transport noise, the smoothest first.

    They are eigenfunctions of the Laplacian, and are zero on every boundary.

    Example:
        modes = sspfire.smooth_modes(mesh, 20, length=0.1, diffusivity=1e-4)

    Args:
        mesh: any two-dimensional mesh, flat or a surface.
        count: how many. The last has eddies about sqrt(area / count) wide.
        length: modes are weighed by (1 + eigenvalue * length^2)^(-3/2), so those with shorter waves than this fade.
        diffusivity: the rate at which they spread the ensemble's mean, averaged over the domain, in length^2 / time.
    """
    if not isinstance(mesh, fd.MeshGeometry):
        raise TypeError(f"smooth_modes needs a mesh, not {type(mesh).__name__}. For a space V, pass V.mesh().")
    if mesh.topological_dimension != 2 or mesh.extruded:
        raise ValueError(
            "smooth_modes needs a two-dimensional mesh, of triangles or quadrilaterals. "
            "On a solid or an extruded mesh, use Eddies."
        )
    check_mesh(mesh)
    count = whole_number("count", count)
    for name, value in {"length": length, "diffusivity": diffusivity}.items():
        if finite_number(name, value) < 0:
            raise ValueError(f"{name} must be zero or more, not {value!r}.")
    cells = Cells(mesh)
    shares = None
    mine = (cells.vertex_numbers[cells.vertices], cells.points, cells.flat, cells.jacobian, cells.neighbour < 0)
    numbers, where = np.unique(mine[0][:, : cells.owned], return_inverse=True)
    parts = mesh.comm.gather((numbers, [array[..., : cells.owned] for array in mine]))
    with together(mesh.comm):
        if parts:
            whole = (np.concatenate(arrays, axis=-1) for arrays in zip(*(part for _, part in parts), strict=True))
            modes = _modes(cells.reference, count, float(length), float(diffusivity), *whole)
            shares = [modes[:, wanted] for wanted, _ in parts]
    space = fd.FunctionSpace(mesh, "CG", 1)
    functions = [fd.Function(space, name=f"mode {p}") for p in range(count)]
    column = np.zeros(len(internals.data_with_halos(functions[0])), dtype=int)
    column[cells.from_corners(internals.cell_nodes(space)).ravel()] = where.ravel()
    for function, values in zip(functions, mesh.comm.scatter(shares), strict=True):
        internals.set_data(function, values[column[: len(internals.data(function))]])
    return functions


def _modes(reference: Reference, count: int, length: float, diffusivity: float, *whole: Array) -> Array:
    """Return the modes as [mode, vertex], from arrays [..., cell] for the whole mesh."""
    vertices, points = whole[:2]
    low, size = points.min(axis=(1, 2)), np.ptp(points, axis=(1, 2)).max()
    points = (points - low[:, None, None]) / size
    order = np.lexsort(np.floor(points.mean(axis=1) * 2**24 + 0.318))  # the offset keeps regular meshes off the steps
    vertices, points, flat, jacobian, is_wall = (each[..., order] for each in (vertices, points, *whole[2:]))
    is_free = np.ones(vertices.max() + 1, dtype=bool)
    is_free[vertices[reference.face_corners][:, is_wall]] = False
    first_seen = np.sort(np.unique(vertices.T, return_index=True)[1])
    first_seen = first_seen[is_free[vertices.T.ravel()[first_seen]]]
    free = vertices.T.ravel()[first_seen]
    row = np.full(len(is_free), -1)
    row[free] = np.arange(len(free))

    pieces, piece = components(len(is_free), vertices[:-1].ravel(), vertices[1:].ravel())
    constants = pieces - len(np.unique(piece[~is_free]))
    if count > (most := len(free) - constants):
        raise ValueError(f"count={count}, but this mesh has only {most} modes. Ask for fewer, or refine the mesh.")
    _check_cost(len(free), count)
    masses = element_mass(reference, jacobian / size**2)
    stiffness = _assembled(element_stiffness(reference, flat / size), row[vertices], len(free))
    places = points.T.reshape(-1, len(points))[first_seen]
    mass = _assembled(masses, row[vertices], len(free))
    eigenvalues, vectors = lowest_eigenpairs(stiffness, mass, constants, count, places)
    weights = ((1 + eigenvalues * (length / size) ** 2) / (1 + eigenvalues[0] * (length / size) ** 2)) ** -1.5
    weights *= size * np.sqrt(4 * diffusivity * masses.sum() / (weights**2 @ eigenvalues))
    modes = np.zeros((count, len(is_free)))
    modes[:, free] = (vectors * weights).T
    return modes


def _check_cost(vertices: int, count: int) -> None:
    needed, seconds = cost(vertices, count)
    memory = machine_memory()
    what = f"count={count} modes on {vertices} vertices"
    cure = "Ask for fewer, and leave the smallest eddies to diffusion=."
    if needed > memory:
        raise MemoryError(f"{what} need {needed / 2**30:.3g} GiB, and there are {memory / 2**30:.3g} GiB. {cure}")
    if seconds > _LONG:
        warn_user(f"{what} may take {seconds / 60:.0f} minutes, on one rank. {cure}")


def _assembled(entries: Array, rows: Array, size: int) -> Sparse:
    """Assemble a sparse matrix from entries[corner, corner, cell]. Rows of -1 are left out."""
    first, second = (np.broadcast_to(index, entries.shape) for index in (rows[:, None], rows))
    kept = (first >= 0) & (second >= 0)
    return scipy.sparse.csc_matrix((entries[kept], (first[kept], second[kept])), (size, size))


def cost(size: int, count: int) -> tuple[float, float]:
    """Estimate the bytes and the seconds that `count` eigenpairs of a matrix with `size` rows take."""
    wanted = count + _SPARE
    if _is_dense(size, wanted):
        return 32.0 * size**2, 2.5e-10 * size**3
    return 24.0 * size * wanted, 4e-9 * size * wanted**2


def _is_dense(size: int, wanted: int) -> bool:
    return size <= max(_DENSE, 4 * wanted)


def lowest_eigenpairs(stiffness: Sparse, mass: Sparse, skipped: int, count: int, places: Array) -> tuple[Array, Array]:
    """Return the eigenvalues after the `skipped` lowest, and their vectors [row, pair] with unit mass.

    `places` is [row, axis], in [0, 1].
    """
    wanted = skipped + count + _SPARE
    while True:
        if is_dense := _is_dense(len(places), wanted):
            values, vectors = scipy.linalg.eigh(stiffness.toarray(), mass.toarray())
        else:
            values, vectors = _lanczos(stiffness, mass, wanted)
        values, vectors = values[skipped:], vectors[:, skipped:]
        starts = np.flatnonzero(np.diff(values, prepend=-np.inf, append=np.inf) > _EQUAL * np.r_[values, 0])
        starts = starts[: np.searchsorted(starts, count) + 1]
        end = starts[-1]
        if is_dense or end < len(values) and _below(stiffness, mass, values[end - 1 : end + 1].mean()) == skipped + end:
            break
        wanted += max(_SPARE, wanted // 2)
    for first, last in pairwise(starts):
        basis = vectors[:, first:last]
        rotation, upper = np.linalg.qr(basis.T @ (mass @ _waves(places, values[first] ** 0.5, basis.shape[1])))
        vectors[:, first:last] = basis @ (rotation * np.copysign(1, upper.diagonal()))
    return values[:count], vectors[:, :count]


def _lanczos(stiffness: Sparse, mass: Sparse, wanted: int) -> tuple[Array, Array]:
    shift = -1.0  # below the spectrum, and near its low end on a mesh of unit size
    inverse = linalg.LinearOperator(mass.shape, _factors(stiffness - shift * mass).solve, dtype=float)
    start = _scattered(mass.shape[0]) - 0.5
    basis = wanted + max(20, 3 * wanted // 5)  # ARPACK's own is longer, and keeping it orthogonal is most of the cost
    values, vectors = linalg.eigsh(stiffness, wanted, mass.tocsr(), shift, v0=start, ncv=basis, OPinv=inverse)
    return np.sort(values), vectors[:, np.argsort(values)]


def _below(stiffness: Sparse, mass: Sparse, value: float) -> int:
    """Count the eigenvalues below a value, by Sylvester's law of inertia.

    Lanczos can miss copies of a repeated one.
    """
    return int((_factors(stiffness - value * mass).U.diagonal() < 0).sum())


def _factors(matrix: Sparse) -> linalg.SuperLU:
    return linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _waves(places: Array, wavenumber: float, count: int) -> Array:
    """Return sums of plane waves [row, wave], in directions that share no symmetry of a mesh.

    Restarts rely on these very waves.
    """
    numbers = _scattered(5 * 3 * count).reshape(count, 3, 5).T
    vectors = numbers[: places.shape[1]] - 0.5
    vectors *= wavenumber * (0.75 + numbers[3] / 2) / np.linalg.norm(vectors, axis=0)
    return np.cos(np.tensordot(places, vectors, 1) + 2 * np.pi * numbers[4]).sum(axis=1)


def _scattered(count: int) -> Array:
    """Return a fixed sequence of pseudo-random numbers in [0, 1)."""
    return (np.random.Philox(key=0).random_raw(count) >> np.uint64(11)) * 2.0**-53
