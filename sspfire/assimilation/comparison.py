"""The observations of one time, set against the members of a run. Missing values are left out."""

import math
from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np

from ..aliases import Array
from ..parallel import together
from ..stepping.run import Run
from .observation import LogLikelihood, Observation

_FARTHEST = 1e100  # deviations, whose squares must still add up
_SAME_ON_ALL_RANKS = 1e-9


class Comparison:
    """The observations of one time, with what the members predict for them."""

    def __init__(self, run: Run, observations: list[Observation]) -> None:
        self._run = run
        self.t = observations[0].t
        self.observations = observations
        self._parts = [_Part(run, each) for each in observations]
        self.values = np.concatenate([part.values for part in self._parts])
        self.sigma = np.concatenate([part.sigma for part in self._parts])  # NaN with another likelihood

    def predicted(self) -> Array:
        """Return what the present members predict for each observed value, as [value, member]."""
        return np.concatenate([part.predicted() for part in self._parts])

    def log_likelihoods(self, predicted: Array) -> Array:
        """Return the log-likelihood of each value under each member's prediction, as [value, member]."""
        return np.concatenate([part.log_likelihoods(piece) for part, piece in self._by_part(predicted)])

    def dry(self) -> Array:
        """Return for each value whether its gauge stands in a cell that is dry now."""
        return np.concatenate([part.dry() for part in self._parts])

    def without(self, is_left_out: Array) -> "Comparison":
        return Comparison(self._run, [part.without(piece) for part, piece in self._by_part(is_left_out)])

    def points(self) -> list[list[float] | None]:
        """Return the point of each value, or None for a value that has none."""
        return [point for part in self._parts for point in part.points()]

    def places(self, axes: int) -> Array:
        """Return the coordinates at which the values were observed, as [value, axis]."""
        return np.concatenate([part.places(axes) for part in self._parts])

    def _by_part(self, values: Array) -> Iterator[tuple["_Part", Array]]:
        return zip(
            self._parts, np.split(values, np.cumsum([len(each.values) for each in self._parts])[:-1]), strict=True
        )


class _Part:
    """One Observation in a Comparison."""

    def __init__(self, run: Run, observation: Observation) -> None:
        self._run = run
        self._observation = observation
        self._gauge = None
        self._is_of_q = not callable(observation.of) and not run.gauges.is_of_flow(observation.of)
        self._is_seen = is_seen = ~np.isnan(observation.values)
        self._has_value = is_seen.any(axis=tuple(range(1, is_seen.ndim)))  # a lost buoy need not be in the mesh
        self.values, self.sigma = observation.values[is_seen], np.full(is_seen.sum(), np.nan)
        if observation.sigma is not None and not observation.log_likelihood:
            self.sigma = observation.sigma[is_seen]
        if observation.points is not None and not callable(observation.of) and len(self.values):
            points = observation.points[self._has_value]
            try:
                self._gauge = run.gauges.at(points if points.ndim == 2 else points[:, None], observation.of)
            except ValueError as error:
                raise ValueError(f"In the observation at t = {observation.t:g}: {error}") from None

    def predicted(self) -> Array:
        if not len(self.values):
            return np.empty((0, self._run.team.count))
        is_seen = self._is_seen[self._has_value] if self._gauge else self._is_seen
        predicted = self._run.gauges.read(self._gauge) if self._gauge else self._by_function(self._observation.of)
        if np.squeeze(predicted[..., 0]).shape != np.squeeze(is_seen).shape:
            raise ValueError(
                f"The observation at t = {self._observation.t:g} has values of shape {is_seen.shape}, but a member "
                f"gives {predicted.shape[:-1]}. Give a value for every component, and NaN for those not measured."
            )
        predicted = predicted.reshape(-1, self._run.team.count)[is_seen.ravel()]
        if not np.isfinite(predicted).all():
            raise ValueError(
                f"Member {np.isfinite(predicted).all(axis=0).argmin()} gives NaN or infinity for the observation at "
                f"t = {self._observation.t:g}. Check the run, and the function given as of=."
            )
        return predicted

    def dry(self) -> Array:
        if not self._gauge:
            return np.zeros(len(self.values), dtype=bool)
        return self._run.gauges.dry(self._gauge, self._observation.t)[np.nonzero(self._is_seen[self._has_value])[0]]

    def without(self, is_left_out: Array) -> Observation:
        rest = copy(self._observation)
        rest.values = rest.values.copy()
        rest.values[self._is_seen] = np.where(is_left_out, np.nan, self.values)
        return rest

    def points(self) -> list[list[float] | None]:
        points = self._observation.points
        return [None if points is None else np.ravel(points[k]).tolist() for k in np.nonzero(self._is_seen)[0]]

    def log_likelihoods(self, predicted: Array) -> Array:
        if (own := self._observation.log_likelihood) and len(self.values):
            return self._by_own(own, self._run.without_rounding(predicted) if self._is_of_q else predicted)
        with np.errstate(over="ignore"):
            misfits = np.abs(predicted - self.values[:, None])
            # A floor under sigma keeps the members' order, which a ceiling on the ratio would lose.
            ratios = misfits / np.maximum(self.sigma, np.maximum(np.abs(self.values), 1e-20) / _FARTHEST)[:, None]
        constant = np.log(self.sigma) + math.log(2 * math.pi) / 2
        return -(np.minimum(ratios, 1e50 * _FARTHEST) ** 2) / 2 - constant[:, None]

    def places(self, axes: int) -> Array:
        if not len(self.values):
            return np.empty((0, axes))
        if self._observation.points is None or self._observation.points[0].size != axes:
            raise ValueError(
                f"A filter with a radius needs a point with {axes} coordinates for each value, which the observation "
                f"at t = {self._observation.t:g} lacks. Give them, or use TemperedFilter, or KalmanFilter with "
                "radius=None."
            )
        return self._observation.points.reshape(-1, axes)[np.nonzero(self._is_seen)[0]]

    def _by_function(self, function: Any) -> Array:
        members = self._run.members
        unknown = members.store.unknown
        rows = []
        with together(self._run.team.world):
            for index in range(members.count):
                member = unknown.wrap(self._run.without_rounding(members.store.read(members.state, index)))
                number = self._run.team.members[index]
                rows.append(np.array(function(self._run.for_maps(member, slice(number, number + 1))), dtype=float))
                unknown.free_garbage()
            mine = np.stack(rows, axis=-1)
        with together(self._run.team.world):
            first, *others = self._run.team.space.allgather(mine)
            slack = _SAME_ON_ALL_RANKS * np.nan_to_num(np.abs(first)).max(initial=0)
            if any(other.shape != first.shape or (np.abs(other - first) > slack).any() for other in others):
                raise ValueError(
                    "The function given as of= has other results on other ranks. Use assemble or a PointEvaluator, "
                    "which give every rank the same."
                )
        return self._run.team.joined(first)

    def _by_own(self, function: LogLikelihood, predicted: Array) -> Array:
        """Return the log-likelihoods that the user's own function gives.

        The function sees whole arrays with the member first, so that those of its own broadcast against them.
        """
        shape = (predicted.shape[1], *self._is_seen.shape)
        whole, values = np.full(shape, predicted[0, 0]), np.full(shape, self.values[0])
        whole[:, self._is_seen], values[:, self._is_seen] = predicted.T, self.values
        with together(self._run.team.world), np.errstate(all="ignore"):
            try:
                result = np.asarray(function(whole, values), dtype=float)
            except (TypeError, ValueError):  # it may be written for plain numbers
                result = np.vectorize(function, otypes=[float])(whole, values)
            if result.shape != shape or not (result[:, self._is_seen] < np.inf).all():
                fault = f"the shape {result.shape} for {shape}" if result.shape != shape else "NaN or +infinity"
                raise ValueError(
                    f"At t = {self._observation.t:g}, log_likelihood gave {fault}. It must give a number or -inf for "
                    "each predicted value, and not their sum."
                )
        return result[:, self._is_seen].T
