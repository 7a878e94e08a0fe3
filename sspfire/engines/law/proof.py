"""What a conservation law's stage is proved to keep, and up to what step."""

from functools import partial

import numpy as np

from ...aliases import Array
from ...bounds import RANGE_ROUNDING, Limits, StageCondition
from ...scheme.courant import Shares, noise_loads, outward, stage_limits
from .model import Model

_SIDES = ("lower", "upper")


def condition(model: Model, state: Array, ranges: Array, known_noise: dict[object, Array]) -> StageCondition:
    """`known_noise` is where it keeps the noise modes' shares between calls."""
    flux, source, (least, most) = model.flux, model.source, model.boundary_range
    low, high = min(ranges[0].min(), least), max(ranges[1].max(), most)
    keeps, remark, interval = _kept_by_sources(model, low, high) if source else _kept_by_fluxes(model, low, high)
    if not model.limiter.is_limited:
        keeps, remark = None, "there is no limiter"
    low, high = np.where(np.isfinite(interval), interval, [low, high])
    others = _other_shares(model, low, high)
    stiffness = stage_limits(model.cells, others) if others else Limits()
    evolves = _evolves(model, keeps, interval)
    if keeps is None:
        return StageCondition(None, remark, evolves=evolves, stiffness=stiffness)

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
    limits = stage_limits(model.cells, {"transport": (by_drift, known_noise[key]), **others})
    return StageCondition(keeps, remark, limits, evolves, stiffness, (interval[0], interval[1]))


def _evolves(model: Model, keeps: str | None, interval: Array) -> bool:
    flux, source, boundary_has_time = model.flux, model.source, model.inflow.has_time or model.fixed.has_time
    # Slopes that depend on q are known only for the values that q may take now.
    is_linear = flux.is_linear and (not source or source.is_linear)
    widens = not np.isfinite(interval).all() or boundary_has_time
    is_timed = any(part and part.has_time for part in (flux, source, model.diffusion and model.diffusion.diffusivity))
    # A later value on the boundary may lie outside an interval that holds the present ones.
    return bool(model.flow) or is_timed or (keeps != "the range" and boundary_has_time) or (widens and not is_linear)


def _kept_by_fluxes(model: Model, low: float, high: float) -> tuple[str | None, str, Array]:
    if model.keeps == "range":
        return "the range", "", np.array([low, high])
    remark, everything = _divergence(model), np.array([-np.inf, np.inf])
    if model.keeps is None:
        return None, remark, everything
    if low < -RANGE_ROUNDING * abs(high):
        return None, f"{remark}, and the data are not positive", everything
    return "positivity alone", remark, np.array([0, np.inf])


def _kept_by_sources(model: Model, low: float, high: float) -> tuple[str | None, str, Array]:
    assert model.invariants
    interval, remark = model.invariants.interval(np.array([[low], [high]]))[:, 0], _divergence(model)
    for side, (bound, end) in enumerate(zip(model.bounds, interval, strict=True)):
        if (end < bound, end > bound)[side]:
            culprit = model.invariants.culprit(side, bound) or "a value on the boundary"
            because = f" ({remark})" * (culprit == "the flow")
            return None, f"{culprit} can cross the {_SIDES[side]} end of bounds, {bound:g}{because}", interval
    if np.isfinite(interval).all():
        return f"the interval [{interval[0]:.6g}, {interval[1]:.6g}]", remark, interval
    if np.isinf(interval).all():
        return None, remark or "the source keeps no interval that is known; give bounds that it keeps", interval
    side = int(np.isfinite(interval[1]))
    name = "positivity alone" if interval[0] == 0 else f"the {_SIDES[side]} bound {interval[side]:.6g} alone"
    return name, remark, interval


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


def _other_shares(model: Model, low: float, high: float) -> dict[str, Shares]:
    shares, nothing = {}, np.zeros((1, model.cells.owned))
    if model.diffusion:
        gain = model.diffusion.diffusivity.gains(model.varying.values).max()
        shares["diffusion"] = gain * model.diffusion.rates[None], nothing
    if source := model.source:
        noise = (np.abs(source.slopes(mode, low, high)).max(axis=0) for mode in range(1, source.modes + 1))
        shares["the source"] = np.maximum(-source.slopes(0, low, high)[0], 0)[None], sum(noise, nothing)
    return shares
