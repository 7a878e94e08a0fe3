"""Solve -laplace(psi) + screening psi = q for one vertical mode, with psi constant on each wall."""

import numpy as np

from ..aliases import Array, Options, Petsc
from ..parallel import gather
from .fourier import FourierSolver
from .matrices import stiffness_matrix
from .poisson import PoissonSolver
from .unknowns import Unknowns

NOT_A_PERIODIC_GRID = (
    "SurfaceQG needs a periodic grid, since it inverts by FFT: evenly spaced vertices, like cells, and no walls. "
    "Use PeriodicRectangleMesh(nx, ny, width, height, quadrilateral=True), or on other meshes LayeredQG."
)


class Helmholtz:
    """The solver of one mode. Its solutions are zero on the outer walls, and `solve` gives the level to add to them."""

    def __init__(
        self, unknowns: Unknowns, screening: float, parameters: Options, prefix: str, is_root: bool = False
    ) -> None:
        """Prepare the solver. With `is_root` the operator is the Laplacian's square root, on a periodic grid."""
        self._unknowns = unknowns
        self._screening = screening
        comm = unknowns.comm
        is_free = ~unknowns.has_walls & (not screening)  # the pieces in which any constant could be added to psi
        self.free_pieces = np.flatnonzero(is_free)
        self._free_rows = [np.flatnonzero(unknowns.row_piece == piece) for piece in self.free_pieces]
        matrix = stiffness_matrix(unknowns.cells, unknowns.number, unknowns.rows, screening)
        self._fourier = self._fourier_solver(matrix)
        if is_root:
            if not (self._fourier and is_free.all()):
                raise ValueError(NOT_A_PERIODIC_GRID)
            self._fourier.transforms.take_root(unknowns.piece_area.item() / matrix.getSize()[0])
            parameters, prefix = {}, "root_of_laplacian_"  # PETSc's matrix is not the root, so no option may reach it.
        pinned = [rows[0] for rows in self._free_rows if comm.allgather(len(rows) > 0).index(True) == comm.rank]
        self.solver = PoissonSolver(matrix, self._fourier, np.array(pinned, dtype=int), parameters, prefix)
        self._integrals: Array | None = None

    def keep_integrals(self, integrals: Array) -> None:
        """Make later solves keep the stream function's integral over each connected piece of the mesh.

        They do so by choosing its value on that piece's outer wall.
        """
        unknowns = self._unknowns
        self._integrals = integrals
        # Raising the outer wall by 1 raises psi by 1 - lag.
        self._lag = np.empty(unknowns.rows)
        self.solver.solve(self._screening * unknowns.row_area[None], self._lag[None])
        gain = unknowns.piece_area - unknowns.integrals(self._lag[None])[0]
        self._inverse_gain = np.divide(1, gain, out=np.zeros_like(gain), where=unknowns.has_walls)

    def use_sweeps(self, width: int) -> None:
        if self._fourier:
            self._fourier.transforms.use_sweeps(width)

    def solve(self, right: Array, psi: Array) -> Array | float:
        """Solve for psi[member, row], and return the outer walls' levels [member, piece]. It may change `right`."""
        unknowns = self._unknowns
        for rows in [] if self.solver.ignores_mean else self._free_rows:
            area = unknowns.row_area[rows]
            totals = gather(unknowns.comm, [*right[:, rows].sum(axis=1), area.sum()]).sum(axis=0)
            right[:, rows] -= np.outer(totals[:-1] / totals[-1], area)
        self.solver.solve(right, psi)
        if self._integrals is None:
            return 0.0
        levels = (self._integrals - unknowns.integrals(psi)) * self._inverse_gain
        psi -= (levels if unknowns.piece_count == 1 else levels[:, unknowns.row_piece]) * self._lag
        return levels

    def _fourier_solver(self, matrix: Petsc) -> FourierSolver | None:
        unknowns, lattice = self._unknowns, self._unknowns.lattice
        if not lattice:
            return None
        index = np.concatenate([np.arange(unknowns.islands_here), unknowns.islands + lattice.index[unknowns.water]])
        row_sum = self._screening * unknowns.row_area[unknowns.islands_here :][:1].sum()
        fourier = FourierSolver(matrix, lattice, index, row_sum)
        return fourier if fourier.is_exact else None
