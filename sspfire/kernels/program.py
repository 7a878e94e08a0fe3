"""A method's program, as stages.h takes it."""

from collections.abc import Iterable
from ctypes import byref
from itertools import accumulate

import numpy as np

from ..aliases import Array
from ..methods.program import Program
from .binding import address, records, struct


class CompiledProgram:
    """Its table has every instruction twice: as part of a whole step, and then to be run by itself, unlimited."""

    def __init__(self, program: Program) -> None:
        self.program = program
        code = program.instructions
        terms = [term for each in code for term in each.terms]
        columns = {
            "target": [each.target for each in code],
            "input": [each.input for each in code],
            "first_term": [0, *accumulate(len(each.terms) for each in code[:-1])],
            "terms": [len(each.terms) for each in code],
            "is_euler": [each.euler is not None for each in code],
            "drift": [each.euler.drift if each.euler else 0 for each in code],
            "noise": [each.euler.noise if each.euler else 0 for each in code],
        }
        columns |= dict(
            zip(("before", "after", "averaged"), np.transpose([each.elapsed for each in code]), strict=True)
        )
        whole = columns | {
            "completes": [each.completes is not None for each in code],
            "influence": program.influences(),
        }
        tables = [records("Instruction", each, "stages.h") for each in (whole, columns | {"influence": 1})]
        self._places = [*range(program.registers), *(term.register for term in terms)]
        self._addresses = np.zeros(len(self._places), dtype=np.uintp)
        self.reference = byref(
            struct("stages.h", "Program")().set(
                instruction=np.concatenate(tables),
                term_weight=np.array([term.weight for term in terms], dtype=float),
                term_elapsed=np.array([term.elapsed for term in terms], dtype=float),
                registers=self._addresses,
                term_state=self._addresses[program.registers :],
            )
        )

    def use(self, registers: Iterable[Array], terms: Iterable[Array] = ()) -> None:
        """Averages read `terms` in place of the registers, if those are given."""
        addresses = [*map(address, registers)]
        self._addresses[:] = [*addresses, *map(address, terms)] if terms else [addresses[k] for k in self._places]
