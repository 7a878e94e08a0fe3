"""What read_flow gives."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from ..aliases import Array, Expr, Function, Mesh
from ..checks import whole_number
from ..fields.series.series import Series
from ..labels.caption import Units, set_units
from ..labels.units import product
from ..mesh import internals
from ..mesh.elements import discontinuous_space
from ..mesh.geography import LONLAT, Crs, by_axis, crs_of, from_sphere, on_unit_sphere, require_latitudes, transformed
from ..mesh.layers.terrain import follows_terrain, on_flat_mesh
from ..mesh.surface.shape import Sphere
from ..mesh.tags import boundary_names, ends_of
from ..parallel import is_first_rank


class FlowDrift(NamedTuple):
    """All that carries a tracer in a Flow."""

    currents: Sequence[Expr]  # by member
    winds: Sequence[Expr] = ()  # none, one, or one for each member
    windage: Expr = 0
    is_backward: bool = False  # whether time runs backward, so that the wind draws clean water from the coast


class Flow:
    """Another model's current on a mesh, which Transport takes in place of a velocity. print() says what was found.

    Attributes:
        mesh: the wet cells, with the boundaries "coast" and "sea". In layers its third coordinate runs from -1 at the
            bed to 0 at the surface.
        flat_mesh: the mesh under the layers, or without layers the mesh itself.
        velocity: the current as a Series, in m/s along the mesh's axes. Of an ensemble, it is that of member 0.
        wind: the whole wind as a UFL vector along those axes, or None.
        depth: a Series in m, or None for a layer.
        vertical_diffusivity: in layers, the file's own as a Series in m²/s, or None.
        dates: those of the records, or None.
        crs: the mesh's projection as a pyproj.CRS, or None.
    """

    def __init__(
        self, mesh: Mesh, velocity: Series, depth: Series | None, sphere: Sphere | None, summary: list[str], *,
        vertical_diffusivity: Series | None = None,
    ) -> None:  # fmt: skip
        self.mesh = mesh
        self.flat_mesh = internals.base_mesh(mesh) if mesh.extruded else mesh
        self.vertical_diffusivity = vertical_diffusivity
        self.velocity = velocity
        self.depth = depth
        self.dates: Array | None = velocity.times if velocity.times.dtype.kind == "M" else None
        self.crs: Crs | None = crs_of(mesh)
        self.wind: Expr | None = None
        self._sphere = sphere
        self._drift = FlowDrift([velocity])
        self._summary = "\n  ".join(summary)

    def __str__(self) -> str:
        return self._summary if is_first_rank(self.mesh.comm) else ""

    def xy(self, lon: ArrayLike, lat: ArrayLike) -> tuple[Any, ...]:
        """Return the mesh's coordinates (x, y) of a point, or an array for each.

        Either result may be given wherever points are wanted.

        Args:
            lon: degrees east.
            lat: degrees north.
        """
        require_latitudes(lat)
        if self._sphere:
            return by_axis((self._sphere.radius * on_unit_sphere(lon, lat).T + self._sphere.centre).T)
        return by_axis(transformed(LONLAT, self._known_crs(), lon, lat))

    def lonlat(self, x: ArrayLike, y: ArrayLike, z: ArrayLike | None = None) -> tuple[Any, ...]:
        """Return the longitude and the latitude of a point, or arrays of them.

        Args:
            x: the mesh's first coordinate.
            y: its second.
            z: on a sphere, its third.
        """
        if self._sphere:
            if z is None:
                raise ValueError("A point on a sphere has three coordinates. Give z too.")
            return by_axis(from_sphere((np.array(np.broadcast_arrays(x, y, z)).T - self._sphere.centre).T))
        return by_axis(transformed(self._known_crs(), LONLAT, x, y))

    def tracer(self, *names: str, degree: int = 0, units: str | Sequence[str | None] | None = None) -> Function:
        """Return a Function of zeros on the mesh.

        Args:
            names: its name, or several for the parts of a mixed space.
            degree: 0 or 1, for DG0 or DG1.
            units: those of its values for files and maps, such as "kg m-2" at the surface or "kg m-3" in a depth of
                water. For several tracers it may be a list.
        """
        if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise ValueError(f'A tracer needs a name of its own, as in tracer("oil"), not {names!r}.')
        if whole_number("degree", degree, 0) > 1:
            raise ValueError(f"degree must be 0 or 1, not {degree}.")
        space = discontinuous_space(self.mesh, degree)
        names = names or ("q",)
        listed: list[Any] = list(units) if isinstance(units, list | tuple) else [units] * len(names)
        if len(listed) != len(names) or not all(isinstance(each, str | None) for each in listed):
            raise ValueError(f'units must be text such as "kg m-2", or a list with one for each tracer, not {units!r}.')
        is_mixed = len(names) > 1
        q = fd.Function(fd.MixedFunctionSpace([space] * len(names)), name="q") if is_mixed else fd.Function(space)
        for part, name, own in zip(q.subfunctions if is_mixed else [q], names, listed, strict=True):
            part.rename(name)
            set_units(part, Units(own, product(own, m=int(self.depth is not None))))
        return q

    def surface(self, f: Function) -> Function:
        """Return the top layer of a field, on the flat mesh.

        Args:
            f: a Function on the flow's mesh.
        """
        return self._on_flat_mesh(f, "surface")

    def bottom(self, f: Function) -> Function:
        """Return the bottom layer of a field, on the flat mesh.

        Args:
            f: a Function on the flow's mesh.
        """
        return self._on_flat_mesh(f, "bottom")

    def depth_mean(self, f: Function) -> Function:
        """Return the mean of a field over the depth, on the flat mesh.

        Args:
            f: a Function on the flow's mesh.
        """
        return self._on_flat_mesh(f, "mean")

    def _on_flat_mesh(self, f: Function, place: str) -> Function:
        if not follows_terrain(self.mesh):
            raise ValueError("This flow has no layers, so its fields are flat already. Use read_flow(..., layers=10).")
        if not isinstance(f, fd.Function) or len(f.subfunctions) > 1 or f.function_space().mesh() is not self.mesh:
            raise ValueError("f must be one Function on the flow's mesh, such as stepper.mean(), or its .sub(0).")
        return on_flat_mesh(f, place)

    def _known_crs(self) -> Crs:
        if not self.crs:
            raise ValueError("The file does not say where on the Earth it lies. Give read_flow its projection as crs=.")
        return self.crs


def drift_of(flow: Flow) -> FlowDrift:
    return flow._drift  # noqa: SLF001


def with_drift(flow: Flow, drift: FlowDrift) -> Flow:
    """Return a copy of a flow in which other things carry the tracers."""
    changed = copy.copy(flow)
    changed.velocity, changed.wind = drift.currents[0], next(iter(drift.winds), None)
    changed._drift = drift  # noqa: SLF001
    return changed


class TransportDefaults(NamedTuple):
    """The arguments of Transport that a Flow has defaults for."""

    velocity: Any
    weight: Any
    walls: Any
    inflow: Any
    divergence: str | None

    def completed(self, q: Function) -> "TransportDefaults":
        if not isinstance(flow := self.velocity, Flow):
            return self._replace(divergence="keep" if self.divergence is None else self.divergence)
        if isinstance(q, fd.Function) and q.subfunctions[0].function_space().mesh() is not flow.mesh:
            raise ValueError("q lives on another mesh than the flow. Use flow.tracer(name), or read_flow(..., mesh=).")
        names = boundary_names(flow.mesh)
        inflows = self.inflow if isinstance(self.inflow, list | tuple) else [self.inflow]
        given = [key for each in inflows if isinstance(each, dict) for key in each]
        walls = ["coast"] * ("coast" in names and "coast" not in given)
        is_all_wall = isinstance(self.walls, str) and self.walls == "on_boundary"
        usual = TransportDefaults(
            flow.velocity, flow.depth, walls, None if is_all_wall else 0, "keep" if flow.depth is None else "remove"
        )
        chosen = TransportDefaults(
            flow.velocity, *(a if a is not None else b for a, b in zip(self[1:], usual[1:], strict=True))
        )
        if is_all_wall or not flow.mesh.extruded:
            return chosen
        listed = [chosen.walls] if isinstance(chosen.walls, str | int) else chosen.walls
        return chosen._replace(walls=[*dict.fromkeys([*listed, *ends_of(flow.mesh)])])
