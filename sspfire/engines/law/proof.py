"""What a conservation law's stage is proved to keep, and up to what step."""

from dataclasses import replace

import numpy as np

from ...aliases import Array
from ...bounds import EVERYTHING, RANGE_ROUNDING, Changing, Keeps, Kept, Limits, StageCondition, hull, passed_ends
from ...scheme.cfl import Shares, stage_limits, volumes_needed, with_margins
from .kinetics import Kinetics
from .model import Model

_SIDES = ("lower", "upper")


def condition(model: Model, state: Array, ranges: Array, known_noise: dict[object, Array]) -> StageCondition:
    """`known_noise` is where it keeps the noise modes' CFL numbers between calls."""
    ranges = model.opened(ranges)
    spans = [
        hull((low.min(), high.max()), model.foreseen_boundary_range(v))
        for v, (low, high) in enumerate(ranges.swapaxes(0, 1))
    ]
    kept = [
        replace(_kept(model, v, *span), has_bounds=model.bounds[v] != EVERYTHING, changing=_changing(model, v))
        for v, span in enumerate(spans)
    ]
    intervals = np.array([each.interval for each in kept])
    values = np.where(np.isfinite(intervals), intervals, spans)
    low, high = hull(*values)
    kept = kept if model.limiter.is_limited else [Kept("there is no limiter")] * len(kept)
    terms, either_way = _other_terms(model, values)
    if model.reactions:
        terms["the reactions"] = by_reactions = _by_reactions(model, state, ranges, intervals.T)
        either_way = np.maximum(either_way[0], by_reactions[0]), np.maximum(either_way[1], by_reactions[1])
    stage = StageCondition(tuple(kept), evolves_in_step=_evolves(model, kept), proved_afterwards=_why_afterwards(model))
    stage = replace(stage, evolves=stage.evolves_in_step or model.changes_by_step)
    stiffness = stage_limits(model.cells, terms) if terms else Limits()
    stage = replace(stage, stiffness=stiffness, follows_state=bool(model.reactions))
    if not stage.keeps:
        return stage

    margin = model.limiter.overshoot * (high - low)
    low, high = low - margin, high + margin
    volumes = model.volumes.least[: model.cells.owned]
    # A current that is replaced at every step mostly leaves the noise as it was.
    key = model.flux.noise_version, model.flux.keeps, None if model.flux.is_linear else (low, high)
    if key not in known_noise:
        modes = (_by_noise(model, mode, low, high) for mode in range(1, model.flux.modes + 1))
        known_noise.clear()
        known_noise[key] = sum(modes, np.zeros(1)) / volumes
    speeds = model.law.wave_speeds(model.face_data, model.flow.drift_speeds(state, ranges.shape[2], low, high))
    by_noise = known_noise[key]
    for eddies in model.eddies:  # each face is taken to have the worst of all signs
        fastest = eddies.sums(1, model.varying.values)
        by_noise = by_noise + volumes_needed(model, (-fastest, fastest)) / volumes
    terms = {"transport": (volumes_needed(model, speeds) / volumes, by_noise), **terms}
    limits = stage_limits(model.cells, terms)
    if not model.request.chooses_steps or (model.margins.transport == 1 and len(terms) == 1):
        return replace(stage, limits=limits, accurate_limits=limits)
    nothing = np.zeros((2, 1, model.cells.owned))
    transport = np.broadcast_arrays(*terms["transport"])
    decay = np.maximum(terms.get("the source", nothing), terms.get("the reactions", nothing))
    parts = zip(transport, terms.get("diffusion", nothing), decay, either_way, strict=True)
    drift, noise = (with_margins(model.margins, *each) for each in parts)
    return replace(stage, limits=limits, accurate_limits=stage_limits(model.cells, {"all terms": (drift, noise)}))


def _by_noise(model: Model, mode: int, low: float, high: float) -> Array:
    """With the worse sign of the increment."""
    least, greatest = model.flux.speeds(mode, low, high)
    backward = (-least,) * 2 if least is greatest else (-greatest, -least)
    return np.maximum(volumes_needed(model, (least, greatest)), volumes_needed(model, backward))


def _other_terms(model: Model, values: Array) -> tuple[dict[str, Shares], Shares]:
    """The CFL numbers of diffusion and the source by name, and the source's if its growth counts as its decay does.

    Each is the greatest over the variables, which take the values[variable, low or high].
    """
    terms = {}
    nothing = np.zeros((1, model.cells.owned))
    diffusion = decay = either_way = noise = nothing
    crowding = (model.cells.volume / model.volumes.least)[: model.cells.owned]
    for each in model.diffusions.values():
        diffusion = np.maximum(diffusion, each.diffusivity.gains(model.varying.values).max() * (crowding * each.rates))
        terms["diffusion"] = diffusion, nothing
    for v, source in model.sources.items():
        modes = (np.abs(source.slopes(mode, *values[v])).max(axis=0) for mode in range(1, source.modes + 1))
        least, greatest = source.slopes(0, *values[v])
        noise, decay = np.maximum(noise, sum(modes, nothing)), np.maximum(decay, -least)
        either_way = np.maximum(either_way, np.maximum(-least, greatest if source.is_quadratic else 0))
        terms["the source"] = decay, noise
    return terms, (either_way, noise)


def _by_reactions(model: Model, state: Array, ranges: Array, kept: Array) -> Shares:
    """From their stiffness at the members' present values."""
    drift = noise = np.zeros((1, model.cells.owned))
    first = model.request.first_member
    for member, scale in enumerate(np.abs(ranges).max(axis=0).T):
        with model.varying.set_to(model.varying.values[:, first + member]):
            kinetics = Kinetics(model, state, member, kept, scale)
            rate, *modes = (kinetics.stiffness({mode: 1.0}) for mode in range(model.problem.source_modes + 1))
        drift, noise = np.fmax(drift, rate), np.fmax(noise, sum(modes))
    return drift, noise


def _evolves(model: Model, kept: list[Kept]) -> bool:
    # Slopes that depend on q are known only for the values that q may take now.
    curved = [
        v
        for v in range(len(kept))
        if not model.flux.is_linear or (v in model.sources and not model.sources[v].is_linear)
    ]
    widens = any(model.boundary_has_time or not np.isfinite(kept[v].interval).all() for v in curved)
    is_timed = _has_timed_source(model) or any(each.diffusivity.has_time for each in model.diffusions.values())
    # A later value on the boundary may lie outside an interval that holds the present ones.
    moves_ends = model.boundary_has_time and not all(each.is_range for each in kept)
    return model.flow.evolves or is_timed or moves_ends or widens


def _has_timed_source(model: Model) -> bool:
    return any(
        each.has_time for each in (*model.sources.values(), *([model.reactions.part] if model.reactions else ()))
    )


def _changing(model: Model, v: int) -> Changing:
    """Return which of the data that decide what the variable v keeps depend on time."""
    changing = Changing.NOTHING
    if model.inflows[v].has_time or model.fixed[v].has_time:
        changing |= Changing.BOUNDARY_VALUES
    if _has_timed_source(model):
        changing |= Changing.SOURCES
    # A linear tide that keeps positivity alone has nothing more to lose by a further divergence.
    has_nothing_to_lose = model.flow.changes_by_step and model.flow_keeps == Keeps.POSITIVITY and model.flux.is_linear
    if model.flux.may_gain_divergence and not model.flow.is_balanced and not has_nothing_to_lose:
        changing |= Changing.DIVERGENCE
    return changing


def _why_afterwards(model: Model) -> str | None:
    if model.reactions:
        return "reactions are proved from each stage's own change"
    return "the slopes in q are known from samples" if model.is_sampled else None


def _kept(model: Model, v: int, low: float, high: float) -> Kept:
    """Of the variable v, whose data lie in [low, high]."""
    bounds = model.bounds[v]
    if not model.law.variables[v].keeps:
        return Kept("the law has no bound for it", is_free=bounds == EVERYTHING)
    remark = model.flux.remark if model.flow_keeps != Keeps.RANGE else ""
    if model.flow_keeps != Keeps.RANGE and model.problem.divergence == "keep":
        remark += '; divergence="remove" or "ignore" would keep the range'

    def crossing(culprit: str, side: int) -> str:
        return f"{culprit} can cross the {_SIDES[side]} end of bounds, {bounds[side]:g}"

    if v in model.invariants:
        low, high = model.invariants[v].interval(np.array([[low], [high]]))[:, 0]
        for side in passed_ends((low, high), bounds):
            culprit = model.invariants[v].culprit(side, bounds[side]) or "a value on the boundary"
            return Kept(crossing(culprit, side) + f" ({remark})" * bool(remark), is_crossed=True)
        if (low, high) == EVERYTHING:
            why = remark or "the source keeps no interval that is known; give bounds that it keeps"
            return Kept(why, is_free=len(model.bounds) > 1)
        return Kept(remark, (low, high))
    if not (keeps := model.keeps[v]):
        return Kept(remark)
    if keeps == Keeps.POSITIVITY and low < -RANGE_ROUNDING * abs(high):
        return Kept(f"{remark}, and the data are not positive")
    is_range = keeps == Keeps.RANGE
    interval = (low, high) if is_range else (0, np.inf)
    culprit = "a value on the boundary" if is_range else "the flow"
    return Kept(remark, interval, is_range, next((crossing(culprit, k) for k in passed_ends(interval, bounds)), None))
