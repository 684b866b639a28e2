"""Numbers as people write them: with decimal commas, marks between thousands, or blanks."""

import math
import re
from fractions import Fraction

from tdma_gym.errors import InputError, one_of
from tdma_gym.support.caller import option

_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
# A number that may have marks between its thousands, such as 1,250 or 1.250.000,5.
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<mark>[.,' ])\d{3}"
    r"(?P<more_groups>(?P=mark)\d{3})*(?P<decimals>(?!(?P=mark))[.,]\d+)?",
    re.ASCII,
)
# Typeset minus signs, spaces and apostrophes, and the ASCII for each.
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2010\u2011\u00a0\u202f\u2009\u2019", "----   '")
_NO_VALUE = {"", "-", "--", "\u2014", "na", "n/a", "#n/a", "nan", "-nan", "none", "null", "-inf"}
_MOST_REMEMBERED = 50_000  # cells whose numbers a reader keeps
_LONGEST_NUMBER, _LONGEST_GROUPED = 400, 39  # characters
_LARGEST_FLOAT, _LARGEST_EXACT = 1e12, 1e30
# The answers in a column of flags, in lower case, as people and spreadsheets write them.
YES = frozenset(("1", "1.0", "1,0", "true", "yes", "y", "x", "wahr", "vrai"))
NO = frozenset(("0", "0.0", "0,0", "false", "no", "n", "falsch", "faux"))


def is_number(cell: str) -> bool:
    """Return whether a cell is a plain number, with a decimal point or a decimal comma."""
    return len(cell) <= _LONGEST_NUMBER and bool(_PLAIN.fullmatch(_in_ascii(cell)))


def is_blank(cell: str) -> bool:
    """Return whether a cell is empty, or has a word that programs write for no value, like NaN."""
    return _in_ascii(cell).lower() in _NO_VALUE


def rough_number(cell: str) -> float:
    """Return a cell's number, or NaN if it is none, taking any comma for a decimal mark.

    This is for telling what a column holds. `NumberReader` reads its values.
    """
    return float(_in_ascii(cell).replace(",", ".")) if is_number(cell) else math.nan


def slot_number(name: str, cell: str, count: int) -> int:
    """Return the whole number from 0 to `count` - 1 in a cell, or raise `InputError` about `name`.

    A spreadsheet may have added a decimal, as in 3.0.
    """
    digits = cell.removesuffix(".0").removesuffix(",0")
    if not (digits.isdecimal() and len(digits) < 9 and int(digits) < count):
        raise InputError(f"{name} must be a whole number from 0 to {count - 1}, not {cell[:40]!r}")
    return int(digits)


def _in_ascii(cell: str) -> str:
    """Return a cell with its typeset minus signs, spaces and apostrophes in ASCII."""
    return cell if cell.isascii() else cell.translate(_TYPOGRAPHY)


class NumberReader:
    """A reader of one file's numbers, which checks that they agree on the decimal mark.

    Call it for each cell, and then call `finish`.
    """

    def __init__(self, delimiter: str, decimal: str | None = None) -> None:
        """Start with no numbers read, and check that any `decimal` mark is "." or ",".

        The table's `delimiter` later helps to tell a decimal mark from one between thousands.
        """
        self._given = None if decimal is None else one_of("decimal mark", decimal, (".", ","))
        self._marks: dict[str, str] = {}  # each mark seen, and where
        self._semicolons = delimiter == ";"
        self._settled = False  # by a number whose mark cannot be separating thousands
        self._seen_whole = False
        self._known: dict[str, float] = {}  # a log repeats a few values a great many times

    def __call__(self, cell: str, name: str, row: int) -> float:
        """Return the number in a cell, and remember which decimal mark it has.

        No number, a size over 1e12, or a mark other than the file's raises `InputError`, which
        cites the column's `name` and the `row`.
        """
        number = self._known.get(cell)
        if number is None:
            number = self._parse(cell, name, row)
            if len(self._known) < _MOST_REMEMBERED:
                self._known[cell] = number
        return number

    def exact(self, cell: str, name: str, row: int) -> int | Fraction:
        """Return the number in a cell with every digit, which a clock in nanoseconds needs.

        Its decimal mark is remembered. No number, a size over 1e30, or a mark other than the file's
        raises `InputError`, which cites the column's `name` and the `row`.
        """
        text = self._python_spelling(cell, name, row)
        if abs(float(text)) > _LARGEST_EXACT:
            raise InputError(f"row {row}: {name} is {cell[:40]}, which is out of range")
        if text.isdecimal():
            return int(text)
        return Fraction(text) if float(text) else 0

    def _parse(self, cell: str, name: str, row: int) -> float:
        """Return a cell's number as a float, and record which decimal mark it has.

        Raise `InputError` if it is no number, is over 1e12 in size, or has the wrong mark.
        """
        number = float(self._python_spelling(cell, name, row))
        if abs(number) > _LARGEST_FLOAT:
            raise InputError(f"row {row}: {name} is {cell[:40]}, which is out of range")
        return number

    def _python_spelling(self, cell: str, name: str, row: int) -> str:
        """Return a cell's number as Python writes it, and record which decimal mark it has.

        Raise `InputError` if it is no number, or its mark differs from the caller's or an earlier
        one.
        """
        if not cell:
            raise InputError(f"row {row}: {name} is missing")
        text = _in_ascii(cell)
        grouped = _GROUPED.fullmatch(text) if len(text) <= _LONGEST_GROUPED else None
        if grouped and self._groups_thousands(grouped):
            text, grouped = text.replace(grouped["mark"], ""), None
        if len(text) > _LONGEST_NUMBER or not _PLAIN.fullmatch(text):
            raise InputError(f"row {row}: {name} must be a finite number, not {cell[:40]!r}")
        mark = "," if "," in text else "." if "." in text else None
        if mark and mark not in self._marks:
            self._marks[mark] = f"row {row}: {name} is {cell!r}"
            self._check_marks(mark)
        if mark is None:
            self._seen_whole = True
        elif not grouped:
            self._settled = True
        return text.replace(",", ".")

    def finish(self, often_whole: bool = False) -> None:
        """Raise `InputError` if no number has shown whether a mark as in 1,250 is decimal.

        Between semicolons the doubt is about 1.250 instead, and only if the file also has whole
        numbers or its values are `often_whole`, as times are. A mark that the caller gave settles
        it.
        """
        if self._given or self._settled:
            return
        # Semicolons go with decimal commas, and so with dots between thousands.
        if self._semicolons and not (self._seen_whole or often_whole):
            return
        suspect = "." if self._semicolons else ","
        if suspect in self._marks:
            raise InputError(
                f"{self._marks[suspect]}, whose mark may be decimal or separate thousands; "
                f"say which with {option('decimal', ',')} or {option('decimal', '.')}"
            )

    def _groups_thousands(self, number: re.Match[str]) -> bool:
        """Return whether the first mark in a number such as 1,250.5 surely separates thousands."""
        if self._given:
            return number["mark"] != self._given
        return bool(number["mark"] in "' " or number["more_groups"] or number["decimals"])

    def _check_marks(self, mark: str) -> None:
        """Raise `InputError` if a decimal mark differs from the caller's, or an earlier one."""
        if self._given and mark != self._given:
            raise InputError(f"{self._marks[mark]}, but the decimal mark is {self._given!r}")
        if len(self._marks) > 1:
            other = self._marks["." if mark == "," else ","]
            raise InputError(
                f"{self._marks[mark]}, but in {other}; use one decimal mark, "
                f"and name it with {option('decimal')} if the other separates thousands"
            )
