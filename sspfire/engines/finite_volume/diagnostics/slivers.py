"""Find a cell that is far narrower than the rest of the mesh, since it alone then sets the length of a substep."""

import numpy as np

from ....mesh.faces import Faces
from ....parallel import gather
from ...engine import Sliver

_NOTEWORTHY = 10  # times narrower than the mesh's narrow cells
# As a fraction of the cells. A mesh that is refined on purpose has at least this share of narrow cells.
_NARROW_SHARE = 0.05
_BINS_IN_AN_OCTAVE, _BINS = 16, 1024


def find_sliver(faces: Faces) -> Sliver | None:
    """Return the narrowest cell if it is noteworthy. The result is the same on every rank, and for any ranks."""
    cells = faces.cells
    widths = cells.area[: cells.owned] / np.linalg.norm(faces.outward(faces.normals), axis=0).max(axis=0)
    mine = (float(widths.min()), cells.place(int(widths.argmin()))) if cells.owned else (np.inf, "")
    width, place = min(cells.comm.allgather(mine))
    bins = np.minimum(_BINS_IN_AN_OCTAVE * np.log2(widths / width), _BINS - 1).astype(int)
    counts = gather(cells.comm, np.bincount(bins, minlength=_BINS)).sum(axis=0).cumsum()
    narrow = np.searchsorted(counts, max(_NARROW_SHARE * counts[-1], min(2, counts[-1] - 1)), side="right")
    ratio = 2 ** (narrow / _BINS_IN_AN_OCTAVE)
    return Sliver(place, width, ratio) if ratio >= _NOTEWORTHY else None
