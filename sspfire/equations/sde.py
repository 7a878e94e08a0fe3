"""Systems of stochastic ordinary differential equations, in NumPy."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..checks import Array, finite_array, mode_list, stated_calculus
from ..parallel import ONE_RANK
from ..protocol import Engine, Equation, Terms, Unknown


class SDE(Equation):
    """dy = drift(y) dt + sum of noise[p](y) dW_p. The callables get y with one more axis, the member, at the end."""

    def __init__(
        self,
        y0: Any,
        drift: Callable[[Array], Any],
        noise: Iterable[Callable[[Array], Any]] = (),
        *,
        calculus: str | None = None,
    ) -> None:
        self._y0 = finite_array("y0", y0)
        self._functions = {"drift": drift} | {f"noise[{p}]": g for p, g in enumerate(mode_list(noise, "callables"))}
        for name, function in self._functions.items():
            if not callable(function):
                raise TypeError(f"{name} must be a function of y, such as lambda y: -y, not {function!r}.")
        self.calculus = stated_calculus(calculus)
        self._comm = ONE_RANK

    def _engine(self, members: int) -> Engine:
        return _NumPyEngine(self._y0, self._functions)


class _ArrayUnknown(Unknown):
    comm = ONE_RANK

    def __init__(self, y0: Array) -> None:
        self.shape, self._dofs = y0.shape, y0.flatten()

    def get(self) -> Array:
        return self._dofs

    def set(self, dofs: Array) -> None:
        self._dofs = dofs

    def wrap(self, dofs: Array) -> Array:
        return dofs.reshape(self.shape)

    def unwrap(self, value: Any) -> Array:
        array = finite_array("A member", value)
        if array.shape != self.shape and array.ndim:
            raise ValueError(f"A member must have y0's shape, {self.shape}, not {array.shape}.")
        return np.broadcast_to(array, self.shape).flatten()

    def place(self, dof: int) -> str:
        return f"y{[int(i) for i in np.unravel_index(dof, self.shape)]}" if self.shape else "y"


class _NumPyEngine(Engine):
    description = "NumPy, all members at once"
    is_open = True

    def __init__(self, y0: Array, functions: dict[str, Callable[[Array], Any]]) -> None:
        self.unknown, self._functions = _ArrayUnknown(y0), functions
        self.size, self.modes, self.work = y0.size, len(functions) - 1, 3 * y0.size
        self.weights = np.ones(y0.size)
        # A member count that no axis of y0 shares shows up results that lack the member axis.
        start = np.repeat(y0[..., None], max(y0.shape, default=1) + 1, axis=-1)
        for name in functions:
            finite_array(f"{name}(y0)", self._evaluate(name, start))

    def _evaluate(self, name: str, y: Array) -> Array:
        value = self._functions[name](y)
        try:
            return np.broadcast_to(np.asarray(value, dtype=float), y.shape)
        except (TypeError, ValueError):
            raise ValueError(
                f"{name}(y) must give an array of y's shape, {y.shape}, whose last axis is the member. "
                "Give constant vectors a last axis of length 1, and constant components the shape of y[0]."
            ) from None

    def euler(self, out: Array, source: Array, terms: Terms, dt: float, noise: float, t: float) -> None:
        y = source.reshape(*self.unknown.shape, -1).view()
        y.flags.writeable = False
        change = dt * self._evaluate("drift", y) if dt else np.zeros(y.shape)
        for mode in range(self.modes if noise else 0):
            change += noise * self.dS[:, mode] * self._evaluate(f"noise[{mode}]", y)
        self.combine(out, source + change.reshape(source.shape), terms)

    def identity(self) -> tuple[dict[str, Any], dict[str, Array]]:
        probe = np.linspace(0.3, 0.7, 2 * self.size).reshape(*self.unknown.shape, 2)
        with np.errstate(all="ignore"):
            values = {name: self._evaluate(name, probe).ravel() for name in self._functions}
        samples = {name: np.array([abs(value).sum(), value @ probe.ravel()]) for name, value in values.items()}
        return {"space": f"arrays of shape {self.unknown.shape}"}, samples
