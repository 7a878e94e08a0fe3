"""The tables of flow.c."""

from ctypes import byref

import numpy as np

from ..aliases import Array, Sparse
from ..scheme.storage import padded
from .algebra import Algebra
from .binding import address, bind, struct
from .tables.common import Links, by_pack, shared_rows


class FlowKernel:
    def __init__(self, algebra: Algebra, mass: Sparse, ends: Array) -> None:
        """`ends` is [face, first or last]."""
        lengths = np.diff(mass.indptr)
        self._c = bind("flow.c", algebra.width, algebra.storage.lanes)
        is_used = np.arange(lengths.max(initial=1)) < lengths[:, None]
        column = np.zeros(is_used.shape, dtype=np.int32)
        weight = np.zeros(is_used.shape)
        column[is_used] = mass.indices
        weight[is_used] = mass.data
        (weights, kind) = shared_rows(by_pack(weight.T, algebra.pack))
        links = Links(algebra.pack, 1)
        tables = struct("flow.c", "Tables")().set(
            rows=len(lengths),
            width=is_used.shape[1],
            face_packs=len(ends) // algebra.pack,
            column=links(padded(column.T, algebra.pack)) * algebra.storage.lanes,
            kind=kind,
            weight=weights,
            ends=links(ends.T),
            scattered=links.scattered,
        )
        self._tables = byref(tables)

    def right_sides(self, state: Array, out: Array) -> None:
        self._c.right_sides(self._tables, len(out), address(state), state[0, ..., 0].size, address(out))

    def differences(self, psi: Array, out: Array) -> None:
        self._c.differences(self._tables, len(psi), address(psi), psi.shape[1], address(out))
