"""One step of a stochastic Runge-Kutta method.

A method of radius r is a convex combination of Euler-Maruyama stages EM(k, dt / r, dS / r), all with the same dS. So
whatever convex property one such stage keeps, the whole step keeps. For example, with E(k) = EM(k, dt, dS), SSP33 is

    k = 3/4 q + 1/4 E(E(q)),    q' = 1/3 q + 2/3 E(k).

Each instruction of its program is one E, or none, and the average that follows.
"""

from ..aliases import Array
from ..engines.engine import Step
from ..methods.program import Program


def run_stages(program: Program, step: Step, registers: list[Array], t: float, dt: float, length: float = 0.0) -> Array:
    """The first register holds q, and is left as it is. Returns the register that holds q'.

    `length` is the time that passes, if the step takes only a fraction of dt.
    """
    if step.is_uninterrupted:  # kernels/uniform.c has the same loop
        step.run(program, registers, dt)
        return registers[program.result]
    length = length or dt
    for instruction in program.instructions:
        out, source, euler = registers[instruction.target], registers[instruction.source], instruction.euler
        averaged_with = [(weight, registers[register]) for weight, register in instruction.terms]
        if euler:
            step.euler(out, source, averaged_with, euler.drift * dt, euler.noise, t + euler.time * length)
        else:
            step.combine(out, source, averaged_with)
        if instruction.completes is not None:
            step.limit(out, t + instruction.completes * length)
    return out
