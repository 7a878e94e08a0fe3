"""Shallow water's stage, in order: its halo, the tracers' further terms, the update, and its CFL number."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...aliases import Array, Numbers
from ...bounds import INFINITE_SLOPE, MANY_SUBSTEPS, MOST_PROVED_SUBSTEPS, TooManySubsteps
from ...fields.series.records import between
from ...methods.program import Euler, Instruction
from ...parallel import gather
from ...scheme.budget import Budget
from ...scheme.water import FIRST_TRACER, Forcing
from ..step import Batch, Register, Step
from ..step_bounds import StepBounds
from .model import WaterModel

Terms = Sequence[tuple[float, Array]]  # the weights and the states of an average
PROVED = 0.99  # of the CFL limit. The rest keeps rounding from taking more than a cell holds.
_CHOSEN = 0.9  # at most, so that the flow may speed up within a step, which then need not be taken again
_HOPELESS = 4  # a CFL number after which no later stage can change the count of substeps
_TURN = 0.25  # the radians by which rotation may turn the flow in a chosen stage


class Findings(NamedTuple):
    """Of one stage on this rank, by member."""

    cfl: Array
    face: Array  # at which that is greatest
    budget: Array  # as a Register has it


class WaterStep(Step):
    """What the compiled step and the NumPy oracle do alike. Each gives `update`."""

    def __init__(self, engine: WaterModel, batch: Batch) -> None:
        self.engine = engine
        self.scheme = engine.scheme
        bounds = StepBounds(batch.ranges, engine.keeps)
        if batch.indices is not None:
            bounds.take_in(engine.keeps, engine.entered.entering[..., batch.indices])
        if engine.invariants:
            bounds.take_in_invariants({v: each.interval for v, each in engine.invariants.items()})
        super().__init__(engine.request.recipe.program, batch, bounds)
        self.count = len(batch.dS)
        self.indices = np.arange(self.count) if batch.indices is None else batch.indices
        self.margin = min(engine.margins.diffusion, _CHOSEN)  # a ripple from cell to cell dies as diffusion's does
        # Of each member's substep: its share of the batch's dt, of the step that was entered, and that before it.
        self.shares = np.zeros((3, self.scheme.storage.blocks(self.count) * self.scheme.storage.lanes))
        self.shares[0, : self.count] = batch.fraction
        self.shares[1] = batch.part[1] * self.shares[0]
        self.shares[2] = batch.part[0]

    @cached_property
    def forcing(self) -> Forcing:
        """The data of the present substep."""
        return self.engine.entered.forcing

    def update(
        self, euler: Euler | None, state: Array, added: Array | None, target: Array | None, terms: Terms
    ) -> Findings:
        """Without a `target`, only the findings."""
        raise NotImplementedError

    def run(self, registers: list[Register], t: float, length: float, substep: int = 0) -> None:
        self.shares[2] = self.batch.part[0] + substep * self.shares[1]
        if self.batch.checks_cfl and self.cfl[1].min() >= _HOPELESS:
            registers[self.program.result].state[...] = registers[0].state
        else:
            self._share_out_rivers(registers[0].state)
            super().run(registers, t, length)

    def run_stage(self, stage: Instruction, registers: list[Register], t: float) -> Numbers:
        state, target = registers[stage.input].state, registers[stage.target].state
        terms = [(weight, registers[k].state) for weight, k, _ in stage.terms]
        if not stage.euler:
            self.update(None, state, None, target, terms)
            return 0.0
        cfl, found = self._euler(stage.euler, state, t, target, terms)
        if self.batch.checks_cfl:
            self._ask_for_substeps(cfl, found, self.batch.t)
        else:
            self._note_breach(cfl, found)
        return found.budget if self.engine.is_open else 0.0

    def limit(self, state: Array, t: float) -> None:
        """Remove any momentum that the user or an analysis has put on ground that counts as dry."""
        if not self.batch.dt:
            np.copyto(state[:, 1:FIRST_TRACER], 0, where=state[:, :1] <= self.scheme.dry)

    def first_cfl(self) -> Array:
        batch = self.batch
        needed = np.zeros(self.count)
        for drift, noise in self.program.sizes:
            cfl, found = self._euler(Euler(drift, noise, 0.0), batch.state, batch.t)
            needed = np.fmax(needed, np.fmax(cfl / self.margin, drift * batch.dt * self._rotation() / _TURN))
            if needed.max() > MOST_PROVED_SUBSTEPS:
                raise self._too_many(int(needed.argmax()), needed.max(), found, batch.t)
        return needed

    def fastest(self) -> tuple[float, Array]:
        """The greatest CFL number of a stage of the whole dt without noise, and where it is."""
        cfl, found = self._euler(Euler(1.0, 0.0, 0.0), self.batch.state, self.batch.t)
        return float(cfl.max()), self._place(found, int(cfl.argmax()))[1]

    def _share_out_rivers(self, state: Array) -> None:
        """Replace the forcing by one whose rivers suit the water at this substep's start, and their own flow in it."""
        entered = self.engine.entered
        if not entered.rivers:
            return
        _, extent, begun = self.shares[:, : self.count]
        outside = np.array(
            np.broadcast_to(entered.forcing.outside, (2, entered.forcing.outside.shape[1], entered.members))
        )
        for river, discharges in entered.rivers:
            own_discharges = self._own_members(discharges)
            greatest = np.maximum(
                *(between(own_discharges[0], own_discharges[-1], share) for share in (begun, begun + extent))
            )
            beds = self._own_members(river.beds(entered.forcing.bed))
            depths = np.concatenate(state[:, 0, 0, river.cells], axis=1)[:, : self.count]
            shares = river.shares(greatest[0], between(beds[0], beds[-1], begun), depths)
            outside[:, river.chosen[:, None], self.indices] = own_discharges * shares
        self.forcing = entered.forcing._replace(outside=outside)

    def _own_members(self, values: Array) -> Array:
        """Pick this step's members from an array of a Forcing, unless it is alike for all."""
        return values[..., self.indices] if values.shape[-1] > 1 else values

    def _euler(
        self, euler: Euler, state: Array, t: float, target: Array | None = None, terms: Terms = ()
    ) -> tuple[Array, Findings]:
        """Returns the CFL numbers over all ranks, and this rank's findings."""
        storage = self.scheme.storage
        storage.exchange(state)
        added, shares = self._added(state, euler.drift * self.batch.dt, t)
        found = self.update(euler, state, added, target, terms)
        if added is None:
            return gather(storage.cells.comm, found.cfl).max(axis=0), found
        owned = storage.cells.owned
        for member in range(self.count) if self.engine.has_sources else ():
            found.budget[Budget.SOURCES, :, member] += storage.owned(added, member)[0] @ storage.cells.area[:owned]
        lengths = euler.drift * self.batch.dt * self.shares[0, : self.count]
        for v, cells, rates in self.engine.entered.doses:
            found.budget[Budget.RELEASED, v] += lengths * (storage.cells.area[cells] @ rates[:, self.indices])
        return gather(storage.cells.comm, [found.cfl, shares]).max(axis=0).sum(axis=0), found

    def _added(self, state: Array, dt: float, t: float) -> tuple[Array | None, Numbers]:
        """What the tracers' further terms add to h c, as a state, and their share of each member's limit."""
        terms, storage, doses = self.engine.terms, self.scheme.storage, self.engine.entered.doses
        if not (dt and (terms.parts or doses)):
            return None, 0.0
        if terms.has_time:
            terms.move_to(t)
        added, shares, kept = storage.allocate(self.count), np.zeros(self.count), self.bounds.proved
        kept[:, :FIRST_TRACER] = np.reshape([-np.inf, np.inf], (2, 1, 1))
        for member, own_dt in enumerate(dt * self.shares[0, : self.count]):
            q, out = storage.member(state, member)[0, :, : storage.cells.count], storage.owned(added, member)[0]
            if terms.parts:
                shares[member] = terms.added(q, own_dt, self.batch.parameters[:, member], kept[..., member], out)
            for v, cells, rates in doses:
                out[v, cells] += own_dt * rates[:, self.indices[member]]
        return added, shares

    def _ask_for_substeps(self, cfl: Array, found: Findings, t: float) -> None:
        """Only a member's first stage that fails says how many it needs, and a long one may overstate that."""
        np.fmax(self.cfl[1], cfl / self.margin, out=self.cfl[1])
        for member in np.flatnonzero((cfl > PROVED) & (self.cfl[0] == 0)).tolist():
            self.cfl[0, member] = excess = min(cfl[member] / self.margin, INFINITE_SLOPE)
            count = 1 / self.shares[0, member]
            if count >= MANY_SUBSTEPS and count * excess > MOST_PROVED_SUBSTEPS:
                raise self._too_many(member, count * excess, found, t)

    def _note_breach(self, cfl: Array, found: Findings) -> None:
        """Without substeps, a stage beyond the limit is a violation. The rank with the fastest face notes it."""
        for member in np.flatnonzero(cfl > 1).tolist():
            if self._place(found, member)[0] and not self.bounds.breach[member]:
                cell = self.scheme.faces.cells_beside[:, int(found.face[member])].min()
                self.bounds.breach[member] = cfl[member]
                self.bounds.breach_dof[member] = self.scheme.storage.dofs[0, 0, cell]

    def _rotation(self) -> Numbers:
        if (coriolis := self.engine.entered.forcing.coriolis) is None:
            return 0.0
        greatest = gather(self.scheme.cells.comm, np.abs(coriolis).max(axis=(0, 1), initial=0)).max(axis=0)
        return greatest[self.indices] if len(greatest) > 1 else greatest

    def _place(self, found: Findings, member: int) -> tuple[bool, Array]:
        """Of a member's fastest face: whether this rank has it, and its coordinates."""
        cells, faces = self.scheme.cells, self.scheme.faces
        mine = [-1.0, 0.0, 0.0]
        if faces.count:
            cell, local = faces.cell_and_face(int(found.face[member]))
            mine = [found.cfl[member], *cells.points[:, cells.reference.ends[:, local], cell].mean(axis=1)]
        ranks = gather(cells.comm, mine)
        return ranks[:, 0].argmax() == cells.comm.rank, ranks[ranks[:, 0].argmax(), 1:]

    def _too_many(self, member: int, needed: float, found: Findings, t: float) -> TooManySubsteps:
        engine = self.engine
        by_waves = gather(self.scheme.cells.comm, found.cfl[member]).max() / self.shares[0, member]
        x, y = self._place(found, member)[1]
        cause = f"for the flow at ({x:.6g}, {y:.6g}). Shorten dt, and check the bed, the data and the mesh there."
        if by_waves < needed / 4:
            cause = (
                "for the rotation, or the tracers' diffusion or sources. Shorten dt. If a source takes a tracer below "
                "zero or beyond its bounds, make it vanish there."
            )
        number = engine.request.first_member + self.indices[member]
        count = f"{needed:.3g}" if needed < INFINITE_SLOPE else "endless"
        return TooManySubsteps(
            f"At {engine.calendar.named(t)}, member {number} needs {count} substeps in a step of {self.batch.dt:g}, "
            f"where the limit is {MOST_PROVED_SUBSTEPS}, {cause}"
        )
