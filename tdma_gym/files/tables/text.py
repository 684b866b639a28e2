"""From a file on disk to text: size limits, gzip and encodings."""

import codecs
import gzip
import io
import os
import zlib
from pathlib import Path

from tdma_gym.errors import InputError
from tdma_gym.files.tables.arrays import NPY_START, is_mat
from tdma_gym.support import limits
from tdma_gym.support.caller import option
from tdma_gym.support.paths import FilePath

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_GZIP_START = b"\x1f\x8b"
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # a zip, as .xlsx is, and the older .xls
_PICKLE_STARTS = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")


def read_bytes(path: FilePath) -> bytes:
    """Return a file's content, unpacked if it is gzipped. Raise `InputError` if it is too large.

    Damaged gzip raises it too.
    """
    with Path(path).open("rb") as file:
        too_large = os.fstat(file.fileno()).st_size > limits.MAX_FILE_BYTES
        data = b"" if too_large else _read_up_to(file, limits.MAX_FILE_BYTES)
    if too_large or len(data) > limits.MAX_FILE_BYTES:
        raise InputError(f"the file is over the limit of {limits.MAX_FILE_BYTES / 2**20:g} MiB")
    if not data.startswith(_GZIP_START):
        return data
    try:
        # Measured first, so that a small file cannot make us hold a huge one.
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as packed:
            size = packed.seek(limits.MAX_UNPACKED_BYTES + 1)
        if size <= limits.MAX_UNPACKED_BYTES:
            return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"the gzip file is damaged ({error})") from None
    raise InputError(f"it unpacks to over the limit of {limits.MAX_UNPACKED_BYTES / 2**20:g} MiB")


def _read_up_to(file: io.BufferedReader, most: int) -> bytes:
    """Read a file to its end, or until just past `most` bytes, since a pipe's size is not known."""
    chunks, size = [], 0
    while size <= most and (chunk := file.read(2**20)):
        chunks.append(chunk)
        size += len(chunk)
    return b"".join(chunks)


def read_text(
    path: FilePath, encoding: str | None = None, *, offers_encoding: bool = False
) -> tuple[str, list[str]]:
    """Return a file's text with Unix line ends, and a note if its encoding had to be assumed.

    A file that is binary, empty, too large or in an unknown encoding raises `InputError`.

    Args:
        path: The file, which may be gzipped.
        encoding: Its encoding. By default a byte-order mark tells, or else UTF-8 and Windows-1252
            are tried.
        offers_encoding: Whether the reader has the option `encoding`, which a refusal may advise.
    """
    return decode(read_bytes(path), encoding, offers_encoding=offers_encoding)


def decode(
    data: bytes, encoding: str | None = None, *, offers_encoding: bool = False
) -> tuple[str, list[str]]:
    """Return the text in a file's bytes, with Unix line ends, and a note if it is Windows-1252.

    With no `encoding`, a byte-order mark tells, or else UTF-8 and Windows-1252 are tried; only the
    last gives the note. Bytes that are binary, empty or not decodable raise `InputError`, which
    advises the option `encoding` if the reader `offers_encoding`.
    """
    _refuse_binary_formats(data)
    notes = []
    declared = encoding or _marked_encoding(data)
    try:
        text = data.decode(declared or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        if declared:
            raise InputError(f"the file is not valid {declared} text") from None
        text = data.decode("cp1252", "replace")
        # Some valid UTF-8 beside bytes that are not: any guess would garble one or the other.
        if "\ufffd" in text or not data.decode("utf-8", "ignore").isascii():
            row = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            advice = f"give {option('encoding')}" if offers_encoding else "save it as UTF-8"
            raise InputError(f"row {row}: not UTF-8 or Windows-1252; {advice}") from None
        notes.append(
            "The file is not UTF-8 and was read as Windows-1252; "
            f"{option('encoding')} sets another."
        )
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")  # a byte-order mark; DOS's end of file
    if "\x00" in text:
        raise InputError("this is not a text file")
    if not text or text.isspace():
        raise InputError("the file is empty")
    return with_unix_line_ends(text), notes


def _refuse_binary_formats(data: bytes) -> None:
    """Raise `InputError` if the bytes are a workbook, a pickle or an array, and say which."""
    if data.startswith(_WORKBOOK_STARTS):
        raise InputError("this is a workbook, a zip or an .npz file; save the table as CSV")
    if data.startswith(_PICKLE_STARTS):
        raise InputError("this is a pickle, which could run code; save the table as CSV")
    if data.startswith(NPY_START) or is_mat(data):
        raise InputError("this is a .npy or .mat file, but here a text file is needed")


def with_unix_line_ends(text: str) -> str:
    """Return the text with each line end, of Windows or of the old Mac OS, as one line feed."""
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark or the zeros of UTF-16 show, if any do."""
    for mark, name in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return name
    # UTF-16 without a mark: Latin text has a zero in every other byte.
    even, odd = data[0:200:2], data[1:200:2]
    for zeros, letters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 > letters.count(0):
            return name
    return None
