"""Data for the flows with active tracers, and a pseudo-spectral solver that shares nothing with sspfire."""

import firedrake as fd
import numpy as np

import sspfire

STRETCHING = np.array([[30.0, -30.0], [-10.0, 10.0]])
MODELS = "Boussinesq", "ThermalQG", "LayeredQG", "SurfaceQG"


def mixed(mesh, parts, degree=0):
    """A Function with a part for each expression, named a, b, c and so on."""
    space = fd.FunctionSpace(mesh, "DG", degree)
    q = fd.Function(fd.MixedFunctionSpace([space] * len(parts)) if len(parts) > 1 else space)
    for name, part, expression in zip("abcdefghijkl", q.subfunctions, parts, strict=False):
        part.interpolate(fd.as_ufl(expression))
        part.rename(name)
    return q


def auto(equation, dt, members=1, method=None, seed=0, **options):
    method = method or sspfire.SSP33()
    return sspfire.StochasticStepper(equation, method, dt, sspfire.Normal(seed), members, substeps="auto", **options)


def rough(model, mesh, degree=0, noise=(), tracers=0, **options):
    """One of the MODELS, whose parts all have jumps and lie in [0, 1], but for a vorticity that is 6 times that."""
    x, y, *_ = fd.SpatialCoordinate(mesh)
    stripes = fd.conditional(fd.sin(2 * fd.pi * (x + 2 * y)) > 0.3, 1.0, 0.0)
    patch = fd.conditional(fd.max_value(abs(x - 0.35), abs(y - 0.35)) < 0.27, 6.0, 0.0)
    parts = [patch] + [stripes] * (tracers + (model != "SurfaceQG"))
    own = {"ThermalQG": {"bathymetry": fd.cos(2 * fd.pi * x) / 4}, "LayeredQG": {"stretching": STRETCHING}}
    return getattr(sspfire, model)(mixed(mesh, parts, degree), noise, **own.get(model, {}) | options)


class Spectral:
    """Fourier collocation on the unit torus, with the classical Runge-Kutta method. Fields are [part, x, y]."""

    def __init__(self, n=64):
        self.x, self.y = np.indices((n, n)) / n
        self.k, self.l = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(n, 1 / n)] * 2, indexing="ij")
        self.K2 = self.k**2 + self.l**2

    def times(self, symbol, f):
        return np.fft.ifft2(symbol * np.fft.fft2(f)).real

    def inverse(self, symbol, f):
        return self.times(np.divide(1, symbol, out=np.zeros_like(symbol), where=symbol != 0), f)

    def dx(self, f):
        return self.times(1j * self.k, f)

    def carried(self, psi, f):
        """u . grad(f), where u = (psi_y, -psi_x)."""
        return self.times(1j * self.l, psi) * self.dx(f) - self.dx(psi) * self.times(1j * self.l, f)

    def boussinesq(self, q):
        psi = self.inverse(self.K2, q[0])
        return [self.dx(q[1]) - self.carried(psi, q[0]), -self.carried(psi, q[1])]

    def thermal(self, q, deformation_radius, background, bathymetry):
        psi = self.inverse(self.K2 + deformation_radius**-2, q[0] - background)
        return [self.carried(bathymetry, q[1]) / 2 - self.carried(psi, q[0] - q[1]), -self.carried(psi, q[1])]

    def layered(self, q, stretching, beta, mean_flow, drag):
        inverses = np.linalg.pinv(self.K2[..., None, None] * np.eye(len(q)) + stretching)
        psi = np.fft.ifft2(np.einsum("xyij,jxy->ixy", inverses, np.fft.fft2(q))).real
        gradients, speeds = (np.reshape(each, (-1, 1, 1)) for each in (beta + stretching @ mean_flow, mean_flow))
        rates = gradients * self.dx(psi) - speeds * self.dx(q) - self.carried(psi, q)
        rates[-1] -= drag * self.times(self.K2, psi[-1])
        return rates

    def surface(self, q):
        return -self.carried(self.inverse(self.K2**0.5, q), q)

    def run(self, rate, q, until, steps=50):
        q, dt = np.array(q), until / steps
        for _ in range(steps):
            a = np.array(rate(q))
            b = np.array(rate(q + dt / 2 * a))
            c = np.array(rate(q + dt / 2 * b))
            q = q + dt / 6 * (a + 2 * b + 2 * c + np.array(rate(q + dt * c)))
        return q

    def at(self, f, x, y):
        """The trigonometric interpolant of one part."""
        along_x, along_y = (np.exp(1j * np.outer(each, self.k[:, 0])) for each in (x, y))
        return ((along_x @ np.fft.fft2(f)) * along_y).sum(axis=1).real / f.size
