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


def csv_text(
    rows: Iterable[Sequence[Any]], is_converted: Callable[[str], bool] | None = None
) -> str:
    """CSV in which text stays text in a spreadsheet. `unguard` gives a cell back.

    Text for which `is_converted` holds gets the same apostrophe as a formula would. So does a
    first cell that would make its row a comment.
    """

    def guard(cell: Any, column: int) -> Any:
        if not isinstance(cell, str):
            return cell
        is_risky = cell.startswith(_RISKY_STARTS) or (is_converted and is_converted(cell))
        is_comment = column == 0 and begins_comment(as_cell(cell))
        return f"'{cell}" if is_risky or is_comment else cell

    guarded = ([guard(cell, column) for column, cell in enumerate(row)] for row in rows)
    text = "".join(map(_csv_line, guarded))
    return text if text.isascii() else f"\ufeff{text}"  # Excel needs the mark to see UTF-8


def _csv_line(cells: Sequence[Any]) -> str:
    """One row of CSV, in which a cell with any kind of line end is quoted."""
    buffer = io.StringIO()
    # Before Python 3.13, the writer quotes only those line ends that are in its own terminator.
    csv.writer(buffer, lineterminator="\r\n").writerow(cells)
    return buffer.getvalue().removesuffix("\r\n") + "\n"


def unguard(cell: str) -> str:
    """A cell without the apostrophe that `csv_text` put before it."""
    if not cell.startswith("'"):
        return cell
    text = cell[1:]
    return text if text.startswith(_RISKY_STARTS) or begins_comment(as_cell(text)) else cell


def parse_json(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: damaged JSON ({error.msg})") from None
    except (RecursionError, ValueError):
        raise InputError("damaged JSON (too deeply nested, or a number is too long)") from None


def as_json(text: str) -> Any:
    """The document, or None for a table. A record on each line counts as a list."""
    start = text[:9999]
    if re.match(r"\s*\{.*\}[ \t]*\n\s*\{", start):
        lines = [f"{line}," if line.strip() else "" for line in text.rstrip().split("\n")]
        return parse_json("[" + "\n".join(lines).removesuffix(",") + "]")
    if not re.match(r"\s*(\{|\[\s*[\[\]{])", start):
        return None
    try:
        return parse_json(text)
    except InputError:
        # A K7 trace starts with a line of JSON too, but goes on with a header.
        if re.match(r'\s*\{.*\}[^\n]*\n[\s,;]*"?[\w#]', start):
            return None
        raise


class Format(NamedTuple):
    """A stored format. When its version rises, `opening` is where older ones are migrated."""

    name: str
    version: int

    def __str__(self) -> str:
        return f"{self.name}/{self.version}"

    def dumps(self, content: dict[str, Any]) -> str:
        """JSON with a line for each top-level key."""
        stamped = {"format": self.name, "version": self.version, **content}
        lines = (f"  {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in stamped.items())
        return "{\n" + ",\n".join(lines) + "\n}\n"

    def write(self, path: FilePath, content: dict[str, Any]) -> None:
        write_atomically(path, self.dumps(content))

    @contextmanager
    def reading(self, path: FilePath) -> Iterator[dict[str, Any]]:
        with naming(path), self.opening(parse_json(read_text(path)[0])) as content:
            yield content

    @contextmanager
    def opening(self, document: Any) -> Iterator[dict[str, Any]]:
        """Check the stamp, and report a missing or mistyped field inside the block as damage."""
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
        """The version in a CSV row's `format`, if that names this format."""
        name, _, version = cell.partition("/")
        if name == self.name:
            self.check_version(slot_number("the version", version, 10**6))

    def check_version(self, version: Any) -> None:
        if type(version) is not int or version < 1:
            raise InputError(f"damaged {self.name} file: its version is {version!r}")
        if version > self.version:
            raise InputError(
                f"this is version {version} of the {self.name} format, and this release reads up "
                f"to {self.version}: upgrade tdma-gym"
            )
