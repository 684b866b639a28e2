"""The names under which runs store the classes of users' own networks: `module:Class`."""

import inspect
import re
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from tdma_gym.errors import InputError
from tdma_gym.support.importing import import_object

SHORT_NAMES = {"graph": "tdma_training:GraphNetwork"}
_PUBLIC_NAMES = {"tdma_training.own.graph_network:GraphNetwork": SHORT_NAMES["graph"]}
# The classes of each name that cannot be imported, oldest first. They work in their own process.
_seen: dict[str, list[type]] = {}


class ClassName(str):
    """A class's name that also holds the class, since two classes can have one name.

    It is compared, stored and pickled as the plain text.

    Attributes:
        build: The class, or a function that builds the module.
    """

    build: Callable[..., Any]

    def __new__(cls, name: str, build: Callable[..., Any]) -> "ClassName":
        named = super().__new__(cls, name)
        named.build = build
        return named

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)

    def __deepcopy__(self, memo: dict[int, Any]) -> "ClassName":
        return self


def name_of_class(given: Any) -> str:
    """The name under which a run stores a class. A name that is given stays as it is.

    A script's class goes by the script's name, if importing the script is safe.
    """
    if isinstance(given, str):
        return SHORT_NAMES.get(given, given)
    if not isinstance(given, type):
        kind = type(given).__name__
        raise InputError(f"a policy network is given as a class, not an instance of {kind}")
    module = _script_name() if given.__module__ == "__main__" else given.__module__
    name = f"{module}:{given.__qualname__}"
    name = _PUBLIC_NAMES.get(name, name)
    if not _can_be_imported(given):
        others = [known for known in _seen.get(name, []) if known is not given]
        _seen[name] = [*others, given]
    return ClassName(name, given)


def class_named(name: str) -> Any:
    """The class that a name stands for. It is imported, unless this process was given it."""
    if isinstance(name, ClassName):
        return name.build
    otherwise = "give the class to load_policy or resume as policy="
    if known := _seen.get(name):
        if len(known) > 1:
            warnings.warn(
                f"{len(known)} classes have the name {name}, and the last that was given is "
                f"taken. To choose, {otherwise}",
                stacklevel=2,
            )
        return known[-1]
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


def _can_be_imported(given: type) -> bool:
    if given.__module__ == "__main__":  # importing the script would make a second class
        return False
    return getattr(sys.modules.get(given.__module__), given.__qualname__, None) is given


def _script_name() -> str:
    """`__main__`, unless the running script can be imported without running it again."""
    script = sys.modules["__main__"]
    with suppress(OSError, TypeError):  # a notebook has no source
        if re.search(r"^if __name__ == .__main__.:", inspect.getsource(script), re.MULTILINE):
            return script.__spec__.name if script.__spec__ else Path(str(script.__file__)).stem
    return "__main__"
