"""The field at which checkpoints sample a weak form. Stored files rely on this very one."""

import firedrake as fd
import numpy as np

from ..aliases import Array, Expr, Function, Space
from ..mesh.elements import has_point_nodes, is_nodal, is_real, parts_of, scalar_element
from ..mesh.functions import FunctionUnknown
from ..mesh.transfer import MeshKeys
from ..parallel import gather

FACTORISED = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def probe_field(space: Space) -> Function:
    """Return a field for fingerprints that is smooth, positive, and periodic on the mesh's bounding box."""
    mesh = parts_of(space)[0].mesh()
    probe = fd.Function(space)
    keys = MeshKeys(mesh, lowest_layer=True)
    box = zip(fd.SpatialCoordinate(mesh), keys.low, np.maximum(keys.high - keys.low, 1e-300), strict=True)
    angles = [(x - fd.Constant(low)) * fd.Constant(2 * np.pi / size) for x, low, size in box]
    for number, part in enumerate(probe.subfunctions):
        if is_real(part.function_space()):
            part.assign(0.5)
            continue
        phases = number + np.arange(np.prod(part.ufl_shape, dtype=int))
        values = [0.5 + sum(fd.sin(a + fd.Constant(p + k)) for k, a in enumerate(angles)) / 12 for p in phases]
        tensor = np.reshape(np.array(values, dtype=object), part.ufl_shape).tolist()
        _approximate(part, fd.as_tensor(tensor) if part.ufl_shape else tensor)
    return probe


def invariant_sums(unknown: FunctionUnknown, terms: Array) -> Array:
    """Return sums of the terms that do not depend on the ranks.

    A NaN is never compared. It stands where older files stored a sum that did depend on them.
    """
    shares = unknown.shares
    sums = gather(unknown.comm, [np.abs(terms) @ shares if unknown.is_nodal else np.nan, terms @ shares]).sum(axis=0)
    return sums if all(map(has_point_nodes, parts_of(unknown.space))) else np.r_[np.nan, np.nan, sums]


def _approximate(function: Function, expression: Expr) -> None:
    space = function.function_space()
    if isinstance(space.ufl_element(), fd.TensorElement) and space.ufl_element().symmetry():
        expression = fd.sym(expression)
    if is_nodal(space) or scalar_element(space).family() == "Quadrature":
        function.interpolate(expression)
    else:  # other elements may interpolate differently in a cell that is turned
        function.project(expression, solver_parameters=FACTORISED, form_compiler_parameters={"quadrature_degree": 20})
