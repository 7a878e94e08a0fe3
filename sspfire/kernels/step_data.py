"""What a kernel needs to know of one step's members."""

from collections.abc import Callable
from ctypes import byref

import numpy as np

from ..aliases import Array, Numbers
from ..arrays import aligned_zeros
from ..fields.expressions import evaluate
from ..scheme.budget import Budget
from .binding import address, struct
from .stage import Kernel

_BY_VARIABLE = ("low", "high", "floor", "ceiling", "scale", "tolerance", "excess", "unproved", "diffusivity")
_BY_MEMBER = ("begun", "extent")


class StepData:
    """work.h's Step, for a number of members, one step at a time. Arrays by member are padded to whole blocks."""

    loaded_for: Callable[[], object]  # gives the step whose data it holds

    def __init__(self, kernel: Kernel, members: int, modes: int, larger: "StepData | None" = None) -> None:
        """`modes` leaves out those of eddies. It shares the fields of a `larger` one."""
        self._kernel = kernel
        self.members = members
        storage = kernel.scheme.storage
        blocks = storage.blocks(members)
        width = blocks * storage.lanes
        self._increments = np.ones((modes + 1, width))  # [mode, member], the drift first
        self._fraction = np.zeros(width)
        self._shared_modes = np.array([field.terms[0].mode if field.is_shared else 0 for field in kernel.fields])
        rows = dict.fromkeys(_BY_VARIABLE, storage.variables) | dict.fromkeys(_BY_MEMBER, 1)
        rows |= {"amount": len(kernel.fields), "parameter": len(kernel.printer.parameters)}
        rows["source_amount"] = len(kernel.source_terms)
        rows["reaction_amount"] = len(kernel.scheme.reactions.modes) if kernel.scheme.reactions else 0
        rows["release_rate"] = len(kernel.scheme.releases.tables) if kernel.scheme.releases else 0
        self._rows = {name: np.zeros((count, width)) for name, count in rows.items()}
        self._rows["tolerance"][:] = np.inf
        self._slots = np.zeros((storage.variables, width), dtype=np.int64)
        self._budget = np.zeros((len(Budget), storage.variables, width, kernel.algebra.pack))
        self.fields = [field.packed for field in kernel.fields]  # or if it is not shared, [block, face, lane]
        for k in (k for k, field in enumerate(kernel.fields) if not field.is_shared):
            self.fields[k] = larger.fields[k][:blocks] if larger else aligned_zeros(blocks, kernel.faces, storage.lanes)
        addresses = np.array([*map(address, self.fields)], dtype=np.uintp)
        self._step = struct("work.h", "Step")().set(blocks=blocks, field=addresses, **self._rows)
        self.reference = byref(self._step.set(excess_slot=self._slots, budget=self._budget))
        self._structs = byref(kernel.mesh.struct), self.reference

    def start(self, dS: Array, parameters: Array, fraction: Numbers) -> None:
        """Each member's stages take that `fraction` of dt and dS."""
        self._increments[1:, : self.members] = dS[:, : len(self._increments) - 1].T
        self._fraction[: self.members] = fraction
        np.multiply(self._increments.take(self._shared_modes, 0), self._fraction, out=self._rows["amount"])
        self._parameters = parameters
        self._is_summed = False
        for k, eddies in enumerate(self._kernel.eddies):
            eddies.write(dS, parameters, self.fields[-1], is_added=k > 0)
        if releases := self._kernel.scheme.releases:
            self._rows["release_rate"][:, : self.members] = releases.rates(parameters) * fraction
        for findings in (self._rows["excess"], self._rows["unproved"], self._budget):
            findings.fill(0)
        self._step.breaches = 0

    def place(self, begun: Numbers, extent: Numbers) -> None:
        """The share of the volumes' change that lies before the next substep of each member, and in it."""
        self._rows["begun"][0, : self.members] = begun
        self._rows["extent"][0, : self.members] = extent

    def sum_modes(self) -> None:
        """Once a step, unless they depend on time."""
        kernel = self._kernel
        for field, sums in zip(kernel.fields, self.fields, strict=True):
            if (field.update(kernel.face_order) or not self._is_summed) and len(field.terms) > 1:
                kernel.algebra.sum_modes(field.packed, self._increments[[term.mode for term in field.terms]], sums)
        self._is_summed = True

    def load(self, bounds: dict[str, Array], **flags: bool) -> None:
        """Hand the kernel whatever has changed."""
        kernel = self._kernel
        self.sum_modes()
        kernel.mesh.update()
        for name, values in bounds.items():
            self._rows[name][:, : self.members] = values
        for row, expression in zip(self._rows["parameter"], kernel.printer.parameters, strict=True):
            row[: self.members] = evaluate(expression, kernel.scheme.flux.varying.given(self._parameters))
        for row, each in zip(self._rows["source_amount"], kernel.source_terms, strict=True):
            mode = each.term.mode and kernel.scheme.flux.modes + each.term.mode
            row[:] = each.gain * self._fraction * self._increments[mode]
        if reactions := kernel.scheme.reactions:
            amounts = (
                self._fraction * self._increments[[0, *range(kernel.scheme.flux.modes + 1, len(self._increments))]]
            )
            for row, factor in zip(
                self._rows["reaction_amount"], reactions.factors(dict(enumerate(amounts))), strict=True
            ):
                row[:] = factor
        for v, diffusion in kernel.scheme.diffusions.items():
            self._rows["diffusivity"][v, : self.members] = diffusion.diffusivity.gains(self._parameters)
            self._rows["diffusivity"][v] *= self._fraction
        for name, flag in flags.items():
            setattr(self._step, name, flag)

    def run(self, registers: list[Array], dt: float, only: int | None = None) -> None:
        """The method's whole program, or `only` one instruction, whose result is not limited. Halos must be filled."""
        program = self._kernel.program
        program.use(registers)
        length = len(program.program.instructions)
        rows = (0, length) if only is None else (length + only, 1)
        self._kernel.c.run(*self._structs, program.reference, *rows, dt)

    def limit(self, state: Array) -> None:
        self._kernel.c.limit(*self._structs, address(state))

    def breaches(self) -> tuple[Array, Array] | None:
        """Each member's worst breach of the local maximum principle so far, and its degree of freedom, if any has."""
        if not self._step.breaches:
            return None
        excess = self._rows["excess"][:, : self.members]
        worst = excess.argmax(axis=0), np.arange(self.members)
        cells = np.where(excess[worst] > 0, self._kernel.mesh.tables.owned[self._slots[worst]], 0)
        return excess[worst], self._kernel.scheme.storage.dofs[0, worst[0], cells]

    def unproved(self) -> Array:
        """[variable, member]: the largest change so far whose exact share was above 1."""
        return self._rows["unproved"][:, : self.members]

    def take_budget(self) -> Array:
        """Return the mass added since this was last called, as [row of a Budget, variable, member]."""
        budget = self._budget[:, :, : self.members].sum(axis=3)
        self._budget.fill(0)
        return budget
