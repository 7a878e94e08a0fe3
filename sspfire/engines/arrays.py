"""The stage of a system of ordinary SDEs, in NumPy."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..aliases import Array, Member, Numbers
from ..checks import finite_array
from ..dates import Calendar
from ..parallel import ONE_RANK
from ..unknown import Unknown
from .engine import Engine, Fingerprint, StepperOptions
from .observing import ObservationOperator, Sites
from .step import Batch, Step, StepBounds
from .store import Store

Coefficient = Callable[[Array], ArrayLike]


class _ArrayUnknown(Unknown):
    """An SDE's y."""

    comm = ONE_RANK
    has_mesh = False

    def __init__(self, y0: Array) -> None:
        self.shape = y0.shape
        self._dofs = y0.flatten()

    def get(self) -> Array:
        return self._dofs

    def set(self, dofs: Array) -> None:
        self._dofs = dofs

    def wrap(self, dofs: Array) -> Array:
        return dofs.reshape(self.shape)

    def unwrap(self, value: Member) -> Array:
        array = finite_array("A member", value)
        if array.shape != self.shape and array.ndim:
            raise ValueError(f"A member must have y0's shape, {self.shape}, not {array.shape}.")
        return np.broadcast_to(array, self.shape).flatten()

    def place(self, dof: int) -> str:
        return f"y{[int(i) for i in np.unravel_index(dof, self.shape)]}" if self.shape else "y"


class ArrayEngine(Engine):
    """The engine of an SDE."""

    description = "NumPy, all members at once"

    def __init__(self, y0: Array, functions: dict[str, Coefficient], request: StepperOptions) -> None:
        """Set up an SDE. `functions` holds the drift and then the noise modes, by name."""
        self.store = Store(_ArrayUnknown(y0), np.ones(y0.size))
        self._functions = functions
        self.program = request.tableaux.program
        self.calendar = Calendar(request.start)
        self.concerns = {}
        self.modes = len(functions) - 1
        self.work = 3 * y0.size
        # A member count that no axis of y0 shares shows up results that lack the member axis.
        start = np.repeat(y0[..., None], max(y0.shape, default=1) + 1, axis=-1)
        for name in functions:
            finite_array(f"{name}(y0)", self.evaluate(name, start))

    def evaluate(self, name: str, y: Array) -> Array:
        value = self._functions[name](y)
        try:
            return np.broadcast_to(np.asarray(value, dtype=float), y.shape)
        except (TypeError, ValueError):
            raise ValueError(
                f"{name}(y) must give an array of y's shape, {y.shape}, whose last axis is the member. "
                "Give constant vectors a last axis of length 1, and constant components the shape of y[0]."
            ) from None

    def begin(self, batch: Batch) -> Step:
        return _ArrayStep(self, batch)

    def gauge(self, points: Numbers) -> ObservationOperator:
        shape = self.store.unknown.shape or (1,)
        indices = finite_array("points", points)
        if indices.ndim < 2 and (len(shape) == 1 or indices.size in (0, len(shape))):
            indices = indices.reshape(-1, len(shape))
        if indices.shape[1:] != (len(shape),):
            raise ValueError(f"For an SDE, points are indices into y, of shape {shape}. Give {len(shape)} for each.")
        if len(bad := indices[((indices % 1 != 0) | (indices < 0) | (indices >= shape)).any(axis=1)]):
            index = ", ".join(f"{i:g}" for i in bad[0])
            raise ValueError(f"y[{index}] lies outside y, of shape {shape}. For an SDE, points are indices from 0.")
        rows = np.ravel_multi_index(tuple(indices.T.astype(int)), shape)
        return ObservationOperator(len(rows), np.arange(len(rows)), lambda state, members: state[rows])

    def sites(self) -> Sites:
        """Return one site for each component, with its indices as its place."""
        store = self.store
        shape = store.unknown.shape or (1,)
        places, zeros = 1.0 * np.indices(shape).reshape(len(shape), -1).T, np.zeros(store.size, dtype=int)
        access = lambda state, members: state[:, None], lambda state, values: np.copyto(state, values[:, 0])
        return Sites(places, store.weights_at, zeros, zeros, store.unknown, np.arange(store.size), *access, places[:0])

    def fingerprint(self, marked: int | None = None) -> Fingerprint:
        shape = self.store.unknown.shape
        probe = np.linspace(0.3, 0.7, 2 * self.store.size).reshape(*shape, 2)
        with np.errstate(all="ignore"):
            values = {name: self.evaluate(name, probe).ravel() for name in self._functions}
        samples = {name: np.array([abs(value).sum(), value @ probe.ravel()]) for name, value in values.items()}
        return Fingerprint({"space": f"arrays of shape {shape}"}, samples)


class _ArrayStep(Step):
    """Stages of an SDE."""

    def __init__(self, engine: ArrayEngine, batch: Batch) -> None:
        super().__init__(engine.program, batch, StepBounds(batch.ranges, engine.keeps))
        self._engine = engine

    def euler(self, state: Array, dt: float, noise: float, t: float) -> Array:
        y = state.reshape(*self._engine.store.unknown.shape, -1).view()
        y.flags.writeable = False
        change = dt * self._engine.evaluate("drift", y) if dt else np.zeros(y.shape)
        for mode in range(self._engine.modes if noise else 0):
            change += noise * self.batch.dS[:, mode] * self._engine.evaluate(f"noise[{mode}]", y)
        return state + change.reshape(state.shape)
