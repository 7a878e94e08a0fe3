"""A mesh and its fields as UGRID has them, on the first rank, in an order that the geometry alone fixes."""

import itertools
import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from ..aliases import Array, Function, Mesh
from ..mesh import internals
from ..mesh.cells import Cells, check_mesh
from ..mesh.geography import crs_of, lonlat_of
from ..mesh.layers.columns import Columns

_TAKEN = r"time|mesh|crs|face_nodes|(node|face)(_(x|y|z|lon|lat))?|corner"


class Field(NamedTuple):
    """One scalar of a frame."""

    long_name: str  # the user's name, and which component it is
    location: str
    values: Array  # [place], or [layer, face]


class Ugrid:
    """A mesh as UGRID describes it.

    Methods are collective over the mesh, and only the first rank gets their results.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._layered = mesh if mesh.extruded else None
        mesh = internals.base_mesh(mesh) if mesh.extruded else mesh
        if mesh.topological_dimension != 2 or mesh.extruded:
            raise ValueError("NetCDF needs a two-dimensional mesh, or layers on one. For others, use ParaView.")
        check_mesh(mesh)
        self._mesh = mesh
        self._solids = Cells(self._layered) if self._layered else None
        self._columns = Columns(self._solids, "NetCDF") if self._solids else None
        self._cells = cells = self._columns.flat if self._columns else Cells(mesh)
        corners = np.concatenate(mesh.comm.gather(cells.points[..., : cells.owned]) or [cells.points], axis=-1)
        self._order = np.lexsort(sum(corners.swapaxes(0, 1)))
        self._corners = corners[..., self._order] + 0.0
        places = self._corners.T.reshape(-1, len(corners))
        nodes, self._first, faces = np.unique(places, axis=0, return_index=True, return_inverse=True)
        self._nodes, self._faces = nodes.T, faces.reshape(-1, cells.corners)

    def fields(self, functions: dict[str, Function]) -> dict[str, Field]:
        """Return the scalars of some Functions, by names that NetCDF takes.

        A continuous Function goes to the nodes, and any other to the cells' centres. So does one in layers.
        """
        found: dict[str, Field] = {}
        taken = ["layer"] if self._columns else []
        for title, function in functions.items():
            if function.function_space().mesh() not in (self._mesh, self._layered):
                raise ValueError(f"The field {title!r} lives on another mesh than q. Interpolate it there.")
            for suffix, location, values in self._scalars(function):
                name = next(each for each in _legal_names(title + suffix) if each not in {*found, *taken})
                # MDAL, through which QGIS reads a mesh, pairs the components of a vector by these words.
                is_component = function.ufl_shape == (2,)
                long_name = f"{title}, {suffix[1:]}-component" if is_component else title + suffix
                found[name] = Field(long_name, location, values)
        return found

    def define(
        self, dataset: Any, fields: dict[str, Field], start: np.datetime64 | None, known: Mapping[str, Any]
    ) -> None:
        """Define the file's variables, and write the mesh.

        `known` has further attributes for some fields, by long name.
        """
        dataset.setncatts({"Conventions": "CF-1.9 UGRID-1.0", "source": "sspfire"})
        sizes = {"time": None, "node": self._nodes.shape[1], "face": len(self._faces), "corner": self._faces.shape[1]}
        for name, size in (sizes | ({"layer": self._columns.layers} if self._columns else {})).items():
            dataset.createDimension(name, size)
        fixed: dict[str, Array] = {}

        def add(name: str, axes: tuple[str, ...], values: Any, **attributes: Any) -> None:
            dataset.createVariable(name, "f8" if values is None else values.dtype, axes).setncatts(attributes)
            fixed.update({} if values is None else {name: values})

        crs = crs_of(self._mesh)
        mapping = {"grid_mapping": "crs"} if crs else {}
        placed = {"node": self._nodes, "face": self._corners.mean(axis=1)}
        names = {}
        for location, points in placed.items():
            listed = [*self._coordinates(points)]
            names[location] = [f"{location}_{axis}" for axis, _, _ in listed]
            for name, (_, values, attributes) in zip(names[location], listed, strict=True):
                is_projected = attributes.get("standard_name", "").startswith("projection")
                add(name, (location,), values, **attributes, **(mapping if is_projected else {}))
        main = {f"{location}_coordinates": " ".join(each[:2]) for location, each in names.items()}
        topology = {"topology_dimension": np.int32(2), "face_node_connectivity": "face_nodes", "face_dimension": "face"}
        add("mesh", (), np.int32(0), cf_role="mesh_topology", **topology, **main)
        add(
            "face_nodes",
            ("face", "corner"),
            self._faces.astype(np.int32),
            cf_role="face_node_connectivity",
            start_index=np.int32(0),
        )
        if crs:
            add("crs", (), np.int32(0), **crs.to_cf(), wkt=crs.to_wkt())  # MDAL does not read CF's crs_wkt
        add("time", ("time",), None, **_clock(start))
        if self._columns:
            levels, attributes = _levels(self._columns)
            add("layer", ("layer",), levels, axis="Z", positive="up", units="1", **attributes)
        for name, (long_name, location, values) in fields.items():
            add(
                name,
                ("time", "layer", location) if values.ndim > 1 else ("time", location),
                None,
                long_name=long_name,
                mesh="mesh",
                location=location,
                coordinates=" ".join(names[location]),
                **mapping,
                **known.get(long_name, {}),
            )
        for name, values in fixed.items():
            dataset[name][...] = values

    def _coordinates(self, points: Array) -> Iterator[tuple[str, Array, dict[str, str]]]:
        """Yield each coordinate of some points, with its attributes. The two that UGRID is to use come first."""
        degrees = lonlat_of(self._mesh, self._corners, points)
        units = {"units": "m"} if crs_of(self._mesh) else {}
        own = [(axis, values, {"long_name": axis}) for axis, values in zip("xyz", points, strict=False)]
        if degrees is None or len(points) == 2:
            yield from (
                (a, values, {"standard_name": f"projection_{a}_coordinate", **units}) for a, values, _ in own[:2]
            )
            own = own[2:]
        if degrees is not None:
            yield "lon", degrees[0], {"standard_name": "longitude", "units": "degrees_east"}
            yield "lat", degrees[1], {"standard_name": "latitude", "units": "degrees_north"}
        yield from own

    def _scalars(self, function: Function) -> Iterator[tuple[str, str, Array]]:
        is_layered = function.function_space().mesh() is self._layered
        cells = self._solids if self._solids and is_layered else self._cells
        element = function.ufl_element()
        for index in np.ndindex(function.ufl_shape):
            mine = cells.corner_values(function[index]) if index else cells.nodal_values(function)
            if self._columns and is_layered:
                mine = mine[:, self._columns.cells[:, self._columns.of_flat]]
            parts = self._mesh.comm.gather(mine)
            values = np.concatenate(parts, axis=-1)[..., self._order] if parts else np.empty((1, 0))
            suffix = "".join(f"_{'xyz'[k] if max(function.ufl_shape) <= 3 else k}" for k in index)
            if element in fd.H1 and not is_layered:
                yield suffix, "node", values.T.ravel()[self._first if parts else []]
            else:
                yield (
                    suffix,
                    "face",
                    np.asarray(values[0] + sum(values[1:] - values[0]) / len(values) if len(values) > 1 else values[0]),
                )


def _levels(columns: Columns) -> tuple[Array, dict[str, str]]:
    """Return the coordinate of the layers, and its attributes."""
    numbers = np.arange(columns.layers, dtype=float)
    if columns.follows_terrain:
        return (numbers + 0.5) / columns.layers - 1, {
            "long_name": "height above the surface, as a share of water_depth"
        }
    return numbers, {"long_name": "layer, from the bottom up", "standard_name": "model_level_number"}


def _clock(start: np.datetime64 | None) -> dict[str, str]:
    """Return the attributes of the time. CF and MDAL know no unit of time without an origin, so it always has one."""
    since = "1970-01-01 00:00:00" if start is None else str(start).replace("T", " ").removesuffix(".000000")
    clock = {"long_name": "time", "axis": "T", "standard_name": "time", "units": f"seconds since {since}"}
    return clock | {"calendar": "proleptic_gregorian"} | ({"has_date": "false"} if start is None else {})


def _legal_names(title: str) -> Iterator[str]:
    """Yield names that NetCDF takes, the best first: in ASCII if the title begins so, and then in its own script."""
    decomposed = unicodedata.normalize("NFKD", title)
    in_ascii = re.sub(r"[\W_]+", "_", decomposed, flags=re.ASCII).strip("_")[:200]
    own = "".join(each if unicodedata.category(each)[0] in "LMN" else "_" for each in title)
    own = re.sub("_+", "_", unicodedata.normalize("NFC", own)).strip("_").encode()[:200].decode(errors="ignore")
    begins_in_ascii = next(filter(str.isalnum, decomposed), "a").isascii()
    names = [in_ascii, own] if begins_in_ascii else [own]
    names = [each if each[:1].isalpha() and not re.fullmatch(_TAKEN, each) else f"field_{each}" for each in names]
    yield from names
    yield from (f"{names[-1]}_{number}" for number in itertools.count(2))
