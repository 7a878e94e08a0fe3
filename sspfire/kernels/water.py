"""Shallow water's compiled stage, and a step's data as it takes them."""

import ctypes
from collections.abc import Sequence

import numpy as np

from ..aliases import Array
from ..arrays import aligned_zeros
from ..parallel import together
from ..scheme.storage import padded
from ..scheme.water import CONSTANTS, FIRST_TRACER, Edge, Forcing, WaterScheme
from .binding import Struct, address, bind, struct
from .printer import header
from .tables.patches import PatchTables


class WaterKernel:
    """water.c for one mesh and number of tracers."""

    def __init__(self, scheme: WaterScheme, width: int) -> None:
        self.scheme = scheme
        cells, stencil, storage = scheme.cells, scheme.stencil, scheme.storage
        self.lanes, self._pack = storage.lanes, width // storage.lanes
        self.tracers = storage.variables - FIRST_TRACER
        tables = PatchTables(stencil, scheme.faces, self._pack, self.lanes)
        edges = np.roll(cells.flat, -1, axis=1) - cells.flat
        sloped = {
            "TO_FACES": stencil.to_faces[:-1],
            "NORMALS": np.array([edges[1], -edges[0]]),
            "WEIGHTS": scheme.weights,
            "IS_INTERIOR": ~stencil.is_boundary,
            "TOUCHES_BOUNDARY": stencil.is_boundary.any(axis=0),
        }
        sloped |= {"TO_LAST": scheme.weights[:-1] / scheme.weights[-1]} if cells.corners > 3 else {}
        own = {"INVERSE_AREA": 1 / cells.area, "AREA": cells.area}
        faces = {"UNIT": scheme.units, "LENGTH": scheme.lengths, "CROWDING": scheme.crowding}
        faces |= {"NUMBER": np.arange(scheme.faces.count), "IS_REAL": np.ones(scheme.faces.count)}
        tables.add_shapes(sloped, own, faces, zero_in_padding=("AREA", "IS_REAL"))
        defines: dict[str, float] = {"TO_LAST": 0, **tables.defines}
        defines |= {"FACES": cells.corners, "TRACERS": self.tracers} | CONSTANTS
        defines |= {kind.name: kind for kind in Edge}
        defines |= {name.upper(): k for k, name in enumerate(Forcing._fields)}
        with together(cells.comm):
            self._c = bind("water.c", width, self.lanes, {"equation.h": header(defines, {}, "")})
        arrays = (3 + cells.corners) * (4 + self.tracers) + 2 + 2 * tables.face_arrays * (storage.variables + 2)
        self._mesh = struct("patches.h", "Patches")().set(
            count=len(tables.arrays["patch"]),
            slots=storage.slots,
            scratch=aligned_zeros(arrays, tables.room, self.lanes),
            **tables.arrays,
        )
        self._packed: dict[int, tuple[Array, bytes, Struct]] = {}  # the latest, by place in a Forcing

    def substep(self, forcing: Forcing, members: Array, shares: Array, findings: Array) -> Struct:
        """For those of the forcing's members. `shares` is [fraction or extent or begun, member], and may be changed."""
        kind = struct("patches.h", "Datum")
        data = [kind() if each is None else self._datum(k, each, members) for k, each in enumerate(forcing.arrays)]
        table = np.frombuffer(bytearray().join(map(bytes, data)), dtype=np.uint8)
        step = struct("water.c", "Substep")(g=self.scheme.g, film=self.scheme.film)
        step.set(data=table, fraction=shares[0], extent=shares[1], begun=shares[2], findings=findings)
        step.kept_alive = data
        return step

    def stage(
        self, substep: Struct, amounts: tuple[float, float, float], state: Array, added: Array | None,
        target: Array | None, terms: Sequence[tuple[float, Array]],
    ) -> None:  # fmt: skip
        """`amounts` are the stage's dt, its share of the noise, and its time as a share of the substep."""
        self._mesh.blocks = len(state)
        weights = (ctypes.c_double * len(terms))(*(weight for weight, _ in terms))
        others = (ctypes.c_void_p * len(terms))(*(address(other) for _, other in terms))
        arrays = (None if each is None else address(each) for each in (state, added, target))
        self._c.stage(ctypes.byref(self._mesh), ctypes.byref(substep), *amounts, *arrays, len(terms), weights, others)

    def _datum(self, place: int, values: Array, members: Array) -> Struct:
        varies = values.shape[2] > 1
        key = members.tobytes() * varies
        known = self._packed.get(place)
        if not (known and known[0] is values and known[1] == key):
            rows = padded(values.take(members, axis=2), self.lanes) if varies else values
            rows = rows.reshape(*rows.shape[:2], -1 if rows.size else 1, self.lanes if varies else 1).swapaxes(1, 2)
            is_field = values.shape[1] != 1
            ends = np.zeros((*rows.shape[:2], rows.shape[2] + self._pack * is_field, rows.shape[3]))
            ends[:, :, : rows.shape[2]] = rows
            ends[1:] -= ends[0]
            datum = struct("patches.h", "Datum")().set(is_field=int(is_field), block_size=ends[0, 0].size * varies)
            datum.set(**dict(zip(("start", "change"), ends, strict=False)))
            known = self._packed[place] = values, key, datum
        return known[2]
