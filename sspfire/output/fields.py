"""What outputs write of an ensemble."""

from collections.abc import Iterable
from functools import partial

import firedrake as fd
import numpy as np

from ..aliases import Function
from ..mesh.functions import FunctionUnknown
from ..stepping.run import Run


class FieldList:
    """The first member, the statistics, chosen members and the user's further fields, each part by its name."""

    def __init__(self, output: str, members: Iterable[int], fields: Iterable[Function]) -> None:
        if not isinstance(members, Iterable):
            raise TypeError(f"members must list the members to write, such as range(4), not {members!r}.")
        self._output = output
        self._chosen = {f"_member_{number}": number for number in members}
        self._fields = [fields] if isinstance(fields, fd.Function) else list(fields)
        if not all(isinstance(field, fd.Function) for field in self._fields):
            raise TypeError("fields must be a list of Functions. Interpolate an expression into one.")

    def check(self, run: Run) -> None:
        if not isinstance(run.unknown, FunctionUnknown):
            raise TypeError(
                f"{self._output} needs an equation on a mesh. For an SDE, use History or a function of your own."
            )
        for number in self._chosen.values():
            run.team.checked_member(number)

    def collect(self, run: Run) -> dict[str, Function]:
        assert isinstance(run.unknown, FunctionUnknown)
        run.take_edit()
        members = run.members
        drawn = members.store.as_drawn
        arrays = {"": members.fetch(0, drawn)}
        if run.team.count > 1:
            mean = members.mean(drawn)
            arrays |= {"_mean": mean, "_std": np.sqrt(members.variance(drawn, mean))}
            arrays |= {"_min": members.reduce(np.minimum, drawn), "_max": members.reduce(np.maximum, drawn)}
        arrays |= {suffix: members.fetch(number, drawn) for suffix, number in self._chosen.items()}
        fields = {
            name + suffix: part
            for suffix, dofs in arrays.items()
            for name, part in zip(_part_names(run.unknown.q), drawn.unknown.wrap(dofs).subfunctions, strict=True)
        }
        for suffix, number in ({"": 0} | self._chosen).items():
            derived = run.engine.derived_fields(partial(members.fetch, number, members.store.as_q))
            fields |= {name + suffix: field for name, field in derived.items()}
        for field in self._fields:
            for name, part in zip(_part_names(field), field.subfunctions, strict=True):
                if name in fields:
                    raise ValueError(f"Two fields for {self._output} have the name {name!r}. Rename one of them.")
                fields[name] = part
        return fields


def _part_names(function: Function) -> list[str]:
    parts = function.subfunctions
    if len(parts) == 1:
        return [function.name()]
    # Firedrake calls the parts q[0], q[1], ... unless the user has renamed them.
    return [part.name().replace(f"[{index}]", f"_{index}") for index, part in enumerate(parts)]
