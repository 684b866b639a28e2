"""Finding a user's own code by its name.

Keeping a module's old path importable, for the pickles and saved specs that name it.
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
    """As `python -m` would have it, and an installed command does not."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def import_object(text: str) -> Any:
    """What `module:attribute` names. The current folder is searched too."""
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
    """Have each old path in a package give what took its place. All paths leave out the package.

    Args:
        modules: The new path of each module or folder that no longer exists.
        names: The new `module.name` of each `old_module.old_name` that was renamed, or did not go
            with its module. Where the old module still exists, both are imported at once.
    """
    sys.meta_path.append(_Forwarder(package, modules, names))
    for old, new in names.items():
        old_module, _, old_name = old.rpartition(".")
        if old_module not in modules:
            found = _find(f"{package}.{new}")
            setattr(importlib.import_module(f"{package}.{old_module}"), old_name, found)


def _find(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


class _Forwarder(MetaPathFinder, Loader):
    def __init__(self, package: str, modules: Mapping[str, str], renamed: Mapping[str, str]):
        self._prefix, self._modules, self._renamed = f"{package}.", modules, renamed

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if fullname.startswith(self._prefix) and self._short(fullname) in self._modules:
            return ModuleSpec(fullname, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = self._short(module.__name__)

        def find(name: str) -> Any:
            new = self._renamed.get(f"{old}.{name}", f"{self._modules[old]}.{name}")
            if name.startswith("__"):  # such as __file__, which would be another module's
                raise AttributeError(name)
            return _find(self._prefix + new)

        vars(module)["__getattr__"] = find

    def _short(self, name: str) -> str:
        return name.removeprefix(self._prefix)
