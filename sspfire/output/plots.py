"""Pictures in the paper's style, drawn without pyplot so that they need no screen."""

import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, SubFigure

from ..aliases import Array, Function
from ..bounds import RANGE_ROUNDING
from ..checks import part_index
from ..methods.additive import AdditiveRungeKutta
from ..parallel import ONE_RANK, is_first_rank, together
from ..stepping.stepper import StochasticStepper, run_of
from .history import History
from .maps import Drawing

Shape = tuple[Array, Array]  # as _gathered gives it
_GREYS = matplotlib.colormaps["gray"].with_extremes(over="red", under="blue", bad="yellow")
_MOST_PANELS = 16
_PANEL = 2.4  # inches


def plot_members(
    members: StochasticStepper | Function | Iterable[Function],
    path: str | os.PathLike[str] | None = None,
    *,
    history: History | Mapping[str, History] | None = None,
    bounds: tuple[float, float] | None = None,
    titles: Iterable[str] | None = None,
    part: str | int | None = None,
) -> Figure | None:
    """Draw fields in grey, with red above their bounds, blue below, and yellow for NaN. A sphere is drawn as a map.

    The first rank saves and returns the figure.

    Args:
        members: a stepper, for its first 16 members, or a list of Functions.
        path: a file to save it in.
        history: a History, or a dict of them by label, to add the minimum and maximum over time.
        bounds: (low, high). The default is the members' first range, or that of the Functions.
        titles: one for each panel.
        part: of a mixed space, the name or the index of the one to draw. The default is each scalar one. For a
            stepper of a HyperbolicSystem it may name a constraint.
    """
    from ..mesh.functions import part_names  # imported late, since it needs Firedrake

    if isinstance(members, StochasticStepper) and (of_constraint := _constraint(members, part)):
        titles = titles or [f"member {k}" for k in range(_MOST_PANELS)]
        fields, world, spans, part = of_constraint, run_of(members).team.world, {}, None
    elif isinstance(members, StochasticStepper):
        world = run_of(members).team.world
        fields = [members.member(k) for k in range(min(members.members, _MOST_PANELS))]
        ranges = run_of(members).team.joined(run_of(members).members.records.ranges)
        part_of = np.array(run_of(members).engine.store.part_of)
        spans = {k: (ranges[0, part_of == k].min(), ranges[1, part_of == k].max()) for k in set(part_of)}
        spans = spans if len(spans) == len(getattr(fields[0], "subfunctions", ())) else {}
        titles = titles or [f"member {k}" for k in range(_MOST_PANELS)]
    else:
        fields = [members] if hasattr(members, "function_space") else list(members)
        world, spans = fields[0].function_space().comm, {}
    names = part_names(fields[0]) if hasattr(fields[0], "subfunctions") else [""]
    scalars = [k for k in range(len(names)) if len(names) == 1 or not fields[0].subfunctions[k].ufl_shape]
    chosen = scalars or [0] if part is None else [part_index(names, part)]
    drawn = [[field.subfunctions[k] for field in fields] if len(names) > 1 else fields for k in chosen]
    rows = [[*map(_gathered, row)] for row in drawn]
    with together(world):
        if world.rank:
            return None
        histories = {} if history is None else history if isinstance(history, Mapping) else {"": history}
        labels = list(titles or (field.name() for field in fields))
        figure = Figure(layout="constrained")
        pages = figure.subfigures(len(rows), squeeze=False)[:, 0]
        for page, k, shapes in zip(pages, chosen, rows, strict=True):
            low, high = bounds or spans.get(k) or (min(v.min() for _, v in shapes), max(v.max() for _, v in shapes))
            courses = {label: _course(each, k) for label, each in histories.items()}
            width, height = _draw(page, shapes, labels, courses, low, high, in_one_row=4 if len(rows) > 1 else 3)
            if len(names) > 1:
                page.suptitle(names[k], parse_math=False)
        figure.set_size_inches(width, height * len(rows))
        return saved(figure, path)


def _constraint(stepper: StochasticStepper, part: str | int | None) -> list[Function]:
    """Return the first members' values of the constraint that `part` names, or nothing if it names none."""
    run = run_of(stepper)
    store = run.edited_members().store
    if part not in store.constraints or part in store.unknown.part_sizes:
        return []
    view = store.constraint_view(store.constraints.index(part), run.own_parameters)
    return [view.unknown.wrap(run.members.fetch(k, view)) for k in range(min(stepper.members, _MOST_PANELS))]


def plot_region(method: AdditiveRungeKutta, path: str | os.PathLike[str] | None = None) -> Figure:
    """Draw an additive method's region of absolute monotonicity, with its `radius` marked.

    Args:
        method: an additive method or a splitting.
        path: a file to save the figure in.
    """
    if not isinstance(method, AdditiveRungeKutta):
        raise TypeError(f"{method!r} has one radius and no region. plot_region takes additive methods and splittings.")
    reach = [2.2 * radius or 1.0 for radius in method.radius]
    drift, noise = np.linspace(0, reach[0], 89), np.linspace(0, reach[1], 89)
    inside = [[method.is_monotone(r, s) for r in drift] for s in noise]
    figure = Figure(figsize=(4, 4), layout="constrained")
    axes = figure.subplots()
    axes.pcolormesh(drift, noise, inside, cmap="Greys", vmin=0, vmax=3)
    axes.plot(*method.radius, "ko", clip_on=False)
    axes.set(xlabel="drift radius", ylabel="noise radius", title=repr(method), xlim=(0, reach[0]), ylim=(0, reach[1]))
    return saved(figure, path if is_first_rank(ONE_RANK) else None)


def _gathered(field: Function) -> tuple[Array, Array]:
    """Return the corners [cell, corner, axis] of all cells and the field's values there, on the first rank."""
    from ..mesh.cells import at_corners, is_surface, shape_of
    from ..mesh.reference import reference

    mesh = field.function_space().mesh() if hasattr(field, "function_space") else None
    if mesh is None or field.ufl_shape or (mesh.geometric_dimension > 2 and not is_surface(mesh)):
        raise ValueError("plot_members draws scalar Functions on lines, planes and surfaces. Use ParaView for others.")
    cycle = reference(shape_of(mesh)).firedrake_corner
    values = at_corners(mesh, field)[:, cycle]
    points = at_corners(mesh, mesh.coordinates)[:, cycle].reshape(*values.shape, mesh.geometric_dimension)
    parts = mesh.comm.gather((points, values)) or [(points, values)]
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def _course(history: History, variable: int) -> Array:
    """Return a variable's history, as [t or minimum or maximum, step]."""
    ends = (each[:, variable] if each.ndim > 1 else each for each in (history.minimum, history.maximum))
    return np.array([history.t, *ends])


def _draw(
    page: SubFigure,
    shapes: list[Shape],
    titles: list[str],
    histories: Mapping[str, Array],
    low: float,
    high: float,
    in_one_row: int,
) -> tuple[float, float]:
    """Draw the panels of one variable, and return the size that they need, in inches."""
    slack = 2 * RANGE_ROUNDING * max(abs(low), abs(high), np.finfo(float).tiny)
    scale = ScalarMappable(Normalize(low - slack, high + slack), _GREYS)
    columns = math.ceil(math.sqrt(len(shapes))) if len(shapes) > in_one_row else len(shapes)
    rows = math.ceil(len(shapes) / columns)
    size = _PANEL * (1.7 if len(shapes) <= 2 else 1)
    drawings = _drawings([points for points, _ in shapes])
    aspect = np.clip(drawings[0].aspect, 0.3, 1) if drawings[0] else 1
    widths = [columns * size + 1] + [4.5] * bool(histories)
    height = max(rows * (aspect * size + 0.2), 4 * bool(histories))
    parts = page.subfigures(1, len(widths), width_ratios=widths, squeeze=False)[0]
    panels = parts[0].subplots(rows, columns, squeeze=False).ravel()
    for axes, drawing, (points, values), title in zip(panels, drawings, shapes, titles, strict=False):
        _draw_field(axes, drawing, points, values, scale.norm)
        axes.set_title(title, fontsize=9, parse_math=False)
    for axes in panels[len(shapes) :]:
        axes.set_axis_off()
    parts[0].colorbar(scale, ax=panels, extend="both", shrink=0.6)
    if histories:
        above, below = parts[1].subplots(2, sharex=True)
        for title, (t, minimum, maximum) in histories.items():
            _draw_excess(above, t, maximum - high, slack, title)
            _draw_excess(below, t, minimum - low, slack, title)
        above.set_title(f"maximum {'+' if high < 0 else '−'} {abs(high):.4g}", fontsize=9)
        below.set_title(f"minimum {'+' if low < 0 else '−'} {abs(low):.4g}", fontsize=9)
        below.set_xlabel("t")
        if len(histories) > 1:
            above.legend(fontsize=7)
    return sum(widths), height


def _drawings(meshes: list[Array]) -> list[Drawing | None]:
    """Return a Drawing for each mesh, or None for a line. Panels on one mesh share one, since it is slow to make."""
    drawings: list[Drawing | None] = []
    for index, points in enumerate(meshes):
        is_same = index and np.array_equal(points, meshes[index - 1])
        drawings.append(drawings[-1] if is_same else Drawing(points) if points.shape[2] > 1 else None)
    return drawings


def _draw_field(axes: Axes, drawing: Drawing | None, points: Array, values: Array, bounds: Normalize) -> None:
    """Draw one field. A cell that leaves the bounds anywhere is coloured whole."""
    over, under = values.max(axis=1) > bounds.vmax, values.min(axis=1) < bounds.vmin
    if drawing is None:
        colours = np.select([over, under], ["red", "blue"], "black")
        axes.add_collection(LineCollection(np.dstack([points[..., 0], values]), colors=colours))
        axes.autoscale_view()
        return
    shown = np.where(over[:, None], np.inf, np.where(under[:, None], -np.inf, values))
    shown = np.clip(shown, 2 * bounds.vmin - bounds.vmax, 2 * bounds.vmax - bounds.vmin)
    drawing.draw(axes, shown, _GREYS, bounds)


def _draw_excess(axes: Axes, t: Array, excess: Array, slack: float, label: str) -> None:
    reach = np.abs(excess[np.isfinite(excess)]).max(initial=0)
    span = min(max(3 * reach, 100 * slack, axes.get_ylim()[1] if axes.lines else 0), slack * 1e17)
    axes.set_yscale("symlog", linthresh=10 ** math.ceil(math.log10(slack)), linscale=math.log10(span / slack) / 3)
    axes.yaxis.get_major_locator().set_params(numticks=9)
    axes.set_ylim(-span, span)
    axes.tick_params(labelsize=7)
    axes.plot(t, np.clip(excess, -2 * span, 2 * span), label=label)
    axes.grid(True, alpha=0.3)


def saved(figure: Figure, path: str | os.PathLike[str] | None) -> Figure:
    if path is not None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)
    return figure
