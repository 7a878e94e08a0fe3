"""The spectrum of a field on a grid."""

import firedrake as fd
import numpy as np
import scipy.fft

from ..aliases import Array, Function
from ..mesh import internals
from ..mesh.cells import Cells, check_mesh, is_surface
from ..mesh.elements import discontinuous_space
from ..mesh.points import periods
from ..parallel import anywhere, extent, gather

_NO_GRID = (
    "spectrum needs a grid: an interval or a rectangle with evenly spaced vertices. Move the field to one first, with "
    "sspfire.remap."
)


def spectrum(f: Function) -> tuple[Array, Array]:
    """Return the wavenumbers of a field on a grid, and the variance at each. The variances add up to the field's.

    A wavenumber is 2 pi over a wavelength, and stands for a ring as wide as the least one. The field is taken by its
    means over the grid's rectangles, and is mirrored at walls. The variances of a vector's components are added, so
    that of a velocity is twice its kinetic energy. The result is the same on every rank.

    Example:
        wavenumbers, variance = sspfire.spectrum(equation.velocity())

    Args:
        f: a scalar or vector Function on an interval or a rectangle, periodic or not, with evenly spaced vertices.
    """
    if not isinstance(f, fd.Function) or len(f.subfunctions) > 1:
        raise TypeError("f must be a scalar or vector Function. Interpolate an expression, or pass one part of q.")
    mesh = f.function_space().mesh()
    if is_surface(mesh) or mesh.extruded or mesh.topological_dimension > 2:
        raise ValueError(_NO_GRID)
    check_mesh(mesh)
    values, lengths = _on_grid(f, Cells(mesh))
    shifts = periods(mesh)
    is_periodic = (np.abs(shifts) > 1e-9 * lengths).any(axis=0)
    if len(shifts) != is_periodic.sum() or (np.abs(shifts) > 1e-9 * lengths).sum() > len(shifts):
        raise ValueError(_NO_GRID)
    along = []
    for axis, (count, length) in enumerate(zip(values.shape, lengths, strict=False)):
        values = (scipy.fft.fft if is_periodic[axis] else scipy.fft.dct)(values, axis=axis, norm="ortho")
        along.append(
            2 * np.pi * np.fft.fftfreq(count, length / count)
            if is_periodic[axis]
            else np.pi * np.arange(count) / length
        )
    least = (np.pi * (1 + is_periodic) / lengths).min()
    rings = np.rint(np.linalg.norm(np.meshgrid(*along, indexing="ij"), axis=0) / least).astype(int)
    variance = np.bincount(rings.ravel(), (np.abs(values) ** 2).sum(axis=-1).ravel() / rings.size)
    return least * np.arange(1, len(variance)), variance[1:]


def _on_grid(f: Function, cells: Cells) -> tuple[Array, Array]:
    """Return the means [x, y, component] over the grid's rectangles, and the lengths of its sides."""
    comm, points = cells.comm, cells.points[..., : cells.owned]
    low, high = extent(comm, points, (1, 2))
    counts = np.rint((high - low) / extent(comm, np.ptp(points, axis=1), 1)[1]).astype(int)
    steps = (points - low[:, None, None]) * (counts / (high - low))[:, None, None]
    if anywhere(
        comm, np.abs(steps - np.rint(steps * 2) / 2).max(initial=0) > 1e-8
    ):  # crossed squares have a centre too
        raise ValueError(_NO_GRID)
    place = np.ravel_multi_index(steps.mean(axis=1).astype(int), counts)
    space = discontinuous_space(cells.mesh, 0, f.ufl_shape)
    integrals = internals.data(fd.assemble(fd.inner(f, fd.TestFunction(space)) * fd.dx))
    integrals = integrals.reshape(cells.owned, space.block_size)[cells.from_cells(internals.cell_nodes(space)[:, 0])]
    rows = [np.bincount(place, each, counts.prod()) for each in (cells.area[: cells.owned], *integrals.T)]
    areas, *totals = gather(comm, rows).sum(axis=0)
    if np.abs(areas * (counts / (high - low)).prod() - 1).max() > 1e-7:
        raise ValueError(_NO_GRID)
    if not np.isfinite(totals).all():
        raise ValueError("f holds NaN or infinity, so it has no spectrum. Give it finite values everywhere.")
    return np.transpose(totals / areas).reshape(*counts, -1), high - low
