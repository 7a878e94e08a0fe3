"""All members' values at points."""

import numpy as np

from ...aliases import Array, Numbers
from ...checks import finite_array
from ...engines.engine import Engine
from ...engines.observing.access import Gauge
from ...parallel import together
from ..members import Members

_REMEMBERED = 32  # sets of points


class Gauges:
    def __init__(self, engine: Engine, members: Members) -> None:
        self._engine, self._members = engine, members
        self._known: dict[object, Gauge] = {}

    def at(self, points: Numbers, of: str | None = None) -> Gauge:
        engine, world = self._engine, self._members.team.world
        with together(world):
            array = finite_array("points", points)
        key = of, array.shape, array.tobytes()
        if world.size > 1 and len(set(world.allgather(key))) > 1:
            raise ValueError("The ranks have different points. Give every rank all of them, in the same order.")
        with together(world):
            gauge = self._known.pop(key, None) or (engine.flow_gauge(array, of) if of else engine.gauge(array))
        self._known[key] = gauge
        if len(self._known) > _REMEMBERED:
            del self._known[next(iter(self._known))]
        return gauge

    def read(self, gauge: Gauge) -> Array:
        """[point, ..., member], the same on every rank."""
        members, team = self._members, self._members.team
        with together(team.world):
            mine = gauge.read(members.state, members.count)
        values = np.empty((gauge.count, *mine.shape[1:]))
        for indices, part in team.space.allgather((gauge.mine, mine)):
            values[indices] = part
        return team.joined(values)
