"""Record what a pointwise NumPy function computes, by calling it with symbols in place of arrays.

A function can be traced if it uses arithmetic, comparisons, the functions in `_OPERATIONS`, np.where, np.clip and
`when`. It cannot branch on a value with `if`. `c_function.py` prints the record as C.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.special

Value = Any  # an array, a number or a Symbol

# Each NumPy function that can be traced, with its C. The names on the right are those of loops/simd.h.
_CONDITIONS: dict[np.ufunc, str] = {
    np.less: "{} < {}",
    np.less_equal: "{} <= {}",
    np.equal: "{} == {}",
    np.not_equal: "{} != {}",
    np.bitwise_and: "{} & {}",
    np.bitwise_or: "{} | {}",
    np.invert: "~{}",
}
_OPERATIONS: dict[np.ufunc, str] = {
    np.add: "{} + {}",
    np.subtract: "{} - {}",
    np.multiply: "{} * {}",
    np.divide: "quotient({}, {})",
    np.negative: "-{}",
    np.absolute: "magnitude({})",
    np.minimum: "least({}, {})",
    np.maximum: "most({}, {})",
    np.sqrt: "root({})",
    np.exp: "exponential({})",
    np.log: "each(log, {})",
    np.power: "each2(pow, {}, {})",
    np.arctan2: "each2(atan2, {}, {})",
    **{
        function: f"each({function.__name__.replace('arc', 'a')}, {{}})"
        for function in (np.sin, np.cos, np.tan, np.sinh, np.cosh, np.tanh, np.arcsin, np.arccos, np.arctan)
    },
    scipy.special.erf: "each(erf, {})",
    **_CONDITIONS,
}
ADD, SUBTRACT, MULTIPLY, LESS, OR = (_OPERATIONS[f] for f in (np.add, np.subtract, np.multiply, np.less, np.bitwise_or))
CONDITIONS = set(_CONDITIONS.values())
WHERE, BRANCH, RESULT, FLAG = "where", "branch", "result", "flag"
_NEUTRAL: dict[np.ufunc, int] = {np.add: 0, np.subtract: 0, np.multiply: 1}
_HIGHEST_PRODUCT = 16  # the greatest whole exponent that is multiplied out


def when(condition: Value, compute: Callable[[], Sequence[Value]], otherwise: Sequence[Value]) -> list[Value]:
    """Return the values of `compute()` where the condition holds, and `otherwise` elsewhere.

    Unlike np.where, this skips `compute` for a vector of cells in which the condition holds nowhere. Use it for a
    costly formula that few cells need.
    """
    if isinstance(condition, Symbol):
        trace = condition.trace
        branch = trace.record(BRANCH, condition, *compute(), *otherwise)
        return [trace.record(RESULT, branch, k) for k in range(len(otherwise))]
    if not np.any(condition):
        return list(otherwise)
    if np.ndim(condition) == 0:
        return list(compute())
    return [np.where(condition, new, old) for new, old in zip(compute(), otherwise, strict=True)]


class Trace:
    """The operations that some functions have applied to their symbols. Each distinct operation is recorded once."""

    def __init__(self) -> None:
        self._symbols: dict[object, Symbol] = {}

    def record(self, operation: str, *operands: Value, value: float | None = None) -> "Symbol":
        """Return the symbol for an operation. That is one of this module's names, or C with a {} for each operand."""
        operands = tuple(each if isinstance(each, Symbol) else float(each) for each in operands)
        key = operation, *(id(each) if isinstance(each, Symbol) else repr(each) for each in operands)
        if key not in self._symbols:
            self._symbols[key] = Symbol(self, operation, operands, value)
        return self._symbols[key]

    def parameter(self, name: str, value: float) -> "Symbol":
        """Return a symbol for a number that the C reads at run time, so that another value needs no new kernel."""
        return self.record(name, value=value)

    def flag(self, code: str) -> "Symbol":
        """Return a condition for `when` that is the same in all cells, from a C expression of the type int."""
        return self.record(FLAG, self.record(code))

    def apply(self, function: np.ufunc, *operands: Value) -> Value:
        """Return the result of a NumPy function, of which at least one operand is a symbol."""
        known = [each.value if isinstance(each, Symbol) else each for each in operands]
        if function in _OPERATIONS and _OPERATIONS[function] not in CONDITIONS and None not in known:
            return self.record(_OPERATIONS[function], *operands, value=float(function(*known)))
        if (simpler := self._simplified(function, operands)) is not None:
            return simpler
        if function not in _OPERATIONS:
            names = ", ".join(each.__name__ for each in _OPERATIONS)
            raise TypeError(f"np.{function.__name__} cannot be traced to C. Write the formula with {names} or where.")
        return self.record(_OPERATIONS[function], *operands)

    def _simplified(self, function: np.ufunc, operands: Sequence[Value]) -> Value:
        """Return a cheaper form of the operation, or None if there is none."""
        first, last = operands[0], operands[-1]
        neutral = _NEUTRAL.get(function)
        if not isinstance(last, Symbol) and last == neutral:
            return first
        if not isinstance(first, Symbol) and first == neutral:
            return -last if function is np.subtract else last
        if function is np.divide and (not isinstance(last, Symbol) or last.value is not None):
            return first * (1 / last)
        if function is np.greater or function is np.greater_equal:
            return self.apply(np.less if function is np.greater else np.less_equal, last, first)
        if function is np.hypot:
            return np.sqrt(first * first + last * last)
        if function is np.power and not isinstance(last, Symbol):
            return self._power(first, last)
        return None

    def _power(self, base: "Symbol", exponent: float) -> Value:
        if exponent == 0.5:
            return self.apply(np.sqrt, base)
        if exponent == -1 / 3:
            return self.record("inverse_cube_root({})", base)
        if exponent not in range(1, _HIGHEST_PRODUCT + 1):
            return None
        if exponent == 1:
            return base
        half = self._power(base, exponent // 2)
        return half * half * base if exponent % 2 else half * half


class Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands for an array in a function that is being traced. `value` is known if it depends on parameters alone."""

    def __init__(self, trace: Trace, operation: str, operands: tuple[Value, ...], value: float | None) -> None:
        self.trace = trace
        self.operation = operation
        self.operands = operands
        self.value = value

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Value, **options: Any) -> Value:
        # `x += y` passes x as `out`. A symbol never changes, so the name is bound to the result instead.
        if method != "__call__" or any(isinstance(each, np.ndarray) and each.ndim for each in operands):
            return NotImplemented
        return self.trace.apply(function, *operands)

    def __array_function__(self, function: Any, types: Any, arguments: Sequence[Value], options: Any) -> Value:
        if function is np.where:
            return self.trace.record(WHERE, *arguments)
        if function is np.clip:
            x, low, high = arguments
            return np.minimum(np.maximum(x, low), high)
        return NotImplemented

    def __bool__(self) -> bool:
        raise TypeError("A function that is traced to C cannot branch on a value. Use np.where, or when.")
