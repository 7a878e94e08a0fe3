"""What a run asks of its increments, and the standard normals by (seed, member, step, mode) behind most of them."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..aliases import Array
from ..checks import whole_number
from ..dates import duration
from ..philox import philox

_DRAWING = threading.Lock()  # steppers in several threads may share their increments
_WORDS = 4  # Philox gives four words a counter: a member's next four modes
_FEW_GROUPS = 128  # With more groups of modes than this, it is quicker to work out all counters together.
_BLOCK, _FEW_NORMALS = 32, 256  # _BLOCK steps are drawn together, if each has at most _FEW_NORMALS normals.
_BRIDGE_LEVELS = 20  # how often a piece of a path is bisected. The path is straight at finer scales.
_ON_GRID = 2e-9  # dt need be a multiple of path_dt to half of this only


class Drawn(NamedTuple):
    """One step's increments, and what the noise remembers after it."""

    dS: Array  # [member, mode]
    memory: Array | None = None  # likewise, unless the noise is white


class Sampler(NamedTuple):
    """What a run may ask of its increments. The methods of Increments describe each."""

    name: str
    draw: Callable[[int, float, float, float, range, int, Array | None], Drawn]
    bound: Callable[[float], float]
    check: Callable[[float, int, int, int], None]
    identity: Callable[[int], str]
    concern: Callable[[float, float], str | None]
    path_dt: float | None = None
    normals: Callable[[int, float, float, range, int], Array] | None = None  # if they are made from normals
    from_normals: Callable[[Array, Array | None, float, float], Drawn] | None = None
    correlation_time: float = 0.0  # the shortest of any mode, which is 0 for white noise


class Increments(ABC):
    """A source of the increments dS."""

    def draw(self, step: int, dt: float, members: int = 1, modes: int = 1) -> Array:
        """Return the increments dS[member, mode] that a stepper uses.

        Args:
            step: the step's number, from 0.
            dt: its length, and that of all before it.
            members: the number of members to draw for.
            modes: how many noise modes.
        """
        dt = duration("dt", dt)
        count = whole_number("members", members)
        modes = whole_number("modes", modes, 0)
        self._check(dt, count, modes, whole_number("step", step, 0) + 1)
        return self._draw(step, step * dt, dt, dt, range(count), modes, self._memory_at(step, dt, count, modes)).dS

    @abstractmethod
    def _draw(
        self, step: int, t: float, dt: float, full_dt: float, members: range, modes: int, memory: Array | None
    ) -> Drawn:
        """Return the increments of the step that starts at t. A shortened step has `dt` below `full_dt`.

        `memory` is that of the step before, or None at the start.
        """

    def _memory_at(self, step: int, dt: float, members: int, modes: int) -> Array | None:
        """Return what the noise remembers after so many steps of dt."""
        return None

    @abstractmethod
    def _bound(self, dt: float) -> float:
        """Return the largest increment that a step up to `dt` long can have."""

    @abstractmethod
    def _check(self, dt: float, members: int, modes: int, steps: int) -> None:
        """Refuse a run that these increments cannot drive."""

    def _concern(self, dt: float, full_dt: float) -> str | None:
        """Return a warning if the increment of a step of that length is not what a user would expect."""
        return None

    def _identity(self, steps: int) -> str:
        """Return a text for checkpoints, which is equal for increments whose first `steps` steps are equal."""
        return repr(self)

    def _sampler(self) -> Sampler:
        return Sampler(repr(self), self._draw, self._bound, self._check, self._identity, self._concern)


def sampler_of(increments: Increments) -> Sampler:
    return increments._sampler()  # noqa: SLF001


class FromNormal(Increments):
    """Increments that are functions of standard normals."""

    def __init__(self, seed: int, *, path_dt: float | None = None) -> None:
        self.seed = whole_number("seed", seed, 0)
        if self.seed >= 2**128:
            raise ValueError(f"seed must be below 2**128, not {seed}.")
        self.path_dt = None if path_dt is None else duration("path_dt", path_dt)
        self._bits = np.random.Philox(key=self.seed)
        self._start: Any = self._bits.state
        self._block: tuple[object, Array] = None, np.empty(0)

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self._options().items() if value is not None)
        return f"{type(self).__name__}(seed={self.seed}{options})"

    def _options(self) -> dict[str, float | None]:
        return {"path_dt": self.path_dt}

    @abstractmethod
    def _from_normals(self, normals: Array, memory: Array | None, dt: float, full_dt: float) -> Drawn:
        """Return what `_draw` does, given the step's `_normals`."""

    def _check(self, dt: float, members: int, modes: int, steps: int) -> None:
        if self.path_dt and not math.isclose(round(dt / self.path_dt) * self.path_dt, dt, rel_tol=_ON_GRID / 2):
            raise ValueError(f"dt = {dt:g} is not a whole multiple of path_dt = {self.path_dt:g}. Make it one.")

    def _draw(
        self, step: int, t: float, dt: float, full_dt: float, members: range, modes: int, memory: Array | None
    ) -> Drawn:
        return self._from_normals(self._normals(step, t, dt, members, modes), memory, dt, full_dt)

    def _sampler(self) -> Sampler:
        return super()._sampler()._replace(path_dt=self.path_dt, normals=self._normals, from_normals=self._from_normals)

    def _normals(self, step: int, t: float, dt: float, members: range, modes: int) -> Array:
        if self.path_dt:
            return self._along_path(t / self.path_dt, (t + dt) / self.path_dt, members, modes)
        if len(members) * modes > _FEW_NORMALS:
            return self._normal(step, members, modes)
        first = step - step % _BLOCK
        key, normals = self._block
        if key != (first, members, modes):
            words = [self._words(each, members, -(-modes // _WORDS), 0) for each in range(first, first + _BLOCK)]
            normals = _box_muller(np.concatenate(words), modes).reshape(_BLOCK, len(members), modes)
            self._block = (first, members, modes), normals
        return normals[step - first].copy()

    def _along_path(self, start: float, end: float, members: range, modes: int) -> Array:
        """Return the path's change between two places, counted in pieces, scaled to a standard normal."""
        start, end = (round(x) if math.isclose(x, round(x), rel_tol=_ON_GRID) else x for x in (start, end))
        total = np.zeros((len(members), modes))
        for piece in range(int(start), int(end)):
            total += self._normal(piece, members, modes)
        total += self._within_piece(end, members, modes) - self._within_piece(start, members, modes)
        return total / math.sqrt(end - start) if end > start else total

    def _within_piece(self, place: float, members: range, modes: int) -> Array | float:
        """Return the path since the start of its piece. Lévy's bisection makes that a function of the place alone."""
        piece, share = int(place), place % 1
        if not share:
            return 0.0
        before, after = np.zeros((len(members), modes)), self._normal(piece, members, modes)
        node = 1
        for level in range(_BRIDGE_LEVELS):
            middle = (before + after) / 2 + 2 ** (-level / 2 - 1) * self._normal(piece, members, modes, node)
            half, share = divmod(2 * share, 1)
            before, after, node = (middle, after, 2 * node + 1) if half else (before, middle, 2 * node)
            if not share:
                break
        return before + share * (after - before)

    def _words(self, step: int, members: range, groups: int, node: int) -> Array:
        """Return Philox's random words, as [member, group, word]."""
        if groups > _FEW_GROUPS:
            numbers = np.arange(members.start + 1, members.stop + 1, dtype=np.uint64)  # NumPy counts on before it draws
            return philox(self.seed, [numbers[:, None], np.arange(groups, dtype=np.uint64), step, node])
        words = np.empty((len(members), groups, _WORDS), dtype=np.uint64)
        for group in range(groups):
            with _DRAWING:
                self._start["state"]["counter"][:] = members.start, group, step, node
                self._bits.state = self._start
                words[:, group] = self._bits.random_raw((len(members), _WORDS))
        return words

    def _normal(self, step: int, members: range, modes: int, node: int = 0) -> Array:
        return _box_muller(self._words(step, members, -(-modes // _WORDS), node), modes)


def _box_muller(words: Array, modes: int) -> Array:
    """Return normal numbers [member, mode] from Philox's words. Saved runs rely on this formula, so it is fixed."""
    pairs = words.reshape(len(words), -1, 2)[:, : (modes + 1) // 2]
    uniform = ((pairs >> np.uint64(12)) + 0.5) * 2.0**-52
    radius, angle = np.sqrt(-2 * np.log(uniform[..., 0])), 2 * np.pi * uniform[..., 1]
    uniform[..., 0], uniform[..., 1] = radius * np.cos(angle), radius * np.sin(angle)
    return uniform.reshape(len(words), -1)[:, :modes]
