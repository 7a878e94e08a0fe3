"""The output that makes a film of maps."""

import inspect
import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import FFMpegWriter, PillowWriter

from ...aliases import Function
from ...checks import part_index, whole_number
from ...dates import written
from ...files import replace_file, unfinished
from ...mesh.functions import FunctionUnknown, own_parts, part_names
from ...mesh.layers.terrain import follows_terrain, on_flat_mesh
from ...parallel import together
from ...stepping.monitors import Hooks, Output
from ...stepping.run import Run
from ...stepping.stepper import StochasticStepper, run_of
from ..overwriting import claim
from .plot import Chart

_FRAMES_A_SECOND = 6
_DOTS_AN_INCH = 90


class Film(Output):
    """An output that makes a GIF or an MP4 of the members' mean, with one range of colours for all its frames.

    It is written when a run ends or is interrupted. Until then the frames' values are held in memory, and a checkpoint
    holds them too. In a Flow's layers it shows the surface.

    Example:
        stepper.run(until=86_400, outputs=[sspfire.Film("slick.gif", every=4, log=True)])

    Args:
        path: a .gif file, or a .mp4 file if the program ffmpeg is installed.
        every: the steps between frames.
        part: for a mixed space, the name or the index of the part.
        as_for_plot_map: any of the options of `plot_map`, such as log, limits or region.
    """

    def __init__(
        self, path: str | os.PathLike[str], every: int = 1, *, part: str | int = 0, **as_for_plot_map: Any
    ) -> None:
        self._path, self._every = Path(path), whole_number("every", every)
        self._part, self._options = part, as_for_plot_map
        if self._path.suffix.lower() not in (".gif", ".mp4"):
            raise ValueError(f"A Film is a .gif or a .mp4 file, not {self._path.name}.")
        if self._path.suffix.lower() == ".mp4" and not FFMpegWriter.isAvailable():
            raise OSError("An MP4 needs the program ffmpeg, which is not on the PATH. Install it, or make a .gif.")
        known = [*inspect.signature(Chart).parameters][1:]
        if unknown := sorted(set(as_for_plot_map) - set(known)):
            raise TypeError(f"A Film has no option {unknown[0]}. It takes every, part, {', '.join(known)}.")
        self._run: Run | None = None

    def __call__(self, stepper: StochasticStepper) -> None:
        if stepper.step % self._every and self._run is run_of(stepper):
            return
        field, run = self._field(stepper), run_of(stepper)
        if self._run is not run:
            claim(run, self._path, "Film")
            self._chart, self._run = Chart(field, **self._options), run
            assert isinstance(run.unknown, FunctionUnknown)
            self._key = f"film {self._path.name} of part {self._part} on {run.unknown.mesh_description}"
        values = self._chart.sheet.values(field)
        self._shape = values.shape
        if run.team.speaks and stepper.step % self._every == 0:
            frames = run.logs.setdefault(self._key, [])
            while frames and frames[-1][1] >= stepper.step:  # A second run starts on a recorded step.
                frames.pop()
            frames.append(np.concatenate([[stepper.t, stepper.step], values.ravel()]))

    def _hooks(self) -> Hooks:
        return Hooks(self, self, self._write, self._write, every=self._every)

    def _field(self, stepper: StochasticStepper) -> Function:
        if not isinstance(unknown := run_of(stepper).unknown, FunctionUnknown):
            raise TypeError("A Film needs a q on a mesh. For an SDE, use a History.")
        field = own_parts(stepper.mean())[part_index(part_names(unknown.q), self._part)]
        return on_flat_mesh(field, "surface") if follows_terrain(unknown.mesh) else field

    def _write(self, stepper: StochasticStepper) -> None:
        run = run_of(stepper)
        with together(run.team.world):
            if not (run.team.speaks and (frames := run.logs.get(self._key))):
                return
            values = np.array(frames)[:, 2:].reshape(len(frames), *self._shape)
            figure = self._chart.begin(values)
            partial = unfinished(self._path)
            partial = partial.with_name(partial.name + self._path.suffix)  # The writers go by the suffix.
            is_gif = self._path.suffix.lower() == ".gif"
            writer = PillowWriter(_FRAMES_A_SECOND) if is_gif else FFMpegWriter(_FRAMES_A_SECOND, "h264")
            with writer.saving(figure, partial, _DOTS_AN_INCH):
                for (t, *_), frame in zip((each[:1] for each in frames), values, strict=True):
                    date = run.engine.calendar.date(t)
                    self._chart.show(frame, f"t = {t:g}" if date is None else f"{written(date)} UTC")
                    writer.grab_frame()
                    figure.set_layout_engine("none")  # The first frame's layout holds for all.
            replace_file(partial, self._path)
