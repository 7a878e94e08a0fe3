"""The data of a hyperbolic system: the noise that carries it and its boundary, and the fields in its flux."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl

from ....aliases import Array
from ....fields.evaluator import Evaluator
from ....fields.expressions import evaluate
from ....fields.inputs import EditWatcher, TrackedData
from ....fields.resolution.narrow import warn_if_narrow
from ....fields.series.timeline import PerRecord
from ....parallel import refuse
from ....scheme.discretisation import Discretisation, FlowData, StepData
from ....scheme.stages.convex import AdmissibleSet
from ....systems.hyperbolic import FaceData, Hyperbolic
from ...engine import Fingerprint
from ...step import Batch
from ..plan import Plan
from ..system_data import MeasuredData
from ..transport import PROBES, TransportData
from . import assumptions


class FluxCoefficients(TrackedData):
    """The numbers and the fields in a system's formulas. `fields` is [field, face], and is replaced when it changes."""

    def __init__(self, evaluator: Evaluator, system: Hyperbolic) -> None:
        self._faces, self._varying = evaluator.faces, evaluator.varying
        self._numbers, fields = system.formulas.numbers, system.formulas.fields
        watchers = [EditWatcher(each, evaluator.time) for each in fields]
        self._samplers = [
            PerRecord(evaluator.timeline, each, evaluator.corner_sampler(each.expression)) for each in watchers
        ]
        for each in fields:
            warn_if_narrow(evaluator, each, "A field in the flux")
        self.fields = np.empty((len(fields), self._faces.count))
        self._track(evaluator.cells.comm, [EditWatcher(ufl.as_vector([0, *self._numbers]), evaluator.time), *watchers])

    def numbers(self, parameters: Array) -> Array:
        """Return the present values of the numbers, as [number, member]."""
        values = np.empty((len(self._numbers), parameters.shape[1]))
        for row, each in zip(values, self._numbers, strict=True):
            row[:] = evaluate(each, self._varying.given(parameters))
        return values

    def _update(self, stale: list[bool]) -> None:
        faces = self._faces
        if stale[0] and not np.isfinite(self.numbers(self._varying.values)).all():
            raise ValueError("A factor in the flux or in `positive` is NaN or infinite. Check their Constants.")
        if any(stale[1:]):
            self.fields = self.fields.copy()
        for k in np.flatnonzero(stale[1:]):
            at_corners = self._samplers[k]()
            self.fields[k] = np.mean(faces.sides(faces.cells.reference.face_means(at_corners)), axis=0)
            message = "A field in the flux is NaN or infinite at {}. Give it finite values everywhere."
            refuse(faces.cells.comm, faces.complaint(np.flatnonzero(~np.isfinite(self.fields[k])), message))


class HyperbolicData(TransportData, MeasuredData):
    """The data of a HyperbolicSystem. Its `flux` is the transport noise alone."""

    system: Hyperbolic

    def __init__(self, plan: Plan, evaluator: Evaluator, lanes: int) -> None:
        super().__init__(plan, evaluator, lanes)
        self._varying, self._timeline = evaluator.varying, evaluator.timeline
        self._first_member = plan.request.first_member
        self.system = Hyperbolic(self.system.declared, plan.varying.constants)
        self.coefficients = FluxCoefficients(evaluator, self.system)
        self.parts = [*self.parts, self.coefficients]
        self._nothing = np.tile(np.reshape([np.inf, -np.inf], (2, 1, 1)), (len(self.system.variables), 1))

    def flow_data(self, changed: Sequence[object]) -> FlowData:
        flow = super().flow_data(changed)
        if self._problem.inflows and any(each in changed for each in (self.coefficients, *self.inflows)):
            self._check_inflow()
        return flow._replace(face_fields=self.coefficients.fields)

    def for_members(self, scheme: Discretisation, batch: Batch) -> StepData:
        members = len(batch.dS)
        return StepData({}, np.tile(self._nothing, members), np.zeros(members))

    def greatest_noise(self, state: Array, parameters: Array) -> Array:
        faces, system = self._faces, self.system
        swept = np.zeros(faces.count)
        for mode in range(1, self.flux.modes + 1):
            swept += np.abs(self.flux.speeds(mode, 0.0, 0.0)).max(axis=0)
        for amounts in np.eye(len(system.declared.fluxes))[1:]:
            fastest = np.zeros(faces.count)
            for member, numbers in enumerate(self.coefficients.numbers(parameters).T):
                data = FaceData(amounts, numbers, [*self.coefficients.fields])
                for q in self._beside_faces(state, member):
                    for speed in system.wave_speeds(q, system.moments(q, data), [*faces.normals], faces.sizes, data):
                        fastest = np.fmax(fastest, np.abs(speed))
            swept += fastest
        return swept

    def check_data(self, dofs: Array, parameters: Array) -> None:
        self._require_admissible(
            dofs[self.storage.dofs].swapaxes(0, 1), parameters, self._cells.place, "The initial data"
        )

    def check_state(self, state: Array, parameters: Array) -> None:
        storage, cells, system = self.storage, self._cells, self.system
        numbers = self.coefficients.numbers(parameters)
        members = self._distinct(state, numbers)
        for member in members:
            whose = f"With the present Constants, the values of member {self._first_member + member}"
            self._require_admissible(storage.nodes(state, member), parameters[:, [member]], cells.place, whose)
        means = np.array([storage.owned(state, member)[0] for member in members])
        for each in self._sets(parameters):
            assumptions.require_concave(system, each, means, cells.comm)
        for member in members:
            sample = self._sample(state, member, numbers[:, member])
            refuse(cells.comm, assumptions.undefined(sample) or assumptions.not_hyperbolic(sample))
            refuse(cells.comm, assumptions.inadmissible_image(sample))
            if leak := next(filter(None, cells.comm.allgather(assumptions.leak(sample))), None):
                self._concerns["leak"] = leak
            if (limiter := self._problem.limiter).steepens and assumptions.is_nonconvex(sample, self._given_states()):
                self._concerns["nonconvex"] = (
                    f"The flux is not convex between these data, so limiter={limiter.name!r} can converge to a wrong "
                    "shock. Use the default limiter, or compare with it."
                )

    def doubt(self, state: Array, parameters: Array) -> str | None:
        samples = (self._sample(state, k, each) for k, each in enumerate(self.coefficients.numbers(parameters).T))
        doubts = [*filter(None, (assumptions.not_hyperbolic(each, is_quick=True) for each in samples))]
        found = next(filter(None, self._cells.comm.allgather(doubts[0] if doubts else None)), None)
        return found and f"At {self._timeline.named(self._timeline.now)}, the results have lost their meaning. {found}"

    @np.errstate(all="ignore")
    def fingerprint(self, scheme: Discretisation, column: Array, weights: list[Array]) -> Fingerprint:
        settings, sums = super().fingerprint(scheme, column, weights)
        faces, system, (_, sizes, signs) = self._faces, self.system, weights
        numbers = self.coefficients.numbers(column[:, None])[:, 0]
        probes = [np.linspace(*ends, len(system.variables)) for ends in (PROBES, PROBES[::-1])]
        for mode, amounts in zip(system.declared.fluxes, np.eye(len(system.declared.fluxes)), strict=True):
            data = FaceData(amounts, numbers, [*self.coefficients.fields])
            fluxes = (H + np.zeros(faces.count) for q in probes for H in system.flux([*q], [*faces.normals], data))
            sums[f"The flux of mode {mode}"] = np.array([[np.abs(H) @ sizes, H @ signs] for H in fluxes])
        sums["The walls"] = np.array([sizes[faces.walls].sum()])
        if system.constraint_names:
            sums["positive"] = AdmissibleSet(system, numbers).constraints(np.transpose(probes)) * sizes.sum()
        own = {"constraints": [*system.constraint_names], "choice of wave speeds": bool(system.declared.wave_speeds)}
        return Fingerprint(settings | own, sums)

    def corrected_samples(self, scheme: Discretisation) -> list[str]:
        return []

    def _crossings(self) -> tuple[Array, Array]:
        """Return that waves may cross the whole boundary, either way."""
        everywhere = np.ones(len(self._faces.boundary), dtype=bool)
        return everywhere, everywhere

    def _check_crossings(self) -> None:
        """Accept any crossing, since a boundary without a given state continues the one inside."""

    def _given_states(self) -> Array:
        """Return the states outside this rank's inflow faces, as [variable, face]."""
        if not self._problem.inflows:
            return np.empty((len(self.system.variables), 0))
        return np.array([each.values.mean(axis=0) for each in self.inflows])

    def _check_inflow(self) -> None:
        values = np.array([each.values for each in self.inflows])
        face, cell = np.nonzero(self.inflows[0].is_given)
        now = self._timeline.now
        whose = f"The inflow data at {self._timeline.named(now)}" if now else "The inflow data"
        self._require_admissible(values, self._varying.values, lambda k: self._cells.place(cell[k], face[k]), whose)

    def _require_admissible(self, values: Array, parameters: Array, place: Callable[[int], str], whose: str) -> None:
        """Refuse values[variable, point, cell or face] that are not admissible for members with those parameters."""
        complaints = (
            assumptions.inadmissible(self.system, each, values, place, whose) for each in self._sets(parameters)
        )
        refuse(self._cells.comm, next(filter(None, complaints), None))

    def _sets(self, parameters: Array) -> list[AdmissibleSet]:
        """Return the distinct admissible sets of members with those parameters."""
        columns = dict.fromkeys(map(tuple, self.coefficients.numbers(parameters).T))
        return [AdmissibleSet(self.system, each) for each in columns]

    def _distinct(self, state: Array, numbers: Array) -> list[int]:
        """Return the members that differ from the one before them on any rank, since all usually start alike."""
        owned = [self.storage.owned(state, member) for member in range(numbers.shape[1])]
        differs = [
            not (k and np.array_equal(owned[k], owned[k - 1]) and np.array_equal(numbers[:, k], numbers[:, k - 1]))
            for k in range(len(owned))
        ]
        return np.flatnonzero(np.any(self._cells.comm.allgather(differs), axis=0)).tolist()

    def _beside_faces(self, state: Array, member: int) -> list[list[Array]]:
        """Return a member's means on the inner and on the outer side of each face."""
        means = self._cells.halo.extend(self.storage.owned(state, member)[0])
        return [[*means[:, cells]] for cells in self._faces.cells_beside]

    def _sample(self, state: Array, member: int, numbers: Array) -> assumptions.Sample:
        means = self.storage.owned(state, member)[0]
        return assumptions.Sample(self.system, self._faces, means, numbers, self.coefficients.fields)
