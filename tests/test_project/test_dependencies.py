"""Every package that we import is declared, and does not merely come along with another."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions

import pytest

from support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
OURS = {"tdma_gym", "tdma_baselines", "tdma_training"}
DISTRIBUTIONS = packages_distributions()
# These run only under `make libraries`, which installs tests/libraries.txt.
FOR_OTHER_LIBRARIES = {ROOT / "tests/libraries.py", *(ROOT / "examples/libraries").glob("*.py")}


def name_of(requirement):
    return re.sub(r"[-_.]+", "-", re.match(r"[\w.-]+", requirement)[0]).lower()


def imported_by(code):
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            yield node.module.partition(".")[0]


def undeclared(code, requirements):
    declared = set(map(name_of, requirements))
    return {
        module
        for module in set(imported_by(code)) - sys.stdlib_module_names - OURS
        if declared.isdisjoint(map(name_of, DISTRIBUTIONS.get(module, [module])))
    }


def test_the_check_finds_a_package_that_only_comes_along():
    code = "import os, numba.core\nfrom PIL import Image\ndef f():\n    from llvmlite import ir"
    assert undeclared(code, ["numba>=0.60", "Pillow"]) == {"llvmlite"}


@pytest.mark.parametrize(
    ("folder", "extras"),
    [
        ("tdma_gym", []),
        ("baselines", ["dask"]),
        ("training", ["tensorboard"]),
        ("examples", []),
        ("benchmarks", ["benchmarks", "dask"]),
        ("docs", ["docs"]),
        ("tests", ["dev", "dask", "docs", "tensorboard"]),
    ],
)
def test_every_import_is_declared(folder, extras):
    requirements = list(PROJECT["dependencies"])
    for extra in extras:
        requirements += PROJECT["optional-dependencies"][extra]
    sources = set((ROOT / folder).rglob("*.py")) - FOR_OTHER_LIBRARIES
    found = {module for path in sources for module in undeclared(path.read_text(), requirements)}
    if folder in ("benchmarks", "docs", "tests"):  # their files import each other by bare names
        found -= {path.stem for path in sources}
    assert sources
    assert not found
