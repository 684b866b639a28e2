"""NumPy's and MATLAB's files. Sizes are checked before anything is allocated, and no code runs."""

import io
import math
import struct
import tokenize
import zlib
from collections.abc import Iterator

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.support import limits

NPY_START, MAT_START = b"\x93NUMPY", b"MATLAB "
# From MathWorks' "MAT-File Format", level 5.
_MAT_HEADER_BYTES = 128
_MAT_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_MAT_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_MAT_TYPES |= {12: "i8", 13: "u8"}
_MAT_ARRAY, _MAT_COMPRESSED = 14, 15
_MAT_NUMERIC_CLASSES = range(6, 16)
_MAT_CLASS_BITS, _MAT_COMPLEX = 0xFF, 0x800  # in an array's flags
_MAT_TAG_BYTES = 8  # before an element: its type and its size. Elements are padded to this, too


def read_npy(data: bytes) -> np.ndarray:
    """Return the array in a .npy file's bytes. Raise `InputError` for damage, or for a pickle."""
    file = io.BytesIO(data)
    try:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        if not dtype.hasobject:
            if math.prod(max(side, 1) for side in shape) * max(dtype.itemsize, 1) > len(data):
                raise ValueError(f"too short for its shape, {shape}")
            return np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except (ValueError, TypeError, EOFError, SyntaxError, tokenize.TokenError) as error:
        raise InputError(f"damaged .npy file ({error})") from None
    raise InputError("this .npy file holds a pickle, which could run code; save plain numbers")


def is_mat(data: bytes) -> bool:
    """Return whether these bytes are a MATLAB file.

    A table's title may begin with "MATLAB" too, but has no byte-order mark after it.
    """
    return data.startswith(MAT_START) and data[126:_MAT_HEADER_BYTES] in (b"IM", b"MI")


def read_mat(data: bytes) -> dict[str, np.ndarray]:
    """Return the variables in a .mat file's bytes that are full arrays of real numbers, by name.

    SciPy's reader is not used: it unpacks without a limit, and a damaged file can crash it. Damage,
    version 7.3, or content that unpacks to over the limit raises `InputError`.
    """
    order = _MAT_ORDERS.get(data[124:_MAT_HEADER_BYTES])
    if order is None:
        raise InputError("this .mat file is of version 7.3; save it with -v7")
    found: dict[str, np.ndarray] = {}
    room = limits.MAX_UNPACKED_BYTES
    try:
        for kind, content in _elements(memoryview(data)[_MAT_HEADER_BYTES:], order):
            if kind == _MAT_COMPRESSED:
                unpacked = _unpack(content, room)
                room -= len(unpacked)
                kind, content = next(_elements(memoryview(unpacked), order))
            if kind == _MAT_ARRAY:
                found |= _variable(content, order)
    except InputError:
        raise
    except (ValueError, KeyError, StopIteration, struct.error, zlib.error) as error:
        raise InputError(f"damaged .mat file ({error})") from None
    return found


def _unpack(content: memoryview, room: int) -> bytes:
    """Return the decompressed bytes of one element of a .mat file.

    Raise `InputError` if they are more than `room`, and `ValueError` if the data ends too soon.
    """
    unpacker = zlib.decompressobj()
    unpacked = unpacker.decompress(content, room + 1)
    if len(unpacked) > room:
        raise InputError(
            f"it unpacks to over the limit of {limits.MAX_UNPACKED_BYTES / 2**20:g} MiB"
        )
    if not unpacker.eof:
        raise ValueError("it ends too soon")
    return unpacked


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type code and the content of each data element in the bytes of a .mat file.

    `order` is the byte order, < or >. An element that is cut short raises `ValueError`, or
    `struct.error` if the cut is in its tag.
    """
    tag = 0
    while tag < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, tag)
        if kind >> 16:  # a small element: its size, its type and its content all fit in the tag
            size = kind >> 16
            kind &= 0xFFFF
            content = tag + _MAT_TAG_BYTES // 2
            tag += _MAT_TAG_BYTES
        else:
            padding = 0 if kind == _MAT_COMPRESSED else -size % _MAT_TAG_BYTES
            content = tag + _MAT_TAG_BYTES
            tag = content + size + padding
        if kind == 0 or content + size > len(data):
            raise ValueError("it ends too soon")
        yield kind, data[content : content + size]


def _variable(content: memoryview, order: str) -> dict[str, np.ndarray]:
    """Return {name: array} for a .mat file's variable if it holds real numbers, or else {}."""
    parts = _elements(content, order)
    (flags,) = struct.unpack_from(f"{order}I", next(parts)[1])
    if flags & _MAT_CLASS_BITS not in _MAT_NUMERIC_CLASSES or flags & _MAT_COMPLEX:
        return {}
    _, shape = next(parts)
    _, name = next(parts)
    kind, values = next(parts)
    array = np.frombuffer(values, order + _MAT_TYPES[kind])
    return {str(name, "latin-1"): array.reshape(np.frombuffer(shape, f"{order}i4"), order="F")}
