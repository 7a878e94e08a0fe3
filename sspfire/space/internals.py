"""Every use of Firedrake's and PyOP2's inner workings, which may change between their releases."""

import itertools
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from ..checks import Array


def owned_cells(mesh: Any) -> int:
    return int(mesh.cell_set.size)


def cell_nodes(space: Any) -> Array:
    """[owned cell, node], in the reference element's order."""
    return np.asarray(space.cell_node_map().values)


def data(function: Any) -> Array:
    return function.dat.data_ro


def data_with_halos(function: Any) -> Array:
    return function.dat.data_ro_with_halos


def set_data(function: Any, values: Any) -> None:
    function.dat.data_wo[...] = values


def edit_count(function: Any) -> int:
    return int(function.dat.dat_version)


def basis_at(space: Any, points: Array) -> Array:
    """[point, basis function] on the reference cell."""
    return space.finat_element.fiat_equivalent.tabulate(0, points)[(0,) * points.shape[1]].T


def boundary_facets(mesh: Any) -> int:
    return int(mesh.exterior_facets.set.size)


def boundary_tags(mesh: Any) -> list[int]:
    return sorted({int(tag) for tags in mesh.comm.allgather(mesh.exterior_facets.unique_markers) for tag in tags})


def repeated_assembly(form: Any, result: Any) -> Any:
    """A callable that assembles `form` into `result`, without analysing the form again each time."""
    from firedrake.assemble import get_assembler

    assembler = get_assembler(form)
    return lambda: assembler.assemble(tensor=result)


def repeated_interpolation(expression: Any, result: Any) -> Any:
    """As `repeated_assembly`, for interpolation."""
    from firedrake.interpolation import get_interpolator

    return get_interpolator(fd.interpolate(expression, result.function_space()))._get_callable(tensor=result)


def vtk_writer(series: Path, comm: Any) -> Any:
    """A VTKFile that leaves the existing `series` as it is, and whose frames have names that need no escaping."""
    writer = fd.VTKFile(str(series), comm=comm, mode="a")
    writer.vtu_basename = str(series.with_suffix("") / "step")
    return writer


def write_vtk_frame(writer: Any, number: int, fields: list[Any]) -> Path:
    writer.counter = itertools.count(number)
    return Path(writer._write_vtu(*fields))
