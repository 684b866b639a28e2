"""How commands declare their flags, and the checks on flags that they all share.

A decorator such as `network_options` only declares flags, so decorators may stand in any order,
which is then the order in `--help`. A command names its own flags as parameters, and gathers the
shared ones as `**flags`. It hands those to plain functions, such as `network_from(flags)`.
"""

import functools
import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import click

from tdma_gym.errors import InputError

Command = Callable[..., Any]
Declaration = Callable[[Command], Command]  # a decorator that declares flags
Flags = Mapping[str, Any]  # as Click has parsed them, by their Python names


class GroupedOption(click.Option):
    """An option that `--help` lists under a heading."""

    def __init__(self, *arguments: Any, heading: str, **keywords: Any) -> None:
        """Set up a Click option, and keep the `heading` under which `--help` lists it."""
        super().__init__(*arguments, **keywords)
        self.heading = heading


class GroupedCommand(click.Command):
    """A command whose `--help` lists the plain options first, and then each heading's."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write a section of `--help` for each heading, in the order of declaration."""
        groups: dict[str, list[tuple[str, str]]] = {"Options": []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                heading = parameter.heading if isinstance(parameter, GroupedOption) else "Options"
                groups.setdefault(heading, []).append(record)
        for heading, records in groups.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def option_group(heading: str) -> Callable[..., Declaration]:
    """Return a function like `click.option`, whose options are listed under this heading."""
    return functools.partial(click.option, cls=GroupedOption, heading=heading)


output_option = option_group("Output")


def declare(*declarations: Declaration) -> Declaration:
    """Return one decorator that declares all these options, in this order."""

    def declare_all(command: Command) -> Command:
        """Return the command with all the gathered options declared on it, in their order."""
        for declaration in reversed(declarations):
            command = declaration(command)
        return command

    return declare_all


def given_among(flags: Flags, names: Iterable[str]) -> dict[str, Any]:
    """Return the values of the named flags, without those that are None or are not declared."""
    return {name: flags[name] for name in names if flags.get(name) is not None}


def was_given(context: click.Context, name: str) -> bool:
    """Return whether the user typed this flag, which its value cannot tell if it has a default."""
    return context.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE


def check_outputs(
    outputs: Collection[Path], suffixes: Collection[str], inputs: Iterable[object]
) -> None:
    """Raise `InputError` if an output file has a wrong suffix, or would overwrite an input.

    Args:
        inputs: The values of the command's other flags. Any text among them may name a file.
    """
    input_names = _file_names_in(inputs)
    for path in outputs:
        if path.suffix.lower() not in suffixes:
            raise InputError(f"{path}: the name must end in one of {', '.join(suffixes)}")
        if path.exists() and any(
            os.path.exists(name) and path.samefile(name) for name in input_names
        ):
            raise InputError(f"{path}: this is an input, and would be overwritten")


def _file_names_in(values: Iterable[object]) -> list[str]:
    """Return every text in these flags' values that may name a file, also within NAME=A,B."""
    names: list[str] = []
    for value in values:
        if isinstance(value, tuple):  # of a flag that may repeat
            names += _file_names_in(value)
        elif isinstance(value, Path | str):
            names += [str(value), *re.split("[=,]", str(value))]
    return names
