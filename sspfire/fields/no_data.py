"""Recognise the numbers by which rasters and tables mark a value as missing."""

import numpy as np

from ..aliases import Array, Comm
from ..parallel import extent

_MARKS = np.array([999, 999.9, 999.99, 9999, 9999.9, 32767, 32768, 65535, 99999, 999999, 9999999, 2**31 - 1, 2**31])
_ABSURD = 1e15  # Beyond this lie 1e20, netCDF's 9.97e36, and the largest numbers of single and double precision.
_SINGLE_PRECISION = 1e-7
# As a fraction of a mark's size. A real height, such as that of a sea bed at -999 m, has others nearer than this.
_APART = 0.25


def no_data_marks(comm: Comm, values: Array) -> Array:
    """Return, for each of this rank's values, whether it is a usual mark that lies far from all other values."""
    sizes = np.abs(values)
    is_mark = np.zeros(values.shape, dtype=bool)
    is_large = sizes >= _MARKS[0]
    is_mark[is_large] = np.isclose(sizes[is_large, None], _MARKS, rtol=_SINGLE_PRECISION).any(axis=1)
    is_absurd = sizes >= _ABSURD
    low, high = extent(comm, values[~is_mark & ~is_absurd])
    is_apart = (values < low - _APART * sizes) | (values > high + _APART * sizes)
    return is_absurd | (is_mark & is_apart & (low <= high))
