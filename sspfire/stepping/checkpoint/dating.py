"""Keep a saved state's date when the run that takes it over has another date for t = 0."""

from dataclasses import replace

import numpy as np

from ...checks import warn_user
from ...dates import Calendar, seconds_between, written
from ...engines.passage import Passage
from ..run import Run
from ..snapshot import Clock, Snapshot


def at_its_own_date(snapshot: Snapshot, saved_start: str | None, run: Run) -> Snapshot:
    """Return the snapshot with its times counted from this run's start, as when a newer forecast's file takes over."""
    start = run.engine.calendar.start
    if saved_start is None or start is None or start == np.datetime64(saved_start):
        return snapshot
    saved = Calendar(np.datetime64(saved_start))
    shift = float(seconds_between(start, saved.start))
    t = snapshot.clock.t + shift
    starts = f"The checkpoint's t = 0 is {written(np.datetime64(saved_start))}, and this run's is {written(start)}."
    cure = f'To keep both its date and its t, give the stepper start="{written(np.datetime64(saved_start))}".'
    state = f"Its state, of {saved.named(snapshot.clock.t)},"
    if t < 0:
        outcome = f"lies before that, so it keeps its t and is taken for {run.engine.calendar.named(snapshot.clock.t)}."
    else:
        outcome = (
            f"keeps its date, which is t = {t:g} here. Times in seconds, as of a Release, count from the new start."
        )
    if run.team.speaks:
        warn_user(f"{starts} {state} {outcome} {cure}")
    if t < 0:
        return snapshot
    passage = Passage.from_states(run.engine.store, snapshot.companions)
    for each in passage.exposed.values():
        each.arrival[each.peak > each.above] += shift
        each.peak_time[:] += shift
    return replace(
        snapshot,
        clock=Clock(snapshot.clock.dt, snapshot.clock.step, (t, snapshot.clock.step)),
        analyses=tuple(each | {"t": each["t"] + shift} for each in snapshot.analyses),
        companions=passage.states(),
    )
