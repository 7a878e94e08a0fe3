"""Lengths, speeds and durations in the units that files write, which Pint converts."""

import re
from functools import cache
from typing import Any

# Spellings that UDUNITS or a model has and Pint lacks, or reads as something else: to Pint, "ms" is a millisecond.
_SPELLINGS = {
    r"\b(c?m)(s|sec)(?=\s*(\^|\*\*)?-1)": r"\1 s",
    r"\b(kts?|kn)\b": "knot",
    r"\bus[_ ]survey[_ ]f(oo|ee)t\b": "survey_foot",
    r"\binternational[_ ]f(oo|ee)t\b": "foot",
    r"\b(m|meters?) msl\b": "m",
    r"\bmsecs?\b": "ms",
    r"(?<=[a-z])\.(?=[a-z])": " ",
    r"(?<=[a-z])(-?\d)\b": r"^\1",
}
_PLAIN_TEXT = re.compile(r"(\d{1,4} ?)?([a-z_]+((\^|\*\*)-?\d)?[ */]*){1,4}")
# Pint takes half a second to start, and most files need no more than these.
_USUAL = {
    "m": dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    "m/s": dict.fromkeys(("m/s", "m s-1", "meter second-1", "meters s-1"), 1.0),
    "m**2/s": dict.fromkeys(("m2/s", "m2 s-1", "m 2 s-1", "meter2 second-1"), 1.0),
    "s": {"s": 1.0, "seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0},
}


@cache
def factor(units: str, target: str) -> float | None:
    """Return how many of `target`, such as "m" or "m/s", make one of `units`, or None for another kind."""
    text = " ".join(units.lower().split())
    if text in _USUAL[target]:
        return _USUAL[target][text]
    for pattern, replacement in _SPELLINGS.items():
        text = re.sub(pattern, replacement, text)
    if not _PLAIN_TEXT.fullmatch(text) or re.search("month|year", text):  # whose length depends on the date
        return None
    try:
        return float(_registry().Quantity(text).to(target).magnitude)
    except Exception:  # Pint's parser raises many kinds
        return None


def in_metres(units: str, name: str) -> float:
    """Return the metres in one unit of a variable. No units count as metres."""
    if not (metres := factor(units or "m", "m")):
        raise ValueError(f"{name} has the units {units!r}, which are no length that is known. Set them to m, cm or km.")
    return metres


def in_metres_a_second(units: str, name: str) -> float:
    """Return the metres a second in one unit of a variable. No units count as m/s."""
    if not (speed := factor(units or "m/s", "m/s")):
        raise ValueError(f"{name} has the units {units!r}, which are no speed that is known. Set them to m/s or cm/s.")
    return speed


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
