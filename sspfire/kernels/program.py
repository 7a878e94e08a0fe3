"""A method's program, as uniform.c takes it."""

from ctypes import byref

import numpy as np

from ..methods.program import Program
from ..scheme.stencil import Stencil
from .binding import records, struct


class CompiledProgram:
    def __init__(self, program: Program, stencil: Stencil) -> None:
        self.program, code = program, program.instructions
        self.registers = np.zeros(program.registers, dtype=np.uintp)
        self.is_given = np.zeros(len(stencil.ghost_cell), dtype=np.int32)
        columns = {
            "target": [each.target for each in code],
            "source": [each.source for each in code],
            "terms": [len(each.terms) for each in code],
            "is_euler": [each.euler is not None for each in code],
            "completes": [each.completes is not None for each in code],
            "drift": [each.euler.drift if each.euler else 0 for each in code],
            "noise": [each.euler.noise if each.euler else 0 for each in code],
            "influence": program.influences(),
        }
        terms = [term for each in code for term in each.terms]
        self.reference = byref(
            struct("uniform.c", "Program")().set(
                length=len(code),
                instruction=records("Instruction", columns, "uniform.c"),
                term_weight=np.array([weight for weight, _ in terms], dtype=float),
                term_register=np.array([register for _, register in terms], dtype=np.int32),
                registers=self.registers,
                term_states=np.zeros(len(terms) + 1, dtype=np.uintp),
                first_ghost=stencil.cells.count,
                ghosts=len(self.is_given),
                ghost_cell=stencil.ghost_cell.astype(np.int32),
                is_given=self.is_given,
            )
        )
