"""The `tdma-gym` command. Subcommands are entry points, loaded only when they are wanted."""

from importlib.metadata import entry_points
from typing import Any

import click

from tdma_gym.cli.console import plain_warnings, tolerate_narrow_encodings
from tdma_gym.drawing.text import printable
from tdma_gym.errors import InputError
from tdma_gym.support.caller import command_line

_GROUP = "tdma_gym.commands"  # of entry points
_INTERRUPTED = 130  # the exit status after Ctrl-C, as shells have it


class _LazyGroup(click.Group):
    """The group of all subcommands, which imports each only when it is asked for."""

    def main(self, *arguments: Any, **options: Any) -> Any:
        """Run the command line, with messages and warnings worded for a terminal."""
        tolerate_narrow_encodings()
        with command_line(), plain_warnings():
            return super().main(*arguments, **options)

    def list_commands(self, ctx: click.Context) -> list[str]:
        """Return the names of all installed subcommands, without importing any."""
        return sorted(entry_points(group=_GROUP).names)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        """Import and return the named subcommand, or return None if there is no such one."""
        return next((entry.load() for entry in entry_points(group=_GROUP, name=cmd_name)), None)

    def invoke(self, ctx: click.Context) -> Any:
        """Run the subcommand, and report bad input or Ctrl-C in one line, with no traceback."""
        try:
            return super().invoke(ctx)
        except InputError as error:
            raise click.ClickException(printable(str(error))) from None
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(_INTERRUPTED)


@click.group(
    cls=_LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(package_name="tdma-gym")
def main() -> None:
    """Train and score TDMA schedulers against a proven upper bound.

    There are two problems: to deliver traffic, which is packets with deadlines, and to fill one
    frame, in which every node sends once. Each command has its own --help.

    \b
    Example:
      tdma-gym evaluate ppo-traffic --suite paper-periodic --count 20
    """
