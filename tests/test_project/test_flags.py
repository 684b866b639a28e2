"""The library spells no flag by hand, since its caller may be Python. It uses `option`."""

import ast
import re

import pytest

from support import ROOT

CHECKED_FOLDERS = ("tdma_gym", "baselines", "training")
COMMAND_FOLDERS = {"cli", "commands"}
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*")


def is_for_readers(node):
    """Whether a piece of code is a docstring, or the help text of an option."""
    is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    return is_docstring or (isinstance(node, ast.keyword) and node.arg == "help")


def flags_in(node):
    """The flags that the strings in a piece of code spell."""
    if is_for_readers(node):
        return []
    if isinstance(node, ast.JoinedStr):  # so that f"--{name}" counts too
        parts = [part.value if isinstance(part, ast.Constant) else "name" for part in node.values]
        fields = [part for part in node.values if isinstance(part, ast.FormattedValue)]
        return FLAG.findall("".join(parts)) + [flag for one in fields for flag in flags_in(one)]
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return FLAG.findall(node.value)
    return [flag for child in ast.iter_child_nodes(node) for flag in flags_in(child)]


@pytest.mark.parametrize(
    ("code", "flags"),
    [
        ('raise InputError("check --slot-ms")', ["--slot-ms"]),
        ('note = f"{count} rows (--columns)"', ["--columns"]),
        ('note = f"give --{role}"', ["--name"]),
        ('"""A docstring may say --life."""', []),
        ('setting(help="Without --minutes")', []),
        ('rule = "|---|--:|"', []),
    ],
)
def test_the_check_finds_flags(code, flags):
    assert flags_in(ast.parse(code)) == flags


@pytest.mark.parametrize("folder", CHECKED_FOLDERS)
def test_the_library_spells_no_flag(folder):
    sources = [path.relative_to(ROOT) for path in (ROOT / folder).rglob("*.py")]
    library = [path for path in sources if COMMAND_FOLDERS.isdisjoint(path.parts)]
    found = {str(path): flags_in(ast.parse((ROOT / path).read_text())) for path in library}
    assert len(library) > 20
    assert not {path: flags for path, flags in found.items() if flags}
