"""What the tables of both ways through a mesh share: links, rows of geometry, and the scratch arrays."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ...aliases import Array, Numbers
from ...arrays import padded
from ...scheme.discretisation import Discretisation

Parts = dict[str, Array]  # arrays [..., cell], by their names in C


class FaceOrder(NamedTuple):
    """Where a kernel keeps the fluxes through the faces. A face may have several places."""

    face: Array  # the face at each place
    sign: Array  # the sign of its flux there, and 0 in padding
    of_cell: Array  # [face of cell, owned cell]: a place
    outward: Array  # the sign that makes the flux at that place leave the cell


class Links:
    """Tables of indices as layout.h's links."""

    def __init__(self, pack: int, lanes: int) -> None:
        self._pack, self._lanes = pack, lanes
        self._scattered: list[Array] = [np.zeros(pack, dtype=np.int32)]

    def __call__(self, table: Array) -> Array:
        """Return the links [pack, ...] for a table [..., cell]."""
        shape = *table.shape[:-1], table.shape[-1] // self._pack, self._pack
        packs = np.moveaxis(table.astype(np.int32, copy=False).reshape(shape), -2, 0)
        links = np.multiply(packs[..., 0], self._lanes, order="C")
        if self._pack > 1:
            broken = (np.diff(packs) != 1).any(axis=-1) | (links < 0)
            links[broken] = ~(sum(map(len, self._scattered)) + self._pack * np.arange(broken.sum()))
            self._scattered.append(packs[broken].ravel())
        return links

    @property
    def scattered(self) -> Array:
        return np.concatenate(self._scattered)


class Tables:
    """What each way through a mesh tells a kernel of it."""

    slot: Array  # the slot of each cell in the tables that cover the rings too
    owned: Array  # the number of each cell in the tables by owned cell. Padding lies beyond the last.
    faces: FaceOrder
    arrays: dict[str, Numbers]  # the members of work.h's Mesh
    defines: dict[str, float] = {}

    def _complete(self, scheme: Discretisation, pack: int, packs: int, geometry: Parts, **scratch: int) -> None:
        """Add what follows from `slot` and `owned`. `scratch` has the number of arrays of `packs` under each name."""
        stencil = scheme.stencil
        scratch = {
            "MEANS": 1,
            "LOWS": 1,
            "HIGHS": 1,
            "OFFSETS": max(scheme.cells.faces_per_cell, scheme.storage.components - 1),
        } | scratch
        *starts, arrays = accumulate(scratch.values(), initial=0)
        self.scratch_shape = arrays, packs
        if scheme.storage.degree and (
            scheme.sources or scheme.reactions or scheme.ignores_divergence or scheme.changes_volume
        ):
            geometry["MASS_SHARES"] = scheme.cells.mass_shares
        offsets, shape, rows = _shapes(scheme.limiter.c_geometry(stencil) | geometry, stencil.slots, self.slot, pack)
        unused = dict.fromkeys(("HAS_RANGES", "IS_RECTANGULAR", "IS_CENTRED", "BY_ROWS", "AHEAD", "MASS_SHARES"), 0)
        self.defines = unused | {"SCRATCH_ARRAYS": arrays, "SCRATCH_PACKS": packs} | self.defines | offsets
        self.defines |= dict(zip(scratch, starts, strict=True)) | scheme.limiter.c_defines(stencil)
        is_real = self.owned < scheme.cells.owned
        is_boundary = by_pack(stencil.is_boundary[:, np.minimum(self.owned, scheme.cells.owned - 1)] & is_real, pack)
        self.arrays |= {"shape": shape, "geometry": rows, "is_boundary": is_boundary}
        self.arrays["touches_boundary"] = is_boundary.any(axis=(1, 2)).astype(np.int32)


def by_pack(rows: Array, pack: int) -> Array:
    """Return rows[row, cell] as [pack, row, cell in it], with zeros for padding."""
    filled = padded(rows, pack)
    return np.ascontiguousarray(filled.reshape(len(rows), filled.shape[1] // pack, pack).swapaxes(0, 1), dtype=float)


def shared_rows(packs: Array) -> tuple[Array, Array]:
    """Return the distinct packs among some [pack, row, cell in it], and which each pack is. A regular mesh has few."""
    example, kind = distinct(packs.reshape(len(packs), packs.shape[1] * packs.shape[2]).T.view(np.uint64))
    return packs[example], kind.astype(np.int32)


def distinct(rows: Array) -> tuple[Array, Array]:
    """Return the index of the first of each kind of column, and each column's kind. Columns are compared by a hash."""
    keys = np.zeros(rows.shape[1], dtype=np.uint64)
    for row in rows:
        keys += row
        keys ^= keys >> np.uint64(29)
        keys *= np.uint64(0xBF58476D1CE4E5B9)
        keys ^= keys >> np.uint64(32)
    _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[kind]


def _shapes(parts: Parts, slots: int, slot: Array, pack: int) -> tuple[dict[str, int], Array, Array]:
    """Return where each part starts in a row of geometry, the row of each pack, and the rows."""
    offsets = {}
    rows = list[Array]()
    for name, part in parts.items():
        offsets[name] = len(rows)
        rows += [part[index] for index in np.ndindex(part.shape[:-1])]
    values = np.zeros((len(rows), slots))
    for target, row in zip(values, rows, strict=True):
        target[: len(row)] = row
    example, kind = distinct(values.view(np.uint64))
    packs = kind[slot].reshape(-1, pack)
    example_pack, shape = distinct(packs.T.astype(np.uint64))
    geometry = np.ascontiguousarray(values[:, example[packs[example_pack]]].swapaxes(0, 1))
    return offsets | {"GEOMETRY": len(rows)}, shape.astype(np.int32), geometry
