"""What outputs may know of a run. Nothing here changes it."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ..aliases import Array, Function, Member
from ..engines.store import Reading
from ..parallel import Team
from ..unknown import Unknown
from .run import Run
from .setup import Setup
from .snapshot import Clock, Snapshot, Tally


class View:
    """Methods are collective. Members go by their number among all."""

    def __init__(self, run: Run) -> None:
        self._run = run

    @property
    def setup(self) -> Setup:
        return self._run.setup

    @property
    def team(self) -> Team:
        return self._run.team

    @property
    def unknown(self) -> Unknown:
        return self._run.members.store.unknown

    @property
    def clock(self) -> Clock:
        return self._run.clock

    @property
    def tally(self) -> Tally:
        return self._run.tally

    @property
    def present(self) -> tuple[float, float, float]:
        """The members' minimum, maximum and drift of mass now."""
        return self._run.present

    @property
    def parameters(self) -> Array:
        return self._run.parameters

    @property
    def was_resumed(self) -> bool:
        return self._run.was_resumed

    @property
    def first_samples(self) -> dict[str, Array]:
        """Of the equation, as it was when the run was made."""
        return self._run.first_samples

    @cached_property
    def roles(self) -> list[dict[str, list[float]]]:
        """For each of several parameters, the equation's samples when it alone takes another value."""
        count = len(self.parameters)
        marked = (self.setup.engine.fingerprint(index).samples for index in range(count * (count > 1)))
        return [{name: values.tolist() for name, values in samples.items()} for samples in marked]

    def snapshot(self) -> Snapshot:
        """It holds until the members next change."""
        return self._run.snapshot(copy=False)

    def ranges(self) -> Array:
        """[low or high, member]: what each must stay within."""
        return self.team.joined(self._run.members.ranges)

    def fetch(self, number: int, reading: Reading, state: Array | None = None) -> Array:
        return self._run.members.fetch(number, reading, state)

    def pictures(self, chosen: Iterable[int]) -> dict[str, Member]:
        """The first member, the statistics and the `chosen` members, by a suffix for q's name."""
        self._run.take_edit()
        members, drawn = self._run.members, self._run.members.store.as_drawn
        arrays = {"": members.fetch(0, drawn)}
        if self.team.count > 1:
            mean = members.mean(drawn)
            arrays |= {"_mean": mean, "_std": np.sqrt(members.variance(drawn, mean))}
            arrays |= {"_min": members.reduce(np.minimum, drawn), "_max": members.reduce(np.maximum, drawn)}
        arrays |= {f"_member_{number}": members.fetch(number, drawn) for number in chosen}
        return {suffix: drawn.unknown.wrap(dofs) for suffix, dofs in arrays.items()}

    def derived(self, number: int) -> dict[str, Function]:
        """Further fields of a member, by name."""
        engine = self.setup.engine
        return engine.derived(self.fetch(number, engine.store.as_q)) if engine.derived else {}
