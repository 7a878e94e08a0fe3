"""Bound the frequencies of a vortical flow's own waves, which its velocity does not show.

A flow at rest has no CFL limit, yet a long step would let its waves grow. Each bound comes from the energy of the
linearised equations:

- a potential vorticity Q carries Rossby waves of at most half its range, and at most |grad Q| K / (K^2 + screening);
- a coupling with the speed c carries waves of at most sqrt(c |grad origin|), which for buoyancy is the frequency N.
"""

from collections.abc import Sequence

import numpy as np

from ....aliases import Array, Numbers
from ....inversion.stream_function import StreamFunction
from ....parallel import extent, gather
from ....systems.system import Coupling
from .terms import CouplingFields, LayerTerms


class Waves:
    """Gives the greatest frequency in each member."""

    def __init__(
        self, psi: StreamFunction, couplings: Sequence[Coupling], fields: CouplingFields, terms: LayerTerms
    ) -> None:
        self._psi, self._couplings, self._fields, self._terms = psi, couplings, fields, terms
        self._faces = faces = psi.unknowns.faces
        self._comm = comm = faces.cells.comm
        self._inverse_distances = 2 * faces.sizes / faces.cells.area[faces.cells_beside].sum(axis=0)
        self._steepest = faces.largest(self._inverse_distances)
        low, high = extent(comm, faces.cells.points, (1, 2))
        has_walls = psi.unknowns.has_walls.any() or faces.cells.is_surface
        longest_wave = 2 * np.linalg.norm(high - low) if has_walls else (high - low).max()
        screening = psi.modes.screenings.min()
        wavenumber = max(2 * np.pi / longest_wave, screening**0.5)
        self._reach = wavenumber / (wavenumber**2 + screening)  # the frequency for a unit gradient
        self._background: Array | None = None  # the state for which `_of_background` was found

    def frequencies(self, state: Array, ranges: Array, parameters: Array, harmless: Numbers) -> Array:
        """Return a bound for each member, or 0 where even a rough one is below `harmless`. The halo must be filled.

        `ranges` is [low or high, variable, member]. The rough bound takes the steepest slope that those allow, and so
        needs no pass through the cells.
        """
        members = parameters.shape[1]
        steady = self._background_frequency() + self._terms.frequencies(parameters, self._reach)
        spans = [np.ptp(ranges[:, each.origin], axis=0) for each in self._couplings]
        with np.errstate(invalid="ignore"):
            rough = steady + self._of_couplings([(span, span * self._steepest) for span in spans])
        matters = ~(rough <= harmless)
        if not matters.any():
            return np.zeros(members)
        sharp = steady + self._of_couplings([self._variation(state, members, each.origin) for each in self._couplings])
        return np.where(matters, sharp, 0)

    def _of_couplings(self, variations: Sequence[tuple[Array, Array]]) -> Numbers:
        """Return the couplings' frequencies, given the span and the steepest slope of each one's origin."""
        total: Numbers = 0.0
        for coupling, speed, (span, slope) in zip(self._couplings, self._fields.speeds, variations, strict=True):
            total = total + np.sqrt(speed * slope)
            if coupling.carries_difference:
                total = total + self._rossby(span, slope)
        return total

    def _background_frequency(self) -> float:
        if (state := self._psi.background_state) is not self._background:
            found = [self._rossby(*self._variation(state, 1, layer)) for layer in range(state.shape[1])]
            self._background, self._of_background = state, float(np.max(found))
        return self._of_background

    def _rossby(self, span: Array, slope: Array) -> Array:
        return np.minimum(span / 2, slope * self._reach)

    def _variation(self, state: Array, members: int, v: int) -> tuple[Array, Array]:
        """Return the span of a variable's means in each member, and its steepest slope between two cells."""
        found = []
        for means in state[:, v, 0, : self._faces.cells.count]:  # block by block, which stays in the cache
            inner, outer = (means.take(cells, axis=0) for cells in self._faces.cells_beside)
            slopes = np.abs(inner - outer) * self._inverse_distances[:, None]
            ends = means.max(axis=0, initial=-np.inf), -means.min(axis=0, initial=np.inf)
            found.append([*ends, slopes.max(axis=0, initial=0)])
        high, minus_low, slope = gather(self._comm, np.hstack(found)[:, :members]).max(axis=0)
        return high + minus_low, slope
