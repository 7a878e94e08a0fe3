"""The C structures and functions, as ctypes sees them. Their layouts are read from the C, which alone states them."""

import ctypes
import re
from collections.abc import Mapping
from functools import cache
from typing import Self

import numpy as np

from ..aliases import Array, Numbers
from ..arrays import address
from .build import C_FILES, library

_NUMBERS = {"int64_t": ctypes.c_int64, "int32_t": ctypes.c_int32, "double": ctypes.c_double}


class Struct(ctypes.Structure):
    """A C structure that may point to arrays."""

    def set(self, **values: int | Array) -> Self:
        """Set some members, and return the structure. Arrays are passed by address, and are kept alive here."""
        for name, value in values.items():
            vars(self)[f"_{name}"] = value
            getattr(type(self), name).__set__(self, value if isinstance(value, int) else address(value))
        return self


@cache
def struct(file: str, name: str) -> type[Struct]:
    """Return the ctypes class of a typedef in a C file. Its members must be numbers and pointers."""
    (body,) = re.findall(rf"typedef struct {{([^}}]*)}} {name};", _code(file))
    members = [(declaration, member) for declaration in body.split(";")[:-1] for member in declaration.split(",")]
    fields = [(re.findall(r"\w+", member)[-1], _type(declaration, member)) for declaration, member in members]
    return type(name, (Struct,), {"_fields_": fields})


def records(name: str, columns: Mapping[str, Numbers], file: str = "work.h") -> Array:
    """Return an array of a C structure, from the values of each of its members."""
    made = np.zeros(np.broadcast(*columns.values()).size, dtype=struct(file, name))
    for member, values in columns.items():
        made[member] = values
    return made


def bind(file: str, width: int, lanes: int, headers: Mapping[str, str] | None = None) -> ctypes.CDLL:
    """Compile a C file, and declare its functions' arguments.

    They take numbers, addresses of arrays, and ctypes.byref of structures.
    """
    compiled = library(file, width, lanes, headers)
    for name, arguments in re.findall(r"^void (\w+)\(([^)]*)\)", _code(file), re.MULTILINE):
        function = getattr(compiled, name)
        function.argtypes, function.restype = [_type(one, one) for one in arguments.split(",")], None
    return compiled


def _type(declaration: str, member: str) -> type:
    return ctypes.c_void_p if "*" in member else _NUMBERS[declaration.split()[0]]


@cache
def _code(file: str) -> str:
    return re.sub(r"/\*.*?\*/", "", C_FILES[file].read_text(), flags=re.DOTALL)
