"""What the vortical flows share: their arguments, their Problem, and their stream function, velocity and energy."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from ...aliases import BoundaryKey, Constant, Expr, Function, Json, Mesh, Options
from ...checks import finite_number, whole_number
from ...engines.forcing.induced.terms import ByLayer
from ...engines.forcing.induced_flow import Dynamics, InducedFlow
from ...engines.forcing.plan import Problem
from ...fields.eddies.eddies import Eddies, split_noise
from ...fields.expressions import as_expression, involves
from ...fields.releases.release import Release
from ...inversion import diagnostics
from ...inversion.stream_function import Inversion, StreamFunction, stream_function_alone
from ...inversion.vertical import VerticalModes, one_layer
from ...mesh import internals
from ...mesh.functions import check_function
from ...mesh.tags import boundary_tag
from ...systems.scalar import ActiveScalars
from ...systems.system import Coupling
from ..arguments import (
    LawEquation,
    LimiterName,
    check_terminals,
    checked_scalar,
    require_passive,
    scalar_problem,
    with_eddies,
    with_releases,
    with_terms,
)
from ..tracers import scalar_like
from ..vanished import warn_of_vanished_terms

Noise = Iterable[Expr | Sequence[Expr] | Eddies] | Eddies


@dataclass(frozen=True)
class Model:
    """What sets one vortical flow apart from Euler's. The first parts of q are the layers' vorticities."""

    parts: Sequence[str]  # what q must hold, before any tracers
    modes: VerticalModes = field(default_factory=one_layer)
    background: Expr | Sequence[Expr | None] | None = None  # one for all layers, or one for each
    # Each with the name and the stream function of its field.
    couplings: Mapping[Coupling, tuple[str, Expr]] = field(default_factory=dict)
    by_layer: ByLayer = field(default_factory=lambda: ByLayer({}, {}, {}))
    why_unbounded: Mapping[int, str] = field(default_factory=dict)  # for each part that those two act on
    keeps_mass: bool = True  # whether the outer wall's level keeps the integral of psi, under a deformation radius
    is_root: bool = False  # whether psi comes from the Laplacian's square root
    settings: dict[str, Json] = field(default_factory=dict)  # what a checkpoint compares


class VorticalFlow(LawEquation):
    """A flow in which the curls of a stream function and of the noise carry q, and q gives that stream function."""

    def __init__(
        self,
        q: Function,
        noise: Noise,
        model: Model,
        *,
        solver_parameters: Options | None = None,
        circulation: Mapping[BoundaryKey, Any] | None = None,
        options_prefix: str = "salt_",
        riemann: str = "llf",
        limiter: LimiterName = ...,
        inflow: None = None,
        time: Constant | None = None,
        calculus: str | None = None,
        compiled: bool = True,
        source: Expr | None = None,
        source_noise: Iterable[Expr] = (),
        diffusion: Expr | None = None,
        fixed: Mapping[BoundaryKey, Expr] | None = None,
        releases: Iterable[Release] = (),
    ) -> None:
        name, layers = type(self).__name__, model.modes.layers
        if inflow is not None:
            raise ValueError(f"Every boundary of {name} is a wall, so it takes no inflow. Use Transport for that.")
        problem = scalar_problem(q, riemann, limiter, compiled, time)
        mesh = problem.mesh
        if mesh.topological_dimension != 2 or mesh.extruded:
            raise ValueError(
                f"{name} needs a two-dimensional mesh, of triangles or quadrilaterals. "
                "On a solid or an extruded mesh, use Transport or HyperbolicSystem."
            )
        if (count := len(problem.system.variables)) < len(model.parts):
            raise ValueError(
                f"{name} needs {len(model.parts)} parts in q ({', '.join(model.parts)}), but q has {count}. "
                f"Make it in MixedFunctionSpace([V] * {len(model.parts)}), or with more parts for further tracers."
            )
        self.q, q = q, problem.q
        super().__init__(calculus, mesh.comm)
        listed, eddies = split_noise(noise)
        self._listed_noise = listed
        backgrounds = [
            None if each is None else checked_scalar(q, each, "The background", may_hold_q=False)
            for each in for_each_layer(model.background, layers, "background")
        ]
        fields = [(what, checked_scalar(q, psi, what, may_hold_q=False)) for what, psi in model.couplings.values()]
        self._inversion = Inversion(
            model.modes, backgrounds, _circulations(mesh, circulation or {}, layers), dict(solver_parameters or {}),
            options_prefix, model.keeps_mass, model.is_root,
        )  # fmt: skip
        self._dynamics = Dynamics(self._inversion, [], fields, model.by_layer, self._energy_density, model.settings)
        induced = sorted({*model.by_layer.gradients, *model.by_layer.drags})
        problem = replace(
            problem,
            system=ActiveScalars(problem.system.names, layers, [*model.couplings], induced, model.why_unbounded),
            flow_data=[*(("The background", each) for each in backgrounds if each is not None), *fields],
            own_expressions=model.by_layer.expressions,
            signed=tuple(range(len(model.parts))),
        )
        problem = _with_noise(problem, self._dynamics, listed)
        problem = with_eddies(with_terms(problem, source, source_noise, diffusion, fixed), eddies)
        self._problem = with_releases(problem, releases)
        require_passive(self._problem)
        warn_of_vanished_terms(mesh, noise=listed, source=source, source_noise=source_noise, diffusion=diffusion)

    def streamfunction(self, vorticity: Function | None = None, *, layer: int | None = None) -> Function:
        """Return the stream function psi, in CG1. That of several layers is in a mixed space, with a part for each.

        Args:
            vorticity: a member, or None for q.
            layer: the one layer that is wanted, where the top is 0.
        """
        return _joined(self._chosen(self._stream_functions(vorticity), layer))

    def velocity(self, vorticity: Function | None = None, *, layer: int | None = None) -> Function:
        """Return the curl of psi, in vector DG1, which holds it exactly on triangles and parallelograms.

        Args:
            vorticity: a member, or None for q.
            layer: the one layer that is wanted, where the top is 0.
        """
        return _joined([*map(diagnostics.velocity, self._chosen(self._stream_functions(vorticity), layer))])

    def energy(self, vorticity: Function | None = None) -> float:
        """Return the model's energy. For SALTEuler it is half the integral of the squared speed and of (psi / L)^2.

        Args:
            vorticity: a member, or None for q.
        """
        density = self._energy_density(self._stream_functions(vorticity), self._parts(vorticity))
        return float(fd.assemble(density * fd.dx(degree=3)))

    def enstrophy(self, vorticity: Function | None = None) -> float:
        """Return the enstrophy, which is half the integral of the squared vorticity, as a mean over any layers.

        Args:
            vorticity: a member, or None for q.
        """
        return float(fd.assemble(diagnostics.enstrophy_density(self._parts(vorticity), self._inversion.modes) * fd.dx))

    def _energy_density(self, psi: list[Function], parts: Sequence[Function]) -> Expr:
        return diagnostics.energy_density(psi, self._inversion.modes)

    def _parts(self, member: Function | None) -> Sequence[Function]:
        return (self.q if member is None else member).subfunctions

    def _stream_functions(self, member: Function | None) -> list[Function]:
        parts, layers = self._parts(member), self._inversion.modes.layers
        if len(parts) < layers or parts[0].ufl_element() != self._problem.q.ufl_element():
            raise ValueError("This Function is not in the space of q. Pass a member, such as stepper.member(1).")
        self._flow.refresh(time_moved=True, look_for_edits=True)
        return self._flow.as_functions([internals.data(each) for each in parts[:layers]])

    def _chosen(self, layers: list[Function], layer: int | None) -> list[Function]:
        if layer is not None and whole_number("layer", layer, least=0) >= len(layers):
            raise ValueError(f"layer={layer}, but the layers are numbered from 0 at the top to {len(layers) - 1}.")
        return layers if layer is None else [layers[layer]]

    @cached_property
    def _flow(self) -> StreamFunction:
        return stream_function_alone(self._problem.q.function_space(), self._inversion)


class FlowShape(NamedTuple):
    """What calibration needs to know of a vortical flow."""

    thicknesses: list[float]  # each layer's share of the depth
    time: Constant | None
    has_noise: bool
    is_limited: bool


def shape_of(equation: VorticalFlow) -> FlowShape:
    problem, thicknesses = equation._problem, equation._inversion.modes.thicknesses  # noqa: SLF001
    has_noise = bool(len(problem.names) > 1 or problem.source_modes or problem.eddies)
    return FlowShape(thicknesses.tolist(), problem.time, has_noise, problem.limiter.is_limited)


def with_further_noise(equation: VorticalFlow, modes: list[Any]) -> VorticalFlow:
    """Return an equation of the same q, with these noise modes after its own."""
    other = copy.copy(equation)
    other._listed_noise = listed = [*equation._listed_noise, *modes]  # noqa: SLF001
    other._problem = _with_noise(equation._problem, equation._dynamics, listed)  # noqa: SLF001
    return other


def _with_noise(problem: Problem, dynamics: Dynamics, modes: list[Any]) -> Problem:
    streams = _noise_streams(problem.q, modes, problem.system.layers)
    return replace(
        problem,
        names=["The flux", *(f"noise[{p}]" for p in range(len(modes)))],
        fluxes=[fd.as_vector([problem.q * psi]) for psi in streams.values()],
        flow=partial(InducedFlow, dynamics._replace(places=[*streams])),
    )


def mesh_of(q: Function) -> Mesh:
    """Return the mesh of the user's q, which may be anything as yet."""
    check_function(q)
    return scalar_like(q).function_space().mesh()


def for_each_layer(given: Any, layers: int, name: str) -> list[Any]:
    """Return an option for each layer, given one value for all or a list with one for each."""
    if not (isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim)):
        return [given] * layers
    if len(given) != layers:
        raise ValueError(
            f"{name} has {len(given)} entries, but the flow has {layers} layer{'s' * (layers > 1)}. "
            "Give one for each layer, or one for all."
        )
    return list(given)


def _noise_streams(q: Function, modes: list[Any], layers: int) -> dict[tuple[int, int | None], Expr]:
    """Return the stream functions by mode and layer, where None is every layer. That of the drift, mode 0, is 1."""
    streams: dict[tuple[int, int | None], Expr] = {(0, None): 1}
    for p, mode in enumerate(modes):
        name, is_listed = f"noise[{p}]", layers > 1 and isinstance(mode, list | tuple)
        by_layer = dict(enumerate(for_each_layer(mode, layers, name))) if is_listed else {None: mode}
        streams |= {(p + 1, layer): _checked_stream(q, each, name) for layer, each in by_layer.items()}
    return streams


def _checked_stream(q: Function, value: Expr, name: str) -> Expr:
    stream = as_expression(value, name)
    if stream.ufl_shape or involves(stream, q):
        raise ValueError(f"{name} must be a stream function: a scalar that does not hold q. Pass psi, not curl(psi).")
    check_terminals(q, stream, name)
    return stream


def _circulations(mesh: Mesh, given: Mapping[BoundaryKey, Any], layers: int) -> list[tuple[BoundaryKey, int, Any]]:
    found = []
    for key, values in given.items():
        tag = boundary_tag(mesh, key, "circulation")
        numbers = [finite_number("A circulation", each) for each in for_each_layer(values, layers, "A circulation")]
        found.append((key, tag, np.array(numbers)))
    return found


def _joined(layers: list[Function]) -> Function:
    """Return the one layer's Function, or all layers' as the parts of a mixed one."""
    if len(layers) == 1:
        return layers[0]
    whole = fd.Function(fd.MixedFunctionSpace([each.function_space() for each in layers]), name=layers[0].name())
    for k, (part, each) in enumerate(zip(whole.subfunctions, layers, strict=True)):
        part.assign(each)
        part.rename(f"{each.name()}_{k}")
    return whole
