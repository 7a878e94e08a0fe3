"""Members as an observer sees them: at points, and place by place."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from ...aliases import Array
from ...unknown import Unknown

if TYPE_CHECKING:
    from ...mesh.cells import Cells


class ObservationOperator(NamedTuple):
    """The observation operator of some points."""

    count: int  # type: ignore[assignment]
    mine: Array  # the points that this rank reads
    read: Callable[[Array, int], Array]  # [point of mine, ..., member], from a state and its number of members
    is_dry: Callable[[float], Array] | None = None  # [point of mine], at a time


class Sites(NamedTuple):
    """This rank's cells or nodes. Component 0 is a site's value, and any others follow it."""

    places: Array  # [site, axis]
    weights: Callable[[float], Array]  # mass = weights(t) @ values
    fields: Array  # the scalar field that each belongs to, or -1 if it has no place
    parts: Array  # each site's variable, or its part of a weak form's space, which gives its bounds
    unknown: Unknown  # a scalar that has a degree of freedom for each site
    dofs: Array
    read: Callable[[Array, int], Array]  # [site, component, member], from a state and its number of members
    write: Callable[[Array, Array], None]  # into a state, from those
    periods: Array  # [period, axis]
    sphere: tuple[Array, float, float] | None = None  # the centre, the radius and the misfit, if the mesh lies on one
    # Gives the cells and each site's owned cell, if the sites are cells.
    cells: Callable[[], "tuple[Cells, Array] | None"] = lambda: None
    with_mass: Sequence[int] | None = ()  # the fields whose mass `weights` give, if not all; None if one has another
