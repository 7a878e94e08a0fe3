"""Which line of a table is its header, and what each column is for."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

ROLES = "time", "value", "sigma", "x", "y", "lon", "lat", "zone", "station"
_MOST_LINES_ABOVE = 2000
_DELIMITERS = ",;\t| "
_PLAIN = {name: name for name in ("x", "y", "z", "value", "sigma", "date")} | {"t": "time", "time": "time"}
_PLAIN |= dict.fromkeys(("datetime", "timestamp"), "date")
_ZONE = r"(.*time)?zone(code)?|(date)?(time)?tz(cd|code|offset|name)?|(utc|gmt|timezone)offset|offsetfromutc"
# Patterns of the headings that services and loggers use, the likeliest first.
_WHOLE_TIMES = r"datetimeutc|utcdatetime", r"unixtime(stamp)?|epoch", r"datetime(gmt.*|utc.*|local)?|timestamp|timeutc"
_DATES, _CLOCKS = ("activitystartdate", "date"), ("activitystarttime(time)?", "time", "t")
_PARTS = "YY(YY)?|[Yy]ear|yr", "MM|[Mm]onth|mo", "DD|[Dd]ay|dy", "hh|[Hh]our|hr", "mm|[Mm]in(ute)?|mn"
_USUAL = {
    "value": ("value", "resultmeasure(value)?", "waterlevel", "verified"),
    "sigma": ("sigma",),
    "x": ("x", "easting"),
    "y": ("y", "northing"),
    "lon": ("lon(g|gitude)?", ".*longitude(measure|standardized)?|declongva"),
    "lat": ("lat(itude)?", ".*latitude(measure|standardized)?|declatva"),
    "zone": ("activitystart.*zone(code)?", _ZONE),
    "station": ("station(id)?|siteno|site", "(monitoring)?location(id|identifier)"),
    "quantity": ("parameter|(result)?characteristic(name)?",),
}
_NO_VALUE = r".*cd|.*(id|flags?|qc|qual\w*|units?|name)|depth|altitude|z|agency|"
Columns = Mapping[str, str | Sequence[str]]


class Header(NamedTuple):
    """A table's row of headings, and the role of each column.

    `roles` has "" for a column that is not used, and "time0", "time1", ... for the parts of a time.
    """

    line: int  # from 0
    delimiter: str
    headings: list[str]
    roles: list[str]
    is_plain: bool  # whether it has the headings that need no guess and no option


def plain_role(heading: str) -> str:
    """Return the role that a heading names outright, ignoring a unit in brackets, or else ""."""
    name = re.sub(r"[(\[].*|[\s_'\u200b]", "", unicodedata.normalize("NFKC", heading[:200])).casefold()
    return _PLAIN.get(name, "zone" if re.fullmatch(_ZONE, name) else "")


def find_header(lines: list[str], columns: Columns, has_place: bool, has_crs: bool) -> Header:
    """Find the row of headings among a table's lines. With `has_place`, the table need not give positions."""
    if not columns:
        for number, delimiter, cells in _candidates(lines):
            roles = _plain_roles(cells)
            if not _lacking(roles, False, False):
                return Header(number, delimiter, cells, roles, True)
    best: tuple[tuple[int, int], Header] | None = None
    for number, delimiter, cells in _candidates(lines):
        header = Header(number, delimiter, cells, _roles(cells, columns), False)
        if not _lacking(header.roles, has_place, has_crs) and not _unmatched(cells, columns):
            return header
        below = next(csv.reader(lines[number + 1 : number + 2], delimiter=delimiter, skipinitialspace=True), [])
        score = len({*header.roles} - {""}), len(cells) * (len(cells) == len(below) > 1 and delimiter != " ")
        best = max(best, (score, header), key=lambda each: each[0]) if best else (score, header)
    if not best or not any(best[0]):
        raise ValueError(
            "it has no header. Name the columns t or time, x, y and z as needed, value, and perhaps sigma."
        )
    raise ValueError(_complaint(best[1], columns, has_place, has_crs))


def _candidates(lines: list[str]) -> Iterator[tuple[int, str, list[str]]]:
    for number, line in enumerate(lines[:_MOST_LINES_ABOVE]):
        for delimiter in _DELIMITERS if re.search("[a-zA-Z]", line) else ():
            try:
                cells = next(csv.reader([line.strip("# ")[:100_000]], delimiter=delimiter, skipinitialspace=True))
            except csv.Error:
                continue
            if len(cells) > 1 and (delimiter != " " or not any(map(_is_no_row, lines[number + 1 : number + 2]))):
                yield number, delimiter, [cell.strip() for cell in cells]


def _is_no_row(line: str) -> bool:
    """Return whether a line is blank, or has several delimiters.

    A title may name the columns in a sentence, above a table with other delimiters.
    """
    return not line.strip() or any(line.count(mark) > 1 for mark in ",;\t|")


def _plain_roles(cells: list[str]) -> list[str]:
    roles = [plain_role(cell) for cell in cells]
    if roles.count("time") > 1:  # beside another, T is a temperature
        return ["" if re.fullmatch(r"T\s*([(\[].*)?", each) else plain_role(each) for each in cells]
    return roles


def _key(heading: str) -> str:
    return re.sub(r"[(\[].*|[\W_]", "", unicodedata.normalize("NFKC", heading[:200])).casefold()


def position(cells: list[str], heading: str) -> int | None:
    """Return the column that has the user's heading, or None.

    An exact match comes first, and then one that ignores case, units or the heading's end.
    """
    heading = str(heading).strip("# ")
    ways: list[Callable[[str], bool]] = [
        lambda cell: cell == heading,
        lambda cell: cell.casefold() == heading.casefold(),
        lambda cell: _key(cell) == _key(heading),
        lambda cell: bool(re.match(re.escape(heading) + r"\W", cell, re.IGNORECASE)),
    ]
    found = next(filter(None, ([k for k, cell in enumerate(cells) if is_meant(cell)] for is_meant in ways)), [])
    return found[0] if len(found) == 1 else None


def _listed(headings: str | Sequence[str]) -> list[str]:
    return [headings] if isinstance(headings, str) else list(headings)


def _unmatched(cells: list[str], columns: Columns) -> list[str]:
    return [each for given in columns.values() for each in _listed(given) if position(cells, each) is None]


def _roles(cells: list[str], columns: Columns) -> list[str]:
    roles = [""] * len(cells)
    keys = [_key(cell) for cell in cells]

    def first(patterns: Sequence[str], texts: list[str] = keys) -> int | None:
        free = [(k, text) for k, text in enumerate(texts) if not roles[k]]
        return next((k for pattern in patterns for k, text in free if re.fullmatch(pattern, text)), None)

    def assign(role: str, indices: Sequence[int | None]) -> None:
        for part, k in enumerate(found := [k for k in indices if k is not None]):
            roles[k] = role + str(part) * (len(found) > 1)

    for role, given in columns.items():
        assign(role, [position(cells, each) for each in _listed(given)])
    if "time" not in columns:
        parts = [first([pattern], cells) for pattern in _PARTS]
        whole = first(_WHOLE_TIMES)
        assign(
            "time",
            [whole] if whole is not None else parts if None not in parts[:3] else [first(_DATES), first(_CLOCKS)],
        )
    has_place = bool({"x", "lon"} & {*columns})
    for role, patterns in _USUAL.items():
        if role not in columns and not (has_place and role in ("x", "y", "lon", "lat")):
            assign(role, [first(patterns)])
    assign("z", [first(["z"])] * ("x" in roles and "y" in roles))
    if "value" not in roles and "value" not in columns and len(others := _possible_values(cells, roles)) == 1:
        assign("value", others)
    return roles


def _possible_values(cells: list[str], roles: list[str]) -> list[int]:
    return [k for k, cell in enumerate(cells) if not roles[k] and not re.fullmatch(_NO_VALUE, _key(cell))]


def _lacking(roles: list[str], has_place: bool, has_crs: bool) -> list[str]:
    found = {"time": {"time", "time0", "date"} & {*roles}, "value": "value" in roles}
    found["x"] = has_place or "x" in roles or (has_crs and "lon" in roles and "lat" in roles)
    return [role for role, is_found in found.items() if not is_found]


def _complaint(header: Header, columns: Columns, has_place: bool, has_crs: bool) -> str:
    cells, roles = header.headings, header.roles
    lacking = _lacking(roles, has_place, has_crs)
    unmatched = _unmatched(cells, columns)
    others = [cells[k] for k in _possible_values(cells, roles)] or ["..."]
    others.sort(key=lambda cell: bool(re.search("time|date", _key(cell))) != ("time" in lacking))
    chosen = {role: given for role, given in columns.items() if not {*_listed(given)} & {*unmatched}}
    chosen |= {role: others[-(role == "value" and "time" in lacking)] for role in lacking if role != "x"}
    options = [f"columns={chosen!r}".replace("'", '"')] * bool(chosen)
    if "x" in lacking or has_place or has_crs:
        options += ["at=(lon, lat)"] * (has_place or "lon" not in roles) + ["crs=flow.crs"]
    fault = (
        f"no single column {' or '.join(map(repr, unmatched))}"
        if unmatched
        else f"no column named {' or '.join(lacking)}"
    )
    return (
        f"line {header.line + 1} has {fault}. Its headings are {', '.join(map(repr, cells[:80]))}. "
        f"Name what is meant, as in read_observations(path, sigma=0.1, {', '.join(options)})."
    )
