"""Example 1c as a capable user would write it without sspfire: in plain Firedrake, in NumPy and in JAX.

Each rival has step(dS), which takes one SSP104 step, and values().
"""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np


def ssp104(euler: Callable[[Any], Any], q: Any, repeat: Callable[..., Any]) -> Any:
    u = repeat(euler, 5, q)
    v = repeat(euler, 5, 0.6 * q + 0.4 * u)
    return (q + 9 * u + 15 * v) / 25


class PlainFiredrake:
    """Upwind DG with VertexBasedLimiter, and every solver built once. DG0 is reconstructed into DG1 first."""

    def __init__(self, q: Any, psi: Any, noise: Any, dt: float) -> None:
        space, self._dt = q.function_space(), dt
        mesh = space.mesh()
        linear = fd.FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", 1, variant="equispaced")
        self._is_dg0 = space.ufl_element().degree() == 0
        space = space if self._is_dg0 else linear
        self.q, self._stage, self._saved, self._change = (fd.Function(space).interpolate(q) for _ in range(4))
        self._psi, self._noise, self._total = psi, noise, fd.Function(psi.function_space())
        self._limiter = fd.VertexBasedLimiter(linear)
        self._traced = fd.Function(linear) if self._is_dg0 else self._stage
        n, v, velocity = fd.FacetNormal(mesh), fd.TestFunction(space), fd.curl(self._total)
        outflow = (fd.dot(velocity, n) + abs(fd.dot(velocity, n))) / 2
        residual = -fd.jump(v) * fd.jump(outflow * self._traced) * fd.dS(degree=1 if self._is_dg0 else 2)
        if self._is_dg0:
            # One solve gives the mean and the Green-Gauss slope: the mass matrix against the DG gradient.
            w, centre = fd.TestFunction(linear), fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
            centre.interpolate(fd.SpatialCoordinate(mesh))
            moment = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0))
            arm = fd.SpatialCoordinate(mesh) - centre
            moment.project(fd.outer(arm, arm))
            slope = fd.dot(n, fd.dot(moment, fd.grad(w)))
            source = self._stage * w * fd.dx(degree=2)
            source += fd.jump(self._stage) * (slope("-") - slope("+")) / 2 * fd.dS(degree=1)
            self._reconstruct = self._solver(source, self._traced)
        else:
            residual += self._traced * fd.dot(velocity, fd.grad(v)) * fd.dx(degree=2)
            self._limiter.apply(self.q)
        self._update = self._solver(residual, self._change)

    def _solver(self, source: Any, result: Any) -> Any:
        space = result.function_space()
        mass = fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx
        problem = fd.LinearVariationalProblem(mass, source, result, constant_jacobian=True)
        exact = {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "ilu"}
        return fd.LinearVariationalSolver(problem, solver_parameters=exact)

    def _five_stages(self, is_limited: bool) -> None:
        for stage in range(5):
            if self._is_dg0:
                self._reconstruct.solve()
            if self._is_dg0 or stage or not is_limited:
                self._limiter.apply(self._traced)
            self._update.solve()
            self._stage.dat.data[:] += self._change.dat.data_ro

    def step(self, dS: np.ndarray) -> None:
        self._total.dat.data[:] = (self._dt * self._psi.dat.data_ro + dS[0] * self._noise.dat.data_ro) / 6
        q, stage, saved = self.q.dat, self._stage.dat, self._saved.dat
        stage.data[:] = q.data_ro
        self._five_stages(is_limited=True)
        saved.data[:] = stage.data_ro
        stage.data[:] = 0.6 * q.data_ro + 0.4 * saved.data_ro
        self._five_stages(is_limited=False)
        q.data[:] = (q.data_ro + 9 * saved.data_ro + 15 * stage.data_ro) / 25
        if not self._is_dg0:
            self._limiter.apply(self.q)


def grid_stage(xp: Any, q: Any, east: Any, north: Any) -> Any:
    """FV2 with the neighbourhood limiter on [member, x, y]. `east` and `north` are the faces' Courant numbers."""
    shifts = [(-1, 1), (1, 1), (-1, 2), (1, 2)]
    e, w, n, s = (xp.roll(q, *shift) for shift in shifts)
    high = xp.maximum(xp.maximum(xp.maximum(e, w), xp.maximum(n, s)), q)
    low = xp.minimum(xp.minimum(xp.minimum(e, w), xp.minimum(n, s)), q)
    dx, dy = (e - w) / 4, (n - s) / 4
    factor = 1.0
    for offset, shift in zip((dx, -dx, dy, -dy), shifts, strict=True):
        room = xp.where(
            offset > 0, xp.maximum(high, xp.roll(high, *shift)) - q, q - xp.minimum(low, xp.roll(low, *shift))
        )
        factor = xp.fmin(factor, room / xp.abs(offset))
    dx, dy = factor * dx, factor * dy
    flux_x = east * xp.where(east > 0, q + dx, xp.roll(q - dx, -1, 1))
    flux_y = north * xp.where(north > 0, q + dy, xp.roll(q - dy, -1, 2))
    return q - (flux_x - xp.roll(flux_x, 1, 1) + flux_y - xp.roll(flux_y, 1, 2))


class Grid:
    """The same scheme as sspfire's, on arrays, `batch` members at a time. psi and noise are at lower left corners."""

    def __init__(
        self, library: str, q: np.ndarray, psi: np.ndarray, noise: np.ndarray, dt: float, members: int, batch: int
    ) -> None:
        self._batch, self._wait = batch, lambda array: array
        xp: Any = np

        def repeat(euler: Any, times: int, value: Any) -> Any:
            for _ in range(times):
                value = euler(value)
            return value

        def step(q: Any, dS: Any) -> Any:
            total = (dt * psi + dS[:, None, None] * noise) * (psi.size / 6)
            far = xp.roll(total, (-1, -1), (1, 2))
            east, north = far - xp.roll(total, -1, 1), xp.roll(total, -1, 2) - far
            return ssp104(lambda k: grid_stage(xp, k, east, north), q, loop)

        loop, self._step = repeat, np.errstate(all="ignore")(step)
        if library == "JAX":
            import jax

            jax.config.update("jax_enable_x64", True)
            xp, self._step, self._wait = jax.numpy, jax.jit(step), jax.block_until_ready

            def loop(euler: Any, times: int, value: Any) -> Any:  # unrolled stages fuse into slower code
                return jax.lax.fori_loop(0, times, lambda _, k: euler(k), value)

        self._batches = [xp.asarray(np.tile(q, (batch, 1, 1))) for _ in range(members // batch)]

    def step(self, dS: np.ndarray) -> None:
        groups = dS.reshape(-1, self._batch)
        self._batches = self._wait([self._step(q, group) for q, group in zip(self._batches, groups, strict=True)])

    def values(self) -> np.ndarray:
        return np.concatenate(self._batches)
