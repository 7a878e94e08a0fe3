"""Turn a tableau into a program: a short list of Euler-Maruyama stages and averages on a few registers."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..aliases import Array
from .monotonicity import shu_osher

_NEGLIGIBLE = 1e-14

# What a stage value is made from: (stage, None) is that stage's value, and (stage, part) its EM stage in that part.
Source = tuple[int, int | None]


@dataclass(frozen=True)
class Euler:
    """EM(., drift * dt, noise * dS), with data taken at t + time * dt."""

    drift: float
    noise: float
    time: float


@dataclass(frozen=True)
class Instruction:
    """target = x + sum of weight * (register - x) over `terms`, where x is `source` after `euler`.

    In that form the weights sum to one exactly, so rounding moves neither a constant nor the mass.
    """

    target: int
    source: int
    euler: Euler | None
    terms: tuple[tuple[float, int], ...]
    completes: float | None  # the time of the stage value that this completes, if it does


@dataclass(frozen=True)
class Program:
    """Register 0 holds q and is never written. The last instruction gives the new q."""

    instructions: tuple[Instruction, ...]
    registers: int

    @property
    def result(self) -> int:
        return self.instructions[-1].target

    def influences(self) -> list[float]:
        """The share of what each instruction's stage adds that ends up in the new q."""
        share, found = {self.result: 1.0}, []
        for instruction in reversed(self.instructions):
            whole = share.pop(instruction.target, 0.0)
            found.append(whole * (1 - sum(weight for weight, _ in instruction.terms)))
            for weight, register in [(found[-1], instruction.source), *((whole * w, r) for w, r in instruction.terms)]:
                share[register] = share.get(register, 0.0) + weight
        return found[::-1]


def compile_program(parts: Sequence[Array], radii: Sequence[float]) -> Program:
    """The Shu-Osher form if the radii are positive, and otherwise the Butcher form."""
    convex = min(radii) > 0
    recipes = _shu_osher_recipes(parts, radii) if convex else _butcher_recipes(parts)
    sizes = [1 / radius if convex else 1.0 for radius in radii]
    shares = [(sizes[0], sizes[0])] if len(parts) == 1 else [(sizes[0], 0.0), (0.0, sizes[1])]
    times = parts[0].sum(axis=1).tolist()
    uses = Counter(source for recipe in recipes for source in recipe)
    names: dict[Source, int] = {(0, None): 0}
    code: list[Instruction] = []

    def emit(source: Source, terms: dict[Source, float], completes: float | None) -> int:
        stage, part = source
        euler = None if part is None or source in names else Euler(*shares[part], times[stage])
        weighted = tuple((weight, names[other]) for other, weight in terms.items())
        code.append(Instruction(len(code) + 1, names[(stage, None) if euler else source], euler, weighted, completes))
        return len(code)

    for stage, recipe in enumerate(recipes[1:], 1):
        base = max(recipe, key=lambda source: (source not in names and uses[source] == 1, source[0]))
        terms = {source: weight for source, weight in recipe.items() if source != base}
        if not terms and base[1] is None:
            names[stage, None] = names[base]
            continue
        for source in recipe:
            if source not in names and (source != base or uses[source] > 1):
                names[source] = emit(source, {}, None)
        names[stage, None] = emit(base, terms, times[stage])
    return _share_registers(code)


def _butcher_recipes(parts: Sequence[Array]) -> list[dict[Source, float]]:
    """k_i = q + sum of a_ij (EM(k_j) - k_j), so no stage ever runs backwards."""
    recipes = []
    for stage in range(len(parts[0])):
        recipe: dict[Source, float] = {(0, None): 1.0}
        for part, matrix in enumerate(parts):
            for other in np.flatnonzero(matrix[stage]).tolist():
                recipe[other, part] = float(matrix[stage, other])
                recipe[other, None] = recipe.get((other, None), 0.0) - recipe[other, part]
        recipes.append({source: weight for source, weight in recipe.items() if weight})
    return recipes


def _shu_osher_recipes(parts: Sequence[Array], radii: Sequence[float]) -> list[dict[Source, float]]:
    """The canonical form is dense for composed methods, so reuse an earlier stage value wherever that saves terms."""
    rows = shu_osher(parts, radii)
    rows[rows < _NEGLIGIBLE] = 0
    columns: list[Source] = [(0, None), *((stage, part) for part in range(len(parts)) for stage in range(len(rows)))]
    recipes = []
    for stage, row in enumerate(rows):
        recipe: dict[Source, float] = {}
        for earlier in range(stage - 1, 0, -1):
            large = rows[earlier] > rows[earlier].max() / 8  # the small weights have few right digits
            weight = float((row[large] / rows[earlier, large]).min())
            rest = row - weight * rows[earlier]
            rest[np.abs(rest) < 4 * _NEGLIGIBLE] = 0
            if weight > 0 and rest.min() >= 0 and np.count_nonzero(rest) + 1 < np.count_nonzero(row):
                recipe[earlier, None], row = weight, rest
        recipes.append(recipe | {columns[column]: float(row[column]) for column in np.flatnonzero(row)})
    return recipes


def _share_registers(code: list[Instruction]) -> Program:
    last_read = {}
    for position, instruction in enumerate(code):
        for name in (instruction.source, *(name for _, name in instruction.terms)):
            last_read[name] = position
    registers = {0: 0}
    shared = []
    for position, instruction in enumerate(code):
        # A stage reads its source's neighbours, so it may overwrite a term but never its source.
        live = {register for name, register in registers.items() if last_read.get(name, 0) > position}
        live |= {0, registers[instruction.source]}
        target = registers[instruction.target] = min(set(range(len(live) + 1)) - live)
        terms = tuple((weight, registers[name]) for weight, name in instruction.terms)
        shared.append(replace(instruction, target=target, source=registers[instruction.source], terms=terms))
    return Program(tuple(shared), max(registers.values()) + 1)
