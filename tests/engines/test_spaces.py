"""A WeakForm on any space runs, is drawn and is restored, or is refused by name before its first step."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, inner
from frames import frames, read_frame
from mpi4py import MPI
from numpy.testing import assert_allclose
from problems import ROOT

import sspfire
from sspfire import Checkpoint, ParaView, StochasticStepper

WORLD = MPI.COMM_WORLD


def bent(mesh):
    """No quadrilateral stays a parallelogram."""
    mesh.coordinates.dat.data[:, 0] *= 1 + 0.4 * mesh.coordinates.dat.data_ro[:, -1]
    return mesh


def curved(comm):
    x, y = fd.SpatialCoordinate(mesh := fd.UnitSquareMesh(2, 2, comm=comm))
    moved = fd.as_vector([x + y * y / 5, y + x * x / 7])
    return fd.Mesh(fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(moved))


def sphere(comm):
    mesh = fd.UnitIcosahedralSphereMesh(0, comm=comm)
    mesh.init_cell_orientations(fd.SpatialCoordinate(mesh))
    return mesh


MESHES = {
    "intervals": lambda comm: fd.UnitIntervalMesh(4, comm=comm),
    "triangles": lambda comm: bent(fd.UnitSquareMesh(3, 2, comm=comm)),
    "quadrilaterals": lambda comm: bent(fd.UnitSquareMesh(3, 2, quadrilateral=True, comm=comm)),
    "tetrahedra": lambda comm: fd.UnitCubeMesh(1, 1, 1, comm=comm),
    "hexahedra": lambda comm: bent(fd.UnitCubeMesh(2, 2, 1, hexahedral=True, comm=comm)),
    "layers": lambda comm: bent(fd.ExtrudedMesh(fd.UnitIntervalMesh(3, comm=comm), 3)),
    "periodic layers": lambda comm: fd.ExtrudedMesh(fd.UnitIntervalMesh(3, comm=comm), 3, periodic=True),
    "prisms": lambda comm: fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2, comm=comm), 2),
    "a micrometre": lambda comm: fd.SquareMesh(2, 2, 1e-6, comm=comm),
    "a torus": lambda comm: fd.PeriodicUnitSquareMesh(3, 3, comm=comm),
    "curved": curved,
    "a sphere": sphere,
}
SPECIAL = {
    "iso": lambda mesh: fd.FunctionSpace(mesh, "CG", 1, variant="iso"),
    "Alfeld": lambda mesh: fd.FunctionSpace(mesh, "DG", 1, variant="alfeld"),
    "modal": lambda mesh: fd.FunctionSpace(mesh, "DG", 1, variant="integral"),
    "MINI": lambda mesh: fd.VectorFunctionSpace(
        mesh, fd.FiniteElement("CG", fd.triangle, 1) + fd.FiniteElement("B", fd.triangle, 3)
    ),
    "mixed": lambda mesh: fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "DG", 0),
    "with a number": lambda mesh: fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "R", 0),
    "symmetric": lambda mesh: fd.TensorFunctionSpace(mesh, "CG", 1, symmetry=True),
    "five": lambda mesh: fd.VectorFunctionSpace(mesh, "DG", 0, dim=5),
    "rank three": lambda mesh: fd.TensorFunctionSpace(mesh, "DG", 0, shape=(2, 1, 2)),
    "rows of RT": lambda mesh: fd.VectorFunctionSpace(mesh, "RT", 1),
    "columns": lambda mesh: fd.FunctionSpace(mesh, "CG", 1, vfamily="R", vdegree=0),
    "restricted": lambda mesh: fd.RestrictedFunctionSpace(fd.FunctionSpace(mesh, "CG", 2), boundary_set=[1]),
}
# With RARER, one for each way in which sspfire maps, samples, stores or draws an element.
COMMON = {
    "intervals": "Hermite 3",
    "triangles": "symmetric, five, N1curl 2, CR 1, R 0, modal, MINI, mixed",
    "quadrilaterals": "RTCF 1",
    "hexahedra": "DQ 1",
    "layers": "CG 2",
    "a micrometre": "DG 1",
    "curved": "CG 2",
    "a sphere": "RT 1",
}
RARER = {
    "triangles": "Regge 1, DG L2 1, iso, rank three, rows of RT, with a number",
    "quadrilaterals": "DPC 1",
    "layers": "columns",
    "periodic layers": "CG 1",
    "a micrometre": "RT 1",
    "a torus": "RT 1",
}
OTHERS = {
    "intervals": "GL 1, GLL 2",
    "triangles": "BDM 2, TDG 1, N2curl 1, RT 2, BDFM 2, DRT 1, KMV 2, HHJ 1, GLS 1, AWnc 2, AWc 3, HZ 3, BR 1, MTW 1, "
    "Hermite 3, Argyris 5, Bell 5, Morley 2, PS6 2, PS12 2, HCT 3, HCT-red 3, JM 1, AQ 2, CH 1, AS 2, GN 1, B 3, FB 2, "
    "Bernstein 2, Alfeld",
    "quadrilaterals": "Q 2, RTCE 2, S 2, BDMCF 1, SminusCurl 2, DQ L2 1",
    "tetrahedra": "N1curl 1, CG 2",
    "hexahedra": "Q 2",
    "layers": "RTCF 1, DG 0",
    "prisms": "CG 1",
    "a micrometre": "Hermite 3",
    "curved": "RT 1",
    "a sphere": "DG 1",
}
TABLES = [(COMMON, pytest.mark.slow), (RARER, pytest.mark.release), (OTHERS, pytest.mark.release)]


def cases(table):
    return [(mesh, name) for mesh, names in table.items() for name in names.split(", ")]


def space_of(mesh, name, comm=WORLD):
    family, _, degree = name.rpartition(" ")
    mesh = MESHES[mesh](comm)
    return SPECIAL[name](mesh) if name in SPECIAL else fd.FunctionSpace(mesh, family, int(degree))


def decay(space, members=2, **options):
    q = fd.Function(space, name="q")
    for part in q.subfunctions:
        part.dat.data[:] = 1 + np.random.default_rng(0).random(part.dat.data.shape)
    equation = sspfire.WeakForm(q, -inner(q, fd.TestFunction(space)) * dx)
    return StochasticStepper(equation, sspfire.SSP22(), 0.1, members=members, **options)


def moment(function):
    x = fd.SpatialCoordinate(function.subfunctions[0].function_space().mesh())
    return fd.assemble(inner(function, function) * (1 + x[0] + 2 * x[len(x) - 1]) * dx)


@pytest.mark.parametrize(
    ("mesh", "name"), [pytest.param(*case, marks=mark) for table, mark in TABLES for case in cases(table)]
)
def test_it_runs_is_drawn_and_is_restored(mesh, name, tmp_path):
    stepper, restored = decay(space_of(mesh, name)), decay(space_of(mesh, name))
    first = stepper.values()
    stepper.run(0.2, [ParaView(tmp_path / "run.pvd", every=2), Checkpoint(tmp_path / "run.h5", every=2)])
    assert_allclose(stepper.values(), first * 0.905**2, rtol=1e-11)
    before, after = map(read_frame, frames(tmp_path / "run.pvd")[1])
    assert max(abs(before[field]).max() for field in before if "_mean" in field) > 0
    for field in before.keys() - {"points"}:
        assert_allclose(after[field], before[field] * 0.905**2, atol=1e-11 * abs(before[field]).max())
    restored.restore(tmp_path / "run.h5")
    assert_allclose(restored.values(), stepper.values(), rtol=1e-11)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("table", [pytest.param(table, marks=mark) for table, mark in TABLES])
def test_a_restart_on_a_mesh_whose_cells_are_turned_otherwise(table, folder):
    for mesh, name in cases(table):
        if name == "AQ 2":  # Firedrake's space itself changes when a cell is turned, so that restart is refused
            continue
        print(mesh, name, flush=True)  # pytest shows it if the case fails
        stepper, restored = decay(space_of(mesh, name)), decay(space_of(mesh, name, MPI.COMM_SELF))
        stepper.run(0.1, [Checkpoint(folder / "run.h5")])
        restored.restore(folder / "run.h5")
        assert moment(restored.member(1)) == pytest.approx(moment(stepper.member(1)), rel=1e-9, abs=0)
        WORLD.barrier()


@pytest.mark.slow
def test_pictures_show_statistics_of_values_and_not_of_moments(tmp_path):
    space = space_of("triangles", "RT 1")
    stepper = decay(space)
    for k, value in enumerate([(1, -2), (3, 2)]):
        stepper.set_member(k, fd.Function(space).interpolate(fd.Constant(value)))
    stepper.run(0, [ParaView(tmp_path / "run.pvd")])
    frame = read_frame(frames(tmp_path / "run.pvd")[1][0])
    for name, value in {"q_mean": (2, 0), "q_std": (1, 2), "q_min": (1, -2), "q_max": (3, 2)}.items():
        assert_allclose(frame[name][..., :2] - value, 0, atol=1e-13)


def test_a_wide_vector_is_drawn_by_components(tmp_path):
    stepper = decay(space := space_of("triangles", "five"), members=1)
    stepper.set_member(0, fd.Function(space).assign(fd.Constant(range(5))))
    stepper.run(0, [ParaView(tmp_path / "run.pvd")])
    frame = read_frame(frames(tmp_path / "run.pvd")[1][0])
    assert [frame[f"q_{k}"].mean() for k in range(5)] == pytest.approx(range(5))


@pytest.mark.slow
def test_what_cannot_work_is_refused_before_the_first_step(tmp_path):
    with pytest.raises(ValueError, match="HDiv Trace.*no mass matrix"):
        decay(space_of("triangles", "HDivT 1"))
    with pytest.raises(ValueError, match="mesh that has cells"):
        decay(fd.FunctionSpace(fd.VertexOnlyMesh(fd.UnitSquareMesh(1, 1), [[0.1, 0.2]]), "DG", 0))
    for name, element in {"Quadrature 2": "Quadrature", "restricted": "Lagrange"}.items():
        stepper = decay(space_of("triangles", name))
        with pytest.raises(ValueError, match=f"checkpoint cannot hold a Function in {element}"):
            stepper.run(1, [Checkpoint(tmp_path / "run.h5", every=5)])
        assert (stepper.step, list(tmp_path.iterdir())) == (0, [])
    with pytest.warns(UserWarning, match="degrees of freedom"):
        decay(space_of("intervals", "Hermite 3"), bounds=(0, None))


@pytest.mark.slow
def test_other_layers_are_another_mesh(tmp_path):
    meshes = (fd.ExtrudedMesh(fd.UnitIntervalMesh(3), layers, 0.25) for layers in (2, 3))
    stepper, other = (decay(fd.FunctionSpace(mesh, "DG", 0)) for mesh in meshes)
    stepper.run(0.1, [Checkpoint(tmp_path / "run.h5")])
    with pytest.raises(ValueError, match="6 cells.*9 cells"):
        other.restore(tmp_path / "run.h5", changed=["equation"])


def smooth_decay(mesh, name):
    space = space_of(mesh, name)
    x, y = fd.SpatialCoordinate(space.mesh())
    stepper = decay(space)
    wave = fd.as_vector([fd.sin(3 * y + x), x * y]) if space.value_shape else fd.sin(3 * y + x)
    stepper.set_member(1, fd.Function(space).interpolate(wave))
    return stepper


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "mesh", "name"),
    [
        ("format_1_piola.h5", "quadrilaterals", "RTCF 1"),
        ("format_1_layers.h5", "layers", "CG 2"),
        ("format_2.h5", "quadrilaterals", "RTCF 1"),
    ],
)
def test_stored_files_open_whole(file, mesh, name):
    """Never write these files again. Each holds two steps of `smooth_decay`."""
    restored, expected = smooth_decay(mesh, name), smooth_decay(mesh, name)
    restored.restore(ROOT / "tests" / "checkpoints" / file)
    assert restored.step == 2
    assert_allclose(restored.values()[:, 1], 0.905**2 * expected.values()[:, 1], rtol=0, atol=1e-13)
