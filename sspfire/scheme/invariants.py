"""The intervals that a source keeps: those at whose ends it points inward, and its noise vanishes."""

from functools import partial

import numpy as np

from ..aliases import Array
from ..bounds import RANGE_ROUNDING, Keeps
from ..fields.terms.source import Source
from ..parallel import gather

_ROUNDING = 1e-14  # as a fraction of slope * value, which is the size of the terms that cancel at an end
_OUTWARD = (-1, 1)


class Invariants:
    """The invariant intervals of one variable under a source."""

    def __init__(
        self, source: Source | None, has_releases: bool, flux_keeps: Keeps, bounds: tuple[float, float], is_signed: bool
    ) -> None:
        """Find which ends the source keeps.

        A variable without a `source` reacts, and is held to its bounds or else to positivity, stage by stage.
        """
        self._has_releases = has_releases
        self._source = source
        self.flux_keeps = flux_keeps
        # For the low and the high side: each end that was tried, and what can cross it.
        sides = zip(bounds, _OUTWARD, strict=True)
        tried = (
            ((0.0, at) if source or (out < 0 and np.isinf(at) and not is_signed) else (at,), out) for at, out in sides
        )
        self._tried = [{end: self._culprit(end, out) for end in ends if np.isfinite(end)} for ends, out in tried]
        relaxes = source and source.is_linear and not source.modes and flux_keeps == Keeps.RANGE
        self._beyond = _equilibria(source) if source and relaxes else None
        if has_releases and self._beyond is not None:
            self._beyond[1] = np.inf

    def interval(self, ranges: Array) -> Array:
        """Return the narrowest interval that is kept and that holds each member's range, as [low or high, member]."""
        slack = RANGE_ROUNDING * np.where(np.isinf(ranges), 0, np.abs(ranges)).max(axis=0)
        ends = []
        for side, outward in enumerate(_OUTWARD):
            reach = outward * ranges[side]
            nearest = np.full(len(reach), np.inf) if self._beyond is None else np.maximum(reach, self._beyond[side])
            for end, culprit in self._tried[side].items():
                holds = (outward * end >= reach - np.maximum(slack, RANGE_ROUNDING * abs(end))) & (culprit is None)
                nearest = np.where(holds, np.minimum(nearest, outward * end), nearest)
            ends.append(outward * nearest + 0.0)
        return np.array(ends)

    def culprit(self, side: int, end: float) -> str | None:
        """Return what can take the variable beyond one end, or None if nothing can."""
        return self._tried[side][end]

    def _culprit(self, end: float, outward: int) -> str | None:
        source = self._source
        if self._has_releases and outward > 0:
            return "a release"
        if self.flux_keeps != Keeps.RANGE and not (self.flux_keeps == Keeps.POSITIVITY and end == 0):
            return "the flow"
        if not source:
            return None

        def crosses(mode: int) -> bool:
            rate = source.at({mode: 1}, end)
            allowed = _ROUNDING * np.abs(source.at({mode: 1}, end, 1) * end) if end else 0
            return not ((np.abs(rate) if mode else outward * rate) <= allowed).all()

        found = [any(source.for_each_member(partial(crosses, mode))) for mode in range(source.modes + 1)]
        names = ["the source", *source.names[1:]]
        return next((names[mode] for mode in np.flatnonzero(gather(source.cells.comm, found).any(axis=0))), None)


def _equilibria(source: Source) -> Array:
    """Return the outermost equilibrium f / r of a source f - r q on each side, measured outward.

    All ends beyond it are kept.
    """

    def outermost() -> list[float]:
        f = source.at({0: 1}, 0.0)
        r = -source.at({0: 1}, 0.0, 1)
        with np.errstate(all="ignore"):
            without_decay = [np.where((r == 0) & (out * f <= 0), -np.inf, np.inf) for out in _OUTWARD]
            ends = np.where(r > 0, [out * f / r for out in _OUTWARD], without_decay)
        return [each.max(initial=-np.inf) for each in ends]

    return gather(source.cells.comm, np.max(source.for_each_member(outermost), axis=0)).max(axis=0)
