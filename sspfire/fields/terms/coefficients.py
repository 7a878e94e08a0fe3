"""The two fields that are averaged over each cell: the diffusivity, and the weight h with which mass is h q."""

import itertools
from contextlib import suppress

import numpy as np
import ufl

from ...aliases import Array, Expr, Function
from ...arrays import mix
from ...parallel import refuse
from ..evaluator import Evaluator
from ..expressions import cell_degree, evaluate
from ..inputs import EditWatcher, MemberParameters, TrackedData
from ..resolution.narrow import warn_if_narrow
from ..separate import NotSeparable, Separation
from ..series.timeline import PerRecord

_ROUNDING = 1e-12
_CURVED_DEGREE = 10  # further, since the Jacobian of a curved cell is no polynomial


class Diffusivity(TrackedData):
    """The user's `diffusion`: a gain, which may differ between members, times a field's mean against the weight.

    `tensor` is [axis, axis, cell], and is replaced when it changes.
    """

    def __init__(self, evaluator: Evaluator, kappa: Expr, weight: Expr, name: str = "The diffusivity") -> None:
        self._name = name
        self._cells = evaluator.cells
        self._varying = evaluator.varying
        self.is_scalar = not kappa.ufl_shape
        entries = ufl.as_vector([kappa[index] for index in np.ndindex(kappa.ufl_shape)])
        self._gain, field = factored(evaluator.q, entries, evaluator.varying)
        weighted = weight * field
        integrate = evaluator.cell_integrator(weighted, cell_degree(weighted, 0), lambda f, *_: list(f))
        inputs = EditWatcher(field, evaluator.time)
        self._integrate = PerRecord(evaluator.timeline, inputs, integrate)
        at_corners = evaluator.corner_sampler(field[0]) if self.is_scalar else None
        self._at_corners = at_corners and PerRecord(evaluator.timeline, inputs, at_corners)
        warn_if_narrow(evaluator, field, self._name)
        self._track(self._cells.comm, [EditWatcher(self._gain, evaluator.time), inputs])

    def gains(self, parameters: Array) -> Array:
        """Return each member's gain."""
        return self._sign * evaluate(self._gain, self._varying.given(parameters)) * np.ones(parameters.shape[1])

    def _update(self, stale: list[bool]) -> None:
        if stale[1]:
            self._means = self._integrate() / self._cells.area[: self._cells.owned]
            self._corners = self._at_corners() if self._at_corners else self._means[:0]
            self._sign = 0.0
        gains = np.atleast_1d(evaluate(self._gain, self._varying.given(self._varying.values)))
        if not np.isfinite(gains).all() or gains.min() < 0 < gains.max():
            raise ValueError(f"{self._name} is negative, NaN or infinite for some members. Make it zero or more.")
        if (sign := -1.0 if gains.min() < 0 else 1.0) != self._sign:
            self.tensor = self._cells.halo.extend(self._checked(sign * self._means, sign * self._corners))
            self._sign = sign

    def _checked(self, means: Array, corners: Array) -> Array:
        cells = self._cells
        if self.is_scalar:
            tensor = np.eye(cells.dimension)[..., None] * means
        else:
            tensor = means.reshape(len(cells.points), len(cells.points), cells.owned)
            for _ in range(2 * cells.is_surface):  # each index in turn goes into the cell's plane
                tensor = mix(cells.frames[:2, :, : cells.owned], tensor).swapaxes(0, 1)
        across = _ROUNDING * np.abs(means).max(axis=0)
        transposed = tensor.swapaxes(0, 1)
        least = means[0] if self.is_scalar else np.linalg.eigvalsh(np.nan_to_num(tensor.T, posinf=0, neginf=0))[:, 0]
        is_negative = (least < -across) | (corners < -_ROUNDING * np.abs(corners).max(initial=0)).any(axis=0)
        for is_bad, what, cure in (
            (~np.isfinite(means).all(axis=0), "NaN or infinite", "Give it finite values everywhere."),
            ((np.abs(tensor - transposed) > across).any(axis=(0, 1)), "not symmetric", "Use sym(...) of it."),
            (is_negative, "negative", "Make it zero or more, in every direction."),
        ):
            bad = np.flatnonzero(is_bad)
            refuse(cells.comm, f"{self._name} is {what} at {cells.place(bad[0])}. {cure}" if len(bad) else None)
        return (tensor + transposed) / 2


def factored(q: Function, entries: Expr, varying: MemberParameters, name: str = "diffusivity") -> tuple[Expr, Expr]:
    """Return a vector as a gain, which holds any parameters, and a field."""
    with suppress(NotSeparable):
        separation = Separation(q, [entries], varying.constants)
        if len(separation.terms) == 1:
            (term,) = separation.terms
            return term.gain * separation.shapes[term.shape][0], term.field
    if varying.is_in(entries):
        raise ValueError(
            f"A parameter may scale the {name}, as in k * field, but not change its pattern. "
            "Write it so, or use a WeakForm. Eddies(fill=True) adds to the diffusivity, so with those, any diffusion= "
            "must be scaled by the same parameter as they are."
        )
    return ufl.as_ufl(1.0), entries


def weigh(evaluator: Evaluator, weight: Expr, degree: int) -> None:
    """Have the cells count mass with the weight, for q in DG of that degree."""
    cells = evaluator.cells
    pairs = list(itertools.product(range(cells.corners), repeat=2))

    def integrands(h: Expr, hats: Expr, values: Expr) -> list[Expr]:
        return [h * hats[v] * hats[w] for v, w in pairs] if degree else [h]

    rule = cell_degree(weight, 2 * degree) + _CURVED_DEGREE * cells.is_curved
    moments = evaluator.cell_integrator(weight, rule, integrands)()
    values = np.vstack([moments, evaluator.corner_sampler(weight)()])
    bad = np.flatnonzero(~((values > 0) & np.isfinite(values)).all(axis=0))
    cure = "Give it a least value, as in max_value(depth, 0.1)."
    refuse(cells.comm, f"The weight is not positive at {cells.place(bad[0])}. {cure}" if len(bad) else None)
    warn_if_narrow(evaluator, weight, "The weight")
    cells.has_weight = weight != 1
    cells.weigh(moments.reshape(cells.corners, cells.corners, cells.owned) if degree else moments[0])
