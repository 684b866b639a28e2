"""What the import rules and ruff's SLF001 leave unchecked."""

import ast
from collections import Counter

import pytest

from support import ROOT

FOLDERS = ("tdma_gym", "baselines", "training", "benchmarks", "examples", "docs")
SOURCES = [path for folder in FOLDERS for path in sorted((ROOT / folder).rglob("*.py"))]
NAMED_TUPLES = {"_asdict", "_replace", "_fields"}  # public, despite the underscore


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLES


def foreign_private_names(code):
    """Private names that are imported, or used as attributes without being set in this module."""
    imported, defined, used = set(), set(), set()
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            dotted = [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
            imported.update(".".join(dotted).split("."))
        elif isinstance(node, ast.Attribute):
            (defined if isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
    return set(filter(is_private, imported | (used - defined)))


@pytest.mark.parametrize("code", ["import _signal", "from a._b import c", "self._seeds[0]"])
def test_the_check_finds_private_names(code):
    assert foreign_private_names(code)


def test_no_module_uses_a_private_name_of_another():
    found = {str(path): foreign_private_names(path.read_text()) for path in SOURCES}
    assert len(SOURCES) > 100
    assert not {name: names for name, names in found.items() if names}


def test_no_two_classes_share_a_name():
    packages = [path for path in SOURCES if path.relative_to(ROOT).parts[0] in FOLDERS[:3]]
    nodes = [node for path in packages for node in ast.walk(ast.parse(path.read_text()))]
    classes = [node for node in nodes if isinstance(node, ast.ClassDef)]
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert len(counts) > 100
    assert [name for name, count in counts.items() if count > 1] == []
