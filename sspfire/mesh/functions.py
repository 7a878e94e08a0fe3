"""A Firedrake Function as the unknown of an equation."""

import gc
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np

from ..aliases import Array, Comm, Function, Member
from ..arrays import same_bits
from ..labels.caption import Caption, set_label, units_of
from ..unknown import Unknown
from . import internals
from .elements import is_nodal, is_real, parts_of
from .transfer import CommonOrder, MeshKeys, node_points

DATE = "_sspfire_date"  # the attribute of a Function that a run has made
GROUND = "_sspfire_ground"  # the attribute that marks a Function as standing on ground that may be dry
_MOST_GARBAGE = 2**24
# By the memory behind a Function, which several steppers, equations and Functions may share.
_SHOWN: WeakKeyDictionary[object, Array] = WeakKeyDictionary()


class Ground(NamedTuple):
    """The ground beneath some shallow water, as maps need to know it."""

    depth: Function  # the depth of the water on this ground
    dry: float  # the greatest that counts as none
    film: float  # the greatest that holds no momentum
    bed: Callable[[], Array]  # its height, by the depth's degrees of freedom
    open_tags: list[int | None]  # the boundaries that are no walls. None stands for the whole boundary.


def check_function(q: Function) -> None:
    if not isinstance(q, fd.Function):
        raise TypeError(f"q must be a Firedrake Function that holds the initial data, not {type(q).__name__}.")
    if np.iscomplexobj(internals.data(q.subfunctions[0])):
        raise ValueError("This Firedrake is built for complex numbers, which have no bounds. Use a real build.")


def part_names(function: Function) -> list[str]:
    if len(parts := function.subfunctions) == 1:
        return [function.name()]
    # Firedrake calls the parts q[0], q[1], ... unless the user has renamed them.
    names = [part.name().replace(f"[{index}]", f"_{index}") for index, part in enumerate(parts)]
    return [name if names.count(name) == 1 else f"{name}_{index}" for index, name in enumerate(names)]


def own_parts(function: Function) -> list[Function]:
    """Return the parts of a mixed Function, or else the very Function, which keeps what has been noted on it."""
    return [*function.subfunctions] if len(function.subfunctions) > 1 else [function]


class FunctionUnknown(Unknown):
    """A q that is a Function."""

    _wrapped_bytes = 0  # what all unknowns have wrapped since garbage was last collected

    def __init__(self, q: Function) -> None:
        self.q = q
        self.space = q.function_space()
        self.mesh = q.subfunctions[0].function_space().mesh()
        self.comm = self.mesh.comm
        self.is_nodal = is_nodal(self.space)
        self._shapes = [internals.data(part).shape for part in q.subfunctions]
        ends = np.cumsum([0, *(np.prod(shape) for shape in self._shapes)]).tolist()
        self.parts = [slice(*pair) for pair in pairwise(ends)]
        self.shape = (ends[-1],)

    @property
    def part_sizes(self) -> dict[str, int]:
        sizes = (int(np.prod(part.ufl_shape)) for part in self.q.subfunctions)
        return dict(zip(part_names(self.q), sizes, strict=True))

    def get(self) -> Array:
        return self.flatten(self.q)

    def set(self, dofs: Array) -> None:
        self.fill(self.q, dofs)

    def show(self, dofs: Array) -> None:
        self.set(dofs)
        for part, where in zip(self.q.subfunctions, self.parts, strict=True):
            _SHOWN[internals.memory(part)] = dofs[where]

    def is_edited(self) -> bool:
        parts = self.q.subfunctions
        return not all(same_bits(internals.data(part).ravel(), _SHOWN[internals.memory(part)]) for part in parts)

    def flatten(self, function: Function) -> Array:
        parts = [internals.data(part).ravel() for part in function.subfunctions]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def fill(self, function: Function, dofs: Array) -> Function:
        for part, shape, where in zip(function.subfunctions, self._shapes, self.parts, strict=True):
            internals.set_data(part, dofs[where].reshape(shape))
        return function

    def wrap(self, dofs: Array) -> Function:
        FunctionUnknown._wrapped_bytes += dofs.nbytes
        function = self.fill(fd.Function(self.space, name=self.q.name()), dofs)
        for part, own in zip(function.subfunctions, self.q.subfunctions, strict=True) if len(self.parts) > 1 else ():
            part.rename(own.name())
        return function

    def unwrap(self, value: Member) -> Array:
        if not isinstance(value, fd.Function) or value.function_space() != self.space:
            raise ValueError(
                "A member must be a Function in the same space as q, on the same mesh. "
                "Make one with Function(q.function_space()).interpolate(...)."
            )
        return self.flatten(value)

    def place(self, dof: int) -> str:
        places = []
        for part, where in zip(self.q.subfunctions, self.parts, strict=True):
            space = part.function_space()
            if not is_real(space):
                cells, nodes = np.nonzero(internals.cell_nodes(space) == (dof - where.start) // space.block_size)
                points = node_points(space)
                places += [points[cells[0], nodes[0]]] if where.start <= dof < where.stop and len(cells) else []
        return "(" + ", ".join(f"{x:.6g}" for x in places[0]) + ")" if places else f"degree of freedom {dof}"

    def dated(self, member: Function, date: Callable[[], object]) -> Function:
        for each in (member, *member.subfunctions):
            setattr(each, DATE, date)
        return member

    def labelled(self, member: Function, caption: Caption) -> Function:
        for name, own, part in zip(part_names(self.q), own_parts(self.q), own_parts(member), strict=False):
            set_label(part, caption.label(name, units_of(own)))
        return member

    def free_garbage(self) -> None:
        if FunctionUnknown._wrapped_bytes > _MOST_GARBAGE:  # they refer to themselves, and Python cannot see their size
            FunctionUnknown._wrapped_bytes = 0
            gc.collect()
        if self.comm.size > 1:  # PETSc then keeps dropped objects until all ranks agree to free them
            fd.PETSc.garbage_cleanup(self.comm)

    def prepare_exit(self, world: Comm) -> None:
        if 1 < world.size == fd.COMM_WORLD.size:
            internals.pin_petsc_world()

    @cached_property
    def shares(self) -> Array:
        """The weight of each degree of freedom in a sum over ranks. Every rank holds those of a Real space."""
        shares = [1 / self.comm.size if is_real(part) else 1.0 for part in parts_of(self.space)]
        return np.repeat(shares, [where.stop - where.start for where in self.parts])

    @cached_property
    def mesh_description(self) -> str:
        return (MeshKeys(self.mesh, lowest_layer=True) if self.mesh.extruded else self.common.keys).describe()

    @cached_property
    def common(self) -> CommonOrder:
        return CommonOrder(self.space)

    def to_common(self, dofs: Array) -> Array:
        return self.common.pack(self.wrap(dofs))

    def from_common(self, common: Array) -> Array:
        return self.flatten(self.common.unpack(common))
