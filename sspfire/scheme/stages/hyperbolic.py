"""The fluxes of a hyperbolic system in one member's stage, in NumPy. hyperbolic.h is the compiled twin."""

from typing import NamedTuple

import numpy as np

from ...aliases import Array
from ...arrays import mix
from ...systems.hyperbolic import FaceData, Hyperbolic
from ..discretisation import Discretisation
from . import convex
from .convex import AdmissibleSet, scaled

LEAST_SWEPT = 1e-280  # a floor under the swept volume, which is a divisor
LEAST_DOUBLED = 2.0**-10  # Doubling raises a face's CFL number to this at least, since its speeds may have been zero.
MOST_DOUBLINGS = 40
# The most that a stage reports for its sources, or for an inadmissible result, so that substeps grow step by step.
GREATEST_SHARE = 4.0
THIN = 0.5  # A trace is thin if one of its constraints is below this share of the bar state's.
SPEEDING_UP = 0.05  # A thin trace's waves may pass those of the two means by this share of their spread.
CONSTANTS = convex.CONSTANTS | {
    "LEAST_SWEPT": LEAST_SWEPT,
    "LEAST_DOUBLED": LEAST_DOUBLED,
    "MOST_DOUBLINGS": MOST_DOUBLINGS,
    "GREATEST_SHARE": GREATEST_SHARE,
    "THIN": THIN,
    "SPEEDING_UP": SPEEDING_UP,
}


class Transported(NamedTuple):
    """What the fluxes do to the owned cells in one stage."""

    change: Array  # [component, variable, cell]
    cfl: Array  # [cell]
    unbalanced: Array  # [variable, cell]: the change of a uniform state, which the proof counts as a source
    flux: Array  # [variable, face]
    limited: int  # how many of the cells' faces had their flux limited


class FaceFluxes:
    """H(q) through each face, and the numerical fluxes that follow from it. States are [variable, face]."""

    def __init__(self, scheme: Discretisation, data: FaceData, carried: Array) -> None:
        """Take a stage's data. `carried` is the volume that the transport noise moves through each face."""
        assert isinstance(scheme.system, Hyperbolic)
        self._scheme, self._system, self._faces = scheme, scheme.system, scheme.faces
        self._data, self._carried = data, carried
        self._set = AdmissibleSet(scheme.system, data.numbers)
        self._is_wall = np.isin(np.arange(scheme.faces.count), scheme.faces.walls)

    def moved(self, q: Array) -> Array:
        rows = self._system.flux([*q], [*self._faces.normals], self._data)
        return np.array([row + self._carried * each for row, each in zip(rows, q, strict=True)])

    @np.errstate(all="ignore")
    def transport(self, values: Array) -> Transported:
        """Return what the fluxes do to values[component, variable, slot], whose halo and ghosts must be filled."""
        faces, cells = self._faces, self._scheme.cells
        means, traces = self._sides(values)
        fans = self._fans_of_means(means)
        leftward = np.fmax(-(fans[:, 0].min(axis=0) + self._carried), LEAST_SWEPT)
        rightward = np.fmax(fans[:, 1].max(axis=0) + self._carried, LEAST_SWEPT)
        swept, bar, first_order = self._first_order(means[0], means[1], np.maximum(leftward, rightward))
        at_points = np.array([self._hll(means, each, bar, leftward, rightward) for each in traces.swapaxes(0, 1)])
        if len(values) > 1:
            at_points += _opening_flux(means, traces, fans)
        high_order = at_points.mean(axis=0)
        extra = high_order - first_order
        factor = self._set.limiting_factor(bar, [extra / swept, -extra / swept])
        of_means, limited = np.array([-leftward, rightward]), factor * extra / swept
        are_calm = [_is_within(self._fan(each), of_means, of_means) for each in (bar + limited, bar - limited)]
        factor[(factor < 1) & ~np.all(are_calm, axis=0)] = 0
        flux = np.where(factor < 1, first_order + scaled(factor, extra), high_order)

        own, volumes = values[..., : cells.owned], cells.volume[: cells.owned]
        change = [-faces.outward(flux).sum(axis=1)]
        if len(values) > 1:
            change += [*self._offsets_change(own, at_points + (flux - high_order))]
        return Transported(
            change=np.array(change) / volumes,
            cfl=swept[faces.of_cell].sum(axis=0) / volumes,
            unbalanced=-self._leaving(own[0]).sum(axis=1) / volumes,
            flux=flux,
            limited=int(np.count_nonzero(factor[faces.of_cell] < 1)),
        )

    def _sides(self, values: Array) -> tuple[Array, Array]:
        """Return the means [side, variable, face], and the traces [side, point, variable, face]."""
        faces, stencil, reference = self._faces, self._scheme.stencil, self._scheme.cells.reference
        cell, local = faces.cell_and_face(np.arange(faces.count))
        slots = cell, stencil.neighbour[local, cell]
        if len(values) > 1:
            offsets, basis = values[1:], reference.face_basis[..., local]
            places = reference.face_corners[:, local], stencil.matching_corners[:, local, cell]
        else:
            offsets, basis = np.zeros((stencil.cells.faces_per_cell, *values.shape[1:])), np.ones((1, 1))
            for v, row in enumerate(values[0]):
                offsets[:, v, : stencil.cells.count] = self._scheme.limiter.reconstruct(stencil, row[: stencil.slots])
            places = local[None], stencil.opposite[local, cell][None]
        means = np.array([values[0][:, each] for each in slots])
        at_ends = [offsets[place, :, slot].swapaxes(1, 2) for place, slot in zip(places, slots, strict=True)]
        traces = means[:, None] + [mix(basis, each) for each in at_ends]
        traces[1] = np.where(slots[1] == cell, means[0], traces[1])
        for inner, outer in [means, *traces.swapaxes(0, 1)]:
            outer[:] = np.where(self._is_wall, self._system.mirrored([*inner], [*faces.unit_normals]), outer)
        return means, traces

    def _fans_of_means(self, means: Array) -> Array:
        """Return the slowest and the fastest speed on each side, as [side, 2, face]."""
        inner, outer = map(self._wave_speeds, means)
        return np.array([inner, np.where(self._is_wall, -inner[::-1], outer)])

    def _first_order(self, left: Array, right: Array, swept: Array) -> tuple[Array, Array, Array]:
        """Return the swept volume, doubled until the bar state is admissible, that state, and Rusanov's flux."""
        from_left, from_right = self.moved(left), self.moved(right)
        is_lost = ~(self._set.holds(left) & self._set.holds(right))
        least = LEAST_DOUBLED / self._scheme.stencil.inverse_subcell_volumes(self._faces)
        for remaining in reversed(range(MOST_DOUBLINGS + 1)):
            bar = (left + right) / 2 - (from_right - from_left) / (2 * swept)
            if (is_settled := self._set.holds(bar) | is_lost).all() or not remaining:
                break
            swept = np.where(is_settled, swept, np.maximum(2 * swept, least))
        return swept, bar, (from_left + from_right - swept * (right - left)) / 2

    def _wave_speeds(self, q: Array) -> Array:
        """Return the slowest and the fastest speed, as [2, face], without what the transport noise adds."""
        faces, moments = self._faces, self._system.moments([*q], self._data)
        speeds = self._system.wave_speeds([*q], moments, [*faces.normals], faces.sizes, self._data)
        return np.array([np.zeros(faces.count) + each for each in speeds])

    def _fan(self, q: Array) -> Array:
        return self._wave_speeds(q) + self._carried

    def _hll(self, means: Array, traces: Array, bar: Array, leftward: Array, rightward: Array) -> Array:
        """Return the HLL flux. A trace gives way to its mean if it is inadmissible, or thin and fast by itself."""
        of_means, fans = np.array([-leftward, rightward]), [*map(self._fan, traces)]
        agree = _is_within(fans[0], fans[1], of_means) & _is_within(fans[1], fans[0], of_means)
        kept = []
        for trace, mean, fan in zip(traces, means, fans, strict=True):
            is_thick = (self._set.constraints(trace) > THIN * self._set.constraints(bar)).all(axis=0)
            is_calm = self._set.holds(trace) & (agree | _is_within(fan, of_means, of_means))
            kept.append(np.where(is_thick | is_calm, trace, mean))
        left, right = kept
        from_left, weight = self.moved(left), leftward / (leftward + rightward)
        return from_left + weight * (self.moved(right) - from_left - rightward * (right - left))

    def _leaving(self, q: Array) -> Array:
        """Return H of each owned cell's own q[variable, cell], as it leaves through [variable, face of cell, cell]."""
        faces = self._faces
        sides = faces.sides(np.repeat(q[:, None], len(faces.sign), axis=1))
        inner, outer = (self.moved(each)[:, faces.of_cell] for each in sides)
        return np.where(faces.sign > 0, inner, -outer)

    def _offsets_change(self, values: Array, at_points: Array) -> Array:
        """Return the change of DG1's offsets times the volume, from the fluxes at_points[point, variable, face]."""
        faces, reference = self._faces, self._scheme.cells.reference
        inside = [self._leaving(values[0] + each) for each in mix(reference.basis, values[1:])]
        residual = np.einsum("pfk,pvfc->kvc", reference.transport, inside)
        tested = mix(
            reference.face_basis.swapaxes(0, 1)[..., None], faces.outward_at_points(at_points) / len(at_points)
        )
        for corners, part in zip(reference.face_corners, tested, strict=True):
            np.subtract.at(residual, corners, part.swapaxes(0, 1))
        return mix(self._scheme.stencil.slope_response, residual)


def _is_within(inner: Array, outer: Array, of_means: Array) -> Array:
    """Return where one fan of speeds [2, face] lies within another, but for a small share of the means' spread."""
    room = SPEEDING_UP * (of_means[1] - of_means[0])
    return (inner[0] >= outer[0] - room) & (inner[1] <= outer[1] + room)


def _opening_flux(means: Array, traces: Array, fans: Array) -> Array:
    """Return the viscous flux that opens a jump which one DG1 cell holds, where the flow expands."""
    expansion = np.maximum((fans[1] - fans[0]).mean(axis=0), 0)
    lopsided = np.abs((traces.mean(axis=1) - means).sum(axis=0))
    return -expansion * np.clip(means[1] - means[0], -lopsided, lopsided)
