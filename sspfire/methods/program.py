"""Turn a tableau into a program: a short list of Euler-Maruyama stages and averages on a few registers."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..aliases import Array
from .monotonicity import shu_osher

_NEGLIGIBLE = 1e-14

# What a stage value is made from: (stage, None) is that stage's value, and (stage, part) its EM stage in that part.
Ingredient = tuple[int, int | None]


@dataclass(frozen=True)
class Euler:
    """The Euler-Maruyama stage EM(., drift * dt, noise * dS), with its data taken at t + time * dt."""

    drift: float
    noise: float
    time: float


class Term(NamedTuple):
    """A stage value in an average."""

    weight: float
    register: int
    elapsed: float = 0.0  # the share of the step's drift behind it, which gives its volumes


@dataclass(frozen=True)
class Instruction:
    """One line of a program: target = x + sum of weight * (register - x) over `terms`, where x is `input` after
    `euler`.

    In that form the weights sum to one exactly, so rounding moves neither a constant nor the mass.
    """

    number: int
    target: int
    input: int
    euler: Euler | None
    terms: tuple[Term, ...]
    completes: float | None  # the time of the stage value that this completes, if it does
    elapsed: tuple[float, float, float] = 0, 0, 0  # as for a term: of the input, of x, and of the target


@dataclass(frozen=True)
class Program:
    """The instructions of one step.

    Register 0 holds q and is never written, and the last instruction gives the new q.
    """

    instructions: tuple[Instruction, ...]
    registers: int

    @cached_property
    def result(self) -> int:
        return self.instructions[-1].target

    @cached_property
    def sizes(self) -> list[tuple[float, float]]:
        """The distinct shares of dt and of dS that its EM stages take."""
        return sorted({(each.euler.drift, each.euler.noise) for each in self.instructions if each.euler}, reverse=True)

    @cached_property
    def overrun(self) -> float:
        """The share of the step by which the result of any stage lies beyond the step's end."""
        return max(max(*each.elapsed, 1) for each in self.instructions) - 1

    def influences(self) -> list[float]:
        """Return the share of what each instruction's stage adds that ends up in the new q."""
        share = {self.result: 1.0}
        found = []
        for instruction in reversed(self.instructions):
            whole = share.pop(instruction.target, 0.0)
            found.append(whole * (1 - sum(term.weight for term in instruction.terms)))
            share[instruction.input] = share.get(instruction.input, 0.0) + found[-1]
            for weight, register, _ in instruction.terms:
                share[register] = share.get(register, 0.0) + whole * weight
        return found[::-1]


def compile_program(parts: Sequence[Array], radii: Sequence[float], is_fused: bool = True) -> Program:
    """Return a tableau's program: in Shu-Osher form if the radii are positive, and otherwise in Butcher's form.

    Unless it `is_fused`, no instruction has both a stage and an average.
    """
    convex = min(radii) > 0
    recipes = _shu_osher_recipes(parts, radii) if convex else _butcher_recipes(parts)
    sizes = [1 / radius if convex else 1.0 for radius in radii]
    shares = [(sizes[0], sizes[0])] if len(parts) == 1 else [(sizes[0], 0.0), (0.0, sizes[1])]
    times = parts[0].sum(axis=1).tolist()
    uses = Counter(ingredient for recipe in recipes for ingredient in recipe)
    names: dict[Ingredient, int] = {(0, None): 0}
    code: list[Instruction] = []

    def emit(ingredient: Ingredient, terms: dict[Ingredient, float], completes: float | None) -> int:
        stage, part = ingredient
        euler = None if part is None or ingredient in names else Euler(*shares[part], times[stage])
        weighted = tuple(Term(weight, names[other]) for other, weight in terms.items())
        start = names[(stage, None) if euler else ingredient]
        code.append(Instruction(len(code), len(code) + 1, start, euler, weighted, completes))
        return len(code)

    for stage, recipe in enumerate(recipes[1:], 1):
        base = max(recipe, key=lambda ingredient: (ingredient not in names and uses[ingredient] == 1, ingredient[0]))
        terms = {ingredient: weight for ingredient, weight in recipe.items() if ingredient != base}
        if not terms and base[1] is None:
            names[stage, None] = names[base]
            continue
        for ingredient in recipe:
            if ingredient not in names and (ingredient != base or uses[ingredient] > 1 or (terms and not is_fused)):
                names[ingredient] = emit(ingredient, {}, None)
        names[stage, None] = emit(base, terms, times[stage])
    return _share_registers(code)


def _butcher_recipes(parts: Sequence[Array]) -> list[dict[Ingredient, float]]:
    """Return each stage's weights in the form k_i = q + sum of a_ij (EM(k_j) - k_j), where no stage runs backwards."""
    recipes = []
    for stage in range(len(parts[0])):
        recipe: dict[Ingredient, float] = {(0, None): 1.0}
        for part, matrix in enumerate(parts):
            for other in np.flatnonzero(matrix[stage]).tolist():
                recipe[other, part] = float(matrix[stage, other])
                recipe[other, None] = recipe.get((other, None), 0.0) - recipe[other, part]
        recipes.append({ingredient: weight for ingredient, weight in recipe.items() if weight})
    return recipes


def _shu_osher_recipes(parts: Sequence[Array], radii: Sequence[float]) -> list[dict[Ingredient, float]]:
    """Return each stage's weights in Shu-Osher form.

    The canonical form is dense for composed methods, so reuse an earlier stage value wherever that saves terms.
    """
    rows = shu_osher(parts, radii)
    rows[rows < _NEGLIGIBLE] = 0
    columns: list[Ingredient] = [(0, None), *((k, part) for part in range(len(parts)) for k in range(len(rows)))]
    recipes = []
    for stage, row in enumerate(rows):
        recipe: dict[Ingredient, float] = {}
        for earlier in range(stage - 1, 0, -1):
            large = rows[earlier] > rows[earlier].max() / 8  # the small weights have few right digits
            weight = float((row[large] / rows[earlier, large]).min())
            rest = row - weight * rows[earlier]
            rest[np.abs(rest) < 4 * _NEGLIGIBLE] = 0
            if weight > 0 and rest.min() >= 0 and np.count_nonzero(rest) + 1 < np.count_nonzero(row):
                recipe[earlier, None] = weight
                row = rest
        recipes.append(recipe | {columns[column]: float(row[column]) for column in np.flatnonzero(row)})
    return recipes


def _share_registers(code: list[Instruction]) -> Program:
    """Return the program with each register used again once its value is no longer needed."""
    last_read = {name: each.number for each in code for name in (each.input, *(term.register for term in each.terms))}
    registers = {0: 0}
    elapsed = {0: 0.0}
    shared = []
    for each in code:
        # A stage reads its input's neighbours, so it may overwrite a term but never its input.
        live = {register for name, register in registers.items() if last_read.get(name, 0) > each.number}
        live |= {0, registers[each.input]}
        target = registers[each.target] = min(set(range(len(live) + 1)) - live)
        terms = tuple(Term(weight, registers[name], elapsed[name]) for weight, name, _ in each.terms)
        after = elapsed[each.input] + (each.euler.drift if each.euler else 0)
        elapsed[each.target] = after + sum(term.weight * (term.elapsed - after) for term in terms)
        shares = elapsed[each.input], after, elapsed[each.target]
        shared.append(replace(each, target=target, input=registers[each.input], terms=terms, elapsed=shares))
    return Program(tuple(shared), max(registers.values()) + 1)
