"""The names under which runs store the classes of users' own networks: `module:Class`."""

import ast
import inspect
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from tdma_gym.errors import InputError
from tdma_gym.support.importing import import_object

SHORT_NAMES = {"graph": "tdma_training:GraphNetwork"}
_MAIN_GUARDS = ("__name__ == '__main__'", "'__main__' == __name__")  # as `ast.unparse` spells them
_PUBLIC_NAMES = {"tdma_training.own.graph_network:GraphNetwork": SHORT_NAMES["graph"]}
# The classes of each name that cannot be imported, oldest first. They work in their own process.
_unimportable: dict[str, list[type]] = {}


class ClassName(str):
    """A class's name that also holds the class, since two classes can have one name.

    It is compared, stored and pickled as the plain text.

    Attributes:
        build: The class, or a function that builds the module.
    """

    build: Callable[..., Any]

    def __new__(cls, name: str, build: Callable[..., Any]) -> "ClassName":
        """Return the text `name`, holding the class or function `build` as an attribute."""
        named = super().__new__(cls, name)
        named.build = build
        return named

    def __reduce__(self) -> tuple[type, tuple[str]]:
        """Pickle the name as plain text, since its class may not be importable."""
        return str, (str(self),)

    def __deepcopy__(self, memo: dict[int, object]) -> "ClassName":
        """Return this same name, so that a copy still holds the class."""
        return self


def name_of_class(given: object) -> str:
    """Return the name under which a run stores a class, as `module:Class`.

    A name that is given stays as it is, but for a short one such as `graph`. A script's class goes
    by the script's name, if importing the script is safe. A class that cannot be imported is
    remembered, so that this process can find it by name.

    Raises `InputError` if what is given is neither text nor a class.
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
        others = [known for known in _unimportable.get(name, []) if known is not given]
        _unimportable[name] = [*others, given]
    return ClassName(name, given)


def class_named(name: str) -> Any:
    """Return the class that a name stands for, importing it unless this process was given it.

    If it was given several classes of that name, it warns and takes the last. Raises `InputError`
    if none can be found.
    """
    if isinstance(name, ClassName):
        return name.build
    otherwise = "give the class to load_policy or resume as policy="
    if known := _unimportable.get(name):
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
            f'if __name__ == "__main__", so it cannot be imported: {otherwise}. '
            "To score the run by a command, call load_policy in a Python file, and give the "
            "command its result as module:attribute"
        )
    try:
        return import_object(name)
    except InputError as error:
        raise InputError(
            f"the policy network {name} was not found ({error}). Run from the folder of its file, "
            f"or {otherwise}"
        ) from None


def _can_be_imported(given: type) -> bool:
    """Return whether importing a class's module and name would give this very class."""
    if given.__module__ == "__main__":  # importing the script would make a second class
        return False
    return getattr(sys.modules.get(given.__module__), given.__qualname__, None) is given


def _script_name() -> str:
    """Return the running script's name as a module, or `__main__` if it is unsafe to import.

    It counts as safe if its source can be read, and has a main guard.
    """
    script = sys.modules["__main__"]
    with suppress(OSError, TypeError, SyntaxError):  # a notebook has no source to parse
        if _has_main_guard(inspect.getsource(script)):
            return script.__spec__.name if script.__spec__ else Path(str(script.__file__)).stem
    return "__main__"


def _has_main_guard(source: str) -> bool:
    """Return whether a script has `if __name__ == "__main__":`, in any spacing or quotes."""
    statements = ast.parse(source).body
    conditions = [ast.unparse(one.test) for one in statements if isinstance(one, ast.If)]
    return any(condition in _MAIN_GUARDS for condition in conditions)
