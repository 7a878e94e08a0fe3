"""The length that a file in one of NetCDF's classic formats must have.

The library reads what lies beyond the end of such a file as zeros, so a broken download would pass for still water.
"""

import math
import os
from typing import BinaryIO

_BYTES_OF_TYPE = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def require_whole(path: str) -> None:
    """Refuse a classic file that is shorter than its header says. Other formats check themselves."""
    with open(path, "rb") as file:
        magic = file.read(4)
        if magic[:3] != b"CDF":
            return
        needed = _Header(file, version=magic[3]).end_of_data()
    if (size := os.path.getsize(path)) < needed:
        raise OSError(
            f"{path} is cut short: it has {size:,} bytes, and its header describes {needed:,}. "
            "Download or copy it again, or wait until the model has written it."
        )


class _Header:
    """Reads a header once, from just after its magic number. The library must have opened the file already."""

    def __init__(self, file: BinaryIO, version: int) -> None:
        self._file = file
        self._count_size = 8 if version == 5 else 4
        self._offset_size = 4 if version == 1 else 8

    def end_of_data(self) -> int:
        records = self._count()
        if records == 256**self._count_size - 1:  # a streamed file does not say how many it has
            records = 0
        lengths = [self._dimension() for _ in range(self._list())]
        self._skip_attributes()
        variables = [self._variable(lengths) for _ in range(self._list())]
        slabs = [size for _, size, has_records in variables if has_records]
        record_size = sum(map(_padded, slabs)) if len(slabs) > 1 else sum(slabs)
        ends = [start + size for start, size, has_records in variables if not has_records]
        if records:
            ends += [
                start + size + (records - 1) * record_size for start, size, has_records in variables if has_records
            ]
        return max(ends, default=0)

    def _variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        """Return where its data start, their bytes in all or in one record, and whether it has records."""
        self._skip_name()
        shape = [lengths[self._count()] for _ in range(self._count())]
        self._skip_attributes()
        size = _BYTES_OF_TYPE[self._number(4)] * math.prod(filter(None, shape))
        self._count()  # the padded size, which overflows for a large variable
        return self._number(self._offset_size), size, shape[:1] == [0]

    def _dimension(self) -> int:
        """Return its length, which is 0 for that of the records."""
        self._skip_name()
        return self._count()

    def _skip_attributes(self) -> None:
        for _ in range(self._list()):
            self._skip_name()
            size = _BYTES_OF_TYPE[self._number(4)]
            self._file.seek(_padded(size * self._count()), os.SEEK_CUR)

    def _skip_name(self) -> None:
        self._file.seek(_padded(self._count()), os.SEEK_CUR)

    def _list(self) -> int:
        self._number(4)  # the tag that says what it lists
        return self._count()

    def _count(self) -> int:
        return self._number(self._count_size)

    def _number(self, size: int) -> int:
        return int.from_bytes(self._file.read(size))


def _padded(size: int) -> int:
    return -(-size // 4) * 4
