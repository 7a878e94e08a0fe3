"""The faces along which a levee runs."""

from collections.abc import Callable

import numpy as np

from ....aliases import Array, Expr, Shape
from ....fields.evaluator import Evaluator
from ....fields.sampled import SampledField
from ....mesh.shapes.overlay import covered, crossed_sides, off_the_mesh
from ....parallel import anywhere


def levee_on(evaluator: Evaluator, line: Shape, crest: Expr, name: str) -> tuple[Array, SampledField]:
    """Return the faces between the cells whose centres a line parts, and the height of its crest on them."""
    cells, faces = evaluator.cells, evaluator.faces
    is_crossed = np.zeros(faces.sign.shape)
    is_crossed[crossed_sides(cells, line)[1::-1]] = 1
    chosen = np.flatnonzero((np.maximum(*faces.sides(is_crossed)) > 0) & (faces.outer >= 0))
    if not anywhere(cells.comm, len(chosen)):
        if not anywhere(cells.comm, len(covered(cells, line)[0])):
            raise off_the_mesh(cells, line, name)
        raise ValueError(f"{name} passes between no two cells' centres. Make it longer, or move it into the mesh.")

    def sampler(expression: Expr) -> Callable[[], Array]:
        at_corners, ends = evaluator.corner_sampler(expression), cells.reference.face_corners
        return lambda: np.maximum(*faces.sides(at_corners()[ends].mean(axis=0)))[chosen]

    def place(k: int) -> str:
        return cells.place(*faces.cell_and_face(chosen[k]))

    return chosen, SampledField(evaluator, f"The crest of {name}", crest, sampler, place)
