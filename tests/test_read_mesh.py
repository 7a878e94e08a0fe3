import codecs

import firedrake as fd
import numpy as np
import pytest
from gmsh_samples import square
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


def test_a_file_from_gmsh_gives_what_firedrake_reads():
    ours, theirs = sspfire.read_mesh(ISLANDS), fd.Mesh(str(ISLANDS))
    assert ours.boundary_tags == {"coast": 1, "west island": 2, "east island": 3, "south island": 4}
    for measure in (fd.dx, *(fd.ds(tag) for tag in (1, 2, 3, 4))):
        integrals = [fd.assemble((1 + fd.SpatialCoordinate(mesh)[0]) * measure) for mesh in (ours, theirs)]
        assert integrals[0] == pytest.approx(integrals[1], rel=1e-13)
