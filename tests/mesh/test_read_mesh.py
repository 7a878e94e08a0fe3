import codecs
import os
import subprocess
import sys
from itertools import permutations

import firedrake as fd
import numpy as np
import pytest
from gmsh_samples import square, written
from problems import ISLANDS, assert_bounded, field, final_values

import sspfire

pytestmark = pytest.mark.filterwarnings("error:The mesh")


@pytest.fixture(params=["2.2", "4.1"])
def version(request):
    return request.param


@pytest.fixture
def read(tmp_path):
    def read(content, name="sample.msh"):
        (tmp_path / name).write_bytes(content)
        return sspfire.read_mesh(tmp_path / name)

    return read


def assert_is_the_square(mesh, cells=18):
    x, _ = fd.SpatialCoordinate(mesh)
    assert mesh.num_cells() == cells
    assert mesh.boundary_tags == {"inlet": 1, "côte est": 2}
    integrals = [fd.assemble((1 + x) * measure) for measure in (fd.dx, fd.ds(1), fd.ds(2))]
    assert integrals == pytest.approx([1.5, 1, 2])


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("stray", [False, True], ids=["plain", "unused point"])
@pytest.mark.parametrize(("cells", "count"), [("triangles", 18), ("quadrilaterals", 9)])
def test_formats(read, version, binary, stray, cells, count):
    assert_is_the_square(read(square(version, cells=cells, binary=binary, stray=stray)), count)


@pytest.mark.parametrize("periodic", [False, True])
def test_a_node_number_for_which_no_table_would_fit(read, periodic):
    lines, huge, section = square(periodic=periodic).splitlines(), b"123456789012", b""
    for index, words in enumerate(map(bytes.split, lines)):
        section = words[0] if words[0].startswith(b"$") else section
        nodes = {
            b"$Nodes": range(len(words) == 4),
            b"$Elements": range(5, len(words)),
            b"$Periodic": range(2 * (len(words) == 2)),
        }
        lines[index] = b" ".join(
            huge if k in nodes.get(section, ()) and word == b"16" else word for k, word in enumerate(words)
        )
    mesh = read(b"\n".join(lines) + b"\n")
    assert (mesh.num_cells(), mesh.num_vertices()) == (18, 9 if periodic else 16)
    assert fd.assemble(fd.Constant(1.0) * fd.dx(mesh)) == pytest.approx(1)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("cp1252"),
        lambda text: text.replace("\n", "  \n\n").encode(),
        lambda text: text.rstrip().encode(),
    ],
    ids=["byte-order mark", "CRLF", "UTF-16", "UTF-16 unmarked", "cp1252", "blank lines", "no last newline"],
)
def test_text_as_editors_save_it(read, version, saved):
    assert_is_the_square(read(saved(square(version).decode())))


@pytest.mark.parametrize("binary", [False, True])
def test_parametric_nodes(read, version, binary):
    assert_is_the_square(read(square(version, binary=binary, parametric=True)))


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(("corners", "area"), [([(0, 0), (3, 0), (0, 3)], 4.5), ([(0, 0), (3, 0), (3, 3), (0, 3)], 9)])
def test_incomplete_cells_of_third_order(read, version, binary, corners, area):
    sides = zip(np.array(corners), np.roll(corners, -1, axis=0), strict=True)
    points = corners + [a + (b - a) * k / 3 for a, b in sides for k in (1, 2)]
    with pytest.warns(UserWarning, match="straight-sided"):
        mesh = read(written(points, [(2, 1, [range(1, len(points) + 1)])], version, binary=binary))
    assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(area)


TWO_SQUARES = [(0, 0), (1, 0), (1, 1), (0, 1), (2, 0), (2, 1), (1 + 1e-12, 0), (1, 1)]
LEFT, RIGHT, APART = [[1, 2, 3], [1, 3, 4]], [[2, 5, 6], [2, 6, 3]], [[7, 5, 6], [7, 6, 8]]


def test_a_cell_keeps_all_its_groups_even_when_refined(read, version):
    coarse = read(written(TWO_SQUARES, [(2, (1, 9), LEFT), (2, (9, 2, 3), RIGHT[:1]), (2, 9, RIGHT[1:])], version))
    for mesh in fd.MeshHierarchy(coarse, 1):
        assert [fd.assemble(1 * fd.dx(tag, domain=mesh)) for tag in (1, 2, 3, 9)] == pytest.approx([1, 0.5, 0.5, 2])


def test_doubled_nodes_are_merged(read, version):
    with pytest.warns(UserWarning, match=r"doubled nodes, as at \(1, 0.5\), which are merged"):
        mesh = read(written(TWO_SQUARES, [(1, 4, [[1, 2], [7, 5]]), (2, 1, LEFT), (2, 2, APART)], version))
    assert [fd.assemble(1 * measure(domain=mesh)) for measure in (fd.ds, fd.ds(4))] == pytest.approx([6, 2])


def test_doubled_nodes_in_a_group_stay_a_wall(read, version):
    with pytest.warns(UserWarning, match="thin wall"):
        mesh = read(written(TWO_SQUARES, [(1, 4, [[2, 3], [7, 8]]), (2, 1, LEFT), (2, 2, APART)], version))
    assert fd.assemble(1 * fd.ds(4, domain=mesh)) == pytest.approx(2)


def test_parts_whose_nodes_do_not_match_are_named(read):
    with pytest.warns(UserWarning, match=r"do not match where they touch, as at \(1, 0.5\)"):
        read(written([*TWO_SQUARES, (1, 0.4)], [(2, 1, LEFT), (2, 2, [[2, 5, 9], [9, 5, 6], [9, 6, 3]])]))


def with_groups(read):
    curves = {"inlet": [[4, 1]], "all": [[4, 1], [1, 2], [2, 5], [5, 6], [6, 3], [3, 4]], "gate": [[2, 3]]}
    curves |= {"west & south": [[4, 1], [1, 2]], "west/north": [[4, 1], [3, 4]], "partly": [[4, 1], [2, 3]]}
    names = "".join(f'1 {tag} "{name}"\n' for tag, name in enumerate(curves, 1))
    blocks = [(1, tag, edges) for tag, edges in enumerate(curves.values(), 1)] + [(2, 9, LEFT + RIGHT)]
    return read(written(TWO_SQUARES, blocks, names=f"$PhysicalNames\n{len(curves)}\n{names}$EndPhysicalNames\n"))


def filled(mesh, inflow):
    return final_values(sspfire.Transport(field(mesh, 0.0), fd.as_vector([1, 0]), inflow=inflow), 0.05, 400)[0]


def test_the_smaller_of_two_groups_wins_in_any_order(read):
    mesh = with_groups(read)
    for items in permutations({"inlet": 1, "west/north": 2, "all": 3, "on_boundary": 4}.items(), 2):
        assert filled(mesh, dict(items)) == pytest.approx(min(value for _, value in items))
    assert filled(mesh, {("west & south", "west/north"): 5}) == pytest.approx(5)
    for ambiguous in ({"west & south": 1, "west/north": 2}, {"inlet": 1, 1: 2}):
        with pytest.raises(ValueError, match="different values, but they overlap"):
            filled(mesh, ambiguous)


@pytest.mark.parametrize("refinements", [0, 1])
def test_a_curve_inside_the_mesh_is_no_boundary(read, refinements):
    mesh = fd.MeshHierarchy(with_groups(read), refinements)[-1]
    q = field(mesh, 0.0)
    for declare in (
        lambda: sspfire.Transport(q, fd.as_vector([1, 0]), inflow={"inlet": 1, "gate": 1}),
        lambda: sspfire.SALTEuler(q, circulation={3: 1.0}),
        lambda: sspfire.WeakForm(q, fd.TestFunction(q.function_space()) * fd.ds((1, 3))),
    ):
        with pytest.raises(ValueError, match="'gate' or 3, which lies inside the mesh"):
            declare()
    with pytest.warns(UserWarning, match="'partly', whose part inside the mesh"):
        assert filled(mesh, {"partly": 1}) == pytest.approx(1)


def test_names_follow_a_mesh_that_is_refined_moved_or_saved(read, tmp_path):
    mesh = read(square())
    with fd.CheckpointFile(str(tmp_path / "mesh.h5"), "w") as file:
        file.save_mesh(mesh)
    with fd.CheckpointFile(str(tmp_path / "mesh.h5"), "r") as file:
        loaded = file.load_mesh()
    for copy in (fd.MeshHierarchy(mesh, 2)[-1], fd.Mesh(mesh.coordinates.copy(deepcopy=True)), loaded):
        equation = sspfire.Transport(field(copy, 0.0), fd.as_vector([-1, 0]), inflow={"côte est": 1})
        assert final_values(equation, 0.01, 300)[0] == pytest.approx(1, abs=1e-3)


def test_an_upper_case_name(read):
    assert_is_the_square(read(square(), "My Bay.MSH"))


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"cells": "second order"}, "straight-sided"),
        ({"cells": "mixed"}, "cut into two triangles"),
        ({"z": lambda x, y: 5}, "z = 5, and that coordinate is dropped"),
    ],
)
def test_what_is_changed_is_said(read, version, options, note):
    with pytest.warns(UserWarning, match=note):
        assert_is_the_square(read(square(version, **options)))


def test_a_surface_keeps_its_z(read, version):
    with pytest.warns(UserWarning, match="surface in 3D"):
        mesh = read(square(version, z=lambda x, y: x))
    assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(np.sqrt(2))


@pytest.mark.parametrize("binary", [False, True])
def test_a_periodic_mesh_carries_a_tracer_round(read, version, binary):
    mesh = read(square(version, 8, binary=binary, periodic=True, stray=True))
    x, y = fd.SpatialCoordinate(mesh)
    q = field(mesh, fd.sin(2 * fd.pi * (x + y)), 1)
    values, _ = final_values(sspfire.Transport(q, fd.as_vector([1, -0.5])), 0.01, 100)
    assert np.corrcoef(values[:, 0], q.dat.data_ro)[0, 1] < -0.95  # half a wave on


def test_inflow_by_physical_name(read):
    q = field(read(square("4.1")), 0.0)
    values, report = final_values(sspfire.Transport(q, fd.as_vector([1, 0]), inflow={"inlet": 1}), 0.02, 400)
    assert values == pytest.approx(1)
    assert_bounded(report, mass=None)
    with pytest.raises(ValueError, match="'outlet'.*'inlet'"):
        sspfire.Transport(q, fd.as_vector([1, 0]), inflow={"outlet": 1})


@pytest.mark.parametrize("binary", [False, True])
def test_a_file_cut_short_anywhere(read, version, binary):
    content = square(version, binary=binary)
    for length in range(1, len(content) - 2, 23):
        with pytest.raises(ValueError, match="cut short"):
            read(content[:length])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (square(cells="none"), "Physical Surface"),
        (square("4.1", cells="none"), "Physical Surface"),
        (square().replace(b"$Nodes\n16", b"$Nodes\n999999999999"), "claims 999999999999 nodes"),
        (square(binary=True).replace(b"$Elements\n24", b"$Elements\n999999999999"), "claims 999999999999 elements"),
        (square("4.1").replace(b"1 16 1 16", b"1 999999999999 1 16"), "claims 999999999999 nodes"),
        (square("4.1").replace(b"1 16 1 16", b"1 16 1 999999999999"), "Renumber"),
        (square("4.1").replace(b"4.1 0 8", b"4 0 8"), "format 4"),
        (square().replace(b"\n2 0.0", b"\n2 nan"), "NaN"),
        (square().replace(b"\n2 0.0", b"\n2 zero"), "damaged"),
        (square(n=2, periodic=True), "under three cells"),
        (b"Point(1) = {0, 0, 0};\n", "gmsh -2"),
        (b"", "empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(ValueError, match=f"sample.msh cannot be read: .*{message}"):
        read(content)


def test_a_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere.msh"):
        sspfire.read_mesh(tmp_path / "nowhere.msh")


@pytest.mark.slow
def test_a_mesh_is_read_after_a_kernel_has_switched_subnormal_numbers_off():
    script = f"""
import firedrake as fd, sspfire
fd.assemble(fd.SpatialCoordinate(fd.UnitIntervalMesh(1))[0] * fd.dx)
sspfire.read_mesh({str(ISLANDS.with_name("river.msh"))!r})
"""
    environment = {name: value for name, value in os.environ.items() if name != "PYOP2_CFLAGS"}
    assert subprocess.run([sys.executable, "-c", script], env=environment).returncode == 0


def test_a_file_from_gmsh_gives_what_firedrake_reads():
    ours, theirs = sspfire.read_mesh(ISLANDS), fd.Mesh(str(ISLANDS))
    assert ours.boundary_tags == {"coast": 1, "west island": 2, "east island": 3, "south island": 4}
    for measure in (fd.dx, *(fd.ds(tag) for tag in (1, 2, 3, 4))):
        integrals = [fd.assemble((1 + fd.SpatialCoordinate(mesh)[0]) * measure) for mesh in (ours, theirs)]
        assert integrals[0] == pytest.approx(integrals[1], rel=1e-13)
