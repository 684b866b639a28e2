"""Finding a user's own code by its name."""

import importlib
import os
import sys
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
