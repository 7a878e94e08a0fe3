"""A diffusivity: a gain that is uniform in space, times a field's mean against the weight in each cell."""

import numpy as np
import ufl

from ...aliases import Array, Constant, Expr, Function
from ...mesh.ordered import mix
from ...parallel import refuse
from ..evaluator import Evaluator
from ..expressions import Inputs, cell_degree, evaluate, stale_inputs
from ..resolution.narrow import warn_if_narrow
from ..separate import NotSeparable, Separation
from ..varying import Varying

_ROUNDING = 1e-12


class Diffusivity:
    """`tensor` is [axis, axis, cell], and is replaced when it changes. The gain may differ between members."""

    def __init__(
        self, evaluator: Evaluator, q: Function, kappa: Expr, weight: Expr, time: Constant, varying: Varying
    ) -> None:
        self._cells = evaluator.faces.cells
        self._varying = varying
        self.is_scalar = not kappa.ufl_shape
        entries = ufl.as_vector([kappa[index] for index in np.ndindex(kappa.ufl_shape)])
        self._gain, field = _factored(q, entries, varying)
        self._integrate = evaluator.cell_integrator(
            weight * field, cell_degree(weight * field, 0), lambda f, *_: list(f)
        )
        self._at_corners = evaluator.corner_sampler(field[0]) if self.is_scalar else None
        warn_if_narrow(evaluator, field, "The diffusivity")
        self._inputs = [Inputs(self._gain, time), Inputs(field, time)]
        self.has_time = any(inputs.has_time for inputs in self._inputs)
        self._update(np.ones(2, dtype=bool))

    def gains(self, parameters: Array) -> Array:
        """[member]"""
        return self._sign * evaluate(self._gain, self._varying.given(parameters)) * np.ones(parameters.shape[1])

    def refresh(self, time_moved: bool, look_for_edits: bool) -> tuple[bool, bool]:
        """As Flux.refresh."""
        stale, edited = stale_inputs(self._cells.comm, self._inputs, time_moved, look_for_edits)
        if stale.any():
            self._update(stale)
        return bool(stale.any()), edited

    def take_parameters(self) -> None:
        self._update(np.array([True, False]))

    def _update(self, stale: Array) -> None:
        if stale[1]:
            self._means = self._integrate() / self._cells.area[: self._cells.owned]
            self._corners = self._at_corners() if self._at_corners else self._means[:0]
            self._sign = 0.0
        gains = np.atleast_1d(evaluate(self._gain, self._varying.given(self._varying.values)))
        if not np.isfinite(gains).all() or gains.min() < 0 < gains.max():
            raise ValueError("The diffusivity is negative, NaN or infinite for some members. Make it zero or more.")
        if (sign := -1.0 if gains.min() < 0 else 1.0) != self._sign:
            self.tensor = self._cells.halo.extend(self._checked(sign * self._means, sign * self._corners))
            self._sign = sign
        for index in np.flatnonzero(stale):
            self._inputs[index].note()

    def _checked(self, means: Array, corners: Array) -> Array:
        cells = self._cells
        size = self._cells.dimension
        if self.is_scalar:
            tensor = np.eye(size)[..., None] * means
        else:
            tensor = means.reshape(len(cells.points), len(cells.points), cells.owned)
            for _ in range(2 * cells.is_surface):  # each index in turn goes into the cell's plane
                tensor = mix(cells.frames[:2, :, : cells.owned], tensor).swapaxes(0, 1)
        across = _ROUNDING * np.abs(means).max(axis=0)
        transposed = tensor.swapaxes(0, 1)
        mean = (tensor[0, 0] + tensor[-1, -1]) / 2
        half_gap = (tensor[0, 0] - tensor[-1, -1]) / 2
        least = mean - np.hypot(half_gap, tensor[0, -1] * (size - 1))
        is_negative = (least < -across) | (corners < -_ROUNDING * np.abs(corners).max(initial=0)).any(axis=0)
        for is_bad, what, cure in (
            (~np.isfinite(means).all(axis=0), "NaN or infinite", "Give it finite values everywhere."),
            ((np.abs(tensor - transposed) > across).any(axis=(0, 1)), "not symmetric", "Use sym(...) of it."),
            (is_negative, "negative", "Make it zero or more, in every direction."),
        ):
            bad = np.flatnonzero(is_bad)
            refuse(cells.comm, f"The diffusivity is {what} at {cells.place(bad[0])}. {cure}" if len(bad) else None)
        return (tensor + transposed) / 2


def _factored(q: Function, entries: Expr, varying: Varying) -> tuple[Expr, Expr]:
    try:
        separation = Separation(q, [entries], varying.constants)
        if len(separation.terms) == 1:
            (term,) = separation.terms
            return term.gain * separation.shapes[term.shape][0], term.field
    except NotSeparable:
        pass
    if varying.is_in(entries):
        raise ValueError(
            "A parameter may scale the diffusivity, as in k * field, but not change its pattern. "
            "Write it so, or use a WeakForm."
        )
    return ufl.as_ufl(1.0), entries
