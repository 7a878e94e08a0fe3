"""Shallow water that wets and dries, with transport noise."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from ..aliases import Array, BoundaryKey, Constant, Expr, Function, Mesh
from ..bounds import EVERYTHING
from ..checks import one_of, positive_number
from ..engines.engine import Engine, StepperOptions
from ..engines.finite_volume.engine import FiniteVolumeEngine
from ..engines.forcing.plan import Plan, Problem
from ..engines.forcing.water.arguments import WaterArguments
from ..engines.forcing.water.data import WaterData
from ..engines.forcing.water.observing import level_of, velocity_of
from ..fields.aligned import AlignedMesh
from ..fields.eddies.eddies import Eddies, split_noise
from ..fields.expressions import check_time
from ..fields.releases.release import Release
from ..mesh import internals
from ..mesh.cells import Cells
from ..mesh.elements import discontinuous_space
from ..mesh.functions import GROUND, FunctionUnknown, Ground, part_names
from ..parallel import refuse
from ..scheme.fluxes.lax_friedrichs import LaxFriedrichs
from ..scheme.limiters.neighbourhood import Neighbourhood
from ..systems.shallow_water import ShallowWaterSystem
from .arguments import LimiterName
from .equation import Equation
from .vanished import warn_of_vanished_terms
from .water_arguments import PARTS, WaterChecks, check_flat


def still_water(mesh: Mesh, bed: Expr, level: Expr | None = 0, *, tracers: Sequence[str] = ()) -> Function:
    """Return a q for ShallowWater, at rest.

    Its first two parts are named "depth" and "discharge". Any tracers follow under their own names, and start at zero.

    Args:
        mesh: flat, of triangles or quadrilaterals.
        bed: the ground's height: a number or UFL.
        level: the height of the water's surface: a number or UFL. Ground above it is dry. None leaves all ground dry.
        tracers: a name for each.
    """
    check_flat(mesh)
    names = [*PARTS, *([tracers] if isinstance(tracers, str) else tracers)]
    if not all(isinstance(name, str) for name in names) or len({*names, "level", "velocity"}) < len(names) + 2:
        raise ValueError(f'Each tracer needs a name of its own, as in tracers=["salt"], not {tracers!r}.')
    space = discontinuous_space(mesh, 0)
    spaces = [space, fd.VectorFunctionSpace(mesh, space.ufl_element()), *[space] * (len(names) - len(PARTS))]
    q = fd.Function(fd.MixedFunctionSpace(spaces), name="water")
    for part, name in zip(q.subfunctions, names, strict=True):
        part.rename(name)
    check, cells = WaterChecks(q), Cells(mesh)
    top, bottom = (
        _at_centres(cells, check.scalar(*each), each[1])
        for each in ((bed if level is None else level, "The level"), (bed, "The bed"))
    )
    internals.set_data(q.subfunctions[0], np.maximum(top - bottom, 0))
    return q


class ShallowWater(Equation):
    """The shallow-water equations over any bed, with wetting and drying. The depth is never negative.

    The water moves by dX = u dt + sum of noise[p] dW_p. Every number may be UFL, and hold a Series or a parameter.
    The default g assumes metres and seconds. The scheme is the hydrostatic reconstruction of Audusse et al. (2004),
    doi:10.1137/S1064827503431090.

    Example:
        q = sspfire.still_water(mesh, bed, level=0.0)
        river = sspfire.ShallowWater(q, bed, manning=0.03, discharge={"upstream": 20.0}, level={"sea": 0.0})

    Args:
        q: a Function in DG0 x vector DG0, as still_water makes it: the depth h, and the discharge h u. Further DG0
            parts are the concentrations of tracers.
        bed: the ground's height, in m. A ridge that is narrower than a cell still holds back the water.
        noise: for each mode, the noise's velocity as a UFL vector. Eddies may be among them, or stand alone.
        g: the acceleration of gravity, in m/s^2.
        coriolis: the Coriolis parameter f, in 1/s.
        manning: Manning's n in s/m^(1/3), for friction at the bed.
        stress: the wind's stress over the water's density, as a vector in m^2/s^2.
        rain: the rate of rainfall, in m/s. Its volume is exact, on however small a patch. It holds no tracer.
        level: a dict of the water's level by boundary tag or name. A level of None lets waves out, and "normal"
            makes an outlet at Manning's normal depth for the slope of the bed there.
        discharge: a dict of the inflow in m^3/s, by boundary. Boundaries in neither dict are walls.
        dry: the depth up to which ground counts as dry, and water holds no momentum. The default suits the mesh and
            q, and is at most 0.001 for the first purpose and 1e-5 for the second.
        limiter: "neighbourhood", which is the only choice.
        time: a Constant that stands for the time in the data.
        calculus: "stratonovich" or "ito", so that a method of the other kind is refused.
        compiled: False runs the stages in NumPy.
        source: the tracers' rates of change, which may hold any of split(q): one for all, or a list with one for each.
        diffusion: their diffusivities in m^2/s, given as `source` is.
        inflow: their values in the water that enters, given as `source` is, or a dict of those by boundary.
            The default is each one's first value beside that boundary.
        releases: a list of Release, each into a tracer, or with part="depth" an inlet or a pump.
        infiltration: the rate at which the ground takes up water, in m/s. It takes no more than is there.
        soil: the depth of water, in m, that the ground can take in all. The default is no limit.
        levees: a list of pairs (line, height of its crest in m). A line is a Shapely geometry or a vector file's path.
    """

    def __init__(
        self,
        q: Function,
        bed: Expr,
        noise: Iterable[Expr | Eddies] | Eddies = (),
        *,
        g: float = 9.81,
        coriolis: Expr = 0,
        manning: Expr = 0,
        stress: Expr | None = None,
        rain: Expr | None = None,
        level: Mapping[BoundaryKey, Expr | None] | None = None,
        discharge: Mapping[BoundaryKey, Expr] | None = None,
        dry: float | None = None,
        limiter: LimiterName = ...,
        time: Constant | None = None,
        calculus: str | None = None,
        compiled: bool = True,
        source: Any = None,
        diffusion: Any = None,
        inflow: Any = None,
        releases: Iterable[Release] = (),
        infiltration: Expr | None = None,
        soil: Expr | None = None,
        levees: Sequence[tuple[Any, Expr]] | None = None,
    ) -> None:
        check = WaterChecks(q)
        super().__init__(calculus, check.mesh.comm)
        self.q = q
        setattr(q, GROUND, None)  # This replaces any ground that another equation's stepper has left.
        modes, eddies = split_noise(noise)
        one_of("For ShallowWater, limiter", Neighbourhood.name if limiter is ... else limiter, [Neighbourhood.name])
        levels, discharges, outlets = check.open_boundaries(level, discharge)
        if soil is not None and infiltration is None:
            raise ValueError("soil limits what infiltrates, but nothing does. Give its rate as infiltration= too.")
        amounts = check.releases(releases, time)
        self._given = given = WaterArguments(
            g=positive_number("g", g),
            dry=None if dry is None else positive_number("dry", dry),
            bed=check.scalar(bed, "The bed"),
            coriolis=check.term(coriolis, "coriolis"),
            manning=check.term(manning, "manning"),
            stress=None if stress is None else check.vector(stress, "stress"),
            rain=check.term(rain, "rain"),
            noise=[check.vector(mode, f"noise[{p}]") for p, mode in enumerate(modes)],
            levels=levels,
            discharges=discharges,
            inflows=check.inflows(inflow),
            outlets=outlets,
            infiltration=None if infiltration is None else check.scalar(infiltration, "infiltration"),
            soil=None if soil is None else check.scalar(soil, "soil"),
            levees=check.levees(levees),
            has_inlets=any(each.may_be_negative for each in amounts),
        )
        stirring = [check.eddies(each) for each in eddies]
        self._problem = Problem(
            unknown=q,
            q=check.stand_in,
            system=ShallowWaterSystem(part_names(q), given.g, dry=0, film=0),  # A stepper finds those two from its q.
            numerical_flux=LaxFriedrichs(),
            limiter=Neighbourhood(),
            compiled=compiled,
            time=check_time(time),
            system_data=partial(WaterData, given),
            own_expressions=[*given.expressions, *(each.diffusivity for each in stirring)],
            reactions=check.sources(source),
            diffusions=check.diffusions(diffusion, eddies),
            eddies=stirring,
            releases=amounts,
        )
        warn_of_vanished_terms(check.mesh, noise=modes, stress=stress, rain=rain, source=source, diffusion=diffusion)

    def level(self, member: Function | None = None) -> Function:
        """Return the height of the water's surface, in DG0. On dry ground it is the bed's, which maps leave blank.

        Args:
            member: a member or the mean, or None for q.
        """
        return level_of(*self._with_ground(member))

    def velocity(self, member: Function | None = None) -> Function:
        """Return the mean over the depth, in vector DG0. It is zero where the water is too thin to hold momentum.

        Args:
            member: a member or the mean, or None for q.
        """
        return velocity_of(*self._with_ground(member))

    def _with_ground(self, given: Function | None) -> tuple[Function, Ground]:
        """Return a member with its ground.

        One that a stepper has made knows its own bed, at its time and for its parameters.
        """
        member = self.q if given is None else given
        FunctionUnknown(self.q).unwrap(member)
        if ground := getattr(member, GROUND, None):
            return member, ground
        cells = Cells(self._problem.mesh)
        dry, film = self._given.thin_depths(cells, member)
        bed = partial(_at_centres, cells, self._given.bed, "The bed")
        return member, Ground(member.subfunctions[0], dry, film, bed, self._given.open_tags)

    def _engine(self, request: StepperOptions) -> Engine:
        if len(request.bounds) == 1 and request.bounds[0] != EVERYTHING:
            raise ValueError(
                "For ShallowWater, bounds must be a list with an entry for each part, such as [None, None, (0, 1)] for "
                "a tracer. The depth needs none to stay at zero or more."
            )
        return FiniteVolumeEngine(Plan(self._problem, request))


def _at_centres(cells: Cells, scalar: Expr, name: str) -> Array:
    """Return a scalar at the cells' centres, by the degrees of freedom of DG0, with the bits that a stepper finds."""
    values = AlignedMesh(cells).centre_sampler(scalar)()
    bad = np.flatnonzero(~np.isfinite(values))
    cure = "Give it finite values."
    refuse(cells.comm, f"{name} is NaN or infinite at {cells.place(bad[0])}. {cure}" if len(bad) else None)
    return values[np.argsort(cells.from_cells(internals.cell_nodes(discontinuous_space(cells.mesh, 0))[:, 0]))]
