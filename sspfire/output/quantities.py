"""The quantities that outputs can follow beside the parts of q: UFL expressions, and those of shallow water."""

import hashlib
import re
from weakref import WeakKeyDictionary

from ufl.corealg.traversal import traverse_unique_terminals

from ..aliases import Expr
from ..fields.expressions import is_parameter, series_in
from ..labels.caption import Units, units_of
from ..mesh import internals
from ..mesh.functions import FunctionUnknown, own_parts, part_names
from ..mesh.geography import crs_of
from ..stepping.run import Run

DERIVED_UNITS = {"level": "m", "speed": "m s-1", "hazard": "m2 s-1"}
_EXPRESSIONS: WeakKeyDictionary[Run, dict[str, Expr]] = WeakKeyDictionary()  # by their names among the formulas


def registered(of: Expr | str, run: Run) -> str:
    """Return the name of a quantity among the store's formulas. The same script gives it the same name again."""
    name, known = of if isinstance(of, str) else _digest(of), _EXPRESSIONS.setdefault(run, {})
    while not isinstance(of, str) and repr(known.setdefault(name, of)) != repr(of):
        name += "'"
    if name not in run.engine.store.formulas:
        run.engine.store.formulas[name] = run.engine.cell_formula(of)
    return name


def described(of: Expr | str, run: Run) -> tuple[str, Units]:
    """Return what titles call a quantity, and its units."""
    assert isinstance(run.unknown, FunctionUnknown)
    if isinstance(of, str):
        return of, Units(DERIVED_UNITS[of] if _is_water_in_metres(run) else None)
    return f"a function of {' and '.join(part_names(run.unknown.q))}", Units()


def is_in_seconds(run: Run) -> bool:
    """Return whether a run shows that its time is in seconds: by a date, by a projection, or by its gravity."""
    assert isinstance(run.unknown, FunctionUnknown)
    return run.engine.calendar.start is not None or bool(crs_of(run.unknown.mesh)) or _is_water_in_metres(run)


def _is_water_in_metres(run: Run) -> bool:
    assert isinstance(run.unknown, FunctionUnknown)
    return bool(run.engine.conventions) and units_of(own_parts(run.unknown.q)[0]).values == "m"


def _digest(expression: Expr) -> str:
    """Return a name for an expression that does not depend on how many Functions were made before."""
    if not hasattr(expression, "ufl_shape"):
        raise TypeError(f"of must be a name, or a scalar UFL expression in q, not {expression!r}.")
    terminals = (each for each in traverse_unique_terminals(expression) if is_parameter(each) and not series_in(each))
    numbers = sorted(internals.data(each).ravel().tolist() for each in terminals)
    text = re.sub(r"_\{?\d+\}?|[₀-₉]+", "", str(expression))
    return hashlib.sha256(f"{sorted(text)} {numbers}".encode()).hexdigest()[:12]
