"""CFL numbers, scaled so that an EM stage is a convex combination up to 1. docs/guarantee.md derives them.

The proof finds them for a unit dt and unit increments, and the oracle for those drawn. kernels/c/cfl.c is the twin.
"""

import numpy as np

from ..aliases import Array
from ..arrays import mix
from ..bounds import Limits
from ..mesh.cells import Cells
from ..methods.stability import Margins
from ..systems.system import Speeds
from .discretisation import Discretisation, FlowData

Shares = tuple[Array, Array]  # CFL numbers at [..., owned cell]: for a unit dt, and for unit increments


def volumes_needed(scheme: Discretisation, flow: FlowData, speeds: Speeds) -> Array:
    """Return transport's CFL number times the cell's volume, as [condition, owned cell], from the faces' speeds.

    It is sublinear in them, so those of the drift and the modes may be added.
    """
    least = greatest = scheme.faces.outward(speeds[0])
    if speeds[1] is not speeds[0]:
        other = scheme.faces.outward(speeds[1])
        least, greatest = np.minimum(least, other), np.maximum(least, other)
    outflow_rate = scheme.numerical_flux.outflow_rate
    rates = np.maximum(greatest, -least) if flow.counts_inflow else outflow_rate(least, greatest)
    counts, room = scheme.limiter.conditions(scheme.stencil)
    needed = mix(counts, rates) / room
    return needed + np.maximum(-least.sum(axis=0), 0) if flow.counts_convergence else needed


def with_margins(margins: Margins, transport: Array, diffusion: Array, decay: Array, either_way: Array) -> Array:
    """Return the CFL numbers [condition, owned cell] of a step that is to be accurate too.

    In `either_way`, a source's growth counts as its decay does.
    """
    rows = transport / margins.transport + diffusion + decay, diffusion / margins.diffusion, either_way / margins.source
    return np.vstack(rows)


def stage_limits(cells: Cells, terms: dict[str, Shares]) -> Limits:
    """Return the conditions that can be the worst, each with its terms' shares and its place."""
    totals = np.broadcast_arrays(*(sum(shares[k] for shares in terms.values()) for k in (0, 1)))
    condition, cell = np.divmod(_undominated(totals[0].ravel(), totals[1].ravel()), max(cells.owned, 1))
    parts = [[np.broadcast_to(part, totals[0].shape)[condition, cell] for part in shares] for shares in terms.values()]
    gathered = cells.comm.allgather((np.array(parts), cells.points[:, :, cell].mean(axis=1)))
    shares, centres = (np.concatenate(arrays, axis=-1) for arrays in zip(*gathered, strict=True))
    shares = np.nan_to_num(shares, nan=1e300, posinf=1e300)
    kept = _undominated(*shares.sum(axis=0))
    return Limits(tuple(terms), shares[..., kept], centres[:, kept])


def _undominated(a: Array, b: Array) -> Array:
    """Return the indices of the pairs (a, b) that no other exceeds in both entries."""
    if not len(a):
        return np.empty(0, dtype=int)
    most_a, most_b = a.max(), b.max()
    if not np.isfinite(most_a + most_b):
        return _undominated(*np.nan_to_num([a, b], nan=1e300, posinf=1e300))
    strong = (a / max(most_a, 1e-300) + b / max(most_b, 1e-300)).argmax()
    rest = np.append(strong, np.flatnonzero((a > a[strong]) | (b > b[strong])))
    rest = rest[np.argsort(-a[rest])]
    return rest[np.diff(np.maximum.accumulate(b[rest]), prepend=-1) > 0]
