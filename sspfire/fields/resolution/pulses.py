"""Data that switch or pulse within a step. The step is cut there, or its few stages would miss or multiply them."""

from collections.abc import Iterator, Sequence

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from ...aliases import Array, Constant, Expr
from ..expressions import can_evaluate, evaluate, involves, nodes_in, scalar_form, series_in, varies_in_space
from ..inputs import EditWatcher, MemberParameters
from .enclosure import Enclosure, hidden_variation

Rule = tuple[Array, Array]  # the nodes and weights with which the method integrates over a step
_BLOCK, _MARGIN = 64, 8  # steps that are surveyed together, and on either side of those
_UNRESOLVED, _TOLERANCE = 0.05, 2e-4  # errors in a step's and a piece's integral, over the largest of a step nearby
_MOST_PIECES = 4096
_GAUSS = np.polynomial.legendre.leggauss(6)
_TOO_FAST = (
    f"The data change too often within a step to be resolved in time by {_MOST_PIECES} pieces, so the result depends "
    "on where the stages fall. Shorten dt, or average the data over time."
)


class StepCutter:
    """Finds where to cut each step. That follows from the time alone, so a restart or a rerun cuts alike."""

    def __init__(
        self, data: Sequence[Expr], varying: MemberParameters, rule: Rule, concerns: dict[str, str], *unknowns: Expr
    ):
        """Find the signals in time within some data. `unknowns` are numbers that only a stage knows."""
        self._time = time = varying.time
        self._varying = varying
        self._rule = rule
        self._concerns = concerns
        # Over many whole steps, a first-order rule adds up to the trapezoidal one.
        self._long_run_rule = rule if np.isclose(rule[0] @ rule[1], 0.5) else (np.arange(2.0), np.full(2, 0.5))
        parts = dict.fromkeys(part for each in data if involves(each, time) for part in _timed(each, time))
        unknowns += (*series_in(*data),)
        forms = (scalar_form(part) for part in parts if not any(involves(part, each) for each in unknowns))
        self._signals = [form for form in forms if can_evaluate(form)]
        self.has_signals = bool(self._signals)
        self._inputs = EditWatcher(ufl.as_vector([0, *self._signals]), time)
        self._surveyed: tuple[int, float, bytes] | None = None
        self._switches: list[tuple[Expr, Array]] = []  # each signal with one member's parameters
        # Each signal, its parameters, and its largest integral over a step.
        self._pulses: list[tuple[Expr, Array, float]] = []

    def cuts(self, t: float, dt: float, full_dt: float, gap: float) -> Array | None:
        """Return the times from t to t + dt between which the data are smooth, or None if no cut is needed.

        Each time is right to within `gap`.
        """
        if not self._signals:
            return None
        self._survey(int(t / (_BLOCK * full_dt)), full_dt)
        if not self._switches and not self._pulses:
            return None
        found = [self._switch_times(*each, t - gap, t + dt + gap, gap) for each in self._switches]
        switches = np.sort(np.concatenate([[], *found]))
        inner = switches[(np.diff(switches, prepend=t) > 4 * gap) & (switches > t + 4 * gap)]
        cuts = np.concatenate([[t], inner[inner < t + dt - 4 * gap], [t + dt]])
        for signal, column, scale in self._pulses:
            cuts = self._refined(signal, column, cuts, gap, scale)[0]
        if len(cuts) > _MOST_PIECES:
            self._concerns["pulses"] = _TOO_FAST
            return None
        return cuts if len(switches) or len(cuts) > 2 else None

    def _survey(self, block: int, dt: float) -> None:
        """Find the signals that need a closer look in a block of steps. Most need none."""
        key = block, dt, self._varying.values.tobytes()
        if key == self._surveyed and not self._inputs.have_changed():
            return
        self._surveyed = key
        self._switches, self._pulses = [], []
        self._inputs.note()
        steps = dt * np.arange(max(block * _BLOCK - _MARGIN, 0), (block + 1) * _BLOCK + _MARGIN + 1)
        gap = 1e-12 * steps[-1]
        values = self._varying.values
        for signal in self._signals:
            for column in (np.unique(values, axis=1) if self._varying.is_in(signal) else values[:, :1]).T:
                if np.any(self._enclosed(signal, column, steps[0] - gap, steps[-1]).may_jump):
                    self._switches.append((signal, column))
                cuts, pieces = self._refined(signal, column, steps, gap)
                exact, size = (np.add.reduceat(each, np.searchsorted(cuts, steps[:-1])) for each in pieces)
                nodes, weights = self._long_run_rule
                by_method = np.diff(steps) * (weights @ self._at(signal, column, steps, nodes, gap))
                if np.abs(by_method - exact).max() > _UNRESOLVED * size.max():
                    self._pulses.append((signal, column, size.max()))

    def _switch_times(self, signal: Expr, column: Array, start: float, end: float, gap: float) -> Array:
        starts = np.array([start])
        width = end - start
        while True:
            starts = starts[self._enclosed(signal, column, starts, starts + width).may_jump & (starts < end)]
            if width < gap / 2 or not 0 < len(starts) <= 4 * _MOST_PIECES:
                break
            width /= 16
            starts = (starts[:, None] + width * np.arange(16)).ravel()
        if width >= gap / 2:
            return starts + width / 2
        return starts[np.diff(starts, prepend=-np.inf) > 2 * width] + width

    def _refined(self, signal: Expr, column: Array, cuts: Array, gap: float, scale: float = 0) -> tuple[Array, Array]:
        """Halve the pieces between cuts until the method integrates a signal well over each.

        Returns the cuts, and each piece's integrals of the signal and of its magnitude.
        """
        nodes, weights = (1 + _GAUSS[0]) / 2, _GAUSS[1] / 2
        while True:
            lengths = np.diff(cuts)
            samples = self._at(signal, column, cuts, nodes, gap)
            exact, size = lengths * (weights @ samples), lengths * (weights @ np.abs(samples))
            error = np.abs(lengths * (self._rule[1] @ self._at(signal, column, cuts, self._rule[0], gap)) - exact)
            enclosure = self._enclosed(signal, column, cuts[:-1] + gap, cuts[1:] - gap)
            error += lengths * hidden_variation(enclosure, samples)
            scale = max(scale, size.max())
            is_rough = (error > _TOLERANCE * scale) & (lengths > 64 * gap)
            if not is_rough.any() or len(cuts) > 16 * _MOST_PIECES:
                return cuts, np.array([exact, size])
            cuts = np.sort(np.concatenate([cuts, (cuts[:-1] + lengths / 2)[is_rough]]))

    def _at(self, signal: Expr, column: Array, cuts: Array, nodes: Array, gap: float) -> Array:
        """Return a signal's values at [node, piece]. Values that are not finite are left for the stages to report."""
        times = cuts[:-1] + gap + np.outer(nodes, np.diff(cuts) - 2 * gap)
        values = evaluate(signal, self._varying.given(column) | {id(self._time): times})
        return np.nan_to_num(np.broadcast_to(values, times.shape), posinf=0, neginf=0).clip(-1e200, 1e200)

    def _enclosed(self, signal: Expr, column: Array, starts: Array, ends: Array) -> Enclosure:
        fixed = {key: (value, value) for key, value in self._varying.given(column).items()}
        return Enclosure(signal, fixed | {id(self._time): (starts, ends)})


def _timed(expression: Expr, time: Constant) -> Iterator[Expr]:
    """Return an expression's scalars that depend on the time alone, and are not just sums or multiples of others."""
    for node in unique_pre_traversal(expression):
        if not isinstance(node, _SHAPING) or not involves(node, time) or _is_multiple(node, time):
            continue
        if isinstance(node, classes.Condition):
            yield from [ufl.conditional(node, 1, 0)] * _is_uniform(node)
        elif node.ufl_shape or node.ufl_free_indices:
            continue
        elif _is_uniform(node):
            yield node
        elif isinstance(node, classes.Exp | classes.Sin | classes.Cos):  # a pulse or a wave in space and time
            addends = [each for each in _addends(node.ufl_operands[0]) if involves(each, time) and _is_uniform(each)]
            yield from [type(node)(sum(addends))] if addends else ()


_SHAPING = (
    classes.MathFunction, classes.Atan2, classes.Abs, classes.Power, classes.Division, classes.MinValue,
    classes.MaxValue, classes.Conditional, classes.Condition,
)  # fmt: skip


def _is_multiple(node: Expr, time: Constant) -> bool:
    return isinstance(node, classes.Division) and not involves(node.ufl_operands[1], time)


def _is_uniform(node: Expr) -> bool:
    return not varies_in_space(node) and not nodes_in(node, classes.Argument)


def _addends(node: Expr) -> list[Expr]:
    parts = node.ufl_operands
    if isinstance(node, classes.Sum):
        return _addends(parts[0]) + _addends(parts[1])
    if isinstance(node, classes.Division) and _is_uniform(parts[1]):
        return [each / parts[1] for each in _addends(parts[0])]
    if isinstance(node, classes.Product) and not node.ufl_free_indices:
        for factor, rest in (parts, parts[::-1]):
            if _is_uniform(factor):
                return [factor * each for each in _addends(rest)]
    return [node]
