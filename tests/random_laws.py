"""Conservation laws on crooked meshes with random data, for Hypothesis to choose among."""

from dataclasses import dataclass, replace
from functools import cache

import firedrake as fd
import numpy as np
from firedrake import curl
from hypothesis import given
from hypothesis import strategies as st
from problems import distorted, field, stream, swirl, torus

import sspfire
from sspfire import SSP22

METHODS = [SSP22(), sspfire.SSP33(), sspfire.SSP104(), sspfire.RK2(0.75), sspfire.SSPs2(3)]
METHODS += [sspfire.SequentialSplitting(1, 2), sspfire.AdditiveSplitting(2, 1)]
# (quadrilaterals, degree, limiter, Riemann solver for Burgers' flux or None for transport): each compiles a kernel.
SCHEMES = [(False, 0, limiter, None) for limiter in ("neighbourhood", "face", "vertex")]
SCHEMES += [(True, 0, limiter, None) for limiter in ("neighbourhood", "koren", "differentiable")]
SCHEMES += [(quadrilateral, 0, "range", None) for quadrilateral in (True, False)]
SCHEMES += [(False, 1, "vertex", None), (True, 1, "vertex", None), (False, 1, "vertex", "llf")]
SCHEMES += [(True, 0, "neighbourhood", "godunov"), (False, 0, "vertex", "llf"), (True, 0, "koren", "llf")]
SCHEMES += [(True, 0, "mp5", "llf")]
# (scale of the data, their offset, length in metres, time in seconds)
UNITS = [(1, 0, 1, 1), (1e-12, 0, 1, 1), (1e12, 0, 1, 1), (1, 1e6, 1, 1), (1, 0, 7e5, 86400)]


def random_law(scheme, units, is_periodic, percent_distorted, strength, is_jagged, seed):
    (quadrilateral, degree, limiter, riemann), (scale, offset, length, time) = scheme, units
    random = np.random.default_rng(seed)
    mesh = torus(6, quadrilateral) if is_periodic else fd.UnitSquareMesh(6, 6, quadrilateral=quadrilateral)
    distorted(mesh, percent_distorted / 600, seed)
    streams = [stream(mesh, swirl(mesh)) for _ in range(3)]
    for psi, size in zip(streams, [length**2 / time, *[strength * length**2 / time**0.5] * 2], strict=True):
        psi.dat.data[:] *= size * random.normal(size=psi.dat.data.shape)
    mesh.coordinates.dat.data[:] = length * (mesh.coordinates.dat.data_ro + 5 * (length > 1))
    q = field(mesh, 0.0, degree, variant="equispaced" if degree else None)
    values = random.random(q.dat.data.shape)
    q.dat.data[:] = offset + scale * (values.round() if is_jagged else values)
    carried = (q - fd.Constant(offset)) ** 2 / fd.Constant(2 * scale) if riemann else q
    noise = [q * curl(psi) for psi in streams[1:]]
    return sspfire.ConservationLaw(q, carried * curl(streams[0]), noise, riemann or "llf", limiter)


def random_model(scheme, sources, kappa, divergence, has_weight, units, seed, compiled=True):
    """On a crooked square with an inflow, an outflow, two walls and a fixed value. All keep [0, 1] in these units."""
    (quadrilateral, degree, limiter), (scale, offset, length, time) = scheme, units
    random = np.random.default_rng(seed)
    mesh = distorted(fd.UnitSquareMesh(6, 5, quadrilateral=quadrilateral), seed % 20 / 600, seed)
    mesh.coordinates.dat.data[:] *= length

    def drawn(low, high, space=None):
        function = fd.Function(space or fd.FunctionSpace(mesh, "DG", 0))
        function.dat.data[:] = random.uniform(low, high, function.dat.data.shape)
        return function

    q = drawn(offset, offset + scale, fd.FunctionSpace(mesh, "DG", degree, variant="equispaced" if degree else None))
    u, size, per_time = (q - fd.Constant(offset)) / fd.Constant(scale), fd.Constant(scale), fd.Constant(1 / time)
    current = drawn(-1, 1, fd.VectorFunctionSpace(mesh, "CG", 1))
    current.dat.data[:] = (current.dat.data_ro + [1.5, 0]) * length / time
    terms = {"weight": drawn(0.05, 1, fd.FunctionSpace(mesh, "CG", 1)) if has_weight else None}
    if sources == "decay":
        terms["source"] = drawn(0, 100) * per_time * size * (drawn(0, 1) - u)
    elif sources == "logistic":
        terms["source"] = drawn(-50, 50) * per_time * size * u * (1 - u)
        terms["source_noise"] = [drawn(-5, 5) * fd.sqrt(per_time) * size * u * (1 - u)]
    if kappa:
        direction = drawn(-1, 1, fd.VectorFunctionSpace(mesh, "DG", 0))
        pattern = drawn(0, 1) ** 4 if kappa == "scalar" else fd.outer(direction, direction)
        terms |= {"diffusion": fd.Constant(length**2 / time) * pattern, "fixed": {3: fd.Constant(offset + scale)}}
    noise, inflow = [fd.Constant(0.1 * time**0.5) * current], fd.Constant(offset)
    return sspfire.Transport(
        q,
        current,
        noise,
        limiter=limiter,
        inflow=inflow,
        walls=[3, 4],
        divergence=divergence,
        compiled=compiled,
        **terms,
    )


MODELS = given(
    st.sampled_from(
        [(False, 0, "neighbourhood"), (True, 0, "koren"), (True, 0, "range"), (False, 1, "vertex"), (True, 1, "vertex")]
    ),
    st.sampled_from(["decay", "logistic", None]),
    st.sampled_from(["scalar", "tensor", None]),
    st.sampled_from(["remove", "ignore"]),
    st.booleans(),
    st.sampled_from([units for units in UNITS if not units[1]] + [(2, 280, 1, 1)]),
    st.integers(0, 999),
    st.sampled_from(METHODS),
)


@dataclass(frozen=True)
class Story:
    """An equation, a stepper's options, and what a user does between steps."""

    mesh: str
    degree: int
    compiled: bool
    flow: str
    source: str | None
    data: str
    bounds: tuple | None
    method: int
    dt: float | str
    substeps: str | None
    on_violation: str
    increments: type
    events: tuple[str, ...]
    seed: int
    is_in_range: bool = False


MESHES = {
    "ring": lambda: fd.PeriodicUnitIntervalMesh(8),
    "line": lambda: fd.UnitIntervalMesh(5),
    "torus": lambda: torus(4),
    "box": lambda: distorted(fd.UnitSquareMesh(3, 3), 0.04),
}
FLOWS = ["steady", "compressible", "removed", "ignored", "tide", "diverges later", "Burgers", "diverges high", "kink"]
FLOWS += ["records", *(TIDES := ["tide removed", "tide removed", "tide kept", "tide ignored"])]
SOURCES = [None, "relaxing", "logistic", "grazing", "ramp", "pulse", "outfall", "recorded", "spill", "leak"]
EVENTS = ["step", "step", "run", "new rate", "new current", "new member", "edit q", "restart", "analysis"]
STORIES = st.builds(
    Story,
    st.sampled_from(list(MESHES)),
    st.sampled_from([0, 1]),
    st.sampled_from([True] * 5 + [False]),
    st.sampled_from(FLOWS),
    st.sampled_from([None, *SOURCES]),
    st.sampled_from(["random", "jagged", "parabola", "low"]),
    st.sampled_from([None, (0, 1), (0, None), (-1, 2), (None, 1)]),
    st.integers(0, len(METHODS) - 1),
    st.sampled_from(["safe", 0.002, 0.02, 0.15]),
    st.sampled_from(["auto", "local", None]),
    st.sampled_from(["record"] * 4 + ["substep"]),
    st.sampled_from([sspfire.TwoPoint, sspfire.ThreePoint, sspfire.Normal]),
    st.lists(st.sampled_from(EVENTS), min_size=2, max_size=5).map(tuple),
    st.integers(0, 9999),
    st.booleans(),
).map(
    lambda story: (
        story if story.compiled else replace(story, dt=0.002 if story.dt != "safe" else "safe", on_violation="record")
    )
)


@cache
def shared_mesh(name):
    return MESHES[name]()


class Scene:
    """A story's equation. Its numbers are Constants, so that stories share compiled forms."""

    def __init__(self, story):
        self.story, self.random, mesh = story, np.random.default_rng(story.seed), shared_mesh(story.mesh)
        self.t, self.rate, self.level = fd.Constant(0.0), self.drawn(0, 20), self.drawn(0, 1.2)
        self.current = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
        self.q, self.x = field(mesh, 0.0, story.degree), fd.SpatialCoordinate(mesh)[0]
        self.q.assign(self.member(story.data))
        along = fd.as_vector([1, 0][: mesh.geometric_dimension])
        options = {"time": self.t, "compiled": story.compiled, **self.sources()}
        if story.mesh in ("line", "box"):
            options["inflow"] = self.drawn(0, 1.1) + self.drawn(0, 3) * self.t if story.seed % 2 else self.drawn(0, 1.1)
            if story.seed % 4 == 3:  # harmless at first, and later beyond anything that has been promised
                turn = self.random.uniform(0.003, 0.2)
                options["inflow"] = sspfire.Series([0, turn, 2 * turn, 1e9], [0.5, 0.5, *[story.seed % 8 - 5] * 2])
        if story.mesh in ("ring", "box"):
            options["diffusion"] = self.drawn(0, 0.05)
        self.eddies = [sspfire.Eddies(self.drawn(0, 0.02), 0.16)] * (len(along) == 2 and story.seed % 3 > 0)
        self.equation = self.law(along, self.drawn(0, 0.2) * along, options)

    def drawn(self, low, high):
        return fd.Constant(self.random.uniform(low, high))

    def series(self, low, high, space=None):
        """Of numbers, or of rough fields, at uneven times."""
        records = self.random.uniform(low, high, (5, space.dim()) if space else 5)
        records = [fd.Function(space, val=values) for values in records] if space else records
        return sspfire.Series(np.sort(self.random.uniform(0, 0.3, 5)), records, period=0.3)

    def tidal(self, along, noise, options):
        """A depth that dries in places, and a current that has nothing to do with it."""
        space = fd.FunctionSpace(self.q.ufl_domain(), "CG", 1)
        divergence = {"tide removed": "remove", "tide kept": "keep", "tide ignored": "ignore"}[self.story.flow]
        depth = self.series(-0.5, 1.5, space)
        if "inflow" not in options and divergence == "remove":  # a closed basin has to keep its volume
            depth = 1.2 + self.series(-1, 1) * fd.sin(2 * fd.pi * self.x)
        velocity = self.series(-1, 1, space) * along + self.current
        return sspfire.Transport(self.q, velocity, noise, weight=depth, divergence=divergence, **options)

    def member(self, kind):
        if kind == "parabola":  # in DG1, its corners lie beyond its nodes
            return field(self.q.ufl_domain(), self.x**2, self.story.degree)
        member, values = self.q.copy(deepcopy=True), self.random.random(len(self.q.dat.data_ro))
        member.dat.data[:] = {"random": values, "jagged": values.round(), "low": 0.05 * values}[kind]
        return member

    def sources(self):
        q, t, x, rate, level = self.q, self.t, self.x, self.rate, self.level
        start, length = self.drawn(0, 0.2), self.drawn(0.001, 0.05)
        if self.story.source == "logistic":
            return {"source": rate * q * (1 - q), "source_noise": [level * q * (1 - q)]}
        point, radius = [0.37, 0.6][: q.ufl_domain().geometric_dimension], self.story.seed % 2 / 9
        if self.story.source == "spill":
            return {"releases": [sspfire.Release(point, mass=abs(level), start=float(start) / 9, radius=radius)]}
        if self.story.source == "leak":
            return {
                "releases": [sspfire.Release(point, rate=rate * self.series(0, 1), end=float(start), radius=radius)]
            }
        sources = {
            "recorded": rate * (self.series(0, 1.2) - q),
            "relaxing": rate * (level - q),
            "grazing": -rate / 20 * q**2 / (fd.Constant(10 ** self.random.uniform(-8, -1)) + q**2),
            "ramp": rate * (fd.max_value(t - start, 0) * 5 * level - q),
            "pulse": fd.conditional(abs(t - start) < length, 10 * rate, 0) * (level - q),
            "outfall": rate * fd.exp(-(((x - 0.37) / (length / 5)) ** 2)) * (level - q),
        }
        return {"source": sources.get(self.story.source)}

    def law(self, along, noise, options):
        q, t, flow, wave = self.q, self.t, self.story.flow, fd.sin(2 * fd.pi * self.x) * along
        speed, size, place = self.drawn(0.2, 1), self.drawn(0, 0.19), self.drawn(0.05, 0.99)
        fluxes = {
            "Burgers": speed * q**2 * along,
            "diverges high": speed * q * along + fd.max_value(q - place, 0) * size * wave,
            "kink": (q + size / 20 * fd.erf((q - place) / fd.Constant(10 ** self.random.uniform(-5, -1)))) * along,
        }
        if flow in fluxes:
            return sspfire.ConservationLaw(q, fluxes[flow], [q * noise, *self.eddies], **options)
        if self.story.is_in_range and not self.story.degree:
            options["limiter"] = "range"
        if flow in TIDES:
            return self.tidal(along, [noise, *self.eddies], options)
        velocities = {
            "steady": speed * along + self.current,
            "tide": speed * fd.sin(self.drawn(5, 40) * t) * along,
            "records": self.series(-1, 1) * along,
            "diverges later": speed * along + fd.max_value(t - size, 0) * wave,
        }
        velocity = velocities.get(flow, speed * along + size * wave + self.current + size * fd.cos(9 * t) * along)
        divergence = {"removed": "remove", "ignored": "ignore"}.get(flow, "keep")
        return sspfire.Transport(q, velocity, [noise, *self.eddies], divergence=divergence, **options)

    def stepper(self):
        story = self.story
        options = {"bounds": story.bounds, "on_violation": story.on_violation, "substeps": story.substeps}
        method, increments = METHODS[story.method], story.increments(story.seed)
        return sspfire.StochasticStepper(self.equation, method, story.dt, increments, 2, **options)
