"""Keeping a module's old path importable, for the pickles and saved specs that name it."""

import importlib
import sys
from collections.abc import Mapping
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def forward(package: str, modules: Mapping[str, str], renamed: Mapping[str, str]) -> None:
    """Have each old path in this package give the names of the module that took its place.

    Args:
        modules: The new path for each old one, both without the package. Folders are listed too.
        renamed: `module.name` for each `old_module.old_name` that did not go with its module.
    """
    sys.meta_path.append(_Forwarder(package, modules, renamed))


def keep_old_names(package: str, classes: Mapping[str, Mapping[str, str]]) -> None:
    """Have modules that stayed where they were give their renamed classes under the old names.

    Args:
        classes: For each module, without the package, the new name for each old one.
    """
    for path, names in classes.items():
        module = importlib.import_module(f"{package}.{path}")
        for old, new in names.items():
            setattr(module, old, getattr(module, new))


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
            home, _, new_name = new.rpartition(".")
            if name.startswith("__"):  # such as __file__, which would be another module's
                raise AttributeError(name)
            return getattr(importlib.import_module(self._prefix + home), new_name)

        vars(module)["__getattr__"] = find

    def _short(self, name: str) -> str:
        return name.removeprefix(self._prefix)
