"""Build an equation's provider, with the terms that every system can have: sources, diffusion, eddies and releases."""

import ufl

from ...fields.eddies.modes import EddyModes
from ...fields.evaluator import Evaluator
from ...fields.releases.schedule import Releases
from ...fields.series.timeline import Timeline
from ...fields.terms.coefficients import Diffusivity
from ...fields.terms.reactions import Reactions
from ...fields.terms.source import AssembledSource, SeparatedSource, Source
from ...mesh.cells import Cells
from ...mesh.faces import Faces
from ...mesh.layers.columns import Columns
from ...parallel import anywhere
from ...scheme.discretisation import Discretisation
from ...scheme.terms.diffusion import Diffusion
from ...scheme.terms.vertical import VerticalExchange
from .plan import Plan
from .provider import Forcing
from .system_data import SystemData


def build_forcing(plan: Plan, cells: Cells, lanes: int) -> Forcing:
    """Return the provider of a problem's data on those cells, for states with that many lanes."""
    problem = plan.problem
    data = [*problem.timed_data, ufl.as_ufl(problem.weight), *problem.held_data]
    timeline = Timeline(problem.time, data, plan.request.start, problem.of_releases)
    timeline.set(0.0)
    evaluator = Evaluator(Faces(cells), problem.q, plan.varying, timeline)
    own = problem.system_data(plan, evaluator, lanes)
    return Forcing(plan, evaluator, own, _discretise(plan, evaluator, own))


def _discretise(plan: Plan, evaluator: Evaluator, own: SystemData) -> Discretisation:
    """Return the problem's Discretisation, from its system's own data and the terms that all systems share."""
    problem, cells = plan.problem, evaluator.cells
    nodes = cells.corners if problem.limiter.degree else 1
    sources = {v: _source(plan, v, evaluator, own, nodes) for v in problem.sources}
    reactions = Reactions(evaluator, problem.reactions, own.weight, nodes) if problem.reactions else None
    diffusions = _diffusions(plan, evaluator, own)
    eddies: list[EddyModes] = []
    for each in problem.eddies:
        first_mode = own.listed_modes + sum(earlier.count for earlier in eddies)
        eddies.append(EddyModes(evaluator, each, own.tide, first_mode, plan.request.members))
    has_noise = bool((own.flux and own.flux.modes) or eddies)
    return Discretisation(
        system=own.system,
        limiter=problem.limiter,
        cells=cells,
        faces=evaluator.faces,
        stencil=own.stencil,
        storage=own.storage,
        sources=sources,
        reactions=reactions,
        diffusions=diffusions,
        eddies=eddies,
        releases=Releases(evaluator, problem.releases, own.tide) if problem.releases else None,
        vertical=_vertical(plan, evaluator),
        listed_modes=own.listed_modes,
        flux=own.flux,
        numerical_flux=own.numerical_flux,
        has_own_drift=own.has_own_drift,
        changes_volume=problem.has_tide,
        ignores_divergence=problem.divergence == "ignore",
        centres_noise=has_noise and problem.limiter.centres_noise,
    )


def _vertical(plan: Plan, evaluator: Evaluator) -> VerticalExchange | None:
    if not (terms := plan.problem.vertical):
        return None
    return VerticalExchange(evaluator, Columns(evaluator.cells, "Vertical diffusion or settling"), terms)


def _source(plan: Plan, v: int, evaluator: Evaluator, own: SystemData, nodes: int) -> Source:
    if (separation := plan.sources[v]) and not plan.reason:
        return SeparatedSource(evaluator, plan.problem.sources[v], own.weight, nodes, separation)
    return AssembledSource(evaluator, plan.problem.sources[v], own.weight, nodes, separation)


def _diffusions(plan: Plan, evaluator: Evaluator, own: SystemData) -> dict[int, Diffusion]:
    """Return the diffusion of each variable. Those with one diffusivity and the same fixed values share theirs."""
    given = plan.problem.diffusions
    has_tensor = any(each.ufl_shape for each in given.values())
    has_fixed = anywhere(evaluator.cells.comm, any(own.fixed[v].is_given.any() for v in given))
    made: dict[object, Diffusion] = {}
    for v, kappa in given.items():
        if (kappa, own.fixed[v]) not in made:
            diffusivity = Diffusivity(evaluator, kappa, own.weight, f"The diffusivity{own.system.whose(v)}")
            options = plan.problem.limiter.degree, has_tensor, has_fixed
            made[kappa, own.fixed[v]] = Diffusion(own.stencil, diffusivity, own.fixed[v], *options)
    return {v: made[kappa, own.fixed[v]] for v, kappa in given.items()}
