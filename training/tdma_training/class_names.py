"""The names under which runs store the classes of users' own networks: `module:Class`."""

import inspect
import re
import sys
from contextlib import suppress
from pathlib import Path

from tdma_gym.errors import InputError
from tdma_gym.support.importing import import_object

SHORT_NAMES = {"graph": "tdma_training:GraphNetwork"}
_seen: dict[str, type] = {}  # so that a class that cannot be imported works in its own process


def name_of_class(given: type) -> str:
    """A script's class goes by the script's name, if importing that would not run it."""
    module = given.__module__
    if module == "__main__":
        with suppress(OSError, TypeError):  # a notebook has no source
            script = sys.modules[module]
            if re.search(r"^if __name__ == .__main__.:", inspect.getsource(script), re.MULTILINE):
                module = (
                    script.__spec__.name if script.__spec__ else Path(str(script.__file__)).stem
                )
    name = f"{module}:{given.__qualname__}"
    _seen[name] = given
    return name


def stand_in(name: str, given: type) -> None:
    """From now on, this name means this class."""
    _seen[name] = given


def class_named(name: str) -> type:
    try:
        return _seen.get(name) or import_object(name)
    except InputError as error:
        raise InputError(
            f"the policy network {name} was not found ({error}). Run from the folder of its file; "
            "or, for a class that cannot be imported, give it to load_policy or resume as policy="
        ) from None
