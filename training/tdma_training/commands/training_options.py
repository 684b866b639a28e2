"""`TrainConfig` as command-line options."""

from dataclasses import fields

import click

from tdma_gym.cli.help_headings import option_group
from tdma_gym.cli.network_options import Command, flag
from tdma_training.config import TrainConfig


def training_options(command: Command) -> Command:
    """Every setting but the seed, which a sweep varies."""
    for field in reversed(fields(TrainConfig)):
        name, kind, meaning = flag(field.name), field.metadata["type"], field.metadata["help"]
        if kind is bool:
            name += f"/--no-{name[2:]}"
        if field.name != "seed":
            option = option_group(field.metadata["heading"])
            command = option(name, type=kind, default=field.default, help=meaning)(command)
    devices = "A PyTorch device, such as cuda, or auto. Only cpu is tested."
    return click.option("--device", default="cpu", help=devices)(command)
