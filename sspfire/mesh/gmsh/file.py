"""Read a Gmsh file into arrays. meshio parses it, once its encoding and its sections have been put in order."""

import codecs
import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest.mock import patch

import meshio
import numpy as np
from meshio.gmsh import _gmsh22, _gmsh41  # meshio.read loses node numbers, and some of an entity's groups.

from ...aliases import Array
from .nodes import plain_nodes_22, plain_nodes_41, renumbered_22

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16", b"$\0M\0": "utf-16-le", b"\0$\0M": "utf-16-be",
}  # fmt: skip
# Gmsh's number for each kind, and how many nodes it has.
_INCOMPLETE = {
    ("triangle", 2): {20: 9, 22: 12, 24: 15, 52: 18, 53: 21, 54: 24, 55: 27, 56: 30},
    ("quad", 2): {39: 12, 40: 16, 41: 20, 57: 24, 58: 28, 59: 32, 60: 36, 61: 40},
    ("tetra", 3): {137: 16, 32: 22, 33: 28, 79: 34, 80: 40, 81: 46, 82: 52, 83: 58},
    ("hexahedron", 3): {99: 32, 100: 44, 101: 56, 102: 68, 103: 80, 104: 92, 105: 104},
}
_SAVE_AGAIN = "Save it again from Gmsh, in format 4.1 or 2.2."


@dataclass
class Elements:
    """Some of a file's cells or facets, all of one kind."""

    kind: str  # meshio's name, such as "triangle6"
    dimension: int
    nodes: Array
    tags: Array  # each element's physical group, or 0


@dataclass
class GmshFile:
    """What a file holds."""

    points: Array
    elements: list[Elements]
    periodic: Array  # pairs of a node and the node that it repeats
    names: dict[tuple[int, str], int]  # (dimension, physical name) -> tag


def parse(path: Path, scratch: Path) -> GmshFile:
    content = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    content = content.decode(encoding, "replace").encode() if encoding else content.removeprefix(codecs.BOM_UTF8)
    header = re.search(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)\s+([01])\s+([48])\s", content[:100_000])
    if not header:
        what = "empty" if not content.strip() else "cut short, or no Gmsh mesh: it has no $MeshFormat header"
        raise ValueError(f"it is {what}. Mesh a .geo file with `gmsh -2`, and convert other formats with meshio.")
    version = header[1].decode()
    is_text = header[2] == b"0"
    size = int(header[3])
    if version != "4.1" and not version.startswith("2"):
        raise ValueError(f"it has the Gmsh format {version}. {_SAVE_AGAIN}")
    if is_text:
        content = b"\n".join(filter(None, map(bytes.strip, content.splitlines()))) + b"\n"
    sections = _sections(content)
    is_new = version == "4.1"
    if is_parametric := "Nodes" not in sections and "ParametricNodes" in sections:
        sections["Nodes"] = sections["ParametricNodes"]
    for name in ("Nodes", "Elements"):
        _check_size(name, sections, is_new, is_text, size)
    try:
        if is_new:
            sections["Nodes"] = plain_nodes_41(sections["Nodes"], is_text, size)
        elif is_parametric:
            sections["Nodes"] = plain_nodes_22(sections["Nodes"], is_text)
        if is_text and not is_new:
            sections |= renumbered_22(sections)
        with warnings.catch_warnings(), _incomplete_cells():
            warnings.simplefilter("ignore")
            return _read(sections, scratch, is_new, is_text, size)
    except Exception as error:
        raise ValueError(f"it is damaged ({error!r}). {_SAVE_AGAIN}") from None


@contextmanager
def _incomplete_cells() -> Iterator[None]:
    """Teach meshio, for the time being, the cells that have no nodes inside them."""
    with ExitStack() as patches:
        for (shape, dimension), nodes in _INCOMPLETE.items():
            kinds = {number: f"{shape}{count}" for number, count in nodes.items()}
            sizes = {kinds[number]: count for number, count in nodes.items()}
            patches.enter_context(patch.dict(_gmsh22._gmsh_to_meshio_type, kinds))
            patches.enter_context(patch.dict(_gmsh22.num_nodes_per_cell, sizes))
            patches.enter_context(patch.dict(meshio._mesh.topological_dimension, dict.fromkeys(sizes, dimension)))
        yield


def _sections(content: bytes) -> dict[str, bytes]:
    sections = {}
    position = 0
    opening = re.compile(rb"\$(\w+)\r?\n")
    while start := opening.search(content, position):
        name = start[1].decode()
        end = content.find(b"$End" + start[1], start.end())
        if end < 0:
            raise ValueError(f"it is cut short: ${name} has no $End{name}. Copy it again, or save it again from Gmsh.")
        sections[name] = content[start.end() : end]
        position = end + len(name) + 4
    if b"$" in content[position:]:
        raise ValueError("it is cut short in the name of a section. Copy it again, or save it again from Gmsh.")
    if "PartitionedEntities" in sections:
        raise ValueError("it is partitioned. Save it from Gmsh in one piece: Firedrake divides it between ranks.")
    return sections


def _check_size(name: str, sections: dict[str, bytes], is_new: bool, is_text: bool, size: int) -> None:
    if name not in sections:
        raise ValueError(f"it has no ${name} section, so it is cut short or was never meshed. {_SAVE_AGAIN}")
    body = sections[name]
    try:
        if is_new and not is_text:
            claims = list(struct.unpack_from("4Q" if size == 8 else "4I", body))
        else:
            claims = [int(word) for word in body[:200].split(b"\n")[0].split()]
        count = claims[is_new]
    except (ValueError, IndexError, struct.error):
        raise ValueError(f"it is damaged: ${name} does not begin with its size. {_SAVE_AGAIN}") from None
    lines = body.count(b"\n") - 1
    expected = claims[0] + count * (2 if name == "Nodes" else 1) if is_new else count
    if not 0 <= max(claims[:2]) <= len(body) or (is_text and lines != expected):
        raise ValueError(
            f"its header claims {count} {name.lower()}, which does not fit the size of that section "
            f"({len(body)} bytes). The file is damaged. {_SAVE_AGAIN}"
        )
    if is_new and name == "Nodes" and claims[-1] > 100 * count + 10**7:
        raise ValueError(f"its header claims node numbers up to {claims[-1]}. Renumber the nodes in Gmsh.")


def _read(sections: dict[str, bytes], scratch: Path, is_new: bool, is_text: bool, size: int) -> GmshFile:
    def written(*names: str, opened: bool = False) -> Path:
        parts = [b"$%s\n%s$End%s\n" % (key.encode(), sections[key], key.encode()) for key in names if key in sections]
        (scratch / "part.msh").write_bytes(b"".join(parts).partition(b"\n")[2] if opened else b"".join(parts))
        return scratch / "part.msh"

    mesh = meshio.gmsh.read(written("MeshFormat", "Nodes", "Elements", "Periodic"))
    groups: tuple[dict[int, list[int]], ...] = ({}, {}, {}, {})
    if is_new and "Entities" in sections:
        with open(written("Entities", opened=True), "rb") as file:
            groups = _gmsh41._read_entities(file, is_text, size)[0]
    elements = []
    for number, block in enumerate(mesh.cells):
        if len(block.data) and is_new:
            tags = groups[block.dim].get(mesh.cell_data["gmsh:geometrical"][number][0]) or [0]
            elements += [Elements(block.type, block.dim, block.data, np.full(len(block), abs(tag))) for tag in tags]
        elif len(block.data):
            physical = mesh.cell_data.get("gmsh:physical")
            tags = np.abs(physical[number]) if physical else np.zeros(len(block.data), dtype=int)
            elements.append(Elements(block.type, block.dim, block.data, tags))
    if any(block.nodes.min() < 0 for block in elements):
        raise IndexError("an element uses a node that is not listed")

    periodic = np.vstack([np.empty((0, 2)), *(link[3] for link in mesh.gmsh_periodic or ())]).astype(int)
    if len(periodic):
        with open(written("Nodes", opened=True), "rb") as file:
            read = partial(_gmsh41._read_nodes, data_size=size) if is_new else _gmsh22._read_nodes
            numbers = read(file, is_text)[1] - (not is_new)
        periodic = periodic[np.isin(periodic, numbers).all(axis=1)]
        order = np.argsort(numbers)
        periodic = order[np.searchsorted(numbers, periodic, sorter=order)]
    return GmshFile(mesh.points, elements, periodic, _names(sections.get("PhysicalNames", b"")))


def _names(section: bytes) -> dict[tuple[int, str], int]:
    try:
        text = section.decode()
    except UnicodeDecodeError:
        text = section.decode("cp1252", "replace")
    found = re.findall(r'^\s*(\d)\s+(\d+)\s+"(.*)"\s*$', text, re.MULTILINE)
    return {(int(dimension), name): int(tag) for dimension, tag, name in found}
