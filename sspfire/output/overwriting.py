"""Keep an output from replacing a file that holds something else which the user needs."""

import os
from pathlib import Path
from weakref import WeakKeyDictionary

from ..fields.series.timeline import Timeline
from ..files import INPUTS
from ..parallel import together
from ..stepping.checkpoint.file import is_checkpoint
from ..stepping.run import Run

_WRITERS: WeakKeyDictionary[Run, dict[str, str]] = WeakKeyDictionary()  # the kind of output that has each real path
_WRITTEN: set[str] = set()  # the files that this process has written. It may read one and later write it anew.


def claim(run: Run, path: Path, kind: str) -> None:
    """Note that an output of that kind will write a file, or refuse that before anything is lost."""
    with together(run.team.world):
        real = os.path.realpath(path)
        if run.team.world.rank == 0 and (content := _other_content(run, real, kind)):
            raise ValueError(f"{kind} would overwrite {path}, which is {content}. Give it another path.")
    _WRITERS.setdefault(run, {})[real] = kind
    _WRITTEN.add(real)


def _other_content(run: Run, path: str, kind: str) -> str | None:
    calendar = run.engine.calendar
    tracks = calendar.tracks if isinstance(calendar, Timeline) else []
    if any(path in each.records.files for each in tracks) or (path in INPUTS and path not in _WRITTEN):
        return "a file that read_flow is reading"
    if (writer := _WRITERS.get(run, {}).get(path, kind)) != kind:
        return f"the file of this run's {writer}"
    if not os.path.isfile(path):
        return None
    if kind != "Checkpoint":
        return "a checkpoint" if is_checkpoint(Path(path)) else None
    with open(path, "rb") as file:
        return "a NetCDF file" if file.read(3) == b"CDF" else None
