"""Ensembles of stochastic PDEs that stay within their bounds. Only the names in __all__ are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .assimilation.observation import Observation
from .bounds import BoundsError
from .compilers import protect_firedrake
from .equations.sde import SDE
from .increments.coloured import OrnsteinUhlenbeck
from .increments.recorded import Recorded
from .increments.white import ClippedNormal, Normal, ThreePoint, TwoPoint
from .methods.additive import AdditiveRungeKutta, AdditiveSplitting, GeneralisedAdditiveRungeKutta, SequentialSplitting
from .methods.runge_kutta import RK2, SSP22, SSP33, SSP104, EulerMaruyama, RungeKutta, SSP2m2, SSPs2
from .output.history import History
from .stepping.stepper import StochasticStepper

if TYPE_CHECKING:
    from .assimilation.kalman.filter import KalmanFilter
    from .assimilation.local.filter import LocalFilter
    from .assimilation.source.locate import locate_source
    from .assimilation.tables.reader import read_observations
    from .assimilation.tables.series import read_series
    from .assimilation.tempered import TemperedFilter
    from .calibration.multilevel import multilevel
    from .calibration.noise import read_noise
    from .calibration.scores import Scores
    from .calibration.spectrum import spectrum
    from .calibration.unresolved import Unresolved
    from .equations.conservation import ConservationLaw, Transport
    from .equations.hyperbolic import HyperbolicSystem
    from .equations.vortical.boussinesq import Boussinesq
    from .equations.vortical.layered_qg import LayeredQG
    from .equations.vortical.salt import SALTEuler
    from .equations.vortical.surface_qg import SurfaceQG
    from .equations.vortical.thermal_qg import ThermalQG
    from .equations.water import ShallowWater, still_water
    from .equations.weak_form import WeakForm
    from .fields.curl import stream_velocity
    from .fields.eddies.eddies import Eddies
    from .fields.releases.release import Release
    from .fields.series.series import Series
    from .inversion.modes import smooth_modes
    from .mesh.gmsh.reader import read_mesh
    from .ocean.reader import read_flow
    from .output.chart.export import export_map
    from .output.chart.film import Film
    from .output.chart.plot import plot_map
    from .output.checkpoint import Checkpoint
    from .output.exposure import Exposure
    from .output.netcdf import NetCDF
    from .output.paraview import ParaView
    from .output.plots import plot_members, plot_region
    from .output.probes.probes import Probes
    from .remapping.remap import remap
    from .terrain.reader import read_terrain

# Imported on first use, so that the rest works without Firedrake, SciPy or Matplotlib.
_LAZY = {
    "KalmanFilter": "assimilation.kalman.filter",
    "LocalFilter": "assimilation.local.filter",
    "TemperedFilter": "assimilation.tempered",
    "read_observations": "assimilation.tables.reader",
    "multilevel": "calibration.multilevel",
    "read_noise": "calibration.noise",
    "Scores": "calibration.scores",
    "spectrum": "calibration.spectrum",
    "Unresolved": "calibration.unresolved",
    "remap": "remapping.remap",
    "ConservationLaw": "equations.conservation",
    "Transport": "equations.conservation",
    "HyperbolicSystem": "equations.hyperbolic",
    "SALTEuler": "equations.vortical.salt",
    "Boussinesq": "equations.vortical.boussinesq",
    "ThermalQG": "equations.vortical.thermal_qg",
    "LayeredQG": "equations.vortical.layered_qg",
    "SurfaceQG": "equations.vortical.surface_qg",
    "ShallowWater": "equations.water",
    "still_water": "equations.water",
    "WeakForm": "equations.weak_form",
    "Checkpoint": "output.checkpoint",
    "Exposure": "output.exposure",
    "NetCDF": "output.netcdf",
    "plot_map": "output.chart.plot",
    "export_map": "output.chart.export",
    "Film": "output.chart.film",
    "Probes": "output.probes.probes",
    "locate_source": "assimilation.source.locate",
    "ParaView": "output.paraview",
    "plot_members": "output.plots",
    "plot_region": "output.plots",
    "read_mesh": "mesh.gmsh.reader",
    "smooth_modes": "inversion.modes",
    "stream_velocity": "fields.curl",
    "read_terrain": "terrain.reader",
    "read_series": "assimilation.tables.series",
    "read_flow": "ocean.reader",
    "Series": "fields.series.series",
    "Eddies": "fields.eddies.eddies",
    "Release": "fields.releases.release",
}

__all__ = [
    "EulerMaruyama", "SSP22", "SSP33", "SSP104", "RK2", "SSP2m2", "SSPs2", "RungeKutta",
    "AdditiveRungeKutta", "GeneralisedAdditiveRungeKutta", "SequentialSplitting", "AdditiveSplitting",
    "TwoPoint", "ThreePoint", "ClippedNormal", "Normal", "OrnsteinUhlenbeck", "Recorded",
    "ConservationLaw", "Transport", "HyperbolicSystem", "SALTEuler", "WeakForm", "SDE",
    "Boussinesq", "ThermalQG", "LayeredQG", "SurfaceQG",
    "stream_velocity", "smooth_modes",
    "ShallowWater", "still_water", "Series", "Eddies", "Release", "read_flow", "read_terrain",
    "read_series",
    "StochasticStepper", "BoundsError",
    "Observation", "read_observations", "KalmanFilter", "TemperedFilter", "LocalFilter", "locate_source",
    "remap", "Unresolved", "read_noise", "Scores", "spectrum", "multilevel",
    "ParaView", "NetCDF", "Checkpoint", "History", "Exposure", "Probes", "Film",
    "export_map", "plot_map", "plot_members", "plot_region", "read_mesh",
]  # fmt: skip

protect_firedrake()


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'sspfire' has no attribute {name!r}")
    return getattr(import_module(f".{_LAZY[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
