"""Every use of Firedrake's and PyOP2's inner workings, which may change between their releases."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, reduce
from pathlib import Path

import finat
import firedrake as fd
import gem.interpreter
import numpy as np
import ufl
from petsc4py import PETSc

from ..aliases import Array, Comm, Element, Expr, Form, Function, Mesh, Numbers, Petsc, Space


@cache
def pin_petsc_world() -> None:
    """Keep a PETSc object alive on every rank.

    At exit, PETSc would otherwise wait for ever for a rank that alone has freed all its objects.
    """
    PETSc.Vec().create(fd.COMM_WORLD).incRef()
    PETSc.garbage_cleanup(fd.COMM_WORLD)


def owned_cells(mesh: Mesh) -> int:
    return int(mesh.cell_set.size)


def cell_nodes(space: Space) -> Array:
    """Return the nodes [owned cell, node], in the reference element's order. Extruded cells go column by column."""
    node_map = space.cell_node_map()
    nodes = np.asarray(node_map.values)
    if not (mesh := space.mesh()).extruded:
        return nodes
    column, layer = columns_and_layers(mesh)
    steps = layer[:, None]
    if node_map.offset_quotient is not None:  # periodic
        steps = (steps + node_map.offset_quotient) % (mesh.layers - 1) - node_map.offset_quotient % (mesh.layers - 1)
    return nodes[column] + steps * node_map.offset


def base_mesh(mesh: Mesh) -> Mesh:
    """Return the mesh from which one was extruded. Its cells are the columns, in the same order."""
    return mesh._base_mesh


def columns_and_layers(mesh: Mesh) -> tuple[Array, Array]:
    """Return the column and the layer of each owned cell. A mesh that is not extruded has one layer."""
    heights = np.ones(owned_cells(mesh), dtype=int)
    if mesh.extruded:
        heights *= np.diff(mesh.cell_set.layers_array)[: len(heights), 0] - 1
    column = np.repeat(np.arange(len(heights)), heights)
    return column, np.arange(len(column)) - (np.cumsum(heights) - heights)[column]


def is_mixed(space: Space) -> bool:
    return type(space.ufl_element()) is fd.MixedElement


def is_macro(space: Space) -> bool:
    """Return whether the element splits its cell."""
    return bool(space.finat_element.complex.is_macrocell())


def has_reference_basis(space: Space) -> bool:
    """Return whether the basis is polynomials that `basis_at` can tabulate, the same for every cell."""
    element = _scalar_basis(space)
    kinds = finat.fiat_elements.FiatElement, finat.cube.FlattenedDimensions, finat.DiscontinuousElement
    while isinstance(element, finat.DiscontinuousElement):
        element = element.element
    factors = element.factors if isinstance(element, finat.TensorProductElement) else [element]
    special = finat.physically_mapped.PhysicallyMappedElement | finat.HDivTrace
    return all(isinstance(each, kinds) and not isinstance(each, special) for each in factors) and not is_macro(space)


def is_restricted(space: Space) -> bool:
    return bool(getattr(space, "boundary_set", None))


def quadrature_rule(points: Array, weights: Array) -> object:
    """Return a rule for dx(scheme=...), from points of the reference cell."""
    rule = finat.quadrature.QuadratureRule(finat.point_set.PointSet(points), weights)
    rule.ufl_signature = repr(rule)
    return rule


def default_rule(mesh: Mesh, degree: int) -> tuple[Array, Array]:
    """Return the points [axis, point] and the weights of dx(degree=...), on the unit square or line.

    A triangle counts as a square whose upper side is a point.
    """
    rule = finat.quadrature.make_quadrature(finat.element_factory.as_fiat_cell(mesh.ufl_cell()), degree)
    points = np.array(rule.point_set.points).T
    weights = np.ravel(gem.interpreter.evaluate([rule.weight_expression])[0].arr)
    if mesh.ufl_cell().cellname == "triangle":
        return np.array([points[0] / (1 - points[1]), points[1]]), weights / (1 - points[1])
    return points, weights


def memory(function: Function) -> object:
    """Return the object that holds a Function's values."""
    return function.dat


def data(function: Function) -> Array:
    return function.dat.data_ro


def data_with_halos(function: Function) -> Array:
    return function.dat.data_ro_with_halos


def set_data(function: Function, values: Numbers) -> None:
    function.dat.data_wo[...] = values


def edit_count(function: Function) -> int:
    return int(function.dat.dat_version)


def basis_at(space: Space, points: Array) -> Array:
    """Return the basis on the reference cell, as [point, ..., basis function]."""
    tables = []
    axis = 0
    for factor in _factors(space):
        dimension = factor.get_reference_element().get_spatial_dimension()
        tables.append(factor.tabulate(0, points[:, axis : axis + dimension])[(0,) * dimension].T)
        axis += dimension
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(points), -1), tables)


def reference_nodes(space: Space) -> Array:
    """Return the coordinates [node, axis] of a Lagrange element's nodes."""
    nodes = [[next(iter(node.get_point_dict())) for node in factor.dual_basis()] for factor in _factors(space)]
    return np.array([sum(parts, ()) for parts in itertools.product(*nodes)])


def _factors(space: Space) -> list[Element]:
    """Return the FIAT elements whose product is the basis. FIAT takes two factors, and a hexahedron has three."""
    element = _scalar_basis(space)
    while isinstance(element, finat.DiscontinuousElement) and space.mesh().topological_dimension == 3:
        element = element.element
    factors = getattr(getattr(element, "product", element), "factors", ())
    return [each.fiat_equivalent for each in (factors if len(factors) > 2 else [element])]


def _scalar_basis(space: Space) -> Element:
    return getattr(space.finat_element, "base_element", space.finat_element)


def nearest_cells(mesh: Mesh, points: Array, ignored: Array) -> tuple[Array, Array, Array]:
    """Return each point's cell or -1, its reference coordinates, and its distance. `ignored` is [point, k]."""
    padded = np.vstack([points, np.zeros((1, points.shape[1]))])  # the search is compiled on the first call with points
    skipped = np.vstack([ignored, np.full((1, ignored.shape[1]), -1)]).astype(PETSc.IntType)
    cells, reference, distances = mesh.locate_cells_ref_coords_and_dists(padded, cells_ignore=skipped)
    return cells[:-1], reference[:-1, : mesh.topological_dimension], distances[:-1]


def facet_tags(mesh: Mesh) -> tuple[list[int], list[int]]:
    """Return the tags that some boundary facet has, and those that some interior facet has, on any rank."""
    plex = mesh.topology_dm
    mine = []

    def points(label: str, value: int) -> Array:
        return plex.getStratumIS(label, value).indices if plex.getStratumSize(label, value) else np.empty(0, dtype=int)

    boundary = points("exterior_facets", 1)
    first, end = plex.getHeightStratum(1)
    for tag in plex.getLabelIdIS("Face Sets").indices.tolist() if plex.hasLabel("Face Sets") else ():
        tagged = points("Face Sets", tag)  # refinement tags vertices too
        mine += [(tag, side) for side in np.unique(np.isin(tagged[(tagged >= first) & (tagged < end)], boundary))]
    found = sorted({pair for pairs in mesh.comm.allgather(mine) for pair in pairs})
    return [tag for tag, is_outside in found if is_outside], [tag for tag, is_outside in found if not is_outside]


def mesh_from_cells(comm: Comm, cells: Array, points: Array, edges: Array, tags: Array) -> Mesh:
    """Make a mesh from the first rank's cells[cell, corner] and its tagged boundary edges[edge, end].

    The corners go round each cell.
    """
    plex = fd.mesh.plex_from_cell_list(2, cells, points, comm)
    plex.createLabel("Face Sets")
    for ends, tag in zip(edges + len(cells), tags.tolist(), strict=True):
        plex.setLabelValue("Face Sets", plex.getJoin(ends.astype(PETSc.IntType))[0], tag)
    return fd.Mesh(plex, comm=comm)


def label_facets(mesh: Mesh, name: str, tag: int) -> None:
    plex = mesh.topology_dm
    plex.createLabel(name)
    if plex.getStratumSize("Face Sets", tag):
        plex.getLabel(name).setStratumIS(tag, plex.getStratumIS("Face Sets", tag))


def regroup_cells(mesh: Mesh, groups: dict[int, list[int]]) -> None:
    """Replace each of a new mesh's cell tags that is a key of `groups` by all the tags listed for it."""
    plex = mesh.topology_dm
    for old, tags in groups.items():
        if plex.getStratumSize("Cell Sets", old):
            cells = plex.getStratumIS("Cell Sets", old).indices.tolist()
            plex.clearLabelStratum("Cell Sets", old)
            for tag, cell in itertools.product(tags, cells):
                plex.setLabelValue("Cell Sets", cell, tag)


def suggest_orientations(mesh: Mesh, is_flipped: Array) -> None:
    """Set them for each owned cell, until the user calls init_cell_orientations, which Firedrake allows only once."""
    space = fd.FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", 0)
    orientations = fd.Function(space, name="cell_orientations", dtype=np.int32)
    orientations.dat.data[cell_nodes(space)[:, 0]] = is_flipped

    def replace(expr: Expr) -> None:
        del mesh._cell_orientations, mesh.init_cell_orientations
        mesh.init_cell_orientations(expr)

    mesh._cell_orientations = orientations.topological
    mesh.init_cell_orientations = replace


def saved_form(function: Function) -> Function:
    """Return what CheckpointFile would give back for a Function. For some elements that is a projection."""
    from firedrake import embedding

    space = function.function_space()
    element = embedding.get_embedding_element_for_checkpointing(space.ufl_element(), space.value_shape)
    for target in (fd.FunctionSpace(space.mesh(), element), space):
        if embedding.get_embedding_method_for_checkpointing(space.ufl_element()) == "project":
            function = fd.Function(target).project(function, solver_parameters={"ksp_rtol": 1e-16})
        else:
            function = fd.Function(target).interpolate(function)
    return function


@contextmanager
def indices_written_once(file: fd.CheckpointFile) -> Iterator[None]:
    """Put off writing a checkpoint's lists of indices until the end.

    Firedrake writes the whole list again with each Function, and HDF5 frees none of the old lists.
    """
    lists: dict[tuple[str, str], Array] = {}
    read, write = file.get_attr, file.set_attr

    def set_attr(path: str, key: str, value: Numbers) -> None:
        if key.endswith("_history_index"):
            lists[path, key] = value
        else:
            write(path, key, value)

    file.set_attr = set_attr
    file.get_attr = lambda path, key: lists[path, key] if (path, key) in lists else read(path, key)
    try:
        yield
    finally:
        del file.set_attr, file.get_attr
    for (path, key), indices in lists.items():
        write(path, key, indices)


def label_names(mesh: Mesh) -> list[str]:
    plex = mesh.topology_dm
    return [plex.getLabelName(index) for index in range(plex.getNumLabels())]


def repeated_assembly(form: Form, result: Function) -> Callable[[], Function]:
    """Return a callable that assembles `form` into `result`, without analysing the form again each time."""
    from firedrake.assemble import get_assembler

    assembler = get_assembler(form)
    return lambda: assembler.assemble(tensor=result)


def repeated_interpolation(expression: Expr, result: Function) -> Callable[[], Function]:
    """Return a callable that interpolates an expression into `result`, without analysing it each time."""
    from firedrake.interpolation import get_interpolator

    return get_interpolator(fd.interpolate(expression, result.function_space()))._get_callable(tensor=result)


def solve(ksp: Petsc, right: Function, result: Function) -> None:
    with right.dat.vec_ro as given, result.dat.vec_wo as solution:
        ksp.solve(given, solution)


def boundary_value(bc: fd.DirichletBC) -> Expr:
    """Return a DirichletBC's value as the user wrote it."""
    value = bc._original_arg
    return fd.as_vector(value) if isinstance(value, tuple | list) else value


def solver_inputs(solver: object) -> list[Expr]:
    """Return the integrands and boundary values of a variational solver, or of its `solve`.

    Anything else shows none.
    """
    solver = getattr(solver, "__self__", solver)
    if not isinstance(solver, fd.NonlinearVariationalSolver):
        return []
    problem = solver._problem
    values = [boundary_value(bc) for bc in problem.bcs if isinstance(bc, fd.DirichletBC)]
    forms = problem.F.components() if isinstance(problem.F, ufl.FormSum) else [problem.F]
    integrands = (each.integrand() for form in forms if isinstance(form, ufl.Form) for each in form.integrals())
    return [*integrands, *(value for value in values if isinstance(value, ufl.classes.Expr))]


def vtk_writer(series: Path, comm: Comm) -> fd.VTKFile:
    """Return a VTKFile that leaves the existing `series` as it is, and whose frames' names need no escaping."""
    writer = fd.VTKFile(str(series), comm=comm, mode="a")
    writer.vtu_basename = str(series.with_suffix("") / "step")
    return writer


def write_vtk_frame(writer: fd.VTKFile, number: int, fields: list[Function]) -> Path:
    writer.counter = itertools.count(number)
    return Path(writer._write_vtu(*fields))
