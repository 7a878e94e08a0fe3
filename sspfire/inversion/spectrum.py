"""The lowest eigenpairs of a finite-element Laplacian, in a basis that the geometry fixes."""

from itertools import pairwise

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from ..aliases import Array, Sparse

_EQUAL = 1e-6  # eigenvalues closer than this share are one, since rounding would mix their vectors
_DENSE = 400  # rows
_SPARE = 12  # further eigenpairs, to see where the last set of equal ones ends. A square torus has sets of eight.


def cost(size: int, count: int) -> tuple[float, float]:
    """Roughly, the bytes and the seconds that so many eigenpairs of so many rows take."""
    wanted = count + _SPARE
    return (
        (32.0 * size**2, 2.5e-10 * size**3)
        if _is_dense(size, wanted)
        else (24.0 * size * wanted, 4e-9 * size * wanted**2)
    )


def _is_dense(size: int, wanted: int) -> bool:
    return size <= max(_DENSE, 4 * wanted)


def lowest_eigenpairs(stiffness: Sparse, mass: Sparse, skipped: int, count: int, places: Array) -> tuple[Array, Array]:
    """Eigenvalues, and [row, pair] with unit mass, after the `skipped` lowest. `places` is [row, axis], in [0, 1]."""
    size, wanted = len(places), skipped + count + _SPARE
    while True:
        is_dense = _is_dense(size, wanted)
        if is_dense:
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
    inverse = scipy.sparse.linalg.LinearOperator(mass.shape, _factors(stiffness - shift * mass).solve, dtype=float)
    start = _scattered(mass.shape[0]) - 0.5
    basis = wanted + max(20, 3 * wanted // 5)  # ARPACK's own is longer, and keeping it orthogonal is most of the cost
    values, vectors = scipy.sparse.linalg.eigsh(
        stiffness, wanted, mass.tocsr(), shift, v0=start, ncv=basis, OPinv=inverse
    )
    return np.sort(values), vectors[:, np.argsort(values)]


def _below(stiffness: Sparse, mass: Sparse, value: float) -> int:
    """How many eigenvalues there are, by Sylvester's law of inertia. Lanczos can miss copies of a repeated one."""
    return int((_factors(stiffness - value * mass).U.diagonal() < 0).sum())


def _factors(matrix: Sparse) -> scipy.sparse.linalg.SuperLU:
    return scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _waves(places: Array, wavenumber: float, count: int) -> Array:
    """[row, wave], in directions that share no symmetry of a mesh. Restarts rely on these very ones."""
    numbers = _scattered(5 * 3 * count).reshape(count, 3, 5).T
    vectors = numbers[: places.shape[1]] - 0.5
    vectors *= wavenumber * (0.75 + numbers[3] / 2) / np.linalg.norm(vectors, axis=0)
    return np.cos(np.tensordot(places, vectors, 1) + 2 * np.pi * numbers[4]).sum(axis=1)


def _scattered(count: int) -> Array:
    """Numbers in [0, 1) without a pattern."""
    return (np.random.Philox(key=0).random_raw(count) >> np.uint64(11)) * 2.0**-53
