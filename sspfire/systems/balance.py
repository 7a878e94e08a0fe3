"""What a system of balance laws gives the engine, and what the engine shows it in each pass of a stage.

A stage makes five passes: it finds the reconstruction variables, surveys each cell's neighbours, reconstructs the
traces, takes the face fluxes, and updates the cells. The system has one pointwise method for each. In the records
below, a list with two indices is [variable][face of the cell], or [axis][face of the cell].
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple, Protocol

from ..codegen.tracing import Value
from .system import System

NO_MASS = 1e-280  # a floor under divisors, far enough from underflow to keep its digits
Values = Sequence[Value]


class Place(Enum):
    """Where a datum has its values."""

    CELL = auto()
    FACE = auto()
    FACE_OF_CELL = auto()  # Unlike a FACE, this is also known in the cells round those that are updated.
    BOUNDARY = auto()


class Datum(NamedTuple):
    """A field that a system reads. It is linear in time through a step, and may differ between members."""

    name: str
    place: Place
    default: float = 0.0  # its value if the equation does not give it
    adds_mass: bool = False  # Where it is positive, mass can appear in an empty cell, so the stage cannot skip that.


class Data(Protocol):
    """The values of a system's data in one cell or at one face, at the time of the stage."""

    def __getitem__(self, name: str) -> Value: ...

    def at_faces(self, name: str) -> Values:
        """Return a datum's value at each face of the cell."""

    def has(self, name: str) -> Value:
        """Return whether the equation gives a datum, as a condition for `when`."""


class CellShape(NamedTuple):
    """The geometry of a cell."""

    normals: Sequence[Values]  # outward, and as long as the face is large
    weights: Values  # of the faces' midpoints in the mean of a linear function
    is_interior: Values  # 1 or 0 for each face
    touches_boundary: Value  # 1 or 0


class Neighbourhood(NamedTuple):
    """The reconstruction variables in a cell and in its face neighbours. At a boundary a cell is its own neighbour."""

    means: Values
    neighbours: Sequence[Values]
    low: Values  # the least of those
    high: Values
    data: Data


class Survey(NamedTuple):
    """What a cell has found in its neighbourhood."""

    low: Values  # the ranges that the limiter reads, here and in the neighbours
    high: Values
    neighbours: Sequence[Values]  # the values that the planes are fitted to, which are usually the neighbours' means
    auxiliary: Values = ()  # any further values, which the later passes get back


class Slopes(NamedTuple):
    """A cell's least-squares planes, and what is needed to limit them."""

    near: Neighbourhood  # with the ranges of the Survey
    offsets: Sequence[Values]  # the plane at each face's midpoint, less the mean
    neighbours_low: Sequence[Values]  # from the neighbours' Surveys
    neighbours_high: Sequence[Values]
    auxiliary: Values
    shape: CellShape
    # limit(mean, offsets, low, high, most) scales the offsets by `most` or less, so that each trace is in its range.
    limit: Callable[[Value, Values, Values, Values, Value], list[Value]]


class Traces(NamedTuple):
    """The reconstruction at the faces of a cell."""

    values: Sequence[Values]
    tracer_slope: Value = 1.0  # the greatest share of their planes' slopes that the tracers may take


class FaceStage(NamedTuple):
    """One face in one stage."""

    normal: Values  # of unit length, from the inner side to the outer one
    size: Value
    dt: Value
    noise: Value  # the stage's share of the whole step's increments
    data: Data


class Side(NamedTuple):
    """The reconstruction variables on one side of a face."""

    traces: Values
    means: Values


class FaceFlux(NamedTuple):
    """What leaves the cells on the two sides of a face in one stage. The two differ by any non-conservative product."""

    from_inner: Values
    from_outer: Values
    swept: Value  # The CFL number is this volume over that of the subcell between the face and a cell's centre.
    inner_auxiliary: Values = ()  # any further values, which the update of that side's cell gets back
    outer_auxiliary: Values = ()


class CellStage(NamedTuple):
    """One cell in one stage, once its faces' fluxes are known."""

    q: Values
    means: Values  # of the reconstruction variables
    traces: Sequence[Values]
    outflow: Values  # the sum of what leaves through its faces
    auxiliary: Values  # from its Survey
    face_auxiliary: Sequence[Values]  # from its side of each FaceFlux
    shape: CellShape
    inverse_volume: Value
    dt: Value
    noise: Value
    data: Data
    stored: Value = 0.0  # the density that the cell's reservoir has taken so far


class Update(NamedTuple):
    """The result of a stage in one cell."""

    q: Values
    mass_source: Value = 0.0  # the part of the new density that came from a source. It holds no tracer.
    released: Value = 0.0  # the part of that which releases have added
    # The density that sinks have then taken, with its tracers: out of the system, and into the cell's reservoir.
    pumped: Value = 0.0
    stored: Value = 0.0


class BalanceSystem(System):
    """A system of balance laws in DG0, which has its own reconstruction variables and a two-sided face flux.

    Variable 0 is a density, such as a depth, and is also reconstruction variable 0. The system's methods see only its
    own variables, which come before `first_tracer`. The engine carries the tracers with the flux of the density, and
    gives them sources, diffusion and releases. Each stage measures its own CFL number.
    """

    measures_cfl = True
    first_tracer: int
    parameters: tuple[str, ...] = ()  # the attributes that are numbers, and that the kernel is to read at run time
    data: tuple[Datum, ...] = ()
    empty = 0.0  # the density up to which a cell counts as empty, so that tracers neither diffuse nor are put there
    has_reservoir = False  # whether each cell keeps account of what `update` stores, as a soil does of infiltration
    density = "density"  # what messages call variable 0
    if_negative = ""  # the advice for a user who has given a negative density

    @property
    def tracers(self) -> range:
        return range(self.first_tracer, len(self.variables))

    @property
    def all_data(self) -> list[Datum]:
        """The system's own data, and then for each tracer the value that flows in and the rate that releases add."""
        inflows = [Datum(inflow_of(v), Place.BOUNDARY) for v in self.tracers]
        return [*self.data, *inflows, *(Datum(release_of(v), Place.CELL) for v in self.tracers)]

    def reconstruction_variables(self, q: Values, data: Data) -> Values:
        """Return the variables that are reconstructed: one in place of each of q's, and then any further ones."""
        raise NotImplementedError

    def survey(self, cell: Neighbourhood) -> Survey:
        """Return a cell's ranges for the limiter, and whatever else it needs to know of its neighbours."""
        return Survey(cell.low, cell.high, cell.neighbours)

    def traces(self, cell: Slopes) -> Traces:
        """Return the limited reconstruction at each face of a cell."""
        raise NotImplementedError

    def interior_flux(self, face: FaceStage, inner: Side, outer: Side) -> FaceFlux:
        """Return the numerical flux through a face between two cells."""
        raise NotImplementedError

    def boundary_flux(self, face: FaceStage, inner: Side) -> FaceFlux:
        """Return the numerical flux between a cell and the state behind the boundary."""
        raise NotImplementedError

    def update(self, cell: CellStage) -> Update:
        """Return the new q, from the fluxes and the system's own sources."""
        raise NotImplementedError

    def stage_value(self, q: Values) -> Values:
        """Return q as it is stored, once the method has averaged it with earlier stages."""
        return q

    def initial_value(self, q: Values) -> Values:
        """Return q as it is stored when the user or a filter has set it. This method is never traced."""
        return q


def inflow_of(v: int) -> str:
    """Return the name of the datum that holds a tracer's value behind the boundary."""
    return f"inflow {v}"


PUMPED = "pumped"  # the datum that holds the density which releases with a negative rate take in unit time


def release_of(v: int) -> str:
    """Return the name of the datum that holds the mass of a variable that is released in unit volume and time."""
    return f"release {v}"
