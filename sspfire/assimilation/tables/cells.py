"""Decodes a table's bytes into columns of text, and that text into numbers with either decimal mark."""

import codecs
import csv
import io
import math
import os
import re
from collections.abc import Iterator
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from ...aliases import Array
from .headings import Header, plain_role

MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "nil", "missing", "-", "--", "\u2013", "\u2014", "?", "."}
MISSING |= {"mm", "---", "n.a."}
MOST_BYTES = 50_000_000
_NUMBER = re.compile(r"(?<![a-zA-Z^\d-])-?\d")  # a number, but not the power in a unit
_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}
_DATED = re.compile(r"[-+.,\d]+$|\d+/\d+/\d|(?!.*since).*\d{4}")  # a time, and not its unit
_SPACES = " \u00a0\u2009\u202f'\u2019"
_DECIMAL = r"[+-]?(?=[{0}]?\d)(\d*|[1-9]\d{{0,2}}([{1}]\d{{3}})+)([{0}]\d*)?([eE][+-]?\d+)?"
_FORMS = {mark: re.compile(_DECIMAL.format(mark, other + _SPACES), re.ASCII) for mark, other in (".,", ",.")}
_TO_PLAIN = {mark: str.maketrans(mark, ".", other + _SPACES) for mark, other in (".,", ",.")}


class Column(NamedTuple):
    """The text of one column, row by row, with the lines that it is on."""

    name: str
    lines: list[int]
    texts: list[str]
    heading: str  # with any unit below it in brackets
    delimiter: str  # of its table

    @property
    def given(self) -> list[str]:
        """The column's distinct texts, without the marks of a missing value."""
        return [text for text in dict.fromkeys(self.texts) if text.casefold() not in MISSING]

    def error(self, text: str, cause: str) -> ValueError:
        """Return an error that names the first line that holds `text`."""
        return ValueError(f"line {self.lines[self.texts.index(text)]}: the {self.name} {text[:60]!r} {cause}")


Table = dict[str, Column]  # by name


def lines_of(path: str | os.PathLike[str]) -> list[str]:
    return io.StringIO(_text(path), newline=None).read().split("\n")


def read_table(lines: list[str], found: Header) -> Table:
    header, delimiter, headings, names, _ = found
    wanted = {name: index for index, name in enumerate(names) if name}
    if twice := [name for name in wanted if names.count(name) > 1 and name != "zone"]:
        raise ValueError(f"line {header + 1}: two columns give the {twice[0]}. Rename the one that is not meant.")
    rows: dict[int, list[str]] = {}  # by line
    for number, row in _rows(lines, header + 1, delimiter):
        if any(row[len(names) :]) or (delimiter == " " and len(row) != len(names)):
            cure = "If the numbers have decimal commas, save with semicolons or tabs." * (delimiter == ",")
            raise ValueError(f"line {number} has {len(row)} fields, and the header {len(names)}. {cure or 'Mend it.'}")
        cells = [row[index] if index < len(row) else "" for index in wanted.values()]
        if not rows and _is_units(dict(zip(wanted, cells, strict=True))):
            headings = [f"{heading} ({unit})" for heading, unit in zip_longest(headings, row, fillvalue="")]
        elif any(map(_NUMBER.search, cells)) or not _is_label(cells, wanted):
            rows[number] = cells
    if not rows:
        raise ValueError(f"it has a header in line {header + 1}, but no rows below it.")
    columns = zip(wanted.items(), zip(*rows.values(), strict=True), strict=True)
    return {name: Column(name, [*rows], [*texts], headings[k], delimiter) for (name, k), texts in columns}


def _is_units(cells: dict[str, str]) -> bool:
    """Return whether a row above the data holds units or a note. A unit may hold a number, as CFU/100 mL does."""
    has_time = any(_DATED.match(cells.get(name, "")) for name in ("time", "date", "time0"))
    is_placed = "x" in cells and not re.search("[a-df-zA-DF-Z°]", cells["x"])
    return not any(map(_NUMBER.search, cells.values())) or not (has_time or is_placed)


def _is_label(cells: list[str], wanted: dict[str, int]) -> bool:
    """Return whether a row without numbers is a note, or the header again."""
    return not any(cells[1:]) or [plain_role(cell) for cell in cells] == list(wanted)


def _text(path: str | os.PathLike[str]) -> str:
    with open(path, "rb") as file:
        data = b"" if (is_large := os.fstat(file.fileno()).st_size > MOST_BYTES) else file.read(MOST_BYTES + 1)
    if is_large or len(data) > MOST_BYTES:
        raise ValueError(f"it is over the limit of {MOST_BYTES // 10**6} MB. Split it by time, and read each part.")
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89HDF", b"CDF\1", b"CDF\2")):
        raise ValueError("it is a workbook, an archive or another binary file. Save the table as CSV.")
    encodings = [name for name, marks in _MARKS.items() if data.startswith(marks)]
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    encodings += ["utf-16-le" if odd > even else "utf-16-be"] * (8 * max(even, odd) > len(data[:400]))
    try:
        text = data.decode([*encodings, "utf-8"][0])
    except UnicodeDecodeError:  # names and numbers are ASCII in all the older encodings
        text = data.decode([*encodings, "cp1252"][0], "replace")
    return text.replace("\ufeff", "").rstrip("\0\x1a")


def _rows(lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    # A row may start with # too, as in "#3" or a spreadsheet's "#DIV/0!".
    is_comment = re.compile(rf"#+ |#[^{re.escape(delimiter)}]*$").match
    below = ("" if is_comment(line) else line.strip(" ") + "\n" for line in lines[start:])
    reader = csv.reader(below, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = start + 1
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield number, cells
            number = start + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {number} cannot be split into fields ({error}). Check its quotation marks.") from None


def readings(text: str) -> dict[str, float]:
    """Return the number that a text means under each decimal mark. The result is empty if it is no number."""
    text = text.replace("\u2212", "-")
    return {mark: float(text.translate(_TO_PLAIN[mark])) for mark, form in _FORMS.items() if form.fullmatch(text)}


def numbers_in(columns: list[Column]) -> dict[str, Array]:
    """Return each column's numbers by its name, with NaN where a value is missing.

    A number that both decimal marks can read, such as 1,234, follows the other numbers.
    """
    known = [{text: readings(text) for text in dict.fromkeys(column.texts)} for column in columns]
    marks = [{mark for both in texts.values() if len(both) == 1 for mark in both} for texts in known]
    in_table = set().union(*marks)
    result = {}
    for column, texts, own in zip(columns, known, marks, strict=True):
        values = {text: _value(column, text, both, own or in_table) for text, both in texts.items()}
        result[column.name] = np.array([values[text] for text in column.texts])
    return result


def _value(column: Column, text: str, both: dict[str, float], marks: set[str]) -> float:
    if not both and text.casefold() in MISSING:
        return math.nan
    if not both or not all(map(math.isfinite, both.values())):
        cure = "For a detection limit, make Observations with a log_likelihood." if text[0] in "<>" else ""
        raise column.error(text, f"is no finite number. {cure or 'Write it without a unit, or list it in missing=.'}")
    if len(values := set(both.values())) == 1 or len(marks) == 1:
        return both[min(both if len(values) == 1 else marks)]
    if not marks and "." in text and column.delimiter != ";":
        return both["."]
    cure = "Save the table without thousands separators, and with a number of decimals other than three."
    raise column.error(text, f"is ambiguous: it may be {both['.']:g} or {both[',']:g}. {cure}")
