"""A vertical diffusivity or a settling speed, at the faces between layers."""

from typing import NamedTuple

import numpy as np
import ufl

from ...aliases import Array, Expr
from ...mesh.layers.columns import Columns
from ...parallel import refuse
from ..evaluator import Evaluator
from ..expressions import evaluate
from ..inputs import EditWatcher, TrackedData
from ..series.timeline import PerRecord
from .coefficients import factored

_ROUNDING = 1e-12


class VerticalTerms(NamedTuple):
    """What moves one tracer up and down, as the user has declared it."""

    diffusivity: Expr
    settling: Expr  # positive downward
    is_deposited: bool


class VerticalField(TrackedData):
    """A gain, which may differ between members, times a field. A step takes the values of its middle.

    `ends` is the field's mean on each cell's [bottom or top, layer, column].
    """

    def __init__(self, evaluator: Evaluator, columns: Columns, value: Expr, name: str, is_signed: bool) -> None:
        self._columns, self._name, self._is_signed = columns, name, is_signed
        self._cells, self._varying, self._timeline = evaluator.cells, evaluator.varying, evaluator.timeline
        self._gain, field = factored(evaluator.q, ufl.as_vector([value]), evaluator.varying, name)
        inputs = EditWatcher(field, evaluator.time)
        self._at_corners = PerRecord(evaluator.timeline, inputs, evaluator.corner_sampler(field[0]))
        self._middle = 0.0
        self._track(self._cells.comm, [EditWatcher(self._gain, evaluator.time), inputs])
        self.follows_time = self.has_time
        self.hold()

    def enter(self, middle: float) -> None:
        if self.follows_time and middle != self._middle:
            self._middle = middle
            self.catch_up()

    def gains(self, parameters: Array) -> Array:
        """Return each member's gain, or one for all if they are alike."""
        with self._timeline.visiting(self._middle if self._inputs[0].has_time else self._timeline.now):
            gains = evaluate(self._gain, self._varying.given(parameters)) * np.ones(parameters.shape[1])
        return gains[:1] if (gains == gains[0]).all() else gains

    def _update(self, stale: list[bool]) -> None:
        columns = self._columns
        if stale[1]:
            with self._timeline.visiting(self._middle):
                corners = self._at_corners()[columns.corners, columns.cells]
            self.ends = corners[:, 0] + sum((corners - corners[:, :1]).swapaxes(0, 1)) / corners.shape[1]
        gains = self.gains(self._varying.values)
        least = np.minimum(self.ends * gains.min(), self.ends * gains.max()).min(axis=0)
        size = np.abs(self.ends).max(initial=0, where=np.isfinite(self.ends)) * np.abs(gains).max()
        for is_bad, what, cure in (
            (~np.isfinite(least + self.ends.sum(axis=0)), "NaN or infinite", "Give it finite values everywhere."),
            ((least < -_ROUNDING * size) & (not self._is_signed), "negative", "Make it zero or more."),
        ):
            where = self._cells.place(columns.cells[is_bad][0]) if is_bad.any() else None
            refuse(self._cells.comm, where and f"The {self._name} is {what} at {where}. {cure}")
