"""Numbers with either decimal mark. One that both marks can read, as 1,234, follows the others in its table."""

import math
import re

import numpy as np

from ...aliases import Array
from .cells import Column

MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "nil", "missing", "-", "--", "\u2013", "\u2014", "?", "."}
MISSING |= {"mm", "---", "n.a."}
_SPACES = " \u00a0\u2009\u202f'\u2019"
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{other}{_SPACES}]\d{{3}})+)([{mark}]\d*)?([eE][+-]?\d+)?", re.ASCII
    )
    for mark, other in (".,", ",.")
}
_TO_PLAIN = {mark: str.maketrans(mark, ".", other + _SPACES) for mark, other in (".,", ",.")}


def readings(text: str) -> dict[str, float]:
    """By decimal mark. Empty if it is no number."""
    text = text.replace("\u2212", "-")
    return {mark: float(text.translate(_TO_PLAIN[mark])) for mark, form in _FORMS.items() if form.fullmatch(text)}


def numbers_in(columns: list[Column], delimiter: str) -> dict[str, Array]:
    """By name, with NaN where a value is missing."""
    known = [{text: readings(text) for text in dict.fromkeys(column.texts)} for column in columns]
    marks = [{mark for both in texts.values() if len(both) == 1 for mark in both} for texts in known]
    in_table = set().union(*marks)
    result = {}
    for column, texts, own in zip(columns, known, marks, strict=True):
        values = {text: _value(column, text, both, own or in_table, delimiter) for text, both in texts.items()}
        result[column.name] = np.array([values[text] for text in column.texts])
    return result


def _value(column: Column, text: str, both: dict[str, float], marks: set[str], delimiter: str) -> float:
    if not both and text.casefold() in MISSING:
        return math.nan
    if not both or not all(map(math.isfinite, both.values())):
        cure = "For a detection limit, make Observations with a log_likelihood." if text[0] in "<>" else ""
        raise column.error(text, f"is no finite number. {cure or 'Write it without a unit, or leave it empty.'}")
    if len(set(both.values())) == 1:
        return next(iter(both.values()))
    if len(marks) == 1:
        return both[next(iter(marks))]
    if not marks and "." in text and delimiter != ";":
        return both["."]
    raise column.error(
        text,
        f"is ambiguous: it may be {both['.']:g} or {both[',']:g}. Save the table without thousands separators, and "
        "with a number of decimals other than three.",
    )
