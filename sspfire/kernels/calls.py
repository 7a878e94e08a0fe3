"""Hand a step's data to the compiled kernels, call them, and read what they have found."""

from collections.abc import Callable, Mapping, Sequence
from ctypes import byref
from typing import NamedTuple

import numpy as np

from ..aliases import Array, Numbers
from ..arrays import address, aligned_zeros, padded
from ..methods.stability import Margins
from ..scheme.budget import Budget
from ..scheme.discretisation import LinearFields, StageData
from ..scheme.watched import WatchedFaces
from ..systems.balance import BalanceSystem
from .algebra import StateKernels
from .binding import struct
from .stage import CflKernel, Kernel
from .tables.common import Tables

_BY_VARIABLE = ("low", "high", "floor", "ceiling", "scale", "tolerance", "excess", "unproved", "diffusivity")
_BY_MEMBER = ("fraction", "begun", "extent")
_DATUM = np.dtype(struct("work.h", "Datum"))


class _Packed(NamedTuple):
    """One field in the kernel's layout."""

    source: Array
    members: bytes  # those that it was packed for, or nothing if it is alike for all
    values: Array  # [start or change, block, place, lane]
    record: tuple[int, int, int, int]  # a Datum that points to those


class LinearData:
    """Remembers the latest packing of each field, since most are the same array from step to step."""

    def __init__(self, system: BalanceSystem, algebra: StateKernels) -> None:
        self._places = {each.name: k for k, each in enumerate(system.all_data)}
        self._lanes, self._pack = algebra.storage.lanes, algebra.pack
        self._latest: dict[str, _Packed] = {}

    def table(self, fields: LinearFields, members: Array) -> Array:
        """Return the array of Datum for some of the fields' members. It is valid until the next call."""
        table = np.zeros(len(self._places), dtype=_DATUM)
        for name, values in fields.items():
            key = members.tobytes() if values.shape[2] > 1 else b""
            known = self._latest.get(name)
            if not (known and known.source is values and known.members == key):
                known = self._latest[name] = self._packed(values, members, key)
            table[self._places[name]] = known.record
        return table

    def _packed(self, values: Array, members: Array, key: bytes) -> _Packed:
        ends, places, count = values.shape
        if varies := count > 1:
            rows = padded(values.take(members, axis=2), self._lanes)
            rows = rows.reshape(ends, places, rows.shape[2] // self._lanes, self._lanes).swapaxes(1, 2)
        else:
            rows = values[:, None]
        is_field = places != 1
        # The last pack of places may be read beyond its end.
        packed = np.zeros((*rows.shape[:2], places + self._pack * is_field, rows.shape[3]))
        packed[:, :, :places] = rows
        packed[1:] -= packed[0]
        change = address(packed[1]) if ends > 1 else 0
        return _Packed(values, key, packed, (address(packed), change, is_field, packed[0, 0].size * varies))


class _Outflows:
    """The mass that has left through some watched faces, as a kernel with those tables adds it up."""

    def __init__(self, kernel: Kernel, tables: Tables, watched: WatchedFaces, blocks: int) -> None:
        self.watched = watched
        pack, storage = kernel.algebra.pack, kernel.scheme.storage
        places = np.argsort(tables.owned, kind="stable")[watched.cells]
        packs, index = np.unique(places // pack, return_inverse=True)
        self.place_of_pack = np.full(-(-len(tables.owned) // pack), -1, dtype=np.int32)
        self.place_of_pack[packs] = np.arange(len(packs))
        shape = len(packs), storage.cells.faces_per_cell, storage.variables, blocks, pack, storage.lanes
        self.sums = aligned_zeros(*shape)
        self._places = index, watched.faces, slice(None), slice(None), places % pack

    def take(self) -> Array:
        """Return the sums as [watched face, variable, member or padding], and start them again from zero."""
        found = self.sums[self._places]
        self.sums.fill(0)
        faces, variables, blocks, lanes = found.shape
        return found.reshape(faces, variables, blocks * lanes)


class KernelCalls:
    """work.h's Step for a number of members, which serves one step at a time. Its rows are padded to whole blocks."""

    data: StageData  # the data that were loaded last
    loaded_for: Callable[[], object]  # gives the step whose data it holds

    def __init__(self, kernel: Kernel, members: int, source_margin: float, larger: "KernelCalls | None") -> None:
        """Prepare the calls for so many members. They share the memory of their face fields with `larger`."""
        self._kernel = kernel
        self._members = members
        scheme, storage = kernel.scheme, kernel.scheme.storage
        self._blocks = blocks = storage.blocks(members)
        width = blocks * storage.lanes
        self._increments = np.ones((scheme.listed_modes + 1, width))  # [mode, member], with the drift first
        self._shared_modes = np.array([each.modes[0] if each.is_shared else 0 for each in kernel.fields], dtype=int)
        self._flux_modes = scheme.flux_modes
        rows = dict.fromkeys(_BY_VARIABLE, storage.variables) | dict.fromkeys(_BY_MEMBER, 1)
        rows |= {"amount": len(kernel.fields), "parameter": len(kernel.printer.parameters)}
        rows |= {"source_amount": len(kernel.source_modes), "release_rate": kernel.release_terms}
        rows["increment"] = len(kernel.flux_modes)
        rows["reaction_amount"] = len(scheme.reactions.modes) if scheme.reactions else 0
        self._rows = {name: np.zeros((count, width)) for name, count in rows.items()}
        self._rows["tolerance"][:] = np.inf
        self._fraction = self._rows["fraction"][0]
        self._slots = np.zeros((storage.variables, width), dtype=np.int64)
        self._budget = np.zeros((len(Budget), storage.variables, width, kernel.algebra.pack))
        self._measured = np.zeros((kernel.program.length, blocks, 4, kernel.algebra.pack, storage.lanes))
        # A field that the members do not share is [block, face, lane].
        self.fields = [field.packed for field in kernel.fields]
        for k in (k for k, field in enumerate(kernel.fields) if not field.is_shared):
            self.fields[k] = larger.fields[k][:blocks] if larger else aligned_zeros(blocks, kernel.faces, storage.lanes)
        addresses = np.array([address(self.fields[k]) for row in kernel.layer_fields for k in row], dtype=np.uintp)
        self.induced = storage.allocate(0)  # the sources that are solved for with the flow, laid out as a state
        if scheme.system.induced:
            self.induced = larger.induced[:blocks] if larger else storage.allocate(members)
        self._own_releases = storage.allocate(members * kernel.has_own_releases)
        self._factors: Array | None = None  # [term of the flux, member]
        self._tables: Tables = kernel.mesh.tables
        self._outflows: _Outflows | None = None
        self._outflows_by_tables: dict[Tables, _Outflows] = {}
        self._step = struct("work.h", "Step")(source_margin=source_margin)
        self._step.set(blocks=blocks, field=addresses, induced=self.induced, own_releases=self._own_releases)
        self._step.set(**self._rows)
        self._step.set(excess_slot=self._slots, budget=self._budget, measured=self._measured)
        self.reference = byref(self._step)
        self._structs = byref(kernel.mesh.struct), self.reference

    @property
    def own_drifts(self) -> list[Array]:
        """The field of each layer that holds the members' own drifts."""
        return [self.fields[row[0]] for row in self._kernel.layer_fields]

    def start(self, data: StageData, dS: Array, parameters: Array, fraction: Numbers) -> None:
        """Begin a step, in which each member's stages take that `fraction` of dt and of dS[member, mode]."""
        kernel = self._kernel
        self._increments[1:, : self._members] = dS[:, : len(self._increments) - 1].T
        self._fraction[: self._members] = fraction
        np.multiply(self._increments.take(self._shared_modes, 0), self._fraction, out=self._rows["amount"])
        if kernel.flux_modes:
            np.multiply(self._increments.take(kernel.flux_modes, 0), self._fraction, out=self._rows["increment"])
        self._is_summed = False
        if (flux := kernel.scheme.flux) and flux.has_factors:
            self._factors = padded(flux.factors(parameters), kernel.scheme.storage.lanes)
        for k, eddies in enumerate(kernel.eddies):
            eddies.write(
                data.eddy_amplitudes[k], dS, parameters, self.fields[kernel.layer_fields[0][-1]], is_added=k > 0
            )
        if kernel.release_terms and kernel.scheme.releases:
            self._rows["release_rate"][:, : self._members] = kernel.scheme.releases.rates(parameters) * fraction
        if kernel.has_own_releases and kernel.scheme.releases:
            self._own_releases.fill(0)
            for v, (cells, rates) in kernel.scheme.releases.own_rates(parameters):
                for member, column in enumerate(rates.T):
                    kernel.scheme.storage.member(self._own_releases, member)[0][v, cells] += column
        for findings in (self._rows["excess"], self._rows["unproved"], self._budget):
            findings.fill(0)
        self._step.breaches = 0

    def follow(self, tables: Tables, watched: WatchedFaces | None) -> None:
        """Read what the stages find in the order of those tables' cells, and have them add up what leaves some faces.

        The order matters on a grid, whose stages go row by row, but whose local substeps go tile by tile.
        """
        self._tables = tables
        if watched:
            known = self._outflows_by_tables.get(tables)
            if not known or known.watched is not watched:
                known = self._outflows_by_tables[tables] = _Outflows(self._kernel, tables, watched, self._blocks)
            if known is not self._outflows:
                self._step.set(watched=known.place_of_pack, outflows=known.sums)
                self._outflows = known

    def totals(self) -> list[Array]:
        """Return the arrays in which the stages add things up, so that a try which is repeated can be taken back."""
        return [self._budget, *([self._outflows.sums] if self._outflows else [])]

    def take_outflows(self) -> Array:
        """Return what has left since this was last called, as [watched face, variable, member]."""
        assert self._outflows
        return self._outflows.take()[..., : self._members]

    def place(self, begun: Numbers, extent: Numbers) -> None:
        """Set the share of the whole step that lies before each member's next substep, and the share in it."""
        self._rows["begun"][0, : self._members] = begun
        self._rows["extent"][0, : self._members] = extent

    def load(self, data: StageData, rows: Mapping[str, Numbers], **flags: bool) -> None:
        """Hand the kernel a stage's data, the members' own `rows` of the structure, and its flags."""
        kernel = self._kernel
        self.data = data
        self.sum_modes()
        if kernel.mesh.has_data:
            kernel.mesh.update(data)
        self._step.ghost_value = address(data.flow.ghost_values)
        for name, values in rows.items():
            self._rows[name][:, : self._members] = values
        for v in kernel.scheme.diffusions:
            self._rows["diffusivity"][v] *= self._fraction
        self._load_sources(data)
        for name, flag in flags.items():
            setattr(self._step, name, flag)

    def translate(self, distances: Array) -> None:
        """Hand the kernel the distances[direction, member] by which a whole step's noise translates the flow."""
        for field, direction in self._kernel.translating:
            self._rows["amount"][field, : self._members] = distances[direction] * self._fraction[: self._members]

    def load_fields(self, table: Array) -> None:
        """Hand the kernel a balance system's data, as `LinearData` has packed them."""
        self._table = table
        self._step.datum = address(table)

    def sum_modes(self) -> None:
        """Pack the face fluxes that have changed, and add up each member's noise modes if that is still to do."""
        kernel, order = self._kernel, self._kernel.face_order
        by_term = *self.data.flow.face_fluxes, *self.data.flow.face_data, *self.data.flow.translations
        for field, sums in zip(kernel.fields, self.fields, strict=True):
            stale = [k for k, term in enumerate(field.terms) if by_term[term] is not field.seen[k]]
            for k in stale:
                field.seen[k] = values = by_term[field.terms[k]]
                field.packed[:, k] = (values[order.face] * order.sign).reshape(-1, field.packed.shape[2])
            if field.terms and not field.is_shared and (stale or not self._is_summed):
                increments = self._increments[field.modes]
                if self._factors is not None:
                    increments *= self._factors[field.terms]
                arrays = map(address, (field.packed, increments, sums))
                kernel.algebra.c.sum_modes(self._blocks, kernel.faces, len(increments), *arrays)
        self._is_summed = True

    def run(self, registers: Sequence[Array], dt: float, only: int | None = None) -> None:
        """Run the method's whole program, or `only` one instruction without the limiter. Halos must be filled."""
        program = self._kernel.program
        addresses = [*map(address, registers)]
        program.addresses[:] = [addresses[k] for k in program.places]
        rows = (0, program.length) if only is None else (program.length + only, 1)
        self._kernel.c.run(*self._structs, program.reference, *rows, dt)

    def limit(self, state: Array) -> None:
        self._kernel.c.limit(*self._structs, address(state))

    def measure_cfl(self, state: Array, dt: float, noise: float) -> None:
        """Measure a stage without taking it. The result counts as the first instruction's."""
        self._kernel.c.measure_cfl(*self._structs, address(state), dt, noise)

    def predict_cfl(
        self, cfl: CflKernel, state: Array, slopes: Array, amounts: tuple[float, float], margins: Margins,
        overrun: float, by_cell: bool,
    ) -> Array:  # fmt: skip
        """Return the CFL numbers [owned cell, member] for a stage's dt and share of the noise, or only the greatest.

        `slopes` is [shape of the flux and then of the sources, least or greatest, member].
        """
        pack, lanes = self._kernel.algebra.pack, self._kernel.scheme.storage.lanes
        if cfl.rates_of:
            cfl.rates.update([self.data.diffusion_rates[v] for v in cfl.rates_of])
        table, margin = np.zeros((*slopes.shape[:2], self._blocks * lanes)), np.array(margins)
        table[..., : self._members] = slopes
        limits, flow = cfl.limits, self.data.flow
        limits.slope, limits.margin, limits.state = map(address, (table, margin, state))
        limits.counts_inflow, limits.counts_convergence = flow.counts_inflow, flow.counts_convergence
        limits.overrun = overrun
        worst = np.empty((self._blocks, pack, lanes))
        cells = np.empty((self._blocks, len(cfl.rates.array) * pack if by_cell else 0, lanes))
        cfl.c.cfl_numbers(*self._structs, byref(limits), *amounts, address(worst), address(cells))
        found = cells.take(cfl.place_of_cell, axis=1) if by_cell else worst.max(axis=1, keepdims=True)
        return found.swapaxes(0, 1).reshape(-1, self._blocks * lanes)[:, : self._members]

    def breaches(self) -> tuple[Array, Array] | None:
        """Return each member's worst breach of the local maximum principle and its degree of freedom, if any."""
        if not self._step.breaches:
            return None
        excess = self._rows["excess"][:, : self._members]
        worst = excess.argmax(axis=0), np.arange(self._members)
        cells = np.zeros(self._members, dtype=int)
        has_breach = excess[worst] > 0  # The others' slots are left over from earlier steps.
        cells[has_breach] = self._tables.owned[self._slots[worst][has_breach]]
        return excess[worst], self._kernel.scheme.storage.dofs[0, worst[0], cells]

    def unproved(self) -> Array:
        """Return the largest change so far whose exact share of the limit was above 1, as [variable, member]."""
        return self._rows["unproved"][:, : self._members]

    def take_budget(self) -> Array:
        """Return the mass added since this was last called, as [row of a Budget, variable, member]."""
        budget = self._budget[:, :, : self._members].sum(axis=3)
        self._budget.fill(0)
        return budget

    def take_measured(self) -> Array:
        """Return the [member of a Measured, stage, member] measured since this was last called."""
        cfl, face, share, limited = by_cell_of_pack = self._measured.transpose(2, 3, 0, 1, 4)
        found = by_cell_of_pack[:, 0].copy()
        if len(cfl) > 1:
            fastest = np.take_along_axis(face, cfl.argmax(axis=0)[None], 0)[0]
            found[:] = cfl.max(axis=0), fastest, share.max(axis=0), limited.sum(axis=0)
        self._measured.fill(0)
        return found.reshape(4, len(self._measured), -1)[..., : self._members]

    def _load_sources(self, data: StageData) -> None:
        """Set each term's gain, times the member's fraction of the step, and for a noise mode its increment."""
        kernel, increments = self._kernel, self._increments
        for row, gain, mode in zip(self._rows["source_amount"], data.source_gains, kernel.source_modes, strict=True):
            row[:] = gain * self._fraction * increments[self._flux_modes + mode if mode else 0]
        modes = kernel.scheme.reactions.modes if kernel.scheme.reactions else []
        for row, gain, own in zip(self._rows["reaction_amount"], data.reaction_gains, modes, strict=True):
            # A term without a mode is a field inside a rate, and has no dt.
            row[:] = gain if own is None else gain * (self._fraction * increments[self._flux_modes + own if own else 0])
