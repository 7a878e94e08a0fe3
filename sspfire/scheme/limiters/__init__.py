"""Every limiter that users can name. For each degree, the first is the default."""

from .face import FaceLimiter
from .in_range.in_range import InRange, InRangeOnLines
from .limiter import Limiter
from .line.differentiable import Differentiable
from .line.koren import Koren
from .line.mp5 import MP5
from .neighbourhood import Neighbourhood
from .unlimited import UnlimitedDG0, UnlimitedDG1
from .vertex import Vertex
from .vertex_dg1 import VertexDG1

LIMITERS: list[Limiter] = [Neighbourhood(), FaceLimiter(), Vertex(), Differentiable(), Koren(), MP5()]
LIMITERS += [InRange(), InRangeOnLines(), UnlimitedDG0(), VertexDG1(), UnlimitedDG1()]
