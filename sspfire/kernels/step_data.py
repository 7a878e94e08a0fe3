"""What a kernel needs to know of one step's members."""

from collections.abc import Sequence
from ctypes import byref

import numpy as np

from ..aliases import Array, Numbers
from ..fields.expressions import evaluate
from ..methods.program import Program
from ..scheme.storage import aligned_zeros
from .binding import address, c_terms, struct
from .stage import Kernel

_BY_MEMBER = ("low", "high", "floor", "ceiling", "scale", "tolerance", "diffusivity", "excess", "exact_share")


class StepData:
    """For a number of members, one step at a time. Arrays by member are padded to whole blocks."""

    def __init__(self, kernel: Kernel, members: int, modes: int, larger: "StepData | None" = None) -> None:
        """It shares the fields of a `larger` one."""
        storage, fields, source = kernel.algebra.storage, kernel.fields, kernel.physics.source
        self._kernel, self.members, blocks = kernel, members, storage.blocks(members)
        width = blocks * storage.lanes
        self._increments = np.zeros((modes + 1, width))  # [mode, member], the drift first
        self._rows = dict(zip(_BY_MEMBER, np.zeros((len(_BY_MEMBER), width)), strict=True))
        self._fraction = np.zeros(width)
        self._increments[0], self._rows["tolerance"][:] = 1, np.inf
        self._shared_modes = np.array([field.terms[0].mode if field.is_shared else 0 for field in fields])
        self._amounts, self._in_phi = np.zeros((len(fields), width)), np.zeros((len(kernel.printer.parameters), width))
        self._source_amounts = np.zeros((len(source.terms) if source else 0, width))
        self._slots, self._budget = np.zeros(width, dtype=np.int64), np.zeros((2, width, kernel.algebra.pack))
        # [block, face, lane] for each field that is not shared. The first holds the members' own flows, if any.
        self.by_member: list[Array] = [
            f.packed
            if f.is_shared
            else larger.by_member[k][:blocks]
            if larger
            else aligned_zeros(blocks, kernel.faces, storage.lanes)
            for k, f in enumerate(fields)
        ]
        self._step = struct("stage.h", "Step")().set(
            blocks=blocks,
            field=np.array([*map(address, self.by_member)], dtype=np.uintp),
            amount=self._amounts,
            parameter=self._in_phi,
            source_amount=self._source_amounts,
            excess_slot=self._slots,
            budget=self._budget,
            **self._rows,
        )
        self.reference = byref(self._step)
        self._structs = byref(kernel.tiling.mesh), self.reference

    def start(self, dS: Array, parameters: Array, fraction: Numbers) -> None:
        """Each member's stages take that `fraction` of dt and dS."""
        self._increments[1:, : self.members], self._fraction[: self.members] = dS.T, fraction
        np.multiply(self._increments[self._shared_modes], self._fraction, out=self._amounts)
        self._parameters, self._is_new = parameters, True
        self._rows["excess"].fill(0)
        self._rows["exact_share"].fill(0)
        self._budget.fill(0)
        self._step.breaches = 0

    def load(self, by_member: dict[str, Array], **flags: bool) -> None:
        """Hand the kernel whatever has changed. The modes are summed once a step, unless they depend on time."""
        kernel, physics, members = self._kernel, self._kernel.physics, self.members
        for field, sums in zip(kernel.fields, self.by_member, strict=True):
            if (field.update(kernel.face_order) or self._is_new) and len(field.terms) > 1:
                dS = self._increments[[term.mode for term in field.terms]]
                kernel.algebra.sum_modes(field.packed, dS, sums)
        self._is_new = False
        kernel.tiling.update_rows()
        for name, values in by_member.items():
            self._rows[name][:members] = values
        for row, expression in zip(self._in_phi, kernel.printer.parameters, strict=True):
            row[:members] = evaluate(expression, physics.flux.varying.given(self._parameters))
        for row, each in zip(self._source_amounts, physics.source.terms if physics.source else (), strict=True):
            row[:] = (
                each.gain * self._fraction * self._increments[each.term.mode and physics.flux.modes + each.term.mode]
            )
        if physics.diffusion:
            self._rows["diffusivity"][:members] = physics.diffusion.diffusivity.gains(self._parameters)
            self._rows["diffusivity"] *= self._fraction
        for name, flag in flags.items():
            setattr(self._step, name, flag)

    def euler(self, out: Array, source: Array, terms: Sequence[tuple[float, Array]], dt: float, noise: float) -> None:
        self._kernel.c.euler(*self._structs, address(out), address(source), c_terms(terms), dt, noise)

    def run(self, program: Program, registers: list[Array], dt: float, is_given: Array) -> None:
        """All stages, from the first register, whose ghosts are filled. `is_given` says which of those stay so."""
        compiled = self._kernel.program(program)
        compiled.registers[:] = [*map(address, registers)]
        compiled.is_given[:] = is_given
        self._kernel.c.run(*self._structs, compiled.reference, dt)

    def limit(self, state: Array) -> None:
        self._kernel.c.limit(*self._structs, address(state))

    def breaches(self) -> tuple[Array, Array] | None:
        """Each member's worst breach of the local maximum principle so far, and its slot, if there is any."""
        if not self._step.breaches:
            return None
        excess, slots = (
            self._rows["excess"][: self.members],
            self._kernel.tiling.tables.owned[self._slots[: self.members]],
        )
        return excess, np.where(excess > 0, slots, 0)

    def exact_shares(self) -> Array:
        """Each member's greatest above 1 so far, or 0."""
        return self._rows["exact_share"][: self.members]

    def take_budget(self) -> Array:
        """[through the boundary or from sources, member]: the mass added since this was last called."""
        budget = self._budget[:, : self.members].sum(axis=2)
        self._budget.fill(0)
        return budget
