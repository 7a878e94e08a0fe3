"""Run the stages of any system as one compiled kernel, for all members at once."""

import weakref
from typing import NamedTuple

import numpy as np

from ...aliases import Array, Numbers
from ...bounds import CFL_ROUNDING, Keeps
from ...kernels.calls import KernelCalls, LinearData
from ...kernels.local import LOCAL_METHOD, LocalKernel, levels_for
from ...kernels.local_balance import BalanceLocalKernel
from ...kernels.stage import CflKernel, Kernel
from ...mesh.cells import Cells
from ...methods.method import Tableaux
from ...methods.program import Instruction
from ...parallel import gather, overall
from ...scheme.discretisation import LinearFields
from ...systems.balance import BalanceSystem
from ..forcing.transport import TransportData
from ..passage import Passage
from ..step import Batch, Register
from .cfl import PROVED, chosen_margin
from .step import FiniteVolumeStep, Measured, StepContext

_REMEMBERED = 64
_FIELDS_OF_NOISE = 8  # the arrays by face and member that a balance system's noise needs at once


class Layout(NamedTuple):
    """How the members lie in a state, and how a stage goes through the mesh."""

    cells: Cells
    lanes: int  # the members in a vector
    width: int  # the doubles in a vector
    by_rows: bool = False


class CompiledBackend:
    """The kernels of one equation, and the structures that hand them a step's data."""

    def __init__(self, context: StepContext, layout: Layout) -> None:
        self._context = context
        forcing, scheme = context.forcing, context.scheme
        assert context.store.algebra
        by_rows = layout.by_rows and not any(each.is_corrected for each in scheme.diffusions.values())
        over = "over members" if layout.lanes == layout.width else "over cells"
        self.description = f"compiled, with vectors {'along the rows of a grid' if by_rows else over}"
        self.kernel = kernel = Kernel(context.store.algebra, scheme, forcing.latest, context.tableaux.program, by_rows)
        system = scheme.system
        self.linear_data = LinearData(system, kernel.algebra) if isinstance(system, BalanceSystem) else None
        has_noise_fields = self.linear_data and (scheme.listed_modes or scheme.eddies)
        self.work = kernel.work + (_FIELDS_OF_NOISE * scheme.faces.count if has_noise_fields else 0)
        forcing.own.attach(kernel)
        self.why_not_local = forcing.own.why_not_local or ("the data depend on time" if forcing.has_time else None)
        if scheme.vertical:
            self.why_not_local = "the layers of a column go together"
        substeps = forcing.request.substeps
        self.cfl_kernel = CflKernel(kernel, forcing.latest) if substeps and not context.cfl.is_measured else None
        is_local = substeps == "local" and not self.why_not_local
        self.local_kernel = (
            (BalanceLocalKernel if self.linear_data else LocalKernel)(kernel, forcing.latest) if is_local else None
        )
        self._calls: dict[int, KernelCalls] = {}  # by the number of members
        self._slopes: dict[object, Array] = {}

    def begin(self, batch: Batch) -> FiniteVolumeStep:
        members = len(batch.dS)
        if members not in self._calls:
            most = max(self._calls, default=0)
            larger = self._calls[most] if most > members else None
            if not larger or len(self._calls) > _REMEMBERED:
                self._calls = {most: larger} if larger else {}
            self._calls[members] = KernelCalls(self.kernel, members, self._context.margins.source, larger)
        return CompiledStep(self._context, batch, self, self._calls[members])

    def slopes(self, ranges: Array, parameters: Array) -> Array:
        """Return the slopes [shape, least or greatest, member] of the flux's functions of q, and then the sources'."""
        kernel, forcing = self.kernel, self._context.forcing
        assert kernel.flux
        if kernel.flux.is_plain and not kernel.sources:
            return np.ones((1, 2, 1))
        separations = [kernel.flux, *(each.separation for each in kernel.sources.values())]
        columns = np.vstack([*overall(ranges.swapaxes(0, 1)), *(ranges[:, v] for v in kernel.sources), parameters]).T
        keys = [(forcing.version, column.tobytes()) for column in columns]
        if len(self._slopes) > _REMEMBERED * len(keys):
            self._slopes.clear()
        for key, column in zip(keys, columns, strict=True):
            if key not in self._slopes:
                pairs = zip(separations, column[: 2 * len(separations)].reshape(-1, 2), strict=True)
                with forcing.varying.set_to(column[2 * len(separations) :]):
                    rows = [each.slope_range(j, *ends) for each, ends in pairs for j in range(len(each.shapes))]
                self._slopes[key] = np.reshape(rows, (-1, 2))
        return np.stack([self._slopes[key] for key in keys], axis=-1)


class CompiledStep(FiniteVolumeStep):
    """Hands a step to the kernel: in one call if it can, and otherwise stage by stage."""

    _loaded_fields: LinearFields | None = None

    def __init__(self, context: StepContext, batch: Batch, backend: CompiledBackend, calls: KernelCalls) -> None:
        super().__init__(context, batch)
        self._backend = backend
        self._calls = calls
        calls.follow(backend.kernel.mesh.tables, context.watched)
        calls.start(self.data, batch.dS, batch.parameters, batch.fraction)
        self.load_data()

    @property
    def is_one_call(self) -> bool:
        """Whether nothing has to happen between its stages."""
        predicts_cfl = self.batch.checks_cfl and not self.context.cfl.is_measured
        has_pauses = self.forcing.has_time or self.scheme.has_own_drift or predicts_cfl or self.watcher
        return self.scheme.cells.comm.size == 1 and not (has_pauses or self.scheme.vertical)

    def run_stages(self, registers: list[Register], t: float, length: float) -> None:
        self._load_fields()
        if self.batch.in_rounds:
            self._take_round(registers[0], registers[self.program.result], t)
            return
        if not self.is_one_call:
            super().run_stages(registers, t, length)
            return
        self._calls.run([each.state for each in registers], self.batch.dt)
        registers[self.program.result].budget = registers[0].budget + self._take_findings()
        self.context.cfl.after_stages(self)

    def _take_round(self, start: Register, end: Register, t: float) -> None:
        kernel, members = self._backend.local_kernel, len(self.batch.dS)
        assert isinstance(kernel, BalanceLocalKernel)
        self.prepare(start.state, self.batch.dt, t)
        substeps, excess = kernel.round(self._calls, end.state, start.state, self.batch.dt, chosen_margin(self), PROVED)
        end.budget = start.budget + self._take_findings()
        self.cell_substeps += substeps[:members]
        self.cfl[:] = np.where(self.cfl[0] > 0, self.cfl, excess[:members])

    def repeat(self, states: list[Array], dS: Array) -> Numbers:
        calls = self._calls
        calls.start(self.data, dS, self.batch.parameters, 1.0)
        if calls.loaded_for() is self:
            calls.sum_modes()
        else:
            self.load_data()
        calls.run(states, self.batch.dt)
        return self._take_findings()

    def place(self, substep: int) -> None:
        if self.scheme.changes_volume or self.batch.data:
            super().place(substep)
            self._calls.place(self.begun, self.extent)

    def update(self, stage: Instruction, registers: list[Register]) -> Numbers:
        self._calls.run([each.state for each in registers], self.batch.dt, only=stage.number)
        return self._take_findings()

    def limit(self, state: Array, t: float) -> None:
        if self.context.limits_stages:
            self.scheme.storage.exchange(state, slice(0, 1))
            self._calls.limit(state)

    def cell_by_cell(self, out: Register, passage: Passage) -> Array:
        batch, local_kernel = self.batch, self._backend.local_kernel
        assert local_kernel
        self.place(0)
        self.prepare(batch.state, batch.dt, batch.t)
        levels = levels_for(self.predict_cfl(batch.state, batch.dt, 1, LOCAL_METHOD, by_cell=True) * (1 - CFL_ROUNDING))
        of_variables, derived = passage.split()
        exposed = list(of_variables.exposed.values())
        self._calls.follow(local_kernel.tables, self.context.watched)
        local_kernel.step(self._calls, out.state, batch.state, levels, batch.t, batch.dt, exposed)
        derived.extend(batch.state, out.state, batch.parameters, batch.t, batch.dt)
        out.budget = self._take_findings()
        self.book_outflows(Register(batch.state), out)
        self.limit(out.state, batch.t + batch.dt)
        mine = [*np.left_shift(1, levels, dtype=int).sum(axis=0), len(levels)]
        *totals, cells = gather(self.scheme.cells.comm, mine).sum(axis=0)
        return np.divide(totals, cells)

    def solve_drift(self, state: Array) -> None:
        assert isinstance(self.forcing.own, TransportData)
        self.forcing.own.flow.write_own_flow(state, self.batch.parameters, self._calls.own_drifts, self._calls.induced)

    def predict_cfl(self, state: Array, dt: float, noise: float, tableaux: Tableaux, by_cell: bool) -> Array:
        kernel, context = self._backend.cfl_kernel, self.context
        assert kernel
        slopes = self._backend.slopes(self.value_ranges(state), self.batch.parameters)
        margins = context.margins if tableaux is context.tableaux else context.margins_of(tableaux)
        return self._calls.predict_cfl(kernel, state, slopes, (dt, noise), margins, tableaux.program.overrun, by_cell)

    def measure_cfl(self, state: Array, dt: float, noise: float) -> None:
        self._load_fields()
        self._calls.measure_cfl(state, dt, noise)

    def take_measured(self) -> Measured:
        return Measured(*self._calls.take_measured())

    def take_outflows(self) -> Array:
        return self._calls.take_outflows()

    def load_data(self) -> None:
        bounds, parameters, flow = self.bounds, self.batch.parameters, self.data.flow
        self._calls.loaded_for = weakref.ref(self)
        rows: dict[str, Numbers] = {}
        if self.scheme.flux:
            rows |= dict(zip(("low", "high"), self.trace_interval, strict=True), tolerance=bounds.stage_tolerance)
        if self.forcing.has_sources or self.context.is_sampled:
            rows |= dict(zip(("floor", "ceiling"), bounds.checked, strict=True), scale=bounds.scale)
        if constants := self._backend.kernel.printer.parameters:
            rows["parameter"] = self.forcing.by_member(constants, parameters)
        if self.scheme.diffusions:
            rows["diffusivity"] = self.forcing.diffusivities(parameters)
        flags = {"is_divergent": flow.keeps != Keeps.RANGE, "is_open": flow.is_crossed}
        self._calls.load(self.data, rows, checks_locally=self.checks_locally, **flags)
        if translation := self.forcing.own.translation:
            self._calls.translate(translation.distances(self.batch.dS, parameters))

    def _load_fields(self) -> None:
        packing, indices = self._backend.linear_data, self.batch.indices
        if packing and indices is not None and self.fields is not self._loaded_fields:
            self._calls.load_fields(packing.table(self.fields, indices))
            self._loaded_fields = self.fields

    def _take_findings(self) -> Numbers:
        """Copy the kernel's checks into the bounds, and return the budget."""
        if self.context.is_sampled:
            self.bounds.unproved[:] = self._calls.unproved()
        if breaches := self._calls.breaches():
            self.bounds.breach[:], self.bounds.breach_dof[:] = breaches
        return self._calls.take_budget() if self.is_open else 0.0
