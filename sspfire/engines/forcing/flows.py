"""The flow of a stage, whether it is steady, known in time or solved from the state. Nothing else asks which."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import firedrake as fd
import numpy as np

from ...aliases import Array, Function, Numbers
from ...bounds import Keeps
from ...fields.boundary import Inflow
from ...fields.evaluator import Evaluator
from ...fields.expressions import at_value
from ...fields.inputs import TrackedData
from ...fields.resolution.narrow import warn_if_flow_is_narrow
from ...fields.terms.assembled_flux import AssembledFlux
from ...fields.terms.flux import Flux
from ...fields.terms.separated_flux import SeparatedFlux, drift_terms, field_terms
from ...fields.terms.tidal_flux import TidalFlux
from ...fields.terms.tide import Tide
from ...kernels.stage import Kernel
from ...mesh import internals
from ...mesh.elements import discontinuous_space
from ...mesh.faces import NEGLIGIBLE, Faces
from ...mesh.layers.terrain import follows_terrain
from ...parallel import anywhere
from ...scheme.discretisation import Volumes
from ...scheme.storage import Storage
from ...systems.system import Speeds
from ..engine import Fingerprint
from ..observing import ObservationOperator
from .induced.translation import Translation
from .induced.waves import Waves
from .plan import Plan

_MUCH_REMOVED = 0.2  # as a fraction of the velocity


class FlowSetting(NamedTuple):
    """What a flow needs to know of its mesh and its states."""

    faces: Faces
    storage: Storage
    inflows: list[Inflow]
    coast: Array  # the faces of the problem's coast


class OwnFlow(NamedTuple):
    """What is solved from each member's state, for unit time."""

    drift: Array  # [layer, member, face]: face fluxes, which add to those of the flux
    sources: Array  # laid out as a state, for the system's `induced` variables


class StageFlow:
    """The face fluxes of a stage, and the volumes that they leave. This one is the user's UFL, steady or in `time`."""

    has_own_drift = False
    changes_by_step = False  # whether `enter` gives it another flux
    tide: Tide | None = None
    description = ""  # for the report
    why_not_local: str | None = None
    waves: Waves | None = None
    translation: Translation | None = None
    _change = "removing the divergence"
    _cure = (
        "If the depth explains the divergence, give it as weight, and if it changes with a tide, as a sspfire.Series. "
        'If not, use divergence="keep" or "ignore".'
    )

    def __init__(self, setting: FlowSetting, plan: Plan, evaluator: Evaluator) -> None:
        self.setting = setting
        self.problem = plan.problem
        self.flux = self._flux(plan, evaluator)
        self.parts: list[TrackedData] = [self.flux]

    @property
    def evolves(self) -> bool:
        """Whether the flow changes within a step."""
        return self.flux.has_time or self.has_own_drift

    @property
    def is_balanced(self) -> bool:
        """Whether no divergence acts on q, whatever the flux comes to be."""
        return self.problem.divergence in ("remove", "ignore")

    def volumes(self, t: float) -> Array:
        """Return the volume of each cell at the time t."""
        return self.setting.faces.cells.volume

    def enter(self, start: float, end: float, dt: float) -> Volumes:
        """Take on whatever holds for a whole step between those times. Without a dt, it is for that instant."""
        return Volumes(self.volumes(start))

    @property
    def note(self) -> str | None:
        """A note for the report on what was done to the flow, or None."""
        choice = self.problem.divergence
        if choice == "ignore":
            return f"its divergence is ignored, and the budget counts that as a source. {self.flux.remark}"
        if choice != "remove" and not any(self.flux.removed):
            return None
        drift, noise = self.flux.removed
        origin = " that the surface's creases make" * (choice != "remove")
        note = f"{self._change}{origin} changed the velocity by {100 * drift:.2g}%"
        note += f", and the noise by up to {100 * noise:.2g}%" * bool(noise)
        if self.flux.rescaled > NEGLIGIBLE:
            note += f"; the outflow was changed by {100 * self.flux.rescaled:.2g}% to balance the inflow"
        return note

    @property
    def concern(self) -> str | None:
        removed = self.flux.removed[0]
        what = f"{self._change.capitalize()} has changed the velocity by {removed:.0%}, so it is another flow."
        return f"{what} {self._cure}" if removed > _MUCH_REMOVED else None

    @property
    def coupling_fields(self) -> Sequence[Array]:
        """The face fluxes of the field of each of the system's couplings."""
        return ()

    def own_flow(self, state: Array, parameters: Array) -> OwnFlow:
        """Return what is solved from the members with parameters[constant, member]. The halo must be filled."""
        return OwnFlow(np.zeros((1, parameters.shape[1], 1)), np.empty(0))

    def attach(self, kernel: Kernel) -> None:
        """Get ready for `write_own_flow`."""

    def write_own_flow(self, state: Array, parameters: Array, drifts: Sequence[Array], sources: Array) -> None:
        """Write what `own_flow` gives into the kernel's arrays. Each layer's drift is [block, face, lane]."""

    def drift_speeds(self, state: Array, parameters: Array, low: float, high: float) -> list[Speeds]:
        """Return each layer's least and greatest H' on each face, over the members and over values in [low, high]."""
        return [self.flux.speeds(0, low, high)]

    def gauge(self, points: Numbers, of: str) -> ObservationOperator | None:
        """Return a gauge of one of the flow's own fields, or None if it has no such field."""
        return None

    def derived_field(self, member: Function, name: str) -> Function | None:
        """Return one of the `derived_fields` without the cost of the others, or None if there is no such field."""
        return None

    def derived_fields(self, member: Callable[[], Function]) -> dict[str, Function]:
        return {}

    def doubt(self, state: Array, members: int) -> str | None:
        """Return a warning if the members have reached states for which the flow's assumptions do not hold."""
        return None

    def fingerprint(self, weights: list[Array]) -> Fingerprint:
        """Return the flow's settings, and this rank's parts of its sums with the `smooth_weights`."""
        return Fingerprint({"stream function": False}, {})

    def _flux(self, plan: Plan, evaluator: Evaluator) -> Flux:
        problem = plan.problem
        drift = at_value(problem.fluxes[0], problem.q, 1.0)
        warn_if_flow_is_narrow(
            evaluator, drift, problem.names[0], any(any(each.is_refined) for each in self.setting.inflows)
        )
        if not plan.flux:
            return AssembledFlux(evaluator, problem.names, problem.fluxes)
        treatment = problem.divergence or "keep"
        if problem.drifts:
            terms = drift_terms(evaluator, problem.drifts, problem.names[0], treatment, self.setting.coast)
            terms += [each for each in field_terms(evaluator, plan.flux, problem.names, treatment) if each.mode]
            return SeparatedFlux(evaluator, problem.names, plan.flux, terms)
        if apart := plan.flux_apart_from_time():
            # Its pieces may diverge, or cross a wall or a seam, where their sum does not.
            with suppress(ValueError):
                terms = field_terms(evaluator, apart, problem.names, "keep")
                flux = SeparatedFlux(evaluator, problem.names, apart, terms)
                crosses = any(term.integral[evaluator.faces.boundary].any() for term in terms)
                if flux.keeps == Keeps.RANGE and not anywhere(problem.mesh.comm, crosses):
                    for term in terms:  # an edit may give a piece a divergence
                        term.integrate.treatment = treatment
                    return flux
        terms = field_terms(evaluator, plan.flux, problem.names, treatment)
        return SeparatedFlux(evaluator, problem.names, plan.flux, terms)


class RecordedFlow(StageFlow):
    """A file's current without a tide. Each step takes that of its middle, and so is one call of the kernel."""

    changes_by_step = True

    def __init__(self, setting: FlowSetting, plan: Plan, evaluator: Evaluator) -> None:
        super().__init__(setting, plan, evaluator)
        self._timeline = evaluator.timeline
        self.flux.hold()

    def enter(self, start: float, end: float, dt: float) -> Volumes:
        with self._timeline.visiting((start + end) / 2):
            self.flux.catch_up()
        return Volumes(self.volumes(start))


class TidalFlow(StageFlow):
    """The user's UFL under a weight that holds a Series. Flux and change of volume are steady within each step."""

    changes_by_step = True
    tide: Tide
    flux: TidalFlux
    _change = "fitting the fluxes to the depth"
    _cure = (
        "Check that the velocity is the mean over the depth, that the weight is the whole depth, and that the open "
        "boundaries are no walls. Records that are closer in time fit better."
    )

    def volumes(self, t: float) -> Array:
        return self.tide.at(t)

    def enter(self, start: float, end: float, dt: float) -> Volumes:
        self.flux.enter(start, end, dt)
        return Volumes(self.tide.at(start), self.tide.at(end) - self.tide.at(start))

    @property
    def note(self) -> str | None:
        if self.tide.misfit > NEGLIGIBLE:
            return f"{super().note}; a closed basin's depth by up to {100 * self.tide.misfit:.2g}%, to keep its volume"
        return super().note

    def fingerprint(self, weights: list[Array]) -> Fingerprint:
        return Fingerprint(super().fingerprint(weights).settings | {"film of a dry cell": self.problem.film or 0}, {})

    def _flux(self, plan: Plan, evaluator: Evaluator) -> Flux:
        assert plan.flux
        problem = plan.problem
        self.tide = Tide(evaluator, problem.weight, problem.film, problem.fluxes)
        named = np.logical_or.reduce([each.named for each in self.setting.inflows])
        is_named = named if problem.divergence == "remove" else None
        return TidalFlux(evaluator, problem.names, plan.flux, self.tide, is_named, problem.drifts)


class LayeredFlow(TidalFlow):
    """A tidal flow in terrain-following layers, whose outputs need the depth to place them."""

    why_not_local = "the layers of a column go together"

    def derived_fields(self, member: Callable[[], Function]) -> dict[str, Function]:
        cells = self.tide.cells
        depth = fd.Function(discontinuous_space(cells.mesh, 0), name="water_depth")
        values = np.empty(cells.owned)
        dofs = cells.from_cells(internals.cell_nodes(depth.function_space())[:, 0])
        values[dofs] = (self.tide.at(self.tide.timeline.now) / cells.volume)[: cells.owned]
        internals.set_data(depth, values)
        return {depth.name(): depth}


def flow_of(setting: FlowSetting, plan: Plan, evaluator: Evaluator) -> StageFlow:
    problem = plan.problem
    tidal = LayeredFlow if follows_terrain(problem.mesh) else TidalFlow
    kind = tidal if problem.has_tide else RecordedFlow if problem.is_recorded and plan.flux else StageFlow
    return (problem.flow or kind)(setting, plan, evaluator)
