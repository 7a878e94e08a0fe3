"""UFL as numbers at some places, at any time and for any members."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..aliases import Array, Expr
from ..parallel import refuse
from .evaluator import Evaluator
from .expressions import can_evaluate, degree_in_series, evaluate, involves, scalar_form
from .inputs import EditWatcher
from .series.timeline import PerRecord

Sampler = Callable[[Expr], Callable[[], Array]]  # makes what gives an expression's present values, as [place]
_REMEMBERED = 4  # times


class SampledField:
    """One expression at some places.

    Its arrays are [place, member], and an axis along which the values cannot change has the length 1.
    """

    def __init__(
        self, evaluator: Evaluator, name: str, expression: Expr, sampler: Sampler, place: Callable[[int], str],
        cure_for_negative: str | None = None,
    ) -> None:  # fmt: skip
        """Get ready to sample.

        A uniform scalar needs no `sampler`. Negative values are refused if a cure for them is given.
        """
        self.name = name
        self.expression = expression
        self._place = place
        self._cure = cure_for_negative
        self._comm = evaluator.cells.comm
        self._timeline = evaluator.timeline
        self._varying = varying = evaluator.varying
        self._held = [k for k, constant in enumerate(varying.constants) if involves(expression, constant)]
        self._inputs = EditWatcher(expression, evaluator.time)
        self._inputs.note()
        self.has_time = self._inputs.has_time
        self.is_linear_between_records = degree_in_series(expression) <= 1 and not involves(expression, evaluator.time)
        self._form = None if expression.ufl_shape or not can_evaluate(form := scalar_form(expression)) else form
        self.is_uniform = self._form is not None
        if not self.is_uniform:
            self._find = PerRecord(self._timeline, self._inputs, sampler(expression))
        self._known: dict[object, Array] = {}

    def take_edits(self) -> bool:
        """Take up the user's changes to the expression, and return whether there were any. Collective."""
        if is_edited := any(self._comm.allgather(self._inputs.have_changed())):
            self._inputs.take_edit()
            self._inputs.note()
            self._known.clear()
        return is_edited

    def between(self, start: float, end: float, parameters: Array) -> Array:
        """Return the values at two times, along a first axis.

        If time changes nothing, that axis has the length 1, and the array is always the same object.
        """
        first = self._remembered(start, parameters)
        if not self.has_time:
            return first
        return np.concatenate([first, self._remembered(end, parameters)])

    def at(self, t: float, parameters: Array) -> Array:
        return self._remembered(t, parameters)[0]

    def _remembered(self, t: float, parameters: Array) -> Array:
        key = t * self.has_time, parameters[self._held].tobytes()
        if key not in self._known:
            if len(self._known) >= _REMEMBERED:
                del self._known[next(iter(self._known))]
            with self._timeline.visiting(t):
                self._known[key] = self._checked(self._values(parameters), t)[None]
        return self._known[key]

    def _values(self, parameters: Array) -> Array:
        if self._form is not None:
            return np.array(evaluate(self._form, self._varying.given(parameters)), dtype=float).reshape(1, -1)
        if not self._held:
            return np.array(self._find())[:, None]
        _, first, kind = np.unique(parameters[self._held], axis=1, return_index=True, return_inverse=True)
        return np.stack([*map(partial(self._for_member, parameters), first)], axis=1)[:, kind.ravel()]

    def _for_member(self, parameters: Array, member: int) -> Array:
        with self._varying.set_to(parameters[:, member]):
            return np.array(self._find(parameters[:, member].tobytes()))

    def _checked(self, values: Array, t: float) -> Array:
        is_finite = np.asarray(np.isfinite(values).all(axis=1))
        bad = np.flatnonzero(~is_finite | ((values < 0).any(axis=1) & bool(self._cure)))
        complaint = None
        if len(bad):
            what, cure = (
                ("negative", self._cure) if is_finite[bad[0]] else ("NaN or infinite", "Give it finite values.")
            )
            where = "" if self.is_uniform else f" at {self._place(bad[0])}"
            when = f", at {self._timeline.named(t)}" * self.has_time
            complaint = f"{self.name} is {what}{where}{when}. {cure}"
        refuse(self._comm, complaint)
        return values
