"""The adjoint of a Flow's transport, which is transport by the reversed flow."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.transformer import strip_variables

from ...aliases import Array, Expr
from ...checks import RECORDS
from ...dates import Calendar
from ...equations.conservation import Transport
from ...fields.expressions import as_expression, series_in
from ...fields.series.records import fill
from ...fields.series.series import Series
from ...fields.series.timeline import RecordTimes
from ...mesh import internals
from ...mesh.points import locate
from ...methods.runge_kutta import SSP104
from ...ocean.flow import Flow, FlowDrift, drift_of, with_drift
from ...stepping.stepper import StochasticStepper, run_of


def sensitivities(
    flow: Flow, current: int, diffusion: Expr, calendar: Calendar, seen: Array, points: Array, times: Array
) -> Iterator[Array]:
    """Yield for each of some descending times what a unit mass released then would make each reading.

    The readings were taken at the `points` at the times `seen`, which are among those. Each result is [degree of
    freedom of DG0, reading]. `current` is the number of the Flow's member.
    """
    end, drift = float(times[0]), drift_of(flow)
    backward = cache(lambda terminal: _reversed(terminal, calendar, end))

    def reverse(expression: Expr) -> Expr:
        expression = strip_variables(expression)
        return ufl.replace(expression, {each: backward(each) for each in series_in(expression)})

    winds = [-reverse(drift.winds[current % len(drift.winds)])] if drift.winds else []
    turned: Any = FlowDrift([-reverse(drift.currents[current])], winds, drift.windage, is_backward=True)
    # Under a depth the fluxes are fitted, and that is its own adjoint. Otherwise "keep" and "ignore" change places.
    options = (
        {"divergence": "ignore"} if flow.depth is None else {"weight": reverse(flow.depth), "divergence": "remove"}
    )
    q = flow.tracer()
    equation = Transport(
        q, with_drift(flow, turned), diffusion=reverse(as_expression(diffusion, "diffusion")), **options
    )
    stepper = StochasticStepper(equation, SSP104(), end - float(times[-1]), members=len(seen), substeps="auto")
    run, located = run_of(stepper), locate(flow.mesh, points)
    nodes = dict(zip(located.mine.tolist(), internals.cell_nodes(q.function_space())[located.cells, 0], strict=True))
    for t in times.tolist():
        stepper.run(end - t)
        for reading in np.flatnonzero(seen == t).tolist():
            volumes = run.engine.store.weights_at(end - t)
            unit_mass = (np.arange(len(volumes)) == nodes.get(reading)) / volumes
            stepper.set_member(reading, run.unknown.wrap(unit_mass))
        yield stepper.values()


def _reversed(terminal: Expr, calendar: Calendar, end: float) -> Series:
    """Return the Series whose value at the time s is that which a terminal's has at the time end - s."""
    records = getattr(terminal, RECORDS)
    if records.is_held:
        raise ValueError(
            "A backward run cannot take a Series with hold=True. Give the wind or the diffusion without it."
        )
    track, last = RecordTimes(records, calendar), records.count - 1

    def record(index: int) -> Any:
        values = records.values(last - index)
        if not isinstance(terminal, fd.Function):
            return values
        fill(function := fd.Function(terminal.function_space()), values)
        return function

    return Series([end - track.time(last - k) for k in range(records.count)], record, period=records.period)
