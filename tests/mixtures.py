"""Several tracers, for their tests and their benchmark."""

import firedrake as fd
from problems import field


def tracers(mesh, degree=0, **initial):
    q = fd.Function(fd.MixedFunctionSpace([fd.FunctionSpace(mesh, "DG", degree)] * len(initial)), name="q")
    for part, (name, value) in zip(q.subfunctions, initial.items(), strict=True):
        part.assign(field(mesh, value, degree)).rename(name)
    return q


def plankton(N, P, Z, light=1.0, exp=fd.exp):
    """Nutrient, phytoplankton and zooplankton, with Monod's uptake and Ivlev's grazing."""
    uptake, grazing = 2 * light * N / (0.3 + N) * P, 1.5 * (1 - exp(-P)) * Z
    return [0.1 * P + 0.2 * Z + 0.3 * grazing - uptake, uptake - grazing - 0.1 * P, 0.7 * grazing - 0.2 * Z]
