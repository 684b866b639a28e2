"""A Sphinx extension for the API reference: every public name of a package, from its docstring."""

import importlib
import inspect
import re
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

import tdma_baselines
import tdma_gym
import tdma_training

HEADING = re.compile(r"^## (.+)")
IN_BACKTICKS = re.compile(r"(?<![`:])`(\w+)`")
PAGE_OF_MANUAL = re.compile(r"\b(docs/[\w/-]+)\.md\b")


class PublicNames(SphinxDirective):
    """`.. public-names:: PACKAGE` lists the names in its `__all__`, and then documents each."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        """Return a table of the package's public names, and then an entry for each."""
        package = importlib.import_module(self.arguments[0])
        names = sorted(package.__all__, key=str.lower)
        values = {name: getattr(package, name) for name in names}

        lines = [f".. currentmodule:: {package.__name__}", ""]
        lines += [".. autosummary::", "   :signatures: none", ""]
        lines += [f"   {name}" for name, value in values.items() if callable(value)]
        for name, value in values.items():
            lines += ["", *entry_for(name, value)]
        return self.parse_text_to_nodes("\n".join(lines))


def entry_for(name: str, value: Any) -> list[str]:
    """Return the reStructuredText that documents a class, a function or a collection of names."""
    if inspect.isclass(value):
        return [f".. autoclass:: {name}", "   :members:"]
    if callable(value):
        return [f".. autofunction:: {name}"]
    listed = ", ".join(f"`{member}`" for member in value)
    return [f".. py:data:: {name}", "", f"   It holds these names, in this order: {listed}."]


def rewrite_docstring(
    app: Sphinx, kind: str, name: str, value: Any, options: Any, lines: list[str]
) -> None:
    """Rewrite a docstring for Sphinx: its Markdown headings, and the pages and names in it."""
    rewritten = []
    for line in lines:
        if heading := HEADING.match(line):
            rewritten += [f".. rubric:: {heading[1]}", ""]
        else:
            rewritten.append(IN_BACKTICKS.sub(link_to_name, with_links_to_pages(line)))
    lines[:] = rewritten


def link_to_name(code: re.Match[str]) -> str:
    """Return a link for a public name in backticks, and any other code as it is."""
    name = code[1]
    # A plain word, such as `plan` or `score`, is as often an argument as it is our function.
    is_plain_word = name.isalpha() and name.islower()
    for package in (tdma_gym, tdma_baselines, tdma_training):
        if name in package.__all__ and not is_plain_word:
            return f":py:obj:`~{package.__name__}.{name}`"
    return code[0]


def with_links_to_pages(text: str) -> str:
    """Return the text with each path to a page of the manual made a link to that page."""
    return PAGE_OF_MANUAL.sub(r":doc:`/\1`", text)


def setup(app: Sphinx) -> None:
    """Register this extension with Sphinx."""
    app.add_directive("public-names", PublicNames)
    app.connect("autodoc-process-docstring", rewrite_docstring)
