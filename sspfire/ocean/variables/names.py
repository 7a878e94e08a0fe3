"""Which variables are meant: by CF's standard names, and failing those by a guess from their own names."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from .files import Files
from .variable import Variable

_CURRENT = r"((surface|barotropic)_)?(eastward_sea_water|x_sea_water|sea_water_(surface_)?x)_velocity(_at_u_location)?"
_WIND = r"(grid_)?eastward_wind|x_wind"
_OTHER = r"\w*(eastward|(^|_)x_)\w*velocity\w*"
_CURRENTS = (
    "u v", "ubar vbar", "ua va", "uo vo", "water_u water_v", "u_eastward v_northward", "ubar_eastward vbar_northward",
    "u_sur v_sur", "usurf vsurf", "u-vel v-vel", "uvel vvel", "ucx ucy", "ucxa ucya", "mesh2d_ucx mesh2d_ucy",
    "mesh2d_ucxa mesh2d_ucya", "vozocrtx vomecrty", "ssu ssv", "uu vv", "ucur vcur", "utotal vtotal", "curr_u curr_v",
    "u_velocity v_velocity", "depthAverageVelX depthAverageVelY", "horizontalVelX horizontalVelY",
)  # fmt: skip
_WINDS = (
    "u10 v10", "uwind vwind", "wind_u wind_v", "air_u air_v", "uwnd vwnd", "u10m v10m", "ugrd10m vgrd10m", "uas vas",
    "uwind_speed vwind_speed", "mesh2d_windx mesh2d_windy", "windx windy", "10u 10v", "x_wind_10m y_wind_10m",
    "uwind_eastward vwind_northward", "windSpeedX windSpeedY", "u-component_of_wind_height_above_ground "
    "v-component_of_wind_height_above_ground",
)  # fmt: skip
_MEAN = r"barotropic|depth.?(averag|mean)|vertically|^(ubar|ua|(mesh2d )?ucxa|u-vel)\b"


class Role(NamedTuple):
    """How a scalar field is known: by a standard name, or else by a usual name, unless its words tell against that."""

    option: str  # the option of read_flow by which the user can name it
    meaning: str
    standard_name: str
    names: tuple[str, ...]
    unless: str


WHOLE_DEPTH = Role(
    "depth", "the water's depth", "sea_floor_depth_below_sea_surface",
    ("mesh2d_waterdepth", "waterdepth", "total_depth"), "elevation",
)  # fmt: skip
BED = Role(
    "depth", "the bed", r"(model_)?sea_floor_depth\w*|depth_below_geoid",
    ("h", "depth", "deptho", "bathymetry", "bathy", "mesh2d_flowelem_bl", "flowelem_bl", "bed", "water_depth"),
    "surface (elevation|height)|water level|thickness|wave",
)  # fmt: skip
ELEVATION = Role(
    "elevation", "the surface's height", r"(sea|water)_surface_(height|elevation)(_above_\w+)?",
    ("zeta", "zos", "ssh", "mesh2d_s1", "s1", "surf_el", "elevation", "elev", "eta", "sossheig", "water_level"),
    "bed|bottom|terrain|topograph",
)  # fmt: skip


class VectorComponents(NamedTuple):
    """A velocity's two components."""

    u: Variable
    v: Variable
    is_wind: bool
    is_guessed: bool = False  # from their names

    @property
    def is_called_mean(self) -> bool:
        """Whether its names say that it is the mean over the depth."""
        return bool(re.search(_MEAN, self.u.description))

    @property
    def is_surface(self) -> bool:
        return self.is_wind or bool(re.search(r"surf|\bsur\b|^ssu\b", self.u.description))

    @property
    def is_declared_eastward(self) -> bool | None:
        """Whether its standard name says that it goes east, or along the grid, or None if it says neither."""
        return _is_eastward(self.u.standard_name.replace("_", " "))

    @property
    def is_eastward(self) -> bool | None:
        """The same from any of its names."""
        declared = self.is_declared_eastward
        return _is_eastward(self.u.description) if declared is None else declared

    def __str__(self) -> str:
        return f'("{self.u.name}", "{self.v.name}")'


def velocities(files: Files, given: Sequence[str] | None) -> list[VectorComponents]:
    """Return the pairs that may be meant. Currents come before winds, and declared ones before guessed ones."""
    if given is not None:
        if isinstance(given, str) or len(given) != 2:
            raise ValueError(f'velocity must name two variables, as in ("u", "v"), not {given!r}.')
        u, v = (variable(files, name, "velocity") for name in given)
        return [VectorComponents(u, v, _is_wind(u))]
    currents = _declared(files, _CURRENT)
    usual = [pair for pair in _guessed(files, _CURRENTS) if not pair.is_wind]
    currents += [pair for pair in usual if not pair.u.standard_name]
    winds = _declared(files, _WIND) or _guessed(files, _CURRENTS + _WINDS)
    if pairs := currents or usual or _declared(files, _OTHER) or winds:
        return pairs
    raise ValueError(
        f'No velocity is found. Name it, as in velocity=("u", "v"). If each component has its own file, list both. '
        f"{_listed(files)}"
    )


def winds(files: Files, may_be_plain: bool) -> list[VectorComponents]:
    """Return the pairs that may be the wind. In a file of its own, it `may_be_plain` u and v."""
    plain = [each._replace(is_wind=True) for each in _guessed(files, ["u v"]) if not each.u.standard_name]
    if pairs := _declared(files, _WIND) or _guessed(files, _WINDS) or (plain if may_be_plain else []):
        return [each._replace(is_wind=True) for each in pairs]
    raise ValueError(
        "No wind is found. Give its components the standard names eastward_wind and northward_wind with xarray, or "
        f"give wind= another file. {_listed(files)}"
    )


def variable(files: Files, name: str, option: str) -> Variable:
    if name not in files:
        raise ValueError(f"{option} names {name!r}, which is not in the file. {_listed(files)}")
    return files[name]


def only(candidates: Sequence[object], option: str) -> None:
    if len(candidates) > 1:
        listed = " or ".join(f"{option}={each}" for each in candidates)
        raise ValueError(f"The file has several variables that may be the {option}. Choose one: {listed}.")


def scalar(files: Files, variables: Sequence[Variable], role: Role, term: str | None = None) -> Variable | None:
    """Return the one of some variables that has a role. `term` is the name that a formula gives for it, if any."""
    by_standard = [each for each in variables if re.fullmatch(role.standard_name, each.standard_name)]
    by_name = [each for name in role.names for each in by_standard or variables if each.name.lower() == name]
    if declared := [each for each in variables if each.name == term] or (by_name if by_standard else []):
        return declared[0]
    if by_standard:
        only([f'"{each.name}"' for each in by_standard], role.option)
        return by_standard[0]
    for each in by_name:
        if not re.search(role.unless, each.attribute("long_name").lower()):
            files.notes.assume(f"{each.name} is {role.meaning}, by its name")
            return each
    return None


def _is_eastward(words: str) -> bool | None:
    if re.search(r"grid eastward|grid.x", words):
        return False
    if re.search(r"\beast|zonal", words):
        return True
    return False if re.search(r"\b(x|xi|i)\b|momentum", words) else None


def _is_wind(u: Variable) -> bool:
    if u.standard_name:
        return "wind" in u.standard_name
    return "wind" in u.description or any(u.name.lower() == each.split()[0] for each in _WINDS)


def _declared(files: Files, pattern: str) -> list[VectorComponents]:
    pairs = []
    for u in (each for each in files.values() if re.fullmatch(pattern, each.standard_name) and each.axes):
        wanted = re.sub(r"(^|_)x_", r"\1y_", u.standard_name.replace("eastward", "northward")).replace(
            "_at_u_", "_at_v_"
        )
        partners = [each for each in files.values() if each.standard_name == wanted and len(each.sizes) == len(u.sizes)]
        if partners:
            pairs.append(VectorComponents(u, min(partners, key=lambda v: _unlikeness(u.name, v.name)), _is_wind(u)))
    return pairs


def _unlikeness(first: str, second: str) -> int:
    return abs(len(first) - len(second)) + sum(a != b for a, b in zip(first, second, strict=False))


def _guessed(files: Files, names: Sequence[str]) -> list[VectorComponents]:
    found = (files.named(*pair.split()) for pair in names)
    return [
        VectorComponents(pair[0], pair[1], _is_wind(pair[0]), True) for pair in found if len(pair) == 2 and pair[0].axes
    ]


def _listed(files: Files) -> str:
    names = [name for name, each in files.items() if len(each.sizes) > 1] or list(files)
    return f"The file has {', '.join(names[:60])}."
