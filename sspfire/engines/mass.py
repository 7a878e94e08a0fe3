"""The change that a weak form's stage makes: a solve with the mass matrix."""

import firedrake as fd
import numpy as np
import petsctools

from ..aliases import Array, Form, Options, Space
from ..mesh import internals
from ..mesh.functions import FunctionUnknown
from .probe import FACTORISED

# The entries are as small as the cells, so no pivot is too small.
_BLOCK_DIAGONAL = {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_zeropivot": 0}


class MassSolver:
    """The change is a `lift`, which takes the boundary to its next values, and a part that is zero there."""

    def __init__(self, unknown: FunctionUnknown, form: Form, bcs: list[fd.DirichletBC], options: Options | None):
        space = unknown.space
        dx = fd.dx(unknown.mesh)
        self._unknown = unknown
        self.lift = fd.Function(space)
        self._change = fd.Function(space)
        test = fd.TestFunction(space)
        if bcs or form is None:
            form = -fd.inner(self.lift, test) * dx + (0 if form is None else form)
        mass = fd.inner(fd.TrialFunction(space), test) * dx
        chosen = options or _default(space)
        self._is_plain = not bcs and not options and chosen["mat_type"] == "aij" and not internals.is_restricted(space)
        if self._is_plain:  # a variational solver's own work would cost as much as a small mesh's
            self._right = fd.Cofunction(space.dual())
            self._assemble = internals.repeated_assembly(form, self._right)
            self._ksp = fd.PETSc.KSP().create(unknown.comm)
            self._ksp.setOperators(fd.assemble(mass, mat_type="aij").petscmat)
            manager = petsctools.OptionsManager({k: v for k, v in chosen.items() if k != "mat_type"}, "sspfire_mass_")
            manager.set_from_options(self._ksp)
            with manager.inserted_options():
                self._ksp.setUp()
                self._ksp.setUpOnBlocks()
        else:
            problem = fd.LinearVariationalProblem(mass, form, self._change, fd.homogenize(bcs), constant_jacobian=True)
            self._solver = fd.LinearVariationalSolver(problem, solver_parameters=chosen)

    def solve(self) -> Array:
        """Solve for a stage's change. If the form is NaN, so is the result, which the guard then reports."""
        unknown = self._unknown
        if self._is_plain:
            self._assemble()
            internals.solve(self._ksp, self._right, self._change)
            return unknown.flatten(self._change)
        unknown.fill(self._change, np.zeros(unknown.shape))  # a guess left by another member would couple them
        try:
            self._solver.solve()
        except fd.ConvergenceError:
            snes, ksp = self._solver.snes, self._solver.snes.ksp
            is_nan = snes.getConvergedReason() == snes.ConvergedReason.DIVERGED_FUNCTION_NANORINF
            if not is_nan and ksp.getConvergedReason() != ksp.ConvergedReason.DIVERGED_NANORINF:
                raise
            return np.full(unknown.shape, np.nan)
        return unknown.flatten(self._change) + unknown.flatten(self.lift)


def _default(space: Space) -> Options:
    families = {part.ufl_element().family() for part in space}
    if "Real" in families:
        return {"mat_type": "matfree", "ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-14}
    return {"mat_type": "aij"} | (_BLOCK_DIAGONAL if families <= {"Discontinuous Lagrange", "DQ"} else FACTORISED)
