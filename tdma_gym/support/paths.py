"""Naming the file in an error, and writing one atomically."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tdma_gym.errors import InputError

FilePath = str | os.PathLike[str]


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Put the file's name in front of any `InputError`, and turn failures to read into one."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None


def write_atomically(path: FilePath, content: str | bytes) -> None:
    """Write a file so that readers see the old one or the new one, and never a part.

    Missing folders are made. A failure to write raises `InputError`, with the file's name.
    """
    target = Path(path).resolve()
    spare = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    with naming(path):
        if target.exists() and not target.is_file():
            raise InputError("this is not an ordinary file, so it cannot be replaced")
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with spare.open("xb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            spare.replace(target)
        finally:
            spare.unlink(missing_ok=True)
