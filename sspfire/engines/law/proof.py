"""What a conservation law's stage is proved to keep, and up to what step."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...aliases import Array
from ...bounds import EVERYTHING, RANGE_ROUNDING, Limits, StageCondition, passed_ends
from ...scheme.courant import Shares, noise_loads, outward, stage_limits
from .model import Model

_SIDES = ("lower", "upper")


def condition(model: Model, state: Array, ranges: Array, known_noise: dict[object, Array]) -> StageCondition:
    """`known_noise` is where it keeps the noise modes' shares between calls."""
    flux, (least, most) = model.flux, model.boundary_range
    low, high = min(ranges[0].min(), least), max(ranges[1].max(), most)
    kept = _kept_by_sources(model, low, high) if model.source else _kept_by_fluxes(model, low, high)
    low, high = np.where(np.isfinite(kept.interval), kept.interval, [low, high])
    if not model.limiter.is_limited:
        kept = StageCondition("there is no limiter")
    others, either_way = _other_shares(model, low, high)
    stiffness = stage_limits(model.cells, others) if others else Limits()
    kept = replace(kept, evolves=_evolves(model, kept), stiffness=stiffness, unforeseen=_unforeseen(model))
    if not kept.keeps:
        return kept

    margin = model.limiter.overshoot * (high - low)
    low, high = low - margin, high + margin
    loads = partial(cell_loads, model)
    drift = model.flow.speeds(state, ranges.shape[1]) if model.flow else flux.speeds(0, low, high)
    # A current that is replaced at every step mostly leaves the noise as it was.
    key = flux.noise_version, flux.keeps, None if flux.is_linear else (low, high)
    if key not in known_noise:
        modes = (noise_loads(model.faces, loads, flux.speeds(mode, low, high)) for mode in range(1, flux.modes + 1))
        known_noise.clear()
        known_noise[key] = sum(modes, np.zeros(1)) / model.cells.capacity[: model.cells.owned]
    by_drift = loads(*outward(model.faces, drift)) / model.cells.capacity[: model.cells.owned]
    terms = {"transport": (by_drift, known_noise[key]), **others}
    limits = stage_limits(model.cells, terms)
    return replace(kept, limits=limits, accurate_limits=_accurate_limits(model, terms, either_way) or limits)


def _accurate_limits(model: Model, terms: dict[str, Shares], either_way: Shares) -> Limits | None:
    """As `member_shares` has them, unless they are those of the proof."""
    margins, (drift, noise) = model.margins, terms["transport"]
    if not model.chooses_steps or (margins.transport == 1 and len(terms) == 1):
        return None
    alternatives = [terms | {"transport": (drift / margins.transport, noise / margins.transport)}]
    if model.diffusion:
        alternatives.append({"diffusion": (terms["diffusion"][0] / margins.diffusion, terms["diffusion"][1])})
    if model.source:
        alternatives.append({"the source": (either_way[0] / margins.source, either_way[1] / margins.source)})
    each = [stage_limits(model.cells, shares) for shares in alternatives]
    shares = np.concatenate([limits.shares.sum(axis=0, keepdims=True) for limits in each], axis=-1)
    return Limits(("all terms",), shares, np.hstack([limits.centres for limits in each]))


def _evolves(model: Model, kept: StageCondition) -> bool:
    flux, source, boundary_has_time = model.flux, model.source, model.boundary_has_time
    # Slopes that depend on q are known only for the values that q may take now.
    is_linear = flux.is_linear and (not source or source.is_linear)
    widens = not np.isfinite(kept.interval).all() or boundary_has_time
    is_timed = any(part and part.has_time for part in (flux, source, model.diffusion and model.diffusion.diffusivity))
    # A later value on the boundary may lie outside an interval that holds the present ones.
    return bool(model.flow) or is_timed or (not kept.is_range and boundary_has_time) or (widens and not is_linear)


def _unforeseen(model: Model) -> str:
    """Why later stages may not keep what the present ones do, however short they are."""
    moves_ends = model.boundary_has_time and (model.bounds != EVERYTHING or model.source)
    may_diverge = model.flux.may_gain_divergence and model.problem.divergence not in ("remove", "ignore")
    if moves_ends or (may_diverge and not model.flow) or (model.source and model.source.has_time):
        return "the data depend on time"
    return "the slopes in q are known from samples" * model.is_sampled


def _kept_by_fluxes(model: Model, low: float, high: float) -> StageCondition:
    remark = _divergence(model)
    if model.keeps is None:
        return StageCondition(remark)
    if model.keeps == "range":
        widens = model.boundary_has_time
        kept, culprit = StageCondition("", (low, high), is_range=True, widens=widens), "a value on the boundary"
    elif low < -RANGE_ROUNDING * abs(high):
        return StageCondition(f"{remark}, and the data are not positive")
    else:
        kept, culprit = StageCondition(remark, (0, np.inf)), "the flow"
    sides = passed_ends(kept.interval, model.bounds)
    return replace(kept, crosses_bounds=_crossing(model, culprit, sides[0])) if sides else kept


def _kept_by_sources(model: Model, low: float, high: float) -> StageCondition:
    assert model.invariants
    (low, high), remark = model.invariants.interval(np.array([[low], [high]]))[:, 0], _divergence(model)
    for side in passed_ends((low, high), model.bounds):
        culprit = model.invariants.culprit(side, model.bounds[side]) or "a value on the boundary"
        return StageCondition(_crossing(model, culprit, side) + f" ({remark})" * bool(remark))
    if (low, high) == EVERYTHING:
        return StageCondition(remark or "the source keeps no interval that is known; give bounds that it keeps")
    return StageCondition(remark, (low, high))


def _crossing(model: Model, culprit: str, side: int) -> str:
    return f"{culprit} can cross the {_SIDES[side]} end of bounds, {model.bounds[side]:g}"


def _divergence(model: Model) -> str:
    if model.keeps == "range":
        return ""
    return model.flux.remark + '; divergence="remove" or "ignore" would keep the range' * (
        model.problem.divergence == "keep"
    )


def cell_loads(model: Model, least: Array, greatest: Array) -> Array:
    solver = None if model.flux.is_linear else model.problem.scheme.riemann
    diverges = model.flux.keeps != "range"
    loads = model.limiter.loads(model.stencil, least, greatest, solver, diverges)
    # Without its divergence, a flow that converges takes more from a cell's own mean.
    return loads + np.maximum(-least.sum(axis=0), 0) if diverges and model.ignores_divergence else loads


def _other_shares(model: Model, low: float, high: float) -> tuple[dict[str, Shares], Shares]:
    """Those of diffusion and the source by name, and the source's if its growth counts as its decay does."""
    shares, nothing = {}, np.zeros((1, model.cells.owned))
    either_way = nothing, nothing
    if model.diffusion:
        gain = model.diffusion.diffusivity.gains(model.varying.values).max()
        shares["diffusion"] = gain * model.diffusion.rates[None], nothing
    if source := model.source:
        modes = (np.abs(source.slopes(mode, low, high)).max(axis=0) for mode in range(1, source.modes + 1))
        (least, greatest), noise = source.slopes(0, low, high), sum(modes, nothing)
        shares["the source"] = np.maximum(-least, 0)[None], noise
        either_way = np.maximum(-least, greatest if source.is_quadratic else 0)[None], noise
    return shares, either_way
