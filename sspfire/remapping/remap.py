"""Move a Function to another mesh, with its integral and its range."""

import firedrake as fd
import numpy as np

from ..aliases import Array, Function, Space
from ..checks import warn_user
from ..mesh import internals
from ..mesh.cells import Cells
from ..mesh.elements import dg_degree, discontinuous_space, element_name, has_point_nodes, parts_of
from ..mesh.functions import FunctionUnknown
from ..parallel import anywhere, extent, gather, overall
from ..scheme.limiters.limiter import largest_factor
from ..scheme.storage import Storage
from .overlaps import Overlaps, overlaps_of

_ROUNDING = 1e-12  # as a fraction of the integral of the magnitude
_MUCH = 0.02  # likewise


def remap(f: Function, space: Space) -> Function:
    """Return f on another mesh, with the same integral and within the same range.

    Each new cell takes the mean of f over it. In DG1 it also takes the slopes that fit best, as far as the range
    allows. The meshes must be flat, and need not be nested. Their overlaps are found once for each pair.

    Where their coasts differ a little, the difference in the integral is spread over the values that lie strictly
    within the range. It warns if that moves over 2% of the integral, or if the range leaves no room.

    Example:
        coarse = sspfire.remap(fine, FunctionSpace(coarse_mesh, "DG", 0))

    Args:
        f: a Function in a Lagrange space, continuous or not. It may be a vector, or mixed.
        space: a DG0 or DG1 space with the parts and the shape of f's.
    """
    if not isinstance(f, fd.Function):
        raise TypeError(
            f"f must be a Function, not {type(f).__name__}. Interpolate an expression on its own mesh first."
        )
    if not isinstance(space, fd.functionspaceimpl.WithGeometry):
        raise TypeError(f"space must be a function space, such as FunctionSpace(mesh, 'DG', 0), not {space!r}.")
    shapes = [[part.value_shape for part in parts_of(each)] for each in (f.function_space(), space)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"The parts of f have the shapes {shapes[0]}, and those of space {shapes[1]}. Make them agree."
        )
    if None in map(dg_degree, parts_of(space)):
        raise ValueError(f"space is {element_name(space)}, but remap needs DG0 or DG1. For others, use interpolate.")
    if anywhere(space.comm, not np.isfinite(FunctionUnknown(f).get()).all()):
        raise ValueError("f holds NaN or infinity, so it has no integral. Give it finite values everywhere.")
    result = fd.Function(space, name=f.name())
    for given, part in zip(f.subfunctions, result.subfunctions, strict=True):
        part.rename(given.name())
        internals.set_data(part, _moved(given, part.function_space()).reshape(internals.data(part).shape))
    return result


def _moved(f: Function, space: Space) -> Array:
    """Return the new degrees of freedom of one part."""
    if space.mesh() is f.function_space().mesh() and space.ufl_element() == f.ufl_element():
        return internals.data(f)
    overlaps = overlaps_of(f.function_space().mesh(), space.mesh())
    source, target = overlaps.source, overlaps.target
    old, ranges = _in_cells(f, source)
    storage = Storage(space, target, target.count, lanes=1)
    new = storage.owned(state := storage.allocate(1), 0)
    for v, span in enumerate(ranges.T):
        new[:, v] = _projected(overlaps, _limited(old[:, v], span), storage.degree)
        integrals = [old[0, v], np.abs(old[0, v])] @ source.area[: source.owned]
        new[0, v] = _with_integral(target, new[0, v], span, *gather(source.comm, integrals).sum(axis=0))
        new[:, v] = _limited(new[:, v], span)
    return (
        np.clip(storage.nodes(state, 0), *ranges[..., None, None]).swapaxes(0, 1).take(storage.dof_places)
    )  # rounding


def _in_cells(f: Function, cells: Cells) -> tuple[Array, Array]:
    """Return f's means and any corners' offsets as [component, variable, owned cell], and its [low or high, variable].

    The range is that of its degrees of freedom, and of its corners where it is continuous, as a stepper has it.
    """
    space, known = f.function_space(), None
    if dg_degree(space) is None:
        if not has_point_nodes(space):
            raise ValueError(f"f is in {element_name(space)}, whose values have no plain range. Project it into DG1.")
        known = extent(cells.comm, internals.data(f).reshape(-1, space.block_size), 0)
        f = fd.Function(discontinuous_space(cells.mesh, 1, space.value_shape)).project(f)
    storage = Storage(f.function_space(), cells, cells.count, lanes=1)
    ranges = overall(gather(cells.comm, storage.write(state := storage.allocate(1), 0, internals.data(f).ravel())))
    return storage.owned(state, 0), np.array(known or ranges)


def _limited(values: Array, span: Array) -> Array:
    """Return values[component, cell] with the offsets scaled down, so that every corner lies within the span."""
    if len(values) == 1:
        return values
    return np.vstack([values[0], values[1:] * largest_factor(values[1:], span[:, None] - values[0])])


def _projected(overlaps: Overlaps, old: Array, degree: int) -> Array:
    """Return the L2 projection of old[component, source cell], from the covered part of each target cell."""
    target, given = overlaps.target, overlaps.fetch(old.T)
    means = overlaps.of_means @ given[:, 0]
    if len(old) == 1 and not degree:
        return means[None]

    def moments(corners: Array) -> Array:
        """Return the integrals [target corner, cell] of a DG1 function against the target's basis."""
        whole = np.broadcast_to(corners, (len(given), overlaps.source.corners))
        return (overlaps.of_corners @ whole.ravel()).reshape(target.owned, target.corners).T

    of_offsets = moments(given[:, 1:] if len(old) > 1 else np.zeros(1))
    means += np.divide(of_offsets.sum(axis=0), overlaps.covered, out=np.zeros_like(means), where=overlaps.covered > 0)
    if not degree:
        return means[None]
    right = moments(given[:, :1]) + of_offsets - means * moments(np.ones(1))
    reference = target.reference
    weights = reference.weight * reference.basis @ target.jacobian[:, : target.owned]
    masses = np.einsum("pv,pw,pc->cvw", reference.basis, reference.basis, weights)
    offsets = np.linalg.solve(masses, right.T[..., None])[..., 0].T
    return np.vstack([means, offsets - (target.mass_shares[:, : target.owned] * offsets).sum(axis=0)])


def _with_integral(cells: Cells, means: Array, span: Array, integral: float, magnitude: float) -> Array:
    """Return the means, moved within the span until they have the integral."""
    low, high = span
    area = cells.area[: cells.owned]
    means = np.clip(means, low, high)  # Only rounding or a crooked cell's quadrature can put one outside.

    def total(values: Array) -> float:
        return float(gather(cells.comm, values @ area).sum())

    first = missing = integral - total(means)
    # Values at an end of the range stay there if they can, so that clean water stays clean.
    for spares_ends in (True, False) if high > low else ():
        room = high - means if missing > 0 else low - means
        if spares_ends:
            room *= 1 - np.abs(room) / (high - low)
        if capacity := total(room):
            means = means + min(missing / capacity, 1) * room
        if abs(missing := integral - total(means)) <= _ROUNDING * magnitude / 100:
            break
    if cells.comm.rank == 0 and abs(missing) > _ROUNDING * magnitude:
        warn_user(
            "The two meshes differ in area, and f's range leaves no room to make up for that. remap has kept the "
            f"range, and the integral has changed from {integral:.6g} to {integral - missing:.6g}."
        )
    elif cells.comm.rank == 0 and abs(first) > _MUCH * magnitude:
        warn_user(
            f"The two meshes cover different regions, which changes f's integral by {abs(first) / magnitude:.1%}. "
            "remap has spread that amount over the whole field. Check that the meshes have the same coasts."
        )
    return np.clip(means, low, high)
