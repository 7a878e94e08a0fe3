"""Two-dimensional Euler flow with transport noise."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import firedrake as fd

from ..checks import finite_number
from ..protocol import Engine
from ..space.cells import corner_space, discontinuous_family
from ..space.expressions import Inputs, as_expression, involves
from ..space.faces import Faces
from ..space.flow import Flow
from ..space.flux import Flux
from ..space.separate import Separation
from ..space.separated_flux import FaceTerm, SeparatedFlux
from ..space.solenoidal import StreamFlux
from ..space.tags import boundary_tag
from .compiled_engine import CompiledEngine
from .conservation import MODES_WATCHED_BY_VALUE, ConservationLaw
from .forms_engine import FormsEngine
from .mesh_engine import MeshEngine


class SALTEuler(ConservationLaw):
    """dq + div(q curl psi) dt + sum of div(q curl noise[p]) dW_p = 0, with -laplace(psi) = q.

    Every boundary is a wall. `circulation` gives the anticlockwise circulation round islands, by boundary tag; it is
    zero round the others. The four diagnostics take a member, and default to q.
    """

    def __init__(
        self,
        q: Any,
        noise: Iterable[Any] = (),
        solver_parameters: Mapping[str, Any] | None = None,
        *,
        circulation: Mapping[Any, float] | None = None,
        options_prefix: str = "salt_",
        **options: Any,
    ) -> None:
        if options.get("inflow") is not None:
            raise ValueError("Every boundary of SALTEuler is a wall, so it takes no inflow. Use Transport for that.")
        super().__init__(q, 0, noise, **options)
        if self._mesh.topological_dimension != 2:
            raise ValueError("SALTEuler needs a two-dimensional mesh, of triangles or quadrilaterals.")
        self._solver = dict(solver_parameters or {}), options_prefix
        self._circulation = [
            (key, boundary_tag(self._mesh, key, "circulation"), finite_number("A circulation", value))
            for key, value in (circulation or {}).items()
        ]
        self._last_flow: Flow | None = None

    def streamfunction(self, vorticity: Any = None) -> Any:
        """psi, in CG1."""
        flow = self._last_flow or FormsEngine(self, "").flow
        psi = flow.stream_function(self._unknown.unwrap(self.q if vorticity is None else vorticity))
        psi.rename("streamfunction")
        return psi

    def velocity(self, vorticity: Any = None) -> Any:
        """curl(psi), which vector DG1 holds exactly on triangles and parallelograms."""
        return self._velocity(self.streamfunction(vorticity))

    def energy(self, vorticity: Any = None) -> float:
        """Half the integral of the squared speed."""
        return float(fd.assemble(self._energy_density(self.streamfunction(vorticity)) * fd.dx(degree=3)))

    def enstrophy(self, vorticity: Any = None) -> float:
        """Half the integral of the squared vorticity."""
        return float(fd.assemble((self.q if vorticity is None else vorticity) ** 2 / 2 * fd.dx))

    def _velocity(self, psi: Any) -> Any:
        return fd.Function(corner_space(self._mesh, (2,)), name="velocity").interpolate(fd.curl(psi))

    def _energy_density(self, psi: Any) -> Any:
        return fd.inner(fd.grad(psi), fd.grad(psi)) / 2

    def _derived(self, member: Any) -> dict[str, Any]:
        psi, space = self.streamfunction(member), fd.FunctionSpace(self._mesh, discontinuous_family(self._mesh), 0)
        densities = {"energy": self._energy_density(psi), "enstrophy": member**2 / 2}
        fields = {name: fd.Function(space).interpolate(density) for name, density in densities.items()}
        return {"streamfunction": psi, "velocity": self._velocity(psi), **fields}

    def _declare(self, value: Any, name: str) -> Any:
        stream = as_expression(value, name)
        if stream.ufl_shape or involves(stream, self.q):
            raise ValueError(
                f"{name} must be a stream function: a scalar that does not depend on q. Pass psi, not curl(psi)."
            )
        self._check_terminals(stream, name)
        return stream

    @cached_property
    def _separation(self) -> Separation:
        return Separation(self.q, [])

    def _face_flux(self, faces: Faces) -> Flux:
        one, terms = fd.as_ufl(1.0), []
        for mode, stream in enumerate(self._fluxes[1:], 1):
            inputs = Inputs(stream, self._time, by_value=mode <= MODES_WATCHED_BY_VALUE)
            flux = StreamFlux(faces, stream, self._names[mode])
            terms.append(FaceTerm(mode, 0, one, flux, inputs, Inputs(one, None)))
        return SeparatedFlux(faces, self._names, self._separation, terms, self._time)

    def _flow(self, engine: MeshEngine) -> Flow:
        self._last_flow = Flow(engine.faces, engine.storage, self._circulation, *self._solver)
        return self._last_flow

    def _engine(self, members: int) -> Engine:
        engine = CompiledEngine(self, members) if self._compiled else FormsEngine(self, "compiled=False")
        engine.description += f"; stream function by {engine.flow.solver.description}"
        return engine
