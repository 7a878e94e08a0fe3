"""Boundary tags and their names, as the user gives them."""

import numbers
import warnings
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from ..aliases import Array, BoundaryKey, Comm, Expr, Mesh
from ..parallel import anywhere, gather
from . import internals

Group = tuple[BoundaryKey | None, Array, Expr]
# A name is kept as the title of a label, which PETSc hands on to refined, extruded and saved meshes.
_LABEL = "sspfire_name"
ENDS: dict[BoundaryKey, int] = {"bottom": -1, "top": -2}  # the tags that stand for the two ends of an extruded mesh


def keep_names(mesh: Mesh, names: dict[str, int]) -> None:
    mesh.boundary_tags = names
    for name, tag in names.items():
        internals.label_facets(mesh, f"{_LABEL}_{tag}_{name.encode().hex()}", tag)


def boundary_names(mesh: Mesh) -> dict[str, int]:
    labels = (label.split("_")[-2:] for label in internals.label_names(mesh) if label.startswith(_LABEL))
    return {bytes.fromhex(name).decode(): int(tag) for tag, name in labels} | getattr(mesh, "boundary_tags", {})


def ends_of(mesh: Mesh) -> dict[BoundaryKey, int]:
    return ENDS if mesh.extruded and not mesh.extruded_periodic else {}


def boundary_tag(mesh: Mesh, key: BoundaryKey, option: str) -> int:
    """Return the tag that `key` names, once it is known to lie on the boundary. `option` is where the user wrote it."""
    names = boundary_names(mesh)
    outside, inside = internals.facet_tags(mesh)
    ends = ends_of(mesh)
    if key in ends and key not in names:
        return ends[key]
    tag = names.get(key) if isinstance(key, str) else key
    if isinstance(tag, numbers.Integral) and tag in outside:
        if tag in inside and mesh.comm.rank == 0:
            warnings.warn(f"{option} names {key!r}, whose part inside the mesh is no boundary.", stacklevel=4)
        return int(tag)
    known = ", ".join(map(repr, [*outside, *(name for name in names if names[name] in outside), *ends]))
    cure = f"Its boundary tags are {known}." if known else "It has no tagged boundary."
    if isinstance(tag, numbers.Integral) and tag in inside:
        label = " or ".join(map(repr, [*(name for name in names if names[name] == tag), tag]))
        raise ValueError(f"{option} names {label}, which lies inside the mesh or on a periodic seam. {cure}")
    if isinstance(key, str) and not names:
        cure += " Names need a Gmsh file with physical names, loaded by sspfire.read_mesh."
    raise ValueError(f"{option} names the boundary {key!r}, which the mesh does not have. {cure}")


def largest_first(comm: Comm, groups: Sequence[Group], option: str) -> Iterator[tuple[int, Array]]:
    """Yield (index, faces) for each group (key, faces on this rank, value), so that smaller groups come last."""
    sizes = gather(comm, [faces.sum() for _, faces, _ in groups]).sum(axis=0)
    for i, j in combinations(range(len(groups)), 2):
        (key, faces, value), (other_key, other_faces, other_value) = groups[i], groups[j]
        is_tie = sizes[i] == sizes[j] and None not in (key, other_key) and repr(value) != repr(other_value)
        if is_tie and anywhere(comm, (faces & other_faces).any()):
            raise ValueError(
                f"{option} gives {key!r} and {other_key!r} different values, but they overlap and are of one size. "
                "Leave one out, or give the shared part a group of its own."
            )
    for index in np.lexsort([np.array([key is not None for key, _, _ in groups]), -sizes]):
        yield int(index), groups[index][1]
