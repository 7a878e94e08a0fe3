"""Which variables are meant: by CF's standard names, and then by the names that common models use."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from .files import Files, Variable

_CURRENT = r"((surface|barotropic)_)?(eastward_sea_water|x_sea_water|sea_water_(surface_)?x)_velocity"
_WIND = r"eastward_wind|x_wind"
_OTHER = r"\w*(eastward|(^|_)x_)\w*velocity\w*"
_CURRENTS = (
    "u v", "ubar vbar", "ua va", "uo vo", "water_u water_v", "u_eastward v_northward", "ubar_eastward vbar_northward",
    "u_sur v_sur", "usurf vsurf", "u-vel v-vel", "uvel vvel", "ucx ucy", "ucxa ucya", "mesh2d_ucx mesh2d_ucy",
    "mesh2d_ucxa mesh2d_ucya", "vozocrtx vomecrty", "ssu ssv", "uu vv", "ucur vcur", "utotal vtotal", "curr_u curr_v",
    "u_velocity v_velocity", "depthAverageVelX depthAverageVelY", "horizontalVelX horizontalVelY",
)  # fmt: skip
_WINDS = (
    "u10 v10",
    "uwind vwind",
    "wind_u wind_v",
    "air_u air_v",
    "uwnd vwnd",
    "u10m v10m",
    "ugrd10m vgrd10m",
    "uas vas",
)
_MEAN = r"barotropic|depth.?(averag|mean)|vertically|^(ubar|ua|(mesh2d )?ucxa|u-vel)\b"
_BEDS = "h", "depth", "deptho", "bathymetry", "bathy", "mesh2d_flowelem_bl", "flowelem_bl", "bed", "water_depth"
_LEVELS = "zeta", "zos", "ssh", "mesh2d_s1", "s1", "surf_el", "elevation", "elev", "eta", "sossheig", "water_level"
_MASKS = "mask_rho", "mask", "sea_mask", "tmask", "land_mask", "landmask", "lsm"


class Pair(NamedTuple):
    """A velocity's two components."""

    u: Variable
    v: Variable
    is_wind: bool

    @property
    def is_mean(self) -> bool:
        return bool(re.search(_MEAN, self.u.description))

    @property
    def is_surface(self) -> bool:
        return self.is_wind or bool(re.search(r"surf|\bsur\b|^ssu\b", self.u.description))

    @property
    def is_eastward(self) -> bool | None:
        """Or else along the grid. None if it does not say."""
        for text in (self.u.standard_name.replace("_", " "), self.u.description):
            if re.search(r"\beast|zonal", text):
                return True
            if re.search(r"\b(x|xi|i)\b|momentum", text):
                return False
        return None

    def __str__(self) -> str:
        return f'("{self.u.name}", "{self.v.name}")'


def velocities(files: Files, given: Sequence[str] | None) -> list[Pair]:
    """The candidates of the first kind that there are."""
    if given is not None:
        if isinstance(given, str) or len(given) != 2:
            raise ValueError(f'velocity must name two variables, as in ("u", "v"), not {given!r}.')
        u, v = (variable(files, name, "velocity") for name in given)
        return [Pair(u, v, "wind" in u.description or any(u.name.lower() in each.split() for each in _WINDS))]
    currents = _standard(files, _CURRENT)
    currents += [pair for pair in _usual(files, _CURRENTS) if pair not in currents and not pair[0].standard_name]
    kinds = currents, _usual(files, _CURRENTS), _standard(files, _OTHER), _standard(files, _WIND), _usual(files, _WINDS)
    for kind in kinds:
        if kind:
            return [Pair(u, v, "wind" in u.description or kind is kinds[-1]) for u, v in kind]
    raise ValueError(f'No velocity is found. Name it, as in velocity=("u", "v"). {_listed(files)}')


def variable(files: Files, name: str, option: str) -> Variable:
    if name not in files:
        raise ValueError(f"{option} names {name!r}, which is not in the file. {_listed(files)}")
    return files[name]


def only(candidates: Sequence[object], option: str) -> None:
    if len(candidates) > 1:
        listed = " or ".join(f"{option}={each}" for each in candidates)
        raise ValueError(f"The file has several variables that may be the {option}. Choose one: {listed}.")


def whole_depth(variables: Sequence[Variable]) -> Variable | None:
    timed = [each for each in variables if each.time_axis]
    return _best(
        timed, "sea_floor_depth_below_sea_surface", ("mesh2d_waterdepth", "waterdepth", "total_depth"), "depth"
    )


def bed(variables: Sequence[Variable]) -> Variable | None:
    return _best(variables, r"(model_)?sea_floor_depth\w*|depth_below_geoid", _BEDS, "depth")


def elevation(variables: Sequence[Variable]) -> Variable | None:
    standard = r"(sea|water)_surface_(height|elevation)(_above_\w+)?"
    return _best([each for each in variables if "max" not in each.name], standard, _LEVELS, "elevation")


def mask(variables: Sequence[Variable]) -> Variable | None:
    steady = [each for each in variables if each.array.sizes.get(each.time_axis, 1) == 1]
    standard = [each for each in steady if re.fullmatch("(sea|land)_binary_mask", each.standard_name)]
    return next(iter(standard + [each for name in _MASKS for each in steady if each.name.lower() == name]), None)


def is_height(bed: Variable) -> bool:
    """Whether it counts upward."""
    if positive := bed.attribute("positive").lower():
        return positive == "up"
    return "depth" not in bed.standard_name and bool(
        re.search(r"altitude|height|elevation|bed level|\bbl\b", bed.description)
    )


def _best(variables: Sequence[Variable], standard: str, names: Sequence[str], option: str) -> Variable | None:
    by_standard = [each for each in variables if re.fullmatch(standard, each.standard_name)]
    by_name = [each for name in names for each in by_standard or variables if each.name.lower() == name]
    if not by_name:
        only([f'"{each.name}"' for each in by_standard], option)
    return next(iter(by_name or by_standard), None)


def _standard(files: Files, pattern: str) -> list[tuple[Variable, Variable]]:
    pairs = []
    for u in (each for each in files.values() if re.fullmatch(pattern, each.standard_name) and each.axes):
        wanted = re.sub(r"(^|_)x_", r"\1y_", u.standard_name.replace("eastward", "northward"))
        partners = [each for each in files.values() if each.standard_name == wanted and each.array.ndim == u.array.ndim]
        if partners:
            pairs.append((u, min(partners, key=lambda v: _unlikeness(u.name, v.name))))
    return pairs


def _unlikeness(first: str, second: str) -> int:
    return abs(len(first) - len(second)) + sum(a != b for a, b in zip(first, second, strict=False))


def _usual(files: Files, names: Sequence[str]) -> list[tuple[Variable, Variable]]:
    found = (files.named(*pair.split()) for pair in names)
    return [(pair[0], pair[1]) for pair in found if len(pair) == 2 and pair[0].axes]


def _listed(files: Files) -> str:
    names = [name for name, each in files.items() if each.array.ndim > 1] or list(files)
    return f"The file has {', '.join(names[:60])}."
