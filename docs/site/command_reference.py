"""A Sphinx extension for the reference of the commands, from the same help texts as `--help`."""

import inspect
import re
from collections.abc import Iterator

import click
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from api_reference import with_links_to_pages
from tdma_gym.cli import main


class Commands(SphinxDirective):
    """`.. commands::` gives a section for each subcommand of `tdma-gym`."""

    def run(self) -> list[nodes.Node]:
        """Return the sections of all the commands."""
        root = click.Context(main, info_name="tdma-gym")
        lines = [line for context in subcommands(root) for line in section_for(context)]
        return self.parse_text_to_nodes("\n".join(lines), allow_section_headings=True)


def subcommands(parent: click.Context) -> Iterator[click.Context]:
    """Yield the context of each command in a group, and of the commands within those."""
    group = parent.command
    if isinstance(group, click.Group):
        for name in group.list_commands(parent):
            context = click.Context(group.get_command(parent, name), parent, info_name=name)
            yield context
            yield from subcommands(context)


def section_for(context: click.Context) -> list[str]:
    """Return the reStructuredText for one command: its usage, its description and its options."""
    command, title = context.command, context.command_path
    usage = " ".join([title, *command.collect_usage_pieces(context)])
    lines = [title, "-" * len(title), "", *as_code(usage)]

    for paragraph in inspect.cleandoc(command.help or "").split("\n\n"):
        if paragraph.startswith("\b"):  # Click's mark for lines that must stay as they are
            lines += as_code(paragraph.removeprefix("\b\n"))
        else:
            lines += [as_prose(paragraph), ""]

    for heading, options in options_by_heading(context).items():
        lines += [f".. rubric:: {heading}", ""]
        for flags, meaning in options:
            lines += [f"``{flags}``", f"   {as_prose(meaning)}", ""]
    return lines


def options_by_heading(context: click.Context) -> dict[str, list[tuple[str, str]]]:
    """Return each option's flags and help text, under the heading that `--help` gives it."""
    groups: dict[str, list[tuple[str, str]]] = {}
    for parameter in context.command.params:
        record = parameter.get_help_record(context)
        if record and isinstance(parameter, click.Option):
            heading = getattr(parameter, "heading", "Options")
            groups.setdefault(heading, []).append(record)
    return groups


def as_code(text: str) -> list[str]:
    """Return the lines of a block that shows this text as it is."""
    indented = [f"   {line}" for line in text.splitlines()]
    return [".. code-block:: text", "", *indented, ""]


def as_prose(text: str) -> str:
    """Return plain text on one line, with its flags as code, and its pages as links."""
    one_line = " ".join(text.split())
    escaped = re.sub(r"([*|])", r"\\\1", one_line)
    with_flags = re.sub(r"(?<![\w`-])(--[a-z][a-z-]*)", r"``\1``", escaped)
    return with_links_to_pages(with_flags)


def setup(app: Sphinx) -> None:
    """Register this extension with Sphinx."""
    app.add_directive("commands", Commands)
