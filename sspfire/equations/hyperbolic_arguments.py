"""Check HyperbolicSystem's arguments, and write them variable by variable."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import accumulate
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes

from ..aliases import Constant, Expr, Function
from ..fields.boundary import Tagged, checked_values
from ..fields.expressions import as_expression, involves, scalar_form, series_in, symbol, varies_in_space
from ..mesh.cells import is_surface
from ..mesh.elements import element_name, parts_of, scalar_element
from ..mesh.functions import check_function, part_names
from ..systems.hyperbolic import FluxMatrix
from ..systems.system import Variable
from .arguments import check_terminals, checked_diffusivity
from .tracers import holds, is_mixed, with_parts

MOST_VARIABLES = 16
Shape = tuple[int, ...]


class SystemChecks:
    """Takes apart what the user has written in q. In the results, each of q's components is one of the `symbols`."""

    def __init__(self, q: Function) -> None:
        check_function(q)
        self._q = q
        spaces = parts_of(q.function_space())
        mesh = spaces[0].mesh()
        self._shapes: list[Shape] = [tuple(each.value_shape) for each in spaces]
        if len({(each.mesh(), scalar_element(each)) for each in spaces}) > 1 or max(map(len, self._shapes)) > 1:
            raise ValueError(
                f"q is in {element_name(q.function_space())}, but its parts must be scalars or vectors on one mesh, "
                "all in DG0 or all in DG1. Other spaces need a WeakForm."
            )
        if is_surface(mesh):
            raise ValueError(
                "HyperbolicSystem needs a flat mesh. On a surface, use Transport, SALTEuler or a WeakForm."
            )
        self._sizes = [int(np.prod(shape)) for shape in self._shapes]
        if (count := sum(self._sizes)) > MOST_VARIABLES:
            raise ValueError(f"q has {count} components, and the limit is {MOST_VARIABLES}. Use a WeakForm for more.")
        if count != sum(each.block_size for each in spaces):
            raise ValueError(
                f"q is in {element_name(q.function_space())}. For a vector, use VectorFunctionSpace in DG."
            )
        self.dimension = mesh.geometric_dimension
        self.scalar = fd.Function(fd.FunctionSpace(mesh, scalar_element(spaces[0])))  # stands for any one variable
        self.symbols = [symbol(self.scalar) for _ in range(count)]
        self.normal = [symbol(self.scalar) for _ in range(self.dimension)]
        self._names = part_names(q)
        starts = list(accumulate(self._sizes, initial=0))
        self._parts = [
            ufl.as_vector(self.symbols[start : start + shape[0]]) if shape else self.symbols[start]
            for start, shape in zip(starts, self._shapes, strict=False)
        ]
        # A part with three components is a vector on any mesh, as in MHD. A lone one rather lists the variables.
        longest = 3 if len(spaces) > 1 else self.dimension
        is_vector = [bool(shape) and self.dimension <= shape[0] <= longest for shape in self._shapes]
        self.vectors = [start for start, is_one in zip(starts, is_vector, strict=False) if is_one]
        self.variables = tuple(
            Variable(name + suffix, is_momentum=is_one and not all(is_vector))
            for name, shape, is_one in zip(self._names, self._shapes, is_vector, strict=True)
            for suffix in ([f"_{'xyz'[k] if is_one else k}" for k in range(shape[0])] if shape else [""])
        )

    def flux(self, given: Any, name: str) -> FluxMatrix:
        """Return a flux as [variable][axis], from a list by part or from one matrix."""
        entries = self._by_variable(given, name, (self.dimension,))
        return [entries[first : first + self.dimension] for first in range(0, len(entries), self.dimension)]

    def noise_mode(self, given: Any, name: str) -> tuple[Expr, FluxMatrix | None]:
        """Return a noise mode as a vector that carries every variable, and a flux. One of the two is nothing."""
        nothing, vector = ufl.zero(self.dimension), None
        with suppress(TypeError):  # A list by part need not make up a tensor.
            vector = as_expression(given, name)
        if vector is not None and self.dimension == 1 and not vector.ufl_shape:
            vector = ufl.as_vector([vector])
        is_flux_of_scalar = vector is not None and len(self.symbols) == 1 and holds(vector, self._q)
        if vector is None or vector.ufl_shape != (self.dimension,) or is_flux_of_scalar:
            return nothing, self.flux(given, name)
        if holds(vector, self._q):
            return nothing, [[each * axis for axis in self._scalars(vector, name)] for each in self.symbols]
        check_terminals(self.scalar, vector, name)
        return vector, None

    def constraints(self, positive: Mapping[str, Expr] | None, time: Constant | None) -> dict[str, Expr]:
        if positive is not None and not (isinstance(positive, Mapping) and all(isinstance(k, str) for k in positive)):
            raise TypeError('positive must be a dict of UFL scalars by name, such as {"density": rho, "pressure": p}.')
        checked = {}
        for key, given in (positive or {}).items():
            name = f"positive[{key!r}]"
            expression = as_expression(given, name)
            if expression.ufl_shape not in ((), (1,)):
                raise ValueError(f"{name} must be a scalar, but has the shape {expression.ufl_shape}.")
            (checked[key],) = (form,) = self._scalars(expression, name)
            if not any(involves(form, each) for each in self.symbols):
                raise ValueError(f"{name} does not depend on q. Write it in the parts that split(q) gives.")
            if key in self._names and form != self._parts[self._names.index(key)]:
                raise ValueError(
                    f"{name} has the name of a part of q, but is not that part, so part={key!r} would be ambiguous. "
                    "Give the constraint another name."
                )
            if varies_in_space(form) or series_in(form) or involves(form, time):
                raise ValueError(
                    f"{name} holds x, a Function or the time, but the admissible states must be the same everywhere "
                    "and always. Write it in q and Constants, and make any field in it a further part of q."
                )
        return checked

    def wave_speeds(self, given: Callable[[Expr], Any] | None) -> list[Expr]:
        if given is None:
            return []
        is_function = callable(given) and not hasattr(given, "ufl_shape")
        speeds = as_expression(given(ufl.as_vector(self.normal)), "Each of wave_speeds") if is_function else None
        if speeds is None or speeds.ufl_shape != (2,):
            raise TypeError(
                "wave_speeds must be a function of the unit normal that gives the slowest and the fastest speed, such "
                "as lambda n: (dot(u, n) - c, dot(u, n) + c)."
            )
        return self._scalars(speeds, "wave_speeds")

    def sources(self, source: Any, modes: Sequence[Any]) -> dict[int, list[Expr]]:
        """Return the rates by mode of each variable that has any."""
        named = {"The source": source} | {f"source_noise[{p}]": each for p, each in enumerate(modes)}
        by_mode = [self._by_variable(self._for_all(given), name, ()) for name, given in named.items()]
        by_variable = dict(enumerate(map(list, zip(*by_mode, strict=True))))
        return {v: rates for v, rates in by_variable.items() if not all(isinstance(r, classes.Zero) for r in rates)}

    def diffusions(self, given: Any) -> dict[int, Expr]:
        """Return the diffusivity of each variable that diffuses."""
        entries = list(given) if isinstance(given, list | tuple | np.ndarray) else [given] * len(self._sizes)
        if len(entries) not in (len(self._sizes), len(self.symbols)):
            raise ValueError(self._wrong_length("diffusion", len(entries)))
        kappas = [checked_diffusivity(self.scalar, each) for each in entries]
        if any(each is not None and holds(each, self._q) for each in kappas):
            raise ValueError("The diffusivity must not depend on q. Use a WeakForm for nonlinear diffusion.")
        repeats = self._sizes if len(kappas) == len(self._sizes) else [1] * len(kappas)
        by_variable = (kappa for kappa, count in zip(kappas, repeats, strict=True) for _ in range(count))
        return {v: each for v, each in enumerate(by_variable) if not (each is None or isinstance(each, classes.Zero))}

    def inflows(self, given: Any) -> list[Tagged]:
        """Return each variable's values on the boundary."""
        states = {} if given is None else given if isinstance(given, Mapping) else {"on_boundary": given}
        by_key = {key: self._by_variable(state, f"inflow[{key!r}]", ()) for key, state in states.items()}
        for key, values in by_key.items():
            if any(involves(value, each) for value in values for each in self.symbols):
                raise ValueError(
                    f"inflow[{key!r}] depends on q, but must be a given state. Use a copy of q, or numbers."
                )
        by_variable = ({key: values[v] for key, values in by_key.items()} for v in range(len(self.symbols)))
        return [checked_values(self.scalar, each, "inflow") for each in by_variable] if by_key else []

    def require_vector(self) -> None:
        if not self.vectors:
            raise ValueError(
                "Walls reflect the parts of q that are vectors, and q has none. Make the momentum a part of its own, "
                "as in V * VectorFunctionSpace(mesh, 'DG', 0) * V, on an interval too."
            )

    def _for_all(self, given: Any) -> Any:
        """Return one scalar for all variables as a vector, and anything else as it is."""
        if isinstance(given, list | tuple | np.ndarray) or len(getattr(given, "ufl_shape", ())):
            return given
        return ufl.as_vector([as_expression(0 if given is None else given, "The source")] * len(self.symbols))

    def _by_variable(self, given: Any, name: str, axes: Shape) -> list[Expr]:
        """Return the scalars of a term that has these further axes, from a list by part or from one tensor."""
        is_listed = isinstance(given, list | tuple | np.ndarray)
        if is_listed and len(given) == len(self._shapes):
            wanted = [(f"{name} of {part!r}", shape) for part, shape in zip(self._names, self._shapes, strict=True)]
        elif is_listed and len(given) == len(self.symbols):
            wanted = [(f"{name} of {each.name!r}", ()) for each in self.variables]
        elif is_listed:
            raise ValueError(self._wrong_length(name, len(given)))
        else:
            given, wanted = [given], [(name, (len(self.symbols),))]
        pairs = zip(given, wanted, strict=True)
        return [each for entry, (whose, shape) in pairs for each in self._shaped(entry, whose, (*shape, *axes))]

    def _shaped(self, given: Any, name: str, shape: Shape) -> list[Expr]:
        """Return the scalars of a tensor of that shape. Axes of length 1 may be left out, and 0 or None will do."""
        expression = as_expression(0 if given is None else given, name)
        if isinstance(expression, classes.Zero) and not expression.ufl_shape:
            return [expression] * int(np.prod(shape))
        if [size for size in expression.ufl_shape if size > 1] != [size for size in shape if size > 1]:
            raise ValueError(
                f"{name} has the shape {expression.ufl_shape}, but on this mesh it needs the shape {shape}. Give a "
                "list with an entry for each part of q. A flux has one more axis than its part, as outer(m, u) has."
            )
        return self._scalars(expression, name)

    def _scalars(self, expression: Expr, name: str) -> list[Expr]:
        """Return an expression's entries as `scalar_form`s in the symbols."""
        q = self._q
        for each in (q, *q.subfunctions):
            check_terminals(self.scalar, expression, name, each)
        replaced = (
            with_parts(expression, q, self._parts) if is_mixed(q) else ufl.replace(expression, {q: self._parts[0]})
        )
        return [scalar_form(replaced[index] if index else replaced) for index in np.ndindex(expression.ufl_shape)]

    def _wrong_length(self, name: str, length: int) -> str:
        return f"{name} has {length} entries, but q has {len(self._shapes)} parts. Give one for each part."
