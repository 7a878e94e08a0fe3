"""Face fluxes of a field that sum to zero round every cell, if the field is divergence-free."""

from functools import cache, partial

import firedrake as fd
import numpy as np

from ..aliases import Array, Expr
from ..mesh.cells import has_corner_nodes
from ..mesh.faces import NEGLIGIBLE, Faces
from ..parallel import anywhere, gather, refuse
from .curl import Curl
from .evaluator import Evaluator
from .expressions import SMOOTH_DEGREE, quadrature_degree, with_constants
from .tangent import TangentField

_ROUGH_DEGREE = 127
_CELL_DEGREE = 4


def relative_divergence(faces: Faces, flux: Array) -> float:
    """Return the largest sum round a cell over the largest flux, or 0 if rounding explains it."""
    largest = faces.largest(flux)
    divergence = faces.largest(faces.divergence(flux)) / largest if largest else 0.0
    # A flux is often a difference of a stream function that is larger by the number of cells across.
    across = sum(faces.cells.comm.allgather(faces.cells.owned)) ** 0.5
    return divergence if divergence > 4 * np.finfo(float).eps * (across + 16) else 0.0


class FieldFlux:
    """Calling it gives the flux of a vector field through each face, and its `relative_divergence`."""

    def __init__(self, evaluator: Evaluator, field: Expr, name: str, treatment: str) -> None:
        """Prepare a field's integrals over faces. `treatment` is the user's choice for a divergence."""
        self._evaluator = evaluator
        self._field = with_constants(field)
        self._integrator = cache(partial(evaluator.face_integrator, self._field))  # by degree
        self._name = name
        self.treatment = treatment
        self._degree = quadrature_degree(field)
        self._curl = Curl.find(evaluator.faces, field)
        self.watched = self._curl.psi if self._curl else field  # all that can change it
        is_on_surface = evaluator.cells.is_surface and not self._curl
        self._tangent = TangentField(evaluator, self._field, name) if is_on_surface else None
        self.removed = 0.0  # the share of the fluxes that was divergence, in the 2-norm
        self.rescaled = 0.0  # the share by which the flow through the open boundaries was changed to balance

    def __call__(self, sense: int = 0) -> tuple[Array, float]:
        """Return the face fluxes and their relative divergence. `sense` is as for DivergenceRemoval.removed."""
        faces = self._evaluator.faces
        self.removed = self.rescaled = 0.0
        if self._curl:
            flux = self._curl()
            given = flux[faces.boundary]
            if not anywhere(faces.cells.comm, (faces.closed_at_walls(flux, self._name)[faces.boundary] != given).any()):
                return flux, 0.0
        else:
            flux = faces.checked_flux(self._integrator(self._degree)(), self._name)
        if self._tangent:
            self._tangent.require_tangent()
        divergence = relative_divergence(faces, flux)
        if divergence and self.treatment == "remove":
            balanced = self._evaluator.balance.removed(flux, self._name, sense)
            given = flux[faces.boundary]
            self.rescaled = faces.largest(balanced[faces.boundary][given != 0] / given[given != 0] - 1)
            return self._replaced(flux, balanced)
        if divergence <= NEGLIGIBLE:
            return (self._evaluator.balance.nearest(flux) if divergence else flux), 0.0
        if self._tangent and self.treatment != "ignore":
            return self._on_surface(self._tangent, flux, divergence)
        if faces.cells.is_surface or self._degree < SMOOTH_DEGREE or self.treatment == "ignore":
            return flux, divergence
        # The quadrature's error must not pass for divergence, unless the true one is larger anyway.
        true = np.nan_to_num(self._evaluator.cell_integrals(fd.div(self._field), _CELL_DEGREE), posinf=0, neginf=0)
        error = faces.largest(faces.divergence(flux) - true)
        if error <= faces.largest(true):
            return flux, divergence
        # Either the field jumps, or it is too rough for the quadrature. Only the second gets better.
        flux = faces.checked_flux(self._integrator(_ROUGH_DEGREE)(), self._name)
        if faces.largest(faces.divergence(flux) - true) > error / 2:
            return flux, relative_divergence(faces, flux)
        if faces.largest(true) <= NEGLIGIBLE * faces.largest(flux):
            return self._evaluator.balance.nearest(flux), 0.0
        flux = self._evaluator.balance.nearest(flux, true)
        return flux, relative_divergence(faces, flux)

    def as_it_acts(self, flux: Array) -> Array:
        """Return the fluxes after any change that is not linear, and so must follow their interpolation in time."""
        return flux

    def as_given(self, highest_degree: int) -> Array:
        """Return the face fluxes without treating their divergence."""
        flux = self._evaluator.faces.checked_flux(self._integrator(min(self._degree, highest_degree))(), self._name)
        if self._tangent and self._evaluator.faces.largest(flux):
            self._tangent.require_tangent()
        return flux

    def _on_surface(self, tangent: TangentField, flux: Array, divergence: float) -> tuple[Array, float]:
        """Return a surface's fluxes and their divergence.

        Neither the creases between cells nor the quadrature's error must pass for divergence.
        """
        may_be_rough = self._degree >= SMOOTH_DEGREE
        if (divergence > tangent.explained and not may_be_rough) or not tangent.is_free_of_divergence():
            return flux, divergence
        if divergence > tangent.explained:
            flux = self._evaluator.faces.checked_flux(self._integrator(_ROUGH_DEGREE)(), self._name)
            if (finer := relative_divergence(self._evaluator.faces, flux)) > max(tangent.explained, divergence / 2):
                return flux, finer
        return self._replaced(flux, self._evaluator.balance.nearest(flux))

    def _replaced(self, flux: Array, balanced: Array) -> tuple[Array, float]:
        squares = [(self._evaluator.faces.outward(values) ** 2).sum() for values in (balanced - flux, flux)]
        self.removed = float(np.sqrt(np.divide(*gather(self._evaluator.cells.comm, squares).sum(axis=0))))
        return balanced, 0.0


class StreamFlux:
    """The face fluxes of a stream function's curl, which are its differences along the faces."""

    removed = rescaled = 0.0
    treatment = "keep"

    def __init__(self, evaluator: Evaluator, stream: Expr, name: str, crosses_walls: bool = False) -> None:
        self._crosses_walls = crosses_walls
        self._faces = evaluator.faces
        self._stream = with_constants(stream)
        self._name = name
        self.watched = stream
        self._sample = evaluator.corner_sampler(self._stream)
        self._balance = evaluator.balance

    def as_it_acts(self, flux: Array) -> Array:
        return flux

    def __call__(self, sense: int = 0) -> tuple[Array, float]:
        faces = self._faces
        comm = self._faces.cells.comm
        start = self._sample()
        end = np.roll(start, -1, axis=0)
        flux = faces.checked_flux(end - start, self._name)
        if not has_corner_nodes(self._stream) or self._stream.ufl_element() not in fd.H1:
            (inner, _), (_, outer) = faces.sides(start), faces.sides(end)
            jumps = (faces.outer >= 0) & ~faces.is_seam & (np.abs(inner - outer) > 1e-6 * faces.largest(inner))
            cure = "Its derivatives are needed, so it must be continuous: project it into CG1."
            refuse(comm, faces.complaint(np.flatnonzero(jumps), f"{self._name} jumps at {{}}. {cure}"))
        if self._crosses_walls:
            return flux, 0.0
        message = f"{self._name} flows through the wall at {{}}. Make its stream function constant along each wall."
        refuse(comm, faces.complaint(faces.boundary[flux[faces.boundary] != 0], message))
        return (self._balance.nearest(flux) if relative_divergence(faces, flux) else flux), 0.0
