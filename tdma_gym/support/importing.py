"""Finding a user's own code by its name."""

import importlib
import os
import sys
from typing import Any

from tdma_gym.errors import InputError


def import_object(text: str) -> Any:
    """What `module:attribute` names. The current folder is searched too."""
    module_name, _, attributes = text.partition(":")
    if os.getcwd() not in sys.path:  # as `python -m` would have it
        sys.path.append(os.getcwd())
    try:
        found: Any = importlib.import_module(module_name.removesuffix(".py"))
    except (ModuleNotFoundError, TypeError, ValueError) as error:
        raise InputError(f"cannot import it: {error}") from None
    for name in attributes.split("."):
        if not hasattr(found, name):
            raise InputError(f"{module_name} has no attribute {attributes}")
        found = getattr(found, name)
    return found
