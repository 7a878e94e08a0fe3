"""The share of its limit that a stage takes in each cell, for the increments that were drawn."""

import numpy as np

from ...aliases import Array, Numbers
from ...methods.stability import Margins
from ...parallel import gather
from ...scheme.courant import outward
from ..watch import Watch
from .model import Model
from .proof import cell_loads


def value_ranges(model: Model, watch: Watch, source: Array) -> Array:
    """[low or high, member]: where a stage may read the slopes of the flux and of the sources."""
    if model.flux.is_linear and (not model.source or model.source.is_linear):
        return np.zeros(watch.ranges.shape)
    ranges = watch.proved
    if not np.isfinite(ranges).all():
        members = (model.storage.owned(source, member) for member in range(ranges.shape[1]))
        values = [each[0] + each[model.storage.degree :] * model.storage.degree for each in members]
        ranks = gather(model.cells.comm, [[-each.min(initial=np.inf), each.max(initial=-np.inf)] for each in values])
        present = np.fmax(ranks.max(axis=0).T, watch.ranges * [[-1], [1]]) * [[-1], [1]]
        ranges = np.where(np.isfinite(ranges), ranges, present)
    return ranges + model.limiter.overshoot * (ranges[1] - ranges[0]) * [[-1], [1]]


def member_shares(model: Model, amounts: Array, flow: Numbers, values: Array, gain: float, margins: Margins) -> Array:
    """[owned cell], in NumPy. `amounts` is dt and then dS, `values` a low and a high, and `gain` the diffusivity's."""
    (low, high), flux, cells = values, model.flux, model.cells
    least, greatest = flux.joint_speeds(dict(enumerate(amounts[: flux.modes + 1])), low, high)
    loads = cell_loads(model, *outward(model.faces, (least + flow, greatest + flow)))
    diffusion = decay = growth = np.zeros(cells.owned)
    if model.diffusion:
        diffusion = amounts[0] * gain * model.diffusion.rates
    if model.source:
        slopes = model.source.joint_slopes(dict(enumerate([amounts[0], *amounts[flux.modes + 1 :]])), low, high)
        decay = np.maximum(-slopes[0], 0).max(axis=0)
        growth = slopes[1].max(axis=0) if model.source.is_quadratic else growth
    total = loads.max(axis=0) / cells.capacity[: cells.owned] / margins.transport + diffusion + decay
    return np.max([total, diffusion / margins.diffusion, np.maximum(decay, growth) / margins.source], axis=0)


def share_of_room(mean: Array, change: Array, interval: Array, rounding: Array) -> Array:
    """The exact share of a term that is about to change a mean: how much of the way to the interval's end it goes."""
    room = np.where(change < 0, mean - interval[0], interval[1] - mean)
    return np.abs(change) / (np.maximum(room, 0) + rounding + np.finfo(float).tiny)
