"""A Gmsh file's nodes as meshio can read them: without parametric coordinates, and without huge numbers."""

import struct

import numpy as np


def plain_nodes_22(body: bytes, is_text: bool) -> bytes:
    """Rewrite a $ParametricNodes section as $Nodes.

    Each node has its entity's dimension and tag, and on curves and faces its parameters.
    """
    count, _, rest = body.partition(b"\n")
    if is_text:
        return b"\n".join([count, *(b" ".join(line.split()[:4]) for line in rest.splitlines()), b""])
    nodes = []
    position = 0
    for _ in range(int(count)):
        (dimension,) = struct.unpack_from("i", rest, position + 28)
        nodes.append(rest[position : position + 28])
        position += 36 + 8 * (dimension % 3)
    return b"".join([count, b"\n", *nodes, b"\n"])


def renumbered_22(sections: dict[str, bytes]) -> dict[str, bytes]:
    """Return the sections of a text file with their nodes renumbered.

    Otherwise meshio would make a table as long as the greatest node number.
    """
    count, *nodes = (line.split(maxsplit=1) for line in sections["Nodes"].splitlines())
    new = {int(number): b"%d" % (index + 1) for index, (number, _) in enumerate(nodes)}
    if max(new, default=0) <= 100 * len(nodes) + 10**6:
        return {}

    def renumbered(line: bytes, first: int) -> bytes:
        words = line.split()
        return b" ".join([*words[:first], *(new.get(int(word), b"%d" % (len(nodes) + 1)) for word in words[first:])])

    heading, *elements = sections["Elements"].splitlines()
    links = sections.get("Periodic", b"0").splitlines()
    lines = {
        "Nodes": [*count, *(b"%d %s" % (index + 1, place) for index, (_, place) in enumerate(nodes))],
        "Elements": [heading, *(renumbered(line, 3 + int(line.split()[2])) for line in elements)],
        "Periodic": [renumbered(line, 0) if len(line.split()) == 2 else line for line in links],
    }
    return {name: b"\n".join([*each, b""]) for name, each in lines.items()}


def plain_nodes_41(body: bytes, is_text: bool, size: int) -> bytes:
    """Rewrite a $Nodes section without parameters, of which a point has as many as its entity has dimensions."""
    if is_text:
        lines = body.splitlines()
        position = 1
        for _ in range(int(lines[0].split()[0])):
            dimension, tag, is_parametric, count = map(int, lines[position].split())
            if is_parametric:
                lines[position] = b"%d %d 0 %d" % (dimension, tag, count)
                rows = slice(position + 1 + count, position + 1 + 2 * count)
                lines[rows] = [b" ".join(line.split()[:3]) for line in lines[rows]]
            position += 1 + 2 * count
        return b"\n".join([*lines, b""])
    number = "Q" if size == 8 else "I"
    parts = [body[: 4 * size]]
    position = 4 * size
    for _ in range(struct.unpack_from(number, body)[0]):
        dimension, tag, is_parametric, count = struct.unpack_from(f"=3i{number}", body, position)
        start = position + 12 + size * (1 + count)
        width = 3 + dimension * bool(is_parametric)
        points = np.frombuffer(body, float, count * width, start).reshape(count, width)
        parts += [struct.pack("3i", dimension, tag, 0), body[position + 12 : start], points[:, :3].tobytes()]
        position = start + points.nbytes
    return b"".join([*parts, body[position:]])
