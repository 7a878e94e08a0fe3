"""Stochastic Runge-Kutta methods: one tableau for drift and noise together."""

from numpy.typing import ArrayLike

from ..aliases import Array
from ..checks import finite_number, whole_number
from .method import Composition, Method, checked_tableau
from .monotonicity import shu_osher


class RungeKutta(Method):
    """Any explicit Butcher tableau. It runs in Shu-Osher form if its radius is positive.

    Args:
        A: the stages' weights, a square matrix that is zero on and above its diagonal.
        b: the result's weights, which sum to 1.
    """

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        super().__init__([checked_tableau(A, b)])

    @property
    def A(self) -> Array:
        """The matrix of its Butcher tableau."""
        return self._parts[0][:-1, :-1].copy()

    @property
    def b(self) -> Array:
        """The weights of that tableau."""
        return self._parts[0][-1, :-1].copy()

    @property
    def radius(self) -> float:
        """The radius of monotonicity r: the method is an average of stages EM(., dt / r, dS / r)."""
        return self._tableaux.radii[0]

    def shu_osher(self) -> tuple[Array, Array]:
        """(v, alpha) with k_i = v[i] q + sum of alpha[i, j] EM(k_j, dt / r, dS / r). The last row is the result."""
        if not self.radius:
            raise ValueError(f"{self!r} has radius 0, so it has no Shu-Osher form with non-negative weights.")
        rows = shu_osher(self._parts, self._tableaux.radii)
        return rows[:, 0], rows[:, 1:-1]


class _Named(RungeKutta):
    """A method that is written as averages of Euler stages."""

    def __init__(self, steps: Composition, result: Array, *arguments: float) -> None:
        super().__init__(*steps.tableaux(result)[0])
        self._given = arguments

    def _arguments(self) -> str:
        return ", ".join(map(repr, self._given))


class EulerMaruyama(_Named):
    """One stage, radius 1. It solves the Ito equation."""

    def __init__(self) -> None:
        steps = Composition(1)
        super().__init__(steps, steps.euler(steps.q, 1))


class SSP22(_Named):
    """Heun's method: two stages, second order, radius 1."""

    def __init__(self) -> None:
        steps = Composition(2)
        super().__init__(steps, steps.heun(steps.q, 1, 1))


class SSP33(_Named):
    """Shu and Osher's method: three stages, third order, radius 1."""

    def __init__(self) -> None:
        steps = Composition(3)
        k = 3 / 4 * steps.q + 1 / 4 * steps.euler(steps.q, 1, times=2)
        super().__init__(steps, 1 / 3 * steps.q + 2 / 3 * steps.euler(k, 1))


class SSP104(_Named):
    """Ketcheson's method: ten stages, fourth order, radius 6."""

    def __init__(self) -> None:
        steps = Composition(10)
        u = steps.euler(steps.q, 1 / 6, times=5)
        v = steps.euler(3 / 5 * steps.q + 2 / 5 * u, 1 / 6, times=5)
        super().__init__(steps, (steps.q + 9 * u + 15 * v) / 25)


class SSP2m2(_Named):
    """m steps of SSP22 along one increment: 2m stages, second order, radius m.

    Args:
        m: the number of those steps.
    """

    def __init__(self, m: int) -> None:
        m = whole_number("m", m)
        steps = Composition(2 * m)
        super().__init__(steps, steps.heun(steps.q, 1, m), m)


class SSPs2(_Named):
    """The optimal second-order method of s stages, with radius s - 1.

    Args:
        s: the number of stages, at least 2.
    """

    def __init__(self, s: int) -> None:
        s = whole_number("s", s, 2)
        steps = Composition(s)
        super().__init__(steps, steps.q / s + (s - 1) / s * steps.euler(steps.q, 1 / (s - 1), times=s), s)


class RK2(RungeKutta):
    """The two-stage methods of second order. gamma = 1/2 is SSP22, and gamma = 1 the midpoint rule.

    Args:
        gamma: the second stage's weight, which is not 0.
    """

    def __init__(self, gamma: float) -> None:
        self._gamma = gamma = finite_number("gamma", gamma)
        if gamma == 0:
            raise ValueError("gamma must not be 0, because the second stage lies at 1 / (2 gamma). SSP22 has 1/2.")
        super().__init__([[0.0, 0.0], [1 / (2 * gamma), 0.0]], [1 - gamma, gamma])

    def _arguments(self) -> str:
        return repr(self._gamma)
