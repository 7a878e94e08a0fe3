"""Increments that the user gives as an array."""

import hashlib

import numpy as np
from numpy.typing import ArrayLike

from ..aliases import Array
from ..checks import finite_array
from .base import Drawn, Increments


class Recorded(Increments):
    """Increments that the user gives. Each step takes one entry as it is, even if the step is shortened.

    Args:
        dS: an array [step, member, mode].
    """

    def __init__(self, dS: ArrayLike) -> None:
        self.dS = finite_array("dS", dS)
        if self.dS.ndim != 3:
            raise ValueError(f"Recorded needs dS[step, member, mode], with three axes, not the shape {self.dS.shape}.")
        self._largest = float(np.abs(self.dS).max(initial=0))

    def __repr__(self) -> str:
        return f"Recorded({len(self.dS)} steps)"

    def _identity(self, steps: int) -> str:
        return f"Recorded({hashlib.sha256(self.dS[:steps].astype('<f8').tobytes()).hexdigest()[:16]})"

    def _check(self, dt: float, members: int, modes: int, steps: int) -> None:
        if self.dS.shape[1:] != (members, modes):
            raise ValueError(
                f"Recorded increments have the shape {self.dS.shape}, but the run has {members} members and "
                f"{modes} noise modes. Give dS[step, member, mode] the shape (steps, {members}, {modes})."
            )
        if steps > len(self.dS):
            raise ValueError(
                f"Recorded increments hold {len(self.dS)} steps, but the run needs {steps}. "
                "Record more steps, or stop earlier."
            )

    def _concern(self, dt: float, full_dt: float) -> str | None:
        if dt == full_dt:
            return None
        return (
            f"A step of {full_dt:g} was shortened to {dt:g} to land on a time, and it takes a whole entry of the "
            "Recorded increments. Unless they were recorded for these very steps, the path has now lost its times. "
            "Run to multiples of dt, or choose a dt that divides the times."
        )

    def _draw(
        self, step: int, t: float, dt: float, full_dt: float, members: range, modes: int, memory: Array | None
    ) -> Drawn:
        return Drawn(self.dS[step, members.start : members.stop].copy())

    def _bound(self, dt: float) -> float:
        return self._largest
