"""Trade some members at many sites for all members at fewer sites, so that no rank holds the whole ensemble."""

import numpy as np

from ...aliases import Array
from ...parallel import Delivery, Team
from ...unknown import Unknown


class Transposition:
    def __init__(self, team: Team, unknown: Unknown, dofs: Array) -> None:
        """Each site is one of the `dofs` of `unknown`, whose degrees of freedom must be point values."""
        self._team, self._across = team, team.across
        if team.across.size == 1:
            return
        # Groups may have divided the mesh differently, so all take the first one's numbers.
        size = len(unknown.get())
        own = sum(team.space.allgather(size)[: team.space.rank]) + np.arange(size, dtype=float)
        numbers = unknown.from_common(team.across.bcast(unknown.to_common(own))).astype(int)[dofs]
        self._delivery = Delivery(team.space, numbers % team.space.size)
        self._order = np.argsort(self._delivery.forth(numbers), kind="stable")

    def share_of(self, values: Array) -> Array:
        """From [site, ...], for the sites that `forth` gives this rank."""
        return values if self._across.size == 1 else self._shares(values)[self._across.rank]

    def forth(self, values: Array) -> Array:
        """From [site, ..., this group's member]."""
        if self._across.size == 1:
            return values
        return np.concatenate(self._across.alltoall(self._shares(values)), axis=-1)

    def back(self, values: Array) -> Array:
        if self._across.size == 1:
            return values
        groups = map(self._team.members_of, range(self._across.size))
        return self._home(self._across.alltoall([values[..., each.start : each.stop] for each in groups]))

    def back_to_all(self, values: Array) -> Array:
        """The inverse of `share_of`."""
        return values if self._across.size == 1 else self._home(self._across.allgather(values))

    def _shares(self, values: Array) -> list[Array]:
        return np.array_split(self._delivery.forth(values)[self._order], self._across.size)

    def _home(self, shares: list[Array]) -> Array:
        rows = np.concatenate(shares)
        return self._delivery.back(rows[np.argsort(self._order)])
