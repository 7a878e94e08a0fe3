"""The additive methods, each of whose stages takes the drift alone or the noise alone."""

from graphlib import CycleError, TopologicalSorter

import numpy as np
from numpy.typing import ArrayLike

from ..aliases import Array
from ..checks import finite_array, finite_number, whole_number
from .method import Composition, Method, checked_tableau
from .monotonicity import is_monotone

_DRIFT, _NOISE = 0, 1


class AdditiveRungeKutta(Method):
    """An additive Runge-Kutta method, with one tableau (A, b) for the drift and another for the noise.

    The two share their stages. The region of absolute monotonicity is that of Higueras (2006), doi:10.1137/040612968.

    Args:
        drift: the drift's pair (A, b).
        noise: the Butcher tableau (A, b) for the noise's terms, of the same shape.
    """

    def __init__(self, drift: tuple[ArrayLike, ArrayLike], noise: tuple[ArrayLike, ArrayLike]) -> None:
        parts = []
        for name, tableau in (("drift", drift), ("noise", noise)):
            if not isinstance(tableau, tuple | list) or len(tableau) != 2:
                raise TypeError(f"{name} must be a pair (A, b), such as (SSP22().A, SSP22().b).")
            parts.append(checked_tableau(tableau[0], tableau[1], f"the {name}'s "))
        if parts[0].shape != parts[1].shape:
            raise ValueError(
                f"Both tableaux must have one shape, but the drift's has {len(parts[0]) - 1} stages and the noise's "
                f"{len(parts[1]) - 1}. Pad the shorter with zeros, or use GeneralisedAdditiveRungeKutta."
            )
        super().__init__(parts)

    @property
    def drift(self) -> tuple[Array, Array]:
        """The drift's tableau (A, b)."""
        return self._parts[_DRIFT][:-1, :-1].copy(), self._parts[_DRIFT][-1, :-1].copy()

    @property
    def noise(self) -> tuple[Array, Array]:
        """The noise's tableau (A, b)."""
        return self._parts[_NOISE][:-1, :-1].copy(), self._parts[_NOISE][-1, :-1].copy()

    @property
    def radius(self) -> tuple[float, float]:
        """The SSP coefficients (r, s), on the edge of the region of absolute monotonicity.

        The stages are EM(., dt / r, 0) and EM(., 0, dS / s).
        """
        return self._tableaux.radii[_DRIFT], self._tableaux.radii[_NOISE]

    def is_monotone(self, drift_radius: float, noise_radius: float) -> bool:
        """Return whether a point lies in the method's region of absolute monotonicity.

        Args:
            drift_radius: the point's first coordinate.
            noise_radius: its second coordinate.
        """
        point = [finite_number("drift_radius", drift_radius), finite_number("noise_radius", noise_radius)]
        return min(point) >= 0 and is_monotone(self._parts, point)


class GeneralisedAdditiveRungeKutta(AdditiveRungeKutta):
    """A generalised additive Runge-Kutta method, in which the drift (f) and the noise (g) have their own stages.

    The form is that of Sandu and Günther (2015), doi:10.1137/130943224.

    Args:
        A_ff: the weights of the drift stages in the drift stages.
        A_fg: the weights of the noise stages in the drift stages.
        A_gf: the weights of the drift stages in the noise stages.
        A_gg: the weights of the noise stages in the noise stages.
        b_f: the weights of the drift stages in the result.
        b_g: the weights of the noise stages in the result.
    """

    def __init__(
        self, A_ff: ArrayLike, A_fg: ArrayLike, A_gf: ArrayLike, A_gg: ArrayLike, b_f: ArrayLike, b_g: ArrayLike
    ) -> None:
        given = {"A_ff": A_ff, "A_fg": A_fg, "A_gf": A_gf, "A_gg": A_gg, "b_f": b_f, "b_g": b_g}
        self._blocks = blocks = {name: finite_array(name, value) for name, value in given.items()}
        sizes = {part: blocks[f"b_{part}"].size for part in "fg"}
        for name, block in blocks.items():
            if block.shape != (shape := tuple(sizes[part] for part in name[2:])):
                raise ValueError(
                    f"With {sizes['f']} drift stages and {sizes['g']} noise stages, "
                    f"{name} must have the shape {shape}, not {block.shape}."
                )
        A = np.block([[blocks["A_ff"], blocks["A_fg"]], [blocks["A_gf"], blocks["A_gg"]]])
        order = _explicit_order(A)
        A, b = A[np.ix_(order, order)], np.concatenate([blocks["b_f"], blocks["b_g"]])[order]
        is_drift = order < sizes["f"]
        super().__init__(drift=(A * is_drift, b * is_drift), noise=(A * ~is_drift, b * ~is_drift))

    @property
    def coefficients(self) -> dict[str, Array]:
        """The six arguments of GeneralisedAdditiveRungeKutta, by name."""
        return {name: block.copy() for name, block in self._blocks.items()}


def _explicit_order(A: Array) -> Array:
    """Return the stages in the order of their number of ancestors, so that each follows all that it needs."""
    needs = {stage: np.flatnonzero(row).tolist() for stage, row in enumerate(A)}
    ancestors = A != 0
    try:
        for stage in TopologicalSorter(needs).static_order():
            ancestors[stage] |= ancestors[needs[stage]].any(axis=0)
    except CycleError:
        raise ValueError("The tableau is implicit: some stages depend on themselves. Use an explicit one.") from None
    return np.argsort(ancestors.sum(axis=1), kind="stable")


class _Splitting(GeneralisedAdditiveRungeKutta):
    """A splitting of drift and noise into steps of SSP22."""

    def __init__(self, m: int, n: int) -> None:
        self._m, self._n = whole_number("m", m), whole_number("n", n)
        (A_f, b_f), (A_g, b_g) = self._butcher_arrays(self._m, self._n)
        f, g = b_f != 0, b_g != 0
        super().__init__(A_f[f][:, f], A_g[f][:, g], A_f[g][:, f], A_g[g][:, g], b_f[f], b_g[g])

    def _butcher_arrays(self, m: int, n: int) -> list[tuple[Array, Array]]:
        raise NotImplementedError

    def _arguments(self) -> str:
        return f"{self._m}, {self._n}"


class SequentialSplitting(_Splitting):
    """Strang's splitting, which takes half the drift, then the noise, and then the other half of the drift.

    It converges to the Stratonovich solution. Its SSP coefficients are 2m for the drift and n for the noise. Strang
    (1968), doi:10.1137/0705041.

    Args:
        m: the steps of SSP22 in each half of the drift.
        n: the steps of SSP22 in the noise.
    """

    def _butcher_arrays(self, m: int, n: int) -> list[tuple[Array, Array]]:
        steps = Composition(4 * m + 2 * n, parts=2)
        shaken = steps.heun(steps.heun(steps.q, 1 / 2, m, _DRIFT), 1, n, _NOISE)
        return steps.tableaux(steps.heun(shaken, 1 / 2, m, _DRIFT))


class AdditiveSplitting(_Splitting):
    """The splitting that averages two orders: the drift and then the noise, and the noise and then the drift.

    It converges to the Stratonovich solution. Its SSP coefficients are m for the drift and n for the noise.

    Args:
        m: the steps of SSP22 in the drift.
        n: the steps of SSP22 in the noise.
    """

    def _butcher_arrays(self, m: int, n: int) -> list[tuple[Array, Array]]:
        steps = Composition(4 * m + 4 * n, parts=2)
        drift_first = steps.heun(steps.heun(steps.q, 1, m, _DRIFT), 1, n, _NOISE)
        noise_first = steps.heun(steps.heun(steps.q, 1, n, _NOISE), 1, m, _DRIFT)
        return steps.tableaux((drift_first + noise_first) / 2)
