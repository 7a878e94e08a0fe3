"""The members of shallow water."""

from collections.abc import Sequence

import numpy as np

from ...aliases import Array, Function, Numbers
from ...bounds import EVERYTHING
from ...kernels.algebra import Algebra
from ...mesh.functions import part_names
from ...parallel import refuse
from ...scheme.water import FIRST_TRACER, WaterScheme
from ..law.store import LawStore


class WaterStore(LawStore):
    """A tracer's mass is that of the depth times it."""

    momenta = (1, 2)

    def __init__(self, scheme: WaterScheme, q: Function, algebra: Algebra | None) -> None:
        depth, discharge, *tracers = part_names(q)
        super().__init__(scheme.storage, q, [depth, f"{discharge}_x", f"{discharge}_y", *tracers], None, algebra)

    def write(self, state: Array, member: int, dofs: Array, bounds: Numbers = (EVERYTHING,)) -> Array:
        span = super().write(state, member, dofs, bounds)
        cells, depths = self.storage.cells, self.storage.owned(state, member)[0, 0]
        is_negative = (depths < 0).any()
        complaint = is_negative and f"The depth is {depths.min():.3g} at {cells.place(depths.argmin())}"
        cure = "but cannot be negative. Use sspfire.still_water, or max_value(level - bed, 0)."
        refuse(cells.comm, f"{complaint}, {cure}" if is_negative else None)
        return span

    def write_saved(self, state: Array, member: int, parts: Sequence[Array]) -> None:
        """A run that only records its violations may have saved a negative depth."""
        self.storage.write(state, member, parts[0])

    def magnitudes(self, dofs: Array, t: float) -> list[float]:
        plain, depth = super().magnitudes(dofs, t), self.dofs_of[0]
        of_tracers = [(self.weights[depth] * dofs[depth]) @ np.abs(dofs[each]) for each in self.dofs_of[FIRST_TRACER:]]
        return plain[:FIRST_TRACER] + of_tracers

    def _measure_here(self, state: Array, members: int, t: float) -> Array:
        measures = super()._measure_here(state, members, t)
        if self.storage.variables > FIRST_TRACER:
            masses = state.copy()
            masses[:, FIRST_TRACER:] *= state[:, :1]
            measures[2:] = super()._measure_here(masses, members, t)[2:]
        return measures
