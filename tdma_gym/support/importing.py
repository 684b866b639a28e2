"""Importing by name: a user's own code, and our own modules by the paths that they once had.

`import_object` finds what `module:attribute` names. `forward` keeps a module's old path
importable, for the pickles and saved specs that name it.
"""

import importlib
import os
import sys
from collections.abc import Mapping
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from tdma_gym.errors import InputError


def search_current_folder() -> None:
    """Let imports find modules in the current folder, as they do under `python -m`."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def import_object(text: str) -> Any:
    """Return the object that `module:attribute` names. The current folder is searched too.

    Raises:
        InputError: If there is no such module or attribute, or a path is given for the module.
    """
    module_name, _, attributes = text.partition(":")
    if "/" in module_name or "\\" in module_name:
        raise InputError(
            f"{module_name} is a path: give a module's name, as in folder.file:{attributes}"
        )
    search_current_folder()
    try:
        found: Any = importlib.import_module(module_name.removesuffix(".py"))
    except (ModuleNotFoundError, TypeError, ValueError) as error:
        raise InputError(f"cannot import it: {error}") from None
    for name in attributes.split("."):
        if not hasattr(found, name):
            raise InputError(f"{module_name} has no attribute {attributes}")
        found = getattr(found, name)
    return found


def forward(package: str, modules: Mapping[str, str], names: Mapping[str, str]) -> None:
    """Keep a package's old paths importable, each giving what took its place.

    Args:
        package: The package's name, which all the other paths leave out.
        modules: The new path of each module or folder that no longer exists.
        names: The new `module.name` of each `old_module.old_name` that was renamed, or did not go
            with its module. Where the old module still exists, both are imported at once.
    """
    sys.meta_path.append(_Forwarder(package, modules, names))
    for old, new in names.items():
        old_module, _, old_name = old.rpartition(".")
        if old_module not in modules:
            found = _import_dotted(f"{package}.{new}")
            setattr(importlib.import_module(f"{package}.{old_module}"), old_name, found)


def _import_dotted(path: str) -> Any:
    """Import and return the object at a full dotted path, `package.module.name`."""
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


class _Forwarder(MetaPathFinder, Loader):
    """An import hook that makes a stand-in for each module of a package that no longer exists."""

    def __init__(self, package: str, modules: Mapping[str, str], renamed: Mapping[str, str]):
        """Keep the package's name, and the new paths of its old `modules` and `renamed` names."""
        self._prefix, self._modules, self._renamed = f"{package}.", modules, renamed

    def find_spec(
        self, fullname: str, path: object = None, target: object = None
    ) -> ModuleSpec | None:
        """Return a spec for a stand-in if `fullname` is a module that has moved, and else None."""
        if fullname.startswith(self._prefix) and self._without_package(fullname) in self._modules:
            return ModuleSpec(fullname, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        """Set up a stand-in module, so that it fetches each attribute from where that is now."""
        old = self._without_package(module.__name__)

        def find(name: str) -> Any:
            """Import and return an old module's attribute `name`, from where it is now.

            A name that starts with two underscores raises `AttributeError`.
            """
            new = self._renamed.get(f"{old}.{name}", f"{self._modules[old]}.{name}")
            if name.startswith("__"):  # such as __file__, which would be another module's
                raise AttributeError(name)
            return _import_dotted(self._prefix + new)

        vars(module)["__getattr__"] = find

    def _without_package(self, name: str) -> str:
        """Return a module's path without the package's name in front."""
        return name.removeprefix(self._prefix)
