"""Wording an option for whoever is calling: a keyword in Python, and a flag on the command line.

A message of the library never spells a flag. It is built with `option`, at the moment when it is
raised or noted. A constant of a module would be worded on import, before the caller is known.
"""

import functools
import json
import shlex
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Piece = TypeVar("Piece")
Result = TypeVar("Result")

_ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


def option(name: str, value: object = None, *, python: str | None = None) -> str:
    """Word an option, with or without a value, as the caller would type it.

        option("slot_ms")                    --slot-ms            slot_ms=
        option("units", "m")                 --units m            units="m"
        option("resume", True)               --resume             resume=True
        option("columns", ["id", "x"])       --columns id,x       columns=["id", "x"]
        option("columns", {"x": "east"})     --columns x=east     columns={"x": "east"}

    Args:
        name: The keyword, which is also the flag's name with underscores for its hyphens.
        python: What to say in Python, where that is not a keyword of the same name. Any `{}` in it
            stands for the value, as in "budget=LinkBudget(noise_dbm={})".
    """
    if on_command_line():
        if value is None or value is True:
            return flag(name)
        return f"{flag(name)} {_as_shell_word(value)}"
    if python is not None:
        return python.replace("{}", _as_python(... if value is None else value))
    if value is None:
        return f"{name}="
    return f"{name}={_as_python(value)}"


def flag(name: str) -> str:
    """The command line's flag for a keyword, such as `--slot-ms` for `slot_ms`."""
    return "--" + name.replace("_", "-")


def on_command_line() -> bool:
    """Whether the caller is the `tdma-gym` command, and not a Python program."""
    return _ON_COMMAND_LINE.get()


@contextmanager
def command_line() -> Iterator[None]:
    """Inside this block the caller is the command line, so options are worded as flags."""
    before = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(before)


def for_same_caller(function: Callable[[Piece], Result]) -> Callable[[Piece], Result]:
    """Wrap `function` so that, in another process or thread, it words options as they are here.

    On the command line, messages name options as flags. From Python, `function` is returned as it
    is.
    """
    if on_command_line():
        return functools.partial(_call_on_command_line, function)
    return function


def _call_on_command_line(function: Callable[[Piece], Result], piece: Piece) -> Result:
    """Return `function(piece)`, with any options in its messages worded as command-line flags."""
    with command_line():
        return function(piece)


def _as_shell_word(value: object) -> str:
    """Return a value as one word of a command line, with commas between the parts of a list."""
    if isinstance(value, Mapping):
        return ",".join(f"{key}={_as_shell_word(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return ",".join(_as_shell_word(item) for item in value)
    if value is ...:
        return "..."
    if value == "":
        return ""  # as in `--columns life=`, which needs no quotes
    return shlex.quote(str(value))


def _as_python(value: object) -> str:
    """Return a value as it would be typed in Python, with strings in double quotes."""
    if isinstance(value, Mapping):
        pairs = [f"{_as_python(key)}: {_as_python(item)}" for key, item in value.items()]
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(_as_python(item) for item in value) + "]"
    if value is ...:
        return "..."
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)  # for its double quotes, as in the manual
    return str(value)
