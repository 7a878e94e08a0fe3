"""Find the CFL conditions under which a stage keeps what the proof says, for a unit dt and unit increments."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...aliases import Array
from ...bounds import Interval, InvariantSet, Limits, StageCondition, hull
from ...fields.terms.flux import Flux
from ...parallel import gather
from ...scheme.cfl import Shares, stage_limits, volumes_needed, with_margins
from ...systems.system import ConservationSystem, Speeds
from ..forcing.provider import Forcing
from ..forcing.system_data import MeasuredData
from ..forcing.transport import TransportData
from ..step import Batch
from .cfl import chosen_margin, fastest_place, measure_at_start
from .kinetics import Kinetics
from .step import FiniteVolumeStep, StepContext


def with_measured_limits(
    context: StepContext, begin: Callable[[Batch], FiniteVolumeStep], stage: StageCondition, state: Array, ranges: Array
) -> StageCondition:
    """Return the condition with the limits that a stage measures in the members' present state."""
    forcing, scheme, members = context.forcing, context.scheme, ranges.shape[2]
    assert isinstance(forcing.own, MeasuredData)
    parameters, modes = forcing.own_parameters, scheme.listed_modes + sum(each.count for each in scheme.eddies)
    batch = Batch(state, ranges, parameters, forcing.time, np.zeros((members, modes)), dt=1.0)
    step = begin(replace(batch, data=forcing.own.for_members(scheme, batch), indices=np.arange(members)))
    step.place(0)
    cfl, found = measure_at_start(step, drift=1.0, noise=0.0)
    _, place = fastest_place(step, found, int(cfl.argmax()))
    swept = forcing.own.greatest_noise(state, parameters) + sum(each.sums(1, parameters) for each in scheme.eddies)
    by_noise = (swept * scheme.stencil.inverse_subcell_volumes(scheme.faces)).max(initial=0)
    shares = np.array([[[cfl.max()], [gather(scheme.cells.comm, by_noise).max()]]])
    limits, accurate = (Limits(("waves",), shares / margin, place[:, None]) for margin in (1, chosen_margin(step)))
    return replace(stage, limits=limits, accurate_limits=accurate, evolves=True, evolves_in_step=True)


def with_predicted_limits(
    context: StepContext, stage: StageCondition, state: Array, ranges: Array, spans: list[Interval],
    known_noise: dict[object, Array],
) -> StageCondition:  # fmt: skip
    """Return the condition with the limits that follow from the flow, and from the `spans` of each variable's data."""
    forcing, scheme = context.forcing, context.scheme
    intervals = np.array([each.interval for each in stage.kept])
    values = np.where(np.isfinite(intervals), intervals, spans)
    if not scheme.limiter.is_limited:
        stage = replace(stage, kept=(InvariantSet("there is no limiter"),) * len(stage.kept))
    terms, either_way = _other_terms(forcing, values)
    if scheme.reactions:
        terms["the reactions"] = by_reactions = _by_reactions(forcing, state, ranges, intervals.T)
        either_way = np.maximum(either_way[0], by_reactions[0]), np.maximum(either_way[1], by_reactions[1])
    evolves_in_step = _evolves_in_step(forcing, stage.kept)
    stage = replace(
        stage,
        stiffness=stage_limits(scheme.cells, terms) if terms else Limits(),
        frequency=_frequency(forcing, state, ranges),
        evolves=evolves_in_step or forcing.changes_by_step,
        evolves_in_step=evolves_in_step,
        follows_state=bool(scheme.reactions),
    )
    if not stage.keeps:
        return stage

    terms = {"transport": _by_transport(forcing, state, hull(*values), known_noise), **terms}
    limits = stage_limits(scheme.cells, terms)
    if not forcing.request.chooses_steps or (
        context.margins.transport == 1 and len(terms) == 1 and not stage.frequency
    ):
        return replace(stage, limits=limits, accurate_limits=limits)
    nothing = np.zeros((2, 1, scheme.cells.owned))
    transport = np.broadcast_arrays(*terms["transport"])
    decay = np.maximum(terms.get("the source", nothing), terms.get("the reactions", nothing))
    parts = zip(transport, terms.get("diffusion", nothing), decay, either_way, strict=True)
    drift, noise = (with_margins(context.margins, *each) for each in parts)
    if stage.frequency:  # one more condition, in which the noise has no share
        drift = np.vstack([drift, nothing[0] + stage.frequency / context.margins.turn])
        noise = np.vstack([noise, nothing[1]])
    return replace(stage, limits=limits, accurate_limits=stage_limits(scheme.cells, {"all terms": (drift, noise)}))


def _frequency(forcing: Forcing, state: Array, ranges: Array) -> float:
    if not (waves := forcing.own.waves):
        return 0.0
    forcing.scheme.storage.exchange(state)
    return float(waves.frequencies(state, ranges, forcing.own_parameters, harmless=0.0).max())


def _by_transport(forcing: Forcing, state: Array, span: Interval, known: dict[object, Array]) -> Shares:
    """Return the CFL numbers of the drift and of the noise, for values of q in the span, in the worst layer."""
    scheme, own, flow = forcing.scheme, forcing.own, forcing.latest.flow
    assert isinstance(own, TransportData) and isinstance(scheme.system, ConservationSystem)
    overshoot = scheme.limiter.overshoot * (span[1] - span[0])
    low, high = span[0] - overshoot, span[1] + overshoot
    volumes = flow.volumes.least[: scheme.cells.owned]

    def needed(speeds: Speeds) -> Array:
        return volumes_needed(scheme, flow, speeds)

    def with_worse_sign(flux: Flux, mode: int) -> Array:
        least, greatest = flux.speeds(mode, low, high)
        backward = (-least,) * 2 if least is greatest else (-greatest, -least)
        return np.maximum(needed((least, greatest)), needed(backward))

    def of_all_modes(flux: Flux) -> Array:
        return sum((with_worse_sign(flux, mode) for mode in range(1, flux.modes + 1)), np.zeros(1))

    # A current that is replaced at every step mostly leaves the noise as it was.
    key = own.flux.noise_version, own.flux.keeps, None if own.flux.is_linear else (low, high)
    if key not in known:
        known.clear()
        known[key] = np.max([of_all_modes(own.flux.in_layer(k)) for k in range(scheme.system.layers)], axis=0) / volumes
    drifts = own.flow.drift_speeds(state, forcing.own_parameters, low, high)
    by_drift = np.max([needed(scheme.system.wave_speeds(flow.face_data, each)) for each in drifts], axis=0)
    by_noise = known[key]
    for eddies in scheme.eddies:  # Each face is taken to have the worst of all signs.
        fastest = eddies.sums(1, forcing.varying.values)
        by_noise = by_noise + needed((-fastest, fastest)) / volumes
    return by_drift / volumes, by_noise


def _other_terms(forcing: Forcing, values: Array) -> tuple[dict[str, Shares], Shares]:
    """Return the CFL numbers of diffusion and the source by name, and the source's if growth counts as decay does.

    Each is the greatest over the variables, which take the values[variable, low or high].
    """
    scheme, owned = forcing.scheme, forcing.scheme.cells.owned
    terms = {}
    nothing = np.zeros((1, owned))
    diffusion = decay = either_way = noise = nothing
    thinning = (scheme.cells.volume / forcing.latest.flow.volumes.least)[:owned]
    for each in scheme.diffusions.values():
        diffusion = np.maximum(
            diffusion, each.diffusivity.gains(forcing.varying.values).max() * (thinning * each.rates)
        )
        terms["diffusion"] = diffusion, nothing
    for v, source in scheme.sources.items():
        modes = (np.abs(source.slopes(mode, *values[v])).max(axis=0) for mode in range(1, source.modes + 1))
        least, greatest = source.slopes(0, *values[v])
        noise, decay = np.maximum(noise, sum(modes, nothing)), np.maximum(decay, -least)
        either_way = np.maximum(either_way, np.maximum(-least, greatest if source.is_quadratic else 0))
        terms["the source"] = decay, noise
    return terms, (either_way, noise)


def _by_reactions(forcing: Forcing, state: Array, ranges: Array, kept: Array) -> Shares:
    """Return the CFL numbers of the reactions, from their stiffness at the members' present values."""
    drift = noise = np.zeros((1, forcing.scheme.cells.owned))
    for member, scale in enumerate(np.abs(ranges).max(axis=0).T):
        with forcing.varying.set_to(forcing.own_parameters[:, member]):
            kinetics = Kinetics(forcing.scheme, state, member, kept, scale)
            rate, *modes = (kinetics.stiffness({mode: 1.0}) for mode in range(forcing.problem.source_modes + 1))
        drift, noise = np.fmax(drift, rate), np.fmax(noise, sum(modes))
    return drift, noise


def _evolves_in_step(forcing: Forcing, kept: tuple[InvariantSet, ...]) -> bool:
    """Return whether the limits can change from one stage to the next."""
    scheme, own = forcing.scheme, forcing.own
    assert isinstance(own, TransportData)
    variables = range(len(kept))
    boundary_has_time = any(map(own.boundary_has_time, variables))
    # Slopes that depend on q are known only for the values that q may take now.
    curved = [
        v for v in variables if not own.flux.is_linear or (v in scheme.sources and not scheme.sources[v].is_linear)
    ]
    widens = any(boundary_has_time or not np.isfinite(kept[v].interval).all() for v in curved)
    is_timed = forcing.has_timed_sources or any(each.diffusivity.has_time for each in scheme.diffusions.values())
    # A later value on the boundary may lie outside an interval that holds the present ones.
    moves_ends = boundary_has_time and not all(each.is_range for each in kept)
    return own.flow.evolves or is_timed or moves_ends or widens
