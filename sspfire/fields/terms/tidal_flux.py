"""The flux under a depth that changes. Each step uses its mean over that step, so that it fits the volumes."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import ufl

from ...aliases import Array
from ...mesh.layers.terrain import follows_terrain
from ...parallel import gather
from ..evaluator import Evaluator
from ..expressions import involves
from ..inputs import EditWatcher
from ..separate import Separation
from ..series.records import between
from ..solenoidal import FieldFlux
from .drifts import Drift
from .separated_flux import WATCHED_BY_VALUE, FaceTerm, SeparatedFlux
from .tide import Fitting, Interval, Tide

_HIGHEST_DEGREE = 5
_GAUSS = (1 + np.polynomial.legendre.leggauss(2)[0]) / 2


class _Between(NamedTuple):
    """The flow between two records."""

    ends: list[tuple[Array, Array]]  # by term
    interval: Interval | None  # if the fluxes are fitted


class TidalFlux(SeparatedFlux):
    """The flux of a tracer in water whose depth changes.

    Its first term carries q itself, and alone fills and drains the cells. Gains are taken into the fields.
    """

    _fitting: Fitting | None = None

    def __init__(
        self,
        evaluator: Evaluator,
        names: Sequence[str],
        separation: Separation,
        tide: Tide,
        is_named: Array | None,
        currents: Sequence[Drift],
    ) -> None:
        """Prepare the terms. If `is_named` is given, as for Fitting, their fluxes are fitted to the depth.

        If the members have `currents` of their own, those take the place of the first term.
        """
        self._tide = tide
        self._is_named = is_named
        fields = {(0, 0): ufl.zero(len(evaluator.cells.points))}
        fields |= {(each.mode, each.shape): each.gain * each.field for each in separation.terms}
        listed = [(key, field, None) for key, field in fields.items()]
        listed[:1] = [((0, 0), each.field, each.factor) for each in currents] or listed[:1]
        self._fields = [FieldFlux(evaluator, field, names[mode], "keep") for (mode, _), field, _ in listed]
        self._has_clock = [involves(field, evaluator.time) for _, field, _ in listed]
        self._given = lru_cache(3)(self._at_record)
        self._between = lru_cache(3)(self._find_between)  # the first, which checkpoints sample, and two in use
        self._counted: set[float] = set()  # the intervals, by their starts
        self._squares = np.zeros((2, 2))  # over those: [drift or noise, change or size]
        self._step = 0.0, 0.0, 0.0
        pairs = zip(listed, self._fields, strict=True)
        terms = [FaceTerm(*key, ufl.as_ufl(1), each, factor=factor) for (key, _, factor), each in pairs]
        super().__init__(evaluator, names, separation, terms)

    def enter(self, start: float, end: float, dt: float) -> None:
        """Take on the mean between those times, over a step of dt. Without a dt, the values at the start."""
        self._step = start, end, dt
        times = self._tide.times_within(start, end)
        parts = [((b - a) / dt if dt else 1.0, self._means(a, b)) for a, b in pairwise(times)]
        for k, term in enumerate(self.terms):
            first, *rest = (means[k] if share == 1 else share * means[k] for share, means in parts)
            term.integral = term.values = sum(rest, first)
            term.divergence = float(not self._fitting)
        self.noise_version += 1
        if not self._fitting:
            self._find_rates(*((start, end, dt) if dt else (*self._tide.interval(start), 0)))

    def _follow(self, evaluator: Evaluator, of_shapes: EditWatcher) -> None:
        fields = [
            EditWatcher(t.integrate.watched, evaluator.time, by_value=t.mode <= WATCHED_BY_VALUE) for t in self.terms
        ]
        for each in fields:
            each.has_time = False  # within a step
        if self._is_named is not None:
            first = [flux for t in self._tide.interval(0.0) for flux in self._given(t)]
            self._fitting = Fitting(evaluator, self._tide, self._is_named, first)
        self._is_new = True
        self._track(self.cells.comm, [of_shapes, *fields])

    def _update(self, stale: list[bool]) -> None:
        if any(stale[1:]):
            if not self._is_new:
                self._given.cache_clear()
                self._between.cache_clear()
            self._is_new = False
            self.enter(*self._step)
        if stale[0]:
            self._take_up_shapes()
            self.noise_version += 1
        self._classify_terms()
        if self.remark:
            self.remark = f"{self.names[0]} is not fitted to the changing depth"
            self.remark += ", and not zero where q is" * (not self.keeps)

    def _means(self, start: float, end: float) -> list[Array]:
        """Return each term's mean fluxes between two times that lie within one interval of the records."""
        before, after = self._tide.interval(start)
        ends, interval = self._between(before, after)
        share = ((start - before) + (end - before)) / (2 * (after - before))
        means = [between(*pair, share) for pair in ends]
        for k in np.flatnonzero(self._has_clock).tolist():
            means[k] = sum(self._sampled(k, between(start, end, node)) for node in _GAUSS) / len(_GAUSS)
            means[k] = self._fitted(k, means[k], interval, (start + end) / 2) if interval else means[k]
        return means

    def _sampled(self, k: int, t: float) -> Array:
        with self._tide.timeline.visiting(t):
            return self._fields[k].as_given(_HIGHEST_DEGREE)

    def _at_record(self, t: float) -> list[Array]:
        with self._tide.timeline.visiting(t):
            return [each.as_given(_HIGHEST_DEGREE) for each in self._fields]

    def _find_between(self, start: float, end: float) -> _Between:
        given = list(zip(self._given(start), self._given(end), strict=True))
        if not self._fitting:
            return _Between(given, None)
        interval = self._fitting.interval(start, end, [flux for pair in given for flux in pair])
        fitted = [
            (self._fitted(k, a, interval, start), self._fitted(k, b, interval, end)) for k, (a, b) in enumerate(given)
        ]
        if start not in self._counted:
            self._counted.add(start)
            self._note_change(given, fitted)
        return _Between(fitted, interval)

    def _fitted(self, k: int, flux: Array, interval: Interval, t: float) -> Array:
        assert self._fitting
        return self._fitting.fitted(
            self._fitting.without_land(flux, t), interval, _fills(self.terms[k]), self.names[self.terms[k].mode]
        )

    def _note_change(self, given: list[tuple[Array, Array]], fitted: list[tuple[Array, Array]]) -> None:
        """Note how much fitting has changed an interval's mean flux. The volumes say nothing of its ends."""
        weights = (self.faces.cells_beside < self.cells.owned).sum(axis=0)  # each face counts twice over all ranks
        if follows_terrain(self.cells.mesh):  # The fluxes between layers were never given.
            weights = weights * (np.abs(self.faces.unit_normals[2]) < 0.5)
        squares = np.zeros((2, 2))
        for term, (a, b), (c, d) in zip(self.terms, given, fitted, strict=True):
            squares[int(term.mode > 0)] += [weights @ each / 4 for each in ((c + d - a - b) ** 2, 2 * (a**2 + b**2))]
        self._squares += gather(self.cells.comm, squares).sum(axis=0)
        change, size = self._squares.T
        self.removed = tuple(np.sqrt(change / np.maximum(size, np.maximum(change, np.finfo(float).tiny))).tolist())

    def _find_rates(self, start: float, end: float, dt: float) -> None:
        before, after = (self._tide.at(t)[: self.cells.owned] for t in (start, end))
        self._least = np.minimum(before, after)
        self._swelling = (after - before) / (dt or end - start)
        for term in self.terms:
            term.rates = self._extremes(self._term_rates(term))

    def _term_rates(self, term: FaceTerm) -> Array:
        return -(self.faces.divergence(term.values) + (self._swelling if _fills(term) else 0)) / self._least


def _fills(term: FaceTerm) -> bool:
    """Return whether a term is the current that fills and drains the cells."""
    return term.mode == 0 and term.shape == 0
