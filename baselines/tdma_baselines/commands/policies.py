"""Policies as the command line names them."""

import os
from collections.abc import Sequence

from tdma_gym.errors import InputError


def parse_policies(texts: Sequence[str]) -> dict[str, list[str]]:
    """Command-line policies by name. NAME=A,B is one method with several seeds."""
    named: dict[str, list[str]] = {}
    for text in texts:
        name, grouped, members = (text, "", "") if os.path.exists(text) else text.partition("=")
        if name in named:
            raise InputError(f"the name {name!r} is given twice")
        named[name] = members.split(",") if grouped else [text]
    return named
