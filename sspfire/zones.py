"""Time zones, as files write them."""

import re
from contextlib import suppress
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

# CST, CDT, PST, IST, BST and AST each stand for several.
_HOURS = {
    "Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2,
    "EEST": 3, "SAST": 2, "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12,
    "NZDT": 13, "HST": -10, "AKST": -9, "AKDT": -8, "PDT": -7, "MST": -7, "MDT": -6, "EST": -5, "EDT": -4,
}  # fmt: skip
_OFFSET = re.compile(r"(?P<name>[A-Z]{1,5})? ?(?P<sign>[+-]?)(?P<hours>\d\d?)(:?(?P<minutes>[0-5]\d)|(?P<part>\.\d+))?")


def zone_of(text: str) -> tzinfo | None:
    """Return the zone of an offset, an IANA name or an unambiguous abbreviation, and otherwise None."""
    text = text.strip().replace("\u2212", "-")
    if text.upper() in _HOURS:
        return timezone(timedelta(hours=_HOURS[text.upper()]))
    if match := _OFFSET.fullmatch(text.upper()):
        hours = int(match["hours"]) + int(match["minutes"] or 0) / 60 + float(match["part"] or 0)
        hours *= -1 if match["sign"] == "-" else 1
        is_at_odds = _HOURS.get(match["name"] or "", 0) not in (0, hours)  # as in POSIX's EST+5
        is_unsigned = match["name"] and not match["sign"]
        return None if is_at_odds or is_unsigned or abs(hours) > 14 else timezone(timedelta(hours=hours))
    with suppress(ZoneInfoNotFoundError, ValueError, OSError):
        return ZoneInfo(text) if re.fullmatch(r"[A-Za-z]+(/[\w+-]+)+", text) else None
    return None
