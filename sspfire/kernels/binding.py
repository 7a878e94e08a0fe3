"""The C structures and functions, as ctypes sees them."""

import ctypes
from ctypes import POINTER, Structure, c_double, c_int64, c_void_p
from typing import Any

from ..protocol import Terms
from .build import library


class _Struct(Structure):
    def set(self, **values: Any) -> Any:
        """Arrays are passed by address, and kept alive here."""
        for name, value in values.items():
            vars(self)[f"_{name}"] = value
            setattr(self, name, value if isinstance(value, int) else address(value))
        return self


def _fields(numbers: str, arrays: str) -> list[tuple[str, Any]]:
    return [(name, c_int64) for name in numbers.split()] + [(name, c_void_p) for name in arrays.split()]


class Mesh(_Struct):
    _fields_ = _fields(
        "tiles slot_packs face_packs valence",
        "tile slot neighbour around vertex shape outer face scattered geometry inverse_area scratch",
    )


class Step(_Struct):
    _fields_ = _fields(
        "blocks is_divergent checks_locally breaches", "field amount parameter low high tolerance excess excess_slot"
    )


class Matrix(_Struct):
    _fields_ = _fields("rows width", "column value")


class _Terms(Structure):
    _fields_ = [("count", c_int64), ("weight", POINTER(c_double)), ("state", POINTER(c_void_p))]


def address(array: Any) -> int:
    """Refuses an array that is not contiguous, and is several times quicker than array.ctypes.data."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array)) if array.size else 0


_NO_TERMS = _Terms()


def c_terms(terms: Terms) -> Any:
    if not terms:
        return _NO_TERMS
    weights = (c_double * len(terms))(*(weight for weight, _ in terms))
    return _Terms(len(terms), weights, (c_void_p * len(terms))(*(address(state) for _, state in terms)))


_N, _A = c_int64, c_void_p  # a number, and an array
_SIGNATURES: dict[str, list[Any]] = {
    "euler": [POINTER(Mesh), POINTER(Step), _A, _A, POINTER(_Terms), c_double, c_double],
    "limit": [POINTER(Mesh), POINTER(Step), _A],
    "combine": [_N, _A, _A, POINTER(_Terms)],
    "measure": [_N, _N, _N, _N, _A, _A, _A, _A],
    "sum_modes": [_N, _N, _N, _A, _A, _A],
    "state_to_columns": [POINTER(Matrix), _N, _A, _N, _A],
    "differences": [_N, _A, _N, _A, _N, _A],
}


def bind(source: str, width: int, lanes: int, equation: str = "") -> ctypes.CDLL:
    compiled = library(source, width, lanes, equation)
    for name, arguments in _SIGNATURES.items():
        if function := getattr(compiled, name, None):
            function.argtypes, function.restype = arguments, None
    return compiled
