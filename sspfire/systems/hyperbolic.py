"""Any hyperbolic system, from the user's flux and constraints in UFL. docs/schemes.md describes the scheme.

The wave speeds are bounded by the traces of the flux's Jacobian, as in Wolkowicz and Styan (1980),
doi:10.1016/0024-3795(80)90258-X. The proof does not rely on them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from ufl import classes

from ..aliases import Array, Constant, Expr
from ..codegen.formulas import Evaluation, Formulas, Gradient
from ..codegen.tracing import Value
from .system import Speeds, System, Variable, dot

Values = Sequence[Value] | Array
FluxMatrix = Sequence[Sequence[Expr]]  # [variable][axis]
Jacobian = list[Gradient]  # its rows


@dataclass(frozen=True, eq=False)
class Declaration:
    """What the user has declared, as `scalar_form`s in a symbol for each variable."""

    variables: tuple[Variable, ...]
    symbols: Sequence[Expr]
    fluxes: Mapping[int, FluxMatrix]  # by mode: the drift, and those noise modes that do not simply carry q
    constraints: Mapping[str, Expr] = field(default_factory=dict)
    vectors: Sequence[int] = ()  # the first variable of each vector that walls reflect
    normal: Sequence[Expr] = ()  # a symbol for each component of the unit normal in `wave_speeds`
    wave_speeds: Sequence[Expr] = ()  # the slowest and the fastest, if the user has given them

    @property
    def expressions(self) -> dict[str, list[Expr]]:
        """All of its formulas, under the names that messages give them."""
        named = {f"positive[{name!r}]": [each] for name, each in self.constraints.items()}
        named |= {name_of_mode(mode): [each for row in flux for each in row] for mode, flux in self.fluxes.items()}
        return named | {"wave_speeds": [*self.wave_speeds]}


class FaceData(NamedTuple):
    """What the flux depends on in one stage, beside the state and the normal."""

    amounts: Values  # dt, and then the increment of each further mode in `Declaration.fluxes`
    numbers: Values  # the values of `Formulas.numbers`
    fields: Values = ()  # the values of `Formulas.fields` at the face


class Hyperbolic(System):
    """A system dq + div F dt + sum of div G_p dW_p = 0, whose admissible states make some concave functions positive.

    H(q) is what a stage moves through a face, and a speed is the volume that a wave sweeps in that stage. The engine
    adds the noise that carries q, and limits the fluxes so that the means stay admissible.
    """

    measures_cfl = True
    if_waves_are_fast = (
        "Shorten dt, and check the flux, the data and the mesh there. If a velocity such as m / rho has run away near "
        "a vacuum, bound it in `positive`, as with 100 * rho - sqrt(dot(m, m))."
    )
    if_terms_are_stiff = (
        "the sources or the diffusion. Shorten dt. If one of them drives a constraint in `positive` to zero, make it "
        "vanish there."
    )

    def __init__(self, declared: Declaration, varying: Sequence[Constant] = ()) -> None:
        """Find the numbers and the fields in the formulas. The `varying` Constants differ between the members."""
        self.declared = declared
        self.variables = declared.variables
        self.constraint_names = tuple(declared.constraints)
        self.dimension = len(declared.fluxes[0][0])
        self.formulas = Formulas([*declared.symbols, *declared.normal], varying)
        for name, expressions in declared.expressions.items():
            for each in expressions:
                self.formulas.add(each, name)
        self._pairs = list(combinations_with_replacement(range(self.dimension), 2))
        # The modes whose speeds come from their Jacobian
        self._bounded = [mode for mode in declared.fluxes if mode or not declared.wave_speeds]

    # The admissible set

    def constraints(self, q: Values, numbers: Values) -> list[Value]:
        return [*map(self._at(q, numbers).value, self.declared.constraints.values())]

    def constraint_gradients(self, q: Values, numbers: Values) -> list[Gradient]:
        return [*map(self._at(q, numbers).gradient, self.declared.constraints.values())]

    def rounding_scales(self, q: Values, numbers: Values) -> list[Value]:
        """Return the size of the terms that cancel in each constraint, to which its rounding error is proportional."""
        return [sum(np.abs(q[v] * slope) for v, slope in row.items()) for row in self.constraint_gradients(q, numbers)]

    def mirrored(self, q: Values, unit_normal: Values) -> list[Value]:
        """Return the state behind a wall, in which the normal component of each vector is reversed."""
        mirrored = list(q)
        for first in self.declared.vectors:
            twice_normal = 2 * dot(q[first : first + self.dimension], unit_normal)
            for axis, component in enumerate(unit_normal):
                mirrored[first + axis] = q[first + axis] - twice_normal * component
        return mirrored

    # The flux

    def flux(self, q: Values, normal: Values, data: FaceData) -> list[Value]:
        """Return H(q), for a normal that is as long as its face is large."""
        at = self._at(q, data.numbers, data.fields)
        moved: list[Value] = [0.0] * len(q)
        for amount, matrix in zip(data.amounts, self.declared.fluxes.values(), strict=True):
            for v, axis in np.ndindex(len(q), self.dimension):
                if not isinstance(matrix[v][axis], classes.Zero):
                    moved[v] = moved[v] + at.value(matrix[v][axis]) * (amount * normal[axis])
        return moved

    def jacobians(self, q: Values, data: FaceData, mode: int) -> list[Jacobian]:
        """Return the Jacobian of one mode's flux along each axis."""
        at = self._at(q, data.numbers, data.fields)
        return [[at.gradient(row[axis]) for row in self.declared.fluxes[mode]] for axis in range(self.dimension)]

    # The wave speeds

    def moments(self, q: Values, data: FaceData) -> list[Value]:
        """Return the mean of the waves' speeds along each axis, and then the quadratic form of their spread.

        These hold for every normal. So unless the flux has fields, the stage finds them once in each cell.
        """
        if not self._bounded:
            return []
        amounts = dict(zip(self.declared.fluxes, data.amounts, strict=True))
        if len(self._bounded) == 1:  # It is cheaper to scale the results than the entries.
            scale, jacobians = amounts[self._bounded[0]], self.jacobians(q, data, self._bounded[0])
        else:
            by_axis = zip(*(self.jacobians(q, data, mode) for mode in self._bounded), strict=True)
            scale, jacobians = 1.0, [_combined([amounts[mode] for mode in self._bounded], each) for each in by_axis]
        count = len(q)
        means = [sum(row.get(v, 0) for v, row in enumerate(each)) / count for each in jacobians]
        spreads = [_trace_of_product(jacobians[a], jacobians[b]) - count * means[a] * means[b] for a, b in self._pairs]
        weights = ((count - 1) / count * (1 if a == b else 2) * (scale * scale) for a, b in self._pairs)
        return [scale * each for each in means] + [weight * each for weight, each in zip(weights, spreads, strict=True)]

    def wave_speeds(self, q: Values, moments: Values, normal: Values, size: Value, data: FaceData) -> Speeds:
        """Return bounds on the slowest and the fastest wave through a face of that size."""
        slowest = fastest = 0.0
        if self._bounded:
            mean = dot(moments[: self.dimension], normal)
            square = dot(moments[self.dimension :], [normal[a] * normal[b] for a, b in self._pairs])
            spread = np.sqrt(np.maximum(square, 0))
            slowest, fastest = mean - spread, mean + spread
        if self.declared.wave_speeds:
            at = self._at(q, data.numbers, data.fields, [each * (1 / size) for each in normal])
            low, high = (data.amounts[0] * size * at.value(each) for each in self.declared.wave_speeds)
            slowest, fastest = slowest + low, fastest + high
        return slowest, fastest

    def _at(self, q: Values, numbers: Values, fields: Values = (), unit_normal: Values = ()) -> Evaluation:
        normal = unit_normal if len(unit_normal) else [np.nan] * len(self.declared.normal)
        return Evaluation(self.formulas, [*q, *normal], [*numbers], [*fields])


def name_of_mode(mode: int) -> str:
    return f"noise[{mode - 1}]" if mode else "The flux"


def _combined(weights: Values, jacobians: Sequence[Jacobian]) -> Jacobian:
    total: Jacobian = [{} for _ in jacobians[0]]
    for weight, jacobian in zip(weights, jacobians, strict=True):
        for sums, row in zip(total, jacobian, strict=True):
            sums |= {v: sums.get(v, 0) + weight * each for v, each in row.items()}
    return total


def _trace_of_product(first: Jacobian, second: Jacobian) -> Value:
    return sum(each * second[k][v] for v, row in enumerate(first) for k, each in row.items() if v in second[k])
