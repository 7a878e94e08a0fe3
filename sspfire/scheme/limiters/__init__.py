"""Every limiter that users can name. For each degree, the first is the default."""

from .differentiable import Differentiable
from .face import Face
from .koren import Koren
from .limiter import Limiter
from .neighbourhood import Neighbourhood
from .unlimited import UnlimitedDG0, UnlimitedDG1
from .vertex import Vertex
from .vertex_dg1 import VertexDG1

LIMITERS: list[Limiter] = [
    Neighbourhood(),
    Face(),
    Vertex(),
    Differentiable(),
    Koren(),
    UnlimitedDG0(),
    VertexDG1(),
    UnlimitedDG1(),
]
