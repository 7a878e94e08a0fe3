"""Write equation.h: sizes, choices, each phi(q) and the reactions, as C. No text of the user's enters it."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals

from ..aliases import Array, Expr, Numbers
from ..fields.expressions import is_parameter, whole_exponent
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
    """Prints UFL as C. Numbers that the user can change become entries of the array p, in the order of `parameters`."""

    def __init__(self, first_parameters: Sequence[Expr] = ()) -> None:
        self.parameters = list(first_parameters)
        self._outlines: dict[Expr, str] = {}

    def function(self, name: str, separations: Iterable[Separation]) -> str:
        """Return a C function that gives each phi and its derivatives.

        The shapes are numbered on from one separation to the next.
        """
        cases = ""
        self._lines: list[str] | None = None
        for j, (u, shape) in enumerate((each.u, shape) for each in separations for shape in each.guarded_shapes):
            self._names = {u: "u"}
            for derivative, expression in enumerate(shape):
                cases += f"  if (j == {j} && derivative == {derivative}) return {self._print(expression)};\n"
        return f"INLINE vec {name}(int j, int derivative, vec u, const vec *p) {{\n{cases}  return u;\n}}\n"

    def formulas(self, name: str, formulas: Sequence[Expr], q: Sequence[Expr], c: Sequence[Expr]) -> str:
        """Return a C function that fills `out` with some formulas in the symbols q and c.

        What they share is found once.
        """
        self._names = {each: f"{array}[{k}]" for array, row in (("q", q), ("c", c)) for k, each in enumerate(row)}
        self._lines = lines = []
        for k, formula in enumerate(formulas):
            lines.append(f"  out[{k}] = {self._print(formula)};\n")
        return f"INLINE void {name}(const vec *q, const vec *c, const vec *p, vec *out) {{\n{''.join(lines)}}}\n"

    def _print(self, node: Expr) -> str:
        if node in self._names:
            return self._names[node]
        if isinstance(node, classes.Condition):
            return self._operation(node)
        if not any(terminal in self._names for terminal in traverse_unique_terminals(node)):
            if isinstance(node, classes.ConstantValue) and not is_parameter(node) and np.isfinite(float(node)):
                return f"all({float(node)!r})"
            self.parameters.append(node)
            return f"p[{len(self.parameters) - 1}]"
        text = self._operation(node)
        if self._lines is not None:
            self._names[node] = name = f"t{len(self._lines)}"
            self._lines.append(f"  const vec {name} = {text};\n")
        return self._names.get(node, text)

    def _operation(self, node: Expr) -> str:
        exponent = whole_exponent(node)
        if exponent is not None and exponent <= _HIGHEST_PRODUCT:
            return f"whole_power({self._print(node.ufl_operands[0])}, {exponent})"
        if isinstance(node, classes.Exp) and self._lines is not None:  # shapes keep libm's bits, as released
            return f"exponential({self._print(node.ufl_operands[0])})"
        pattern = _PATTERNS.get(type(node), f"each({type(node).__name__.lower()}, {{}})")
        return pattern.format(*map(self._print, self._operands(node)))

    def _operands(self, node: Expr) -> Sequence[Expr]:
        """Return a node's operands, in an order that depends on their structure alone.

        UFL orders a sum or a product by its Constants' numbers, and then the same model would be compiled again.
        """
        commutes = isinstance(node, classes.Sum | classes.Product)
        return sorted(node.ufl_operands, key=self._outline) if commutes else node.ufl_operands

    def _outline(self, node: Expr) -> str:
        if node not in self._outlines:
            parts = ",".join(map(self._outline, self._operands(node)))
            self._outlines[node] = f"{type(node).__name__}({parts})" if parts else self._names.get(node, "")
        return self._outlines[node]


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
