"""The command-line options that give periodic flows and their targets."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from tdma_gym.cli.network_options import Command
from tdma_gym.cli.objective_options import parse_targets
from tdma_gym.cli.pattern_options import PatternOptions, parse_pattern_options, traffic_option
from tdma_gym.cli.traffic_options import read_traffic_file, table_options
from tdma_gym.errors import InputError
from tdma_gym.files.traffic import read_flows
from tdma_gym.networks.network import Network
from tdma_gym.traffic.flows import Flows
from tdma_gym.traffic.patterns import PATTERNS


def flow_options(command: Command) -> Command:
    """Goes beneath `network_options`. The command gets `flows` and `target`, each maybe None.

    A pattern is drawn with the command's `seed`.
    """

    @functools.wraps(command)
    def with_flows(
        traffic: str | None, pattern_option: tuple[str, ...], target: str | None, **arguments: Any
    ) -> Any:
        net, shape = arguments["network"], PatternOptions({}, parse_pattern_options(pattern_option))
        shape.check([traffic] if traffic else [])
        flows = None if traffic is None else flows_from(traffic, net, shape, arguments["seed"])
        return command(flows=flows, target=target and parse_targets(target), **arguments)

    decorated = table_options(with_flows)
    for option in (
        traffic_option(
            "--pattern-option",
            metavar="NAME=A,B",
            multiple=True,
            help="For periodic: periods=4,8,16, life_shares=1,0.5 or phases; may repeat.",
        ),
        traffic_option(
            "--target",
            metavar="SHARE[,...]",
            help="The share of its packets that a flow is to deliver in time, where the table has "
            "no target: one for all nodes, or one for each in the network's order.  "
            "[default: 0.99]",
        ),
        traffic_option(
            "--traffic",
            metavar="TABLE|periodic",
            help="A table of periodic flows, with the columns node and period, and maybe phase, "
            "life and target. A row with no period is an alarm. Or the pattern periodic, which "
            "draws a flow for each node.",
        ),
    ):
        decorated = option(decorated)
    return decorated


def flows_from(source: str, net: Network, shape: PatternOptions, seed: int) -> Flows:
    """Return the flows that `--traffic` names: drawn from a pattern, or read from a file."""
    if source in PATTERNS:
        return _drawn(source, net, shape, seed)
    return read_traffic_file(source, net, read_flows)


def _drawn(name: str, net: Network, shape: PatternOptions, seed: int) -> Flows:
    """The same flows as `tdma-gym traffic` draws with this seed."""
    if name != "periodic":
        raise InputError(f"a table is planned for periodic flows, and {name} has none")
    if unused := shape.parameters.keys() & {"horizon", "announced", "whole_lives"}:
        raise InputError(f"{unused.pop()} does not apply here: the flows go on for ever")
    pattern: Any = shape.pattern(name)
    horizon = math.ceil(max(pattern.periods) * max(*pattern.life_shares, 1))
    traffic = replace(pattern, horizon=horizon).sample(net, seed)
    node, first = np.unique(traffic.node, return_index=True)
    chance, life, weight = traffic.rates.T
    return Flows(node, np.rint(1 / chance), traffic.release[first], life, weight)
