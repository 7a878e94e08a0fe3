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
