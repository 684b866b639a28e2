"""Finding the rows of numbers in a text or an array, as a table with a blank header."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tdma_gym.files.tables.numbers import is_blank, is_number
from tdma_gym.files.tables.table import Table, is_comment_line, possible_tables


class Numbers(NamedTuple):
    """The rows of numbers in a text, and what stands above them."""

    table: Table
    above: list[Table]  # each earlier line as a header, once for each delimiter that splits it

    def may_have_header(self) -> bool:
        """Whether a line above may name the columns, in words that we do not know."""
        return any(map(self._may_be_header, self.above))

    def _may_be_header(self, line: Table) -> bool:
        if not is_comment_line(self.table.text, line.header_row):
            return True
        is_right_above = line.header_row == self.table.header_row
        return is_right_above and len(line.header) == len(self.table.header)


def find_numbers(text: str) -> Numbers | None:
    """The table that starts at the first line of numbers, if there is one near the top."""
    above: list[Table] = []
    for row, group in itertools.groupby(possible_tables(text), lambda line: line.header_row):
        splits = list(group)
        line = min(splits, key=_count_words)  # a wrong delimiter runs numbers together into words
        if _is_mostly_numbers(line) and not is_comment_line(text, row):
            return Numbers(Table(text, line.delimiter, row - 1, [""] * len(line.header)), above)
        above += splits
    return None


def table_of_array(values: np.ndarray) -> Table:
    """The rows of a 2-D array. Whole numbers lose their .0, since they may be ids."""

    def rows() -> Iterator[list[str]]:
        for row in values:
            yield [str(value).removesuffix(".0") for value in row.tolist()]

    return Table("", "", 0, [""] * values.shape[1], rows)


def _is_mostly_numbers(line: Table) -> bool:
    """One word may go with every two numbers, as an id goes with x and y."""
    numbers = sum(map(is_number, line.header))
    return numbers > 0 and numbers >= 2 * _count_words(line)


def _count_words(line: Table) -> int:
    return sum(not (is_number(cell) or is_blank(cell)) for cell in line.header)
