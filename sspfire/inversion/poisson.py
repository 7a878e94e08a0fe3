"""The PETSc solver of the stream function's linear system, for many right-hand sides at once."""

import math
from collections.abc import Callable

import numpy as np
import petsctools
from petsc4py import PETSc

from ..aliases import Array, Options, Petsc
from ..host import machine_memory
from ..parallel import gather
from .fourier import FourierSolver

_MULTIGRID = {"pc_type": "gamg"}
_KRYLOV = {"ksp_type": "cg", "ksp_rtol": 1e-11}
_FACTOR_BYTES = 64  # A factor takes this times n log2(n), with nested dissection in 2D.


class PoissonSolver:
    """A KSP, with the Fourier solver or a factorisation unless the user chooses another."""

    def __init__(self, matrix: Petsc, fourier: FourierSolver | None, pinned: Array, parameters: Options, prefix: str):
        """Choose a solver. `pinned` lists this rank's rows that fix the constant in a piece without walls."""
        self._comm = matrix.comm.tompi4py()
        self._matrix = matrix
        given = petsctools.OptionsManager(parameters, prefix).parameters
        self.is_fourier = fourier is not None and "pc_type" not in given
        options = {} if self.is_fourier or "pc_type" in given else self._default_preconditioner()
        is_direct = self.is_fourier or (options | given).get("pc_type") in ("lu", "cholesky")
        if is_direct and not self.is_fourier:
            options["pc_factor_mat_solver_type"] = self._factoriser((options | given)["pc_type"])
        options |= _KRYLOV | ({"ksp_type": "preonly"} if is_direct else {})
        if not self.is_fourier:
            # With a right-hand side of zero sum, this makes the solution zero there and changes nothing else.
            diagonal = matrix.getDiagonal()
            diagonal.array[pinned] *= 2
            matrix.setDiagonal(diagonal)
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp = ksp = PETSc.KSP().create(self._comm)
        ksp.setOperators(matrix)
        if self.is_fourier:
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(fourier)
        self._options = petsctools.OptionsManager(options | given, prefix)
        try:
            self._options.set_from_options(ksp)
            with self._options.inserted_options():
                ksp.setUp()
        except PETSc.Error as error:
            raise ValueError(f"PETSc cannot make this solver. Check solver_parameters.\n{error}") from None
        self._is_single_pass = ksp.getType() == "preonly"
        self.ignores_mean = self.is_fourier and self._is_single_pass
        # PETSc would add a tenth to the transforms' cost, so it is passed by unless the user has options for it.
        self._direct = fourier if self.ignores_mean and not given else None
        preconditioner = fourier.name if fourier and self.is_fourier else ksp.pc.getType()
        self.description = preconditioner if self._is_single_pass else f"{ksp.getType()} with {preconditioner}"
        if self._is_single_pass and not self.is_fourier:
            self._check_exact()

    def solve(self, right: Array, result: Array) -> None:
        """Solve for result[member, this rank's row]. A member that is not finite is left for the guard to report."""
        if self._direct:
            return self._direct.solve(right, result)
        size = right.shape[1], self._matrix.getSize()[0]
        if self._is_single_pass:
            shape = size, (None, len(right))
            operands = [PETSc.Mat().createDense(shape, array=array.T, comm=self._comm) for array in (right, result)]
            return self._run(self._ksp.matSolve, operands)
        # One at a time, because matSolve tells only how the last member's solve ended.
        are_finite = gather(self._comm, np.isfinite((right**2).sum(axis=1))).all(axis=0)
        result[~are_finite] = np.nan
        for member in np.flatnonzero(are_finite):
            vectors = [PETSc.Vec().createWithArray(array[member], size, comm=self._comm) for array in (right, result)]
            self._run(self._ksp.solve, vectors)

    def _run(self, solve: Callable[..., None], operands: list[Petsc]) -> None:
        solve(*operands)
        for operand in operands:
            operand.destroy()
        if (reason := self._ksp.getConvergedReason()) < 0:
            name = next(name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason)
            raise RuntimeError(
                f"The solve for the stream function failed ({self.description}: {name}). "
                "Allow more iterations in solver_parameters, or leave them out for a direct solver."
            )

    def _check_exact(self) -> None:
        solution, right = self._matrix.createVecs()
        right.set(1)
        self.solve(right.array_r[None].copy(), solution.array_w[None])
        if not (self._matrix @ solution - right).norm() <= 1e-4 * right.norm():
            raise RuntimeError(
                f"One application of {self.description} does not solve for the stream function. "
                "In solver_parameters, choose a Krylov method such as ksp_type='cg', or pc_type='cholesky'."
            )

    def _default_preconditioner(self) -> Options:
        size = max(self._matrix.getSize()[0], 2)
        memory = min(self._comm.allgather(machine_memory()))
        return dict(_MULTIGRID) if _FACTOR_BYTES * size * math.log2(size) > memory / 4 else {"pc_type": "cholesky"}

    def _factoriser(self, kind: str) -> str:
        has_cholmod = self._comm.size == 1 and kind == "cholesky" and PETSc.Sys.hasExternalPackage("suitesparse")
        return "cholmod" if has_cholmod else "mumps"
