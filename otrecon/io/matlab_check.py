"""Find damage in a MATLAB file of version 5 to 7 before SciPy reads it, which it would crash.

Such a file is a header, then one element for each variable. An element is a type, a size and its
bytes; a matrix is elements in turn. See MathWorks' "MAT-File Format".
"""

import math
import mmap
import struct
import zlib
from pathlib import Path

from otrecon.io.limits import MOST_NESTING

_HEADER_BYTES = 128
_MATRIX = 14
_COMPRESSED = 15
_NUMBERS_AND_TEXT = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# The classes of a matrix. Those from 6 to 15 are numbers.
_CELL = 1
_STRUCT = 2
_OBJECT = 3
_SPARSE = 5
_FUNCTION = 16
_OPAQUE = 17
_IS_COMPLEX = 0x800


def check_elements(path: Path) -> None:
    """Raise ValueError unless each variable passes its checksum or, without one, is well formed."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        order = "<" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
        start = _HEADER_BYTES
        while start < len(content):
            walk = _Walk(content, order, start)
            kind, size = walk.integers(2)
            end = walk.place + size
            if end > len(content):
                raise ValueError("it ends within a variable")
            if kind == _COMPRESSED:
                _verify(content, walk.place, end)
            else:
                _Walk(content, order, start).matrix(0)
            start = end


def _verify(content: mmap.mmap, start: int, end: int) -> None:
    """zlib compares its checksum once it has unpacked everything, which need not be kept."""
    stream = zlib.decompressobj()
    for place in range(start, end, 1 << 16):
        stream.decompress(content[place : min(place + (1 << 16), end)])


class _Walk:
    """Steps through the elements of one variable as SciPy will, without reading their values."""

    def __init__(self, content: mmap.mmap, order: str, place: int) -> None:
        self._content = content
        self._order = order
        self.place = place

    def integers(self, count: int) -> tuple[int, ...]:
        """The next integers of four bytes."""
        found = struct.unpack_from(f"{self._order}{count}I", self._content, self.place)
        self.place += 4 * count
        return found

    def matrix(self, depth: int) -> None:
        """Pass one matrix, and whatever it holds."""
        kind, size = self.integers(2)
        if kind != _MATRIX or depth > MOST_NESTING:
            raise ValueError(f"no matrix, or one nested too deep, at byte {self.place}")
        if not size:
            return
        flags = self.integers(4)[2]
        category = flags & 0xFF
        if category == _OPAQUE:
            self._skip(3)
            return self.matrix(depth + 1)
        count = math.prod(self._values())
        self._skip(1)  # Its name.
        if category != _SPARSE and count > len(self._content):
            raise ValueError(f"a matrix at byte {self.place} states {count:,} values")
        if category in (_STRUCT, _OBJECT):
            self._skip(category == _OBJECT)  # The name of its class.
            (name_length,) = self._values()
            count *= self._element()[1] // name_length
        if category in (_CELL, _STRUCT, _OBJECT, _FUNCTION):
            for _ in range(1 if category == _FUNCTION else count):
                self.matrix(depth + 1)
        else:
            self._skip((3 if category == _SPARSE else 1) + bool(flags & _IS_COMPLEX))

    def _element(self) -> tuple[int, int]:
        """Pass an element of numbers or text. Returns where its bytes start, and their count."""
        (kind,) = self.integers(1)
        # Up to four bytes share their tag's eight.
        small_size, kind = divmod(kind, 1 << 16)
        size = small_size or self.integers(1)[0]
        start = self.place
        self.place += 4 if small_size else size + -size % 8
        if kind not in _NUMBERS_AND_TEXT or start + size > len(self._content):
            raise ValueError(f"an element at byte {start} has the type {kind} and {size:,} bytes")
        return start, size

    def _skip(self, elements: int) -> None:
        for _ in range(elements):
            self._element()

    def _values(self) -> tuple[int, ...]:
        """An element of a few integers, such as a shape."""
        start, size = self._element()
        return struct.unpack_from(f"{self._order}{min(size // 4, 32)}I", self._content, start)
