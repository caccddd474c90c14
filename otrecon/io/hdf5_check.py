"""Check an HDF5 dataset of strings before the library reads it.

HDF5 trusts the heap that holds strings of variable length, which has no checksum. One changed byte
there makes it crash, loop for ever, or take gigabytes. The layout is that of the HDF5 File Format
Specification's "Global Heap".
"""

import os
import struct
from functools import lru_cache
from typing import TYPE_CHECKING, BinaryIO

from forward.support.errors import InputError

if TYPE_CHECKING:
    from h5py import Dataset

# A string's length, the address of its heap, and its number there.
_STRING = struct.Struct("<IQI")
# A signature, the version, and the size in bytes.
_HEAP = struct.Struct("<4sB3xQ")
# An object's number, and its size in bytes. Number 0 is the free space, which ends the heap.
_OBJECT = struct.Struct("<H6xQ")


def require_whole_strings(dataset: "Dataset") -> None:
    """Refuse a dataset of variable length, unless it holds strings that its heaps really have."""
    if dataset.dtype.kind != "O":
        return
    is_text = (dataset.dtype.metadata or {}).get("vlen") in (str, bytes)
    if not (is_text and _fits_its_heaps(dataset)):
        raise InputError(
            f"{dataset.file.filename}: {dataset.name} is damaged, or holds neither numbers nor "
            "strings. Copy or export it again."
        )


def _fits_its_heaps(dataset: "Dataset") -> bool:
    start = dataset.id.get_offset()
    settings = dataset.file.id.get_create_plist()
    # Only a dataset in one piece shows where it is.
    if start is None or settings.get_sizes() != (8, 8):
        return True
    heaps: dict[int, dict[int, int]] = {}
    with open(dataset.file.filename, "rb") as file:
        stored = _bytes_at(file, start, _STRING.size * dataset.size)
        if not stored:
            return False
        for length, address, number in _STRING.iter_unpack(stored):
            if not address:  # A string that was never written.
                continue
            if address not in heaps:
                heaps[address] = _object_sizes(_heap_at(file, settings.get_userblock() + address))
            if heaps[address].get(number) != length:
                return False
    return True


def _bytes_at(file: BinaryIO, start: int, count: int) -> bytes:
    """So many bytes, or none if the file ends before them."""
    if start + count > os.fstat(file.fileno()).st_size:
        return b""
    file.seek(start)
    return file.read(count)


def _heap_at(file: BinaryIO, start: int) -> bytes:
    header = _bytes_at(file, start, _HEAP.size)
    if not header.startswith(b"GCOL"):
        return b""
    return _bytes_at(file, start, _HEAP.unpack(header)[2])


@lru_cache(maxsize=1)  # Thousands of channels have their strings in one heap.
def _object_sizes(heap: bytes) -> dict[int, int]:
    """The bytes of each object by its number; of none, unless the objects fill the heap exactly."""
    sizes: dict[int, int] = {}
    place = _HEAP.size
    while place + _OBJECT.size <= len(heap):
        number, size = _OBJECT.unpack_from(heap, place)
        if number == 0:
            return sizes if place + size == len(heap) else {}
        sizes[number] = size
        place += _OBJECT.size + size + -size % 8
    return sizes if place <= len(heap) else {}
