"""Replace members by copies of others, bit for bit, from whichever group holds them."""

from dataclasses import replace

import numpy as np

from ...aliases import Array
from ...engines.store import Store
from ...parallel import Team
from ..snapshot import Records, Snapshot


def copied(snapshot: Snapshot, parents: Array, store: Store, team: Team) -> Snapshot:
    """Member k becomes parents[k], with its records and parameters."""
    first, mine = team.members.start, parents[team.members.start : team.members.stop]
    state = store.take(snapshot.state, np.where(np.isin(mine, team.members), mine - first, 0))
    if team.across.size > 1:
        for number, parts in _visitors(snapshot.state, parents, store, team).items():
            for index in np.flatnonzero(mine == number):
                store.write_saved(state, int(index), parts)
    records = Records(*(team.joined(each)[..., mine] for each in snapshot.records))
    return replace(snapshot, state=state, records=records, parameters=snapshot.parameters[:, parents])


def _visitors(state: Array, parents: Array, store: Store, team: Team) -> dict[int, list[Array]]:
    """The saved fields of the parents that this group needs from others, by number."""
    readings, groups = store.as_saved.values(), range(team.across.size)
    wanted = [{int(parents[k]) for k in team.members_of(group)} - set(team.members_of(group)) for group in groups]
    packed = {
        number: [unknown.to_common(read(state, index)) for unknown, read in readings]
        for index, number in enumerate(team.members)
        if any(number in numbers for numbers in wanted)
    }
    arrived = team.across.alltoall([{k: packed[k] for k in sorted(numbers & set(packed))} for numbers in wanted])
    return {
        number: [reading.unknown.from_common(part) for reading, part in zip(readings, parts, strict=True)]
        for parcel in arrived
        for number, parts in parcel.items()
    }
