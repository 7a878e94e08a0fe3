"""Small Gmsh files of the unit square, written here so that each trait can be switched on alone."""

import numpy as np

KINDS = {2: 1, 3: 2, 4: 3, 6: 9, 9: 20, 12: 39}  # Gmsh's number for an element with that many nodes
NAMES = '$PhysicalNames\n3\n1 1 "inlet"\n1 2 "côte est"\n2 7 "sea"\n$EndPhysicalNames\n'


def square(version="2.2", n=3, cells="triangles", periodic=False, z=lambda x, y: 0, stray=False, **options):
    """The side x = 0 is the group "inlet", and x = 1 is "côte est". `cells` may be "quadrilaterals", "mixed",
    "second order" or "none"."""
    step = 2 if cells == "second order" else 1
    width = step * n + 1
    number = 1 + stray + np.arange(width**2).reshape(width, width)
    points = [(9, 9, 0)] * stray + [(x, y, z(x, y)) for x in np.linspace(0, 1, width) for y in np.linspace(0, 1, width)]
    corner = number[::step, ::step]
    blocks = [(1, tag, [[corner[i, j], corner[i, j + 1]] for j in range(n)]) for tag, i in [(1, 0), (2, n)]]
    quads = [[corner[i, j], corner[i + 1, j], corner[i + 1, j + 1], corner[i, j + 1]] for i, j in np.ndindex(n, n)]
    whole = {"quadrilaterals": len(quads), "mixed": 2}.get(cells, 0)
    triangles = [part for a, b, c, d in quads[whole:] for part in ([a, b, c], [a, c, d])]
    if cells == "second order":
        triangles = [[a, b, c, (a + b) // 2, (b + c) // 2, (c + a) // 2] for a, b, c in triangles]
    blocks = blocks * (not periodic) + [(2, 7, part) for part in (quads[:whole], triangles) if part and cells != "none"]
    links = [np.transpose([number[-1], number[0]]), np.transpose([number[:, -1], number[:, 0]])] * periodic
    return written(points, blocks, version, NAMES, links, **options)


def written(points, blocks, version="2.2", names="", links=(), binary=False, parametric=False):
    """A block is (dimension, physical tag or tuple of them, elements), and nodes count from 1."""
    blocks = [(dimension, tags if isinstance(tags, tuple) else (tags,), rest) for dimension, tags, rest in blocks]
    points = [(*point, 0)[:3] for point in points]
    sections = (_format_41 if version == "4.1" else _format_22)(points, blocks, links, _Numbers(binary), parametric)
    header = f"$MeshFormat\n{version} {int(binary)} 8\n".encode() + b"\1\0\0\0\n" * binary + b"$EndMeshFormat\n"
    parts = [f"${name}\n".encode() + body + f"$End{name}\n".encode() for name, body in sections.items() if body]
    return header + names.encode() + b"".join(parts)


class _Numbers:
    def __init__(self, binary):
        self.binary, self.end = binary, b"\n" * binary

    def __call__(self, *runs):
        """One line, from pairs of a NumPy type and its numbers."""
        arrays = [np.array(values, dtype) for dtype, values in zip(runs[::2], runs[1::2], strict=True)]
        if self.binary:
            return b"".join(array.tobytes() for array in arrays)
        return " ".join(str(value) for array in arrays for value in array.tolist()).encode() + b"\n"


def _format_22(points, blocks, links, line, parametric):
    nodes = b""
    for k, point in enumerate(points, 1):
        nodes += line("i4", [k], "f8", point, *(("i4", [k % 3, 1], "f8", [0.5] * (k % 3)) * parametric))
    listed = [(tag, element) for _, tags, elements in blocks for element in elements for tag in tags]
    elements = b""
    for k, (tag, element) in enumerate(listed, 1):
        kind = KINDS[len(element)]
        elements += line("i4", [*([kind, 1, 2, k] if line.binary else [k, kind, 2]), tag, tag, *element])
    pairs = "".join(f"1 2 1\n{len(link)}\n" + "".join(f"{a} {b}\n" for a, b in link) for link in links)
    return {
        "Parametric" * parametric + "Nodes": f"{len(points)}\n".encode() + nodes + line.end,
        "Elements": f"{len(listed)}\n".encode() + elements + line.end,
        "Periodic": pairs and f"{len(links)}\n{pairs}".encode(),
    }


def _format_41(points, blocks, links, line, parametric):
    entities = line("u8", [0, *(sum(block[0] == dimension for block in blocks) for dimension in (1, 2)), 0])
    for entity, (_, tags, _) in sorted(enumerate(blocks, 1), key=lambda item: item[1][0]):
        entities += line("i4", [entity], "f8", [0] * 6, "u8", [len(tags)], "i4", tags, "u8", [0])
    nodes = line("u8", [1, len(points), 1, len(points)]) + line("i4", [2, 7, parametric], "u8", [len(points)])
    nodes += b"".join(line("u8", [k + 1]) for k in range(len(points)))
    nodes += b"".join(line("f8", [*point, *[0.5, 0.25] * parametric]) for point in points)
    count = sum(len(block[2]) for block in blocks)
    elements, numbers = line("u8", [len(blocks), count, 1, count]), iter(range(1, count + 1))
    for entity, (dimension, _, block) in enumerate(blocks, 1):
        elements += line("i4", [dimension, entity, KINDS[len(block[0])]], "u8", [len(block)])
        elements += b"".join(line("u8", [next(numbers), *element]) for element in block)
    periodic = line("u8", [len(links)])
    for link in links:
        periodic += line("i4", [1, 2, 1]) + line("u8", [0]) + line("u8", [len(link)])
        periodic += b"".join(line("u8", pair) for pair in link)
    sections = {"Entities": entities, "Nodes": nodes, "Elements": elements} | ({"Periodic": periodic} if links else {})
    return {name: body + line.end for name, body in sections.items()}
