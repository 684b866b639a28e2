"""What the notes and the refusals of every reader share."""

from collections.abc import Sequence

import numpy as np

from tdma_gym.errors import InputError


def counted(count: int | np.integer, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def some(names: Sequence[str], most: int = 8) -> str:
    """A list that is short enough for a message."""
    listed = ", ".join(name[:60] for name in names[:most])
    return listed if len(names) <= most else f"{listed} and {len(names) - most:,} more"


def beginning(text: str) -> str:
    return text.lstrip()[:60].partition("\n")[0]


def refuse(kind: str, **options: object) -> None:
    """An option that would have no effect is a misunderstanding, and is not passed over."""
    given = [name for name, value in options.items() if value is not None and value is not False]
    if given:
        raise InputError(f"{given[0]} does not apply to {kind}")
