"""Write equation.h: the scheme's sizes and choices, and each phi(q) as C. No text of the user's enters it."""

from collections.abc import Mapping, Sequence

import numpy as np
from ufl import classes

from ..aliases import Array, Expr, Numbers
from ..fields.expressions import involves, is_parameter, whole_exponent
from ..fields.separate import Separation

_PATTERNS = {
    classes.Sum: "({} + {})", classes.Product: "({} * {})", classes.Division: "({} / {})",
    classes.Abs: "magnitude({})", classes.MinValue: "least({}, {})", classes.MaxValue: "most({}, {})",
    classes.Conditional: "choose({}, {}, {})", classes.LT: "({} < {})", classes.LE: "({} <= {})",
    classes.GT: "({} > {})", classes.GE: "({} >= {})", classes.EQ: "({} == {})", classes.NE: "({} != {})",
    classes.AndCondition: "({} & {})", classes.OrCondition: "({} | {})", classes.NotCondition: "(~{})",
    classes.Power: "each2(pow, {}, {})", classes.Atan2: "each2(atan2, {}, {})", classes.Ln: "each(log, {})",
}  # fmt: skip
_HIGHEST_PRODUCT = 16


class ShapePrinter:
    """Numbers that the user can change become entries of the array p, in the order of `parameters`."""

    def __init__(self) -> None:
        self.parameters: list[Expr] = []

    def function(self, name: str, separation: Separation | None) -> str:
        cases = ""
        self._u = separation.u if separation else None
        for j, shape in enumerate(separation.guarded_shapes if separation else ()):
            for derivative, expression in enumerate(shape):
                cases += f"  if (j == {j} && derivative == {derivative}) return {self._print(expression)};\n"
        return f"INLINE vec {name}(int j, int derivative, vec u, const vec *p) {{\n{cases}  return u;\n}}\n"

    def _print(self, node: Expr) -> str:
        if node is self._u:
            return "u"
        if not involves(node, self._u) and not isinstance(node, classes.Condition):
            if isinstance(node, classes.ConstantValue) and not is_parameter(node) and np.isfinite(float(node)):
                return f"all({float(node)!r})"
            self.parameters.append(node)
            return f"p[{len(self.parameters) - 1}]"
        exponent = whole_exponent(node)
        if exponent is not None and exponent <= _HIGHEST_PRODUCT:
            return f"whole_power({self._print(node.ufl_operands[0])}, {exponent})"
        pattern = _PATTERNS.get(type(node), f"each({type(node).__name__.lower()}, {{}})")
        return pattern.format(*map(self._print, node.ufl_operands))


def header(defines: Mapping[str, float], tables: Mapping[str, Array], code: str) -> str:
    lines = [f"#define {name} {_braces(value)}" for name, value in defines.items()]
    for name, table in tables.items():
        kind = "double" if table.dtype == float else "int"
        lines.append(f"static const {kind} {name}{''.join(f'[{n}]' for n in table.shape)} = {_braces(table.tolist())};")
    return "\n".join([*lines, code, ""])


def _braces(values: Numbers) -> str:
    if isinstance(values, Sequence):
        return "{" + ", ".join(map(_braces, values)) + "}"
    return repr(values if isinstance(values, float) else int(values))
