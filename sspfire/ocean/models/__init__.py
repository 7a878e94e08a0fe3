"""The known layouts of models, one module for each.

A module has a `NAME`, says whether its model `wrote` some files, and can `complete` their metadata. It adds only what
CF, UGRID or SGRID could have declared, so the rest of the reader knows no model.
"""

from typing import Any

from ..notes import Notes
from . import adcirc, delft3d, fvcom, mitgcm, mom6, nemo, own, roms, schism, tuflow, wrf
from .layout import Layout

MODELS = own, roms, nemo, mom6, mitgcm, wrf, delft3d, schism, fvcom, adcirc, tuflow


def completed(datasets: list[Any], notes: Notes) -> Layout:
    """Return the Datasets with what the first model that wrote them adds."""
    layout = Layout(datasets, notes)
    if model := next((each for each in MODELS if each.wrote(layout)), None):
        model.complete(layout)
        notes.find(f"the layout is that of {model.NAME}")
    return layout
