"""Wording that the notes and the refusals of all readers have in common."""

from collections.abc import Sequence

import numpy as np

from tdma_gym.errors import InputError


def counted(count: int | np.integer, noun: str) -> str:
    """Return a count with its noun, as in "1 row" or "1,200 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def some(names: Sequence[str], most: int = 8) -> str:
    """Join the first `most` names for a message, each cut short, and say how many more follow."""
    listed = ", ".join(name[:60] for name in names[:most])
    return listed if len(names) <= most else f"{listed} and {len(names) - most:,} more"


def beginning(text: str) -> str:
    """Return the start of a text's first line with content, for a message to quote."""
    return text.lstrip()[:60].partition("\n")[0]


def refuse(kind: str, **options: object) -> None:
    """Raise `InputError` if any of these options is given, since none applies to this kind of file.

    None and False count as not given.
    """
    given = [name for name, value in options.items() if value is not None and value is not False]
    if given:
        raise InputError(f"{given[0]} does not apply to {kind}")
