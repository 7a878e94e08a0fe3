"""Stochastic Runge-Kutta methods: one tableau for drift and noise together."""

from numpy.typing import ArrayLike

from ..aliases import Array
from ..checks import finite_number, whole_number
from .method import Composition, Method, checked_tableau
from .monotonicity import shu_osher


class RungeKutta(Method):
    """The explicit Runge-Kutta method of any Butcher tableau, applied to the drift and the noise together.

    It runs in Shu-Osher form if its SSP coefficient, `radius`, is positive. For example, Heun's method is
    `RungeKutta(A=[[0, 0], [1, 0]], b=[0.5, 0.5])`.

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
        """The weights of its Butcher tableau."""
        return self._parts[0][-1, :-1].copy()

    @property
    def radius(self) -> float:
        """The SSP coefficient r, or radius of monotonicity.

        The method is an average of stages EM(., dt / r, dS / r).
        """
        return self._tableaux.radii[0]

    def shu_osher(self) -> tuple[Array, Array]:
        """Return the Shu-Osher form (v, alpha), in which k_i = v[i] q + sum of alpha[i, j] EM(k_j, dt / r, dS / r).

        The last row gives the result.
        """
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
    """The Euler-Maruyama method.

    It converges to the Itô solution, with weak order 1 and strong order ½. Its SSP coefficient is 1. Maruyama (1955),
    doi:10.1007/BF02846028.
    """

    def __init__(self) -> None:
        steps = Composition(1)
        super().__init__(steps, steps.euler(steps.q, 1))


class SSP22(_Named):
    """Heun's method, which has two stages and is of second order without noise.

    It converges to the Stratonovich solution. Its SSP coefficient is 1. Shu and Osher (1988),
    doi:10.1016/0021-9991(88)90177-5.
    """

    def __init__(self) -> None:
        steps = Composition(2)
        super().__init__(steps, steps.heun(steps.q, 1, 1))


class SSP33(_Named):
    """Shu and Osher's method, which has three stages and is of third order without noise.

    It converges to the Stratonovich solution. Its SSP coefficient is 1. Shu and Osher (1988),
    doi:10.1016/0021-9991(88)90177-5.
    """

    def __init__(self) -> None:
        steps = Composition(3)
        k = 3 / 4 * steps.q + 1 / 4 * steps.euler(steps.q, 1, times=2)
        super().__init__(steps, 1 / 3 * steps.q + 2 / 3 * steps.euler(k, 1))


class SSP104(_Named):
    """Ketcheson's method, which has ten stages and is of fourth order without noise.

    It converges to the Stratonovich solution. Its SSP coefficient is 6, so it goes 1.8 times as far for each stage as
    SSP33 does. Ketcheson (2008), doi:10.1137/07070485X.
    """

    def __init__(self) -> None:
        steps = Composition(10)
        u = steps.euler(steps.q, 1 / 6, times=5)
        v = steps.euler(3 / 5 * steps.q + 2 / 5 * u, 1 / 6, times=5)
        super().__init__(steps, (steps.q + 9 * u + 15 * v) / 25)


class SSP2m2(_Named):
    """The method that takes m steps of SSP22 along one increment.

    It has 2m stages, and is of second order without noise.

    It converges to the Stratonovich solution. Its SSP coefficient is m.

    Args:
        m: the number of those steps.
    """

    def __init__(self, m: int) -> None:
        m = whole_number("m", m)
        steps = Composition(2 * m)
        super().__init__(steps, steps.heun(steps.q, 1, m), m)


class SSPs2(_Named):
    """The optimal SSP method of second order with s stages.

    It converges to the Stratonovich solution. Its SSP coefficient is s - 1. Spiteri and Ruuth (2002),
    doi:10.1137/S0036142901389025.

    Args:
        s: the number of stages, at least 2.
    """

    def __init__(self, s: int) -> None:
        s = whole_number("s", s, 2)
        steps = Composition(s)
        super().__init__(steps, steps.q / s + (s - 1) / s * steps.euler(steps.q, 1 / (s - 1), times=s), s)


class RK2(RungeKutta):
    """The family of two-stage methods of second order, which converge to the Stratonovich solution.

    With gamma = 1/2 it is SSP22, and with gamma = 1 it is the midpoint rule, whose SSP coefficient is 0.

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
