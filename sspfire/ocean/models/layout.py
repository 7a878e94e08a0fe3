"""What a model's module may say about its files, beyond what they declare themselves."""

from collections.abc import Callable, Iterator
from typing import Any

from ...aliases import Array
from ..notes import Notes

WATER_IS_ONE = {"standard_name": "sea_binary_mask"}
BED = {"standard_name": "sea_floor_depth_below_geoid"}
SURFACE = {"standard_name": "sea_surface_height_above_geoid"}


class Layout:
    """Some Datasets, to which a model's module adds the CF, UGRID or SGRID metadata that its model leaves out."""

    def __init__(self, datasets: list[Any], notes: Notes) -> None:
        self.datasets = datasets
        self.notes = notes
        self.centre_of: dict[str, str] = {}  # for a staggered dimension, that of the cells' centres along the same axis
        self.highest_last: set[str] = set()  # vertical dimensions that count upward, in case they have no coordinate
        self.sea_nodes: Array | None = None  # of a mesh, numbered from 0

    def has(self, *names: str) -> bool:
        """Return whether each name is a variable or a dimension in some file."""
        return all(any(name in each.variables or name in each.dims for each in self.datasets) for name in names)

    def variables(self, name: str) -> Iterator[Any]:
        """Yield a variable from each file that has it."""
        return (each.variables[name] for each in self.datasets if name in each.variables)

    def declare(self, names: str, **attributes: Any) -> None:
        """Give the variables that are named, with spaces between, those of the attributes that they lack."""
        for variable in (each for name in names.split() for each in self.variables(name)):
            stated = {key for key, value in variable.attrs.items() if str(value).strip()} | variable.encoding.keys()
            variable.attrs = variable.attrs | {key: value for key, value in attributes.items() if key not in stated}

    def overrule(self, names: str, **attributes: Any) -> None:
        """Replace attributes that the model is known to write wrongly."""
        for variable in (each for name in names.split() for each in self.variables(name)):
            variable.attrs = variable.attrs | attributes

    def declare_vector(self, u: str, v: str, standard_name: str) -> None:
        """Declare two components, from the standard name of the first. Each may be several names."""
        self.declare(u, standard_name=standard_name)
        self.declare(v, standard_name=standard_name.replace("eastward", "northward").replace("x_", "y_"))

    def declare_degrees(self, lon: str, lat: str) -> None:
        self.declare(lon, units="degrees_east")
        self.declare(lat, units="degrees_north")

    def change(self, function: Callable[[Any], Any]) -> None:
        """Replace each Dataset by what a function makes of it."""
        changed = [*map(function, self.datasets)]
        for old, new in zip(self.datasets, changed, strict=True):
            new.encoding = old.encoding
        self.datasets = changed
