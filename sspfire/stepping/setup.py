"""All that stays the same during a run, and the checks of the arguments that give it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..aliases import Array, Constant, Numbers
from ..checks import finite_array, finite_number
from ..dates import duration
from ..engines.engine import Engine
from ..increments.base import Sampler
from ..methods.method import Method, Tableaux
from ..parallel import Communicators


@dataclass(frozen=True)
class Setup:
    """The parts of a run."""

    engine: Engine
    team: Communicators
    method: Method
    tableaux: Tableaux
    noise: Sampler | None  # None for an equation without noise
    substeps: str | None
    has_safe_dt: bool  # whether the user left dt to sspfire
    constants: list[Constant]  # the keys of the parameters

    def largest_increment(self, dt: float) -> float:
        return self.noise.bound(dt) if self.noise else 0.0

    @property
    def why_substeps_cannot_help(self) -> str | None:
        if not self.engine.is_limited:
            return "without a limiter, no step is short enough"
        if not self.tableaux.is_convex:
            return "the method's radius is 0, so no step is proved short enough"
        if self.noise and self.method.calculus != "stratonovich":
            return f"substeps would turn this equation ({CALCULUS[self.method.calculus]}) into a Stratonovich one"
        return None


CALCULUS = {"stratonovich": "Stratonovich", "ito": "Itô", None: "neither Itô nor Stratonovich"}


def checked_dt(dt: object) -> float | None:
    """Return the user's dt as a number, or None for "safe"."""
    if isinstance(dt, str) and dt != "safe":
        raise ValueError(f'dt must be a positive number or "safe", not {dt!r}.')
    return None if isinstance(dt, str) else duration("dt", dt)


def checked_bounds(bounds: object) -> list[tuple[float, float]]:
    """Return the user's bounds as one pair for all of q, or as one pair for each of its parts."""
    if isinstance(bounds, tuple | list) and any(isinstance(entry, tuple | list | np.ndarray) for entry in bounds):
        return [_checked_pair(entry) for entry in bounds]
    is_all_none = isinstance(bounds, list) and bounds and all(each is None for each in bounds)
    return [_checked_pair(None if is_all_none else bounds)]


def _checked_pair(bounds: object) -> tuple[float, float]:
    if bounds is None:
        return -np.inf, np.inf
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), either of which may be None, not {bounds!r}.")
    low, high = (
        absent if value is None or (isinstance(value, float) and value == absent) else finite_number("A bound", value)
        for value, absent in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if low > high:
        raise ValueError(f"bounds must be (low, high) with low <= high, not {bounds!r}. Swap them.")
    return low, high


def checked_parameters(parameters: Mapping[Constant, Numbers] | None, members: int) -> Array:
    """Return the user's parameters as [constant, member]."""
    if parameters is not None and not isinstance(parameters, Mapping):
        raise TypeError(f"parameters must be a dict, such as {{rate: [0.1, 0.2]}}, not {parameters!r}.")
    rows = [finite_array("A value of parameters", values) for values in (parameters or {}).values()]
    for row in rows:
        if row.shape != (members,):
            raise ValueError(
                f"parameters needs {members} values for each Constant, one for each member, "
                f"but has the shape {row.shape}."
            )
    return np.reshape(rows, (len(rows), members))
