"""Split an ocean model's ensemble into one source for each of its members."""

from typing import Any

import numpy as np

from ..notes import Notes
from ..variables.files import Files, matches
from ..water import FlowVariables


def member_sources(source: Any, members: str | None) -> list[Any]:
    """Return each member's source. `members` is the name of a dimension, "files", or None for a single current."""
    if members is None:
        return [source]
    listed = list(source) if isinstance(source, list | tuple) else None
    if members == "files":
        if len(sources := listed or [*matches(source)]) < 2:
            raise ValueError('members="files" needs a list with a source for each member, or a pattern of their files.')
        return sources
    if not (sources := along(source, members)):
        dimensions = ", ".join(
            dict.fromkeys(str(name) for each in Files(source, Notes()).opened for name in each.sizes)
        )
        raise ValueError(f'members names {members!r}, but the dimensions are {dimensions}. Name one, or give "files".')
    return sources


def along(source: Any, dimension: str) -> list[Any]:
    """Return a source for each index of a dimension, or nothing if the files lack that."""
    datasets = Files(source, Notes()).opened
    if len(counts := {each.sizes[dimension] for each in datasets if dimension in each.sizes}) > 1:
        raise ValueError(f"The files have different numbers of members along {dimension}. Leave out those that differ.")
    return [
        [each.isel({dimension: k}, missing_dims="ignore") for each in datasets] for k in range(max(counts, default=0))
    ]


def require_same_grid(first: FlowVariables, other: FlowVariables, number: int) -> None:
    ours, theirs = (each.grid.points(at_nodes=False) for each in (first, other))
    size = np.nanmax(np.abs(ours))
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=0, atol=2e-7 * size, equal_nan=True):
        raise ValueError(
            f"Member {number} lies on another grid than member 0. All members share one mesh, so leave it out, or "
            "interpolate it to the same grid first."
        )
