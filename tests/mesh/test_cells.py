"""Cells, faces and stencils are described alike in one, two and three dimensions."""

import firedrake as fd
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sspfire.arrays import mix
from sspfire.mesh import internals
from sspfire.mesh.cells import Cells, outward_normals
from sspfire.mesh.faces import Faces
from sspfire.mesh.reference import reference
from sspfire.scheme.limiters.limiter import differences
from sspfire.scheme.stencil import Stencil

MESHES = {
    "interval": lambda: fd.UnitIntervalMesh(5),
    "triangle": lambda: fd.UnitSquareMesh(4, 3),
    "quadrilateral": lambda: fd.UnitSquareMesh(4, 3, quadrilateral=True),
    "tetrahedron": lambda: fd.UnitCubeMesh(3, 2, 3),
    "hexahedron": lambda: fd.UnitCubeMesh(3, 3, 4, hexahedral=True),
}


def crooked(shape):
    """A mesh whose cells all differ, but whose faces are flat, since a projective map keeps planes."""
    mesh = MESHES[shape]()
    points = mesh.coordinates.dat.data
    points[:] = (points.T / (1 + points.reshape(len(points), -1) @ [0.3, 0.2, 0.4][: mesh.geometric_dimension])).T
    return mesh


@pytest.mark.parametrize("shape", MESHES)
def test_a_reference_cell_integrates_by_parts(shape):
    cell = reference(shape)
    normals = outward_normals(cell, cell.corners.T[..., None])[..., 0]
    on_faces = np.eye(len(cell.corners))[cell.face_corners].mean(axis=0)  # each basis function's mean on each face
    assert_allclose(cell.weight * cell.gradients.sum(axis=0).T, normals @ on_faces, atol=1e-15)
    # A field with a unit flux through one face has a constant divergence.
    assert_allclose(cell.transport.sum(axis=0), on_faces - 1 / len(cell.corners), atol=1e-15)


@pytest.mark.parametrize(
    "shape", [pytest.param(k, marks=[] if k == "tetrahedron" else pytest.mark.slow) for k in MESHES]
)
def test_cells_and_faces_agree_with_firedrake(shape):
    mesh = crooked(shape)
    cells = Cells(mesh)
    faces, stencil = Faces(cells), Stencil(cells, np.zeros(cells.neighbour.shape, dtype=bool))
    space, x = fd.FunctionSpace(mesh, "DG", 0), fd.SpatialCoordinate(mesh)
    rows = cells.from_cells(internals.cell_nodes(space)[:, 0])
    slope = [1.0, -2.0, 3.0][: cells.dimension]
    volumes, masses = (
        fd.assemble(f * fd.TestFunction(space) * fd.dx(degree=4)).dat.data_ro[rows]
        for f in (1, fd.dot(fd.as_vector(slope), x))
    )
    assert_allclose(cells.volume, volumes, rtol=1e-12)
    assert faces.sizes[faces.boundary].sum() == pytest.approx(fd.assemble(1 * fd.ds(mesh)))
    assert faces.sizes[faces.outer >= 0].sum() == pytest.approx(fd.assemble(1 * fd.dS(mesh)))
    assert_allclose(faces.outward(faces.normals), cells.face_normals, atol=1e-15)
    assert (cells.face_normals * stencil.midpoints).sum(axis=0).min() > 0

    is_interior = cells.neighbour >= 0
    theirs = cells.vertices[cells.matching_corners, np.where(is_interior, cells.neighbour, np.arange(cells.count))]
    assert_array_equal(theirs, cells.vertices[cells.reference.face_corners])
    exact = np.tensordot(slope, stencil.midpoints, 1)
    is_inside = is_interior.all(axis=0)
    assert is_inside.any() and not faces.has_seams
    assert_allclose(
        mix(stencil.to_faces, differences(stencil, masses / volumes))[:, is_inside], exact[:, is_inside], atol=1e-10
    )
    assert_allclose((stencil.face_weights * exact).sum(axis=0), 0, atol=1e-10)


@pytest.mark.slow
def test_a_periodic_box_has_seams_and_no_boundary():
    faces = Faces(Cells(fd.PeriodicUnitCubeMesh(3, 3, 3)))
    assert not len(faces.boundary) and faces.count == 2 * 6 * 27
    assert faces.sizes[faces.is_seam].sum() == pytest.approx(3)
