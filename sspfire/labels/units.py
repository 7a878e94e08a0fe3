"""Products of units that are written as CF has them, such as "kg m-2"."""

import re

_FACTOR = re.compile(r"([^\W\d]+|%)\^?(-?\d+)?")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def product(units: str | None, power: int = 1, **others: int) -> str | None:
    """Return a power of some units, times powers of others, as in product("kg m-2", m=2) == "kg".

    Units that are not known stay so. Those that cannot be taken apart are kept whole, in brackets.
    """
    if not power:
        units = "1"
    if units is None or (power == 1 and not any(others.values())):
        return units
    powers = {name: power * each for name, each in _powers(units).items()}
    for name, each in others.items():
        powers[name] = powers.get(name, 0) + each
    return " ".join(name + f"{each}" * (each != 1) for name, each in powers.items() if each) or "1"


def typeset(units: str) -> str:
    """Return units with their exponents raised, for a picture."""
    return re.sub(r"(?<=[^\W\d]|\))\^?(-?\d+)", lambda found: found[1].translate(_RAISED), units)


def _powers(units: str) -> dict[str, int]:
    powers: dict[str, int] = {}
    for divides, word in re.findall(r"(/?)\s*([^\s/]+)", units):
        if word == "1":
            continue
        if not (found := _FACTOR.fullmatch(word)):
            return {f"({units})": 1}
        powers[found[1]] = powers.get(found[1], 0) + int(found[2] or 1) * (-1 if divides else 1)
    return powers
