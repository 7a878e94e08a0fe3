"""What sources, diffusion and releases add to shallow water's tracers. Both engines find that in NumPy."""

from typing import NamedTuple

import numpy as np
import ufl

from ...aliases import Array
from ...bounds import STAGE_ROUNDING
from ...fields.boundary import BoundaryValues
from ...fields.evaluator import Evaluator
from ...fields.inputs import Tracked
from ...fields.releases.schedule import Placed, Releases
from ...fields.terms.coefficients import Diffusivity
from ...fields.terms.reactions import Reactions
from ...methods.stability import Margins
from ...parallel import exact_sum
from ...scheme.terms.diffusion import Diffusion
from ...scheme.water import WaterScheme
from .problem import WaterProblem


class Dose(NamedTuple):
    """What a release puts into the water of some cells, for each unit of their area."""

    variable: int
    cells: Array
    amounts: Array  # [cell, member]


class TracerTerms:
    """The terms beside transport. Each takes a share of a stage's limit, as transport does."""

    def __init__(self, scheme: WaterScheme, evaluator: Evaluator, problem: WaterProblem, margins: Margins) -> None:
        self._scheme = scheme
        self._varying = evaluator.varying
        self._timeline = evaluator.timeline
        self._margins = margins
        one = ufl.as_ufl(1)
        self.reactions = Reactions(evaluator, problem.sources, one, 1) if problem.sources else None
        self.diffusions = {}
        for v, kappa in problem.diffusions.items():
            parts = Diffusivity(evaluator, kappa, one), BoundaryValues(evaluator, [], "fixed")
            self.diffusions[v] = Diffusion(scheme.stencil, *parts, 0, bool(kappa.ufl_shape), False)
        self.releases = Releases(evaluator, problem.releases) if problem.releases else None
        rates = [each.diffusivity for each in self.diffusions.values()]
        self.parts: list[Tracked] = [*rates, *([self.reactions.part] if self.reactions else [])]
        self.has_time = any(each.has_time for each in self.parts)
        self._time = 0.0

    def move_to(self, t: float, look_for_edits: bool = False) -> bool:
        """Returns whether the user has changed any."""
        self._timeline.set(t)
        edits = [
            each.refresh(t != self._time, look_for_edits)[1] for each in filter(None, [*self.parts, self.releases])
        ]
        self._time = t
        for each in self.diffusions.values():
            each.update(new_values=False)
        return any(edits)

    def doses(self, ends: tuple[float, float], state: Array, parameters: Array) -> tuple[list[Dose], list[Dose]]:
        """The masses that are due at a step's start, and the rates through it."""
        if not self.releases:
            return [], []
        running = (each for each in self.releases.all if each.amount.is_rate)
        rates = [(each, each.mass(*ends, parameters) / (ends[1] - ends[0])) for each in running]
        masses, steady = (
            [self._dose(each, amounts, state, ends[0]) for each, amounts in listed if amounts.any()]
            for listed in (self.releases.masses_due(*ends, parameters), rates)
        )
        return masses, steady

    def added(self, q: Array, dt: float, column: Array, kept: Array, out: Array) -> float:
        """Add to out[variable, owned cell] the change of h c for one member's q[variable, cell]. Returns its share.

        `column` has its parameters, and kept[low or high, variable] the intervals that its sources must keep.
        """
        scheme = self._scheme
        owned, area = scheme.cells.owned, scheme.cells.area
        depths = np.maximum(q[0], scheme.dry)
        shares = np.zeros((len(q), owned))
        for v, diffusion in self.diffusions.items():
            amount = dt * diffusion.diffusivity.gains(column[:, None])[0]
            diffusion.set_depths(area * depths, q[0] > scheme.dry)
            out[v] += amount * diffusion.inflows(q[v], q[0] > scheme.dry)[0].sum(axis=0) / area[:owned]
            shares[v] = amount * diffusion.rates / depths[:owned]
        if not self.reactions:
            return float(shares.max(initial=0))
        values = np.clip(np.vstack([depths, q[1:]])[:, :owned], *kept[..., None])
        with self._varying.set_to(column):
            formulas = [*self.reactions.changes, self.reactions.stiffness]
            *changes, stiffness = self.reactions.at(formulas, {0: dt}, values[:, None])[:, 0] * (q[0, :owned] > 0)
        for v in self.reactions.variables:
            room = np.where(changes[v] < 0, values[v] - kept[0, v], kept[1, v] - values[v])
            rounding = STAGE_ROUNDING * np.abs(values[v]) + np.finfo(float).tiny
            shares[v] += np.abs(changes[v]) / (room + rounding)
            out[v] += q[0, :owned] * changes[v]
        return float(np.nan_to_num(max(shares.max(initial=0), stiffness.max(initial=0) / self._margins.source)))

    def _dose(self, release: Placed, masses: Array, state: Array, t: float) -> Dose:
        scheme = self._scheme
        cells, shares = release.footprint
        depths = np.concatenate(state[:, 0, 0, cells], axis=1)[:, : len(masses)]
        wet = shares[:, None] * (depths > scheme.dry)
        totals = np.array([exact_sum(scheme.cells.comm, column) for column in wet.T])
        if (masses[totals == 0] > 0).any():
            raise ValueError(
                f"At {self._timeline.named(t)}, {release.name} lies on dry ground, where no water can take it up. "
                "Move it into the water, start it later, or give it a radius that reaches the water."
            )
        return Dose(
            release.variable, cells, masses * wet / np.where(totals > 0, totals, 1) / scheme.cells.area[cells, None]
        )
