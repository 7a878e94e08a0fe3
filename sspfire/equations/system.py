"""Several variables under one law. It is not public yet."""

from dataclasses import replace
from typing import Any

import firedrake as fd

from ..aliases import Expr, Function
from ..mesh.cells import is_surface
from ..mesh.elements import parts_of, scalar_element
from ..scheme.laws import Law
from .conservation import Transport


class System(Transport):
    """As Transport, for a q whose components are the law's variables. Any inflow, source or diffusion acts on each."""

    def __init__(self, q: Function, law: Law, velocity: Expr, noise: Any = (), **options: Any) -> None:
        parts = parts_of(q.function_space())
        if len({scalar_element(part) for part in parts}) > 1 or q.function_space().value_size != len(law.variables):
            raise ValueError(f"q needs {len(law.variables)} components, one for each variable, all in one element.")
        if not law.is_scalar and (is_surface(parts[0].mesh()) or options.get("riemann", "llf") != "llf"):
            raise ValueError('A law with waves of its own needs a flat mesh, and riemann="llf".')
        scalar = fd.Function(fd.FunctionSpace(parts[0].mesh(), scalar_element(parts[0])))
        super().__init__(scalar, velocity, noise, **options)
        self.q = q
        self._problem = replace(self._problem, unknown=q, law=law)
