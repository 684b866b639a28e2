"""The CSV and the versioned JSON that every stored format shares."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from tdma_gym.errors import InputError
from tdma_gym.files.tables.numbers import slot_number
from tdma_gym.files.tables.table import as_cell, begins_comment
from tdma_gym.files.tables.text import read_text
from tdma_gym.support.paths import FilePath, naming, write_atomically

# A spreadsheet runs a cell that starts with one of these, or drops the apostrophe.
_RISKY_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n", "'")
_SAMPLED_CHARACTERS = 9999  # at the start of a text, which tell whether it is JSON
_JSON_START = re.compile(r"\s*(\{|\[\s*[\[\]{])")
_RECORD_ON_EACH_LINE = re.compile(r"\s*\{.*\}[ \t]*\n\s*\{")
_RECORD_ABOVE_HEADER = re.compile(r'\s*\{.*\}[^\n]*\n[\s,;]*"?[\w#]')  # as a K7 trace begins


def csv_text(
    rows: Iterable[Sequence[object]], is_converted: Callable[[str], bool] | None = None
) -> str:
    """Return the rows as CSV, in which text stays text when a spreadsheet opens it.

    An apostrophe guards a cell that would run as a formula, a first cell that would make its row a
    comment, and text for which `is_converted` holds. `unguard` takes the first two kinds off. Text
    that is not all ASCII begins with a byte-order mark, by which Excel knows UTF-8.
    """

    def guard(cell: object, column: int) -> object:
        """Put an apostrophe before text that would be taken for a formula or a comment.

        Text that the caller's `is_converted` picks gets one too. Other cells are returned as they
        are.
        """
        if not isinstance(cell, str):
            return cell
        is_risky = cell.startswith(_RISKY_STARTS) or (is_converted and is_converted(cell))
        is_comment = column == 0 and begins_comment(as_cell(cell))
        return f"'{cell}" if is_risky or is_comment else cell

    guarded = ([guard(cell, column) for column, cell in enumerate(row)] for row in rows)
    text = "".join(map(_csv_line, guarded))
    return text if text.isascii() else f"\ufeff{text}"  # Excel needs the mark to see UTF-8


def _csv_line(cells: Sequence[object]) -> str:
    """Return one row of CSV, in which a cell with any kind of line end is quoted."""
    buffer = io.StringIO()
    # Before Python 3.13, the writer quotes only those line ends that are in its own terminator.
    csv.writer(buffer, lineterminator="\r\n").writerow(cells)
    return buffer.getvalue().removesuffix("\r\n") + "\n"


def unguard(cell: str) -> str:
    """Return a cell without an apostrophe that keeps it from being a formula or a comment.

    Any other leading apostrophe stays.
    """
    if not cell.startswith("'"):
        return cell
    text = cell[1:]
    return text if text.startswith(_RISKY_STARTS) or begins_comment(as_cell(text)) else cell


def parse_json(text: str) -> Any:
    """Return the document in a text of JSON, or raise `InputError` if it is damaged."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: damaged JSON ({error.msg})") from None
    except (RecursionError, ValueError):
        raise InputError("damaged JSON (too deeply nested, or a number is too long)") from None


def as_json(text: str) -> Any:
    """Return the JSON document in a text, or None if the text is a table.

    A record on each line counts as a list. Damaged JSON raises `InputError`.
    """
    start = text[:_SAMPLED_CHARACTERS]
    if _RECORD_ON_EACH_LINE.match(start):
        lines = [f"{line}," if line.strip() else "" for line in text.rstrip().split("\n")]
        return parse_json("[" + "\n".join(lines).removesuffix(",") + "]")
    if not _JSON_START.match(start):
        return None
    try:
        return parse_json(text)
    except InputError:
        if _RECORD_ABOVE_HEADER.match(start):
            return None
        raise


class Format(NamedTuple):
    """The name and the version of a stored format, with which its files are stamped.

    When its version rises, `opening` is where older ones are migrated.
    """

    name: str
    version: int

    def __str__(self) -> str:
        """Return the name and the version as a CSV's `format` column has them: name/version."""
        return f"{self.name}/{self.version}"

    def dumps(self, content: dict[str, Any]) -> str:
        """Return the content as JSON, after this format's name and version, a key to a line."""
        stamped = {"format": self.name, "version": self.version, **content}
        lines = (f"  {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in stamped.items())
        return "{\n" + ",\n".join(lines) + "\n}\n"

    def write(self, path: FilePath, content: dict[str, Any]) -> None:
        """Save the content as JSON with this format's name and version, replacing any old file."""
        write_atomically(path, self.dumps(content))

    @contextmanager
    def reading(self, path: FilePath) -> Iterator[dict[str, Any]]:
        """Give a `with` block the JSON in a file, without its keys "format" and "version".

        Another format, a newer version, or a field that the block finds missing or mistyped raises
        `InputError`, which names the file.
        """
        with naming(path), self.opening(parse_json(read_text(path)[0])) as content:
            yield content

    @contextmanager
    def opening(self, document: Any) -> Iterator[dict[str, Any]]:
        """Give a `with` block a JSON document's content, without its "format" and "version".

        A field that the block finds missing or mistyped is reported as damage, by `InputError`.
        Another format or a newer version raises it too.
        """
        found = document.get("format") if isinstance(document, dict) else None
        if found != self.name:
            what = f"its format is {found!r}" if found else 'it has no "format" key'
            raise InputError(f"this is not a {self.name} file: {what}")
        self.check_version(document.get("version"))
        try:
            yield {k: v for k, v in document.items() if k not in ("format", "version")}
        except InputError:
            raise
        except KeyError as error:
            raise InputError(f"damaged {self.name} file: {error} is missing") from None
        except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
            raise InputError(f"damaged {self.name} file: {error}") from None

    def check_stamp(self, cell: str) -> None:
        """Raise `InputError` if a CSV's `format` cell names this format in an unknown version."""
        name, _, version = cell.partition("/")
        if name == self.name:
            self.check_version(slot_number("the version", version, 10**6))

    def check_version(self, version: object) -> None:
        """Raise `InputError` if a file's version is damaged, or newer than this release reads."""
        if type(version) is not int or version < 1:
            raise InputError(f"damaged {self.name} file: its version is {version!r}")
        if version > self.version:
            raise InputError(
                f"this is version {version} of the {self.name} format, and this release reads up "
                f"to {self.version}: upgrade tdma-gym"
            )
