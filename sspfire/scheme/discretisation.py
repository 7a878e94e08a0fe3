"""What a stage is made of: a Discretisation, which never changes, and the numbers that one step or stage reads."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..aliases import Array
from ..bounds import Keeps
from ..fields.eddies.modes import EddyModes
from ..fields.releases.schedule import Releases
from ..fields.terms.flux import Flux
from ..fields.terms.reactions import Reactions
from ..fields.terms.source import Source
from ..mesh.cells import Cells
from ..mesh.faces import Faces
from ..systems.system import System
from .fluxes import NumericalFlux
from .invariants import Invariants
from .limiters.limiter import Limiter
from .stencil import Stencil
from .storage import Storage
from .terms.diffusion import Diffusion
from .terms.vertical import VerticalExchange

# A balance system's data by name. Each is [start or end of the step, place, member], and an axis along which it does
# not change has the length 1.
LinearFields = Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Discretisation:
    """A system on a mesh, with its limiter and its terms. The kernels, the NumPy stages and the proof all read this."""

    system: System
    limiter: Limiter
    cells: Cells
    faces: Faces
    stencil: Stencil
    storage: Storage
    sources: dict[int, Source]  # by variable, for those whose source depends on that variable alone
    reactions: Reactions | None
    diffusions: dict[int, Diffusion]  # by variable. Several may share one.
    eddies: list[EddyModes]
    releases: Releases | None
    vertical: VerticalExchange | None  # the implicit terms, which follow each stage
    listed_modes: int  # the noise modes that the user has listed. Those of the eddies follow them.
    # A balance system has none of the rest, since it finds its fluxes itself.
    flux: Flux | None  # H, which the drift and the noise carry
    numerical_flux: NumericalFlux
    has_own_drift: bool  # whether each member has its own drift, which is solved for before every stage
    changes_volume: bool
    ignores_divergence: bool
    centres_noise: bool  # whether a face takes the upwind trace only as far as the drift, or stability, needs it

    @property
    def flux_modes(self) -> int:
        """The number of listed modes that move q. Those of the sources follow them."""
        return self.flux.modes if self.flux else self.listed_modes

    @property
    def limits_stages(self) -> bool:
        """Whether each stage value's offsets are limited. Constraints need that even without a slope limiter."""
        return self.limiter.acts_on_stages or bool(self.storage.degree and self.system.constraint_names)

    def courant_factors(self, volumes: Array) -> Array:
        """Return each face's Courant number for a unit flux, in its lesser cell. On the boundary it is huge."""
        factors = 1 / np.minimum(*volumes[self.faces.cells_beside])
        factors[self.faces.boundary] = 1e300
        return factors

    def fill_ghosts(self, state: Array, ghost_values: Array) -> None:
        """Fill the slots behind the boundary, once the halo is filled."""
        given = ghost_values[..., None]
        ghosts = state[..., self.cells.count : self.stencil.slots, :]
        ghosts[:] = np.where(np.isnan(given), state[..., self.stencil.ghost_cell, :], given)


class Volumes(NamedTuple):
    """The cells' volumes through one step, in which they are linear in time."""

    start: Array
    change: Array | None = None

    def at(self, elapsed: float) -> Array:
        """Return the volumes once that share of the step has passed."""
        return self.start if self.change is None else self.start + elapsed * self.change

    @property
    def least(self) -> Array:
        return self.start if self.change is None else self.start + np.minimum(self.change, 0)


class FlowData(NamedTuple):
    """The part of a stage's data that comes from the flow and from the boundary."""

    volumes: Volumes
    boundary_ranges: Array  # [low or high, variable, 1]: the values that can enter, if they are alike for all members
    is_crossed: bool  # whether any flux passes the boundary
    is_open: bool  # whether mass can come or go, in that way or another
    keeps: Keeps = Keeps.RANGE  # what the flow keeps, whatever the system and the sources do
    face_fluxes: Sequence[Array] = ()  # for each term of the flux
    face_data: Sequence[Array] = ()  # those of a conservation system, or the field of each coupling
    translations: Sequence[Array] = ()  # the face fluxes of a unit speed in each direction of a Translation
    face_fields: Array = np.empty((0, 0))  # [field, face]: those in a hyperbolic system's flux
    ghost_values: Array = np.empty((0, 0, 0))  # [variable, component, ghost], or NaN for a ghost that copies its cell
    counts_inflow: bool = False  # whether a face's CFL number takes its greatest speed either way, and not only outward
    counts_convergence: bool = False  # If the divergence is ignored, convergence takes more from a cell's own mean.


class StageData(NamedTuple):
    """The numbers that a stage reads, as far as they are alike for all members. No array in it is ever changed."""

    flow: FlowData
    keeps: Sequence[Keeps]  # by variable
    invariants: Mapping[int, Invariants]  # of the variables that have a source, react or are released
    source_gains: Sequence[float]  # by term, as are the next three
    source_coefficients: Sequence[Array]
    reaction_gains: Sequence[float]
    reaction_coefficients: Sequence[Array]
    diffusion_tables: Sequence[Array]  # those of each distinct Diffusion in turn
    diffusion_rates: Mapping[int, Array]  # by variable
    release_tables: Sequence[Array]
    eddy_amplitudes: Sequence[Array]


class StepData(NamedTuple):
    """The numbers that hold for a whole step and differ between its members, for a system that measures its CFL."""

    fields: LinearFields
    entering: Array  # [low or high, variable, member]: the values that can enter through the boundary or a source
    frequency: Array  # [member]: that of the fastest oscillation which the system's own sources make
    # If the fields follow the state, this gives them anew for a substep: from the step's fields, the state, the indices
    # of its members, and for each the shares of the step at which the substep starts and ends.
    for_substep: Callable[[LinearFields, Array, Array, Array], LinearFields] | None = None
