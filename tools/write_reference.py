"""Write docs/reference.md from the docstrings. A test checks that the page is up to date."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import sspfire
from sspfire.assimilation.diagnostics import Diagnostics
from sspfire.assimilation.source.locate import SourceEstimate
from sspfire.calibration.multilevel import Estimate
from sspfire.calibration.noise import CalibratedNoise
from sspfire.ocean.flow import Flow
from sspfire.stepping.report import Report
from sspfire.terrain.terrain import Terrain

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
HEAD = """# Python API

<!-- tools/write_reference.py writes this page from the docstrings. -->

Every name is importable from `sspfire`, except results such as `Flow` and `Report`,
and keeps working in later releases. Submodules and names with a leading underscore are private.
Arguments after `*` are keyword-only. A time is a number or a date.
q is an equation's unknown, a *member* is one solution of the ensemble, and a *mode* is one term of the noise.
"""
SECTIONS = {
    "Equations": "ConservationLaw Transport HyperbolicSystem ShallowWater still_water SALTEuler WeakForm SDE",
    "Flows with active tracers": "Boussinesq ThermalQG LayeredQG SurfaceQG",
    "Data and noise": "read_flow Flow read_terrain Terrain read_mesh Series read_series "
    "Release Eddies smooth_modes stream_velocity",
    "The stepper": "StochasticStepper Report BoundsError",
    "Methods": "RungeKutta EulerMaruyama SSP22 SSP33 SSP104 SSP2m2 SSPs2 RK2 AdditiveRungeKutta "
    "GeneralisedAdditiveRungeKutta SequentialSplitting AdditiveSplitting",
    "Increments": "TwoPoint ThreePoint ClippedNormal Normal OrnsteinUhlenbeck Recorded",
    "Observations and filters": "Observation read_observations KalmanFilter LocalFilter TemperedFilter Diagnostics "
    "locate_source SourceEstimate",
    "Calibration and estimates": "remap Unresolved CalibratedNoise read_noise Scores spectrum multilevel Estimate",
    "Outputs and plots": (
        "ParaView NetCDF Checkpoint Exposure Probes History Film export_map plot_map plot_members plot_region"
    ),
}
RESULTS = {
    each.__name__: each for each in (Flow, Report, Diagnostics, CalibratedNoise, Estimate, SourceEstimate, Terrain)
}


class Reference:
    """What several names share is described under the first."""

    def __init__(self) -> None:
        self._members: dict[int, str] = {}
        self._arguments: dict[str, str] = {}

    def text(self) -> str:
        blocks = [HEAD.rstrip()]
        for title, names in SECTIONS.items():
            blocks += [f"## {title}", *(block for name in names.split() for block in self._entry(name))]
        return "\n\n".join(filter(None, blocks)) + "\n"

    def _entry(self, name: str) -> Iterator[str]:
        owner = RESULTS.get(name) or getattr(sspfire, name)
        paragraphs, arguments = parsed(owner.__doc__ or "")
        yield f"### {name}"
        if name not in RESULTS and owner is not sspfire.BoundsError:
            yield f"```py\n{as_call(name, owner)}\n```"
        yield from paragraphs
        rows = {f"- `{key}`: {text}": key for key, text in arguments.items()}
        yield "\n".join(row for row in rows if row not in self._arguments or len(rows) < 8)
        for other in dict.fromkeys(self._arguments[row] for row in rows if row in self._arguments and len(rows) >= 8):
            shared = ", ".join(f"`{key}`" for row, key in rows.items() if self._arguments.get(row) == other)
            yield f"As for {link(other)}: {shared}."
        self._arguments = dict.fromkeys(rows, name) | self._arguments
        members = dict(public_members(owner))
        new = [member_row(key, each) for key, each in members.items() if id(each) not in self._members]
        yield "\n".join(["| attribute or method | meaning |", "|---|---|", *new] if new else [])
        for other in dict.fromkeys(self._members[id(each)] for each in members.values() if id(each) in self._members):
            shared = ", ".join(f"`.{key}`" for key, each in members.items() if self._members.get(id(each)) == other)
            yield f"As for {link(other)}: {shared}."
        self._members = dict.fromkeys(map(id, members.values()), name) | self._members


def public_members(owner: Any) -> Iterator[tuple[str, Any]]:
    """Those that sspfire defines, the base classes' last."""
    classes = [each for each in getattr(owner, "__mro__", ()) if each.__module__.startswith("sspfire")]
    for name in dict.fromkeys(name for each in classes for name in vars(each) if not name.startswith("_")):
        if name not in getattr(owner, "__dataclass_fields__", ()):
            yield name, inspect.getattr_static(owner, name)


def member_row(name: str, member: Any) -> str:
    function = getattr(member, "__func__", member)
    paragraphs, arguments = parsed(member.__doc__)
    call = name + (signature(function) if inspect.isfunction(function) else "")
    lines = [" ".join(paragraphs), *(f"`{key}`: {text}" for key, text in arguments.items())]
    meaning = "<br>".join(lines).replace("|", r"\|")
    return f"| `.{call}` | {meaning} |"


def as_call(name: str, call: Any) -> str:
    """Return a name with its signature, on as many lines as fit the page."""
    return textwrap.fill(name + signature(call), width=100, subsequent_indent=" " * 4)


def signature(call: Any) -> str:
    listed = (each for name, each in inspect.signature(call).parameters.items() if name not in ("self", "cls"))
    plain = inspect.Signature([each.replace(annotation=each.empty) for each in listed])
    return str(plain).replace("'", '"').replace("Ellipsis", "...")


def parsed(docstring: str) -> tuple[list[str], dict[str, str]]:
    """Its paragraphs, and its arguments or attributes by name."""
    prose, *listed = re.split(r"^(?:Args|Attributes):\n", inspect.cleandoc(docstring), flags=re.MULTILINE)
    entries = re.findall(r"^ {4}(\w+): (.*(?:\n {8}.*)*)", "".join(listed), re.MULTILINE)
    return [*map(as_block, prose.strip().split("\n\n"))], {name: as_markdown(text) for name, text in entries}


def as_block(paragraph: str) -> str:
    """Return a paragraph in Markdown, or an example or some equations as a block of code."""
    heading, _, code = paragraph.partition("\n")
    if language := {"Example:": "py", "Equations:": "text"}.get(heading):
        return f"```{language}\n{textwrap.dedent(code)}\n```"
    return as_markdown(paragraph)


def as_markdown(text: str) -> str:
    """One line, in which formulas are not taken for emphasis or tags."""
    parts = " ".join(text.split()).split("`")
    parts[::2] = (each.replace("*", r"\*").replace("<", "&lt;") for each in parts[::2])
    return "`".join(parts)


def link(name: str) -> str:
    return f"[{name}](#{name.lower()})"


if __name__ == "__main__":
    PAGE.write_text(Reference().text(), "utf-8")
