"""Tables as people save them: any usual delimiter, a title above the header, empty rows.

`possible_tables` offers each line near the top as a header, and a reader takes the one that names
its columns. `as_cell` and `nodes_by_cell` match a table's cells to a network's ids.
"""

import contextlib
import csv
import functools
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from tdma_gym.errors import InputError
from tdma_gym.files.tables.text import with_unix_line_ends
from tdma_gym.support import limits

_DELIMITERS = "\t;,| "
_ALIGNED = "  "  # as a delimiter: two spaces or more, so that a cell may hold single ones
_GAP = re.compile(r"\s{2,}|\t")
_MOST_ALIGNED_COLUMNS = 50
_TITLE_LINES = 100  # at the top of a file, among which the header is sought
_SAMPLED_LINES = 5  # under a header, to tell whether spaces separate its columns
_END = "\x00"  # in no text that `read_text` returns
# A title and its unit, as in `x (m)`, `x [m]` or `x_m`.
_UNIT = re.compile(r"(.*?)(?: ?[(\[] ?(\w+) ?[)\]]|[_ /](m|cm|mm|km|ft|dbm))")
_COMMENT = re.compile(r"(?:[#%]+|//) *(?:(?:columns|fields|format|header) *: *)?", re.IGNORECASE)
_RULE = re.compile(r"(?=.*(---|===|--:|:--))[-=+:| ]+")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"))


class Table(NamedTuple):
    """A header and the rows under it, which are split only when they are asked for.

    Attributes:
        text: The whole file.
        delimiter: What separates the cells of a row.
        header_row: The header's line, counted from 1. The rows begin on the next.
        header: The title of each column.
        records: For JSON and arrays, a function that gives the rows in place of `text`. They are
            then counted from 1.
    """

    text: str
    delimiter: str
    header_row: int
    header: list[str]
    records: Callable[[], Iterable[list[str]]] | None = None

    @classmethod
    def without_text(
        cls, header: list[str], records: Callable[[], Iterable[list[str]]] | None = None
    ) -> "Table":
        """Return a table whose rows come from the function `records`, as for JSON and arrays."""
        return cls("", "", 0, header, records)

    def rows(self, spare: int = 0) -> Iterator[tuple[int, list[str]]]:
        """Yield the number and the cells of each row that has content.

        A row has a cell for each title and `spare` more. Comments and repeated headers are skipped.
        A short row is padded with blanks, unless spaces separate its cells. Then, and for a row
        with too many values, raise `InputError`.
        """
        if self.records is not None:
            yield from enumerate(self.records(), 1)
            return
        width = len(self.header) + spare
        for row, cells in _split_rows(self.text, self.delimiter, self.header_row):
            if not any(cells) or cells == self.header or _is_comment(cells) or _is_rule(cells):
                continue
            if len(cells) != width:
                if any(cells[width:]):
                    hint = "; quote numbers with decimal commas" if self.delimiter == "," else ""
                    raise InputError(
                        f"row {row}: {len(cells)} values under {width} column names{hint}"
                    )
                if self.delimiter in (" ", _ALIGNED):  # there is no telling which value is missing
                    raise InputError(
                        f"row {row}: a value is missing: {len(cells)} of {width}; "
                        "where spaces separate the values, a blank cell needs -"
                    )
                cells = (cells + [""] * width)[:width]
            yield row, cells

    def first_rows(self, count: int, spare: int = 0) -> list[list[str]]:
        """Return the cells of the first `count` rows, stopping silently at a damaged one."""
        found = []
        with contextlib.suppress(InputError):
            for _, cells in itertools.islice(self.rows(spare), count):
                found.append(cells)
        return found

    def header_error(self, cause: str) -> InputError:
        """Return an `InputError` with this cause, which cites the header's row if it has one."""
        return InputError(f"row {self.header_row}: {cause}" if self.header_row else cause)

    def columns(self, names: Mapping[str, Sequence[str]]) -> dict[str, int]:
        """Return the index of the column for each key of `names` that the header has.

        `names` lists each key's possible titles, the best first, in lower case and without
        punctuation.
        """
        keys = [column_key(cell)[0] for cell in self.header]
        found = {}
        for role, spellings in names.items():
            key = next((key for key in spellings if key in keys), None)
            if key is not None:
                found[role] = keys.index(key)
        return found

    def unique_columns(self, names: Mapping[str, Sequence[str]]) -> dict[str, int]:
        """Return the index of the column for each key of `names` that the header has.

        `names` lists each key's possible titles, the best first. Raise `InputError` if two columns
        have the title that is chosen.
        """
        keys, found = [column_key(cell)[0] for cell in self.header], self.columns(names)
        for index in found.values():
            if keys.count(keys[index]) > 1:
                raise self.header_error(f"two columns are {self.header[index]!r}")
        return found


def _is_comment(cells: list[str]) -> bool:
    """Return whether a row is `# text`, or `#text` alone. With values beside it, `#3` is an id."""
    return begins_comment(cells[0]) or (cells[0][:1] == "#" and not any(cells[1:]))


def begins_comment(cell: str) -> bool:
    """Return whether a row with this first cell is a comment, whatever stands beside it."""
    return cell[:2] in ("#", "# ", "%", "% ") or cell[:3] in ("//", "// ")


def _is_rule(cells: list[str]) -> bool:
    """Return whether a row is a drawn line, such as `----  ------` or Markdown's `|---|--:|`."""
    return cells[0][:1] in "-=+:" and bool(_RULE.fullmatch(" ".join(cells)))


def trimmed(cells: list[str]) -> list[str]:
    """Return a row's cells without the empty ones at its end."""
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def as_cell(name: str) -> str:
    """Return an id as a table's cell would give it back: normalised, stripped and all visible."""
    visible = unicodedata.normalize("NFC", name).translate(_INVISIBLE)
    return with_unix_line_ends(visible).strip()


def column_key(cell: str) -> tuple[str, str | None]:
    """Return a column's title without case, spacing or punctuation, and its unit if it has one."""
    return _key_and_unit(cell[:100].lower())


@functools.lru_cache(maxsize=2**14)
def _key_and_unit(name: str) -> tuple[str, str | None]:
    """Split a title in lower case into its letters and digits, and its unit or None."""
    with_unit = _UNIT.fullmatch(name)
    name, unit = (with_unit[1], with_unit[2] or with_unit[3]) if with_unit else (name, None)
    return re.sub(r"[\W_]", "", name), unit


def find_table(text: str, is_header: Callable[[Table], bool]) -> Table | None:
    """Return the table under the first line near the top that `is_header` accepts, or None."""
    return next(filter(is_header, possible_tables(text)), None)


def possible_tables(text: str) -> Iterator[Table]:
    """Yield a table for each line near the top as header, with each delimiter that splits it."""
    for row, line in enumerate(itertools.islice(_lines(text), _TITLE_LINES), 1):
        comment = _COMMENT.match(line)
        header = line[comment.end() :] if comment else line
        for delimiter in _DELIMITERS:
            if delimiter == " " and not comment and _is_aligned(text, row, line):
                yield Table(text, _ALIGNED, row, _cells_of_line(line, _ALIGNED))
                continue
            cells = _cells_of_line(header, delimiter)
            if len(cells) < 2:
                continue
            table = Table(text, delimiter, row, cells)
            if comment:
                table = _with_delimiter_of_rows(table)
            if table.delimiter == " " and _spaces_cut_cells(table, header):
                continue
            yield table


def _spaces_cut_cells(spaced: Table, header: str) -> bool:
    """Return whether a header that was split at its spaces has another delimiter, as its rows do.

    Split at its spaces, `Mote number, Ready slot` would seem to have the columns `Mote` and `slot`.
    """
    words = spaced.header
    for delimiter in _DELIMITERS.replace(" ", ""):
        titles = _cells_of_line(header, delimiter)
        if len(titles) < 2 or titles == [word.rstrip(delimiter) for word in words]:
            continue
        rows = _lines_under(spaced)
        delimited = [row for row in rows if 1 < len(_cells_of_line(row, delimiter)) <= len(titles)]
        if len(delimited) <= len(rows) / 2:
            continue
        # The rows of a matrix with no corner have one cell more than its header.
        widths = (len(words), len(words) + 1)
        fitting = [row for row in rows if _count_spaced_cells(row) in widths]
        if len(fitting) < len(rows) / 2:
            return True
        # The words may line up by chance. A lone mark, though, may just set off a remark.
        is_punctuated = all(f"{delimiter} " in line for line in [header, *delimited])
        if delimiter in ",;" and is_punctuated and len(titles) > 2:
            return True
    return False


def _count_spaced_cells(line: str) -> int:
    """Return how many cells a line has if spaces and tabs separate them."""
    return len(_cells_of_line(line.replace("\t", " "), " "))


def _lines_under(table: Table) -> list[str]:
    """Return the first five lines under a table's header, without blanks and comments."""
    below = itertools.islice(_lines(table.text), table.header_row, table.header_row + _TITLE_LINES)
    return list(itertools.islice(filter(_has_content, below), _SAMPLED_LINES))


def _has_content(line: str) -> bool:
    """Return whether a line is neither empty, nor a comment, nor a drawn line such as ----."""
    return bool(line.strip()) and not _COMMENT.match(line) and not _is_rule([line.strip()])


def _is_aligned(text: str, row: int, header: str) -> bool:
    """Return whether runs of spaces split the rows like the header, while single ones do not."""
    width = len(_cells_of_line(header, _ALIGNED))
    if not 1 < width <= _MOST_ALIGNED_COLUMNS:
        return False
    words, ragged = len(_cells_of_line(header, " ")), False
    for line in itertools.islice(_lines(text), row, row + _TITLE_LINES):
        if _has_content(line):
            if len(_cells_of_line(line, _ALIGNED)) != width:
                return False
            ragged = ragged or len(_cells_of_line(line, " ")) != words
    return ragged


def is_comment_line(text: str, row: int) -> bool:
    """Return whether the line `row` of a text, counted from 1, begins with #, % or //."""
    return bool(_COMMENT.match(next(itertools.islice(_lines(text), row - 1, None))))


def _cells_of_line(line: str, delimiter: str) -> list[str]:
    """Split one line into cells. There are none if it lacks the delimiter, or is damaged."""
    if delimiter not in (line.strip() if delimiter == " " else line):
        return []
    if delimiter == " ":  # a unit belongs to the name before it
        line = re.sub(r" (?=[(\[]\w+[)\]])", "", line)
    try:
        return next(_split_rows(line, delimiter, 0), (0, []))[1]
    except InputError:
        return []


def _with_delimiter_of_rows(table: Table) -> Table:
    """Return the table with the delimiter that gives its first row a cell for each title.

    A header in a comment is written for people, and may be split otherwise than its rows.
    """
    below = itertools.islice(_lines(table.text), table.header_row, _TITLE_LINES + 1)
    first = next((line for line in below if line.strip() and not _COMMENT.match(line)), "")
    for delimiter in (table.delimiter, *_DELIMITERS):
        if len(_cells_of_line(first, delimiter)) == len(table.header):
            return Table(table.text, delimiter, table.header_row, table.header)
    return table


def _lines(text: str) -> Iterator[str]:
    """Yield a text's lines with their ends, and raise `InputError` at one that is too long."""
    start = 0
    for row in itertools.count(1):
        end = text.find("\n", start) + 1 or len(text)
        if end == start:
            return
        if end - start > limits.MAX_LINE_CHARACTERS:
            raise InputError(f"row {row}: longer than {limits.MAX_LINE_CHARACTERS:,} characters")
        yield text[start:end]
        start = end


def _split_rows(text: str, delimiter: str, skip: int) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the stripped cells of each CSV row after the first `skip` lines.

    An unclosed quotation mark, or other damage, raises `InputError`.
    """
    lines: Iterator[str] = itertools.islice(_lines(text), skip, None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").replace("\u00a0", " ").strip() for line in lines)
    if delimiter == _ALIGNED:
        lines, delimiter = (_GAP.sub("\t", line.strip()) for line in lines), "\t"
    if not text.isascii():
        lines = (unicodedata.normalize("NFC", line).translate(_INVISIBLE) for line in lines)
    # A quote left open would swallow the rest of the file. Then it swallows this line, too.
    ended = itertools.chain(lines, ["\n", _END])
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    row = skip + 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_END):
                if cells != [_END]:
                    raise InputError(f"row {row}: a quotation mark is never closed")
                return
            yield row, [cell.strip() for cell in cells]
            row = skip + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"row {row}: {error}") from None


def nodes_by_cell(node_ids: Sequence[str]) -> dict[str, int]:
    """Return each node's index, under its id as a table's cell gives it back.

    Ids that no table can tell apart are refused, since one node would get the rows of the other.
    """
    nodes: dict[str, int] = {}
    for node, name in enumerate(node_ids):
        cell = as_cell(name)
        if not cell:
            raise InputError(f"in a table, the network's id {name!r} is an empty cell: rename it")
        if cell in nodes:
            raise InputError(
                f"a table cannot tell the network's ids {node_ids[nodes[cell]]!a} and {name!a} "
                "apart: rename one"
            )
        nodes[cell] = node
    return nodes
