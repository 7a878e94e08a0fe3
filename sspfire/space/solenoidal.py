"""Face fluxes of a field that sum to zero round every cell, if the field is divergence-free."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..checks import Array
from ..parallel import refuse
from . import internals
from .cells import discontinuous_family, has_corner_nodes
from .expressions import SMOOTH_DEGREE, quadrature_degree, with_constants
from .faces import NEGLIGIBLE, Faces

_ROUGH_DEGREE = 127
_SHIFT = 1e-10  # makes the Laplacian of a closed domain invertible; repeating the correction undoes it


def relative_divergence(faces: Faces, flux: Array) -> float:
    """The largest sum round a cell over the largest flux, or 0 if rounding explains it."""
    largest = faces.largest(flux)
    divergence = faces.largest(faces.divergence(flux)) / largest if largest else 0.0
    # A flux is often a difference of a stream function that is larger by the number of cells across.
    across = sum(faces.cells.comm.allgather(faces.cells.owned)) ** 0.5
    return divergence if divergence > 4 * np.finfo(float).eps * (across + 16) else 0.0


class FieldFlux:
    """Calling it gives the flux of a vector field through each face, and its `relative_divergence`."""

    def __init__(self, faces: Faces, field: Any, name: str) -> None:
        self._faces, self._field, self._name = faces, with_constants(field), name
        self._degree = quadrature_degree(field)
        self._integrate = faces.integrator(self._field, self._degree)

    def __call__(self) -> tuple[Array, float]:
        faces = self._faces
        flux = faces.checked_flux(self._integrate(), self._name)
        divergence = relative_divergence(faces, flux)
        if divergence > NEGLIGIBLE:
            if self._degree < SMOOTH_DEGREE or self._diverges_in_cells(flux):
                return flux, divergence
            # Either the field jumps, or it is too rough for the quadrature. Only the second gets better.
            flux = faces.checked_flux(self._integrate_finely(), self._name)
            finer = relative_divergence(faces, flux)
            if finer > divergence / 2:
                return flux, finer
            divergence = finer
        return (_without_divergence(faces, flux) if divergence else flux), 0.0

    @cached_property
    def _integrate_finely(self) -> Any:
        return self._faces.integrator(self._field, _ROUGH_DEGREE)

    def _diverges_in_cells(self, flux: Array) -> bool:
        faces, mesh = self._faces, self._faces.cells.mesh
        space = fd.FunctionSpace(mesh, discontinuous_family(mesh), 0)
        sources = internals.data(fd.assemble(abs(fd.div(self._field)) * fd.TestFunction(space) * fd.dx(degree=2)))
        return faces.largest(np.nan_to_num(sources)) > NEGLIGIBLE * faces.largest(flux)


class StreamFlux:
    """As FieldFlux for the curl of a stream function, whose flux through a face is its difference along the face."""

    def __init__(self, faces: Faces, stream: Any, name: str, has_time: bool) -> None:
        self._faces, self._stream, self._name = faces, with_constants(stream), name
        self._sample = faces.cells.corner_sampler(self._stream, is_repeated=has_time)

    def __call__(self) -> tuple[Array, float]:
        faces, comm = self._faces, self._faces.cells.comm
        start = self._sample()
        end = np.roll(start, -1, axis=0)
        flux = faces.checked_flux(end - start, self._name)
        if not has_corner_nodes(self._stream) or self._stream.ufl_element() not in fd.H1:
            (inner, _), (_, outer) = faces.sides(start), faces.sides(end)
            jumps = (faces.outer >= 0) & ~faces.is_seam & (np.abs(inner - outer) > 1e-6 * faces.largest(inner))
            cure = "A stream function must be continuous: project it into CG1."
            refuse(comm, faces.complaint(np.flatnonzero(jumps), f"{self._name} jumps at {{}}. {cure}"))
        message = f"{self._name} flows through the wall at {{}}. Make its stream function constant along each wall."
        refuse(comm, faces.complaint(faces.boundary[flux[faces.boundary] != 0], message))
        return (_without_divergence(faces, flux) if relative_divergence(faces, flux) else flux), 0.0


def _without_divergence(faces: Faces, flux: Array) -> Array:
    """The nearest fluxes that sum to zero round every cell and cross no wall."""
    cells = faces.cells
    can_change = ((faces.outer >= 0) | (flux != 0)).astype(float)
    neighbour = cells.neighbour[:, : cells.owned]
    face, cell = np.nonzero(neighbour >= 0)
    rows = np.concatenate([cell, np.arange(cells.owned)])
    columns = np.concatenate([cells.numbers[neighbour[face, cell]], cells.numbers[: cells.owned]])
    values = np.concatenate([-np.ones(len(cell)), can_change[faces.of_cell].sum(axis=0) + _SHIFT])
    total = sum(cells.comm.allgather(cells.owned))
    local = scipy.sparse.csr_matrix((values, (rows, columns)), shape=(cells.owned, total))
    csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
    laplacian = PETSc.Mat().createAIJ(((cells.owned, total),) * 2, csr=csr, comm=cells.comm)
    factors = PETSc.PC().create(cells.comm)
    factors.setOperators(laplacian)
    factors.setType("lu")
    factors.setFactorSolverType("mumps")
    potential, divergence = laplacian.createVecs()
    for _ in range(4):
        divergence.array[:] = faces.divergence(flux)
        factors.apply(divergence, potential)
        inner, outer = faces.sides(np.tile(potential.array_r, (cells.corners, 1)))
        outer[faces.boundary] = 0
        flux = flux - can_change * (inner - outer)
    for petsc_object in (factors, laplacian, potential, divergence):
        petsc_object.destroy()
    return flux
