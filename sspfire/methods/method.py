"""What all methods share: checked tableaux, and a way to compose them from Euler stages."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from ..aliases import Array
from ..checks import finite_array
from . import monotonicity, stability
from .order import deterministic_order
from .program import Program, compile_program

_COEFFICIENT_ERROR = 1e-9  # published tableaux are often printed to ten digits


class Tableaux:
    """One tableau for drift and noise together, or one for each, and how to run them."""

    def __init__(self, parts: Sequence[Array], is_fused: bool = True) -> None:
        self.parts = parts
        self._is_fused = is_fused

    @cached_property
    def radii(self) -> tuple[float, ...]:
        return monotonicity.radii(self.parts)

    @property
    def is_convex(self) -> bool:
        return min(self.radii) > 0

    @cached_property
    def margins(self) -> Callable[[stability.Stability | None], stability.Margins]:
        """A function that gives the Margins for a limiter's `stability`."""
        if not self.is_convex:
            return lambda _: stability.Margins()
        return cache(partial(stability.margins, self.parts, self.radii))

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """The nodes and weights with which steps integrate data that depend on the time alone."""
        return self.parts[0].sum(axis=1)[:-1], self.parts[0][-1, :-1]

    @cached_property
    def program(self) -> Program:
        return compile_program(self.parts, self.radii, self._is_fused)

    @cached_property
    def unfused(self) -> "Tableaux":
        """A copy of this method whose program keeps each Euler-Maruyama stage apart from the average that follows.

        Implicit terms, such as vertical mixing, must act between the two.
        """
        return Tableaux(self.parts, is_fused=False)


class Method:
    """A stochastic Runge-Kutta method."""

    def __init__(self, parts: Sequence[Array]) -> None:
        self._parts = parts
        self._tableaux = Tableaux(parts)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._arguments()})"

    def _arguments(self) -> str:
        return f"{len(self._parts[0]) - 1} stages"

    @property
    def stages(self) -> int:
        """The number of Euler-Maruyama stages in a step."""
        return sum(instruction.euler is not None for instruction in self._tableaux.program.instructions)

    @cached_property
    def order(self) -> int:
        """The order without noise."""
        return deterministic_order(self._parts[0][:-1, :-1], self._parts[0][-1, :-1])

    @property
    def rumelin(self) -> tuple[float, float, float]:
        """Rümelin's coefficients (l0, l1, l2).

        The method solves dq = (l0 f + l1 Dg g) dt + l2 g dW in Itô's sense: see Rümelin (1982), doi:10.1137/0719041.
        """
        drift, noise = self._parts[0], self._parts[-1]
        return float(drift[-1].sum()), float(noise[-1] @ noise.sum(axis=1)), float(noise[-1].sum())

    @property
    def calculus(self) -> str | None:
        """The equation that the method converges to: "stratonovich", "ito", or None for neither."""
        corrections = {"stratonovich": 0.5, "ito": 0.0}.items()
        return next((name for name, each in corrections if abs(self.rumelin[1] - each) < _COEFFICIENT_ERROR), None)


def tableaux_of(method: Method) -> Tableaux:
    return method._tableaux  # noqa: SLF001


def checked_tableau(A: ArrayLike, b: ArrayLike, label: str = "") -> Array:
    """Return the matrix [[A, 0], [b, 0]] of an explicit, consistent tableau."""
    A, b = finite_array(f"{label}A", A), finite_array(f"{label}b", b)
    if b.ndim != 1 or A.shape != (b.size, b.size):
        raise ValueError(
            f"A tableau of s stages has a square A of shape (s, s) and b of shape (s,), "
            f"but {label}A has the shape {A.shape} and b has {b.shape}."
        )
    if np.triu(A).any():
        i, j = np.argwhere(np.triu(A))[0]
        raise ValueError(
            f"The tableau is implicit: {label}A[{i}, {j}] = {A[i, j]:g}. "
            "Use an explicit one, whose A is zero on and above the diagonal."
        )
    if abs(b.sum() - 1) > _COEFFICIENT_ERROR:
        raise ValueError(f"The tableau is inconsistent: {label}b must sum to 1, but sums to {b.sum():.12g}.")
    return np.pad(np.vstack([A, b]), ((0, 0), (0, 1)))


class Composition:
    """Builds a tableau from Euler stages.

    A value is an array [part, stage] of Butcher weights, so values can be averaged like the fields that they stand for.
    """

    def __init__(self, stages: int, parts: int = 1) -> None:
        self.q = np.zeros((parts, stages))
        self._stages: list[Array] = []

    def euler(self, value: Array, size: float, times: int = 1, part: int = 0) -> Array:
        """Return a value after some Euler stages of that size."""
        for _ in range(times):
            self._stages.append(value)
            value = value.copy()
            value[part, len(self._stages) - 1] = size
        return value

    def heun(self, value: Array, size: float, steps: int, part: int = 0) -> Array:
        """Return a value after `steps` steps of SSP22, which together cover `size`."""
        for _ in range(steps):
            value = (value + self.euler(value, size / steps, 2, part)) / 2
        return value

    def tableaux(self, result: Array) -> list[tuple[Array, Array]]:
        return list(zip(np.stack(self._stages, axis=1), result, strict=True))
