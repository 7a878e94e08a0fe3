"""What a member's reactions do at its present values: their share of a stage, and why no substeps will do."""

from itertools import product

import numpy as np

from ...aliases import Array
from ...bounds import STAGE_ROUNDING, BoundsError, TooManySubsteps
from ...scheme.discretisation import Discretisation
from ...scheme.terms.reactions import reaction_shares
from ...systems.balance import BalanceSystem

_MOST_SUBSTEPS = 1024  # the most substeps that reactions alone may ask for


class Kinetics:
    """The reactions of one member, in NumPy.

    `kept` is [low or high, variable], and the member's parameters must be in the Constants.
    """

    def __init__(self, scheme: Discretisation, state: Array, member: int, kept: Array, scale: Array) -> None:
        assert scheme.reactions
        self._scheme, self._reactions = scheme, scheme.reactions
        self._means, self._kept, self._scale = scheme.storage.owned(state, member)[0], kept, scale
        self._is_active = np.isfinite(self._means).all(axis=0)
        if isinstance(scheme.system, BalanceSystem):  # whose sources see no less than the density of an empty cell
            self._is_active &= self._means[0] > 0
            self._means = np.vstack([np.maximum(self._means[0], scheme.system.empty), self._means[1:]])

    @np.errstate(all="ignore")
    def shares(self, amounts: dict[int, float]) -> Array:
        """Return the reactions' share of a stage's limit in each owned cell, for those dt and dS."""
        stiffness, shares = reaction_shares(self._reactions, amounts, self._means, self._kept, self._scale)
        return np.fmax.reduce([stiffness, *shares], initial=0)

    def stiffness(self, amounts: dict[int, float]) -> Array:
        return self._at([self._reactions.stiffness], amounts, self._means)[0].max(axis=0)

    @np.errstate(all="ignore")
    def refuse_undefined(self, when: str) -> None:
        """Raise if a rate is NaN or infinite at the member's present values, which no shorter step can mend."""
        found = ""
        for v, mode in product(
            self._reactions.variables, range(self._scheme.listed_modes - self._scheme.flux_modes + 1)
        ):
            rates = self._at([self._reactions.changes[v]], {mode: 1.0}, self._means)[0].mean(axis=0)
            for cell in np.flatnonzero(~np.isfinite(rates) & self._is_active)[:1].tolist():
                names = [each.name for each in self._scheme.system.variables]
                values = ", ".join(f"{name} = {x:g}" for name, x in zip(names, self._means[:, cell], strict=True))
                what = f"source_noise[{mode - 1}]" if mode else "the source"
                found = (
                    found or f"{what} of {names[v]} is {rates[cell]} at {self._scheme.cells.place(cell)}, for {values}"
                )
        if cause := max(self._scheme.cells.comm.allgather(found)):
            raise BoundsError(
                f"At {when}, {cause}. Make the rate finite there. If it divides 0 by 0, add a small constant to the "
                "divisor, as in a / (a + b + 1e-12)."
            )

    def refuse_leaving(self, amounts: dict[int, float], when: str) -> None:
        """Raise if a tracer would reach a bound within those dt and dS, and its rate there points outward."""
        found: list[tuple[float, str]] = [(0.0, "")]
        for v, side, mode in (
            (v, side, mode) for v in self._reactions.variables for side in (0, 1) for mode in amounts
        ):
            end, outward = self._kept[side, v], 2 * side - 1
            if not np.isfinite(end) or not self._means.size:
                continue
            at_end = np.where(np.arange(len(self._means))[:, None] == v, end, self._means)
            rates = self._at([self._reactions.changes[v]], {mode: 1.0}, at_end)[0].mean(axis=0)
            room = np.abs(end - self._means[v]) + STAGE_ROUNDING * max(abs(end), self._scale[v])
            if (beyond := np.nan_to_num(outward * amounts[mode] * rates - room)).max() > 0:
                cell, name = int(beyond.argmax()), self._scheme.system.variables[v].name
                what = "its rate there is" if not mode else f"source_noise[{mode - 1}] there is"
                where = f"{name} {('below', 'above')[side]} {end:g} at {self._scheme.cells.place(cell)}"
                found.append((beyond.max(), f"{where}: {what} {rates[cell]:.3g} when {name} is {end:g}"))
        if cause := max(self._scheme.cells.comm.allgather(max(found)))[1]:
            raise BoundsError(
                f"At {when}, the reactions themselves take {cause}. Make that vanish at the bound, as with a factor "
                "q / (K + q), or give that tracer wider bounds, such as a negative lower one."
            )

    def refuse_stiff(self, amounts: dict[int, float], reach: float, when: str) -> None:
        """Raise if the reactions would need too many substeps.

        `amounts` are a whole step's dt and dS, and `reach` is the share that one substep may have.
        """
        shares = self.shares(amounts)
        mine = (float(shares.max()), self._scheme.cells.place(int(shares.argmax()))) if len(shares) else (0.0, "")
        share, place = max(self._scheme.cells.comm.allgather(mine))
        if share > _MOST_SUBSTEPS * reach:
            raise TooManySubsteps(
                f"At {when}, the reactions are too stiff for explicit steps: their time scale at {place} is "
                f"{amounts[0] / share:.3g}, so a step of {amounts[0]:g} needs {share / reach:.3g} substeps. Shorten "
                "dt, slow the fastest reaction, or replace it by its equilibrium."
            )

    def _at(self, formulas: list[object], amounts: dict[int, float], means: Array) -> Array:
        return self._reactions.at(formulas, amounts, np.clip(means, *self._kept[..., None])[:, None])
