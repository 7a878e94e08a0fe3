"""Tell a source that leaves the admissible set by itself from one that is merely fast."""

import numpy as np

from ...aliases import Array
from ...bounds import TooManySubsteps
from ...parallel import refuse
from ...scheme.discretisation import Discretisation
from ...scheme.stages.convex import AdmissibleSet
from ...systems.hyperbolic import Hyperbolic

_SUBSTEPS_AHEAD = 4  # A source is at fault only if it would reach the boundary of the set within so many substeps.
_BISECTIONS = 24
_SPEEDING_UP = 100  # A relative rate of decay that grows so much on the way means that zero is reached in finite time.


@np.errstate(all="ignore")
def refuse_leaving(scheme: Discretisation, q: Array, numbers: Array, amounts: dict[int, float], when: str) -> None:
    """Raise if the sources, with a substep's `amounts` by mode, drive a constraint of q[variable, cell] to zero.

    A sink that vanishes with its constraint takes a bounded share of it in unit time, and short substeps follow that.
    """
    system, reactions, cells = scheme.system, scheme.reactions, scheme.cells
    assert isinstance(system, Hyperbolic) and reactions
    admissible = AdmissibleSet(system, numbers)

    def change(q: Array) -> Array:
        return reactions.at(reactions.changes, amounts, q[:, None]).mean(axis=1)

    def decay_rates(q: Array) -> Array:
        delta = change(q)
        falls = [
            -sum(delta[v] * slope for v, slope in each.items()) for each in system.constraint_gradients([*q], numbers)
        ]
        return np.reshape(falls, (len(falls), cells.owned)) / admissible.constraints(q)

    ahead = _SUBSTEPS_AHEAD * change(q)
    inside = np.zeros(cells.owned)
    for halving in range(1, _BISECTIONS + 1):
        inside += 0.5**halving * admissible.holds(q + (inside + 0.5**halving) * ahead)
    # The last bisection may have come very close by chance, so step back to a known distance.
    here, at_rim = decay_rates(q), decay_rates(q + inside * (1 - 0.5 ** (_BISECTIONS // 2)) * ahead)
    gets_there = admissible.holds(q) & ~admissible.holds(q + ahead) & (_SUBSTEPS_AHEAD * here > 0.5)
    complaint = None
    for k, cell in np.argwhere(gets_there & (at_rim > _SPEEDING_UP * here))[:1].tolist():
        complaint = (
            f"At {when}, the source itself leaves the admissible set: it drives {system.constraint_names[k]!r} to zero "
            f"at {cells.place(cell)}, where that is {admissible.constraints(q)[k, cell]:.3g}. No shorter step can "
            f"help. Make the source and its noise vanish where {system.constraint_names[k]!r} does."
        )
    refuse(cells.comm, complaint, TooManySubsteps)
