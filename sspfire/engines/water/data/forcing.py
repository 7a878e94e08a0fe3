"""Shallow water's data, step by step. They are linear in time through a step, which is cut until that holds."""

import math
from functools import cache, partial
from itertools import pairwise

import numpy as np

from ....aliases import Array, Expr
from ....fields.evaluator import Evaluator
from ....fields.expressions import varies_within_cells
from ....fields.resolution.narrow import cell_mean_sampler, warn_if_narrow
from ....fields.sampled import Sampled
from ....parallel import exact_sum, gather
from ....scheme.water import Edge, Forcing, WaterScheme
from ..problem import WaterProblem
from .bed import Bed
from .boundary import Boundary
from .noise import Noise

_PROBES = 0.382, 0.786  # shares of a step that no period fits
_OFF_THE_CHORD = 2e-4  # of a datum's size
_MOST_PIECES = 1024
_MOST_AT_ONCE = 16
_TOO_FAST = (
    f"{{}} changes too fast within a step to be followed in {_MOST_PIECES} straight pieces. Shorten dt, or smooth it."
)
_CURES = {
    "manning": "Give Manning's n as zero or more.",
    "rain": "Rain only adds water: a loss could take more than a cell holds. Use max_value(rain - loss, 0).",
}


class WaterData:
    """The fields in the cells, the noise and the boundary."""

    def __init__(self, scheme: WaterScheme, evaluator: Evaluator, problem: WaterProblem, first: Array, members: int):
        """`first` is q at [variable, owned cell]."""
        self._scheme = scheme
        self._evaluator = evaluator
        self._terrain = Bed(scheme, evaluator, problem.bed)
        self.bed = self._terrain.heights
        stress = [None] * 2 if problem.stress is None else problem.stress
        given = [("coriolis", problem.coriolis), ("manning", problem.manning), *(("stress", each) for each in stress)]
        self.in_cells = [None if value is None else self._at_centres(name, value) for name, value in given]
        self.refined: list[Sampled] = []  # the data that are averaged, which earlier releases took at points
        self.in_cells.append(None if problem.rain is None else self._rain(problem.rain))
        self.boundary = Boundary(scheme, evaluator, problem, first)
        self.refined += self.boundary.refined
        shut = scheme.faces.boundary[np.isin(self.boundary.edge, (Edge.WALL, Edge.RIVER))]
        self.noise = Noise(scheme, evaluator, problem, shut, members)
        self.all = [
            self.bed,
            *filter(None, self.in_cells),
            *(each for _, each in self.boundary.given),
            *self.noise.modes,
        ]
        self._friction: tuple[Array | None, Array | None] = None, None  # the latest n, and g n^2

    def forcing(self, ends: tuple[float, float], state: Array, dS: Array, parameters: Array) -> Forcing:
        """For those members' step between two times."""

        @cache
        def depths() -> Array:
            storage = self._scheme.storage
            storage.exchange(state)
            return np.concatenate(state[:, 0, 0, : storage.cells.count], axis=1)[:, : len(dS)]

        def sample(datum: Sampled) -> Array:
            return datum.between(*ends, parameters)

        for each in self.noise.eddies:
            each.enter(*ends)
        bed = sample(self.bed)
        ground = bed, *self.boundary.outside_range(sample, bed), *self._terrain.crests(sample)
        coriolis, manning, *others = (sample(each) if each else None for each in self.in_cells)
        if manning is not None and manning is not self._friction[0]:
            self._friction = manning, self._scheme.g * manning**2
        edge, *far = self.boundary.steady
        behind = edge, self.boundary.outside(sample, bed, depths), *far, self.boundary.entering(sample)
        noise = self.noise.of_step(sample, dS, parameters, depths)
        return Forcing._make([*ground, coriolis, self._friction[1], *others, *noise, *behind])

    def take_edits(self) -> bool:
        """Take up the user's changes to any datum, and return whether there were any. Collective."""
        return any([self._terrain.take_edits(), *(each.take_edits() for each in self.all if each is not self.bed)])

    def straight_pieces(self, start: float, end: float, gap: float) -> list[float]:
        """The times within a piece of a step at which to cut it. The data are read `gap` inside its ends."""
        curved = [each for each in self.all if not each.is_linear_between_records]
        times = [start, end]
        for datum in curved:
            tolerance = self._tolerance(datum, start + gap, end - gap)
            cut = partial(self._cut, datum, tolerance, gap)
            while len(finer := [start, *(t for piece in pairwise(times) for t in cut(*piece))]) > len(times):
                if len(finer) > _MOST_PIECES:
                    self._evaluator.concerns["curved"] = _TOO_FAST.format(datum.name)
                    break
                times = finer
        return times[1:-1]

    def _at_centres(self, name: str, value: Expr) -> Sampled:
        evaluator = self._evaluator
        warn_if_narrow(evaluator, value, name)
        return Sampled(evaluator, name, value, evaluator.centre_sampler, evaluator.cells.place, _CURES.get(name))

    def _rain(self, rain: Expr) -> Sampled:
        """Take the rain's mean over each cell, so that its volume is exact even on a patch smaller than a cell."""
        if not varies_within_cells(rain):
            return self._at_centres("rain", rain)
        evaluator = self._evaluator
        means = partial(cell_mean_sampler, evaluator)
        self.refined.append(Sampled(evaluator, "rain", rain, means, evaluator.cells.place, _CURES["rain"]))
        return self.refined[-1]

    def _samples(self, datum: Sampled, start: float, end: float) -> list[Array]:
        """For the members of all groups, so that those cut alike."""
        times = start, *(start + share * (end - start) for share in _PROBES), end
        return [datum.at(t, self._evaluator.varying.values) for t in times]

    def _size(self, datum: Sampled, values: list[Array]) -> float:
        """The greatest mean over the places, so that a kink which passes through a few of them costs little."""
        sizes = np.abs(values).swapaxes(0, 1)
        if datum.is_uniform:
            return float(sizes.max())
        comm, own = self._scheme.cells.comm, sizes[: self._scheme.cells.owned] if datum is self.bed else sizes
        return float(exact_sum(comm, own).max() / gather(comm, len(own)).sum())

    def _tolerance(self, datum: Sampled, start: float, end: float) -> float:
        """A height's size says nothing if its zero is far away."""
        tolerance = _OFF_THE_CHORD * self._size(datum, self._samples(datum, start, end))
        return min(tolerance, self._scheme.dry) if datum in (self.bed, *self.boundary.heights) else tolerance

    def _cut(self, datum: Sampled, tolerance: float, gap: float, start: float, end: float) -> list[float]:
        """The ends of its pieces."""
        if not tolerance or end - start < 8 * _MOST_AT_ONCE * gap:
            return [end]
        first, *inside, last = self._samples(datum, start + gap, end - gap)
        miss = self._size(
            datum, [each - first - share * (last - first) for each, share in zip(inside, _PROBES, strict=True)]
        )
        count = min(math.ceil(1.2 * math.sqrt(miss / tolerance)), _MOST_AT_ONCE) if miss > tolerance else 1
        return [*(start + (end - start) * k / count for k in range(1, count)), end]
