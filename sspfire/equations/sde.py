"""Systems of stochastic ordinary differential equations."""

from collections.abc import Iterable

from numpy.typing import ArrayLike

from ..checks import finite_array, mode_list
from ..engines.arrays import ArrayEngine, Coefficient
from ..engines.engine import Engine, StepperOptions
from ..parallel import ONE_RANK
from .equation import Equation


class SDE(Equation):
    """A stochastic differential equation: dy = drift(y) dt + sum of g(y) dW_g, over the functions g in `noise`.

    Example:
        price = sspfire.SDE(y0=1.0, drift=lambda y: 0.05 * y, noise=[lambda y: 0.2 * y])

    Args:
        y0: the initial value, a number or an array.
        drift: a NumPy function of y, which has one more axis than y0, the member, at the end.
        noise: for each mode, the function that multiplies its Brownian increment.
        calculus: "stratonovich" or "ito", so that a method of the other kind is refused.
    """

    def __init__(
        self, y0: ArrayLike, drift: Coefficient, noise: Iterable[Coefficient] = (), *, calculus: str | None = None
    ) -> None:
        self._y0 = finite_array("y0", y0)
        self._functions = {"drift": drift} | {f"noise[{p}]": g for p, g in enumerate(mode_list(noise, "callables"))}
        for name, function in self._functions.items():
            if not callable(function):
                raise TypeError(f"{name} must be a function of y, such as lambda y: -y, not {function!r}.")
        super().__init__(calculus, ONE_RANK)

    def _engine(self, request: StepperOptions) -> Engine:
        if request.constants:
            raise ValueError("An SDE has no Constants for parameters. Make each a component of y that does not change.")
        return ArrayEngine(self._y0, self._functions, request)
