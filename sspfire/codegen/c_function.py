"""Print a traced function as C that works on vectors of cells or of members."""

from collections import Counter
from collections.abc import Iterable, Sequence

from .tracing import ADD, BRANCH, CONDITIONS, FLAG, LESS, MULTIPLY, OR, RESULT, SUBTRACT, WHERE, Symbol, Value


class CFunctions:
    """The C of some traced functions. `constants` are the values that it reads from `w->mesh.constant`."""

    def __init__(self) -> None:
        self.code = ""
        self._parameters: list[Symbol] = []

    @property
    def constants(self) -> list[float]:
        return [each.value for each in self._parameters if each.value is not None]

    def add(self, name: str, arguments: str, results: Iterable[Value]) -> None:
        """Add a function with those C arguments, and a last one, `out`, which is the array for its results."""
        body = _Body(list(results), self._parameters)
        self.code += f"INLINE void {name}({arguments}, vec *out) {{\n{''.join(body.lines)}}}\n"


class _Body:
    """The lines of one function. Each value is computed once, just before it is first needed."""

    def __init__(self, results: list[Value], parameters: list[Symbol]) -> None:
        self.lines: list[str] = []
        self._parameters = parameters
        self._names: dict[int, str] = {}  # of the values that are in scope, by their ids
        operands = (each for symbol in _reached(results, into_branches=True) for each in symbol.operands)
        self._uses = Counter(map(id, [*operands, *results]))
        self._always_needed = {*map(id, _reached(results, into_branches=False))}
        for k, result in enumerate(results):
            self._write(f"out[{k}] = {self._name(result)};")

    def _write(self, line: str) -> None:
        self.lines.append(f"  {line}\n")

    def _name(self, value: Value) -> str:
        """Return a C expression for the value, after writing any lines that compute it."""
        if not isinstance(value, Symbol):
            return f"all({float(value)!r})".replace("inf", "INFINITY")
        if value.value is not None:
            return f"all(w->mesh.constant[{self._place_of(value)}])"
        if value.operation in CONDITIONS:
            return f"({value.operation.format(*map(self._name, value.operands))})"
        if value.operation == RESULT:
            branch, k = value.operands
            return f"{self._name(branch)}_{int(k)}"
        if id(value) not in self._names:
            self._names[id(value)] = self._branch(value) if value.operation == BRANCH else self._variable(value)
        return self._names[id(value)]

    def _place_of(self, parameter: Symbol) -> int:
        if not any(each is parameter for each in self._parameters):
            self._parameters.append(parameter)
        return [*map(id, self._parameters)].index(id(parameter))

    def _variable(self, symbol: Symbol) -> str:
        if symbol.operation == WHERE:
            expression = self._choice(symbol.operands[0], *map(self._name, symbol.operands[1:]))
        else:
            expression = self._fused(symbol) or symbol.operation.format(*map(self._name, symbol.operands))
        name = f"t{len(self.lines)}"
        self._write(f"const vec {name} = {expression};")
        return name

    def _fused(self, symbol: Symbol) -> str | None:
        """Return a fused multiply-add, if the symbol is a sum with a product that nothing else uses.

        The compiler is not allowed to fuse, since it would do so differently for each layout of the members.
        """
        for side in (1, 0) if symbol.operation in (ADD, SUBTRACT) else ():
            product, other = symbol.operands[side], symbol.operands[1 - side]
            if self._may_be_fused(product):
                signs = ["", "-" if symbol.operation == SUBTRACT else ""]
                addend = self._name(other)
                a, b = map(self._name, product.operands)
                return f"mul_add({signs[side]}{a}, {b}, {signs[1 - side]}{addend})"
        return None

    def _may_be_fused(self, value: Value) -> bool:
        is_product = isinstance(value, Symbol) and value.operation == MULTIPLY and value.value is None
        return is_product and self._uses[id(value)] == 1

    def _choice(self, condition: Symbol, if_true: str, if_false: str) -> str:
        if condition.operation == LESS:
            return f"if_less({', '.join(map(self._name, condition.operands))}, {if_true}, {if_false})"
        return f"choose({self._name(condition)}, {if_true}, {if_false})"

    def _anywhere(self, condition: Symbol) -> str:
        """Return a C expression that is true if the condition holds in any lane."""
        if condition.operation == FLAG:
            return str(condition.operands[0].operation)
        if condition.operation == LESS:
            return f"any_less({', '.join(map(self._name, condition.operands))})"
        if condition.operation == OR:
            return " || ".join(map(self._anywhere, condition.operands))
        return f"any_less(all(0), {self._choice(condition, 'all(1)', 'all(0)')})"

    def _branch(self, branch: Symbol) -> str:
        """Write an `if` block. Each lane takes its own side of it, so that no lane depends on another."""
        condition, computed, otherwise = _parts(branch)
        for each in _reached(computed, into_branches=True):
            if id(each) in self._always_needed and not self._may_be_fused(each):
                self._name(each)
        test, defaults = self._anywhere(condition), [*map(self._name, otherwise)]
        name = f"t{len(self.lines)}"
        self._write("vec " + ", ".join(f"{name}_{k} = {each}" for k, each in enumerate(defaults)) + ";")
        self._write(f"if ({test}) {{")
        outside = self._names, self._always_needed
        self._names, self._always_needed = dict(self._names), {*map(id, _reached(computed, into_branches=False))}
        for k, each in enumerate(computed):
            new, old = self._name(each), f"{name}_{k}"
            self._write(f"{old} = {new if condition.operation == FLAG else self._choice(condition, new, old)};")
        self._names, self._always_needed = outside
        self._write("}")
        return name


def _parts(branch: Symbol) -> tuple[Symbol, Sequence[Value], Sequence[Value]]:
    """Return a branch's condition, the values where that holds, and the values elsewhere."""
    condition, *values = branch.operands
    return condition, values[: len(values) // 2], values[len(values) // 2 :]


def _reached(roots: Sequence[Value], into_branches: bool) -> list[Symbol]:
    """Return the symbols that some values need, each after its operands. Parameters and flags need no line."""
    found: dict[int, Symbol] = {}

    def visit(value: Value) -> None:
        if not isinstance(value, Symbol) or value.value is not None or value.operation == FLAG or id(value) in found:
            return
        operands = value.operands
        if value.operation == BRANCH and not into_branches:
            condition, _, otherwise = _parts(value)
            operands = condition, *otherwise
        for each in operands:
            visit(each)
        found[id(value)] = value

    for root in roots:
        visit(root)
    return list(found.values())
