"""Printing for the commands of all three packages: notes, warnings, tables and progress bars."""

import codecs
import io
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from tdma_gym.drawing.text import printable, printable_lines

_PLAIN_SIGNS = {
    **{"−": "-", "–": "-", "×": "x", "±": "+/-", "≥": ">=", "≤": "<=", "→": "->", "…": "..."},
    **{"γ": "gamma", "ε": "epsilon", "λ": "lambda", "σ": "sigma", "Θ": "Theta"},
}


def tolerate_narrow_encodings() -> None:
    """Have the output streams spell out the signs that they cannot encode, and not fail on them.

    On Windows, for one, a redirected stream is cp1252.
    """
    codecs.register_error("tdma_gym.spell", _spell_in_ascii)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and "utf" not in stream.encoding.lower():
            stream.reconfigure(errors="tdma_gym.spell")


def _spell_in_ascii(error: UnicodeError) -> tuple[str, int]:
    """Return ASCII for the text that could not be encoded, and the position to go on from."""
    assert isinstance(error, UnicodeEncodeError)
    plain = error.object[error.start : error.end].translate(str.maketrans(_PLAIN_SIGNS))
    return plain.encode("ascii", "backslashreplace").decode(), error.end


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Inside this block, print each `UserWarning` only once, with no file and line of ours."""
    with warnings.catch_warnings():
        show_as_usual = warnings.showwarning
        said: set[str] = set()

        def show(message: Warning | str, category: type[Warning], *origin: Any) -> None:
            """Print a `UserWarning` as a plain line unless it is a repeat; show others as usual."""
            line = f"Warning: {str(message).removeprefix('Warning: ')}"
            if category is not UserWarning:
                show_as_usual(message, category, *origin)
            elif line not in said:
                said.add(line)
                say(line)

        warnings.showwarning = show  # type: ignore[assignment]
        yield


def table_text(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> str:
    """Return a table as plain text, whose first `left` columns align left and the rest right.

    No cell is read as markup, or cut short.
    """
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, title in enumerate(header):
        lines = printable_lines(title)
        table.add_column(Text(lines), justify="left" if index < left else "right", no_wrap=True)
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console(width=100_000, color_system=None, force_jupyter=False)
    with console.capture() as capture:
        console.print(table)
    return "\n".join(line.rstrip() for line in capture.get().splitlines())


def progress_bar(shown: bool) -> Progress:
    """Return a progress bar for standard error, which appears only if `shown` and in a terminal."""
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=not (shown and sys.stderr.isatty()),
    )


def say(message: str) -> None:
    """Print a line for people on standard error, apart from the results on standard output."""
    print(printable(message), file=sys.stderr, flush=True)
