"""Read a Gmsh file into arrays. meshio parses it, once its encoding and its sections have been put in order."""

import codecs
import re
import struct
import warnings
from dataclasses import dataclass
from pathlib import Path

import meshio
import numpy as np
from meshio.gmsh import _gmsh22, _gmsh41  # for what meshio.read loses: node numbers, and all of an entity's groups

from ..checks import Array

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16", b"$\0M\0": "utf-16-le", b"\0$\0M": "utf-16-be",
}  # fmt: skip
_SAVE_AGAIN = "Save it again from Gmsh, in format 4.1 or 2.2."


@dataclass
class Elements:
    kind: str  # meshio's name, such as "triangle6"
    dimension: int
    nodes: Array
    tags: Array  # each element's physical group, or 0


@dataclass
class GmshFile:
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
    version, is_text, size = header[1].decode(), header[2] == b"0", int(header[3])
    if version != "4.1" and not version.startswith("2"):
        raise ValueError(f"it has the Gmsh format {version}. {_SAVE_AGAIN}")
    if is_text:
        content = b"\n".join(filter(None, map(bytes.strip, content.splitlines()))) + b"\n"
    sections = _sections(content)
    for name in ("Nodes", "Elements"):
        _check_size(name, sections, version == "4.1", is_text, size)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _read(sections, scratch, version == "4.1", is_text, size)
    except Exception as error:
        raise ValueError(f"it is damaged, or has parametric nodes ({error!r}). {_SAVE_AGAIN}") from None


def _sections(content: bytes) -> dict[str, bytes]:
    sections, position, opening = {}, 0, re.compile(rb"\$(\w+)\r?\n")
    while start := opening.search(content, position):
        name, end = start[1].decode(), content.find(b"$End" + start[1], start.end())
        if end < 0:
            raise ValueError(f"it is cut short: ${name} has no $End{name}. Copy it again, or save it again from Gmsh.")
        sections[name], position = content[start.end() : end], end + len(name) + 4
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
        parts = [
            f"${name}\n".encode() + sections[name] + f"$End{name}\n".encode() for name in names if name in sections
        ]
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
            elements += [
                Elements(block.type, block.dim, block.data, np.full(len(block.data), abs(tag))) for tag in tags
            ]
        elif len(block.data):
            physical = mesh.cell_data.get("gmsh:physical")
            tags = np.abs(physical[number]) if physical else np.zeros(len(block.data), dtype=int)
            elements.append(Elements(block.type, block.dim, block.data, tags))
    if any(block.nodes.min() < 0 for block in elements):
        raise IndexError("an element uses a node that is not listed")

    periodic = np.concatenate(
        [np.empty((0, 2), dtype=int)] + [link[3].astype(int) for link in mesh.gmsh_periodic or ()]
    )
    if len(periodic):
        with open(written("Nodes", opened=True), "rb") as file:
            numbers = (
                _gmsh41._read_nodes(file, is_text, size)[1] if is_new else _gmsh22._read_nodes(file, is_text)[1] - 1
            )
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
