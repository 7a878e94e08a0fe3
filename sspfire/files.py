"""Files that a crash cannot leave half written."""

import csv
import os
from pathlib import Path
from typing import Any

_FORMULA = "=", "+", "-", "@", "＝", "＋", "－", "＠"
INPUTS: set[str] = set()  # the real paths of the files that read_flow has opened in this process


def replace_file(finished: Path, path: Path) -> None:
    """Move a finished file into place, so that a crash at any moment leaves the old one or the new one."""
    with open(finished, "rb") as file:
        os.fsync(file.fileno())
    os.replace(finished, os.path.realpath(path))


def unfinished(path: Path, writer: int = 0) -> Path:
    """Return the path at which to write a file before it replaces `path`.

    If `path` is a link, that is beside the file itself. Writers that know nothing of each other get one each.
    """
    path = Path(os.path.realpath(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(path.name + ".partial" + str(writer or ""))


def write_csv(path: Path, columns: dict[str, list[Any]]) -> None:
    with open(partial := unfinished(path), "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_as_text, columns))
        writer.writerows(zip(*(map(_as_text, each) for each in columns.values()), strict=True))
    replace_file(partial, path)


def _as_text(value: Any) -> Any:
    """Return a cell's value, with an apostrophe before any text that a spreadsheet would run as a formula."""
    is_formula = isinstance(value, str) and (value.startswith(("\t", "\r")) or value.lstrip().startswith(_FORMULA))
    return f"'{value}" if is_formula else value
