"""Diffusion that converges on crooked cells and keeps the range. diffusion.h is the compiled twin.

Through each face goes a two-point flux, and a correction along the face that is clipped to the room of its two cells.
DG1's means diffuse in the same way, and its slopes relax to those of the means. docs/schemes.md has the formulas.
"""

import numpy as np

from ...aliases import Array
from ...arrays import mix
from ...fields.boundary import BoundaryValues
from ...fields.terms.coefficients import Diffusivity
from ...mesh.cells import Cells, outward_normals
from ...parallel import anywhere
from ..limiters.limiter import corner_ranges
from ..stencil import Stencil, least_squares
from .reach import reach_along_faces, reach_in_solids

_CLIP = 2.0  # The clip is this times a face's conductance, unless a linear field needs more
_WIDEST = 8.0  # The clip is at most this times as wide as such a field needs.
_SQUARE = 1e-11  # a face whose correction is smaller than this share of its flux has none
_FULLY_ASKEW = 0.01  # below this share the clip narrows, so that a nearly square mesh keeps its safe step


class Diffusion:
    """The diffusion of one or more variables.

    `tables` holds arrays [..., cell] for a unit gain, by their names in C. Each is replaced when it changes.
    """

    is_too_skew = False  # whether the clip is too narrow for some face

    def __init__(
        self,
        stencil: Stencil,
        diffusivity: Diffusivity,
        fixed: BoundaryValues,
        degree: int,
        has_tensor: bool,
        has_fixed: bool,
    ) -> None:
        """Make the tables.

        `has_tensor` and `has_fixed` are said of all variables together, so that each has the same tables.
        """
        self._has_tensor = has_tensor
        self.stencil = stencil
        self.diffusivity = diffusivity
        self.fixed = fixed
        self._degree = degree
        cells = stencil.cells
        self._normals = outward_normals(cells.reference, stencil.corner_points)
        self._beyond = np.where(stencil.is_boundary, 0, -stencil.vectors_across(stencil.midpoints))  # to the neighbour
        self._beside = np.where(stencil.is_boundary, np.arange(cells.count), cells.neighbour)
        self._conducts = ~stencil.is_boundary | fixed.is_given
        self._steps = steps = stencil.midpoints + self._beyond
        crossed = steps * np.roll(self._normals, 1, axis=0) - np.roll(steps, 1, axis=0) * self._normals
        askew = np.abs(crossed).max(axis=0) / _dot(steps, self._normals)
        is_askew = ((askew > _SQUARE) & self._conducts)[:, : cells.owned].any()
        self.is_corrected = cells.dimension > 1 and (has_tensor or anywhere(cells.comm, is_askew))
        self.has_fixed = has_fixed
        self._reach = np.empty(0)  # It is known beforehand where a correction can only run along an edge of the plane.
        if self.is_corrected and (cells.dimension == 2 or (cells.is_layered and not has_tensor)):
            self._reach = reach_along_faces(stencil, fixed.is_given)
        self.tables: dict[str, Array] = {}
        self._tensor = np.empty(0)
        self._depths: Array | None = None
        self.update(new_values=True)

    def update(self, new_values: bool) -> None:
        if self.diffusivity.tensor is not self._tensor:
            self._tensor = self.diffusivity.tensor
            self._conduct(self._tensor)
        if new_values and self.has_fixed:
            values = np.zeros(self._conducts.shape)
            values[self.fixed.is_given] = self.fixed.means
            self.tables |= {"IS_FIXED": self.fixed.is_given, "FIXED_VALUE": values}

    def set_depths(self, volumes: Array, is_wet: Array) -> None:
        """Weigh the fluxes with a depth that changes, which the diffusivity does not hold.

        Nothing diffuses through a dry cell.
        """
        cells = self.stencil.cells
        self._depths = volumes / cells.volume
        shallowness = np.where(is_wet, 1 / self._depths, np.inf)
        self.tables["DEPTH"] = 2 / (shallowness + shallowness[self._beside])
        self._find_rates()

    def inflows(self, means: Array, is_known: Array | None = None) -> tuple[Array, Array]:
        """Return what enters through each [face, owned cell], and the range [low or high, owned cell] that this keeps.

        Near a cell whose mean is not known, the flux has no correction.
        """
        owned = self.stencil.cells.owned
        mean = means[: self.stencil.cells.count]
        other = self._others(means)
        flux = self.tables["CONDUCTANCE"] * (other - mean)
        near = np.where(self._conducts, other, mean)
        low, high = near.min(axis=0), near.max(axis=0)
        if self.is_corrected:
            around = corner_ranges(self.stencil, means, len(mean))
            low, high = np.minimum(low, around[0].min(axis=0)), np.maximum(high, around[1].max(axis=0))
            half = mix(self.tables["TO_HALVES"], other - mean)
            inside = ~self.stencil.is_boundary
            neighbour = self.stencil.cells.neighbour
            down = np.minimum(mean - low, np.where(inside, (high - mean)[neighbour], np.inf))
            up = np.minimum(high - mean, np.where(inside, (mean - low)[neighbour], np.inf))
            correction = half - np.where(inside, self.stencil.across(half), 0)
            if is_known is not None:
                is_clear = corner_ranges(self.stencil, is_known, len(mean))[0].all(axis=0)
                correction *= is_clear & is_clear[self._beside]
            flux += np.clip(correction, -self.tables["CLIP"] * down, self.tables["CLIP"] * up)
        flux *= self.tables.get("DEPTH", 1)
        return flux[:, :owned], np.array([low, high])[:, :owned]

    def relaxation(self, values: Array) -> Array:
        """Return the rate of change of DG1's offsets at [corner, owned cell], from values[component, slot]."""
        cells = self.stencil.cells
        wanted = mix(self.tables["TO_SLOPES"], self._others(values[0]) - values[0, : cells.count])
        lacking = wanted[:, : cells.owned] - values[1:, : cells.owned]
        if "SPARED" in self.tables:
            lacking = lacking - mix(self.tables["SPARED"][..., : cells.owned], lacking)
        return self.tables["RELAXATION"][: cells.owned] * lacking

    def _others(self, means: Array) -> Array:
        others = means[self.stencil.neighbour[:, : self.stencil.cells.count]]
        return np.where(self.fixed.is_given, self.tables["FIXED_VALUE"], others) if self.has_fixed else others

    def _conduct(self, tensor: Array) -> None:
        """Make the tables that depend on the diffusivity."""
        stencil = self.stencil
        cells = stencil.cells
        normals = self._normals
        inside = ~stencil.is_boundary
        own = mix(tensor[:, :, None], normals)  # the flux of a unit gradient along each axis
        theirs = -stencil.vectors_across(own)
        near = np.maximum(_dot(own, normals), 0) / _dot(stencil.midpoints, normals)  # the conductance of half the way
        far = stencil.across(near)
        total = np.maximum(near + far, np.finfo(float).tiny)
        conductance = self._conducts * np.where(inside, near * far / total, near)
        tables: dict[str, Array] = {"CONDUCTANCE": conductance}
        load: Array = conductance
        if self.is_corrected or self._degree:
            gradient = self._gradient(own, theirs)
        if self.is_corrected:
            effective = self._conducts * np.where(inside, (far * own + near * theirs) / total, own)
            along = effective - conductance * self._steps
            size = _norm(effective)
            along *= _norm(along) > _SQUARE * size
            clip = _CLIP * np.minimum(size, _norm(along) / _FULLY_ASKEW) / _norm(self._steps)
            reach = self._reach if len(self._reach) else reach_in_solids(stencil, self._normals, along)
            needed = _norm(along) / np.minimum(reach, np.where(inside, stencil.across(reach), np.inf))
            # Near a peak there is less room than a linear field has, which matters the more, the larger the correction.
            skew = self._shared_skew(_norm(along) / np.maximum(size, np.finfo(float).tiny))
            tables["CLIP"] = np.maximum(clip, needed * np.clip(skew / 2, 1, _WIDEST))
            self.is_too_skew = anywhere(cells.comm, (skew[:, : cells.owned] > 2 * _WIDEST).any())
            if cells.is_surface:  # where a face's length may differ between the planes of its two cells
                tables["CLIP"] = np.minimum(tables["CLIP"], np.where(inside, stencil.across(tables["CLIP"]), np.inf))
            tables["TO_HALVES"] = _dot(np.where(inside, along / 2, along)[:, :, None], gradient[:, None])
            load = conductance + tables["CLIP"]
        if self._degree:
            corners = stencil.corner_points - (stencil.corner_points * cells.mass_shares).sum(axis=1, keepdims=True)
            tables["TO_SLOPES"] = _dot(corners[:, :, None], gradient[:, None])
            if self._has_tensor:
                tables["SPARED"] = _spared(tensor, corners, cells)
        self.load = load  # [face, cell]: the most that the flux can be, for each unit of room that the cell has
        self.tables |= tables
        self._find_rates()

    def _find_rates(self) -> None:
        """Find `rates`, the share of a stage's limit that diffusion takes in unit time, at resting volumes."""
        cells = self.stencil.cells
        rates = (self.load * self.tables.get("DEPTH", 1)).sum(axis=0) / cells.volume
        self.rates = rates[: cells.owned]
        if self._degree:
            self.tables["RELAXATION"] = rates if self._depths is None else rates / self._depths

    def _shared_skew(self, skew: Array) -> Array:
        """Return the skew[face, cell] as far as neighbours share it.

        A lone sliver spoils little, so it must not shorten the step.
        """
        cells = self.stencil.cells
        neighbour = cells.neighbour
        own = cells.halo.extend(skew.max(axis=0)[: cells.owned])
        shared = cells.halo.extend(np.where(neighbour < 0, own, own[neighbour]).min(axis=0)[: cells.owned])
        return np.minimum(skew, np.maximum(shared, np.where(neighbour < 0, 0, shared[neighbour])))

    def _gradient(self, own: Array, theirs: Array) -> Array:
        """Return the gradient's weights [axis, neighbour, cell].

        It is exact for a steady state that is linear on each side of a jump.
        """
        steps = self._steps
        resistance = np.maximum(_dot(theirs, self._normals), 0)
        # Beyond the face the normal gradient is another, by the ratio of the diffusivities.
        bent = resistance * steps + _dot(self._beyond, self._normals) * (own - theirs)
        # Where nothing crosses the boundary, the gradient has no flux through it.
        rows = np.where(self.stencil.is_boundary, np.where(self.fixed.is_given, steps, own), bent)
        scale = np.divide(_norm(steps), _norm(rows), out=np.zeros(rows.shape[1:]), where=_norm(rows) > 0)
        weights = np.where(self.stencil.is_boundary, self.fixed.is_given, resistance)
        return least_squares(rows * scale, self.stencil.cells) * weights * scale


def _spared(tensor: Array, corners: Array, cells: Cells) -> Array:
    """Return the matrix [corner, corner, cell] that picks the part of DG1's offsets which does not relax.

    That part slopes in a direction in which little diffuses.
    """
    greatest = (tensor[0, 0] + tensor[-1, -1]) / 2
    if len(tensor) == 2:
        greatest = greatest + np.hypot((tensor[0, 0] - tensor[1, 1]) / 2, tensor[0, 1])
    if len(tensor) == 3:
        greatest = np.linalg.eigvalsh(tensor.T)[:, -1]
    weak = np.eye(len(tensor))[..., None] - tensor / np.maximum(greatest, np.finfo(float).tiny)
    slopes = least_squares(corners - corners.mean(axis=1, keepdims=True), cells)
    return _dot(corners[:, :, None], mix(weak[:, :, None], slopes)[:, None])


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=0)


def _norm(a: Array) -> Array:
    return np.sqrt(_dot(a, a))
