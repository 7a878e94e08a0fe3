"""What an equation's releases put into the cells in each step."""

from typing import NamedTuple

import numpy as np

from ...aliases import Array
from ...fields.releases.footprint import Footprint
from ...fields.releases.schedule import PlacedRelease
from ...fields.series.timeline import Timeline
from ...parallel import exact_sum
from ...scheme.discretisation import Discretisation, LinearFields
from ...systems.balance import PUMPED, BalanceSystem, release_of
from ..step import Batch


class Dose(NamedTuple):
    """A mass that is released at one instant."""

    variable: int
    cells: Array
    changes: Array  # [cell, member], of the variable
    masses: Array  # [member]


class Dosing:
    """Shares out each release among the cells of its footprint.

    Where a density carries the tracers, only the cells that are not empty take a share, and those differ between the
    members. Otherwise all members share the tables of `Releases`.
    """

    def __init__(self, scheme: Discretisation, timeline: Timeline) -> None:
        assert scheme.releases
        self._releases = scheme.releases
        self._cells = scheme.cells
        self._timeline = timeline
        self._empty = scheme.system.empty if isinstance(scheme.system, BalanceSystem) else None

    @property
    def tables(self) -> list[Array]:
        return list(self._releases.tables) if self._empty is None else []

    def enter(self, start: float, end: float, dt: float) -> None:
        if self._empty is None:
            self._releases.enter(start, end, dt)
        for each in self._releases.all if self._empty is not None else ():
            each.move_over(start, end)

    def masses(self, batch: Batch, volumes: Array) -> list[Dose]:
        """Return the masses that are due at the start of a step."""
        doses = []
        for release, masses in self._releases.masses_due(*batch.ends, batch.parameters):
            cells, shares = spread = release.by_member(*batch.ends, batch.parameters)
            if self._empty is None:
                changes = masses * shares / volumes[cells, None]
            else:
                densities = np.maximum(_densities(batch, cells), self._empty)
                changes = self._in_unit_volume(release, spread, masses, batch) / densities
            doses.append(Dose(release.variable, cells, changes, masses))
        return doses

    def rates(self, batch: Batch) -> LinearFields:
        """Return a balance system's fields of the mass that enters a unit volume in unit time, through a step."""
        start, end = batch.ends
        fields: dict[str, Array] = {}
        for release in (each for each in self._releases.all if each.amount.is_rate):
            if not (rates := release.mass(start, end, batch.parameters) / (end - start)).any():
                continue
            spread = release.by_member(start, end, batch.parameters)
            if release.variable:
                added = {release_of(release.variable): self._in_unit_volume(release, spread, rates, batch)[None]}
            else:
                added = self._of_inlet(release, spread, rates, batch)
            for name, values in added.items():
                field = np.zeros((len(values), self._cells.owned, len(rates)))
                field[:, spread.cells] = values
                fields[name] = fields[name] + field if name in fields else field
        return fields

    def _of_inlet(self, release: PlacedRelease, spread: Footprint, means: Array, batch: Batch) -> dict[str, Array]:
        """Return what an inlet adds and what a pump takes, each as [start or end of the step, cell, member].

        The rate is linear through the step, with the exact mean and without a change of sign. A pump draws on those of
        its cells that are wet.
        """
        start, end = batch.ends
        halves = (
            release.mass(*span, batch.parameters) for span in ((start, (start + end) / 2), ((start + end) / 2, end))
        )
        rise = np.clip(-2 * np.subtract(*halves) / (end - start), -np.abs(means), np.abs(means))
        rates = np.array([means - rise, means + rise])[:, None] / self._cells.volume[spread.cells, None]
        found = {release_of(0): np.maximum(rates, 0) * spread.shares} if (means > 0).any() else {}
        if (means < 0).any():
            wet = spread.shares * (_densities(batch, spread.cells) > self._empty)
            totals = np.array([exact_sum(self._cells.comm, column) for column in wet.T])
            shares = np.where(totals > 0, wet / np.where(totals > 0, totals, 1), spread.shares)
            found[PUMPED] = np.maximum(-rates, 0) * shares
        return found

    def _in_unit_volume(self, release: PlacedRelease, spread: Footprint, amounts: Array, batch: Batch) -> Array:
        """Return amounts[member] as [cell, member], shared out among the cells of the footprint that are not empty."""
        cells, shares = spread
        usable = shares * (_densities(batch, cells) > self._empty)
        totals = np.array([exact_sum(self._cells.comm, column) for column in usable.T])
        if (amounts[totals == 0] > 0).any():
            raise ValueError(
                f"At {self._timeline.named(batch.ends[0])}, {release.name} lies on dry ground, where no water can take "
                "it up. Move it into the water, start it later, or give it a radius that reaches the water."
            )
        return amounts * usable / np.where(totals > 0, totals, 1) / self._cells.volume[cells, None]


def _densities(batch: Batch, cells: Array) -> Array:
    return np.concatenate(batch.state[:, 0, 0, cells], axis=1)[:, : len(batch.dS)]
