"""The names under which runs store the classes of users' own networks: `module:Class`."""

import inspect
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tdma_gym.errors import InputError
from tdma_gym.support.importing import import_object

SHORT_NAMES = {"graph": "tdma_training:GraphNetwork"}
_PUBLIC_NAMES = {"tdma_training.graph_network:GraphNetwork": SHORT_NAMES["graph"]}
_seen: dict[str, Any] = {}  # so that a class that cannot be imported works in its own process


def name_of_class(given: Any) -> str:
    """A name stays as it is. A script's class goes by the script's, if importing it is safe."""
    if isinstance(given, str):
        return SHORT_NAMES.get(given, given)
    if not isinstance(given, type):
        kind = type(given).__name__
        raise InputError(f"a policy network is given as a class, not an instance of {kind}")
    module = _script_name() if given.__module__ == "__main__" else given.__module__
    name = f"{module}:{given.__qualname__}"
    name = _PUBLIC_NAMES.get(name, name)
    _seen[name] = given
    return name


@contextmanager
def standing_in(name: str, given: Any) -> Iterator[None]:
    """Within the block, this name means this class."""
    before = _seen.get(name)
    _seen[name] = given
    try:
        yield
    finally:
        _seen[name] = before


def class_named(name: str) -> Any:
    if found := _seen.get(name):
        return found
    otherwise = "give the class to load_policy or resume as policy="
    if name.startswith("__main__:"):
        raise InputError(
            f"the policy network {name} is from a notebook, or from a script that does not have "
            f'if __name__ == "__main__", so it cannot be imported: {otherwise}'
        )
    try:
        return import_object(name)
    except InputError as error:
        raise InputError(
            f"the policy network {name} was not found ({error}). Run from the folder of its file, "
            f"or {otherwise}"
        ) from None


def _script_name() -> str:
    """`__main__`, unless the running script can be imported without running it again."""
    script = sys.modules["__main__"]
    with suppress(OSError, TypeError):  # a notebook has no source
        if re.search(r"^if __name__ == .__main__.:", inspect.getsource(script), re.MULTILINE):
            return script.__spec__.name if script.__spec__ else Path(str(script.__file__)).stem
    return "__main__"
