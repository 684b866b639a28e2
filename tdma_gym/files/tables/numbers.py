"""Numbers as people write them."""

import math
import re
from fractions import Fraction

from tdma_gym.errors import InputError, one_of
from tdma_gym.support.caller import option

_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?", re.ASCII)
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2010\u2011\u00a0\u202f\u2009\u2019", "----   '")
_NO_VALUE = {"", "-", "--", "\u2014", "na", "n/a", "#n/a", "nan", "-nan", "none", "null", "-inf"}
_MOST_REMEMBERED = 50_000
# The answers in a column of flags, in lower case, as people and spreadsheets write them.
YES = frozenset(("1", "1.0", "1,0", "true", "yes", "y", "x", "wahr", "vrai"))
NO = frozenset(("0", "0.0", "0,0", "false", "no", "n", "falsch", "faux"))


def is_number(cell: str) -> bool:
    return len(cell) <= 400 and bool(_PLAIN.fullmatch(_in_ascii(cell)))


def is_blank(cell: str) -> bool:
    """Empty, or one of the words that programs write for no value."""
    return _in_ascii(cell).lower() in _NO_VALUE


def rough_number(cell: str) -> float:
    """For telling what a column holds, never for its values. NaN if the cell is no number."""
    return float(_in_ascii(cell).replace(",", ".")) if is_number(cell) else math.nan


def slot_number(name: str, cell: str, count: int) -> int:
    """A slot, or any other number that counts from 0. A spreadsheet may have added a decimal."""
    digits = cell.removesuffix(".0").removesuffix(",0")
    if not (digits.isdecimal() and len(digits) < 9 and int(digits) < count):
        raise InputError(f"{name} must be a whole number from 0 to {count - 1}, not {cell[:40]!r}")
    return int(digits)


def _in_ascii(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(_TYPOGRAPHY)


class NumberReader:
    """Reads one file's numbers, and checks that they agree on the decimal mark."""

    def __init__(self, delimiter: str, decimal: str | None = None) -> None:
        self._given = None if decimal is None else one_of("decimal mark", decimal, (".", ","))
        self._marks: dict[str, str] = {}  # each mark seen, and where
        self._semicolons = delimiter == ";"
        self._settled = False  # by a number whose mark cannot be separating thousands
        self._seen_whole = False
        self._known: dict[str, float] = {}  # a log repeats a few values a great many times

    def __call__(self, cell: str, name: str, row: int) -> float:
        number = self._known.get(cell)
        if number is None:
            number = self._parse(cell, name, row)
            if len(self._known) < _MOST_REMEMBERED:
                self._known[cell] = number
        return number

    def exact(self, cell: str, name: str, row: int) -> int | Fraction:
        """With every digit, which a float cannot hold for a clock that counts nanoseconds."""
        text = self._plain(cell, name, row)
        if abs(float(text)) > 1e30:
            raise InputError(f"row {row}: {name} is {cell[:40]}, which is out of range")
        if text.isdecimal():
            return int(text)
        return Fraction(text) if float(text) else 0

    def _parse(self, cell: str, name: str, row: int) -> float:
        number = float(self._plain(cell, name, row))
        if abs(number) > 1e12:
            raise InputError(f"row {row}: {name} is {cell[:40]}, which is out of range")
        return number

    def _plain(self, cell: str, name: str, row: int) -> str:
        """The number as Python writes it."""
        if not cell:
            raise InputError(f"row {row}: {name} is missing")
        text = _in_ascii(cell)
        grouped = _GROUPED.fullmatch(text) if len(text) < 40 else None
        if grouped and self._groups_thousands(grouped):
            text, grouped = text.replace(grouped[1], ""), None
        if len(text) > 400 or not _PLAIN.fullmatch(text):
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
        """Refuse 1,250 and 1.250 where the rest of the file leaves their meaning open.

        Three decimals on every number settle it, unless the values are `often_whole`, as times are.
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
        if self._given:
            return number[1] != self._given
        return bool(number[1] in "' " or number[2] or number[3])

    def _check_marks(self, mark: str) -> None:
        if self._given and mark != self._given:
            raise InputError(f"{self._marks[mark]}, but the decimal mark is {self._given!r}")
        if len(self._marks) > 1:
            other = self._marks["." if mark == "," else ","]
            raise InputError(
                f"{self._marks[mark]}, but in {other}; use one decimal mark, "
                f"and name it with {option('decimal')} if the other separates thousands"
            )
