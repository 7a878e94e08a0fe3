"""The output that gathers, from a fine run, the flow that a coarse model cannot resolve."""

import os
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from ..aliases import Array
from ..checks import finite_number, warn_user, whole_number
from ..dates import duration
from ..equations.vortical.base import VorticalFlow, shape_of
from ..fields.series.series import Series, States
from ..mesh import internals
from ..mesh.cells import is_surface
from ..mesh.functions import FunctionUnknown
from ..parallel import gather
from ..remapping.overlaps import overlaps_of
from ..remapping.remap import remap
from ..scheme.storage import dofs_of
from ..stepping.monitors import Hooks, Output
from ..stepping.stepper import StochasticStepper, equation_of
from .eofs import FEWEST_SNAPSHOTS, EOFs, leading_eofs, spacing_of, too_few_snapshots
from .noise import CalibratedNoise
from .streams import Streams
from .tables import load_table, save_table
from .tuning import Training, tuned_factor

_KIND = "snapshots of an unresolved flow"
_NOTHING = 1e-20  # the unresolved flow's variance, as a share of the coarse flow's energy
_SHORTEST_RECORD = 8  # correlation times. A shorter record makes them look shorter than they are.
_FEWEST_STEPS = 4  # to the lead time


class _Snapshot(NamedTuple):
    """A fine run at one time, on the coarse mesh."""

    t: float
    state: Array  # the degrees of freedom of the coarse-grained q
    stream: Array  # [layer, degree of freedom]: the unresolved stream function


class Unresolved(Output):
    """An output for a fine run, which gathers the flow that a coarse model lacks and turns it into noise.

    At each snapshot, member 0 is remapped to the coarse mesh and inverted there. The fine stream function at the coarse
    vertices, less that one, is the unresolved flow. The method is that of Cotter, Crisan, Holm, Pan and Shevchenko
    (2019), in Eulerian form.

    Example:
        unresolved = sspfire.Unresolved(coarse_equation, every=8)
        fine_stepper.run(until=125, outputs=[unresolved])
        noise = unresolved.noise(variance=0.9, lead=5)

    Args:
        coarse_equation: the fine run's model on a coarser flat mesh: SALTEuler, or a flow with active tracers.
        every: the fine steps between snapshots. Take a few in each correlation time.
    """

    def __init__(self, coarse_equation: VorticalFlow, every: int = 1) -> None:
        if not isinstance(coarse_equation, VorticalFlow):
            raise TypeError(
                "coarse_equation must be a SALTEuler, Boussinesq, ThermalQG, LayeredQG or SurfaceQG, not "
                f"{type(coarse_equation).__name__}. For a Transport, use Eddies or smooth_modes."
            )
        self._equation = coarse_equation
        self._unknown = FunctionUnknown(coarse_equation.q)
        if is_surface(self._unknown.mesh):
            raise ValueError("Unresolved needs flat meshes, since remap does. On a sphere, use smooth_modes.")
        self._every = whole_number("every", every)
        self._streams = Streams(self._unknown.mesh)
        self._snapshots: list[_Snapshot] = []
        self._dt = 0.0  # the coarse step that has the fine run's CFL number

    @property
    def truth(self) -> Series:
        """The coarse-grained states so far, at the fine run's times, for Scores and for a forecast's initial data."""
        snapshots = list(self._snapshots)
        if len(snapshots) < 2:
            raise ValueError("truth needs two snapshots or more. Pass this object among the fine run's outputs first.")
        return States([each.t for each in snapshots], lambda index: self._unknown.wrap(snapshots[index].state))

    def __call__(self, stepper: StochasticStepper) -> None:
        if stepper.step % self._every:
            return
        fine = self._fine_equation(stepper)
        member = stepper.member(0)
        overlaps = overlaps_of(FunctionUnknown(member).mesh, self._unknown.mesh)
        state = remap(member, self._unknown.space)
        streams = []
        pairs = fine.streamfunction(member).subfunctions, self._equation.streamfunction(state).subfunctions
        for theirs, ours in zip(*pairs, strict=True):
            nodes = overlaps.source.from_corners(internals.cell_nodes(theirs.function_space()))
            corners = overlaps.at_corners @ overlaps.fetch(internals.data_with_halos(theirs)[nodes].T).ravel()
            difference = corners.reshape(-1, overlaps.target.corners).T - self._streams.at_corners(internals.data(ours))
            streams.append(self._streams.along_walls(difference))
        del self._snapshots[bisect_left(self._snapshots, stepper.t, key=lambda each: each.t) :]  # after a restart
        self._snapshots.append(_Snapshot(stepper.t, self._unknown.flatten(state).copy(), np.array(streams)))
        counts = gather(self._unknown.comm, [overlaps.source.owned, overlaps.target.owned]).sum(axis=0)
        self._dt = stepper.dt * float(counts[0] / counts[1]) ** 0.5

    def noise(
        self, variance: float = 0.9, *, lead: float | None = None, dt: float | None = None, coloured: bool = False
    ) -> CalibratedNoise:
        """Return noise modes for the coarse model, with their correlation times.

        Each mode is an EOF of the unresolved flow in the kinetic energy, times its standard deviation and the root of
        twice its correlation time. So white noise spreads a parcel as fast as that flow does in the long run.

        Args:
            variance: the share of the unresolved flow's variance that the modes are to hold.
            lead: a forecast's length. The modes are then scaled until forecasts from the snapshots have a spread of the
                velocity that equals its error at that time.
            dt: the step of those forecasts, which is best the one that you will use. The default is the fine run's,
                times the ratio of the cells' widths.
            coloured: whether those forecasts take OrnsteinUhlenbeck increments, in place of white noise.
        """
        if not 0 < finite_number("variance", variance) <= 1:
            raise ValueError(f"variance must be a share above 0 and up to 1, such as 0.9, not {variance!r}.")
        lead, dt = (None if each is None else duration(name, each) for name, each in (("lead", lead), ("dt", dt)))
        if len(self._snapshots) < FEWEST_SNAPSHOTS:
            raise too_few_snapshots(len(self._snapshots), variance, FEWEST_SNAPSHOTS)
        times = np.array([each.t for each in self._snapshots])
        departures = np.array([each.stream for each in self._snapshots])
        departures -= departures.mean(axis=0)
        eofs = leading_eofs(self._products(departures), times, variance)
        self._warn_of_doubtful_times(eofs, times)
        modes = np.tensordot(np.sqrt(2 * eofs.times)[:, None] * eofs.weights, departures, 1)
        noise = CalibratedNoise(self._streams, modes, eofs.times, eofs.shares.sum())
        if lead is None:
            return noise
        training = Training(times, [each.state for each in self._snapshots])
        dt = dt or min(self._dt, lead / _FEWEST_STEPS)
        factor = tuned_factor(self._equation, self._streams, noise, training, lead, dt, bool(coloured))
        return CalibratedNoise(self._streams, factor * modes, eofs.times, eofs.shares.sum(), factor)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the snapshots so far to a file, so that the fine run need not be repeated.

        Args:
            path: the file, such as "snapshots.npz".
        """
        if not self._snapshots:
            raise ValueError("There are no snapshots to save. Pass this object among the fine run's outputs first.")
        times, states, streams = map(np.array, zip(*self._snapshots, strict=True))
        cells = self._streams.cells
        by_cell = {
            "states": states[:, dofs_of(self._unknown.space, cells)],
            "streams": self._streams.at_corners(streams),
        }
        save_table(path, _KIND, cells, by_cell, times=times, dt=np.array(self._dt), model=np.array(self._model))

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Replace the snapshots by those in a file, on any number of ranks. A fine run may then add more.

        Args:
            path: the file that `save` wrote.
        """
        table = load_table(path, _KIND, self._streams.cells, ["states", "streams"])
        if str(table["model"]) != self._model:
            raise ValueError(
                f"{os.fspath(path)} is for {table['model']}, but this is {self._model}. Use the same model."
            )
        states = np.empty((len(table["times"]), *self._unknown.shape))
        states[:, dofs_of(self._unknown.space, self._streams.cells)] = table["states"]
        self._snapshots = [
            *map(_Snapshot, table["times"].tolist(), states, self._streams.from_corners(table["streams"]))
        ]
        self._dt = float(table["dt"])

    def _hooks(self) -> Hooks:
        return Hooks(self._start, self, every=self._every)

    def _start(self, stepper: StochasticStepper) -> None:
        self._fine_equation(stepper)
        self(stepper)

    @property
    def _model(self) -> str:
        element = self._equation.q.subfunctions[0].ufl_element()
        return (
            f"a {_described(self._equation)} in DG{np.max(element.degree())} ({element.variant() or 'default'} nodes)"
        )

    def _fine_equation(self, stepper: StochasticStepper) -> VorticalFlow:
        fine = equation_of(stepper)
        theirs = _described(fine) if isinstance(fine, VorticalFlow) else type(fine).__name__
        if not isinstance(fine, VorticalFlow) or theirs != _described(self._equation):
            raise ValueError(
                f"The fine run is a {theirs}, but the coarse one a {_described(self._equation)}. Make them agree."
            )
        return fine

    def _products(self, departures: Array) -> Array:
        """Return the products of the departures in the kinetic energy, or raise if they are only rounding."""
        thicknesses = shape_of(self._equation).thicknesses
        products = self._streams.products(departures, thicknesses)
        psi = self._equation.streamfunction(self._unknown.wrap(self._snapshots[-1].state)).subfunctions
        resolved = self._streams.products(np.array([[internals.data(each) for each in psi]]), thicknesses).item()
        if not products.diagonal().mean() > _NOTHING * resolved:
            raise ValueError(
                "The unresolved flow does not vary, so there is no noise to find. Check that the fine mesh is finer "
                "than the coarse one, and that the fine flow is unsteady."
            )
        return products

    def _warn_of_doubtful_times(self, eofs: EOFs, times: Array) -> None:
        typical, spacing = float(np.average(eofs.times, weights=eofs.shares)), spacing_of(times)
        if self._unknown.comm.rank:
            return
        if typical < 0.6 * spacing:
            warn_user(
                f"The snapshots are {spacing:g} apart and hardly correlated, so the correlation times are unknown and "
                "the modes may be too strong. Give a smaller every=, or tune them with lead=."
            )
        elif len(times) * spacing < _SHORTEST_RECORD * typical:
            warn_user(
                f"The snapshots span only {len(times) * spacing / typical:.1f} correlation times, so the modes may not "
                f"suit other times. Run the fine model for at least {_SHORTEST_RECORD * typical:.3g}, and better far "
                "more."
            )


def _described(equation: VorticalFlow) -> str:
    parts, layers = len(equation.q.subfunctions), len(shape_of(equation).thicknesses)
    return f"{type(equation).__name__} of {parts} part{'s' * (parts > 1)}" + f" with {layers} layers" * (layers > 1)
