"""All that a stage is made of. The kernels, the NumPy oracle and the proof read the same object."""

from typing import NamedTuple

import numpy as np

from ..aliases import Array
from ..bounds import Keeps
from ..fields.boundary import Inflow
from ..fields.eddies.modes import EddyModes
from ..fields.releases.schedule import Releases
from ..fields.terms.flux import Flux
from ..fields.terms.reactions import Reactions
from ..fields.terms.source import Source
from ..mesh.cells import Cells
from ..mesh.faces import Faces
from .fluxes import NumericalFlux
from .laws import Law
from .limiters.limiter import Limiter
from .stencil import Stencil
from .storage import Storage
from .terms.diffusion import Diffusion


class Volumes(NamedTuple):
    """The cells' volumes through one step, in which they are linear in time."""

    start: Array
    change: Array | None = None

    def at(self, elapsed: float) -> Array:
        """Once that share of the step has passed."""
        return self.start if self.change is None else self.start + elapsed * self.change

    @property
    def least(self) -> Array:
        return self.start if self.change is None else self.start + np.minimum(self.change, 0)


class Discretisation:
    """A law on a mesh, with its present data. Arrays are replaced when they change, never changed in place."""

    law: Law
    numerical_flux: NumericalFlux
    limiter: Limiter
    cells: Cells
    faces: Faces
    stencil: Stencil
    storage: Storage
    flux: Flux  # H, by drift and noise
    face_data: Array  # the law's
    sources: dict[int, Source]  # by variable, of those that have one in themselves alone
    reactions: Reactions | None
    diffusions: dict[int, Diffusion]  # by variable; several may share one
    eddies: list[EddyModes]
    releases: Releases | None
    inflows: list[Inflow]  # by variable; several may share one
    ghost_values: Array  # [variable, component, ghost], or NaN for a ghost that copies its cell
    volumes: Volumes
    flow_keeps: Keeps  # whatever the law and the sources do
    has_own_drift: bool  # whether each member has one, which is solved for before every stage
    has_sources: bool  # or reactions
    changes_volume: bool
    ignores_divergence: bool

    @property
    def counts_inflow(self) -> bool:
        """Whether a face's part in the CFL number is its greatest speed in either direction, and not only outward."""
        is_plain = self.numerical_flux.is_upwind and self.flux.keeps == Keeps.RANGE
        return self.limiter.counts_inflow and not is_plain

    @property
    def counts_convergence(self) -> bool:
        """Without its divergence, a flow that converges takes more from a cell's own mean."""
        return self.ignores_divergence and self.flux.keeps != Keeps.RANGE

    @property
    def centres_noise(self) -> bool:
        """Whether a face takes the upwind trace only as far as the drift, or stability, needs it."""
        return not self.limiter.has_maximum_principle and bool(self.flux.modes or self.eddies)

    def courant_factors(self) -> Array:
        """[face]: its Courant number for a unit flux, in the lesser cell. On the boundary it is as if infinite."""
        factors = 1 / np.minimum(*self.volumes.start[self.faces.cells_beside])
        factors[self.faces.boundary] = 1e300
        return factors

    def fill_ghosts(self, state: Array) -> None:
        """In NumPy, once the halo is filled."""
        given = self.ghost_values[..., None]
        ghosts = state[..., self.cells.count : self.stencil.slots, :]
        ghosts[:] = np.where(np.isnan(given), state[..., self.stencil.ghost_cell, :], given)
