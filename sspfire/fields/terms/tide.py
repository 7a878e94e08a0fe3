"""The cells' volumes under a changing depth, and the fluxes that fit them. docs/schemes.md says how."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...aliases import Array, Expr
from ...mesh.cells import basins
from ...mesh.layers.terrain import follows_terrain
from ...parallel import exact_sum, gather, refuse
from ..balance import DivergenceRemoval
from ..evaluator import Evaluator
from ..expressions import cell_degree
from ..series.records import between
from ..series.timeline import interval, record_times
from .continuity import LayeredBalance

_HIGHEST_DEGREE = 4
_MOST_MISFIT = 0.05  # as a fraction of a closed basin's volume
_THICK_FILM = 0.2  # as a fraction of the greatest depth
_THROUGH_LAND = 1e-3  # times the ease that its film would give a cell that stays dry
_OPEN_IT = 'Name its open boundary, as in inflow={tag: 0}, or use divergence="keep" for rain and evaporation.'


class Tide:
    """The cells' volumes, which are linear in time between records. Arrays go by cell, the halo included."""

    misfit = 0.0  # the greatest share so far by which a closed basin's volume has been changed

    def __init__(self, evaluator: Evaluator, depth: Expr, film: float | None, fields: Sequence[Expr]) -> None:
        """Follow a depth in time, with the records of the flow's `fields` too. Without a `film`, no cell may dry."""
        self.cells = cells = evaluator.cells
        self.timeline = evaluator.timeline
        self._tracks = self.timeline.tracks_in(depth, *fields)
        if any(each.records.is_held for each in self._tracks):
            raise ValueError(
                "A weight that changes, and the flow under it, cannot jump. Leave hold=True out of their Series."
            )
        degree = min(cell_degree(depth, 0), _HIGHEST_DEGREE)
        self._integrate = evaluator.cell_integrator(depth, degree, lambda moved, *_: [moved])
        self.film = (film or 0) * cells.volume
        self._closed: list[tuple[Array, float]] = []  # each basin's cells, and the water above their film
        self._given = lru_cache(4)(self._read)
        self.at_record = lru_cache(4)(self._kept)
        self.at = lru_cache(2)(self._between)
        deepest = evaluator.faces.largest(self.at(0.0) / cells.volume)
        if film and film > _THICK_FILM * deepest:
            evaluator.concerns["film"] = (
                f"The water is at most {deepest:.3g} deep at the start, and a cell under dry={film:g} counts as dry. "
                "Give a smaller dry, in the units of the weight."
            )

    def interval(self, t: float) -> tuple[float, float]:
        """Return the records before and after a time, or the nearest two."""
        return interval(self._tracks, min(self.timeline.clamped(t), math.nextafter(self.timeline.last, -math.inf)))

    def times_within(self, start: float, end: float) -> list[float]:
        """Return `start`, the record times between it and `end`, and `end`."""
        start, end = map(self.timeline.clamped, (start, end))
        return [start, *record_times(self._tracks, start, end), end]

    def close(self, basins: list[Array]) -> None:
        """Mark some basins as closed, so that they keep the volume that they have in the first record."""
        above = self._given(self.interval(0.0)[0]) - self.film
        self._closed = [(cells, self._total(above, cells)) for cells in basins]
        self.at_record.cache_clear()
        self.at.cache_clear()

    def require(self, start: float, end: float) -> None:
        """Look at closed basins before a run, if that reads nothing."""
        if self._closed and all(track.records.is_listed for track in self._tracks):
            horizon = min(end, start + 2 * max(each.records.period or math.inf for each in self._tracks))
            for t in (*self.times_within(start, horizon)[1:-1], self.interval(math.nextafter(end, -math.inf))[1]):
                self.at_record(t)

    def swelling(self, start: float, end: float) -> Array:
        """Return the rate at which each owned cell's volume grows between two records.

        The rates in a closed basin are made to cancel. Between records that are close in time, the rounding of the
        volumes would otherwise look like a leak.
        """
        after = self.at_record(end)
        gains = after - self.at_record(start)
        for cells, _ in self._closed:
            gains[cells] -= after[cells] * (self._total(gains, cells) / self._total(after, cells))
        return gains[: self.cells.owned] / (end - start)

    def _between(self, t: float) -> Array:
        start, end = self.interval(t)
        share = (self.timeline.clamped(t) - start) / (end - start)
        if share in (0, 1):
            return self.at_record(end if share else start)
        return between(self.at_record(start), self.at_record(end), share)

    def _read(self, t: float) -> Array:
        cells = self.cells
        with self.timeline.visiting(t):
            volumes = np.maximum(self._integrate()[0], self.film[: cells.owned])
        bad = np.flatnonzero(~(np.isfinite(volumes) & (volumes > 0)))
        where = f"{cells.place(bad[0])} at {self.timeline.named(t)}" if len(bad) else None
        cure = "Give it a least value, as in max_value(depth, 0.1), or use Transport, whose cells may dry."
        refuse(cells.comm, where and f"The weight is not a positive number at {where}. {cure}")
        return cells.halo.extend(volumes)

    def _kept(self, t: float) -> Array:
        volumes = self._given(t).copy() if self._closed else self._given(t)
        for cells, first in self._closed:
            present = self._total(volumes - self.film, cells)
            misfit = abs(present - first) / (first + self._total(self.film, cells))
            if misfit > _MOST_MISFIT or (first and not present):
                mine = cells[cells < self.cells.owned]
                where = self.cells.place(mine[0]) if len(mine) else None
                what = f"has no open boundary, but by {self.timeline.named(t)} its volume has changed by {misfit:.1%}"
                refuse(self.cells.comm, where and f"The basin at {where} {what}. {_OPEN_IT}")
            self.misfit = max(self.misfit, misfit)
            volumes[cells] = self.film[cells] + (volumes - self.film)[cells] * (first / present if present else 0)
        return volumes

    def _total(self, values: Array, cells: Array) -> float:
        return float(exact_sum(self.cells.comm, values[cells[cells < self.cells.owned]]))


class Interval(NamedTuple):
    """What fitting needs to know of the time between two records."""

    start: float
    swelling: Array  # [owned cell]: the rate at which its volume grows
    ease: Array  # [face]: how readily its flux changes


class Fitting:
    """Changes face fluxes as little as will make each cell's net outflow match the change of its volume."""

    def __init__(self, evaluator: Evaluator, tide: Tide, is_named: Array, first_fluxes: Sequence[Array]) -> None:
        """Find which basins are open.

        A basin is open where `first_fluxes` cross its boundary, or else at the boundary faces that are named.
        """
        self._faces = faces = evaluator.faces
        self._tide = tide
        self._balance = LayeredBalance(faces) if follows_terrain(faces.cells.mesh) else DivergenceRemoval(faces)
        self._count, basin = basins(faces.cells)
        self._basin = basin[faces.cells_beside[0, faces.boundary]]
        self._usual = self._open_faces(first_fluxes, is_named)
        is_closed = ~self._has_any(self._usual)
        self._is_closed = is_closed[basin[: faces.cells.owned]]
        tide.close([np.flatnonzero(basin == number) for number in np.flatnonzero(is_closed)])

    def without_land(self, flux: Array, t: float) -> Array:
        """Return the fluxes without any current into or out of a cell that is dry at the time t."""
        is_wet = self._tide.at(t) > self._tide.film
        return flux if is_wet.all() else flux * np.logical_and(*is_wet[self._faces.cells_beside])

    def interval(self, start: float, end: float, fluxes: Sequence[Array]) -> Interval:
        """Return what fitting needs between two records. `fluxes` are all that are given at those two."""
        faces = self._faces
        cells = faces.cells
        before, after = map(self._tide.at_record, (start, end))
        depths = np.minimum(before, after) / cells.volume
        depths[np.maximum(before, after) <= self._tide.film] *= _THROUGH_LAND
        ease = np.minimum(*depths[faces.cells_beside])
        is_closed = self._is_closed[faces.cells_beside[0, faces.boundary]]
        ease[faces.boundary] *= self._open_faces(fluxes, self._usual) & ~is_closed
        return Interval(start, self._tide.swelling(start, end), ease)

    def fitted(self, flux: Array, interval: Interval, fills: bool, name: str) -> Array:
        """Return the nearest fluxes that agree with the change of depth.

        Only one of a flow's terms `fills` the cells. The others are given no net outflow.
        """
        fitted = self._balance.fitted(flux, -interval.swelling if fills else 0, interval.ease, self._is_closed)
        if fitted is None:
            raise ValueError(
                f"{name} cannot be fitted to the depth after {self._tide.timeline.named(interval.start)}: it crosses "
                f"the boundary of a basin that was closed at the start. {_OPEN_IT}"
            )
        return fitted

    def _open_faces(self, fluxes: Sequence[Array], otherwise: Array) -> Array:
        is_crossed = np.any([flux[self._faces.boundary] != 0 for flux in fluxes], axis=0)
        return np.where(self._has_any(is_crossed)[self._basin], is_crossed, otherwise)

    def _has_any(self, is_chosen: Array) -> Array:
        """Return for each basin whether any of its boundary faces is chosen."""
        return (
            gather(self._faces.cells.comm, np.bincount(self._basin[is_chosen], minlength=self._count)).sum(axis=0) > 0
        )
