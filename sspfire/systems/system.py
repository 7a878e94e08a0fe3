"""What every system tells the engine, and what a system in conservation form adds to that."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from ..aliases import Array, Comm
from ..bounds import Keeps
from ..codegen.tracing import Value

Speeds = tuple[Value, Value]  # the least and the greatest


class Variable(NamedTuple):
    """One scalar unknown of a system, with its admissible set.

    Keeps.RANGE implies the limiter's local maximum principle, which a divergence in the flow weakens.
    """

    name: str
    keeps: Keeps = Keeps.NOTHING
    is_momentum: bool = False  # Forces change a momentum, so it has no budget, and it needs no bound.
    why_unbounded: str = ""  # for the report, if it keeps less than its range


class Coupling(NamedTuple):
    """A flux of the variable `target` that is made of the variable `origin`.

    A given field carries the mean of the origin's two traces. That is centred, so it damps no wave that it makes.
    """

    target: int
    origin: int
    carries_difference: bool = False  # whether the flow carries target - origin, in place of the target alone


class System:
    """A system of equations for the finite volume engine.

    Its methods are pointwise. The NumPy stages call them with arrays, and the kernels are made by calling them with
    symbols, so they may use only what `codegen/tracing.py` can record.
    """

    variables: tuple[Variable, ...]
    is_scalar = False  # whether the user's flux carries each variable by itself, which has a tuned path in C
    # Whether its waves can speed up within a step. Each stage then takes each face's flux once, and measures its CFL.
    measures_cfl = False
    layers = 1  # Each of so many first variables has a flow of its own, and that of the first carries any others.
    couplings: Sequence[Coupling] = ()  # each with its field among the stage's face data
    induced: Sequence[int] = ()  # the variables that have a source which is solved for with the flow
    if_waves_are_fast = ""  # the advice for a step that needs too many substeps because of the flow
    if_terms_are_stiff = ""  # the cause and the advice, if it needs them because of its other terms
    constraint_names: Sequence[str] = ()  # the functions of all variables that it keeps positive

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.variables]

    def layer_of(self, v: int) -> int:
        return v if v < self.layers else 0

    def whose(self, v: int) -> str:
        """Return " of salt" or the like for a message, or nothing if there is only one variable."""
        return f" of {self.variables[v].name}" if len(self.variables) > 1 else ""


class Face(NamedTuple):
    """What a ConservationSystem is told of the faces in one stage. scheme/fluxes/face_flux.h has the same for C."""

    H: Callable[[Value, int], Value]  # H(u, n) is the nth derivative of what the drift and the noise carry of a scalar.
    data: Sequence[Value]  # the system's `face_data`, times dt
    comm: Comm


class ConservationSystem(System):
    """A system in conservation form, dq + div flux(q) = 0, in DG0 or DG1.

    The engine reconstructs q itself, with any limiter, and joins the two sides of a face with a numerical flux. Fluxes
    and speeds are integrated over the face and over the stage, so a speed is a volume swept.
    """

    def face_data(self, normals: Array) -> Array:
        """Return the numbers [k, face] that the flux needs, which must change sign with the normals.

        Each of normals[axis, face] is as long as its face is large. This method is never traced.
        """
        return normals[:0]

    def face_flux(self, face: Face, q: Sequence[Value]) -> Sequence[Value]:
        """Return what crosses a face of each variable, if the state there is q."""
        raise NotImplementedError

    def fastest_wave(self, face: Face, left: Sequence[Value], right: Sequence[Value]) -> Value:
        """Return the greatest volume that a wave between two states sweeps."""
        raise NotImplementedError

    def wave_speeds(self, data: Sequence[Value], of_flow: Speeds) -> Speeds:
        """Return the least and the greatest speed of any wave, for the CFL condition, given those of H."""
        raise NotImplementedError


def dot(first: Iterable[Value], second: Iterable[Value]) -> Value:
    return sum(a * b for a, b in zip(first, second, strict=True))
