"""The finite-element matrices of the stream function, in CG1."""

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..aliases import Array, Petsc, Sparse
from ..mesh.cells import Cells
from ..mesh.reference import Reference
from ..scheme.storage import Storage


def mass_matrix(storage: Storage) -> Sparse:
    """Return the matrix [vertex, component and slot] that integrates a state against each hat function."""
    cells = storage.cells
    entries = (cells.shares * cells.area)[None]
    if storage.degree:
        entries = np.vstack([entries, element_mass(cells.reference, cells.jacobian)])
    columns = storage.slots * np.arange(storage.components)[:, None, None] + np.arange(cells.count)
    rows, columns = (np.broadcast_to(index, entries.shape).ravel() for index in (cells.vertices, columns))
    shape = len(cells.vertex_numbers), storage.components * storage.slots
    return scipy.sparse.csr_matrix((entries.ravel(), (rows, columns)), shape)


def stiffness_matrix(cells: Cells, number: Array, owned_rows: int, screening: float) -> Petsc:
    """Return the matrix of -laplace + screening. `number` is the global row at each [corner, owned cell]."""
    entries = element_stiffness(cells.reference, cells.flat[..., : cells.owned])
    if screening:
        entries += screening * element_mass(cells.reference, cells.jacobian)[..., : cells.owned]
    rows, columns = (np.broadcast_to(i, entries.shape).astype(PETSc.IntType) for i in (number[:, None], number))
    matrix = PETSc.Mat().create(cells.comm)
    matrix.setSizes(((owned_rows, None),) * 2)
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows.ravel(), columns.ravel())  # negative indices, the outer walls, are skipped
    matrix.setValuesCOO(entries.ravel())
    plain = matrix.duplicate(copy=True)  # without the lists of entries
    matrix.destroy()
    return plain


def element_mass(reference: Reference, jacobian: Array) -> Array:
    """Return the cells' mass matrices, as [corner, corner, cell]."""
    return np.einsum("pw,pv,pc->wvc", reference.basis, reference.basis, reference.weight * reference.basis @ jacobian)


def element_derivative(reference: Reference, corners: Array) -> Array:
    """Return the integrals [k, j, cell] of basis function k times the x-derivative of basis function j."""
    heights = corners[1] - corners[1, :1]
    entries = np.zeros((len(heights), *heights.shape))
    for basis, gradients in zip(reference.basis, reference.gradients, strict=True):
        y_a, y_b = gradients.T @ heights
        along_a, along_b = gradients.T[:, :, None]
        entries += reference.weight * basis[:, None, None] * (y_b * along_a - y_a * along_b)
    return entries


def projection_matrix(storage: Storage, moments: Array, columns: Array, size: int) -> Sparse:
    """Return the matrix [component and owned cell, column] that projects something linear in psi on to q's space.

    `moments` are its integrals [against basis function k, for psi's corner j, cell], and `columns` [j, owned cell] says
    where psi has each corner. The column -1 is left out.
    """
    cells = storage.cells
    moments = moments[..., : cells.owned]
    entries = moments.sum(axis=0, keepdims=True) / cells.area[: cells.owned]
    if storage.degree:
        masses = element_mass(cells.reference, cells.jacobian)[..., : cells.owned]
        corners = np.linalg.solve(masses.transpose(2, 0, 1), moments.transpose(2, 0, 1)).transpose(1, 2, 0)
        entries = np.vstack([entries, corners - (cells.mass_shares[:, None, : cells.owned] * corners).sum(axis=0)])
    rows = np.arange(storage.components * cells.owned).reshape(storage.components, 1, cells.owned)
    rows, columns = (np.broadcast_to(index, entries.shape) for index in (rows, columns))
    is_kept = columns >= 0
    shape = storage.components * cells.owned, size
    return scipy.sparse.csr_matrix((entries[is_kept], (rows[is_kept], columns[is_kept])), shape)


def element_stiffness(reference: Reference, corners: Array) -> Array:
    """Return the cells' stiffness matrices [corner, corner, cell], from corners[axis, corner, cell]."""
    points = corners - corners[:, :1]
    entries = np.zeros((points.shape[1], *points.shape[1:]))
    for gradients in reference.gradients:
        (x_a, x_b), (y_a, y_b) = gradients.T @ points
        along_a, along_b = gradients.T[:, :, None]
        scale = reference.weight / (x_a * y_b - x_b * y_a)
        for derivative in (y_b * along_a - y_a * along_b, x_a * along_b - x_b * along_a):
            entries += derivative[:, None] * (scale * derivative)
    return entries
