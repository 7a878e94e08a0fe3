"""H(u), the flux through each face of a state u, and what the guarantee needs to know of it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from ...aliases import Array, Expr, Index, Numbers
from ...bounds import Keeps
from ...parallel import gather, overall
from ..evaluator import Evaluator
from . import ModalTerm, Span, Weights

_OUTSIDE = 1e-3  # data this far outside the flux's domain, as a share of their size, are no small error


class Flux(ModalTerm, ABC):
    """What the drift and each noise mode carry through each face."""

    terms: Sequence[Any] = ()  # each with its face `values`, if it is a sum of such
    may_gain_divergence = False  # whether it may gain one as time passes
    removed: tuple[float, ...] = 0.0, 0.0  # the share that was taken away as divergence, of the drift and of the noise
    rescaled = 0.0  # the share by which the drift through open boundaries was changed to balance
    has_factors = False  # whether some of its terms have a factor that differs between the members
    has_edges = False  # whether it is defined for some u only

    def __init__(self, evaluator: Evaluator, names: Sequence[str], expression: Expr) -> None:
        super().__init__(evaluator, names, expression)
        self.faces = evaluator.faces
        self._classify([])
        self.noise_version = 0  # counts the changes to the noise modes
        self._defined = np.inf, -np.inf

    @abstractmethod
    def at(self, weights: Weights, u: Numbers, derivative: int = 0, faces: Index = slice(None)) -> Array:
        """Return the weighted sum of the modes' H(u), or of its derivatives.

        u is a number, or one for each of `faces`.
        """

    def _speeds(self, mode: int, low: float, high: float) -> Span:
        return self.joint_speeds({mode: 1}, low, high)

    @abstractmethod
    def joint_speeds(self, weights: Weights, low: float, high: float) -> Span:
        """Return the least and the greatest H' of a weighted sum of the modes, with the Constants as they are."""

    @abstractmethod
    def crossings(self) -> tuple[Array, Array]:
        """Return for each boundary face whether any flux crosses it, and whether any may come in."""

    @abstractmethod
    def divergence_rates(self, mode: int, u: Array, parameters: Array) -> Array:
        """Return the rate at which a divergence changes a uniform u, as [least or greatest over the cells, sample,
        member].
        """

    @abstractmethod
    def _is_defined(self, mode: int, u: float) -> bool:
        """Return whether the flux, as the user wrote it, is finite."""

    def factors(self, parameters: Array) -> Array:
        """Return the factor of each [term, member], if it `has_factors`."""
        raise NotImplementedError

    def in_layer(self, layer: int) -> "Flux":
        """Return the flux as it is at present in one layer of a flow."""
        return self

    def speeds(self, mode: int, low: float, high: float) -> Span:
        """Return the least and the greatest H' on each face, for u in [low, high] and for all members."""
        speeds = self.for_each_member(lambda: self._speeds(mode, low, high))
        return reduce(np.minimum, (each[0] for each in speeds)), reduce(np.maximum, (each[1] for each in speeds))

    def require_defined(self, ranges: Array) -> None:
        """Refuse data that lie well beyond the flux's domain.

        The stages continue a root beyond it, but only to survive rounding.
        """
        if not self.has_edges:
            return
        low, high = ranges[0].min(), ranges[1].max()
        if (low >= self._defined[0] and high <= self._defined[1]) or not np.isfinite(high - low):
            return
        near = _OUTSIDE * (max(abs(low), abs(high)) or 1.0)
        for mode, name in enumerate(self.names):
            for u in np.linspace(low, high, 5):
                trials = (partial(self._is_defined, mode, u + shift) for shift in (0, near, -near))
                if not any(all(self.for_each_member(trial)) for trial in trials):
                    raise ValueError(
                        f"{name} is NaN or infinite at q = {u:.6g}, and the data span [{low:.6g}, {high:.6g}]. "
                        "Change the data, or define it there, as in max_value(q, 0)**1.5."
                    )
        self._defined = low, high

    def cover(self, low: float, high: float) -> None:  # noqa: B027 - only a flux known by its samples needs this
        """Note that u takes values in [low, high]."""

    def probe_at(self, u: float) -> bool:
        """Look for a divergence at a value that a stage has met. Returns whether that has shown a new one."""
        return False

    def _rates(self, flux: Array) -> Array:
        """Return what a flux through each face adds to the mean of each owned cell."""
        return -self.faces.divergence(flux) / self.cells.volume[: self.cells.owned]

    def _extremes(self, rates: Array) -> Array:
        """Return the least and the greatest of rates[..., owned cell] and of zero, over all ranks."""
        mine = [rates.min(axis=-1, initial=0), rates.max(axis=-1, initial=0)]
        return np.array(overall(gather(self.cells.comm, mine)))

    def _classify(self, divergent: Sequence[tuple[int, float, bool]]) -> None:
        """Find what the flux keeps, from (mode, relative divergence, whether it vanishes at u = 0) for each divergent
        part.
        """
        self.keeps, self.remark = Keeps.RANGE, ""
        self.divergent_modes = sorted({part[0] for part in divergent})
        if divergent:
            mode, size, _ = max(divergent, key=lambda part: (not part[2], part[1]))
            self.keeps = Keeps.POSITIVITY if all(part[2] for part in divergent) else Keeps.NOTHING
            self.remark = f"{self.names[mode]} is not divergence-free, by {size:.1g} of its flux"
            self.remark += ", and not zero where q is" * (not self.keeps)
