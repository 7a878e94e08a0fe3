"""One Eddies on one mesh. Its fluxes are the circulation of a potential, so they have no divergence."""

from functools import lru_cache

import numpy as np
import ufl
from scipy.sparse import diags

from ...aliases import Array
from ...host import machine_memory
from ...mesh.points import periods
from ...parallel import extent, gather, refuse
from ..evaluator import Evaluator
from ..inputs import EditWatcher, TrackedData
from ..series.records import between
from ..terms.coefficients import Diffusivity
from ..terms.tide import Tide
from .circulation import Circulation
from .coast import taper
from .eddies import EddyParameters
from .lattice import bumps
from .vertices import Vertices

_UNRESOLVED, _MUCH_LOST = 0.25, 0.8  # shares of the diffusivity that the best cell resolves, and the mesh
_BYTES = 96  # the memory for one member's increment of one mode, while it is drawn


class EddyModes(TrackedData):
    """The modes of one Eddies.

    The potential is amplitude[slot] * bumps[slot, mode] @ increments, and holds for a whole step. Each vertex has a
    slot for each of the potential's components.
    """

    def __init__(
        self, evaluator: Evaluator, stirring: EddyParameters, tide: Tide | None, first: int, members: int
    ) -> None:
        """Lay out the modes. `first` is the number of the first among the equation's, and `members` are this rank's."""
        self.stirring = stirring
        diffusivity, length, is_filled = stirring
        self._cells = cells = evaluator.cells
        self._timeline = evaluator.timeline
        self._length = length
        self._tide = tide
        self.vertices = Vertices(evaluator.faces)
        self.circulation = Circulation(evaluator.faces, self.vertices)
        repeats = periods(cells.mesh)[:, : len(self.vertices.places)]
        self.bumps = self.circulation.spread(
            bumps(cells.comm, self.vertices.places, repeats[repeats.any(axis=1)], length)
        )
        self.count = self.bumps.shape[1]
        self._columns = slice(first, first + self.count)
        self._require_memory(members)
        self._check_resolution(evaluator)
        self._taper = taper(self.vertices, self.vertices.on_boundary, length)
        if evaluator.faces.largest(self._taper) < 1:
            evaluator.concerns["narrow eddies"] = (
                f"Eddies fade within their length, {length:g}, of a boundary, and the whole mesh is as near as that, "
                f"so {'diffusion does most of the mixing' if is_filled else 'they do not have the given diffusivity'}. "
                "Give a shorter length."
            )
        self._diffusivity = Diffusivity(evaluator, diffusivity, ufl.as_ufl(1), "The diffusivity of Eddies")
        self._at_record = lru_cache(3)(self._depth_at_record)
        self._depth = self._safe_depth(cells.volume / cells.area if cells.has_weight else np.ones(cells.count))
        self._middle = 0.0
        self.follows_time = self._diffusivity.has_time or bool(tide)
        self._track(cells.comm, [EditWatcher(diffusivity, evaluator.time)])
        self.hold()

    def enter(self, start: float, end: float) -> None:
        self._middle = (start + end) / 2
        if self._tide:
            self._depth = np.minimum(*(self._depth_at(self._tide, t) for t in (start, end)))
        if self._diffusivity.has_time:
            self.catch_up()
        elif self._tide:
            self._set_amplitude()

    def increments(self, dS: Array, parameters: Array) -> Array:
        """Return its own increments [member, mode] among the equation's, scaled for each member's diffusivity."""
        return dS[:, self._columns] * np.sqrt(self.gains(parameters))[:, None]

    def gains(self, parameters: Array) -> Array:
        if not self._diffusivity.has_time:
            return self._diffusivity.gains(parameters)
        with self._timeline.visiting(self._middle):
            return self._diffusivity.gains(parameters)

    def diffusivities(self, parameters: Array) -> Array:
        """Return the diffusivity in each owned cell before any fading, for the strongest of some members."""
        return self.gains(parameters).max() * self._diffusivity.tensor[0, 0, : self._cells.owned]

    def streams(self, dS: Array, parameters: Array) -> Array:
        """Return the potential of a step, as [slot, member]."""
        return self.amplitude[:, None] * (self.bumps @ self.increments(dS, parameters).T)

    def fluxes(self, dS: Array, parameters: Array) -> Array:
        """Return the face fluxes of a step, as [member, face]. kernels/c/eddies.c is the compiled twin."""
        return self.circulation(self.streams(dS, parameters)).T

    def sums(self, power: int, parameters: Array) -> Array:
        """Return for each face the sum over the modes of that power of the flux's size, for the strongest of some
        members.
        """
        sizes = abs(self.circulation.of_modes(diags(self.amplitude) @ self.bumps)).power(power)
        return self.gains(parameters).max() ** (power / 2) * (sizes @ np.ones(self.count))

    def _update(self, stale: list[bool]) -> None:
        with self._timeline.visiting(self._middle):
            self._diffusivity.refresh(time_moved=True, look_for_edits=True)
            self._diffusivity.take_parameters()
        around = self._diffusivity.tensor[0, 0][self.vertices.around]
        self._roots = np.sqrt((around.min(axis=0) + around.max(axis=0)) / 2)
        self._set_amplitude()

    def _set_amplitude(self) -> None:
        self.amplitude = np.tile(self._roots * self._depth, self.circulation.components)

    def _depth_at(self, tide: Tide, t: float) -> Array:
        start, end = tide.interval(t)
        share = (self._timeline.clamped(t) - start) / (end - start)
        return between(self._at_record(start), self._at_record(end), share) if share else self._at_record(start)

    def _depth_at_record(self, t: float) -> Array:
        assert self._tide
        volumes = self._tide.at_record(t)
        is_wet = (volumes > self._tide.film)[self.vertices.around].all(axis=0)
        return self._safe_depth(volumes / self._cells.volume) * is_wet

    def _safe_depth(self, depths: Array) -> Array:
        """Return the depth at each vertex by which the stream function is scaled.

        It grows slowly from the shallows, or a steep bed would make a fast current.
        """
        least = depths[self.vertices.around].min(axis=0)
        shallowest = extent(self._cells.comm, least)[0]
        heights = self._length * (1 + np.log(least / shallowest))
        return least * np.exp((self.vertices.envelope(heights) - heights) / self._length) * self._taper

    def _require_memory(self, members: int) -> None:
        needed, memory = _BYTES * self.count * members, machine_memory()
        complaint = (
            f"Eddies of length {self._length:g} have {self.count} modes, for which {members} members need "
            f"{needed / 2**30:.3g} GiB of memory on a machine that has {memory / 2**30:.3g} GiB. "
            "Give a longer length, or use fewer members."
        )
        refuse(self._cells.comm, complaint if needed > memory else None, MemoryError)

    def _check_resolution(self, evaluator: Evaluator) -> None:
        cells = self._cells
        circulation, is_stirred, of_cell = self.circulation, self.vertices.is_stirred, evaluator.faces.of_cell
        by_face = circulation.of_modes(self.bumps).power(2) @ np.ones(self.count) / (2 * circulation.sizes**2)
        shares = by_face[of_cell].mean(axis=0, where=is_stirred[of_cell])
        areas = cells.area[: cells.owned]
        resolved, area, edges, count = gather(
            cells.comm, [shares @ areas, areas.sum(), circulation.widths[is_stirred].sum(), is_stirred.sum()]
        ).sum(axis=0)
        cure = f"Give a length of two cells or more, which is about {2 * edges / count:.2g}, or refine the mesh."
        if evaluator.faces.largest(shares) < _UNRESOLVED:
            raise ValueError(f"The mesh cannot resolve Eddies of length {self._length:g} at all. {cure}")
        if resolved < _MUCH_LOST * area:
            evaluator.concerns["coarse eddies"] = (
                f"The mesh resolves only {resolved / area:.0%} of the diffusivity of Eddies of length "
                f"{self._length:g}, on average over its area. {cure}"
            )
