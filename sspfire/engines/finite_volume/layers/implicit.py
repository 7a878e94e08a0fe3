"""Follow each stage with vertical mixing and settling, and keep account of what reaches the bed."""

import math
from ctypes import byref
from functools import reduce

import numpy as np

from ....aliases import Array, Numbers
from ....arrays import address, padded
from ....kernels.algebra import StateKernels
from ....kernels.binding import Struct, bind, struct
from ....methods.program import Instruction
from ....parallel import together
from ....scheme.budget import Budget
from ....scheme.discretisation import Discretisation, Volumes
from ....scheme.terms.vertical import Exchange, exchanged, mixed_offsets
from ...step import Batch, Register


class ImplicitTerms:
    """The vertical terms of one engine. Without an `algebra`, NumPy solves for them."""

    def __init__(self, scheme: Discretisation, algebra: StateKernels | None) -> None:
        assert scheme.vertical
        self.storage = scheme.storage
        self.vertical = scheme.vertical
        self.cells = scheme.vertical.columns.cells.astype(np.int32)
        self.deposits = any(each.is_deposited for each in scheme.vertical.terms.values())
        with together(scheme.cells.comm):
            self.c = algebra and bind("columns.c", algebra.width, scheme.storage.lanes)


class ImplicitStep:
    """The vertical terms in one step of some members. Arrays by member are padded to whole blocks."""

    def __init__(self, terms: ImplicitTerms, batch: Batch, volumes: Volumes) -> None:
        self._terms, self._storage = terms, terms.storage
        self._batch = batch
        self._volumes = volumes.start, 0 * volumes.start if volumes.change is None else volumes.change
        parameters = self._by_member(batch.parameters)
        distinct = {each: v for v, each in terms.vertical.terms.items()}
        found = {each: terms.vertical.rates(v, parameters) for each, v in distinct.items()}
        packed = {each: self._packed(rates) for each, rates in found.items() if terms.c}
        self._rates = {v: found[each] for v, each in terms.vertical.terms.items()}
        self._in_c = {v: packed[each] for v, each in terms.vertical.terms.items() if terms.c}

    def averaged_beds(self, stage: Instruction, registers: list[Register]) -> Array:
        """Return the deposits that an instruction's average gives. Its target may overwrite one of its terms."""
        first = registers[stage.input].state[:, :, 0, self._storage.beds]
        shifts = (w * (registers[k].state[:, :, 0, self._storage.beds] - first) for w, k, _ in stage.terms)
        return first + sum(shifts)

    def finish(
        self, stage: Instruction, state: Array, beds: Array, elapsed: Numbers, is_non_negative: Array
    ) -> Numbers:
        """Finish an instruction's result, which stands at that share of the step. Returns the budget's gain."""
        terms, storage = self._terms, self._storage
        state[:, :, 0, storage.beds] = beds
        if not (stage.euler and stage.euler.drift):
            return 0.0
        members = len(self._batch.dS)
        lengths = stage.euler.drift * self._batch.dt * self._batch.fraction
        dt, elapsed = (self._by_member(np.broadcast_to(each, members)) for each in (lengths, elapsed))
        # Settling would gather a tracer's negative rounding errors as it does the tracer, until they were violations.
        floors = self._by_member(np.where(is_non_negative, 0, -np.inf))
        budget = np.zeros((len(Budget), storage.variables, members))
        for v, each in terms.vertical.terms.items():
            through_bed = self._exchange(v, state[: len(dt) // storage.lanes], dt, elapsed, floors[v])
            if each.is_deposited:
                state[: len(through_bed), v, 0, storage.beds] += through_bed
                budget[Budget.BOUNDARY, v] = -through_bed.sum(axis=1).ravel()[:members]
        return budget if terms.deposits else 0.0

    def _exchange(self, v: int, state: Array, dt: Array, elapsed: Array, floor: Array) -> Array:
        """Step one variable, and return the mass that has gone through the bed, as [block, column, lane]."""
        terms, cells, means = self._terms, self._terms.cells, state[:, v, 0]
        if terms.c:
            through_bed = np.empty((len(state), cells.shape[1], self._storage.lanes))
            terms.c.exchange(
                byref(self._in_c[v]), len(state), *map(address, (dt, elapsed, floor, means[0], through_bed))
            )
        else:
            new, lost = exchanged(_joined(means[:, cells]), self._rates[v], self._volumes_at(elapsed), dt, floor)
            means[:, cells], through_bed = self._split(new), self._split(lost)
        if self._storage.degree:
            self._mix_offsets(v, state, dt, elapsed)
        return through_bed

    def _mix_offsets(self, v: int, state: Array, dt: Array, elapsed: Array) -> None:
        vertical, cells, offsets = self._terms.vertical, self._terms.cells, state[:, v, 1:]
        places = slice(None), vertical.columns.corners.swapaxes(1, 2), cells[:, None]
        means, volumes = _joined(state[:, v, 0][:, cells]), self._volumes_at(elapsed)
        new = mixed_offsets(_joined(offsets[places]), means, self._rates[v], volumes, dt, vertical.thickness())
        shares = self._storage.cells.mass_shares[places[1:]][..., None]
        held = reduce(np.add, (shares * new).sum(axis=0).swapaxes(0, 1))
        offsets[places] = self._split(new - held[:, None])  # Offsets hold no mass.

    def _volumes_at(self, elapsed: Array) -> Array:
        start, change = (each[self._terms.cells, None] for each in self._volumes)
        return start + elapsed * change

    def _packed(self, rates: Exchange) -> Struct:
        are_shared = rates.mixing.shape[-1] == 1
        tables = {"mixing": rates.mixing, "falling": rates.settling.clip(0), "rising": rates.settling.clip(None, 0)}
        return struct("columns.c", "Exchange")().set(
            layers=len(self._terms.cells),
            columns=self._terms.cells.shape[1],
            stride=math.prod(self._storage.block_shape),
            are_shared=are_shared,
            cell=self._terms.cells,
            volume=self._volumes[0],
            change=self._volumes[1],
            **{name: np.array(each if are_shared else self._split(each), order="C") for name, each in tables.items()},
        )

    def _by_member(self, values: Array) -> Array:
        """Return values[..., member] with the last member repeated to the end of its block."""
        members = np.arange(values.shape[-1])
        return np.ascontiguousarray(values[..., padded(members, self._storage.lanes, members[-1])], dtype=float)

    def _split(self, values: Array) -> Array:
        """Return values[..., member] as [block, ..., lane]."""
        lanes = self._storage.lanes
        return np.moveaxis(values.reshape(*values.shape[:-1], values.shape[-1] // lanes, lanes), -2, 0)


def _joined(values: Array) -> Array:
    """Return values[block, ..., lane] as [..., member]."""
    return np.moveaxis(values, 0, -2).reshape(*values.shape[1:-1], len(values) * values.shape[-1])
