"""The Courant conditions under which an EM stage is a convex combination. docs/guarantee.md derives them."""

from collections.abc import Callable

import numpy as np

from ..aliases import Array
from ..bounds import Limits
from ..mesh.cells import Cells
from ..mesh.faces import Faces

Speeds = tuple[Array, Array]  # the least and the greatest H' on each face
Shares = tuple[Array, Array]  # of a stage's limit at [..., owned cell]: for a unit dt, and for unit increments


def noise_loads(faces: Faces, loads: Callable[[Array, Array], Array], speeds: Speeds) -> Array:
    """A limiter's `loads`, with the worse sign of the increment."""
    least, greatest = outward(faces, speeds)
    return np.maximum(loads(least, greatest), loads(-greatest, -least))


def outward(faces: Faces, speeds: Speeds) -> Speeds:
    """At [face, owned cell]."""
    first = faces.outward(speeds[0])
    if speeds[0] is speeds[1]:
        return first, first
    second = faces.outward(speeds[1])
    return np.minimum(first, second), np.maximum(first, second)


def stage_limits(cells: Cells, terms: dict[str, Shares]) -> Limits:
    """Those conditions that can be the worst, each with its terms' shares and its place."""
    totals = np.broadcast_arrays(*(sum(shares[k] for shares in terms.values()) for k in (0, 1)))
    condition, cell = np.divmod(_undominated(totals[0].ravel(), totals[1].ravel()), max(cells.owned, 1))
    parts = [[np.broadcast_to(part, totals[0].shape)[condition, cell] for part in shares] for shares in terms.values()]
    gathered = cells.comm.allgather((np.array(parts), cells.points[:, :, cell].mean(axis=1)))
    shares, centres = (np.concatenate(arrays, axis=-1) for arrays in zip(*gathered, strict=True))
    shares = np.nan_to_num(shares, nan=1e300, posinf=1e300)
    kept = _undominated(*shares.sum(axis=0))
    return Limits(tuple(terms), shares[..., kept], centres[:, kept])


def _undominated(a: Array, b: Array) -> Array:
    """The indices of the pairs (a, b) that no other exceeds in both entries."""
    if not len(a):
        return np.empty(0, dtype=int)
    most_a, most_b = a.max(), b.max()
    if not np.isfinite(most_a + most_b):
        return _undominated(*np.nan_to_num([a, b], nan=1e300, posinf=1e300))
    strong = (a / max(most_a, 1e-300) + b / max(most_b, 1e-300)).argmax()
    rest = np.append(strong, np.flatnonzero((a > a[strong]) | (b > b[strong])))
    rest = rest[np.argsort(-a[rest])]
    return rest[np.diff(np.maximum.accumulate(b[rest]), prepend=-1) > 0]
